package tcb

import (
	"math"
	"net/netip"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

// Network is the IP layer of RFC 9293 §3.9.2.
type Network interface {
	// Route says how to reach dst. The answer is kept until
	// [Stack.RoutesChanged].
	Route(dst seg.Addr) Path

	// Suspect is negative advice: segments to dst go unanswered (MUST-20).
	Suspect(dst seg.Addr)
}

// FlowNetwork is a [Network] whose routes depend on more than the destination. A
// stack that is given one calls these methods in place of Route and Suspect.
//
// The flow is the incoming one, with the first hop of any source route as Src and
// no Dst if the network is to choose. The link is the one that the flow last used.
type FlowNetwork interface {
	Network
	RouteFlow(flow seg.Flow, last seg.Link) Path
	SuspectFlow(flow seg.Flow, last seg.Link)
}

// byDestination makes a FlowNetwork of any other.
type byDestination struct{ Network }

func (n byDestination) RouteFlow(f seg.Flow, _ seg.Link) Path { return n.Route(f.Src) }
func (n byDestination) SuspectFlow(f seg.Flow, _ seg.Link)    { n.Suspect(f.Src) }

func flowNetwork(n Network) FlowNetwork {
	if byFlow, ok := n.(FlowNetwork); ok {
		return byFlow
	}
	return byDestination{n}
}

// Path is the way to a destination.
type Path struct {
	Reach  Reach
	MAC    seg.MAC  // of the next hop, when Reachable
	Source seg.Addr // the local address to use when the application gives none
	MTU    int      // the smallest that the link may have (SHLD-6); zero means 1500

	// Where frames leave, and their VLAN tags, when Reachable.
	Link seg.Link
	Tags [2]seg.Tag
}

// Reach says whether a next hop is known. Without one, a connection that the
// peer opened is answered at the link address that its frames come from.
type Reach uint8

// The answers.
const (
	Reachable  Reach = iota
	Resolving        // the next hop's link address is being looked for
	NoRoute          // there is no next hop
	Unresolved       // the next hop does not answer
	Forbidden        // the destination is a broadcast address, or our own
)

func (r Reach) failure() Error {
	switch r {
	case NoRoute:
		return ErrNetUnreachable
	case Unresolved:
		return ErrHostUnreachable
	case Forbidden:
		return ErrInvalidAddress
	}
	return 0
}

// hop is where frames are sent.
type hop struct {
	tags   [2]seg.Tag
	mac    seg.MAC
	link   seg.Link
	routed bool // it came from a Path, and not from the peer's frames
}

func hopOf(in *seg.Segment) hop { return hop{tags: in.Tags, mac: in.SrcMAC, link: in.Link} }

// follow takes the path's next hop and reports whether it did. Frames from a VLAN
// that the routes know nothing of are answered where they came from.
func (h *hop) follow(p *Path) bool {
	if p.Reach != Reachable || !h.routed && h.tags[0] != 0 && p.Tags[0] == 0 {
		return false
	}
	*h = hop{tags: p.Tags, mac: p.MAC, link: p.Link, routed: true}
	return true
}

type routeRef uint32

func (s *Stack) storeRoute(r *routeRef, route seg.SourceRoute) {
	if *r == 0 {
		*r, _ = s.routes.alloc()
	}
	*s.routes.at(*r) = route
}

func (s *Stack) releaseRoute(r *routeRef) {
	if *r != 0 {
		s.routes.release(*r)
		*r = 0
	}
}

var noRoute seg.SourceRoute

func (s *Stack) sourceRoute(r routeRef) *seg.SourceRoute {
	if r == 0 {
		return &noRoute
	}
	return s.routes.at(r)
}

// viaFirstHop gives the flow the address that our packets carry when they leave.
func viaFirstHop(flow seg.Flow, route *seg.SourceRoute) seg.Flow {
	if route.Len > 0 {
		flow.Src = seg.AddrFrom(netip.AddrFrom4(route.Hops[0]))
	}
	return flow
}

func (s *Stack) suspectPath(flow *seg.Flow, h *hop, route routeRef) {
	s.net.SuspectFlow(viaFirstHop(*flow, s.sourceRoute(route)), h.link)
}

func (s *Stack) pathTo(flow *seg.Flow, last seg.Link, route *seg.SourceRoute) Path {
	p := s.net.RouteFlow(viaFirstHop(*flow, route), last)
	if p.MTU <= 0 {
		p.MTU = 1500
	}
	p.MTU = min(max(p.MTU, minLinkMTU), math.MaxUint16)
	return p
}

// RoutesChanged has every connection ask the [Network] again before it next sends.
func (s *Stack) RoutesChanged() {
	s.routeEpoch++
	s.retryUnrouted()
}

// HoldLinks has connections keep their output while it would leave by a link whose
// bit is set, so that one full link does not hold up the others. The segments of
// [Stack.RepliesWaiting] are not kept.
func (s *Stack) HoldLinks(links uint64) {
	released := s.heldLinks &^ links
	if s.heldLinks = links; released != 0 {
		s.retryUnrouted()
	}
}

// mayLeave reports whether c has a next hop on a link that takes frames.
func (s *Stack) mayLeave(c *conn) bool {
	if c.routeEpoch != s.routeEpoch && !s.refreshPath(c) {
		return false
	}
	if s.heldLinks>>c.hop.link&1 != 0 {
		s.enqueue(&s.unrouted, inUnrouted, c)
		return false
	}
	return true
}

func (s *Stack) retryUnrouted() {
	for s.unrouted.len() > 0 {
		if c := s.lookup(*s.unrouted.pop()); c != nil {
			c.queued &^= inUnrouted
			s.schedule(c)
		}
	}
}

func (s *Stack) takePath(c *conn, p *Path) {
	c.routeEpoch, c.linkMTU = s.routeEpoch, uint16(p.MTU)
	c.unset(hopFromPeer)
	if !c.hop.follow(p) {
		c.set(hopFromPeer)
	}
	s.updateMSS(c)
}

// refreshPath reports whether c has a next hop. One that never had any waits
// or fails; any other keeps its last.
func (s *Stack) refreshPath(c *conn) bool {
	p := s.pathTo(&c.flow, c.hop.link, s.sourceRoute(c.route))
	if p.Reach != Reachable && c.state == SynSent && c.hop.mac == (seg.MAC{}) {
		if err := p.Reach.failure(); err != 0 {
			s.fail(c, err)
		} else {
			s.enqueue(&s.unrouted, inUnrouted, c)
		}
		return false
	}
	s.takePath(c, &p)
	return true
}

// learnPath follows a peer whose acceptable segment came another way.
func (s *Stack) learnPath(c *conn, in *seg.Segment) {
	if c.has(hopFromPeer) {
		c.hop = hopOf(in)
	}
	if in.Route.Len > 0 && !c.has(routeFromApp) { // SHLD-24, MUST-52
		s.storeRoute(&c.route, in.Route.Reverse())
		// Not refreshPath, which may end a connection: this segment shows a way.
		p := s.pathTo(&c.flow, c.hop.link, s.sourceRoute(c.route))
		s.takePath(c, &p)
	}
}

const (
	tcpHeader      = 20
	timestampBytes = 12

	// minMSS keeps a peer from making us spend a frame on every octet. The
	// value is Linux's.
	minMSS = 48

	minMTU4 = 552 // forged ICMP can force nothing lower; Linux's min_pmtu
	minMTU6 = 1280

	minLinkMTU    = 68 // RFC 791 §3.2
	maxBlackHoles = 8

	pathMTULife = 10 * time.Minute // RFC 1191 §6.3, RFC 8201 §4
)

// mssFor returns what fits in an MTU without options (MUST-67, RFC 6691).
func mssFor(peer *seg.Addr, mtu int) uint16 {
	if peer.Is4() {
		return uint16(mtu - 20 - tcpHeader)
	}
	return uint16(mtu - 40 - tcpHeader)
}

// offeredMSS returns the peer's MSS option or its default (MUST-15).
func offeredMSS(in *seg.Segment) uint16 {
	switch {
	case in.Options&seg.OptMSS != 0 && in.MSS != 0:
		return max(in.MSS, minMSS)
	case in.Src.Is4():
		return 536
	}
	return 1220
}

func (c *conn) mtu() int {
	if c.pathMTU != 0 {
		return int(min(c.pathMTU, c.linkMTU))
	}
	return int(c.linkMTU)
}

// updateMSS computes Eff.snd.MSS (RFC 9293 §3.7.1, MUST-16).
func (s *Stack) updateMSS(c *conn) {
	mss := int(min(c.peerMSS, mssFor(&c.flow.Src, c.mtu()))) - s.sourceRoute(c.route).OptionLen()
	if c.has(timestampsOK) {
		mss -= timestampBytes
	}
	c.mss = uint16(max(mss, 8))
}

// lowerPathMTU reports whether mtu is lower than the one in use.
func (s *Stack) lowerPathMTU(c *conn, mtu int) bool {
	if c.flow.Src.Is4() {
		mtu = max(mtu, minMTU4)
	} else {
		mtu = max(mtu, minMTU6)
	}
	if mtu >= c.mtu() {
		return false
	}
	c.pathMTU, c.pathMTUAt = uint16(mtu), s.now.coarse()
	s.updateMSS(c)
	s.stats.PathMTUReductions++
	return true
}

// suspectBlackHole tries smaller segments when large ones keep timing out and
// no ICMP error says why (RFC 2923 §2.1, RFC 4821 §7.7).
func (s *Stack) suspectBlackHole(c *conn) {
	mtu, timeouts := minMTU6, c.retries
	if s.now.Sub(c.progressAt) >= maxRTO {
		timeouts = r1 + 2 // or a long RTO would use up the user timeout first
	}
	if timeouts >= r1+2 {
		mtu = 576
	}
	tooLarge := min(c.flight(), uint32(c.mss)) > uint32(mssFor(&c.flow.Src, mtu)-timestampBytes)
	if timeouts >= r1 && tooLarge && s.lowerPathMTU(c, mtu) {
		c.blackHoles = min(c.blackHoles+1, maxBlackHoles)
	}
}

// agePathMTU tries the link's MTU again after a while. An outage looks like a
// black hole, so that guess is dropped soon at first and later each time.
func (s *Stack) agePathMTU(c *conn) {
	life := pathMTULife
	if c.blackHoles > 0 {
		life = min(life, 5*time.Second<<c.blackHoles)
	}
	if c.retries == 0 && c.backoff == 0 && s.now.since(c.pathMTUAt) > life {
		c.pathMTU = 0
		s.updateMSS(c)
	}
}
