package proxy

import (
	"bytes"
	"net/netip"
	"regexp"
	"slices"

	"github.com/xdptcp/xdptcp/proxy/internal/config"
	"github.com/xdptcp/xdptcp/proxy/internal/header"
	"github.com/xdptcp/xdptcp/proxy/internal/hello"
)

// facts are what is known of a client so far.
type facts struct {
	peer  netip.Addr
	ends  header.Ends  // zero until a PROXY header that is due has come
	hello hello.Result // with Need set until it has been looked for
}

var helloToCome = hello.Result{Need: 1}

// truth is so ordered that min is "and".
type truth uint8

const (
	no truth = iota
	unknown
	yes
)

func truthOf(b bool) truth {
	if b {
		return yes
	}
	return no
}

type rule struct {
	condition
	reject bool
	pool   *pool
}

type condition struct {
	*config.Condition
	client, peer, destination networks
	poolUp                    *pool
	names                     map[string]bool
	unless                    []condition
}

func newRules(settings []config.Rule, pools map[string]*pool) (rules []rule) {
	for i := range settings {
		r := &settings[i]
		rules = append(rules, rule{newCondition(&r.Condition, pools), r.Reject, pools[r.Pool]})
	}
	return rules
}

func newCondition(settings *config.Condition, pools map[string]*pool) condition {
	c := condition{
		Condition: settings, poolUp: pools[settings.PoolUp], names: map[string]bool{},
		client: newNetworks(settings.Client), peer: newNetworks(settings.Peer), destination: newNetworks(settings.Destination),
	}
	for _, name := range settings.Names {
		if len(name) > 1 && name[0] == '*' {
			name = name[1:] // what follows the first label
		}
		c.names[name] = true
	}
	for i := range settings.Unless {
		c.unless = append(c.unless, newCondition(&settings.Unless[i], pools))
	}
	return c
}

func (c *condition) holds(f *facts) truth {
	if !c.peer.admit(f.peer) || c.poolUp != nil && c.poolUp.view.Load().serving < c.AtLeast {
		return no
	}
	t := min(c.holdsForEnds(&f.ends), c.holdsForHello(&f.hello))
	for i := 0; i < len(c.unless) && t != no; i++ {
		t = min(t, yes-c.unless[i].holds(f))
	}
	return t
}

func (c *condition) holdsForEnds(e *header.Ends) truth {
	switch {
	case len(c.client)+len(c.destination)+len(c.Ports) == 0:
		return yes
	case !e.Source.IsValid():
		return unknown
	}
	return truthOf(c.client.admit(e.Source.Addr()) && c.destination.admit(e.Destination.Addr()) &&
		(len(c.Ports) == 0 || c.Ports.Contain(int(e.Destination.Port()))))
}

func (c *condition) holdsForHello(h *hello.Result) truth {
	named := len(c.names)+len(c.Suffixes)+len(c.Regexps) > 0
	switch {
	case !named && c.TLS == nil:
		return yes
	case h.Need > 0:
		return unknown
	}
	return truthOf((c.TLS == nil || *c.TLS == h.Hello) && (!named || c.matchesName(h.Name)))
}

func (c *condition) matchesName(name []byte) bool {
	if len(name) == 0 {
		return false
	}
	dot := bytes.IndexByte(name, '.')
	return dot != 0 && c.names[string(name)] || dot > 0 && c.names[string(name[dot:])] || c.names["*"] ||
		slices.ContainsFunc(c.Suffixes, func(end string) bool { return len(name) >= len(end) && string(name[len(name)-len(end):]) == end }) ||
		slices.ContainsFunc(c.Regexps, func(r *regexp.Regexp) bool { return r.Match(name) })
}

// firstMatch returns nil if no rule matches, and is not sure if that depends on facts to come.
func firstMatch(rules []rule, f *facts) (match *rule, sure bool) {
	for i := range rules {
		if t := rules[i].holds(f); t != no {
			return &rules[i], t == yes
		}
	}
	return nil, true
}

// decide returns a client's pool, or why it has none. It returns neither if that
// depends on facts to come.
func (f *frontend) decide(known *facts) (*pool, outcome) {
	if ip := known.ends.Source.Addr(); ip.IsValid() && (f.deny.contain(ip) || !f.allow.admit(ip)) {
		return nil, denied
	}
	switch access, sure := firstMatch(f.access, known); {
	case !sure:
		return nil, completed
	case access != nil && access.reject:
		return nil, denied
	}
	switch route, sure := firstMatch(f.routes, known); {
	case !sure:
		return nil, completed
	case route != nil && route.reject:
		return nil, denied
	case route != nil:
		return route.pool, completed
	case f.pool == nil:
		return nil, noRoute
	}
	return f.pool, completed
}

// networks are sorted and disjoint, so that a long list costs a binary search.
type networks []netip.Prefix

func newNetworks(list []netip.Prefix) (n networks) {
	for _, p := range slices.SortedFunc(slices.Values(list), func(a, b netip.Prefix) int {
		if order := a.Addr().Compare(b.Addr()); order != 0 {
			return order
		}
		return a.Bits() - b.Bits()
	}) {
		if len(n) == 0 || !n[len(n)-1].Contains(p.Addr()) {
			n = append(n, p)
		}
	}
	return n
}

func (n networks) contain(ip netip.Addr) bool {
	i, exact := slices.BinarySearchFunc(n, ip, func(p netip.Prefix, ip netip.Addr) int { return p.Addr().Compare(ip) })
	return exact || i > 0 && n[i-1].Contains(ip)
}

// admit takes an empty list for everyone.
func (n networks) admit(ip netip.Addr) bool { return len(n) == 0 || n.contain(ip) }
