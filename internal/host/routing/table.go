package routing

import (
	"net/netip"
	"slices"

	"github.com/xdptcp/xdptcp/seg"
)

// Table is an immutable snapshot of the kernel's tables. Its methods neither
// allocate nor lock.
type Table struct {
	Interfaces []Interface // by seg.Link
	// Service is what the host answers for without an interface of its own:
	// the addresses of loopback and dummy devices, and local routes. The
	// prefixes are sorted and disjoint, and none is a loopback address.
	Service []netip.Prefix
	// ByPort means that some rule looks at ports.
	ByPort bool

	routes     *routes
	degraded   bool // some interface is not Up
	neighbours map[Hop]neighbour
}

// newTable returns a table without neighbours.
func newTable(interfaces []Interface, r *routes) *Table {
	return &Table{
		Interfaces: interfaces, Service: r.service, ByPort: r.byPort, routes: r,
		degraded: slices.ContainsFunc(interfaces, func(i Interface) bool { return !i.Up }),
	}
}

// Interface is one of the engine's interfaces.
type Interface struct {
	Index int
	MAC   seg.MAC
	MTU   int
	Up    bool // up, with a carrier
	Gone  bool // deleted or moved to another namespace; final
	// Addrs are the usable addresses, without zones and without its VLANs'.
	Addrs []netip.Addr
}

// Hop is a gateway, or a destination on the link. An IPv4 destination can have
// an IPv6 gateway.
type Hop struct {
	Index int32 // of the device that has the neighbour, which may be a VLAN
	Addr  seg.Addr
}

// Route says how to reach the remote end of a flow.
type Route struct {
	Hop    Hop
	Link   seg.Link
	Tags   [2]seg.Tag // outermost first
	Source seg.Addr
	MTU    int
}

// Outcome says whether there is a Route, or why not.
type Outcome uint8

// The outcomes of [Table.Route].
const (
	Routed    Outcome = iota
	NoRoute           // there is none, or a rule or route refuses
	Local             // the host's own address
	Invalid           // not a unicast address
	Elsewhere         // reached only by an interface that is not the engine's
)

func (o Outcome) String() string {
	return [...]string{"routed", "no route", "local", "invalid", "elsewhere"}[o]
}

// State is what is known of a neighbour's link-layer address.
type State uint8

const (
	// Unknown means that nobody has asked, or that no answer has come yet.
	Unknown State = iota
	// Resolved means that the address can be used.
	Resolved
	// Failed means that a hop given to Use did not answer. It turns into
	// Unknown after about a second, so the next failure is a new change.
	Failed
)

func (s State) String() string { return [...]string{"unknown", "resolved", "failed"}[s] }

type neighbour struct {
	mac   seg.MAC
	state State
	// shunned outlasts Failed: a gateway that has alternatives is avoided
	// until it answers again.
	shunned bool
}

// Neighbour returns the link-layer address of a next hop.
func (t *Table) Neighbour(hop *Hop) (seg.MAC, State) {
	n := t.neighbours[*hop]
	return n.mac, n.state
}

// HasAddr reports whether a is one of the link's Addrs.
func (t *Table) HasAddr(link seg.Link, a *seg.Addr) bool {
	devices := t.routes.devicesOf(link)
	return len(devices) > 0 && devices[0].own[*a] && !t.Interfaces[link].Gone
}

// IsLocal reports whether a is the host's own, so that what the host sends to it
// stays inside. A link-local address counts only on the engine's interfaces.
func (t *Table) IsLocal(a *seg.Addr) bool {
	if _, assigned := t.routes.assigned[*a]; assigned || isLinkLocal(a) {
		return assigned
	}
	return a.IP().IsLoopback() || t.kindOf(a) == local
}

// IsService reports whether a is a unicast address that Service covers.
func (t *Table) IsService(a *seg.Addr) bool {
	return covers(t.Service, a.IP()) && a.IsUnicast()
}

// kindOf returns the kind of the best route to a.
func (t *Table) kindOf(a *seg.Addr) kind {
	var q query
	q.init(t, &seg.Flow{Src: *a})
	q.withoutCarrier = true
	return t.lookup(&q).kind
}

// canBeNeighbour reports whether hop is another host on one of our devices.
func (t *Table) canBeNeighbour(hop *Hop) bool {
	d := t.routes.ours[hop.Index]
	switch {
	case d == nil || t.Interfaces[d.link].Gone || d.own[hop.Addr]:
		return false
	case t.routes.gateways[*hop] || isLinkLocal(&hop.Addr):
		return true
	}
	return hop.Addr.IsUnicast() && !t.IsLocal(&hop.Addr) && t.kindOf(&hop.Addr) != notUnicast
}
