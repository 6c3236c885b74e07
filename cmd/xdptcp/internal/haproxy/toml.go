package haproxy

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

const lineWidth = 100

// entry is a key with its value as TOML.
type entry struct{ key, value, comment string }

type table []entry

func (t *table) set(key, value string) { *t = append(*t, entry{key: key, value: value}) }

func (t *table) explain(key, value, comment string) { *t = append(*t, entry{key, value, comment}) }

// The methods for each type leave a zero value out.

func (t *table) text(key, value string) {
	if value != "" {
		t.set(key, quote(value))
	}
}

func (t *table) number(key string, n int) {
	if n != 0 {
		t.set(key, strconv.Itoa(n))
	}
}

func (t *table) flag(key string, on bool) {
	if on {
		t.set(key, "true")
	}
}

func (t *table) time(key string, d time.Duration) {
	if d == forever {
		t.explain(key, duration(d), "HAProxy had no limit")
	} else if d != 0 {
		t.set(key, duration(d))
	}
}

func (t *table) texts(key string, values []string) {
	if len(values) > 0 {
		t.set(key, list(quoteAll(values)))
	}
}

func (t *table) spans(key string, spans []span) {
	var items []string
	for _, s := range spans {
		if items = append(items, s.String()); s.first != s.last {
			items[len(items)-1] = quote(s.String())
		}
	}
	if len(items) > 0 {
		t.set(key, brief(items))
	}
}

func (t table) value(key string) string {
	if i := slices.IndexFunc(t, func(e entry) bool { return e.key == key }); i >= 0 {
		return t[i].value
	}
	return ""
}

func (t table) inline() string {
	var parts []string
	for _, e := range t {
		parts = append(parts, e.key+" = "+e.value)
	}
	return "{ " + strings.Join(parts, ", ") + " }"
}

// factor returns the entries that all the tables have, and takes them out of those.
func factor(tables []*table) (common table) {
	if len(tables) == 0 {
		return nil
	}
	for _, e := range *tables[0] {
		if !slices.ContainsFunc(tables, func(t *table) bool { return t.value(e.key) != e.value }) {
			common = append(common, e)
		}
	}
	for _, t := range tables {
		*t = slices.DeleteFunc(*t, func(e entry) bool { return common.value(e.key) != "" })
	}
	return common
}

func quote(text string) string {
	var b strings.Builder
	for _, r := range text {
		switch i := strings.IndexRune("\"\\\n\r\t", r); {
		case i >= 0:
			b.WriteString(`\` + `"\nrt`[i:i+1])
		case strconv.IsPrint(r):
			b.WriteRune(r)
		case r > 0xffff:
			fmt.Fprintf(&b, `\U%08X`, r)
		default:
			fmt.Fprintf(&b, `\u%04X`, r)
		}
	}
	return `"` + b.String() + `"`
}

func quoteAll(texts []string) (items []string) {
	for _, text := range texts {
		items = append(items, quote(text))
	}
	return items
}

func duration(d time.Duration) string {
	for _, name := range []string{"h", "m", "s"} {
		if unit := timeUnits[name]; d%unit == 0 {
			return fmt.Sprintf(`"%d%s"`, d/unit, name)
		}
	}
	return fmt.Sprintf(`"%dms"`, d.Milliseconds())
}

// list writes a short list on one line, and fills lines with a long one.
func list(items []string) string {
	if line := strings.Join(items, ", "); len(line) <= lineWidth-20 {
		return "[" + line + "]"
	}
	var b strings.Builder
	width := lineWidth
	for _, item := range items {
		if width += len(item) + 2; width > lineWidth {
			b.WriteString("\n ")
			width = len(item) + 3
		}
		b.WriteString(" " + item + ",")
	}
	return "[" + b.String() + "\n]"
}

// brief leaves out the brackets around a single item.
func brief(items []string) string {
	if len(items) == 1 {
		return items[0]
	}
	return list(items)
}

// rows writes a list with a line for each entry's value and comment.
func rows(items []entry) string {
	var b strings.Builder
	for _, e := range items {
		b.WriteString("  " + strings.ReplaceAll(e.value, "\n", "\n  ") + "," + trailing(e.comment) + "\n")
	}
	return "[\n" + b.String() + "]"
}

func trailing(comment string) string {
	if comment == "" {
		return ""
	}
	return " # " + printable(comment)
}

// names gives out names that the load balancer takes, each once.
type names map[string]int

var unfitForName = regexp.MustCompile(`[^A-Za-z0-9_.-]`)

func (n names) claim(wish string) string {
	name := unfitForName.ReplaceAllString(wish, "_")
	name = name[:min(len(name), 64)]
	for base := name; n[name] > 0; {
		n[base]++
		suffix := "-" + strconv.Itoa(n[base])
		name = base[:min(len(base), 64-len(suffix))] + suffix
	}
	n[name]++
	return name
}

func tableName(kind, name string) string {
	if strings.Contains(name, ".") {
		name = quote(name)
	}
	return kind + "." + name
}
