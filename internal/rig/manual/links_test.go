// Package manual tests the README and docs/, in the tree and as packaged.
package manual

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const root = "../../.."

var (
	fence    = regexp.MustCompile("(?ms)^ *```.*?^ *```")
	codeSpan = regexp.MustCompile("`[^`]*`")
	link     = regexp.MustCompile(`\]\(([^)\s]+)[^)]*\)|(?m:^\[[^\]]+\]: +(\S+))|(?:src|href)="([^"]+)"`)
	heading  = regexp.MustCompile(`(?m)^#+ +(.*)`)
	// notInAnchor is what GitHub leaves out of a heading's anchor.
	notInAnchor = regexp.MustCompile(`\]\([^)]*\)|[^\pL\pN _-]`)
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// prose is a page without its blocks of code.
func prose(t *testing.T, page string) string {
	text, err := os.ReadFile(page)
	must(t, err)
	return fence.ReplaceAllString(string(text), "")
}

var anchorsByPage = map[string][]string{}

func anchors(t *testing.T, page string) []string {
	all, known := anchorsByPage[page]
	if known {
		return all
	}
	seen := map[string]int{}
	for _, h := range heading.FindAllStringSubmatch(prose(t, page), -1) {
		anchor := strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(h[1]), ""), " ", "-")
		if seen[anchor]++; seen[anchor] > 1 {
			anchor += fmt.Sprint("-", seen[anchor]-1)
		}
		all = append(all, anchor)
	}
	anchorsByPage[page] = all
	return all
}

// follow returns the relative links of the pages that lead to nothing under top, and the number of all.
func follow(t *testing.T, top string, patterns ...string) (broken []string, links int) {
	for _, pattern := range patterns {
		pages, err := filepath.Glob(filepath.Join(top, pattern))
		must(t, err)
		for _, page := range pages {
			for _, match := range link.FindAllStringSubmatch(codeSpan.ReplaceAllString(prose(t, page), ""), -1) {
				target := strings.Join(match[1:], "")
				if strings.Contains(target, ":") {
					continue
				}
				if links++; !leadsSomewhere(t, top, page, target) {
					broken = append(broken, filepath.Base(page)+": "+target)
				}
			}
		}
	}
	return broken, links
}

func leadsSomewhere(t *testing.T, top, page, target string) bool {
	file, anchor, _ := strings.Cut(target, "#")
	if file != "" {
		page = filepath.Join(filepath.Dir(page), file)
	}
	inside, err := filepath.Rel(top, page)
	must(t, err)
	if _, err := os.Stat(page); err != nil || !filepath.IsLocal(inside) {
		return false
	}
	return anchor == "" || filepath.Ext(page) != ".md" || slices.Contains(anchors(t, page), anchor)
}

func TestEveryLinkLeadsSomewhere(t *testing.T) {
	broken, inTree := follow(t, root, "*.md", "docs/*.md")
	for _, b := range broken {
		t.Errorf("in the tree: %s", b)
	}
	usr := t.TempDir()
	if out, err := exec.CommandContext(t.Context(), root+"/deploy/stage-manual", usr).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	broken, packaged := follow(t, usr, "share/doc/xdptcp/*.md")
	for _, b := range broken {
		t.Errorf("in the package: %s", b)
	}
	if inTree == 0 || packaged != inTree {
		t.Errorf("the tree has %d links, and the package %d", inTree, packaged)
	}
}

func TestBrokenLinksAreFound(t *testing.T) {
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, "a.md"), []byte("# A worker's `turn`\n## Twice\n## Twice\n"+
		"[1](#a-workers-turn) [2](a.md#twice-1) [3](https://example.com/x) `f[T](x)`\n```\n# Comment\ng[T](y)\n```\n"+
		"[4](b.md) [5](a.md#comment) [6](..) <img src=\"c.svg\">\n[7]: d.md\n"), 0o600))
	want := []string{"a.md: b.md", "a.md: a.md#comment", "a.md: ..", "a.md: c.svg", "a.md: d.md"}
	if broken, links := follow(t, dir, "*.md"); !slices.Equal(broken, want) || links != 7 {
		t.Errorf("of %d links, found broken %q", links, broken)
	}
}
