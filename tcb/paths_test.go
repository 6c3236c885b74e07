package tcb_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/internal/rig/sim"
	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

// A distant client, behind a queue of one round trip.
const (
	farRate = 30e6
	farRTT  = 80 * time.Millisecond
	mb      = 1_000_000
	ms      = time.Millisecond
)

type pathChange func(sc *sim.Scenario, data, acks *sim.Link)

func clean(*sim.Scenario, *sim.Link, *sim.Link)    {}
func lossy(_ *sim.Scenario, l, _ *sim.Link)        { l.Loss = 0.01 }
func shortQueue(_ *sim.Scenario, l, _ *sim.Link)   { l.Queue = 10 * 1538 }
func reordering(_ *sim.Scenario, l, _ *sim.Link)   { l.Reorder, l.LateBy = 0.02, 30*ms }
func thinned(_ *sim.Scenario, _, l *sim.Link)      { l.Slot = 8 * ms }
func withoutSACK(sc *sim.Scenario, _, _ *sim.Link) { sc.Strip = seg.OptSACKPermitted }

func outage(_ *sim.Scenario, l, _ *sim.Link) {
	l.Outages = []sim.Outage{{From: time.Second, Length: 500 * ms}}
}

// afterPause has the message sent twice.
func afterPause(d time.Duration) pathChange {
	return func(sc *sim.Scenario, _, _ *sim.Link) {
		a := &sc.Conns[0].Apps[sim.Client]
		a.Bytes, a.Rest = 2*a.Message, d+farRTT/2
	}
}

func resent(r *sim.Result) (n int) {
	for _, count := range r.Stats[sim.Client].Retransmits() {
		n += int(count)
	}
	return n
}

func play(t *testing.T, sc sim.Scenario, check func(*tcb.Stack) error) sim.Result {
	t.Helper()
	r, err := simulate(sc, sim.Probes{Check: check, Empty: inspected.Empty})
	if err != nil {
		t.Fatal(err)
	}
	return r
}

// The link takes 283 ms for a megabyte. The times include the handshake and the
// way there, except after a pause.
func TestTransfersToADistantClient(t *testing.T) {
	for _, c := range []struct {
		name              string
		algorithm         tcb.Congestion
		size              int
		path              pathChange
		within            time.Duration
		dropped, needless int
	}{
		{"10 KB", tcb.CUBIC, 10_000, clean, 125 * ms, 0, 0},
		{"10 KB", tcb.BBR, 10_000, clean, 125 * ms, 0, 0},
		{"100 KB", tcb.CUBIC, 100_000, clean, 305 * ms, 0, 0},
		{"3 MB", tcb.CUBIC, 3 * mb, clean, 1260 * ms, 0, 0},
		{"3 MB", tcb.BBR, 3 * mb, clean, 1300 * ms, 41, 0},
		{"after 0.1 s", tcb.CUBIC, mb, afterPause(100 * ms), 325 * ms, 0, 0},
		{"after 0.4 s", tcb.CUBIC, mb, afterPause(400 * ms), 360 * ms, 0, 0},
		{"after 5 s", tcb.CUBIC, mb, afterPause(5 * time.Second), 610 * ms, 0, 0},
		{"after 5 s", tcb.BBR, 3 * mb, afterPause(5 * time.Second), 910 * ms, 41, 0},
		{"without SACK", tcb.CUBIC, 3 * mb, withoutSACK, 1260 * ms, 0, 0},
		{"thinned ACKs", tcb.CUBIC, 3 * mb, thinned, 1300 * ms, 0, 0},
		{"reordering", tcb.CUBIC, 3 * mb, reordering, 1320 * ms, 0, 10},
		{"reordering", tcb.BBR, 3 * mb, reordering, 1450 * ms, 80, 15},
		{"an outage", tcb.CUBIC, 5 * mb, outage, 3050 * ms, 310, 5},
		{"an outage", tcb.BBR, 5 * mb, outage, 3400 * ms, 300, 5}, // it outlasts the first timeout
		{"1% loss", tcb.BBR, 10 * mb, lossy, 3800 * ms, 200, 0},
		{"a queue of ten", tcb.BBR, 10 * mb, shortQueue, 3700 * ms, 380, 0},
	} {
		t.Run(fmt.Sprint(c.name, ", ", c.algorithm), func(t *testing.T) {
			sc := bulk(1, farRate, farRTT, 1)
			sc.Hosts[sim.Client].Options.Congestion = c.algorithm
			sc.Conns[0].Apps[sim.Client] = sim.App{Bytes: c.size, Message: c.size}
			c.path(&sc, &sc.Links[sim.Client], &sc.Links[sim.Server])
			r := play(t, sc, nil)
			took, dropped := r.Messages[len(r.Messages)-1], r.Links[sim.Client].DataDropped
			t.Logf("it took %v; %d segments were dropped and %d resent", took, dropped, resent(&r))
			if took > c.within || dropped > c.dropped || resent(&r) > dropped+c.needless {
				t.Errorf("want at most %v, %d dropped and %d more resent", c.within, c.dropped, c.needless)
			}
		})
	}
}

func TestSlowStartEndsBeforeTheQueueIsFull(t *testing.T) {
	for _, rtt := range []time.Duration{40 * ms, farRTT, 200 * ms} {
		for _, rate := range []int64{10e6, 13e6, 17e6} { // the last round may end anywhere
			sc := bulk(1, rate, rtt, 1)
			size := 10 * sc.Links[sim.Client].Queue
			sc.Conns[0].Apps[sim.Client] = sim.App{Bytes: size, Message: size}
			if r := play(t, sc, nil); resent(&r) > 0 || r.Messages[0] > 17*rtt {
				t.Errorf("at %d bit/s and %v it took %v, with %d retransmissions", rate, rtt, r.Messages[0], resent(&r))
			}
		}
	}
}

// The window never comes near what this path holds.
func TestSlowStartOutlastsABriefDelay(t *testing.T) {
	const rtt = 100 * ms
	for _, slot := range []time.Duration{0, 8 * ms} {
		for _, by := range []time.Duration{15 * ms, 30 * ms} {
			for from := 2 * rtt; from <= 5*rtt; from += 10 * ms {
				sc := bulk(1, 100e9, rtt, 1)
				sc.Conns[0].Apps[sim.Client] = sim.App{Bytes: mb, Message: mb}
				data := &sc.Links[sim.Client]
				data.Detour, data.DetourBy, sc.Links[sim.Server].Slot = sim.Outage{From: from, Length: rtt}, by, slot
				var ended int
				play(t, sc, func(s *tcb.Stack) error {
					if st, err := s.Status(s.Next(0)); err == nil && ended == 0 {
						ended = st.SlowStartThreshold / fullSegment
					}
					return nil
				})
				if ended != 0 {
					t.Errorf("with %v more from %v and ACKs every %v, it ended at %d segments", by, from, slot, ended)
				}
			}
		}
	}
}

func TestBBRSharesABottleneck(t *testing.T) {
	for name, c := range map[string]struct {
		at    [2]time.Duration
		cubic bool
	}{
		"with CUBIC":          {cubic: true},
		"with a later CUBIC":  {[2]time.Duration{0, 3 * time.Second}, true},
		"with an older CUBIC": {[2]time.Duration{3 * time.Second, 0}, true},
		"with a later BBR":    {[2]time.Duration{0, 3 * time.Second}, false},
	} {
		t.Run(name, func(t *testing.T) {
			sc := bulk(2, farRate, farRTT, 1)
			sc.Hosts[sim.Client].Options.Congestion = tcb.BBR
			sc.Conns[0].At, sc.Conns[1].At, sc.Conns[1].Rival = c.at[0], c.at[1], c.cubic
			m := measure(t, sc, 3*time.Second, 30*time.Second)
			share := m.Goodput[1] / m.goodput
			if t.Logf("the other flow has %.0f%%", 100*share); share < 0.3 || share > 0.7 || m.goodput < 0.9*farRate {
				t.Errorf("the flows got %v bit/s", m.Goodput)
			}
		})
	}
}

// CUBIC would fill this queue of four round trips.
func TestBBRKeepsTheQueueShort(t *testing.T) {
	for name, marks := range map[string]int{"without marks": 0, "with marks": 30_000} {
		t.Run(name, func(t *testing.T) {
			sc := bulk(1, farRate, farRTT, 4)
			sc.Hosts[sim.Client].Options = tcb.Options{Congestion: tcb.BBR, RequestECN: true}
			sc.Links[sim.Client].Mark, sc.Warmup, sc.Measure = marks, 2*time.Second, 12*time.Second
			var rtt, bandwidth, samples float64
			r := play(t, sc, func(s *tcb.Stack) error {
				if st, err := s.Status(s.Next(0)); err == nil && st.Congestion == tcb.BBR {
					rtt, bandwidth, samples = rtt+st.RTT.Seconds(), bandwidth+8*float64(st.Bandwidth), samples+1
				}
				return nil
			})
			rtt, bandwidth = rtt/samples/farRTT.Seconds(), bandwidth/samples/farRate
			t.Logf("%.1f Mbit/s; on average %.2f round trips, and an estimate of %.2f of the link", r.Goodput[0]/1e6, rtt, bandwidth)
			if rtt > 1.3 || bandwidth < 0.85 || bandwidth > 0.96 || r.Goodput[0] < 0.75*farRate || (r.Stats[sim.Client].ECNReductions > 0) != (marks > 0) {
				t.Error("the path was not filled, or its queue was")
			}
		})
	}
}

func TestTenThousandPacedFlowsShareAWorker(t *testing.T) {
	if testing.Short() {
		t.Skip("simulates many segments")
	}
	t.Parallel()
	const flows, size, rtt, outputPerTurn = 10_000, 30 * 524, 100 * ms, 4096
	sc := bulk(flows, 100e9, rtt, 1)
	sc.Hosts[sim.Client] = sim.Host{MTU: 576, Batch: ms / 2, Output: outputPerTurn, Options: tcb.Options{Congestion: tcb.BBR}}
	sc.Hosts[sim.Client].Limits.Memory, sc.Hosts[sim.Server] = 4<<30, sim.Host{MTU: 576, Batch: ms / 2}
	for i := range sc.Conns {
		sc.Conns[i].At, sc.Conns[i].Apps[sim.Client] = time.Duration(i)*time.Microsecond, sim.App{Bytes: size, Message: size}
	}
	var turns, mostWaiting int
	var before tcb.Work
	r := play(t, sc, func(s *tcb.Stack) error {
		now := s.Work()
		if s.Stats().BytesOut == 0 {
			return nil // the receiver
		}
		if turns++; turns%20 == 0 {
			mostWaiting = max(mostWaiting, s.WaitingForPacer())
		}
		timers, spans, segments := now.Timers-before.Timers, now.Spans-before.Spans, now.Segments-before.Segments
		if before = now; timers > 512 || spans > 50*segments {
			return fmt.Errorf("a turn with %d segments looked at %d timers and %d spans", segments, timers, spans)
		}
		return nil
	})
	t.Logf("%d turns; up to %d flows waited at once; %+v; the slowest took %v", turns, mostWaiting, before, slices.Max(r.Messages))
	if mostWaiting < flows*9/10 || before.Timers > before.Segments || resent(&r) > 0 || slices.Max(r.Messages) > 4*rtt {
		t.Error("the flows were not all paced, or not cheaply and in time")
	}
}
