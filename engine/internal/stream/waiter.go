package stream

import (
	"sync"
	"time"
)

// Waiter is where the one goroutine that reads, or writes, a connection blocks. All
// of it is guarded by the connection's lock.
//
// Setting a deadline only stores it. The timer is started when a call blocks, and
// left alone if it will fire sooner than needed, so servers that move the deadline
// for every request hardly ever touch it.
type Waiter struct {
	Cond     sync.Cond
	waiting  bool
	deadline time.Time
	timer    *time.Timer
	armedFor time.Time // zero if the timer is not running
}

// Rouse reports whether the goroutine waits and has not been roused since. The
// caller then owes Cond a signal.
func (w *Waiter) Rouse() bool {
	waiting := w.waiting
	w.waiting = false
	return waiting
}

// Expect has Rouse take the goroutine for waiting, while it does other work.
func (w *Waiter) Expect() { w.waiting = true }

// Waiting reports whether Rouse would.
func (w *Waiter) Waiting() bool { return w.waiting }

// Expired reports whether the deadline has passed.
func (w *Waiter) Expired() bool { return !w.deadline.IsZero() && time.Until(w.deadline) <= 0 }

// SetDeadline takes the zero time for none.
func (w *Waiter) SetDeadline(t time.Time) {
	if w.deadline = t; w.waiting && w.needsTimer() {
		w.Cond.Signal()
	}
}

func (w *Waiter) needsTimer() bool {
	return !w.deadline.IsZero() && (w.armedFor.IsZero() || w.deadline.Before(w.armedFor))
}

// Wait may return early.
func (w *Waiter) Wait() {
	if w.needsTimer() {
		if w.armedFor = w.deadline; w.timer == nil {
			w.timer = time.AfterFunc(time.Until(w.deadline), w.fire)
		} else {
			w.timer.Reset(time.Until(w.deadline))
		}
	}
	w.waiting = true
	w.Cond.Wait()
	w.waiting = false
}

func (w *Waiter) fire() {
	w.Cond.L.Lock()
	defer w.Cond.L.Unlock()
	w.armedFor = time.Time{}
	w.Cond.Signal()
}

// Release ends the wait for good, and lets go of the timer.
func (w *Waiter) Release() {
	if w.timer != nil {
		w.timer.Stop()
	}
	w.Cond.Signal()
}
