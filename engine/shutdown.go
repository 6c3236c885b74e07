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

	// ackGrace is how long it waits for a connection that is still open: time
	// enough for an acknowledgment that is on its way.
	ackGrace = 300 * time.Millisecond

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
	cause    error    // set when stopping
	since    tcb.Time // when that was
	cutting  bool     // what the program had aborted before is gone
	finished bool

	cut int // connections that lost data to the stop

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
		if k.at = w.next(k.at); k.at != 0 {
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

// drained reports whether all that is left is closed and acknowledged, and only
// waits for the peer's FIN.
func (w *Worker) drained() bool {
	st := w.stack.Stats()
	open := w.open - w.local.Settled()
	return open == st.Used.Orphans && open == st.InState(tcb.FinWait2)
}

func (w *Worker) beginStopping(cause error) {
	s := &w.shutdown
	if s.cause != nil {
		return
	}
	s.begun, s.cause, s.since = true, cause, w.now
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
	s.cutting = true
	more := w.continueWalk(func(c Conn) {
		if !w.local.Forget(c.handle) && !w.spares(c) {
			_ = c.Abort() // it exists
		}
	})
	if more {
		return true
	}
	s.walk = walk{}
	if st := w.stack.Stats(); w.open == st.InState(tcb.FinWait2) {
		w.flushForGood()
		w.forgetConnections()
		s.finished = true
	}
	return s.finished
}

// spares reports whether a worker that is stopping leaves c alone for now.
func (w *Worker) spares(c Conn) bool {
	st, _ := c.Status()
	if _, onLink := w.stack.Tag(c.handle); onLink && st.State == tcb.FinWait2 {
		return true // for forgetConnections
	}
	if w.shutdown.cause != net.ErrClosed || w.hurry.Load() {
		return false
	}
	waited, held := w.now.Sub(w.shutdown.since), w.streams.holdings(c)
	if held.closing || st.State == tcb.FinWait1 || st.State == tcb.Closing || st.State == tcb.LastAck {
		return waited < lingerFor
	}
	return waited < ackGrace && held.unsent+st.Unsent+st.Unacknowledged > 0
}

// forgetConnections ends the connections whose peers have everything, FIN included.
// Their resets are never transmitted: some systems would drop what is still unread.
func (w *Worker) forgetConnections() {
	for h := w.stack.Next(0); h != 0; h = w.stack.Next(h) {
		_ = w.stack.Abort(h) // it exists
	}
	for w.stack.Stats().Used.Connections > 0 {
		w.stack.Advance(w.now)
	}
	for w.stack.RepliesWaiting() > 0 {
		w.stack.Output(nil) // they have no payload
	}
}

// noteEnd counts a connection's end, and returns the error for OnClose.
func (w *Worker) noteEnd(c Conn, err error) error {
	w.counters.Ended(err)
	s := &w.shutdown
	if s.cause == nil || err == nil {
		return err
	}
	st, _ := c.Status()
	if held := w.streams.holdings(c); s.cutting && !held.aborted && held.unsent+st.Undelivered+st.Unread > 0 {
		s.cut++
	}
	if err != tcb.ErrAborted {
		return err
	}
	return s.cause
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
