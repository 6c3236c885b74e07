package routing

import (
	"cmp"
	"slices"
)

// fib is one routing table. Each address leads to a chain of the routes that
// cover it, the best first, so that a lookup can pass over those it cannot use.
type fib struct {
	spans   spans   // the values are places in entries
	entries []entry // the first stands for the end of a chain
}

// entry is a link of a chain. Prefixes with equal chains share them.
type entry struct {
	next   uint32
	target uint32 // a place in routes.targets
	bits   uint8
	// shadowed is an ordinary IPv6 route with source-specific ones for the
	// same prefix. Linux finds it only on the way back from a better match.
	shadowed bool
	// hasStandby means that the next entry takes over if the gateway fails.
	hasStandby bool
}

func (f fib) equal(g fib) bool {
	return slices.Equal(f.spans, g.spans) && slices.Equal(f.entries, g.entries)
}

// fib compiles a table once, and returns its place in routes.fibs.
func (b *builder) fib(id tableID) int {
	if place, ok := b.fibs[id]; ok {
		return place
	}
	list := b.tables[id]
	// Equal metrics keep the kernel's order.
	slices.SortStableFunc(list, func(x, y *routeEntry) int {
		if order := x.prefix.Compare(y.prefix); order != 0 {
			return order
		}
		return cmp.Or(cmp.Compare(y.action.from.Bits(), x.action.from.Bits()), x.action.from.Compare(y.action.from),
			cmp.Compare(y.table.number, x.table.number), cmp.Compare(x.metric, y.metric))
	})
	f, flat, places := fib{entries: []entry{{}}}, newFlattener(), map[entry]uint32{}
	for len(list) > 0 {
		n := 1
		for n < len(list) && list[n].prefix == list[0].prefix {
			n++
		}
		flat.add(list[0].prefix, func(next uint32) uint32 {
			for i := n - 1; i >= 0; i-- {
				e := b.entry(list[:n], i, next)
				if next = places[e]; next == 0 {
					next = uint32(len(f.entries))
					f.entries, places[e] = append(f.entries, e), next
				}
			}
			return next
		})
		list = list[n:]
	}
	f.spans = flat.finish()
	b.fibs[id] = len(b.out.fibs)
	b.out.fibs = append(b.out.fibs, f)
	return b.fibs[id]
}

// entry compiles the i-th of the routes for one prefix.
func (b *builder) entry(routes []*routeEntry, i int, next uint32) entry {
	r := routes[i]
	e := entry{next: next, target: b.target(r.action), bits: uint8(r.prefix.Bits())}
	e.shadowed = e.bits > 0 && routes[0].action.from.IsValid() && !r.action.from.IsValid()
	// Linux detects dead gateways among routes of one metric: in IPv4 only for
	// the default route.
	if i+1 < len(routes) && (r.action.ipv6 || e.bits == 0) {
		standby := routes[i+1]
		e.hasStandby = standby.metric>>2 == r.metric>>2 && standby.action.kind == unicast && standby.action.from == r.action.from
	}
	if e.hasStandby {
		b.markReplaceable(b.out.targets[e.target].hops)
	}
	return e
}
