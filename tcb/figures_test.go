package tcb

import (
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

// RFC 9293's figures with their own numbers. The stack plays peer A, then peer B.

const defaultTimeWait = time.Minute

// figurePeer is CLOSED, and its clock stands where its ISS will be iss.
func figurePeer(t *testing.T, iss seg.Seq) *dialogue {
	d := newDialogue(t, fixture{iss: iss})
	d.absolute = true
	return d
}

// establishedPeer is ESTABLISHED with the given SND.NXT and RCV.NXT.
func establishedPeer(t *testing.T, sndNxt, rcvNxt seg.Seq) *dialogue {
	d := newDialogue(t, fixture{iss: sndNxt - 1, active: true})
	d.irs = rcvNxt - 1
	d.reach(Established).absolute = true
	return d
}

func TestFigure6BasicHandshake(t *testing.T) {
	a := figurePeer(t, 100)
	a.connect()
	a.expect("line 2", "<SEQ=100><CTL=SYN>")
	a.expectState(SynSent)
	a.send("<SEQ=300><ACK=101><CTL=SYN,ACK>")
	a.expectState(Established)
	a.expect("line 4", "<SEQ=101><ACK=301><CTL=ACK>")
	a.write(10)
	a.expect("line 5", "<SEQ=101><ACK=301><CTL=ACK><DATA=10>")

	b := figurePeer(t, 300).reach(Listen)
	b.send("<SEQ=100><CTL=SYN>")
	b.expectState(SynReceived)
	b.expect("line 3", "<SEQ=300><ACK=101><CTL=SYN,ACK>")
	b.send("<SEQ=101><ACK=301><CTL=ACK>")
	b.expectState(Established)
	b.send("<SEQ=101><ACK=301><CTL=ACK><DATA=10>")
	wantEqual(t, "octets delivered", b.consumed, 10)
}

// MUST-10.
func TestFigure7SimultaneousOpen(t *testing.T) {
	for ours, theirs := range map[seg.Seq]seg.Seq{100: 300, 300: 100} {
		d := figurePeer(t, ours)
		d.connect()
		d.expect("lines 2 and 3", "<SEQ=%d><CTL=SYN>", ours)
		d.send("<SEQ=%d><CTL=SYN>", theirs)
		d.expectState(SynReceived)
		d.expect("lines 5 and 6", "<SEQ=%d><ACK=%d><CTL=SYN,ACK>", ours, theirs+1)
		d.noEvent("our SYN is not acknowledged yet")
		d.send("<SEQ=%d><ACK=%d><CTL=SYN,ACK>", theirs, ours+1)
		d.expectState(Established)
		d.expectEvent(EventEstablished, nil)
		d.expect("the repeated SYN lies left of the window", "<SEQ=%d><ACK=%d>", ours+1, theirs+1)
		wantEqual(t, "RTO when no SYN was lost", d.status().RTO, time.Second)
	}
}

func TestFigure8OldDuplicateSYN(t *testing.T) {
	a := figurePeer(t, 100)
	a.connect()
	a.expect("line 2", "<SEQ=100><CTL=SYN>")
	a.send("<SEQ=300><ACK=91><CTL=SYN,ACK>")
	a.expect("line 5", "<SEQ=91><CTL=RST>")
	a.expectState(SynSent)
	a.send("<SEQ=400><ACK=101><CTL=SYN,ACK>")
	a.expect("line 8", "<SEQ=101><ACK=401><CTL=ACK>")
	a.expectState(Established)

	b := figurePeer(t, 300).reach(Listen)
	b.send("<SEQ=90><CTL=SYN>")
	b.expect("line 4", "<SEQ=300><ACK=91><CTL=SYN,ACK>")
	b.send("<SEQ=91><CTL=RST>")
	b.expectState(Listen)
	b.wait(100 * 4 * time.Microsecond)
	b.send("<SEQ=100><CTL=SYN>")
	b.expect("line 7", "<SEQ=400><ACK=101><CTL=SYN,ACK>")
	b.send("<SEQ=101><ACK=401><CTL=ACK>")
	b.expectState(Established)
}

func TestFigure9HalfOpenDiscovery(t *testing.T) {
	a := figurePeer(t, 400)
	a.connect()
	a.expect("line 3", "<SEQ=400><CTL=SYN>")
	a.send("<SEQ=300><ACK=100><CTL=ACK>")
	a.expect("line 5", "<SEQ=100><CTL=RST>")
	a.expectState(SynSent)
	a.expectAfter(hurriedSynDelay, "line 7", "<SEQ=400><CTL=SYN>")

	b := establishedPeer(t, 300, 100)
	b.send("<SEQ=400><CTL=SYN>")
	b.expect("line 4", "<SEQ=300><ACK=100><CTL=ACK>")
	b.expectState(Established)
	b.send("<SEQ=100><CTL=RST>")
	b.expectEvent(EventClosed, ErrReset)
	b.expectState(Closed)
}

func TestFigure10ActiveSideDiscoversHalfOpen(t *testing.T) {
	a := figurePeer(t, 1)
	a.send("<SEQ=300><ACK=100><DATA=10><CTL=ACK>")
	a.expect("line 3", "<SEQ=100><CTL=RST>")

	b := establishedPeer(t, 300, 100)
	b.write(10)
	b.expect("line 2", "<SEQ=300><ACK=100><DATA=10><CTL=ACK>")
	b.send("<SEQ=100><CTL=RST>")
	b.expectEvent(EventClosed, ErrReset)
	b.silentFor(time.Hour, "the data is not sent again")
}

func TestFigure11TwoPassiveSockets(t *testing.T) {
	const x, z = 7000, 5000
	a := figurePeer(t, 1).reach(Listen)
	a.send("<SEQ=%d><ACK=%d><CTL=SYN,ACK>", x, z+1)
	a.expect("line 4", "<SEQ=%d><CTL=RST>", z+1)
	a.expectState(Listen)

	b := figurePeer(t, x).reach(Listen)
	b.send("<SEQ=%d><CTL=SYN>", z)
	b.expect("line 3", "<SEQ=%d><ACK=%d><CTL=SYN,ACK>", x, z+1)
	b.send("<SEQ=%d><CTL=RST>", z+1)
	b.expectState(Listen)
	b.silentFor(time.Hour, "the SYN-ACK is not sent again")
	b.noEvent("the user need not be informed")
}

// expectTimeWaitFor checks that TIME-WAIT ends after exactly the given time.
func (d *dialogue) expectTimeWaitFor(span time.Duration) {
	d.t.Helper()
	d.wait(span - timerSlack)
	d.expectState(TimeWait)
	d.wait(2 * timerSlack)
	wantEqual(d.t, "entries after 2 MSL", d.s.find(&d.flow), 0)
}

func TestFigure12NormalClose(t *testing.T) {
	a := establishedPeer(t, 100, 300)
	a.ok(a.s.Close(a.h))
	a.expect("line 2", "<SEQ=100><ACK=300><CTL=FIN,ACK>")
	a.expectState(FinWait1)
	a.send("<SEQ=300><ACK=101><CTL=ACK>")
	a.expectState(FinWait2)
	a.send("<SEQ=300><ACK=101><CTL=FIN,ACK>")
	a.expect("line 5", "<SEQ=101><ACK=301><CTL=ACK>")
	a.expectTimeWaitFor(defaultTimeWait)

	b := establishedPeer(t, 300, 100)
	b.send("<SEQ=100><ACK=300><CTL=FIN,ACK>")
	b.expect("line 3", "<SEQ=300><ACK=101><CTL=ACK>")
	b.expectState(CloseWait)
	b.ok(b.s.Close(b.h))
	b.expect("line 4", "<SEQ=300><ACK=101><CTL=FIN,ACK>")
	b.expectState(LastAck)
	b.send("<SEQ=101><ACK=301><CTL=ACK>")
	b.expectState(Closed)
}

func TestFigure13SimultaneousClose(t *testing.T) {
	for ours, theirs := range map[seg.Seq]seg.Seq{100: 300, 300: 100} {
		d := establishedPeer(t, ours, theirs)
		d.ok(d.s.Close(d.h))
		d.expect("line 2", "<SEQ=%d><ACK=%d><CTL=FIN,ACK>", ours, theirs)
		d.send("<SEQ=%d><ACK=%d><CTL=FIN,ACK>", theirs, ours)
		d.expect("line 3", "<SEQ=%d><ACK=%d><CTL=ACK>", ours+1, theirs+1)
		d.expectState(Closing)
		d.send("<SEQ=%d><ACK=%d><CTL=ACK>", theirs+1, ours+1)
		d.expectTimeWaitFor(defaultTimeWait)
	}
}
