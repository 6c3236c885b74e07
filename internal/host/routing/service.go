package routing

import (
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/seg"
)

// holdsServices reports whether l exists only to hold addresses.
func (l link) holdsServices() bool { return l.loopback || l.kind == "dummy" }

// addService finds the addresses that the host answers for on any interface.
func (b *builder) addService() {
	var list []netip.Prefix
	for _, a := range b.addrs {
		if b.links[a.index].holdsServices() {
			list = append(list, hostPrefix(a.ip))
		}
	}
	localRoutes := map[tableID][]netip.Prefix{}
	for i := range b.routes {
		if e := &b.routes[i]; e.action.kind == local && !b.isInterfaceAddress(e) {
			localRoutes[e.table] = append(localRoutes[e.table], e.prefix)
		}
	}
	for i := range b.rules {
		rule := &b.rules[i]
		if rule.action != unix.FR_ACT_TO_TBL || !b.appliesToAllInput(rule) {
			continue
		}
		for _, p := range localRoutes[rule.table] {
			if p, ok := rule.narrow(p); ok {
				list = append(list, p)
			}
		}
	}
	b.out.service = outermost(slices.DeleteFunc(list, func(p netip.Prefix) bool {
		return p.Addr().IsLoopback() && p.Bits() >= 8 || isLinkLocal6(p.Addr()) || p.Addr().Is4In6()
	}))
}

// appliesToAllInput reports whether only the destination decides if e matches a
// segment on the first interface, where wildcards open. A local route for some
// packets only, as a transparent proxy has, makes no service.
func (s *snapshot) appliesToAllInput(e *ruleEntry) bool {
	return s.appliesToInput(e) && !e.invert && !e.from.IsValid() && !e.byPort() &&
		(e.iif == "" || s.hasName(e.iif, func(l link) bool { return l.index == s.interfaces[0].Index }))
}

// narrow returns the part of a local route's prefix that the rule leads to.
func (e *ruleEntry) narrow(p netip.Prefix) (netip.Prefix, bool) {
	if !e.to.IsValid() {
		return p, true
	}
	if p.Bits() < e.to.Bits() {
		return e.to, p.Overlaps(e.to)
	}
	return p, p.Overlaps(e.to)
}

// isInterfaceAddress reports whether a local route only stands for an address.
func (b *builder) isInterfaceAddress(e *routeEntry) bool {
	if _, assigned := b.out.assigned[seg.AddrFrom(e.prefix.Addr())]; assigned && e.prefix.IsSingleIP() {
		return true
	}
	// The address may be newer than the list of addresses.
	hops := e.action.nextHops
	return e.action.implied && len(hops) == 1 && !b.links[hops[0].index].holdsServices()
}

// outermost sorts prefixes and drops those inside another.
func outermost(list []netip.Prefix) (kept []netip.Prefix) {
	slices.SortFunc(list, netip.Prefix.Compare)
	for _, p := range list {
		if len(kept) == 0 || !kept[len(kept)-1].Contains(p.Addr()) {
			kept = append(kept, p)
		}
	}
	return kept
}

// covers reports whether one of the sorted, disjoint prefixes holds ip.
func covers(prefixes []netip.Prefix, ip netip.Addr) bool {
	i, found := slices.BinarySearchFunc(prefixes, ip, func(p netip.Prefix, ip netip.Addr) int { return p.Addr().Compare(ip) })
	return found || i > 0 && prefixes[i-1].Contains(ip)
}
