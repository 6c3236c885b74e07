package engine

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

// A goroutine cannot move, so an engine gives way only once the program has closed
// every TCPConn. Meanwhile new connections are parked: they stay paused in TCP and
// get no TCPConn, and so move like any other. Closed ones move once TCP has their data.

// streamName is the Handler.Name of all TCPConns.
const streamName = "net.Conn"

// What is saved for them.
const (
	savedParked = iota + 1
	savedClosed
)

var errStreamOpen = errors.New("a net.Conn is open, and its goroutine cannot move: have Takeover.Drain close them all, or raise Takeover.Patience")

// parked is a connection of the streams' handlers that has no TCPConn.
type parked struct {
	closed bool // by a predecessor's program
	link   seg.Link
}

// makeMovable lets a handler of streams have parked connections. A listener's parks new ones.
func (s *streams) makeMovable(w *Worker, h *Handler) {
	if w.engine.cfg.Takeover.Program == "" {
		return
	}
	usual := *h
	orElse := func(f, otherwise func(Conn)) func(Conn) {
		return func(c Conn) {
			if s.of(c) != nil {
				f(c)
			} else if otherwise != nil {
				otherwise(c)
			}
		}
	}
	unlessParked := func(f func(Conn, error)) func(Conn, error) {
		return func(c Conn, err error) {
			if s.of(c) != nil {
				f(c, err)
			}
		}
	}
	h.Name, h.OnSave, h.OnRestore = streamName, s.onSave, w.restoreParked
	h.OnEOF, h.OnWritable, h.OnDelivered = orElse(usual.OnEOF, nil), orElse(usual.OnWritable, nil), orElse(usual.OnDelivered, nil)
	h.OnUrgent, h.OnTimer = orElse(usual.OnUrgent, nil), orElse(usual.OnTimer, abortLingering)
	h.OnFail, h.OnSoftError, h.OnClose = unlessParked(usual.OnFail), unlessParked(usual.OnSoftError), unlessParked(usual.OnClose)
	h.OnData = func(c Conn, data []byte) int {
		if s.of(c) == nil { // closed, and about to be told so
			return 0
		}
		return usual.OnData(c, data)
	}
	if h.Admit != nil {
		h.OnOpen = func(c Conn) { w.openOrPark(c, usual.OnOpen) }
	}
	h.OnWake = func(c Conn) { w.unpark(c, h.OnOpen) }
}

func (w *Worker) openOrPark(c Conn, open func(Conn)) {
	if !w.engine.succession.draining.Load() {
		open(c)
		return
	}
	_ = c.Pause() // it has just opened
	*w.parked.Of(c), w.toUnpark = parked{link: w.in.Link}, append(w.toUnpark, c)
}

// unpark gives a connection to its listener, or ends it if there is none.
func (w *Worker) unpark(c Conn, open func(Conn)) {
	tag, _ := c.stack().Tag(c.handle)
	switch p := w.parked.Of(c); {
	case w.streams != nil && w.streams.of(c) != nil: // woken twice
	case p.closed:
		_ = c.Close() // it may have been
	case !w.bindings.byTag[tag].listening:
		_ = c.Abort() // as closing the listener would have
	default:
		_ = c.Resume() // it exists
		w.in.Link = p.link
		open(c)
		if st, _ := c.Status(); st.Err != nil && w.streams.of(c) != nil {
			w.streams.of(c).fail(st.Err)
		}
	}
}

// abortLingering is for a closed connection whose time to linger has ended.
func abortLingering(c Conn) {
	if st, _ := c.Status(); st.Unsent+st.Unacknowledged > 0 {
		_ = c.Abort() // it exists
	}
}

// leftoverStreams is the handler for those that were dialled, or whose listener is gone.
func (w *Worker) leftoverStreams() *Handler {
	return &Handler{
		Name: streamName, OnRestore: w.restoreParked, OnSave: w.saveParked, OnTimer: abortLingering,
		OnWake: func(c Conn) { w.unpark(c, nil) },
	}
}

func (s *streams) onSave(c Conn, state *StateWriter) {
	switch conn := s.of(c); {
	case conn == nil:
		c.worker.saveParked(c, state)
	case conn.leftToTCP():
		state.Uint(savedClosed)
	default:
		state.err = errStreamOpen
	}
}

func (w *Worker) saveParked(c Conn, state *StateWriter) {
	if p := w.parked.Of(c); p.closed {
		state.Uint(savedClosed)
	} else {
		state.Uint(savedParked)
		state.Uint(uint64(p.link))
	}
}

func (w *Worker) restoreParked(c Conn, state *StateReader) error {
	closed, link := state.Uint() == savedClosed, min(state.Uint(), uint64(len(w.links)-1))
	*w.parked.Of(c) = parked{closed, seg.Link(link)}
	return c.Wake()
}

// leftToTCP reports whether the program has closed c, and TCP has all that is left to do.
func (c *TCPConn) leftToTCP() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.closing && c.out.Len() == 0 && !c.unread && c.linger != 0
}

// openStreams counts the TCPConns that cannot move.
func (w *Worker) openStreams() (n int) {
	if w.streams == nil {
		return 0
	}
	for _, pages := range [][]*page[*TCPConn]{w.streams.conns.wire, w.streams.conns.local} {
		for _, p := range pages {
			for i := 0; p != nil && p.inUse > 0 && i < len(p.slots); i++ {
				if c := p.slots[i].value; c != nil && !c.leftToTCP() {
					n++
				}
			}
		}
	}
	return n
}

// drainStreams waits until the program has closed its TCPConns. Unless the engine is then
// taken over, undo must follow, also after an error.
func (e *Engine) drainStreams(ctx context.Context) (undo func(), err error) {
	cfg := &e.cfg.Takeover
	tell := func(draining bool) error {
		if e.succession.draining.Store(draining); cfg.Drain == nil {
			return nil
		}
		return guarded(func() error { cfg.Drain(draining); return nil })
	}
	undo = func() {
		_ = tell(false) // it has panicked before, and that is logged
		for _, w := range e.workers {
			_ = w.Do(func() { // if the engine is stopping, they end with it
				for _, c := range w.toUnpark {
					_ = c.Wake()
				}
				w.toUnpark = nil
			})
		}
	}
	err = tell(true)
	for end := time.Now().Add(cfg.patience()); err == nil; time.Sleep(drainPoll) {
		var open int
		if open, err = e.countStreams(ctx); open == 0 {
			break
		}
		if time.Now().After(end) {
			err = fmt.Errorf("%w (%d after %v)", errStreamOpen, open, cfg.patience())
		}
	}
	return undo, err
}

func (e *Engine) countStreams(ctx context.Context) (open int, err error) {
	counts := make(chan int, len(e.workers))
	for _, w := range e.workers {
		if err := w.Do(func() { counts <- w.openStreams() }); err != nil {
			return 0, err
		}
	}
	for range e.workers {
		select {
		case n := <-counts:
			open += n
		case <-ctx.Done():
			return 0, context.Cause(ctx)
		}
	}
	return open, nil
}
