package kernel

import (
	"syscall"
	"time"

	"github.com/xdptcp/xdptcp/tcb"
)

const (
	// unreadPatience is how long a failed connection waits for a paused application.
	unreadPatience = 20 * time.Second

	// How long a released connection waits for a peer that does not close, and for
	// one that takes no data. A window on loopback opens in large steps.
	closePatience, stallPatience = time.Minute, 5 * time.Minute

	// No event tells of an acknowledgment, so it is looked for, ever less often.
	soonestCheck, latestCheck = 200 * time.Microsecond, 250 * time.Millisecond
)

type readiness struct{ readable, writable, urgent, hungUp, failed bool }

// note records an event of the kernel's, which it does not repeat.
func (s *Stack) note(c *conn, r readiness) {
	if c.err != nil {
		return
	}
	c.readable = c.readable || r.readable
	c.hungUp = c.hungUp || r.hungUp
	c.hasUrgent = c.hasUrgent || r.urgent
	if r.failed {
		s.takeError(c)
	}
	if r.writable && c.err == nil {
		if c.state == tcb.SynSent {
			s.establish(c)
		}
		if c.wantsToWrite {
			c.raise(tcb.EventWritable)
		}
	}
	s.post(c)
}

func (s *Stack) establish(c *conn) {
	s.stats.Connected++
	s.setState(c, tcb.Established)
	c.raise(tcb.EventEstablished)
}

func (s *Stack) takeError(c *conn) {
	if err := c.socket.takeError(); err != nil {
		s.failWith(c, err)
	}
}

// failWith takes the kernel's error. The kernel keeps the data that came before.
func (s *Stack) failWith(c *conn, errno error) {
	err := errorOf(errno)
	switch err {
	case tcb.ErrReset:
		if s.stats.ResetsReceived++; c.state == tcb.SynSent {
			s.establish(c) // or it would have been refused
		}
	case tcb.ErrTimeout:
		s.stats.TimedOut++
	}
	c.finReceived = c.finReceived || errno == syscall.EPIPE // a reset in CLOSE-WAIT
	c.unread, c.readable = c.socket.unread(), true
	s.fail(c, err)
}

func (s *Stack) fail(c *conn, err error) {
	if c.undelivered = len(c.early); c.state != tcb.SynSent { // the kernel would count the SYN
		c.undelivered += c.socket.undelivered(c.finSent)
	}
	if c.undelivered > 0 && err != tcb.ErrAborted && err != tcb.ErrClosing {
		s.stats.Undelivered++
	}
	c.err, c.early, c.progressAt = err, nil, *s.Now
	s.setState(c, tcb.Closed)
	if c.raise(tcb.EventFailed); c.wantsToWrite { // it may have paused until then
		c.raise(tcb.EventWritable)
	}
	s.post(c)
}

func (s *Stack) abort(c *conn, err error) {
	if c.abandoned = true; c.err == nil {
		if c.state != tcb.SynSent {
			s.stats.ResetsSent++
		}
		c.unread = c.socket.unread()
		s.fail(c, err)
		c.socket.reset()
		c.socket = noSocket
	}
	s.post(c)
}

func (s *Stack) notify(c *conn, e tcb.Event, err error) { s.app.Notify(c.handle, c.tag, e, err) }

// dispatch delivers the events of c, in tcb's order, and frees it if it is over.
func (s *Stack) dispatch(c *conn) {
	if len(c.early) > 0 && c.state != tcb.SynSent {
		n := s.write(c, c.early, false)
		c.early = c.early[n:]
	}
	if c.take(tcb.EventEstablished) {
		s.notify(c, tcb.EventEstablished, nil)
	}
	if c.hasUrgent && c.heeding() {
		s.findUrgent(c)
	}
	if c.take(tcb.EventFailed) && c.keepsUnread && c.takesCalls() {
		s.notify(c, tcb.EventFailed, c.err)
	}
	if len(c.early) == 0 && c.take(tcb.EventWritable) && c.heeding() && !c.finQueued && c.takesCalls() {
		c.wantsToWrite = false
		s.notify(c, tcb.EventWritable, nil)
	}
	s.deliver(c)
	if c.take(tcb.EventTimer) && c.takesCalls() {
		s.notify(c, tcb.EventTimer, nil)
	}
	if c.err == nil && c.state != tcb.SynSent && (c.finQueued || c.awaitsDelivery) {
		s.continueEnding(c)
	}
	if c.err != nil && c.takesCalls() && !c.keepsUnread {
		s.awaitReader(c)
	}
	if c.isOver() {
		s.notify(c, tcb.EventClosed, c.err)
		s.release(c)
	}
}

func (c *conn) isOver() bool {
	if c.err != nil {
		return !c.heeding() || c.unread == 0 && (!c.finReceived || c.toldPeerClosed || c.paused)
	}
	return c.state == tcb.Closed
}

func (s *Stack) findUrgent(c *conn) {
	c.hasUrgent = false
	if n := c.socket.urgent(s.readBuffer()); n > c.urgent {
		c.urgent = n
		s.notify(c, tcb.EventUrgent, nil)
	}
}

func (s *Stack) readBuffer() []byte {
	if s.buffer == nil {
		s.buffer = make([]byte, readSize)
	}
	return s.buffer
}

// deliver offers one buffer of data, and takes from the socket only what was consumed.
func (s *Stack) deliver(c *conn) {
	if c.paused || !c.heeding() || c.state == tcb.SynSent {
		return
	}
	if data := s.peek(c); len(data) > 0 {
		// A read ends early at the urgent mark, and says nothing of a FIN behind it.
		more := len(data) == readSize || c.hungUp || c.urgent > 0 || c.err != nil
		c.sendFailed = false
		n := min(max(s.app.Deliver(c.handle, c.tag, data), 0), len(data))
		s.consume(c, n)
		c.paused = c.paused || n < len(data)
		if c.readable = more || n < len(data) || c.err != nil; c.readable && !c.paused {
			s.post(c)
		}
		if n == 0 && c.sendFailed && !c.keepsUnread && c.appAt == tcb.Never {
			s.abandonUnread(c) // it reads only what it can answer
		}
	}
	if c.finReceived && c.unread == 0 && !c.paused && !c.toldPeerClosed && c.heeding() {
		c.toldPeerClosed = true
		s.notify(c, tcb.EventPeerClosed, nil)
	}
}

func (s *Stack) peek(c *conn) []byte {
	if !c.readable {
		return nil
	}
	n, ended, err := c.socket.peek(s.readBuffer())
	switch {
	case n > 0:
		return s.buffer[:n]
	case c.err != nil:
		c.unread = 0
	case err != nil:
		s.failWith(c, err)
	case ended && !c.finReceived:
		if c.finReceived = true; !c.finQueued {
			s.setState(c, tcb.CloseWait)
		}
	}
	c.readable = false
	return nil
}

func (s *Stack) consume(c *conn, n int) {
	if n == 0 || c.socket == noSocket {
		return
	}
	c.socket.discard(s.buffer[:n])
	s.stats.BytesIn += uint64(n)
	if c.urgent = max(c.urgent-n, 0); c.err != nil {
		c.unread, c.progressAt = c.socket.unread(), *s.Now
	}
}

func (s *Stack) abandonUnread(c *conn) {
	if c.heeding() {
		s.stats.UnreadDropped++
	}
	c.abandoned = true
}

// awaitReader limits the wait for an application that may only be waiting for the end.
func (s *Stack) awaitReader(c *conn) {
	if c.checkAt = c.progressAt.Add(unreadPatience); c.checkAt <= *s.Now {
		s.abandonUnread(c)
	}
	s.arm(c)
}

// continueEnding sends the FIN and takes the steps that wait for the peer.
func (s *Stack) continueEnding(c *conn) {
	if c.orphan {
		// The reset that tells of lost data (SHLD-3) waits for ours, which it would destroy.
		if n := len(s.peek(c)); n > 0 {
			c.resetOwed = true
			s.consume(c, n)
			s.post(c)
		}
		if c.err != nil {
			return
		}
	}
	if c.finQueued && !c.finSent && !c.resetOwed && len(c.early) == 0 {
		c.finSent = c.socket.closeWrite()
		s.expectEvent()
	}
	if !c.awaitsDelivery && !c.orphan && !c.toldPeerClosed {
		return
	}
	st := c.socket.status(c.finSent)
	if st.State == tcb.Closed {
		if s.takeError(c); c.err != nil {
			return
		}
	}
	left := len(c.early) + st.Unsent + st.Unacknowledged
	if left != c.undelivered {
		c.undelivered, c.progressAt = left, *s.Now
	}
	finAcked := st.State == tcb.FinWait2 || st.State == tcb.Closed
	delivered := left == 0 && (finAcked || !c.finQueued || c.resetOwed)
	if delivered && c.awaitsDelivery {
		c.awaitsDelivery = false
		if s.notify(c, tcb.EventDelivered, nil); c.posted {
			return // it has made a call, which comes first
		}
	}
	switch {
	case delivered && c.resetOwed:
		s.abort(c, tcb.ErrAborted)
	case st.State == tcb.Closed && (c.toldPeerClosed || c.orphan && c.finReceived):
		s.setState(c, tcb.Closed)
	default:
		if c.finSent && st.State != tcb.Closed {
			s.setState(c, st.State)
		}
		s.checkLater(c, left)
	}
}

func (s *Stack) checkLater(c *conn, left int) {
	waited := s.Now.Sub(c.progressAt)
	switch {
	case c.orphan && (waited >= stallPatience || waited >= closePatience && left == 0):
		s.stats.TimedOut++
		s.abort(c, tcb.ErrTimeout)
	case c.awaitsDelivery || c.resetOwed:
		c.checkAt = s.Now.Add(min(max(waited/2, soonestCheck), latestCheck))
	case c.orphan:
		c.checkAt = s.Now.Add(time.Second)
	}
	s.arm(c)
}
