package routing

import (
	"cmp"
	"maps"
	"net/netip"
	"reflect"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/seg"
)

// routes is the kernel's addresses, rules and routes, compiled for lookups.
type routes struct {
	v4, v6  policy
	byPort  bool
	fibs    []fib
	targets []target

	devices   [][]*device // by seg.Link: the interface, and then its VLANs
	ours      map[int32]*device
	anySource sources6 // for a destination that has no route without a source

	assigned map[seg.Addr]bool // the host's addresses; true if on one of ours
	service  []netip.Prefix

	gateways    map[Hop]bool
	replaceable map[Hop]bool // gateways that another can stand in for
}

// kind is what a route does.
type kind uint8

const (
	missing kind = iota // nothing, or a throw: the next rule applies
	unicast
	local
	notUnicast
	refused // blackhole, unreachable or prohibit
)

// target is a compiled routeAction.
type target struct {
	kind   kind
	from   block
	hops   []hop
	weight uint32 // of all hops
	group  int32  // the first hop's interface group
}

// hop is one of a route's ways out.
type hop struct {
	device  *device
	gateway seg.Addr // zero on the link
	source  seg.Addr // zero if it depends on the destination
	mtu     uint32
	weight  uint32
	ours    bool // the engine can send this way
}

func (r *routes) policyFor(dst *seg.Addr) *policy {
	if dst.Is4() {
		return &r.v4
	}
	return &r.v6
}

func (r *routes) devicesOf(link seg.Link) []*device {
	if int(link) >= len(r.devices) {
		return nil
	}
	return r.devices[link]
}

func (r *routes) equal(o *routes) bool {
	// Only the fibs can be too large for reflection.
	a, b := *r, *o
	a.fibs, b.fibs = nil, nil
	return slices.EqualFunc(r.fibs, o.fibs, fib.equal) && reflect.DeepEqual(&a, &b)
}

// builder compiles a snapshot.
type builder struct {
	*snapshot
	out *routes

	tables       map[tableID][]*routeEntry
	devices      map[int]*device
	fibs         map[tableID]int
	targets      map[*routeAction]uint32
	sourceBlocks map[block]bool // what rules and routes ask of the source
}

func compile(s *snapshot) *routes {
	r := &routes{
		ours: map[int32]*device{}, assigned: map[seg.Addr]bool{}, anySource: newSources6(link{}, s.addrs),
		gateways: map[Hop]bool{}, replaceable: map[Hop]bool{},
	}
	b := &builder{
		snapshot: s, out: r,
		tables: map[tableID][]*routeEntry{}, devices: map[int]*device{}, fibs: map[tableID]int{},
		targets: map[*routeAction]uint32{}, sourceBlocks: map[block]bool{},
	}
	for i := range s.routes {
		e := &s.routes[i]
		b.tables[e.table] = append(b.tables[e.table], e)
	}
	b.addOurDevices(slices.Sorted(maps.Keys(s.links)))
	b.addService()
	r.v4, r.v6 = b.policy(unix.AF_INET), b.policy(unix.AF_INET6)
	b.addRuledSources()
	return r
}

// target compiles an action once, and returns its place in routes.targets.
func (b *builder) target(a *routeAction) uint32 {
	if place, ok := b.targets[a]; ok {
		return place
	}
	t := target{kind: a.kind, from: toBlock(a.from)}
	if a.from.IsValid() {
		b.sourceBlocks[t.from] = true
	}
	if a.kind == unicast || a.kind == local {
		for _, next := range b.nextHopsOf(a) {
			if next.index == 0 {
				t.kind = refused // a blackhole object
				break
			}
			if t.hops == nil {
				t.group = b.links[next.index].group
			}
			t.hops = append(t.hops, b.hop(a, next))
			t.weight += next.weight
		}
	}
	if len(t.hops) > 1 {
		b.markReplaceable(t.hops)
	}
	b.targets[a] = uint32(len(b.out.targets))
	b.out.targets = append(b.out.targets, t)
	return b.targets[a]
}

// nextHopsOf looks into a's nexthop object, which the route's own message spells
// out only under nexthop_compat_mode.
func (s *snapshot) nextHopsOf(a *routeAction) []nextHop {
	object, ok := s.objects[a.object]
	if !ok {
		return a.nextHops
	}
	if object.members == nil {
		return []nextHop{object.hop}
	}
	var hops []nextHop
	for _, m := range object.members {
		if member, ok := s.objects[m.id]; ok {
			member.hop.weight = m.weight
			hops = append(hops, member.hop)
		}
	}
	return hops
}

func (b *builder) hop(a *routeAction, next nextHop) hop {
	l, d := b.links[next.index], b.device(next.index)
	mtu, source := l.mtu, a.source
	if a.ipv6 {
		mtu = cmp.Or(l.mtu6, l.mtu)
	} else if !source.IsValid() && a.kind == unicast {
		source = source4(b.addrs, next.index, next.gateway, a.scope)
	}
	h := hop{
		device: d, gateway: seg.AddrFrom(next.gateway), source: seg.AddrFrom(source),
		mtu: uint32(min(cmp.Or(a.mtu, mtu), l.mtu)), weight: next.weight,
		ours: b.out.ours[d.index] != nil && !next.encap,
	}
	if d.own[h.gateway] {
		h.gateway = seg.Addr{} // an old way to say "on the link"
	}
	if h.ours && h.gateway != (seg.Addr{}) {
		b.out.gateways[Hop{d.index, h.gateway}] = true
	}
	return h
}

func (b *builder) markReplaceable(hops []hop) {
	for _, h := range hops {
		if gateway := (Hop{h.device.index, h.gateway}); b.out.gateways[gateway] {
			b.out.replaceable[gateway] = true
		}
	}
}
