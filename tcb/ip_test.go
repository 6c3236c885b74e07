package tcb

import (
	"net/netip"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

// MUST-48, MUST-49, SHLD-21, SHLD-22, SHLD-23.
func TestTTLAndDSCPAreTheUsers(t *testing.T) {
	for _, ipv6 := range []bool{false, true} {
		d := startIn(t, Listen, fixture{ipv6: ipv6, options: Options{TTL: 9, DSCP: 46}})
		d.send("<SEQ=0><CTL=SYN><DSCP=8>")
		d.expect("the listener's", "<CTL=SYN,ACK><TTL=9><DSCP=46>")
		d.send("<ACK=1><DSCP=56><TTL=1>")
		d.write(10)
		d.expect("the peer's values change nothing", "<DATA=10><TTL=9><DSCP=46>")
		d.ok(d.s.SetOptions(d.h, Options{DSCP: 63}))
		d.awaitSegment(time.Minute)
		d.expect("changed", "<DATA=10><TTL=64><DSCP=63>")
		wantEqual[error](t, "seven bits", d.s.SetOptions(d.h, Options{DSCP: 64}), ErrInvalidOption)

		d = d.another()
		d.fixture.active = true
		d.reach(FinWait2).send("<CTL=FIN,ACK>")
		d.expect("an active open's", "<ACK=2><TTL=9><DSCP=46>")
		d.send("<SEQ=1><CTL=FIN,ACK>")
		d.expect("also in TIME-WAIT", "<ACK=2><TTL=9><DSCP=46>")
	}
}

func TestResetsAreMarkedLikeTheirSocket(t *testing.T) {
	for state, want := range map[State]string{Closed: "<TTL=64><DSCP=0>", Listen: "<TTL=9><DSCP=46>", SynSent: "<TTL=9><DSCP=46>"} {
		d := startIn(t, state, fixture{options: Options{TTL: 9, DSCP: 46}})
		d.send("<SEQ=1><ACK=77>")
		d.expect(state.String(), "<SEQ=77><CTL=RST>%s", want)
	}
}

type icmpCase struct {
	ipv6    bool
	message string
	err     error
}

// MUST-47, MUST-56, SHLD-25.
func TestSoftICMPErrorsAreReportedAndAbortNothing(t *testing.T) {
	for _, c := range []icmpCase{
		{false, "3/0", ErrNetUnreachable}, {false, "3/1", ErrHostUnreachable}, {false, "3/5", ErrHostUnreachable},
		{false, "11/0", ErrHostUnreachable}, {false, "11/1", ErrHostUnreachable}, {false, "12/0", ErrProtocol},
		{true, "1/0", ErrNetUnreachable}, {true, "1/3", ErrHostUnreachable},
		{true, "3/0", ErrHostUnreachable}, {true, "3/1", ErrHostUnreachable},
		{true, "4/0", ErrProtocol}, {true, "4/1", ErrProtocol}, {true, "4/2", ErrProtocol},
	} {
		for state, seq := range map[State]int{SynSent: 0, FinWait1: 1} {
			d := startIn(t, state, fixture{ipv6: c.ipv6})
			d.send("<ICMP=%s><SEQ=%d>", c.message, seq)
			d.expectEvent(EventSoftError, c.err)
			d.expectState(state)
			wantEqual(t, "STATUS", d.status().SoftError, c.err)
			wantEqual(t, "time until R2", d.timeUntilClosed(time.Hour), defaultUserTimeout)
			wantEqual(t, "the reason for giving up", d.events[len(d.events)-1], heardEvent{EventClosed, c.err})
		}
	}
}

// SHLD-26.
func TestHardICMPErrorsAbortOnlyAnOpen(t *testing.T) {
	for _, c := range []icmpCase{
		{false, "3/2", ErrRefused}, {false, "3/3", ErrRefused}, {false, "3/13", ErrHostUnreachable},
		{true, "1/4", ErrRefused}, {true, "1/1", ErrHostUnreachable},
	} {
		d := startIn(t, SynSent, fixture{ipv6: c.ipv6})
		d.send("<ICMP=%s><SEQ=0>", c.message)
		d.expectEvent(EventClosed, c.err)

		d = d.another().reach(SynReceived)
		d.send("<ICMP=%s><SEQ=5>", c.message)
		d.expectState(SynReceived)
		d.send("<ICMP=%s><SEQ=0>", c.message)
		d.expectState(Listen)

		d = d.another().reach(FinWait1)
		d.send("<ICMP=%s><SEQ=1>", c.message)
		d.expectEvent(EventSoftError, c.err)
		d.expectState(FinWait1)
	}
}

// MUST-54.
func TestICMPErrorReachesItsConnectionIfItQuotesTheFlight(t *testing.T) {
	d := unanswered(t, Options{})
	other := d.another().reach(Established)
	for _, seq := range []int{0, 12, 1 << 31} {
		d.send("<ICMP=3/1><SEQ=%d>", seq)
		d.noEvent("that is not in flight")
	}
	d.send("<ICMP=3/1><SEQ=1>")
	d.expectEvent(EventSoftError, ErrHostUnreachable)
	other.noEvent("it was not this connection's")
}

// MUST-55.
func TestSourceQuenchIsDiscarded(t *testing.T) {
	d := unanswered(t, Options{})
	before, quench := d.status(), d.compose("<ICMP=4/0><SEQ=1>")
	d.s.Input(d.now, quench)
	d.noEvent("silently")
	wantEqual(t, "STATUS", d.status(), before)
}

// largeSegments has two segments of a 1500-octet link in flight.
func largeSegments(t *testing.T, ipv6 bool) *dialogue {
	d := startIn(t, Established, fixture{ipv6: ipv6, mss: 1460})
	d.write(2800)
	d.expectData("SEND", 1, 2801)
	return d
}

// RFC 1191 and RFC 8201.
func TestPathMTUDiscovery(t *testing.T) {
	for _, c := range []struct {
		ipv6     bool
		message  string
		mtu, mss int // an MSS of zero means that the message changes nothing
	}{
		{false, "3/4", 1400, 1360}, {false, "3/4", 68, 512}, {false, "3/4", 1500, 0}, {false, "3/4", 9000, 0},
		{true, "2/0", 1400, 1340}, {true, "2/0", 1280, 1220}, {true, "2/0", 1279, 0}, {true, "2/0", 1 << 20, 0},
	} {
		d := largeSegments(t, c.ipv6)
		before := d.status()
		d.send("<ICMP=%s><SEQ=1><MTU=%d>", c.message, c.mtu)
		if c.mss != 0 {
			wantEqual(t, "MSS", d.status().MSS, c.mss)
			d.expectData("all again at once, in smaller segments", 1, 2801)
		}
		d.send("<ACK=2801>")
		wantEqual(t, "slow-start threshold", d.status().SlowStartThreshold, 0)
		d.noEvent("the user is not troubled")

		d.wait(pathMTULife + time.Second)
		d.write(before.MSS)
		d.expect("the link's MTU is tried again", "<DATA=%d>", before.MSS)
	}
}

// RFC 2923 §2.1.
func TestBlackHoleIsDetected(t *testing.T) {
	for ipv6, sizes := range map[bool][]int{false: {1460, 1460, 1240, 1240, 536}, true: {1440, 1440, 1220, 1220, 1220}} {
		d := largeSegments(t, ipv6)
		for i, size := range sizes {
			d.expectAfter(fixtureRTO<<i, "no ACK came", "<SEQ=1><DATA=%d>", size)
		}
		d.send("<ACK=2801>")
		d.roundTripOf(fixtureRTT)
		d.wait(time.Minute)
		d.write(sizes[0])
		d.expect("it may have been an outage", "<DATA=%d>", sizes[0])
	}
	d := unanswered(t, Options{})
	d.timeUntilClosed(time.Minute)
	wantEqual(t, "path MTU when a short segment is lost", d.status().PathMTU, 1500)
}

func TestConnectionFollowsItsRoute(t *testing.T) {
	d := largeSegments(t, false)
	d.path.MAC, d.path.MTU = seg.MAC{2, 9}, 1000
	d.s.RoutesChanged()
	wantEqual(t, "next hop", d.expectAfter(fixtureRTO, "the new MTU", "<SEQ=1><DATA=960>").DstMAC, d.path.MAC)

	d.path.Reach = NoRoute
	d.s.RoutesChanged()
	d.send("<ACK=2801>")
	d.write(1)
	wantEqual(t, "next hop without a route", d.expect("SEND", "<DATA=1>").DstMAC, d.path.MAC)
	d.peer.mac = seg.MAC{2, 7}
	d.send("<ACK=2802><CTL=FIN,ACK>")
	wantEqual(t, "next hop once the peer is heard", d.expect("the FIN", "<ACK=2>").DstMAC, d.peer.mac)
}

func TestTaggedFramesAreAnsweredOnTheirVLAN(t *testing.T) {
	d := newDialogue(t, fixture{})
	d.peer.tags[0] = 0x8100_0007
	d.reach(Established).write(1)
	out := d.expect("SEND", "<DATA=1>")
	wantEqual(t, "next hop", hop{tags: out.Tags, mac: out.DstMAC}, hop{tags: d.peer.tags, mac: peerMAC})
}

func TestOpenWaitsForTheNextHop(t *testing.T) {
	for _, outcome := range []Reach{Reachable, Unresolved, NoRoute} {
		d := newDialogue(t, fixture{})
		d.path.Reach = Resolving
		d.connect()
		d.silentFor(time.Minute, "there is no link address")
		wantEqual(t, "connections waiting", d.s.unrouted.len(), 1)
		d.path.Reach = outcome
		if d.s.RoutesChanged(); outcome != Reachable {
			d.expectEvent(EventClosed, outcome.failure())
			continue
		}
		d.expect("resolved", "<CTL=SYN>")
		d.expectAfter(time.Second, "waiting caused no backoff", "<CTL=SYN>")
	}
}

// routeThrough returns a source route over 198.18.1.n for each n.
func routeThrough(hops ...byte) seg.SourceRoute {
	r := seg.SourceRoute{Len: uint8(len(hops))}
	for i, n := range hops {
		r.Hops[i] = [4]byte{198, 18, 1, n}
	}
	return r
}

func TestSourceRoutesAreRefusedUnlessEnabled(t *testing.T) {
	d := startIn(t, Listen, fixture{})
	d.peer.route = routeThrough(1)
	d.send("<SEQ=0><CTL=SYN>")
	d.silence("dropped")
	a := d.activeOpen()
	a.SourceRoute = routeThrough(1)
	_, err := d.s.Connect(a)
	wantEqual[error](t, "OPEN", err, ErrInvalidOption)
}

// MUST-51, MUST-52.
func TestUsersSourceRouteTakesPrecedence(t *testing.T) {
	d := newDialogue(t, fixture{config: Config{SourceRoutes: true}})
	a := d.activeOpen()
	a.SourceRoute = routeThrough(1, 2)
	d.connectWith(a)
	wantEqual(t, "route of the SYN", d.expect("OPEN", "<CTL=SYN>").Route, a.SourceRoute)
	wantEqual(t, "first hop", d.routed[0].IP(), netip.MustParseAddr("198.18.1.1"))
	d.peer.route = routeThrough(7)
	d.send("<SEQ=0><ACK=1><CTL=SYN,ACK><MSS=1460>")
	d.expect("the handshake ends", "<ACK=1>")
	d.write(1460)
	wantEqual(t, "route of the data", d.expect("the option takes 12 octets", "<DATA=1448>").Route, a.SourceRoute)
	d.drain()
}

// MUST-53, SHLD-24.
func TestReturnRouteIsSavedAndReplaced(t *testing.T) {
	d := startIn(t, Listen, fixture{config: Config{SourceRoutes: true}})
	d.peer.route = routeThrough(1, 2)
	d.send("<SEQ=0><CTL=SYN>")
	wantEqual(t, "route of the SYN-ACK", d.expect("the SYN is answered", "<CTL=SYN,ACK>").Route, routeThrough(2, 1))
	d.peer.route = routeThrough()
	d.send("<ACK=1>")
	d.write(1)
	wantEqual(t, "route of the data", d.expect("SEND", "<DATA=1>").Route, routeThrough(2, 1))

	d.peer.route = routeThrough(5)
	d.send("<SEQ=1000000><ACK=2>")
	wantEqual(t, "route after an unacceptable segment", d.expect("refused", "<ACK=1>").Route, routeThrough(2, 1))
	d.peer.route = routeThrough(3, 4)
	d.closeAndExpectFIN()
	d.send("<SEQ=1><ACK=3><CTL=FIN,ACK>")
	wantEqual(t, "the later route", d.expect("the FIN", "<ACK=2>").Route, routeThrough(4, 3))
	d.send("<SEQ=1><CTL=FIN,ACK>")
	wantEqual(t, "route in TIME-WAIT", d.expect("the FIN again", "<ACK=2>").Route, routeThrough(4, 3))
}
