package engine

import (
	"slices"
	"sync"
	"time"

	"github.com/xdptcp/xdptcp/engine/internal/metrics"
)

// statsPatience is how long a reader waits for a worker that a handler is
// holding up, before it makes do with the last copy.
const statsPatience = 500 * time.Millisecond

// snapshot copies the counters. It runs on the worker, between two turns.
func (w *Worker) snapshot() metrics.Worker {
	s := metrics.Worker{CPU: w.cpu, Busy: w.busy, Panics: w.panics.count, Stack: w.counters, Links: slices.Clone(w.links)}
	s.Stack.TCP = w.stack.Stats()
	w.countLocal(&s.Stack)
	for i, counters := range w.port.Counters() {
		inherited := s.Links[i].Totals()
		for n, total := range counters.Totals() {
			*total += *inherited[n]
		}
		s.Links[i].Counters = counters
	}
	return s
}

// statsCache holds the last snapshot, and at most one request for the next.
type statsCache struct {
	mu    sync.Mutex
	last  metrics.Worker
	fresh chan struct{} // closed when the request has been served
}

func (c *statsCache) store(s metrics.Worker) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.last = s
	if c.fresh != nil {
		close(c.fresh)
		c.fresh = nil
	}
}

// requestSnapshot returns nil if the worker is stopping.
func (w *Worker) requestSnapshot() <-chan struct{} {
	c := &w.stats
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.fresh == nil && w.Do(func() { c.store(w.snapshot()) }) == nil {
		c.fresh = make(chan struct{})
	}
	return c.fresh
}

func (e *Engine) snapshots() []metrics.Worker {
	requests := make([]<-chan struct{}, len(e.workers))
	for i, w := range e.workers {
		requests[i] = w.requestSnapshot()
	}
	giveUp := time.Now().Add(statsPatience)
	snapshots := make([]metrics.Worker, len(e.workers))
	for i, w := range e.workers {
		if requests[i] != nil {
			select {
			case <-requests[i]:
			case <-time.After(time.Until(giveUp)):
			}
		}
		w.stats.mu.Lock()
		snapshots[i] = w.stats.last
		snapshots[i].Fresh = requests[i] != nil && requests[i] != w.stats.fresh
		w.stats.mu.Unlock()
	}
	return snapshots
}

// Stats are totals over all workers since Open. Config.Metrics has the detail.
type Stats struct {
	FramesIn, FramesOut uint64
	BytesIn, BytesOut   uint64 // of frames
	Dropped             uint64 // by the rings, the parser and TCP
	Retransmits         uint64
	HandOvers           uint64 // frames passed from one worker to another
	Accepted, Connected uint64
	Connections         int // open now

	// Busy is, for each worker, the time spent in turns that had work. CPU use
	// says little about a thread that polls.
	Busy []time.Duration
}

// Stats returns the counters. After Close it returns their last values.
func (e *Engine) Stats() Stats {
	var total Stats
	for _, w := range e.snapshots() {
		total.add(&w)
	}
	return total
}

func (s *Stats) add(w *metrics.Worker) {
	s.Busy = append(s.Busy, w.Busy)
	for _, l := range w.Links {
		s.FramesIn, s.FramesOut = s.FramesIn+l.RxPackets, s.FramesOut+l.TxPackets
		s.BytesIn, s.BytesOut = s.BytesIn+l.RxBytes, s.BytesOut+l.TxBytes
		s.HandOvers += l.HandOvers
		l.EachDrop(func(_, _ string, n uint64) { s.Dropped += n })
	}
	tcp := &w.Stack.TCP
	for _, n := range tcp.Drops() {
		s.Dropped += n
	}
	for _, n := range tcp.Retransmits() {
		s.Retransmits += n
	}
	s.Accepted += tcp.Accepted
	s.Connected += tcp.Connected
	s.Connections += tcp.Used.Connections
}
