package tcb

import "time"

// An octet that we have acknowledged reaches the application, and one that we have
// accepted reaches a peer that keeps reading, unless the application aborts. This
// file keeps to that while a connection ends, and counts the exceptions.

// unreadPatience is how long a failed connection waits for a paused application
// to read on. One that only waits for EventClosed would otherwise wait for ever.
const unreadPatience = 20 * time.Second

type endFlags uint8

const (
	keepsUnread    endFlags = 1 << iota // unreadPatience does not apply
	awaitsDelivery                      // EventDelivered is wanted
	abandoned                           // what is unread will not be delivered
	resetOwed                           // in place of the FIN (SHLD-3)
	surplus                             // an orphan beyond Limits.Orphans, and not counted there
	toldPeerClosed
	sendFailed // since the present delivery began
)

func (c *conn) is(f endFlags) bool { return c.ending&f != 0 }

// heeding reports whether the application still wants anything but the end.
func (c *conn) heeding() bool { return !c.has(orphan) && !c.is(abandoned) }

// outlivesFailure reports whether c has failed and has yet to deliver what came before.
func (c *conn) outlivesFailure() bool { return c.err != 0 && c.rcvQueue.len > 0 && c.heeding() }

// takesCalls reports whether the application can still read and set timers.
func (c *conn) takesCalls() bool { return c.err == 0 || c.outlivesFailure() }

// isOver reports whether nothing but EventClosed is left to tell.
func (c *conn) isOver() bool {
	return c.state.ended() && (!c.heeding() || c.is(toldPeerClosed) || c.err != 0 && c.rcvQueue.len == 0)
}

// owesFIN reports whether a FIN is to follow the queued data.
func (c *conn) owesFIN() bool {
	return c.flags&(finQueued|finSent) == finQueued && !c.is(resetOwed) && (!c.has(orphan) || c.rcvQueue.len == 0)
}

// allDelivered reports whether the peer has acknowledged all that was sent or queued.
func (c *conn) allDelivered() bool { return c.sndQueue.len == 0 && c.flight() == 0 && !c.owesFIN() }

// retire takes a TCB out of the protocol, passing its flow to heir if that is
// not zero. What was received in order can still be consumed.
func (s *Stack) retire(c *conn, state State, heir owner) {
	s.rekey(&c.flow, owner(c.ref), heir)
	s.setState(c, state)
	c.sndNxt = c.sndUna.Add(c.sndQueue.len) // Status.Undelivered
	s.pool.clear(&c.sndQueue)
	s.releaseSender(c)
	s.releaseReassembly(c)
	s.releaseRoute(&c.route)
	c.ackAt = Never
	s.post(c, eventReadable)
}

// fail ends a connection at once. The error is reported after the unread data.
func (s *Stack) fail(c *conn, err Error) {
	if c.state.opening() {
		s.abandonUnread(c) // RFC 9293 §3.10.7.3: text on a SYN is only for ESTABLISHED
	}
	if !c.state.ended() {
		if c.sndQueue.len > 0 && err != ErrAborted && err != ErrClosing {
			s.stats.Undelivered++
		}
		s.retire(c, Closed, 0)
	}
	if c.err == 0 {
		c.err, c.progressAt = err, s.now
		c.raise(EventFailed)
		if c.has(wantsToWrite) { // it may have paused until then
			c.unset(wantsToWrite)
			c.raise(EventWritable)
		}
	}
	s.post(c, eventReadable)
	s.schedule(c)
}

// abort is fail with a reset for the peer where RFC 9293 §3.10.5 sends one.
func (s *Stack) abort(c *conn, err Error) {
	switch c.state {
	case SynReceived, Established, FinWait1, FinWait2, CloseWait:
		s.sendReset(c)
	case Closing, LastAck:
		// The RFC's ABORT is silent here because it takes all data to have
		// arrived. If some has not, the peer would wait for it for ever.
		if !c.has(finSent) || c.sndQueue.len > 0 || c.is(resetOwed) {
			s.sendReset(c)
		}
	}
	s.fail(c, err)
}

// abandonUnread gives up on an application's reading what is queued for it.
func (s *Stack) abandonUnread(c *conn) {
	if c.rcvQueue.len > 0 && c.heeding() {
		s.stats.UnreadDropped++
	}
	c.ending |= abandoned
	s.post(c, eventReadable)
}

// orphanLosesData arranges the reset that tells the peer so (SHLD-3). It waits
// for our own data, which it would otherwise destroy.
func (s *Stack) orphanLosesData(c *conn) {
	c.ending |= resetOwed
	if c.rcvQueue.len > 0 {
		s.discardUnread(c, c.rcvQueue.len)
		s.consumed(c)
	}
	s.checkDelivery(c)
}

// admitOrphan counts c against Limits.Orphans. Beyond the limit it may finish
// delivering, but not wait for the peer to close.
func (s *Stack) admitOrphan(c *conn, finished bool) {
	if s.orphans < s.cfg.Limits.Orphans {
		c.ending &^= surplus
		s.orphans++
		return
	}
	if c.ending |= surplus; finished {
		s.stats.OrphansReset++
		s.abort(c, ErrResources)
	}
}

// checkDelivery takes the steps that were waiting for the peer's acknowledgment.
func (s *Stack) checkDelivery(c *conn) {
	if c.sndQueue.len > 0 || c.err != 0 {
		return
	}
	if c.is(awaitsDelivery) && (c.allDelivered() || c.is(resetOwed)) {
		c.ending &^= awaitsDelivery
		s.post(c, EventDelivered)
	}
	switch {
	case c.is(resetOwed):
		s.abort(c, ErrAborted)
	case c.is(surplus) && c.state == FinWait2:
		s.admitOrphan(c, true)
	}
}

func (s *Stack) freeConn(c *conn) {
	if c.has(orphan) && !c.is(surplus) {
		s.orphans--
	}
	s.discardUnread(c, c.rcvQueue.len)
	s.wheel.stop(c.timer)
	c.generation++
	s.conns.release(c.ref)
}
