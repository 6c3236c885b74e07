package engine

import (
	"net"

	"github.com/xdptcp/xdptcp/engine/internal/link/xdp"
	"github.com/xdptcp/xdptcp/internal/host/nic"
)

// What veth cannot declare is set from outside, before there is any traffic.

// PretendRSS has the engine believe that its device spreads flows by rss.
func (e *Engine) PretendRSS(rss *nic.RSS) { e.layer.(*xdp.Layer).AssumeRSS(0, rss) }

// UpkeepOfDials runs the first worker's upkeep and counts its handlers.
func (e *Engine) UpkeepOfDials() (handlers int) {
	w := e.workers[0]
	_ = w.call(func() error {
		w.forgetIdleTargets()
		handlers = len(w.bindings.byKey)
		return nil
	})
	return handlers
}

// YieldWhenPollIsDue is called on a sharing worker.
func (w *Worker) YieldWhenPollIsDue() {
	w.mail.parking.Load().pollAt = 0
	w.yield()
}

// Sharing reports whether the worker is unpinned, and Relieved whether others take its turns.
func (w *Worker) Sharing() bool  { return w.mail.parking.Load() != nil }
func (w *Worker) Relieved() bool { return w.relief.crowded.Load() }

// StallAfterSending is called on the worker, and returns its retransmissions so far.
func (w *Worker) StallAfterSending(stall func()) uint64 {
	for w.stack.Advance(w.now); w.transmit() > 0; {
	}
	stall()
	var s Stats
	s.add(new(w.snapshot()))
	return s.Retransmits
}

// StopAfterThisTurn is Close that does not wait.
func (w *Worker) StopAfterThisTurn() { w.engine.stop(net.ErrClosed) }
