package tcb

import (
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

// These are cases in which the RFCs leave a choice, and peers rely on the one that
// Linux makes.

func TestSYNThatMeetsAnOldConnectionIsRepeatedAtOnce(t *testing.T) {
	for _, answer := range []string{"<SEQ=500><ACK=9000>", "<SEQ=500><ACK=9000><CTL=SYN,ACK>", "<SEQ=500><ACK=9000><CTL=FIN,ACK>"} {
		d := startIn(t, SynSent, fixture{active: true, with: agreed})
		for i := range maxHurriedSyns {
			d.send("%s", answer)
			d.expect("the old connection is reset", "<SEQ=9000><CTL=RST>")
			d.expectAfter(hurriedSynDelay<<i, "nothing was lost, so ECN is still asked for", "<SEQ=0><CTL=SYN,ECE,CWR>")
		}
		d.send("%s", answer)
		d.expect("the old connection is reset", "<SEQ=9000><CTL=RST>")
		d.expectAfter(initialRTO, "a peer that ignores resets gets no flood", "<SEQ=0><CTL=SYN>")
		d.send("<SEQ=0><ACK=1><CTL=SYN,ACK>%s", d.synOptions())
		d.expect("the handshake ends", "<SEQ=1><ACK=1>")
		wantEqual(t, "congestion window", d.status().CongestionWindow, 10*fixtureMSS)
	}
}

func TestOvertakenACKStillReportsLoss(t *testing.T) {
	for name, c := range map[string]struct {
		with        connFlags
		first, late string
		age         seg.Timestamp
	}{
		"by an ACK":            {sackOK, "<ACK=2001>", "<ACK=1001>", 0},
		"by a later timestamp": {sackOK | timestampsOK, "<ACK=2001>", "<ACK=1001>", 20},
		"by the same ACK":      {sackOK | timestampsOK, "<ACK=2001>", "<ACK=2001>", 20},
		"by data":              {sackOK, "<ACK=2001><DATA=10>", "<SEQ=1><ACK=1001>", 0},
	} {
		t.Run(name, func(t *testing.T) {
			d := startIn(t, Established, fixture{with: c.with})
			d.write(6000)
			d.expectData("SEND", 1, 6001)
			d.wait(fixtureRTT)
			d.send("%s", c.first)
			d.send("%s<WND=100><SACK=3001-6001><TSVAL=%d>", c.late, d.peerClock()-c.age)
			d.expect("the hole is sent again at once", "<SEQ=2001><DATA=1000>")
			wantEqual(t, "the old window is ignored", d.status().SendWindow, 65535)
		})
	}
}

func TestStaleSACKIsNoDSACK(t *testing.T) {
	d := startIn(t, Established, fixture{with: sackOK})
	d.write(6000)
	d.expectData("SEND", 1, 6001)
	d.send("<ACK=4001>")
	d.send("<ACK=1001><SACK=2001-3001>")
	x := d.s.senderOf(d.s.lookup(d.h))
	wantEqual(t, "reordering window after a SACK", x.reorderSteps, 1)
	d.send("<ACK=3001><SACK=1001-2001>")
	wantEqual(t, "reordering window after a D-SACK", x.reorderSteps, 2)
}

func TestRepeatedDataBringsItsACK(t *testing.T) {
	d := startIn(t, Established, fixture{})
	d.send("<DATA=100>")
	d.write(10)
	d.expect("the reply", "<ACK=101><DATA=10>")
	d.send("<SEQ=1><ACK=11><DATA=100>")
	d.expect("a duplicate", "<ACK=101>")
	wantEqual(t, "unacknowledged", d.status().Unacknowledged, 0)
}

func TestSlowStartDoublesWhatWasUsed(t *testing.T) {
	for first, window := range map[int]int{4000: 10_000, 6000: 12_000, 9000: 18_000, 10_000: 20_000} {
		for _, step := range []int{1000, first} {
			d := startIn(t, Established, fixture{})
			d.write(first)
			d.expectData("SEND", 1, first+1)
			d.wait(fixtureRTT)
			for acked := step; acked <= first; acked += step {
				d.send("<ACK=%d>", acked+1)
			}
			d.write(30_000)
			d.expectData("one flight", first+1, first+window+1)
		}
	}
}

func TestWindowThatIsJustFilledGrowsInAvoidance(t *testing.T) {
	d := startIn(t, Established, fixture{options: Options{Congestion: Reno}})
	d.s.lookup(d.h).ssthresh = 10_000
	d.write(10_000)
	d.expectData("SEND", 1, 10_001)
	d.send("<ACK=10001>")
	wantEqual(t, "congestion window", d.status().CongestionWindow, 11_000)
}

func TestNagleWaitsOnlyForAShortSegment(t *testing.T) {
	d := startIn(t, Established, fixture{options: Options{Nagle: true}})
	d.write(1500)
	d.expectData("all goes on an idle connection", 1, 1501)
	d.wait(time.Millisecond)
	d.write(1200)
	d.expect("only the full segment", "<SEQ=1501><DATA=1000>")
	d.send("<ACK=1001>")
	d.silence("the short one is still out")
	d.send("<ACK=1501>")
	d.expect("only a full one is out", "<SEQ=2501><DATA=200>")
}

func TestTimeWaitAnswersEveryFIN(t *testing.T) {
	d := startIn(t, TimeWait, fixture{})
	d.wait(time.Second)
	for range 3 {
		d.send("<SEQ=2><CTL=FIN,ACK>")
		d.expect("without a limit on the rate", "<SEQ=2><ACK=2>")
	}
	d.expectTimeWaitFor(time.Minute)
}
