package tcb

import (
	"testing"
	"time"
)

// Work counts what a stack has looked at, and the segments in and out.
type Work struct{ Timers, Spans, Segments uint64 }

func (s *Stack) Work() Work {
	return Work{s.wheel.steps, s.spans.visits, s.stats.SegmentsIn + s.stats.SegmentsOut}
}

func (s *Stack) WaitingForPacer() (n int) {
	for h := s.Next(0); h != 0; h = s.Next(h) {
		if c := s.lookup(h); c.sender != 0 && s.senders.at(c.sender).pacer.releaseAt != 0 {
			n++
		}
	}
	return n
}

// afterPause returns a connection with a window of 60 segments from before a pause,
// which has just been given as many and has sent ten.
func afterPause(t *testing.T, a Congestion) *dialogue {
	t.Helper()
	d := startIn(t, Established, fixture{paced: true, options: Options{Congestion: a}})
	c := d.s.lookup(d.h)
	c.cwnd, c.ssthresh = 60_000, 60_000
	d.write(60_000)
	d.expectData("an initial window goes at once", 1, 10_001)
	return d
}

func inEveryAlgorithm(t *testing.T, test func(*testing.T, Congestion)) {
	for a := range Congestion(len(algorithms)) {
		t.Run(a.String(), func(t *testing.T) { test(t, a) })
	}
}

func TestWindowIsSpreadOverTheRoundTrip(t *testing.T) {
	inEveryAlgorithm(t, func(t *testing.T, a Congestion) {
		d := afterPause(t, a)
		rate := map[Congestion]float64{CUBIC: 750_000, Reno: 750_000, BBR: 594_000}[a]
		wantNear(t, "the pacing rate", float64(d.status().PacingRate), rate, 2)
		for first := 10_001; first < 60_000; first += 2000 {
			gap := d.awaitSegment(fixtureRTT)
			wantNear(t, "microseconds between pairs", float64(gap.Microseconds()), 2000/rate*1e6, 70)
			d.expectData("a pair", first, first+2000)
		}
	})
}

func TestLateWorkerSendsNoBurst(t *testing.T) {
	inEveryAlgorithm(t, func(t *testing.T, a Congestion) {
		d := afterPause(t, a)
		d.now = d.now.Add(fixtureRTT / 2)
		d.expectData("no more than if it had been on time", 10_001, 12_001)
		d.silentFor(time.Millisecond, "the lost time is not made up")
	})
}

func TestStarvedWorkerMakesUpForSomeOfItsDelay(t *testing.T) {
	d := afterPause(t, CUBIC)
	d.s.cfg.Starved = func() bool { return true }
	d.now = d.now.Add(fixtureRTT / 2)
	d.expectData("a quantum and 20 ms at 750 kB/s, in whole quanta", 10_001, 26_001)
	d.silentFor(time.Millisecond, "the rest is lost")
}

func TestPacerHoldsBackNoACK(t *testing.T) {
	d := afterPause(t, CUBIC)
	d.send("<DATA=1000>")
	d.arrive("<DATA=1000>")
	d.arrive("<DATA=1000>")
	if sent := d.drain(); len(sent) != 1 || len(sent[0].Payload) > 0 || sent[0].Ack != 3001 {
		t.Errorf("got %v, want a bare ACK", sent)
	}
}

func TestRunsAreAMillisecondOfThePacingRate(t *testing.T) {
	for cwnd, segments := range map[uint32]int{100_000: 2, 1_600_000: 20, 4_000_000: 50} {
		d := startIn(t, Established, fixture{paced: true, with: scaleOK, shift: 10})
		c := d.s.lookup(d.h)
		c.cwnd, c.ssthresh = cwnd+100, cwnd
		var lengths []int
		for len(lengths) < 12 {
			d.s.Advance(d.now)
			d.offer(maxBacklog)
			if _, run := d.s.OutputRun(d.frame, 64); run != nil {
				lengths = append(lengths, run.Len()/fixtureMSS)
			} else {
				d.now = d.s.Deadline()
			}
		}
		for _, n := range lengths[4:] {
			wantEqual(t, "segments in a run", n, segments)
		}
	}
}

// Callers size their buffers by what OutputRun's documentation says.
func TestRunsAreNoLongerThanDocumented(t *testing.T) {
	d := startIn(t, Established, fixture{with: scaleOK, shift: 10})
	d.send("<WND=65535>")
	c := d.s.lookup(d.h)
	c.cwnd = 4 << 20
	_, err := d.s.SendStatic(d.h, streamOctets(1, 1<<20))
	d.ok(err)
	d.s.senderOf(c).pacer.credit = 1 << 30
	if _, run := d.s.OutputRun(d.frame, 1<<20); run == nil || run.Len() > 568<<10 || run.Len() <= 568<<10-fixtureMSS {
		t.Errorf("the run is %+v", run)
	}
	d.drain()
}

// The round trip of a local link is mostly the time until a worker gets to it.
func TestLocalLinkIsNeverKeptWaiting(t *testing.T) {
	d := startIn(t, Established, fixture{paced: true, rtt: 50 * time.Microsecond, with: scaleOK, shift: 10})
	for range 20 {
		d.offer(maxBacklog)
		sent := d.drain()
		wantEqual(t, "connections that wait", d.s.WaitingForPacer(), 0)
		d.pass(3 * time.Millisecond)
		d.arrive("<ACK=%d>", sent[len(sent)-1].Seq)
	}
	d.drain()
}

func TestAlgorithmChangesInMidFlight(t *testing.T) {
	inEveryAlgorithm(t, func(t *testing.T, from Congestion) {
		inEveryAlgorithm(t, func(t *testing.T, to Congestion) {
			d := withFlight(t, fixture{with: sackOK, options: Options{Congestion: from}}, 10_000)
			d.send("<ACK=1><SACK=1001-5001>")
			d.expect("the hole", "<SEQ=1><DATA=1000>")
			d.ok(d.s.SetOptions(d.h, Options{Congestion: to}))
			d.pass(fixtureRTT)
			d.send("<ACK=10001>")
			if st := d.status(); st.Congestion != to || st.CongestionWindow < 4000 || st.CongestionWindow > 20_000 {
				t.Errorf("it goes on with %v and a window of %d", st.Congestion, st.CongestionWindow)
			}
		})
	})
}
