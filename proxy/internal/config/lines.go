package config

import (
	"bytes"
	"regexp"
	"slices"
	"strconv"

	"github.com/pelletier/go-toml/v2/unstable"
)

// keyPath names a value as error messages do: pool.web.backends[2].weight.
type keyPath string

var bareKey = regexp.MustCompile(`^[A-Za-z0-9_-]+$`)

func (p keyPath) key(name string) keyPath {
	if !bareKey.MatchString(name) {
		name = strconv.Quote(name)
	}
	if p == "" {
		return keyPath(name)
	}
	return p + "." + keyPath(name)
}

// item counts from one, as people do.
func (p keyPath) item(i int) keyPath { return p + keyPath("["+strconv.Itoa(i+1)+"]") }

// maxDepth is deeper than any key of the format.
const maxDepth = 8 + 2*MaxNesting

// lineIndex finds the line of each value, which the decoder does not keep.
type lineIndex struct {
	lines  map[keyPath]int
	ends   []int           // the offset of each line's end
	tables map[keyPath]int // how many [[tables]] each array has had
}

// indexLines takes a document that is known to be valid TOML.
func indexLines(data []byte) map[keyPath]int {
	x := lineIndex{lines: map[keyPath]int{}, tables: map[keyPath]int{}}
	offset := 0
	for line := range bytes.Lines(data) {
		offset += len(line)
		x.ends = append(x.ends, offset-1)
	}
	var p unstable.Parser
	var table keyPath
	for p.Reset(data); p.NextExpression(); {
		switch n := p.Expression(); n.Kind {
		case unstable.Table, unstable.ArrayTable:
			table = x.follow("", n)
		case unstable.KeyValue:
			x.value(x.follow(table, n), n.Value(), 0)
		}
	}
	return x.lines
}

func (x *lineIndex) note(path keyPath, n *unstable.Node) {
	if x.lines[path] == 0 && n.Raw.Length > 0 {
		line, _ := slices.BinarySearch(x.ends, int(n.Raw.Offset))
		x.lines[path] = line + 1
	}
}

// follow notes each part of a dotted key and returns the path that it leads to.
func (x *lineIndex) follow(path keyPath, n *unstable.Node) keyPath {
	for depth, parts := 0, n.Key(); depth < maxDepth && parts.Next(); depth++ {
		path = path.key(string(parts.Node().Data))
		x.note(path, parts.Node())
		if n.Kind == unstable.ArrayTable && parts.IsLast() {
			x.tables[path]++
		}
		if count := x.tables[path]; count > 0 {
			path = path.item(count - 1)
			x.note(path, parts.Node())
		}
	}
	return path
}

func (x *lineIndex) value(path keyPath, n *unstable.Node, depth int) {
	if x.note(path, n); depth == maxDepth {
		return
	}
	for i, children := 0, n.Children(); children.Next(); i++ {
		switch child := children.Node(); n.Kind {
		case unstable.Array:
			x.value(path.item(i), child, depth+1)
		case unstable.InlineTable:
			x.value(x.follow(path, child), child.Value(), depth+1)
		}
	}
}
