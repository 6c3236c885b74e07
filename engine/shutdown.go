package engine

import (
	"net"
	"time"

	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/tcb"
)

const (
	// lingerFor is how long Close waits for data that the program has already
	// closed behind, as the kernel would go on sending it after exit.
	lingerFor = 2 * time.Second

	// drainPoll is how often Shutdown counts the connections.
	drainPoll = 5 * time.Millisecond

	// walkStep connections are visited in a turn, so that what they send fits
	// in the turn's frames.
	walkStep = link.TxBatch / 2
)

// shutdown is a worker's way to its end: optionally draining, for
// [Engine.Shutdown], and then stopping.
type shutdown struct {
	begun    bool
	cause    error // set when stopping
	lingerTo tcb.Time
	finished bool

	walk walk
}

// walk visits the connections over several turns.
type walk struct {
	at   tcb.Handle
	done bool
}

// continueWalk reports whether any connection is left to visit.
func (w *Worker) continueWalk(visit func(Conn)) (more bool) {
	k := &w.shutdown.walk
	for n := 0; n < walkStep && !k.done; n++ {
		if k.at = w.stack.Next(k.at); k.at != 0 {
			visit(Conn{w, k.at})
		}
		k.done = k.at == 0
	}
	return !k.done
}

func (w *Worker) beginDraining() {
	if s := &w.shutdown; !s.begun {
		s.begun = true
		s.walk = walk{}
	}
}

func (w *Worker) beginStopping(cause error) {
	s := &w.shutdown
	if s.cause != nil {
		return
	}
	s.begun, s.cause, s.lingerTo = true, cause, w.now
	if cause == net.ErrClosed {
		s.lingerTo = w.now.Add(lingerFor)
	}
	for _, b := range w.bindings.byTag {
		if b != nil && b.server != nil {
			w.unlisten(b)
		}
	}
	s.walk = walk{}
}

// continueShutdown reports whether it has more to do at once.
func (w *Worker) continueShutdown() bool {
	s := &w.shutdown
	if s.cause == nil {
		return w.continueWalk(w.announceShutdown)
	}
	lingering := w.now < s.lingerTo && !w.hurry.Load()
	more := w.continueWalk(func(c Conn) {
		if !lingering || !stillDelivering(c) {
			_ = c.Abort() // it exists
		}
	})
	if !more && w.open > 0 {
		s.walk = walk{}
	}
	if w.open == 0 {
		w.flushForGood()
		s.finished = true
	}
	return more || s.finished
}

// noteEnd counts a connection's end, and returns the error for OnClose.
func (w *Worker) noteEnd(_ Conn, err error) error {
	w.counters.Ended(err)
	if cause := w.shutdown.cause; cause != nil && err == tcb.ErrAborted {
		return cause
	}
	return err
}

func stillDelivering(c Conn) bool {
	st, _ := c.Status()
	return st.State == tcb.FinWait1 || st.State == tcb.Closing || st.State == tcb.LastAck ||
		c.Worker().streams.holdsClosedData(c)
}

// flushForGood sends the last resets, giving a stuck device a moment at most.
func (w *Worker) flushForGood() {
	for stalls := 0; stalls < 20; {
		if w.transmit() > 0 {
			continue
		}
		if !w.port.Backlog() {
			break
		}
		stalls++
		time.Sleep(retryTxAfter)
	}
}
