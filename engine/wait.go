package engine

import (
	"time"

	"github.com/xdptcp/xdptcp/tcb"
)

const (
	// spinFor is how long a worker keeps looking after its last work. A reply
	// to a nearby peer is often answered sooner than a sleep would end.
	spinFor = 50 * time.Microsecond

	// retryTxAfter is the sleep while output waits for the device, which no
	// event announces.
	retryTxAfter = 500 * time.Microsecond
)

// wait returns, with w.now fresh, when there may be work.
func (w *Worker) wait(lastWork tcb.Time) {
	deadline := w.deadline()
	for ; w.now < deadline && !w.hasInput(); w.now = w.engine.now() {
		if !w.engine.cfg.BusyPoll && (w.now.Sub(lastWork) >= spinFor || w.spinDelaysPeer()) {
			w.reviewSharing()
			w.sleep(deadline.Sub(w.now))
			w.now = w.engine.now()
			return
		}
		if w.yield() {
			deadline = 0
		}
	}
}

// spinDelaysPeer reports whether a pinned worker is passing data between a local peer
// and goroutines. Both are woken by the worker, often on its own CPU.
func (w *Worker) spinDelaysPeer() bool {
	return w.streams != nil && w.local.Active() && w.mail.parking.Load() == nil
}

func (w *Worker) deadline() tcb.Time {
	at := w.timers.next()
	if w.shutdown.cause != nil {
		at = min(at, w.now.Add(time.Millisecond))
	}
	if w.port.Backlog() {
		at = min(at, w.now.Add(retryTxAfter))
	}
	return min(at, w.stack.Deadline(), w.local.Deadline())
}

func (w *Worker) hasInput() bool {
	for i := range w.inputs {
		if w.inputs[i].Ready() {
			return true
		}
	}
	return w.inbox.Waiting() || w.mail.waiting.Load() || w.local.Ready(w.now)
}

func (w *Worker) sleep(d time.Duration) {
	if p := w.mail.parking.Load(); p != nil {
		if p.sleep(d); !w.hasInput() {
			w.local.Poll() // nothing else explains the end of the sleep
		}
		return
	}
	w.sleepPinned(d)
}

// announceSleep reports whether the worker may sleep. If so, new work will wake it.
func (w *Worker) announceSleep() bool {
	w.mail.sleeping.Store(true)
	if w.hasInput() {
		w.mail.sleeping.Store(false)
		return false
	}
	return true
}
