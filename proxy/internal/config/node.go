package config

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// document collects the first mistake in a file, so that reading can go on
// without a check after every key.
type document struct {
	name  string
	lines map[keyPath]int
	err   error

	onDisk bool // so that the files which it names are to be read too
}

// node is a value of the decoded file, which is nil if its key is absent.
type node struct {
	doc   *document
	path  keyPath
	line  int // its own, or else that of what encloses it
	value any // a TOML value
}

func (n node) child(path keyPath, value any) node {
	return node{n.doc, path, cmp.Or(n.doc.lines[path], n.line), value}
}

func (n node) fail(format string, args ...any) {
	if n.doc.err == nil {
		n.doc.err = fmt.Errorf("%s:%d: %s: %s", n.doc.name, n.line, n.path, fmt.Sprintf(format, args...))
	}
}

func (n node) get(key string) node {
	table, _ := n.value.(map[string]any)
	return n.child(n.path.key(key), table[key])
}

func (n node) required(example string) node {
	if list, isList := n.value.([]any); n.value == nil || isList && len(list) == 0 {
		n.fail("missing or empty: add %s", example)
	}
	return n
}

func (n node) keys() []string {
	table, ok := n.value.(map[string]any)
	if !ok && n.value != nil {
		n.fail("not a table: start it with [%s] and give its keys below", n.path)
	}
	return slices.Sorted(maps.Keys(table))
}

func (n node) isTable() bool {
	_, ok := n.value.(map[string]any)
	return ok
}

func (n node) table(example string) {
	if !n.isTable() {
		n.fail("not a table: write it like %s", example)
	}
}

// exactlyOne returns which of the keys the table has.
func (n node) exactlyOne(keys ...string) string {
	given := slices.DeleteFunc(n.keys(), func(key string) bool { return !slices.Contains(keys, key) })
	if len(given) != 1 {
		n.fail("give exactly one of %s", strings.Join(keys, ", "))
		return ""
	}
	return given[0]
}

// only comes before the keys are read: a misspelt key explains a missing one.
func (n node) only(known ...string) {
	for _, key := range n.keys() {
		if slices.Contains(known, key) {
			continue
		}
		nearest := slices.MinFunc(known, func(a, b string) int { return editDistance(key, a) - editDistance(key, b) })
		if editDistance(key, nearest) <= 2 {
			n.get(key).fail("unknown key: did you mean %s?", nearest)
		}
		n.get(key).fail("unknown key: use one of %s", strings.Join(known, ", "))
	}
}

func editDistance(a, b string) int {
	a = strings.ToLower(a[:min(len(a), 64)])
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}

// items takes a single value as a list of one.
func (n node) items() []node {
	list, ok := n.value.([]any)
	if !ok && n.value != nil {
		return []node{n}
	}
	items := make([]node, len(list))
	for i, v := range list {
		items[i] = n.child(n.path.item(i), v)
	}
	return items
}

func (n node) number(to *int, least, most int) {
	if v, ok := n.value.(int64); ok && v >= int64(least) && v <= int64(most) {
		*to = int(v)
	} else if n.value != nil {
		n.fail("give a whole number from %d to %d, without quotes", least, most)
	}
}

func (n node) ranges(to *Ranges, least, most int) {
	if n.value == nil {
		return
	}
	list(n.required("a number"), (*[]Range)(to), func(item node) Range {
		r, ok := parseRange(fmt.Sprint(item.value), least, most)
		if !ok {
			item.fail(`give a number from %d to %d, or a range such as "200-299"`, least, most)
		}
		return r
	})
}

// list replaces *to if the key is there.
func list[T any](n node, to *[]T, read func(item node) T) {
	if n.value != nil {
		*to = nil
	}
	for _, item := range n.items() {
		*to = append(*to, read(item))
	}
}

func (n node) boolean(to *bool) {
	if v, ok := n.value.(bool); ok {
		*to = v
	} else if n.value != nil {
		n.fail("give true or false, without quotes")
	}
}

func text[T any](n node, to *T, parse func(string) (T, error)) {
	if n.value == nil {
		return
	}
	s, isText := n.value.(string)
	v, err := parse(s)
	switch {
	case !isText && err != nil:
		n.fail("not text in quotes: %v", err)
	case !isText:
		n.fail("give text in quotes")
	case err != nil:
		n.fail("%.80q: %v", s, err)
	default:
		*to = v
	}
}

func texts[T any](n node, parse func(string) (T, error)) []T {
	items := n.items()
	values := make([]T, len(items))
	for i, item := range items {
		text(item, &values[i], parse)
	}
	return values
}
