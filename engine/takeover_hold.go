package engine

import (
	"context"
	"time"

	"github.com/xdptcp/xdptcp/tcb"
)

// workerSuccession is what a worker keeps for takeovers.
type workerSuccession struct {
	heir bool  // the queues and connections are still the predecessor's
	hold *hold // to enter after this turn

	parked   Store[parked]
	toUnpark []Conn // should the takeover fail

	// dialsMoved says that the worker counts in succession.dialsMoved, and
	// movedUntil how long at least.
	dialsMoved bool
	movedUntil tcb.Time
}

// hold keeps all workers between two turns. Other goroutines then do the saving
// and restoring: the two processes' workers are usually pinned to the same CPUs, and
// could not overlap.
type hold struct {
	arrived          chan struct{}
	settle, released chan struct{}
	gone             error // why the workers are to leave everything as it is, and end
}

// holdWorkers returns once no worker runs. Release must follow, even after an error.
func (e *Engine) holdWorkers(ctx context.Context) (*hold, error) {
	h := &hold{arrived: make(chan struct{}, 2*len(e.workers)), settle: make(chan struct{}), released: make(chan struct{})}
	for _, w := range e.workers {
		if err := w.Do(func() { w.hold = h }); err != nil {
			return h, err
		}
	}
	for round := range 2 {
		for range e.workers {
			select {
			case <-h.arrived:
			case <-ctx.Done():
				return h, context.Cause(ctx)
			}
		}
		if round == 0 {
			close(h.settle)
		}
	}
	return h, nil
}

func (h *hold) release(gone error) {
	h.gone = gone
	close(h.released)
}

func (w *Worker) beHeld() {
	h := w.hold
	w.hold = nil
	h.arrived <- struct{}{}
	select {
	case <-h.settle:
		// No worker takes frames any more, so those that were handed over are the last.
		if !w.heir {
			for w.inbox.Waiting() && w.receiveHandedOver() > 0 {
				w.transmit()
			}
			w.transmit()
		}
		h.arrived <- struct{}{}
		<-h.released
	case <-h.released:
	}
	if w.now = w.engine.now(); h.gone != nil {
		w.abandon(h.gone)
		return
	}
	w.heir = false
	w.refresh()
}

// abandon ends a worker whose connections are another process's.
func (w *Worker) abandon(cause error) {
	s := &w.shutdown
	s.begun, s.cause, s.finished = true, cause, true
	w.local.Disown()
	w.mail.stop(cause)
	letters, _, _ := w.mail.take(nil)
	for _, l := range letters {
		if l.run != nil { // somebody may be waiting for it
			w.protect(l.run)
		}
	}
}

// awaitTakeOver is an heir's loop, which reads only the mail.
func (w *Worker) awaitTakeOver() {
	const soonest, latest = 20 * time.Microsecond, 2 * time.Millisecond
	for pause := soonest; w.heir && !w.shutdown.finished; pause = min(2*pause, latest) {
		switch w.now = w.engine.now(); {
		case w.shutdown.cause != nil:
			w.abandon(w.shutdown.cause)
		case w.hold != nil:
			w.beHeld()
		case w.mail.waiting.Load():
			w.readMail()
			pause = soonest
		default:
			time.Sleep(pause)
		}
	}
}

// dueWakes returns the connections whose OnWake has been asked for.
func (m *mailbox) dueWakes() (due []tcb.Handle) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, l := range m.letters {
		if l.wake.worker != nil {
			due = append(due, l.wake.handle)
		}
	}
	return due
}
