package haproxy

import (
	"fmt"
	"slices"
	"strings"
)

// document is the result, with the line of the source that each of its lines comes from.
type document struct {
	strings.Builder
	origins []int
}

func (doc *document) origin(line int) int {
	if line < 1 || line > len(doc.origins) {
		return 1
	}
	return doc.origins[line-1]
}

func (doc *document) line(origin int, text string) {
	doc.WriteString(text + "\n")
	for range strings.Count(text, "\n") + 1 {
		doc.origins = append(doc.origins, origin)
	}
}

func (doc *document) comment(format string, args ...any) {
	doc.line(1, "# "+printable(fmt.Sprintf(format, args...)))
}

func (doc *document) entries(origin int, t table) {
	for _, e := range t {
		doc.line(origin, e.key+" = "+e.value+trailing(e.comment))
	}
}

func (doc *document) section(s *section, from *directive, name string, t table) {
	doc.line(1, "")
	doc.comment("From %s, line %d", from.title(), from.line)
	if d := s.get("description"); d != nil {
		doc.comment("%s", strings.Join(d.args, " "))
	}
	doc.line(s.header.line, "["+name+"]")
	doc.entries(s.header.line, t)
}

// process converts the global section.
func (im *importer) process() (top table) {
	im.report(&im.global, globalKeywords)
	top.number("max_connections", im.maxconn(&im.global))
	top.time("drain_delay", im.timeOf(&im.global, "grace"))
	top.time("drain_timeout", im.timeOf(&im.global, "hard-stop-after"))
	return top
}

func (im *importer) document(top table) *document {
	doc := &document{}
	doc.comment("Converted from %s by xdptcp import haproxy.", im.Name)
	doc.comment("Run it with: xdptcp proxy --iface INTERFACE --config THIS-FILE")
	refusals := slices.DeleteFunc(im.sortedMessages(), func(m Message) bool { return !m.Refusal })
	if len(refusals) > 0 {
		doc.line(1, "#\n# INCOMPLETE. These lines of the original are missing:")
	}
	for _, m := range refusals {
		doc.comment("  line %d: %s", m.Line, m.Text)
	}
	doc.line(1, "\nversion = 1")
	if slices.ContainsFunc(im.frontends, func(f *frontend) bool { return f.wildcard }) {
		top.explain("listen_on_all", "true", "a wildcard covers every interface that the proxy is given")
	}
	doc.entries(1, top)
	for _, f := range im.frontends {
		doc.section(f.section, f.section.header, tableName("frontend", f.name), f.table)
		for _, p := range f.pools {
			p.write(doc)
		}
	}
	for _, p := range im.pools { // those that only conditions look at
		p.write(doc)
	}
	return doc
}
