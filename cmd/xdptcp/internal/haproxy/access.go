package haproxy

import (
	"fmt"
	"slices"
	"strings"
)

// rule is an entry of a frontend's access list or routes.
type rule struct {
	when    condition
	to      *poolRef // nil turns the client away
	comment string
}

// incomplete reports whether the rule stands in for something that was refused.
func (r rule) incomplete() bool { return strings.Contains(r.comment, "MISSING") }

func lineOf(d *directive) string { return fmt.Sprint("line ", d.line) }

func standIn(d *directive) string {
	return fmt.Sprintf("MISSING: line %d could not be converted, so this turns away all that it might have", d.line)
}

// harmlessActions only feed logs, or variables and counters that no rule can test here.
var harmlessActions = []string{"capture", "set-log-level", "set-nice", "set-var", "set-var-fmt", "unset-var", "do-log"}

// denials turns a list of tcp-request rules, of which the first that accepts or rejects
// decides, into rules that only reject. It also returns who must send a PROXY header.
func (sc scope) denials(keyword string) (denials []rule, proxied *addresses) {
	sc.beforeData = keyword != "tcp-request content"
	var accepted condition
	doubts := map[*directive]error{} // about rules that accept, which only matter if another follows
	var doubtful *directive
	for _, d := range sc.section.all(keyword) {
		if accepted.isAlways() {
			sc.note(d, "an earlier rule has decided for every client")
			continue
		}
		if !sc.spend(len(accepted)) {
			break
		}
		action, _, _ := strings.Cut(d.arg(0), "(")
		start := slices.IndexFunc(d.args, func(word string) bool { return word == "if" || word == "unless" })
		if start < 0 {
			start = len(d.args)
		}
		switch {
		case slices.Contains(harmlessActions, action):
			sc.note(d, "%s has no effect here", action)
			continue
		case strings.HasPrefix(action, "track-sc"), strings.HasPrefix(action, "sc-"), strings.HasPrefix(action, "set-priority"),
			action == "set-mark", action == "set-tos", action == "set-bandwidth-limit":
			sc.refuse(d, "the action %s cannot be expressed: remove it", action)
			continue
		case action == "accept" || action == "reject":
			start = min(1, len(d.args))
		}
		t := sc.test(d, d.args[start:])
		if action == "accept" {
			if accepted = or(accepted, t.surely); t.unclear != nil {
				doubts[d], doubtful = t.unclear, d
			}
			continue
		}
		for earlier, err := range doubts {
			sc.refuse(earlier, "%v", err)
		}
		clear(doubts)
		r := rule{when: and(t.possibly, not(accepted)), comment: lineOf(d)}
		peers, pure := r.when.addresses(func(m *match) *addresses { return m.peer })
		switch {
		case t.unclear != nil:
			sc.refuse(d, "%v", t.unclear)
			r.comment = standIn(d)
		case action == "expect-proxy" && sc.beforeHeader && pure && doubtful == nil:
			proxied = proxied.union(peers)
			continue
		case action != "reject" && action != "silent-drop":
			sc.refuse(d, "the action %q cannot be expressed here: use accept, reject, and expect-proxy by src", action)
			r.comment = standIn(d)
		case doubtful != nil:
			r.comment = fmt.Sprintf("line %d. MISSING: the exception on line %d", d.line, doubtful.line)
		case action == "silent-drop":
			sc.note(d, "these clients are refused and not ignored")
		}
		denials = append(denials, r)
	}
	for d := range doubts {
		sc.note(d, "it has no effect here, as no rule after it rejects")
	}
	return denials, proxied
}

// backendDenials returns the rules by which a backend section turns clients away.
func (im *importer) backendDenials(s *section, ownFrontend bool) (denials []rule) {
	if !ownFrontend { // a listen section's rules are not run twice
		denials, _ = scope{importer: im, section: s}.denials("tcp-request content")
		denials = append(denials, s.unsafeDenial()...)
	}
	for _, d := range s.all("tcp-response content") {
		if action, _, _ := strings.Cut(d.arg(0), "("); action == "accept" || slices.Contains(harmlessActions, action) {
			im.note(d, noEffect)
		} else {
			im.refuse(d, "replies are not inspected: remove it")
			denials = append(denials, rule{when: always, comment: standIn(d)})
		}
	}
	return denials
}

func (s *section) unsafeDenial() []rule {
	for _, d := range []*directive{s.unsafe, s.get("monitor-net"), s.get("filter")} {
		if d != nil {
			return []rule{{when: always, comment: standIn(d)}}
		}
	}
	return nil
}

// access writes who may connect: as allow and deny where those can say it, and else as rules.
func (im *importer) access(s *section, g *group, more []rule) (t table, needsHello bool) {
	expectsProxy := slices.ContainsFunc(s.all("tcp-request connection"), func(d *directive) bool { return d.arg(0) == "expect-proxy" })
	denials, proxied := scope{importer: im, section: s, beforeHeader: g.acceptProxy || expectsProxy}.denials("tcp-request connection")
	for _, keyword := range []string{"tcp-request session", "tcp-request content"} {
		later, _ := scope{importer: im, section: s}.denials(keyword)
		denials = append(denials, later...)
	}
	denials = slices.Concat(denials, s.unsafeDenial(), more)

	strangers, family := g.strangers(), "the original listened on "+map[families]string{ipv4: "IPv4", ipv6: "IPv6"}[g.families]+" only"
	if g.acceptProxy {
		proxied = everyone
	}
	t.texts("accept_proxy_from", proxied.texts())
	if proxied != nil {
		t.time("proxy_header_timeout", im.limit(s, "timeout client"))
		if strangers != nil { // a header may name a client of either family
			denials = slices.Insert(denials, 0, rule{when: condition{{peer: strangers}}, comment: family})
		}
		strangers = nil
	}

	allow, deny := everyone, (*addresses)(nil)
	var rules []entry
	for _, r := range denials {
		for _, m := range r.when {
			set, pure := condition{m}.clients()
			pure = pure && !r.incomplete()
			switch {
			case pure && set == nil:
			case pure && m.unless == nil:
				deny = deny.union(set)
			case pure && m.client == nil && allow.without(set) != nil:
				allow = allow.without(set)
			default:
				needsHello = needsHello || condition{m}.needsHello()
				rules = append(rules, entry{value: append(table{{key: "action", value: `"deny"`}}, im.conditions(m)...).inline(), comment: r.comment})
			}
		}
	}
	if allow != everyone {
		t.texts("allow", allow.texts())
	}
	if allow.within(strangers) == nil {
		t.texts("deny", deny.texts())
	} else {
		t.explain("deny", list(quoteAll(deny.union(strangers).texts())), family)
	}
	if len(rules) > 0 {
		t.set("access", rows(rules))
	}
	return t, needsHello
}
