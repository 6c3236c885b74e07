package engine

import (
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/xdptcp/xdptcp/engine/internal/stream"
	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

// closePatience is how long a closed connection waits for a peer that takes none
// of the data that TCP has had no room for, or that a reset is to follow.
const closePatience = 2 * time.Minute

// workerSide is the worker's side of a TCPConn.
//
// The errors of Conn's methods are ignored here: they mean that the connection
// has ended, which OnClose reports, or that the step was taken before.
type workerSide struct {
	conn     Conn
	dialling chan<- error // until the outcome has been sent

	closing  bool
	gaveUp   bool // on delivering what was written
	closedAt time.Duration
	giveUpAt time.Duration
	left     int // bytes not yet acknowledged, when last seen
}

// streams joins a worker's TCPConns to the handler API.
type streams struct {
	conns   Store[*TCPConn]
	stack   *tcb.Stack
	pool    *stream.Pool
	charged int          // how much of the pool the stack counts in Limits.Memory
	dialler [2]Handler   // by whether ECN is requested
	ready   []*sync.Cond // to signal when the turn's frames have left
	wokeOne atomic.Bool  // a sharing worker has, and waits for the processor

	lastStream int  // one more than the place in ready of a call that streams
	wokeStream bool // since a stand-in cleared it
}

// useStreams is called before a worker's first TCPConn.
func (w *Worker) useStreams() *streams {
	if w.streams == nil {
		s := &streams{stack: w.stack, pool: stream.NewPool(w.stack.Stats().Limits.Memory / 4)} // all that Reserve grants
		for ecn := range s.dialler {
			s.dialler[ecn] = s.handler(Options{RequestECN: ecn == 1})
			s.dialler[ecn].OnOpen = func(c Conn) { s.of(c).reportDial(nil) }
			s.makeMovable(w, &s.dialler[ecn])
		}
		w.streams = s
		w.reviewSharing()
		w.startRelief()
	}
	return w.streams
}

func (s *streams) of(c Conn) *TCPConn { return *s.conns.Of(c) }

func (s *streams) adopt(c *TCPConn, conn Conn, on seg.Link) {
	e := c.worker.engine
	c.conn, c.local, c.remote = conn, e.withZone(conn.LocalAddr(), on), e.withZone(conn.RemoteAddr(), on)
	c.in.Pool, c.out.Pool = s.pool, s.pool
	*s.conns.Of(conn) = c
}

func (s *streams) handler(o Options) Handler {
	return Handler{
		Options:     o,
		OnData:      func(c Conn, data []byte) int { return s.of(c).receive(data) },
		OnEOF:       func(c Conn) { s.of(c).receiveEOF() },
		OnWritable:  func(c Conn) { s.of(c).serve() },
		OnTimer:     func(c Conn) { s.of(c).serve() },
		OnDelivered: func(c Conn) { s.of(c).serve() },
		OnFail:      func(c Conn, err error) { s.of(c).fail(err) },
		OnUrgent:    func(c Conn) { s.of(c).noteUrgent() },
		OnSoftError: func(c Conn, err error) { s.of(c).noteSoftError(err) },
		OnClose: func(c Conn, err error) {
			s.of(c).end(err)
			*s.conns.Of(c) = nil
		},
	}
}

// wakeReady hands a whole turn's work to the goroutines at once.
func (s *streams) wakeReady(sharing bool) {
	if len(s.ready) > 0 && sharing {
		s.wokeOne.Store(len(s.ready) == 1)
	}
	if s.lastStream > 0 { // Go runs the last to be woken first
		first, last := &s.ready[s.lastStream-1], &s.ready[len(s.ready)-1]
		*first, *last, s.lastStream, s.wokeStream = *last, *first, 0, true
	}
	for _, cond := range s.ready {
		cond.Signal()
	}
	clear(s.ready)
	s.ready = s.ready[:0]
	s.charge()
}

// charge has TCP's queues make way for the pool. It comes after the fact, since
// goroutines cannot ask the stack and should not wait for the worker.
func (s *streams) charge() {
	used := s.pool.Used()
	if used < s.charged {
		s.charged = s.stack.Reserve(s.charged, used)
	}
	for granted := 1; granted > 0 && s.charged < used; s.charged += granted {
		granted = s.stack.Reserve(0, used-s.charged) // one buffer's share at a time
	}
}

// wake is called with the lock held.
func (c *TCPConn) wake(w *stream.Waiter) {
	s := c.worker.streams
	if w.Rouse() {
		s.ready = append(s.ready, &w.Cond)
		if w == &c.writer || c.paused {
			s.lastStream = len(s.ready)
		}
	}
}

func (c *TCPConn) reportDial(err error) {
	if c.dialling != nil {
		c.dialling <- err
		c.dialling = nil
	}
}

func (c *TCPConn) receive(data []byte) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	n := len(data)
	switch {
	case c.readClosed:
	case c.closed:
		c.unread = true
		c.post()
	default:
		c.in.Touch(c.worker.Now())
		n = c.in.Write(data)
		c.received += int64(n)
		c.paused = n < len(data)
		c.wake(&c.reader)
	}
	return n
}

func (c *TCPConn) receiveEOF() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.eof = true
	c.wake(&c.reader)
}

func (c *TCPConn) noteUrgent() {
	st, _ := c.conn.Status()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.urgentIn = c.received + int64(st.Urgent)
	select {
	case c.urgent <- struct{}{}:
	default:
	}
}

// noteSoftError fails a dial on an ICMP error, as Linux does.
func (c *TCPConn) noteSoftError(err error) {
	if c.dialling != nil && !errors.Is(err, syscall.ETIMEDOUT) {
		c.reportDial(err)
		_ = c.conn.Abort()
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.softErr = err
	select {
	case c.softErrs <- err:
	default:
	}
}

// fail ends writing. Reading goes on until TCP has no more.
func (c *TCPConn) fail(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.endWriting(err)
}

func (c *TCPConn) end(err error) {
	c.reportDial(err)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.endWriting(err)
	c.ended = true
	c.in.Disown()
	c.wake(&c.reader)
}

func (c *TCPConn) endWriting(err error) {
	if c.out.Len() > 0 && c.linger != 0 || c.gaveUp {
		// TCP counts only its own queue, and takes our giving up for the program's abort.
		if st, _ := c.conn.Status(); st.Undelivered == 0 || c.gaveUp {
			c.worker.counters.Undelivered++
		}
	}
	c.err, c.urgentOut = err, 0
	c.out.Truncate(0)
	c.wake(&c.writer)
}

// serve does what the program has asked for, as far as TCP has room.
func (c *TCPConn) serve() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.posted = false; c.ended {
		return
	}
	if w := c.worker; w.relief.brief && c.out.Len()+len(c.lent.Bytes()) > briefSend && !w.shutdown.begun {
		c.post()
		return
	}
	c.out.Touch(c.worker.Now())
	c.sendOut()
	if c.out.Roomy() && len(c.lent.Bytes()) == 0 {
		c.wake(&c.writer)
	}
	if c.paused && (c.in.Roomy() || c.readClosed) {
		c.paused = false
		_ = c.conn.Resume()
	}
	if c.closed {
		c.continueClosing()
	} else if c.writeClosed && c.out.Len() == 0 {
		_ = c.conn.CloseWrite()
	}
}

func (c *TCPConn) sendOut() {
	for c.out.Len() > 0 {
		var n int
		data := c.out.Front()
		if c.urgentOut > 0 {
			data = data[:min(len(data), c.urgentOut)]
			n, _ = c.conn.SendUrgent(data)
			c.urgentOut -= n
		} else {
			n, _ = c.conn.Send(data)
		}
		c.out.Discard(n)
		if n < len(data) {
			return
		}
	}
	if lent := c.lent.Bytes(); len(lent) > 0 {
		n, _ := c.conn.Send(lent)
		c.lent.Set(lent[n:])
	}
}

// continueClosing runs after Close, and again on its timer. A reset always waits
// for a later turn, so that what a socket would have sent at once has left.
func (c *TCPConn) continueClosing() {
	now, first := c.worker.Now(), !c.closing
	st, _ := c.conn.Status()
	left := c.out.Len() + st.Unsent + st.Unacknowledged
	progressed := left < c.left
	c.left = left
	if first {
		c.closing, c.closedAt = true, now
	}
	if c.linger >= 0 {
		c.giveUpAt = c.closedAt + c.linger
	} else if first || progressed {
		c.giveUpAt = now + closePatience
	}
	resetOwed := c.unread || c.linger == 0
	delivered, overdue := left == 0, now >= c.giveUpAt && now > c.closedAt
	switch {
	case st.Err != nil, delivered && resetOwed:
		_ = c.conn.Abort()
	case overdue && !delivered:
		c.gaveUp = c.linger != 0
		_ = c.conn.Abort()
	case st.Unread > 0: // no event tells that a pause has drained
		_ = c.conn.SetTimer(min(max((now-c.closedAt)/2, time.Millisecond), max(c.giveUpAt-now, 1)))
	case resetOwed && c.out.Len() == 0:
		_ = c.conn.AwaitDelivery()
		fallthrough
	case c.out.Len() > 0:
		_ = c.conn.SetTimer(max(c.giveUpAt-now, 1))
	default:
		_ = c.conn.Close()
		if _ = c.conn.StopTimer(); c.linger > 0 && !delivered {
			_ = c.conn.SetTimer(c.giveUpAt - now)
		}
	}
}

// holdings is what a TCPConn knows of its end and TCP does not.
type holdings struct {
	unsent  int
	closing bool // with data or a reset still to give to TCP
	aborted bool // by the program
}

// holdings returns the zero value if conn is no TCPConn.
func (s *streams) holdings(conn Conn) holdings {
	if s == nil || s.of(conn) == nil {
		return holdings{}
	}
	c := s.of(conn)
	c.mu.Lock()
	defer c.mu.Unlock()
	aborted := c.closed && c.linger == 0
	return holdings{c.out.Len(), c.closing && (c.out.Len() > 0 || c.unread || aborted), aborted}
}
