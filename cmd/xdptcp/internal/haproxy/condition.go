package haproxy

import (
	"slices"
	"strconv"
)

// condition holds if any of its matches does, so nil never holds.
type condition []match

// match is a rule's table of conditions, which must all hold. The zero value always does.
type match struct {
	client, peer, destination *addresses // nil for any
	ports                     []span
	up                        *poolRef
	atLeast                   int
	tls                       string // "true", "false" or nothing
	serverNames
	unless condition
}

// serverNames is one condition: the name must fit any of the lists.
type serverNames struct{ exact, suffixes, regexps []string }

func (n *serverNames) any() bool { return len(n.exact)+len(n.suffixes)+len(n.regexps) > 0 }

// poolRef names the pool of a backend section, or of one of its servers. The pool is only
// made if a rule that refers to it is written.
type poolRef struct {
	section *section
	server  *server
}

var always = condition{{}}

// maxProduct is how many rules a condition may be multiplied out to.
const maxProduct = 8

// parts counts the conditions that are set.
func (m *match) parts() (n int) {
	for _, set := range []bool{
		m.client != nil, m.peer != nil, m.destination != nil, m.ports != nil, m.up != nil, m.tls != "", m.any(), m.unless != nil,
	} {
		if set {
			n++
		}
	}
	return n
}

func (c condition) isAlways() bool {
	return slices.ContainsFunc(c, func(m match) bool { return m.parts() == 0 })
}

func (c condition) needsHello() bool {
	return slices.ContainsFunc(c, func(m match) bool { return m.tls != "" || m.any() || m.unless.needsHello() })
}

// clients returns the set that a condition stands for, if it looks at nothing but the client's address.
func (c condition) clients() (set *addresses, pure bool) {
	return c.addresses(func(m *match) *addresses { return m.client })
}

func (c condition) addresses(field func(*match) *addresses) (set *addresses, pure bool) {
	for _, m := range c {
		own, parts := everyone, m.parts()
		if field(&m) != nil {
			own, parts = field(&m), parts-1
		}
		except, pure := m.unless.addresses(field)
		if m.unless != nil {
			parts--
		}
		if !pure || parts > 0 {
			return nil, false
		}
		set = set.union(own.without(except))
	}
	return set, true
}

func or(a, b condition) condition {
	if a.isAlways() || b.isAlways() {
		return always
	}
	c := slices.Clone(a)
	for _, m := range b {
		if len(c) == 0 || !c[len(c)-1].absorb(m) {
			c = append(c, m)
		}
	}
	return c
}

// absorb joins two matches that have a single condition of the same kind.
func (m *match) absorb(o match) bool {
	switch {
	case m.parts() != 1 || o.parts() != 1:
		return false
	case m.client != nil && o.client != nil:
		m.client = m.client.union(o.client)
	case m.peer != nil && o.peer != nil:
		m.peer = m.peer.union(o.peer)
	case m.ports != nil && o.ports != nil:
		m.ports = slices.Concat(m.ports, o.ports)
	case m.any() && o.any():
		m.serverNames = serverNames{slices.Concat(m.exact, o.exact), slices.Concat(m.suffixes, o.suffixes), slices.Concat(m.regexps, o.regexps)}
	default:
		return false
	}
	return true
}

func not(c condition) condition {
	switch {
	case len(c) == 0:
		return always
	case c.isAlways():
		return nil
	case len(c) > 1 || c[0].parts() > 1:
	case c[0].unless != nil:
		return c[0].unless
	case c[0].tls != "":
		return condition{{tls: strconv.FormatBool(c[0].tls == "false")}}
	}
	return condition{{unless: c}}
}

func and(a, b condition) (c condition) {
	if min(len(a), len(b)) > 1 && len(a)*len(b) > maxProduct {
		a = condition{{unless: not(a)}}
		b = condition{{unless: not(b)}}
	}
	for _, x := range a {
		for _, y := range b {
			if m, possible := both(x, y); possible {
				c = append(c, m)
			}
		}
	}
	return c
}

func both(m, o match) (_ match, possible bool) {
	if m.tls != "" && o.tls != "" && m.tls != o.tls {
		return m, false
	}
	m.tls = max(m.tls, o.tls)
	for _, pair := range [][2]**addresses{{&m.client, &o.client}, {&m.peer, &o.peer}, {&m.destination, &o.destination}} {
		if mine, other := pair[0], *pair[1]; *mine == nil {
			*mine = other
		} else if other != nil {
			if *mine = (*mine).within(other); *mine == nil {
				return m, false
			}
		}
	}
	// A table has each key once, so a second is written as a double negation.
	var second match
	if m.ports == nil {
		m.ports = o.ports
	} else {
		second.ports = o.ports
	}
	if m.up == nil {
		m.up, m.atLeast = o.up, o.atLeast
	} else if o.up != nil && (*o.up != *m.up || o.atLeast > m.atLeast) {
		second.up, second.atLeast = o.up, o.atLeast
	}
	if !m.any() {
		m.serverNames = o.serverNames
	} else if !slices.Equal(m.exact, o.exact) || !slices.Equal(m.suffixes, o.suffixes) || !slices.Equal(m.regexps, o.regexps) {
		second.serverNames = o.serverNames
	}
	if m.unless = or(m.unless, o.unless); second.parts() > 0 {
		m.unless = or(m.unless, not(condition{second}))
	}
	if m.any() { // only a hello has a name
		possible, m.tls = m.tls != "false", ""
		return m, possible
	}
	return m, true
}

// conditions writes a match as the keys of a rule.
func (im *importer) conditions(m match) (t table) {
	words := func(key string, values []string) {
		if im.spend(1+4*len(values)) && len(values) > 0 {
			t.set(key, brief(quoteAll(values)))
		}
	}
	if !im.spend(len(m.ports)) {
		return nil
	}
	words("server_name", m.exact)
	words("server_name_suffix", m.suffixes)
	words("server_name_regex", m.regexps)
	if m.tls != "" {
		t.set("tls", m.tls)
	}
	words("client", m.client.texts())
	words("peer", m.peer.texts())
	words("destination", m.destination.texts())
	t.spans("port", m.ports)
	if m.up != nil {
		t.text("pool_up", im.pool(*m.up).name)
	}
	if m.atLeast > 1 {
		t.number("at_least", m.atLeast)
	}
	var exceptions []string
	for _, except := range m.unless {
		exceptions = append(exceptions, im.conditions(except).inline())
	}
	if len(exceptions) > 0 {
		t.set("unless", brief(exceptions))
	}
	return t
}
