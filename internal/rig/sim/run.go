package sim

import (
	"fmt"
	"io"
	"math/rand/v2"
	"time"

	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

const (
	// stallLimit is the faults' time and two of the longest timeouts.
	stallLimit = FaultPeriod + 2*time.Minute

	// chatterLimit is how many segments may pass, beyond those that the data
	// under way explains, while no application gets any further.
	chatterLimit = 2000
)

// Probes look into a run. Each may be nil.
type Probes struct {
	Check func(*tcb.Stack) error // after every turn
	Empty func(*tcb.Stack) error // when all is over
	Trace io.Writer              // gets a line for each segment and event
}

type world struct {
	Scenario
	Probes
	rand   *rand.Rand
	now    tcb.Time
	hosts  [2]*host
	result Result
	err    error

	spare     []*frame
	frameSize int

	activity   int // counts segments, events and calls
	progressAt tcb.Time
	chatter    int
}

// Run plays a scenario until both stacks are at rest. It returns an error if a
// stream arrives altered or incomplete, an acknowledged or accepted octet is lost,
// a connection fails without cause, the stacks stall, spin or chatter, or anything
// stays allocated.
func Run(sc Scenario, p Probes) (result Result, err error) {
	w := newWorld(sc, p)
	if sc.Measure > 0 {
		w.measure()
	}
	w.runUntil(tcb.Never)
	for _, h := range w.hosts {
		w.checkRest(h)
		w.result.Stats[h.side], w.result.Links[h.side] = h.stack.Stats(), h.link.LinkStats
	}
	return w.result, w.err
}

func newWorld(sc Scenario, p Probes) *world {
	w := &world{Scenario: sc, Probes: p, rand: rand.New(rand.NewPCG(sc.Seed, 1)), now: sc.Start, progressAt: sc.Start}
	w.frameSize = max(sc.Hosts[Client].mtu(), sc.Hosts[Server].mtu()) + 22
	for _, side := range []Side{Client, Server} {
		h := &host{Host: sc.Hosts[side], w: w, side: side, mac: macOf(side), wakeAt: tcb.Never, byHandle: map[tcb.Handle]*end{}}
		h.stack, h.frame = h.newStack(), make([]byte, w.frameSize)
		h.moveDice = rand.New(rand.NewPCG(sc.Seed, 2+uint64(side)))
		for i, c := range sc.Conns {
			e := &end{App: c.Apps[side], w: w, host: h, conn: i, actAt: tcb.Never}
			if side == Client || c.Simultaneous {
				e.actAt = w.now.Add(c.At)
			}
			h.ends = append(h.ends, e)
		}
		w.hosts[side] = h
	}
	for _, h := range w.hosts {
		other := w.hosts[h.side.other()]
		h.link = link{Link: sc.Links[h.side], w: w, from: h, to: other}
		for i, e := range h.ends {
			e.peer = other.ends[i]
		}
	}
	return w
}

func (w *world) runUntil(end tcb.Time) {
	for w.err == nil {
		h, at := w.hosts[Client], w.hosts[Client].nextTurn()
		if t := w.hosts[Server].nextTurn(); t < at {
			h, at = w.hosts[Server], t
		}
		if at >= end {
			return
		}
		if w.now = max(w.now, at); w.now.Sub(w.progressAt) > stallLimit && w.unfinished() != nil {
			w.fail("%v has got no further for %v", w.unfinished(), stallLimit)
			return
		}
		h.turn()
	}
}

func (w *world) measure() {
	readers := w.hosts[Server].ends
	w.runUntil(w.Start.Add(w.Warmup))
	for _, e := range readers {
		w.result.Goodput = append(w.result.Goodput, float64(e.received))
	}
	w.runUntil(w.Start.Add(w.Warmup + w.Measure))
	for i, e := range readers {
		w.result.Goodput[i] = (float64(e.received) - w.result.Goodput[i]) * 8 / w.Measure.Seconds()
		e.Bytes, e.peer.Bytes = e.sent, e.peer.sent
		e.actAt, e.peer.actAt = w.now, w.now
	}
}

// unfinished returns an end that has been opened and not closed, or nil.
func (w *world) unfinished() *end {
	for _, h := range w.hosts {
		for _, e := range h.ends {
			if e.closedAt == 0 && (e.handle != 0 || e.peer.err == nil) {
				return e
			}
		}
	}
	return nil
}

func (w *world) checkRest(h *host) {
	if e := w.unfinished(); e != nil {
		w.fail("%v waits, having sent %d and received %d, and nothing more will happen", e, e.sent, e.received)
	}
	if used := h.stack.Stats().Used; used != (tcb.Limits{}) {
		w.fail("%v still uses %+v", h.side, used)
	}
	if len(h.lent) > 0 {
		w.fail("%v still holds %d packets", h.side, len(h.lent))
	}
	w.inspect(h, w.Empty)
}

func (w *world) inspect(h *host, probe func(*tcb.Stack) error) {
	if probe != nil && w.err == nil {
		if err := probe(h.stack); err != nil {
			w.fail("%v: %v", h.side, err)
		}
	}
}

// observe adds a segment to the digest, and catches livelocks and ACK wars.
func (w *world) observe(out *seg.Segment) {
	w.activity++
	var timestamps uint64
	if out.Options&seg.OptTimestamps != 0 { // or the fields are those of an earlier segment
		timestamps = uint64(out.TSVal)<<32 | uint64(out.TSEcr)
	}
	for _, v := range [...]uint64{
		uint64(w.now), uint64(out.Seq)<<32 | uint64(out.Ack), timestamps,
		uint64(len(out.Payload))<<32 | uint64(out.Window)<<16 | uint64(out.Flags)<<8 | uint64(out.NumSACK),
	} {
		w.result.Digest = (w.result.Digest ^ v) * 0x9e3779b97f4a7c15
	}
	if w.chatter++; w.chatter%chatterLimit == 0 && w.chatter > chatterLimit+w.underWay()/4 {
		w.fail("%d segments have been sent to no effect", w.chatter)
	}
}

func (w *world) underWay() (octets int) {
	for _, e := range w.hosts[Client].ends {
		octets += e.sent - e.peer.received + e.peer.sent - e.received
	}
	return octets
}

func (w *world) progressed() { w.progressAt, w.chatter = w.now, 0 }

func (w *world) elapsed() time.Duration { return w.now.Sub(w.Start) }

func (w *world) upTo(d time.Duration) time.Duration {
	return time.Duration(w.rand.Int64N(int64(d) + 1))
}

func (w *world) logf(format string, values ...any) {
	if w.Trace != nil {
		fmt.Fprintf(w.Trace, "%11.6f %s\n", w.elapsed().Seconds(), fmt.Sprintf(format, values...))
	}
}

func (w *world) fail(format string, values ...any) {
	if w.err == nil {
		w.err = fmt.Errorf("at %v: %s", w.elapsed(), fmt.Sprintf(format, values...))
	}
}

func (w *world) must(err error) {
	if err != nil {
		w.fail("a call failed: %v", err)
	}
}
