// Command api lists the module's exported API, one promise to a line. A change is
// compatible as long as every earlier line is still printed.
package main

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"log"
	"os"
	"os/exec"
	"path"
	"slices"
	"strings"
)

func main() {
	listed, err := exec.Command("go", "list", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}} {{.DepOnly}} {{.Name}}", "./...").Output()
	if err != nil {
		log.Fatal("go list: ", err)
	}
	exports, public := map[string]string{}, []string{}
	for line := range strings.Lines(string(listed)) {
		f := strings.Split(strings.TrimSpace(line), " ")
		n := len(f)
		exports[f[0]] = strings.Join(f[1:n-2], " ")
		if f[n-2] == "false" && f[n-1] != "main" && !strings.Contains(f[0], "/internal/") {
			public = append(public, f[0])
		}
	}
	packages := importer.ForCompiler(token.NewFileSet(), "gc", func(p string) (io.ReadCloser, error) { return os.Open(exports[p]) })
	var lines []string
	for _, p := range public {
		pkg, err := packages.Import(p)
		if err != nil {
			log.Fatal(err)
		}
		for _, name := range pkg.Scope().Names() {
			if token.IsExported(name) {
				lines = append(lines, describe(path.Base(p)+"."+name, pkg.Scope().Lookup(name))...)
			}
		}
	}
	slices.Sort(lines)
	fmt.Println(strings.Join(lines, "\n"))
}

// typeText leaves out the names of parameters, which may change.
func typeText(t types.Type) string {
	signature, ok := t.(*types.Signature)
	if !ok {
		return types.TypeString(t, (*types.Package).Name)
	}
	list := func(tuple *types.Tuple) string {
		var texts []string
		for v := range tuple.Variables() {
			texts = append(texts, typeText(v.Type()))
		}
		return "(" + strings.Join(texts, ", ") + ")"
	}
	text := "func" + list(signature.Params())
	if signature.Variadic() {
		text += " variadic"
	}
	if signature.Results().Len() > 0 {
		text += " " + list(signature.Results())
	}
	return text
}

func describe(name string, object types.Object) []string {
	switch o := object.(type) {
	case *types.Const:
		return []string{fmt.Sprintf("%s const %s = %s", name, typeText(o.Type()), o.Val().ExactString())}
	case *types.TypeName:
		if o.IsAlias() {
			return []string{name + " = " + typeText(types.Unalias(o.Type()))}
		}
		return describeType(name, o.Type())
	}
	return []string{name + " " + typeText(object.Type())}
}

func describeType(name string, t types.Type) (lines []string) {
	switch u := t.Underlying().(type) {
	case *types.Interface: // one line, because a new method breaks implementations
		var methods []string
		for m := range u.Methods() {
			methods = append(methods, m.Name()+" "+typeText(m.Type()))
		}
		return []string{name + " interface {" + strings.Join(methods, "; ") + "}"}
	case *types.Struct:
		if lines = []string{name + " struct"}; types.Comparable(t) {
			lines = append(lines, name+" is comparable")
		}
		for i := range u.NumFields() {
			if f := u.Field(i); f.Exported() {
				lines = append(lines, strings.TrimSpace(name+"."+f.Name()+" field "+typeText(f.Type())+" "+u.Tag(i)))
			}
		}
	default:
		lines = []string{name + " " + typeText(u)}
	}
	onValues := types.NewMethodSet(t)
	for m := range types.NewMethodSet(types.NewPointer(t)).Methods() {
		receiver := " pointer method "
		if onValues.Lookup(m.Obj().Pkg(), m.Obj().Name()) != nil {
			receiver = " method "
		}
		if m.Obj().Exported() {
			lines = append(lines, name+"."+m.Obj().Name()+receiver+typeText(m.Type()))
		}
	}
	return lines
}
