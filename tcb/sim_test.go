package tcb_test

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"runtime/debug"
	"strings"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/internal/rig/sim"
	"github.com/xdptcp/xdptcp/tcb"
)

var (
	firstSeed = flag.Uint64("sim.first", 1, "the first seed to simulate")
	seedCount = flag.Uint64("sim.seeds", 2000, "how many seeds to simulate")
	timeLimit = flag.Duration("sim.for", 0, "if set, start no seed after this long")
	showTrace = flag.Bool("sim.trace", false, "print the whole trace of each simulation")
)

var inspected = sim.Probes{Check: (*tcb.Stack).CheckInvariants, Empty: (*tcb.Stack).CheckEmpty}

// simulate is sim.Run with a panic turned into an error, so that its seed is told.
func simulate(sc sim.Scenario, p sim.Probes) (r sim.Result, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
		}
	}()
	if *showTrace {
		fmt.Printf("%+v\n", sc)
		p.Trace = os.Stdout
	}
	return sim.Run(sc, p)
}

// traceTail plays a scenario again and returns the end of its trace.
func traceTail(sc sim.Scenario) string {
	var trace strings.Builder
	p := inspected
	p.Trace = &trace
	_, _ = simulate(sc, p) // the caller has the error already
	lines := strings.SplitAfter(trace.String(), "\n")
	return strings.Join(lines[max(len(lines)-60, 0):], "")
}

// simulateBothWays plays a scenario with the shortcuts, and then without.
func simulateBothWays(sc sim.Scenario, quick *tcb.History) (sim.Result, error) {
	p, general := inspected, tcb.History{General: true}
	p.Check = func(s *tcb.Stack) error { quick.Record(s); return s.CheckInvariants() }
	r, err := simulate(sc, p)
	if err != nil || quick.Predicted+quick.Whole == 0 {
		return r, err
	}
	again, err := sim.Run(sc, sim.Probes{Check: func(s *tcb.Stack) error { general.Record(s); return nil }})
	if err != nil || again.Digest != r.Digest || general.Digest != quick.Digest {
		return r, errors.Join(errors.New("it runs differently without the shortcuts"), err)
	}
	return r, nil
}

func runSeed(t *testing.T, seed uint64, seen coverage) bool {
	t.Helper()
	var history tcb.History
	sc := sim.Random(seed)
	r, err := simulateBothWays(sc, &history)
	seen.add(&r, &history)
	if err != nil {
		t.Errorf("seed %d: %v\nreplay: go test ./tcb -run 'TestSimulatedSeeds$' -v -sim.first %d -sim.seeds 1 -sim.trace\n%+v\n%s",
			seed, err, seed, sc, traceTail(sc))
	}
	return err == nil
}

func TestSimulatedSeeds(t *testing.T) {
	t.Parallel()
	n, failures := *seedCount, 0
	if testing.Short() {
		n = min(n, 100)
	}
	seen, start := coverage{}, time.Now()
	for seed := *firstSeed; seed < *firstSeed+n; seed++ {
		if !runSeed(t, seed, seen) {
			if failures++; failures == 10 {
				t.FailNow()
			}
		}
		if *timeLimit > 0 && time.Since(start) > *timeLimit {
			n = seed + 1 - *firstSeed
		}
	}
	t.Logf("seeds %d to %d; runs with each situation: %v", *firstSeed, *firstSeed+n-1, seen)
	if n < 2000 {
		return
	}
	for what, runs := range seen {
		if runs < 5 {
			t.Errorf("only %d runs had %s", runs, what)
		}
	}
	if excused := seen["excused failures"]; excused > int(n)/3 {
		t.Errorf("%d runs had a connection that ended early", excused)
	}
}

// The random scenarios are too slow and too short for runs of several packets.
func TestLongRunsOnAFastPath(t *testing.T) {
	t.Parallel()
	for seed := range uint64(6) {
		host := sim.Host{
			Batch: 200 * time.Microsecond, Merges: true, MoveGap: 20, MTU: []int{1500, 9000}[seed%2],
			Options: tcb.Options{Congestion: [...]tcb.Congestion{tcb.Reno, tcb.CUBIC, tcb.BBR}[seed%3]},
		}
		link := sim.Link{Rate: 100e9, Delay: 100 * time.Microsecond, Queue: 3 << 20, Loss: 0.00005, Reorder: 0.00005, Jitter: time.Millisecond}
		reader := sim.App{StallEvery: 20 << 20, Stall: time.Millisecond}
		r, err := simulate(sim.Scenario{
			Seed: seed, Hosts: [2]sim.Host{host, host}, Links: [2]sim.Link{link, link},
			Conns: []sim.Conn{{Apps: [2]sim.App{{Bytes: 60 << 20, Close: sim.HalfClose}, reader}}},
		}, inspected)
		if err != nil || r.Seen.LongestRun < 200<<10 || r.Seen.Moves == 0 {
			t.Errorf("seed %d: %v, having seen %+v", seed, err, r.Seen)
		}
	}
}

// coverage counts the runs in which each situation arose.
type coverage map[string]int

func (c coverage) add(r *sim.Result, h *tcb.History) {
	a, b := &r.Stats[sim.Client], &r.Stats[sim.Server]
	l := &r.Links[sim.Client]
	counts := map[string]uint64{
		"sequence wraps": uint64(r.Seen.SequenceWraps), "timestamp wraps": uint64(r.Seen.TimestampWraps),
		"simultaneous opens": uint64(r.Seen.SimultaneousOpens), "simultaneous closes": uint64(r.Seen.SimultaneousCloses),
		"zero windows": uint64(r.Seen.ZeroWindows), "excused failures": uint64(r.Excused),
		"reads after a failure": uint64(r.Seen.ReadsAfterFailure), "delayed resets": uint64(r.Seen.DelayedResets),
		"pruning": b.OutOfOrderPruned, "moves": uint64(r.Seen.Moves), "loans of packets": uint64(r.Seen.PacketsKept),
		"loss": uint64(l.Lost), "full queues": uint64(l.Overflowed), "reordering": uint64(l.Reordered),
		"duplication": uint64(l.Duplicated), "corruption": uint64(l.Corrupted),
		"cookies": b.CookiesAccepted, "ECN reductions": a.ECNReductions, "undoing": a.Undone,
		"ICMP errors": a.ICMPErrors, "smaller MTUs": a.PathMTUReductions,
		"window probes": a.WindowProbes, "keep-alives": a.KeepAlives,
		"predicted segments": h.Predicted, "messages sent whole": h.Whole,
	}
	for why, n := range a.Retransmits() {
		if why != "window_probe" { // needs a peer that shrinks its window
			counts[why+" retransmissions"] = n
		}
	}
	for why, n := range b.Drops() {
		if why == "memory_limit" || why == "reassembly_limit" || why == "old_timestamp" {
			counts[why+" drops"] = n
		}
	}
	for what, n := range counts {
		c[what] += int(min(n, 1))
	}
}

// TestPinnedSeeds replays the seeds that have found a fault.
func TestPinnedSeeds(t *testing.T) {
	for name, seed := range map[string]uint64{
		"a black hole is found although the timeout is backed off": 766,
		"a black hole is found in time although the RTO is long":   4035,
		"two sides that withdrew their windows hear each other":    20477,
	} {
		t.Run(name, func(t *testing.T) { runSeed(t, seed, coverage{}) })
	}
}

// TestMovedStacksSendTheSame leaves out what may differ: the order in which connections have
// their turns, how text lies in chunks, and wake-ups at which nothing is due.
func TestMovedStacksSendTheSame(t *testing.T) {
	t.Parallel()
	n, moves := *seedCount/10, 0
	if testing.Short() {
		n = 20
	}
	for seed := *firstSeed; seed < *firstSeed+n; seed++ {
		sc := sim.Random(seed)
		sc.Conns = sc.Conns[:1]
		for side := range sc.Hosts {
			h, app := &sc.Hosts[side], &sc.Conns[0].Apps[side]
			h.MoveGap, h.Batch, h.Limits.Memory, h.Limits.OutOfOrder, app.Lead = 0, 0, 0, 0, 0
		}
		still, err := simulate(sc, sim.Probes{})
		sc.Hosts[sim.Client].MoveGap, sc.Hosts[sim.Server].MoveGap = 3, 3
		moved, movedErr := simulate(sc, sim.Probes{})
		if err := errors.Join(err, movedErr); err != nil || moved.Digest != still.Digest || moved.Stats != still.Stats {
			t.Errorf("seed %d runs differently with moves, or fails: %v", seed, err)
		}
		moves += moved.Seen.Moves
	}
	if moves < int(n) {
		t.Errorf("%d runs had only %d moves", n, moves)
	}
}

func TestSameSeedSameTrace(t *testing.T) {
	digests := map[uint64]bool{}
	for seed := range uint64(20) {
		var first, second strings.Builder
		a, _ := sim.Run(sim.Random(seed), sim.Probes{Trace: &first})
		b, _ := sim.Run(sim.Random(seed), sim.Probes{Trace: &second})
		quiet, _ := sim.Run(sim.Random(seed), inspected)
		if first.Len() == 0 || first.String() != second.String() || a.Digest != b.Digest || a.Digest != quiet.Digest {
			t.Errorf("seed %d ran differently the next time", seed)
		}
		if digests[a.Digest] {
			t.Errorf("seed %d ran like an earlier one", seed)
		}
		digests[a.Digest] = true
	}
}
