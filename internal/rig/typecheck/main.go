// Command typecheck checks that packages compile for another system, in a small
// part of the time that building the standard library for it would take.
//
//	typecheck GOOS/GOARCH PACKAGES...
package main

import (
	"bytes"
	"cmp"
	"encoding/json"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// listed is a package as go list describes it.
type listed struct {
	ImportPath, Dir string
	GoFiles         []string
	ImportMap       map[string]string
	Standard        bool
}

type importer func(path string) *types.Package

func (f importer) Import(path string) (*types.Package, error) { return f(path), nil }

func main() {
	log.SetFlags(0)
	if len(os.Args) < 3 {
		log.Fatal("usage: typecheck GOOS/GOARCH PACKAGES...")
	}
	log.SetPrefix(os.Args[1] + ": ")
	system, arch, _ := strings.Cut(os.Args[1], "/")
	list := exec.Command("go", append([]string{"list", "-deps", "-json=ImportPath,Dir,GoFiles,ImportMap,Standard"}, os.Args[2:]...)...)
	list.Env, list.Stderr = append(os.Environ(), "GOOS="+system, "GOARCH="+arch, "CGO_ENABLED=0"), os.Stderr
	text, err := list.Output()
	if err != nil {
		log.Fatal("go list: ", err)
	}
	files, checked, failed := token.NewFileSet(), map[string]*types.Package{"unsafe": types.Unsafe}, false
	for packages := json.NewDecoder(bytes.NewReader(text)); packages.More(); { // each follows its imports
		var p listed
		if err := packages.Decode(&p); err != nil {
			log.Fatal("go list: ", err)
		}
		if checked[p.ImportPath] != nil {
			continue
		}
		cfg := types.Config{
			Importer:         importer(func(path string) *types.Package { return checked[cmp.Or(p.ImportMap[path], path)] }),
			Sizes:            types.SizesFor("gc", arch),
			IgnoreFuncBodies: p.Standard,
			Error:            func(err error) { log.Print(err); failed = true },
		}
		checked[p.ImportPath], _ = cfg.Check(p.ImportPath, files, p.parse(files), nil) // Error has had them all
	}
	if failed {
		os.Exit(1)
	}
}

func (p *listed) parse(files *token.FileSet) (parsed []*ast.File) {
	for _, name := range p.GoFiles {
		f, err := parser.ParseFile(files, filepath.Join(p.Dir, name), nil, parser.SkipObjectResolution)
		if err != nil {
			log.Fatal(err)
		}
		parsed = append(parsed, f)
	}
	return parsed
}
