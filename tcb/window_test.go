package tcb

import (
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

// slowReader is a connection with a buffer of 4000 octets whose user does not read.
func slowReader(t *testing.T) *dialogue {
	d := startIn(t, Established, fixture{config: Config{Limits: Limits{ReceiveBuffer: 4000}}})
	d.appetite = 0
	return d
}

// fullReader is a slowReader whose window has closed.
func fullReader(t *testing.T) *dialogue {
	d := slowReader(t)
	for range 4 {
		d.arrive("<DATA=1000>")
	}
	d.expect("the buffer is full", "<ACK=4001><WND=0>")
	return d
}

// MUST-1, REC-1.
func TestWindowsAreUnsignedAnd32BitsWide(t *testing.T) {
	for shift, want := range map[uint8]int{0: 0xffff, 14: 0xffff << 14} {
		d := startIn(t, Established, fixture{with: scaleOK, shift: shift})
		wantEqual(t, "send window", d.status().SendWindow, want)
		d.write(2000)
		d.expectData("the window is not negative", 1, 2001)
	}
}

func TestOldSegmentsDoNotUpdateTheWindow(t *testing.T) {
	d := startIn(t, Established, fixture{})
	d.write(100)
	d.expect("SEND", "<DATA=100>")
	d.send("<SEQ=11><ACK=101><WND=5000><DATA=10>")
	d.expect("a hole", "<ACK=1>")
	d.send("<SEQ=1><ACK=101><WND=9000><DATA=10>")
	d.expect("the hole is filled", "<ACK=21>")
	wantEqual(t, "window after an older SEG.SEQ", d.status().SendWindow, 5000)
	d.send("<SEQ=21><ACK=1><WND=9000>")
	wantEqual(t, "window after an older SEG.ACK", d.status().SendWindow, 5000)
}

// MUST-34, SHLD-15, SHLD-16.
func TestShrunkWindow(t *testing.T) {
	d := startIn(t, Established, fixture{window: 4000})
	d.write(6000)
	d.expectData("the window", 1, 4001)
	d.send("<ACK=1><WND=1500>")
	d.silence("the usable window is negative")
	d.expectAfter(fixtureRTO, "old data inside the window", "<SEQ=1><DATA=1000>")
	d.send("<ACK=1001><WND=500>")
	d.expect("up to the edge", "<SEQ=1001><DATA=500>")
	d.silence("and not beyond")

	d.send("<DATA=10><CTL=FIN,ACK>")
	d.expect("an ACK that the peer's window admits", "<SEQ=1501><ACK=12>")
	d.send("<ACK=4001><WND=4000>")
	d.expectData("the peer had it all, and opens again", 4001, 6001)
}

// answerProbes refuses window probes for the given time.
func (d *dialogue) answerProbes(span time.Duration, seq int) {
	d.t.Helper()
	for end := d.now.Add(span); d.now < end; {
		d.awaitSegment(maxRTO + time.Second)
		d.expect("a probe", "<SEQ=%d><DATA=1>", seq)
		d.send("<ACK=%d><WND=0>", seq)
	}
}

// MUST-35, SHLD-17.
func TestWindowShrunkToZeroIsProbed(t *testing.T) {
	d := startIn(t, Established, fixture{})
	d.write(3000)
	d.expectData("SEND", 1, 3001)
	d.send("<ACK=1001><WND=0>")
	d.answerProbes(time.Hour, 1001)
	d.noEvent("data beyond the edge times nothing out")
	d.send("<ACK=1001><WND=5000>")
	d.expectData("what the peer had dropped", 1001, 3001)
	wantEqual(t, "slow-start threshold", d.status().SlowStartThreshold, 0)
}

// MUST-36, SHLD-29, SHLD-30.
func TestZeroWindowIsProbedWithBackoff(t *testing.T) {
	d := startIn(t, Established, fixture{})
	d.send("<WND=0>")
	d.silentFor(time.Minute, "there is nothing to send")
	d.write(500)
	for i := range 10 {
		d.expectAfter(min(fixtureRTO<<i, time.Minute), "a probe", "<SEQ=1><DATA=1>")
		d.send("<ACK=1><WND=0>")
	}
	d.expectAfter(time.Minute, "a probe", "<SEQ=1><DATA=1>")
	d.send("<ACK=2><WND=1000>")
	d.expect("the peer took the probe's octet", "<SEQ=2><DATA=499>")
	d.expectAfter(fixtureRTO, "the backoff has ended", "<SEQ=2><DATA=499>")
}

// MUST-37.
func TestAnsweredProbesKeepTheConnectionOpen(t *testing.T) {
	d := startIn(t, Established, fixture{})
	d.send("<WND=0>")
	d.write(500)
	d.answerProbes(24*time.Hour, 1)
	d.noEvent("the peer answers")
	d.pass(defaultUserTimeout + timerSlack)
	d.drain()
	d.expectEvent(EventClosed, ErrTimeout)
}

// MUST-38.
func TestSenderAvoidsSillyWindows(t *testing.T) {
	d := startIn(t, Established, fixture{window: 1600})
	d.send("<WND=799>")
	d.write(5000)
	d.silence("less than a segment, and than half of the largest window")
	d.send("<WND=800>")
	d.expect("half of the largest window", "<SEQ=1><DATA=800>")
	d.send("<ACK=801><WND=1100>")
	d.expect("a full segment", "<SEQ=801><DATA=1000>")
	d.silence("but not the hundred octets after it")
	d.send("<ACK=1801><WND=100>")
	if took := d.awaitSegment(time.Minute); took < 100*time.Millisecond || took > time.Second {
		t.Fatalf("the override came after %v", took)
	}
	d.expect("the override timeout", "<SEQ=1801><DATA=100>")
}

// MUST-39.
func TestReceiverAvoidsSillyWindows(t *testing.T) {
	d := fullReader(t)
	d.read(999)
	d.silence("less than a segment is free")
	d.send("<SEQ=4001><DATA=1>")
	d.expect("so the window stays closed", "<ACK=4001><WND=0>")
	d.read(1)
	d.expect("a segment is free", "<ACK=4001><WND=1000>")
	d.readAll()
	d.expect("all is free", "<ACK=4001><WND=4000>")
}

// SHLD-14.
func TestRightEdgeNeverMovesLeft(t *testing.T) {
	for _, with := range []connFlags{0, scaleOK} {
		d := startIn(t, Established, fixture{with: with})
		d.appetite = 0
		edge, shift := seg.Seq(1+65535), d.s.rcvShift*uint8(with)
		for d.peer.seq != edge {
			d.send("<DATA=%d>", min(1100, edge.Sub(d.peer.seq)))
			d.awaitSegment(time.Second)
			out := d.expect("all inside the window is taken", "<ACK=%d>", d.peer.seq)
			next := out.Ack.Add(uint32(out.Window) << shift)
			if next.Before(edge) {
				t.Fatalf("the edge moved from %d to %d", edge, next)
			}
			edge = next
		}
	}
}

func TestRoundingUpCannotOverfillTheBuffer(t *testing.T) {
	d := startIn(t, Established, fixture{with: scaleOK})
	d.appetite = 0
	for window := uint16(1); window > 0; {
		d.send("<DATA=129>")
		d.awaitSegment(time.Second)
		window = d.expect("what was once offered is taken", "<ACK=%d>", d.peer.seq).Window
		if unread := d.status().Unread; unread > initialReceiveBuffer*5/4 {
			t.Fatalf("%d octets are held", unread)
		}
	}
}

func TestDataIsTrimmedToTheWindow(t *testing.T) {
	d := slowReader(t)
	d.send("<SEQ=1><DATA=3500>")
	d.expect("more than two segments' worth", "<ACK=3501><WND=500>")
	d.send("<SEQ=3501><DATA=1000><CTL=FIN,ACK>")
	d.expect("neither the excess nor the FIN is taken", "<ACK=4001><WND=0>")
	d.expectState(Established)
}

// MUST-66.
func TestClosedWindowStillHearsACKAndURGAndRST(t *testing.T) {
	d := fullReader(t)
	d.write(10)
	d.expect("SEND", "<DATA=10>")
	d.send("<SEQ=4001><ACK=11><CTL=URG,ACK><UP=100><DATA=100>")
	d.expect("the data is refused", "<ACK=4001><WND=0>")
	d.expectEvent(EventUrgent, nil)
	wantEqual(t, "unacknowledged", d.status().Unacknowledged, 0)
	d.send("<SEQ=4001><CTL=RST><DATA=5>")
	d.readAll()
	d.expectEvent(EventClosed, ErrReset)
}

// fillWindows has the peer send the whole window once in each of some round
// trips, and returns the last window.
func (d *dialogue) fillWindows(rounds int) int {
	for range rounds {
		for range d.status().ReceiveWindow / 8000 {
			d.arrive("<DATA=8000>")
		}
		d.pass(fixtureRTT)
		d.drain()
	}
	return d.status().ReceiveWindow
}

func TestReceiveBufferGrowsWithThePath(t *testing.T) {
	const limit = 1 << 20
	f := fixture{with: scaleOK, mtu: 9000, config: Config{Limits: Limits{ReceiveBuffer: limit}}}
	if got := startIn(t, Established, f).fillWindows(7); got > limit || got < limit-8000 {
		t.Errorf("a window that is the bottleneck grew to %d, want the limit of %d", got, limit)
	}
	slow := startIn(t, Established, f)
	for range 50 {
		slow.send("<DATA=8000>")
		slow.pass(fixtureRTT)
		slow.drain()
	}
	if got := slow.status().ReceiveWindow; got > initialReceiveBuffer {
		t.Errorf("a window that is mostly unused grew to %d", got)
	}
	stalled := startIn(t, Established, f)
	stalled.appetite = 0
	stalled.fillWindows(7)
	if got := stalled.status().Unread; got > initialReceiveBuffer {
		t.Errorf("%d octets are held for a user who does not read", got)
	}
}

func TestReceiveBufferIgnoresTheWaitForABackloggedStack(t *testing.T) {
	const limit = 2 << 20
	backlogged := false
	f := fixture{with: scaleOK, mtu: 9000, config: Config{Limits: Limits{ReceiveBuffer: limit}, Backlogged: func() bool { return backlogged }}}
	nearby := startIn(t, Established, f)
	c := nearby.s.lookup(nearby.h)
	c.rtt.least = toRoundTrip(30 * time.Microsecond)
	if nearby.fillWindows(8); c.rcvBuf != limit {
		t.Fatalf("with no backlog the buffer grew to %d, want %d", c.rcvBuf, limit)
	}
	backlogged = true
	least := uint32(limit)
	for range 6 {
		for at := c.rcvMark; c.rcvMark == at; nearby.drain() {
			nearby.send("<DATA=8000>")
			nearby.pass(50 * time.Microsecond)
		}
		least = min(least, c.rcvBuf)
	}
	if got := c.rcvBuf; got != busyBuffer || least != busyBuffer {
		t.Errorf("behind a backlog the buffer of a peer nearby is %d and was %d, want %d", got, least, busyBuffer)
	}
	far := startIn(t, Established, f)
	if far.fillWindows(8); far.s.lookup(far.h).rcvBuf != limit {
		t.Errorf("behind a backlog the buffer for a long path grew to %d, want %d", far.s.lookup(far.h).rcvBuf, limit)
	}
}
