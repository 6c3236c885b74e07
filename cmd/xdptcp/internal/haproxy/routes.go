package haproxy

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// choice is a use_backend or default_backend.
type choice struct {
	when    condition
	backend *section // nil turns the client away
	line    *directive
	comment string
}

// choices returns where a frontend section sends its clients, in order.
func (im *importer) choices(s *section) (choices []choice) {
	sc := scope{importer: im, section: s}
	last := choice{when: always, line: s.header}
	if d := s.get("default_backend"); d != nil {
		last = sc.choose(d, always, d.arg(0))
	} else if s.isBackend() {
		last.backend = s
	}
	for _, d := range s.all("use_backend") {
		t := sc.test(d, d.args[min(1, len(d.args)):])
		var more []choice
		var err error
		if strings.Contains(d.arg(0), "%") {
			more, err = sc.computed(d, last)
		} else {
			more = []choice{sc.choose(d, always, d.arg(0))}
		}
		if err != nil {
			im.refuse(d, "%v", err)
			more = []choice{{when: always, line: d, comment: standIn(d)}}
		}
		for _, c := range more {
			if im.spend(len(t.possibly)) {
				when := c.when
				c.when = and(t.surely, when)
				choices = append(choices, c)
				// A route that singles out clients, or leads to a refusal, may be an access rule.
				if t.unclear != nil && (t.aboutClient || c.backend == nil || im.mayTurnAway(c.backend)) {
					choices = append(choices, choice{when: and(t.possibly, when), line: d, comment: standIn(d)})
				}
			}
		}
		if t.unclear != nil {
			im.refuse(d, "%v", t.unclear)
		}
	}
	return append(choices, last)
}

func (im *importer) mayTurnAway(s *section) bool {
	return len(im.servers(s)) == 0 || s.get("tcp-request content") != nil || s.get("http-request") != nil || s.get("disabled") != nil
}

func (sc scope) choose(d *directive, when condition, name string) choice {
	s, err := sc.backend(name)
	if err != nil {
		sc.refuse(d, "%v", err)
		return choice{when: when, line: d, comment: standIn(d)}
	}
	return choice{when, s, d, lineOf(d)}
}

var computedName = regexp.MustCompile(`^([^%]*)%\[([^\]]*)\]([^%]*)$`)

// computed lists the outcomes of a name such as %[req.ssl_sni,lower,map(FILE)]. A client
// for whom it names no backend gets the default one at once.
func (sc scope) computed(d *directive, fallback choice) (choices []choice, err error) {
	m := computedName.FindStringSubmatch(d.arg(0))
	if m == nil {
		return nil, errors.New("the name is not understood: write a rule for each backend")
	}
	prefix, s, suffix := m[1], parseSample(m[2]), m[3]
	byPort := s.fetch.name == "dst_port" && len(s.converters) == 0
	if !byPort && s.fetch.name != "req.ssl_sni" {
		return nil, fmt.Errorf("a name cannot be computed from %s: write a rule for each backend", s.fetch.name)
	}
	l, err := sc.lookup(d, s)
	if err != nil {
		return nil, err
	}
	if l.method == "" && sc.spend(len(sc.sections)) {
		for _, other := range sc.sections {
			rest, begins := strings.CutPrefix(other.name, prefix)
			if key, ends := strings.CutSuffix(rest, suffix); begins && ends && other.isBackend() {
				l.entries = append(l.entries, mapEntry{key, key})
			}
		}
	}
	add := func(when condition, value string) {
		c := fallback
		if backend := sc.backends[prefix+value+suffix]; backend != nil {
			c = choice{backend: backend, line: d}
		}
		c.when, c.comment = when, lineOf(d)
		choices = append(choices, c)
	}
	for _, e := range l.entries {
		if byPort {
			if port, err := strconv.ParseUint(e.key, 10, 16); err == nil && port != 0 {
				add(condition{{ports: []span{{int(port), int(port)}}}}, e.value)
			}
			continue
		}
		when, err := sc.namesLike(d, criterion{method: l.method, patterns: []string{e.key}}, l.lower)
		if err != nil {
			return nil, err
		}
		add(when, e.value)
	}
	if l.fallback != "" {
		add(anyName, l.fallback)
	}
	add(always, "")
	return choices, nil
}

// routes adds to each choice what its backend section then does: reject, use-server, balance.
// Where there is one backend, its denials are returned apart, to join the frontend's.
func (im *importer) routes(s *section) (routes, denials []rule) {
	choices := slices.DeleteFunc(im.choices(s), func(c choice) bool { return len(c.when) == 0 })
	end := slices.IndexFunc(choices, func(c choice) bool { return c.when.isAlways() })
	choices = choices[:end+1]
	for _, c := range choices {
		if c.backend == nil || !im.spend(c.backend.size) {
			routes = append(routes, rule{when: c.when, comment: c.comment})
			continue
		}
		own, rest := im.backendRules(c.backend, c.backend == s)
		if len(choices) == 1 {
			denials, own = own, nil
		}
		for _, r := range slices.Concat(own, rest) {
			if when := and(c.when, r.when); len(when) > 0 && im.spend(len(when)) {
				routes = append(routes, rule{when, r.to, cmp.Or(r.comment, c.comment)})
			}
			if r.when.isAlways() {
				break
			}
		}
	}
	return tidy(routes), denials
}

func (im *importer) backendRules(s *section, ownFrontend bool) (denials, routes []rule) {
	if d := s.get("disabled"); d != nil {
		s.reported = true
		im.note(d, "the clients of %s are turned away", s.header.title())
		return nil, []rule{{when: always}}
	}
	if !im.isTCP(s) {
		return nil, []rule{{when: always, comment: "MISSING: " + s.header.title()}}
	}
	im.report(s, proxyKeywords)
	sc := scope{importer: im, section: s}
	for _, d := range s.all("use-server") {
		t := sc.test(d, d.args[min(1, len(d.args)):])
		ref, err := im.single(s, d.arg(0))
		if err := cmp.Or(err, t.unclear); err != nil {
			im.refuse(d, "%v", err)
		}
		if err == nil { // the rule is skipped while its server is down
			routes = append(routes, rule{and(t.surely, condition{{up: &ref, atLeast: 1}}), &ref, lineOf(d)})
		}
	}
	last := rule{when: always}
	if servers := im.servers(s); slices.ContainsFunc(servers, func(srv *server) bool { return srv.usable }) {
		last.to = &poolRef{section: s}
	} else if len(servers) > 0 {
		last.comment = "MISSING: the servers of " + s.header.title()
	} else if !ownFrontend || s.get("use_backend") == nil {
		im.note(s.header, "it has no servers, so its clients are turned away")
	}
	return im.backendDenials(s, ownFrontend), append(routes, last)
}

// tidy drops a rule that its neighbour hides, joins neighbours that do the same, and
// ends the list with its only rule for everyone.
func tidy(routes []rule) (tidied []rule) {
	for _, r := range routes {
		last := len(tidied) - 1
		if last >= 0 && reflect.DeepEqual(r.when, tidied[last].when) {
			continue
		}
		if last >= 0 && r.comment == tidied[last].comment && sameTarget(r.to, tidied[last].to) && len(r.when)+len(tidied[last].when) == 2 &&
			len(tidied[last].when[0].exact) < maxTerms {
			tidied[last].when = or(tidied[last].when, r.when)
		} else {
			tidied = append(tidied, r)
		}
		if r.when.isAlways() {
			return tidied
		}
	}
	return append(tidied, rule{when: always})
}

func sameTarget(a, b *poolRef) bool { return a == b || a != nil && b != nil && *a == *b }
