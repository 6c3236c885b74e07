package xdp

import (
	"cmp"
	"maps"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/xdptcp/xdptcp/bpf"
)

// formerAddrLife is how long an address stays steered after its removal. If it
// came back unsteered, the kernel would have a moment to reset its connections.
const formerAddrLife = 5 * time.Minute

// steering is what the programs are told about listeners. All are told the same,
// so that a connection lives whichever interface its frames use.
type steering struct {
	listeners []*listener
	ports     map[uint16]*portSteering
	closed    bool

	// What wildcards cover.
	addrs    lingering[netip.Addr]
	services lingering[netip.Prefix]

	prefixes map[netip.Prefix]bool // what the programs have
}

// portSteering is one port's share, so that a listener costs the same however many there are.
type portSteering struct {
	listeners []*listener

	// What the programs have.
	exact    map[netip.AddrPort]bool
	onPrefix map[uint16]versions
}

type versions struct{ ipv4, ipv6 bool }

func newSteering() steering {
	return steering{
		addrs: lingering[netip.Addr]{}, services: lingering[netip.Prefix]{},
		ports: map[uint16]*portSteering{}, prefixes: map[netip.Prefix]bool{},
	}
}

func (s *steering) add(n *listener) {
	port := n.local.Port()
	if s.ports[port] == nil {
		s.ports[port] = &portSteering{exact: map[netip.AddrPort]bool{}, onPrefix: map[uint16]versions{}}
	}
	s.listeners, s.ports[port].listeners = append(s.listeners, n), append(s.ports[port].listeners, n)
}

func (s *steering) remove(n *listener) {
	same := func(other *listener) bool { return other == n }
	s.listeners = slices.DeleteFunc(s.listeners, same)
	if p := s.ports[n.local.Port()]; p != nil {
		p.listeners = slices.DeleteFunc(p.listeners, same)
	}
}

func (s *steering) on(port uint16) []*listener {
	if p := s.ports[port]; p != nil {
		return p.listeners
	}
	return nil
}

func (s *steering) close() {
	for _, n := range s.listeners {
		n.unreserve()
	}
	s.listeners, s.ports, s.closed = nil, nil, true
}

// lingering is a set whose former members stay for formerAddrLife. It has the
// time at which each goes, which is zero for those present.
type lingering[T comparable] map[T]time.Time

func (s lingering[T]) update(present []T, now time.Time) {
	for member, until := range s {
		if until.IsZero() {
			s[member] = now.Add(formerAddrLife)
		} else if until.Before(now) {
			delete(s, member)
		}
	}
	for _, member := range present {
		s[member] = time.Time{}
	}
}

// steerListeners brings the programs up to date. The caller holds l.mu.
func (l *Layer) steerListeners() error {
	return l.steerPorts(slices.Collect(maps.Keys(l.steering.ports))...)
}

// steerPorts is steerListeners for some ports. The supervisor's call follows any
// change of addresses for the others.
func (l *Layer) steerPorts(ports ...uint16) error {
	s, table := &l.steering, l.routes.Table()
	if s.closed {
		return net.ErrClosed
	}
	var addrs []netip.Addr
	for _, i := range table.Interfaces[:l.wildcardLinks()] {
		addrs = append(addrs, i.Addrs...)
	}
	s.addrs.update(addrs, time.Now())
	s.services.update(table.Service, time.Now())

	prefixes := map[netip.Prefix]bool{}
	for prefix := range s.services {
		prefixes[prefix] = true
	}
	err := reconcile(l, s.prefixes, prefixes, func(p *bpf.Program, prefix netip.Prefix, on bool) error {
		if on {
			return p.AddPrefix(prefix)
		}
		return p.RemovePrefix(prefix)
	})
	for _, port := range ports {
		err = cmp.Or(err, l.steerPort(port))
	}
	return err
}

func (l *Layer) steerPort(port uint16) error {
	have := l.steering.ports[port]
	if have == nil {
		return nil
	}
	exact, onPrefix := l.steering.wanted(have.listeners)
	if err := reconcile(l, have.exact, exact, func(p *bpf.Program, a netip.AddrPort, on bool) error {
		if on {
			return p.AddListener(a)
		}
		return p.RemoveListener(a)
	}); err != nil {
		return err
	}
	err := reconcile(l, have.onPrefix, onPrefix, func(p *bpf.Program, port uint16, v versions) error {
		return p.ListenOnPrefixes(port, v.ipv4, v.ipv6)
	})
	if err == nil && len(have.listeners) == 0 {
		delete(l.steering.ports, port)
	}
	return err
}

func (s *steering) wanted(listeners []*listener) (exact map[netip.AddrPort]bool, onPrefix map[uint16]versions) {
	exact, onPrefix = map[netip.AddrPort]bool{}, map[uint16]versions{}
	for _, n := range listeners {
		switch port := n.local.Port(); {
		case !n.steered:
		case !n.isWildcard():
			exact[n.local] = true
		default:
			for ip := range s.addrs {
				if n.hasFamilyOf(ip) {
					exact[netip.AddrPortFrom(ip, port)] = true
				}
			}
			onPrefix[port] = versions{
				ipv4: onPrefix[port].ipv4 || n.hasFamilyOf(netip.IPv4Unspecified()),
				ipv6: onPrefix[port].ipv6 || n.hasFamilyOf(netip.IPv6Unspecified()),
			}
		}
	}
	return exact, onPrefix
}

// reconcile makes have equal to want, and tells every program of each difference.
// The zero value stands for an entry that is absent.
func reconcile[K, V comparable](l *Layer, have, want map[K]V, set func(*bpf.Program, K, V) error) error {
	tell := func(key K, value V) error {
		return l.eachProgram(func(p *bpf.Program) error { return set(p, key, value) })
	}
	for key := range have {
		if absent, stays := want[key]; !stays {
			if err := tell(key, absent); err != nil {
				return err
			}
			delete(have, key)
		}
	}
	for key, value := range want {
		if have[key] != value {
			if err := tell(key, value); err != nil {
				return err
			}
			have[key] = value
		}
	}
	return nil
}
