package haproxy

import (
	"cmp"
	"slices"
	"strings"
	"time"
)

// frontend is a [frontend.NAME] table.
type frontend struct {
	section  *section
	name     string
	wildcard bool
	pools    []*pool // that it sends clients to
	table    table
}

// isTCP refuses a section in another mode.
func (im *importer) isTCP(s *section) bool {
	d := s.get("mode")
	if d == nil || d.arg(0) == "tcp" {
		return true
	}
	s.reported = true
	if d.line < s.header.line {
		im.refuse(s.header, "mode %s, from line %d, is not supported: add mode tcp if plain relaying will do", d.arg(0), d.line)
	} else {
		im.refuse(d, "%s has mode %s, which is not supported: use mode tcp if plain relaying will do", s.header.title(), d.arg(0))
	}
	return false
}

// onlyPages reports whether a frontend section relays nothing, and serves HAProxy's own pages.
func (im *importer) onlyPages(s *section) bool {
	reached := []*section{s}
	for _, d := range append(s.all("use_backend"), s.get("default_backend")) {
		if d != nil {
			reached = append(reached, im.backends[d.arg(0)])
		}
	}
	pages := s.get("mode").arg(0) == "health"
	for _, r := range reached {
		if r == nil || !im.spend(r.size) || len(r.all("server", "server-template", "dispatch", "transparent", "option transparent")) > 0 {
			return false
		}
		pages = pages || r.get("stats") != nil || r.get("monitor-uri") != nil ||
			slices.ContainsFunc(r.all("http-request"), func(d *directive) bool { return d.arg(1) == "prometheus-exporter" })
	}
	for _, r := range reached {
		r.reported = r.reported || pages
	}
	return pages
}

func (im *importer) convertFrontend(s *section) {
	switch d := s.get("disabled"); {
	case d != nil:
		s.reported = true
		im.note(s.header, "it is disabled, so it is left out")
		return
	case im.onlyPages(s):
		im.note(s.header, "it only serves HAProxy's own pages and is left out: %s", pageNote)
		return
	case s.get("bind") == nil && s.isBackend(): // frontends may still use it
		return
	case !im.isTCP(s):
		return
	}
	im.report(s, proxyKeywords)
	if s.get("bind") == nil {
		im.note(s.header, "it has no bind line, so it is left out")
	}
	groups := im.groups(s)
	routes, denials := im.routes(s)
	if !slices.ContainsFunc(routes, func(r rule) bool { return r.to != nil }) &&
		slices.ContainsFunc(routes, func(r rule) bool { return r.incomplete() }) {
		im.refuse(s.header, "it is left out, as none of its routes can be expressed")
		return
	}
	if len(groups) > 1 {
		im.note(s.header, "its listeners differ in family or accept-proxy, so it becomes %d frontends, each with its own limit", len(groups))
	}
	for _, g := range groups {
		im.frontends = append(im.frontends, im.frontend(s, g, routes, denials))
	}
}

func (im *importer) frontend(s *section, g *group, routes, denials []rule) *frontend {
	f := &frontend{section: s, name: im.frontendNames.claim(s.name), wildcard: g.wildcard}
	f.table.texts("listen", g.texts())
	access, needsHello := im.access(s, g, denials)
	f.table = append(f.table, access...)

	target := func(r rule) (t table) {
		if r.to == nil {
			t.flag("reject", true)
			return t
		}
		p := im.pool(*r.to)
		if !slices.Contains(p.frontends, f) {
			f.pools, p.frontends = append(f.pools, p), append(p.frontends, f)
		}
		t.text("pool", p.name)
		return t
	}
	last := routes[len(routes)-1]
	if last.to != nil || len(routes) > 1 && !last.incomplete() {
		routes = routes[:len(routes)-1]
	}
	var rules []entry
	for _, r := range routes {
		needsHello = needsHello || r.when.needsHello()
		for _, m := range r.when {
			rules = append(rules, entry{value: append(im.conditions(m), target(r)...).inline(), comment: r.comment})
		}
	}
	if len(rules) > 0 {
		f.table.set("routes", rows(rules))
	}
	if last.to != nil {
		f.table = append(f.table, target(last)...)
	}
	if needsHello {
		f.table.time("hello_timeout", im.helloTimeout(f))
	}
	limit := im.maxconn(s)
	if f.table.number("max_connections", limit); limit+min(im.maxconn(&im.global), 1) != 0 {
		f.table.explain("wait_when_full", "true", "at a limit, clients wait and are not refused")
	}
	im.keepAlive(&f.table, s, "clitcpka")
	return f
}

func (im *importer) helloTimeout(f *frontend) time.Duration {
	const keyword = "tcp-request inspect-delay"
	delay := im.timeOf(f.section, keyword)
	for _, p := range f.pools {
		delay = cmp.Or(delay, im.timeOf(p.section, keyword))
	}
	if delay == 0 {
		im.note(f.section.header, "without an inspect-delay HAProxy only saw a TLS hello that came early, while here rules wait for it")
	}
	return delay
}

func (im *importer) keepAlive(t *table, s *section, option string) {
	if s.get("option "+option) == nil {
		return
	}
	var probes table
	for _, part := range [][2]string{{"idle", "-idle"}, {"interval", "-intvl"}} {
		if d := s.get(option + part[1]); d != nil {
			text := d.arg(0)
			if strings.Trim(text, "0123456789") == "" { // these two are in seconds
				text += "s"
			}
			probes.time(part[0], im.time(d, text))
		}
	}
	if d := s.get(option + "-cnt"); d != nil {
		probes.number("count", max(2, im.number(d, d.arg(0), 1, 127)))
	}
	if len(probes) == 0 {
		t.flag("keep_alive", true)
	} else {
		t.set("keep_alive", probes.inline())
	}
}
