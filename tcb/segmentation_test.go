package tcb

import (
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

// MUST-14, MUST-67, SHLD-5, SHLD-6.
func TestSYNOffersWhatTheLinkCanReceive(t *testing.T) {
	for _, c := range []struct {
		ipv6     bool
		mtu, mss int
	}{{false, 1500, 1460}, {true, 1500, 1440}, {false, 9000, 8960}, {false, 576, 536}, {true, 1280, 1220}} {
		d := newDialogue(t, fixture{ipv6: c.ipv6, mtu: c.mtu})
		d.connect()
		d.expect("active open", "<CTL=SYN><MSS=%d>", c.mss)
		d = d.another().reach(Listen)
		d.send("<SEQ=0><CTL=SYN><MSS=9999><TSVAL=1>")
		d.expect("passive open", "<CTL=SYN,ACK><MSS=%d>", c.mss)
	}
}

// MUST-14, MUST-15, MUST-16.
func TestEffectiveSendMSS(t *testing.T) {
	for _, c := range []struct {
		why     string
		ipv6    bool
		options string
		want    int
	}{
		{"the IPv4 default", false, "", 536},
		{"the IPv6 default", true, "", 1220},
		{"the peer's limit", false, "<MSS=700>", 700},
		{"the link's limit", false, "<MSS=9000>", 1460},
		{"the link's limit under IPv6", true, "<MSS=65535>", 1440},
		{"options count against the peer's limit", false, "<MSS=700><TSVAL=1>", 688},
		{"and against the link's", false, "<MSS=9000><TSVAL=1>", 1448},
		{"zero is no offer", false, "<MSS=0>", 536},
		{"the floor", false, "<MSS=1>", 48},
	} {
		d := startIn(t, Listen, fixture{ipv6: c.ipv6})
		d.send("<SEQ=0><CTL=SYN>%s", c.options)
		d.expect("the SYN is answered", "<CTL=SYN,ACK>")
		d.send("<ACK=1>")
		d.write(c.want + 1)
		d.expect(c.why, "<DATA=%d>", c.want)
		d.expect("the rest", "<DATA=1>")
	}
}

// MUST-16.
func TestSACKOptionTakesItsRoomFromTheData(t *testing.T) {
	d := startIn(t, Established, fixture{with: sackOK})
	d.send("<SEQ=11><DATA=10>")
	d.expect("a hole", "<SACK=11-21>")
	d.write(1000)
	d.expect("twelve octets of option", "<DATA=988><SACK=11-21>")
	d.expect("the rest", "<DATA=12><SACK=11-21>")
}

// MUST-5, MUST-65.
func TestMSSOptionBelongsToSYNsAlone(t *testing.T) {
	d := startIn(t, Established, fixture{active: true, with: agreed})
	d.send("<DATA=10><MSS=100><WS=9>")
	wantEqual(t, "octets delivered", d.consumed, 10)
	wantEqual(t, "MSS and window", [2]int{d.status().MSS, d.status().SendWindow}, [2]int{1000, 65535})
	d.pass(time.Second)
	d.write(1500)
	d.ok(d.s.Close(d.h))
	d.pass(time.Second)
	d.ok(d.s.Abort(d.h))
	for _, out := range d.drain() { // an ACK, data, a FIN, retransmissions and a reset
		wantEqual(t, "options of "+out.String(), out.Options, seg.OptTimestamps)
	}
}

// SHLD-7.
func TestNagleCoalescesShortSegments(t *testing.T) {
	d := startIn(t, Established, fixture{options: Options{Nagle: true}})
	d.write(10)
	d.expect("nothing is unacknowledged", "<SEQ=1><DATA=10>")
	for range 3 {
		d.write(10)
		d.silence("data is unacknowledged")
	}
	d.send("<ACK=11>")
	d.expect("all that waited", "<SEQ=11><DATA=30>")
	d.write(1200)
	d.expect("a full segment never waits", "<SEQ=41><DATA=1000>")
	d.silence("its remainder does")
	d.ok(d.s.Close(d.h))
	d.expect("CLOSE pushes", "<SEQ=1041><DATA=200><CTL=FIN,ACK>")
}

// MUST-17.
func TestNagleIsDisabledPerConnection(t *testing.T) {
	d := startIn(t, Established, fixture{options: Options{Nagle: true}})
	other := d.another().reach(Established)
	for _, d := range []*dialogue{d, other} {
		d.write(10)
		d.expect("nothing is unacknowledged", "<DATA=10>")
		d.write(20)
	}
	d.ok(d.s.SetOptions(d.h, Options{}))
	d.expect("what waited goes at once", "<SEQ=11><DATA=20>")
	other.silence("the other connection keeps its setting")
}

// MUST-60, MUST-61, SHLD-27, SHLD-28.
func TestWritesAreMergedAndTheLastSegmentIsPushed(t *testing.T) {
	d := startIn(t, Established, fixture{})
	for range 25 {
		d.write(100)
	}
	for _, size := range []int{1000, 1000} {
		out := d.expect("a full segment", "<DATA=%d>", size)
		wantEqual(t, "PSH while more is queued", out.Flags&seg.PSH, 0)
	}
	d.expect("the rest does not wait for more", "<DATA=500><CTL=PSH,ACK>")
}

// SHLD-28.
func TestStreamingWriterSendsOnlyFullSegments(t *testing.T) {
	d := startIn(t, Established, fixture{})
	d.onEvent = func(Event) { d.offer(100_000) }
	d.offer(100_000)
	for acked := 1; acked < 500_000; {
		for _, out := range d.drain() {
			wantEqual(t, "size of "+out.String(), len(out.Payload), 1000)
			acked += 1000
		}
		d.arrive("<ACK=%d>", acked)
	}
	d.drain()
}

// MUST-58, MUST-59.
func TestOneACKAnswersABatch(t *testing.T) {
	d := startIn(t, Established, fixture{})
	for range 20 {
		d.arrive("<DATA=1000>")
	}
	d.expect("all of it", "<ACK=20001>")
	d.silentFor(time.Second, "and only once")
}

// MUST-40, SHLD-18.
func TestACKIsDelayedButNotForLong(t *testing.T) {
	d := startIn(t, Established, fixture{})
	d.send("<DATA=1000>")
	d.expectAfter(time.Millisecond, "no reply has been coming", "<ACK=1001>")

	d.send("<DATA=10>")
	d.write(10)
	d.expect("the reply carries the ACK", "<ACK=1011><DATA=10>")
	d.send("<ACK=11><DATA=10>")
	d.expectAfter(40*time.Millisecond, "another reply was likely", "<ACK=1021>")

	d.send("<DATA=10>")
	d.expectAfter(time.Millisecond, "but none came", "<ACK=1031>")
}

// SHLD-19.
func TestEverySecondSegmentIsAcknowledged(t *testing.T) {
	d := startIn(t, Established, fixture{})
	for i := 1; i <= 3; i++ {
		d.send("<DATA=1000>")
		d.send("<DATA=1000>")
		d.expect("the second segment", "<ACK=%d>", i*2000+1)
	}
}

// SHLD-19 counts octets, however few packets they come in.
func TestMergedPacketIsAcknowledgedAtOnce(t *testing.T) {
	d := startIn(t, Established, fixture{})
	d.send("<DATA=%d>", 2*fixtureMSS)
	d.expect("two segments' worth", "<ACK=%d>", 2*fixtureMSS+1)
}

// SHLD-31, MAY-13.
func TestSegmentsBeyondAHoleAreHeld(t *testing.T) {
	d := startIn(t, Established, fixture{})
	d.arrive("<SEQ=2001><DATA=500><CTL=FIN,ACK>")
	d.arrive("<SEQ=1001><DATA=1000>")
	d.expect("without SACK the peer counts duplicates", "<ACK=1>")
	d.expect("so a batch gets them all", "<ACK=1>")
	d.noEvent("the FIN waits too")
	d.send("<SEQ=1><DATA=500>")
	d.expect("part of the hole", "<ACK=501>")
	d.send("<SEQ=401><DATA=700>")
	d.expect("the rest, overlapping both sides", "<ACK=2502>")
	wantEqual(t, "octets delivered", d.consumed, 2500)
	d.expectEvent(EventPeerClosed, nil)
}
