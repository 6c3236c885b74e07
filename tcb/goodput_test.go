package tcb_test

import (
	"flag"
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/internal/rig/sim"
	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

const fullSegment = 1448 // at an MTU of 1500, with IPv4 and timestamps

var (
	longQueue  = flag.Float64("sim.queue", 0.5, "the long fat path's queue, in bandwidth-delay products")
	longPeriod = flag.Duration("sim.period", 20*time.Second, "how long the long fat path is measured")
)

var algorithms = map[string]tcb.Congestion{"CUBIC": tcb.CUBIC, "Reno": tcb.Reno}

// bulk returns endless flows with default settings through a bottleneck whose
// queue is the given multiple of the bandwidth-delay product.
func bulk(flows int, rate int64, rtt time.Duration, queue float64) sim.Scenario {
	link := sim.Link{Rate: rate, Delay: rtt / 2, Queue: int(queue * float64(rate) / 8 * rtt.Seconds())}
	sc := sim.Scenario{Seed: 1, Links: [2]sim.Link{link, link}}
	for range flows {
		sc.Conns = append(sc.Conns, sim.Conn{Apps: [2]sim.App{{Bytes: sim.Endless}, {Close: sim.AfterPeer}}})
	}
	return sc
}

// measurement is a run seen from the sender.
type measurement struct {
	sim.Result
	sender          *tcb.Stats
	dropped, resent int
	goodput         float64
}

func measure(t *testing.T, sc sim.Scenario, warmup, period time.Duration) measurement {
	t.Helper()
	if testing.Short() {
		t.Skip("simulates many segments")
	}
	t.Parallel()
	sc.Warmup, sc.Measure = warmup, period
	r, err := simulate(sc, sim.Probes{Empty: inspected.Empty})
	if err != nil {
		t.Fatal(err)
	}
	m := measurement{Result: r, sender: &r.Stats[sim.Client], dropped: r.Links[sim.Client].DataDropped}
	for _, n := range m.sender.Retransmits() {
		m.resent += int(n)
	}
	for _, g := range r.Goodput {
		m.goodput += g
	}
	t.Logf("%.2f Mbit/s; of %d segments %d dropped and %d resent; %d recoveries, %d undone, %d timeouts",
		m.goodput/1e6, r.Links[sim.Client].DataSent, m.dropped, m.resent,
		m.sender.FastRecoveries, m.sender.Undone, m.sender.RetransmitTimeouts)
	return m
}

func (m *measurement) wantFewNeedless(t *testing.T) {
	t.Helper()
	if m.resent > m.dropped+m.dropped/20+2 {
		t.Errorf("%d segments were resent for %d dropped", m.resent, m.dropped)
	}
}

// Headers and framing leave 94.1% of the link for data. Nothing is left out
// of the period, not even the handshake and slow start.
func TestOneFlowFillsALongFatPath(t *testing.T) {
	m := measure(t, bulk(1, 1e9, 50*time.Millisecond, *longQueue), 0, *longPeriod)
	if m.goodput < 0.9e9 {
		t.Errorf("goodput is %.1f%% of the link", m.goodput/1e7)
	}
	m.wantFewNeedless(t)
}

// At these loss rates CUBIC is in its Reno-friendly region, so the square-root
// model of Mathis et al. holds for both. It leaves out timeouts, which tell at 10%.
func TestGoodputFollowsTheModel(t *testing.T) {
	const rtt = 20 * time.Millisecond
	for _, c := range []struct {
		loss               float64
		sack               bool
		least              float64 // of the model's goodput
		needless, timeouts float64 // the most for each segment dropped
	}{
		{0.001, true, 0.9, 0.01, 0.01}, {0.02, true, 0.8, 0.01, 0.01}, {0.1, true, 0.65, 0.01, 0.03},
		{0.001, false, 0.9, 0.05, 0.02}, {0.02, false, 0.8, 0.1, 0.05}, {0.1, false, 0.4, 0.2, 0.2},
	} {
		for name, congestion := range algorithms {
			t.Run(fmt.Sprintf("%s, loss %v, SACK %v", name, c.loss, c.sack), func(t *testing.T) {
				sc := bulk(1, 1e9, rtt, 1)
				sc.Hosts[sim.Client].Options.Congestion, sc.Links[sim.Client].Loss = congestion, c.loss
				if !c.sack {
					sc.Strip = seg.OptSACKPermitted
				}
				m := measure(t, sc, 5*time.Second, 60*time.Second)
				model := fullSegment * 8 / rtt.Seconds() * math.Sqrt(1.5/c.loss)
				if ratio := m.goodput / model; ratio < c.least || ratio > 1.35 {
					t.Errorf("goodput is %.2f of the model's", ratio)
				}
				dropped := float64(m.dropped)
				if float64(m.resent) > (1+c.needless)*dropped || float64(m.sender.RetransmitTimeouts) > c.timeouts*dropped {
					t.Error("too many retransmissions or timeouts")
				}
				if m.sender.Undone > 0 {
					t.Error("the response to a real loss was undone")
				}
			})
		}
	}
}

// Slow start ends with hundreds of losses in one window, and without SACK a
// round trip repairs only one.
func TestBurstOfLossesWithoutSACK(t *testing.T) {
	sc := bulk(1, 50e6, 20*time.Millisecond, 1)
	sc.Strip = seg.OptSACKPermitted
	if m := measure(t, sc, 2*time.Second, 10*time.Second); m.goodput < 40e6 {
		t.Error("the link was not filled")
	}
}

func TestTwoFlowsShareABottleneck(t *testing.T) {
	for name, congestion := range algorithms {
		t.Run(name, func(t *testing.T) {
			sc := bulk(2, 50e6, 20*time.Millisecond, 1)
			sc.Hosts[sim.Client].Options.Congestion, sc.Conns[1].At = congestion, 3*time.Second
			m := measure(t, sc, 15*time.Second, 45*time.Second)
			share := m.Goodput[1] / m.goodput
			t.Logf("the later flow has %.1f%%", 100*share)
			if share < 0.4 || share > 0.6 || m.goodput < 45e6 {
				t.Errorf("the flows got %v bit/s", m.Goodput)
			}
			m.wantFewNeedless(t)
		})
	}
}

func TestHarmlessFaultsCostLittle(t *testing.T) {
	for name, fault := range map[string]func(sc *sim.Scenario){
		"none":        func(*sim.Scenario) {},
		"reordering":  func(sc *sim.Scenario) { sc.Links[sim.Client].Reorder = 0.02 },
		"duplication": func(sc *sim.Scenario) { sc.Links[sim.Client].Duplicate = 0.05 },
		"lost ACKs":   func(sc *sim.Scenario) { sc.Links[sim.Server].Loss = 0.2 },
		"late ACKs":   func(sc *sim.Scenario) { sc.Links[sim.Server].Reorder = 0.2 },
		"batching":    func(sc *sim.Scenario) { sc.Hosts[sim.Client].Batch, sc.Hosts[sim.Server].Batch = 2e6, 3e6 },
		"tiny writes": func(sc *sim.Scenario) { sc.Conns[0].Apps[0].WriteSize = 200 },
		"ECN marks": func(sc *sim.Scenario) {
			sc.Hosts[sim.Client].Options.RequestECN = true
			sc.Links[sim.Client].Mark, sc.Links[sim.Client].Queue = sc.Links[sim.Client].Queue/2, 1<<20
		},
	} {
		t.Run(name, func(t *testing.T) {
			sc := bulk(1, 50e6, 20*time.Millisecond, 1)
			sc.Links[sim.Client].Jitter, sc.Links[sim.Server].Jitter = 8*time.Millisecond, 8*time.Millisecond
			fault(&sc)
			m := measure(t, sc, 2*time.Second, 10*time.Second)
			// A sender that ignores congestion would also fill the link.
			if m.goodput < 45e6 || m.resent > m.dropped+20 || m.dropped > 500 || m.sender.RetransmitTimeouts > 0 {
				t.Error("the link was not filled, or not without waste")
			}
		})
	}
}
