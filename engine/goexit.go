package engine

import (
	"cmp"
	"errors"
	"log/slog"
	"runtime/debug"
)

var errLostTurn = errors.New("a worker's turn never ended: handlers must return, and not call t.Fatal or runtime.Goexit")

// loseTurn is deferred by a goroutine that is ending in mid-turn. Unlike a panic, that
// cannot be undone, and TCP cannot go on from half a segment. So the engine fails, and
// all who wait for this worker are told. No handler is called again.
func (w *Worker) loseTurn() {
	cmp.Or(w.engine.cfg.Logger, slog.Default()).Error("the engine stops", "error", errLostTurn, "stack", string(debug.Stack()))
	w.engine.fail(errLostTurn)
	defer w.abandon(errLostTurn)
	defer w.resetAll(errLostTurn)
	later, _, _ := w.mail.take(nil)
	for _, l := range append(w.letters, later...) {
		if l.run != nil {
			w.protect(l.run)
		}
	}
}

// resetAll ends the connections without waiting for their events.
func (w *Worker) resetAll(cause error) {
	if w.heir { // they are still the predecessor's
		return
	}
	s := w.streams
	for h := w.next(0); h != 0; h = w.next(h) {
		c := Conn{w, h}
		if _ = c.Abort(); s != nil && s.of(c) != nil { // it exists
			s.of(c).end(cause)
		}
	}
	if s != nil {
		s.wakeReady(false)
	}
	w.flushForGood()
}
