package tcb

// Application is the user of RFC 9293 §3.9.1. Its methods are called from
// Input and Advance only, and may make any user call.
type Application interface {
	// Deliver offers the next octets of the stream, which are valid only during
	// the call, and returns how many were consumed. Consuming fewer than all
	// pauses delivery until [Stack.Receive]; the rest is kept and the window
	// closes.
	Deliver(h Handle, tag Tag, data []byte) int

	// Notify reports an event. Kinds that it does not know must be ignored.
	Notify(h Handle, tag Tag, event Event, err error)
}

// Event is a signal from TCP to its user.
type Event uint8

// The events.
const (
	// EventEstablished is the first event of an accepted connection.
	EventEstablished Event = iota
	// EventSoftError reports an ICMP error or excessive retransmissions (MUST-47).
	EventSoftError
	// EventUrgent means that the urgent pointer has advanced (MUST-32).
	EventUrgent
	// EventPeerClosed follows the last octet from the peer.
	EventPeerClosed
	// EventWritable follows a short Send once there is room again, or Send would fail.
	EventWritable
	// EventTimer is the timer of SetTimer.
	EventTimer
	// EventClosed is the last event. Its error is nil after an orderly close in
	// both directions (MUST-12). The data that came before an error comes first.
	EventClosed
	// EventFailed gives the error at once when unread data holds EventClosed back.
	// It is reported only after [Stack.KeepUnread].
	EventFailed
	// EventDelivered follows [Stack.AwaitDelivery].
	EventDelivered

	// eventReadable has dispatch look at the receive queue and at whether the
	// connection is over. It is not reported.
	eventReadable
)

type eventSet uint16

func (c *conn) takeEvent(e Event) bool {
	if c.events&(1<<e) == 0 {
		return false
	}
	c.events &^= 1 << e
	return true
}

// raise records an event while a segment is processed; Input dispatches it.
func (c *conn) raise(e Event) { c.events |= 1 << e }

// post records an event for the next Advance.
func (s *Stack) post(c *conn, e Event) {
	c.raise(e)
	s.enqueue(&s.pending, inPending, c)
}

func (s *Stack) notify(c *conn, e Event, err error) { s.app.Notify(c.handle(), c.tag, e, err) }

// signal delivers all but the last event. User calls never free a TCB, so c
// stays valid, although it may have ended.
func (s *Stack) signal(c *conn) {
	if c.takeEvent(EventEstablished) {
		s.notify(c, EventEstablished, nil)
	}
	if c.events&^(1<<eventReadable|1<<EventTimer) != 0 {
		s.signalNews(c)
	}
	if c.takeEvent(eventReadable) {
		s.deliverQueued(c)
	}
	if c.takeEvent(EventTimer) && c.takesCalls() {
		s.notify(c, EventTimer, nil)
	}
}

// signalNews delivers the events that most connections never have.
func (s *Stack) signalNews(c *conn) {
	if c.takeEvent(EventSoftError) && c.heeding() && c.err == 0 {
		s.notify(c, EventSoftError, c.softErr.orNil())
	}
	if c.takeEvent(EventUrgent) && c.heeding() {
		s.notify(c, EventUrgent, nil)
	}
	if c.takeEvent(EventDelivered) {
		s.notify(c, EventDelivered, nil)
	}
	if c.takeEvent(EventFailed) && c.is(keepsUnread) && c.outlivesFailure() {
		s.notify(c, EventFailed, c.err)
	}
	if c.takeEvent(EventWritable) {
		if c.heeding() && !c.has(finQueued) && c.takesCalls() {
			s.notify(c, EventWritable, nil)
		}
		s.schedule(c) // a short segment may have waited for more
	}
}

// dispatch delivers the events of c and frees it if it is over.
func (s *Stack) dispatch(c *conn) {
	if s.signal(c); c.isOver() {
		if c.takeEvent(EventDelivered) { // raised by the last delivery
			s.notify(c, EventDelivered, nil)
		}
		s.notify(c, EventClosed, c.err.orNil())
		s.freeConn(c)
	}
}

// deliver offers data and returns how much the application took.
func (s *Stack) deliver(c *conn, data []byte) int {
	n := s.app.Deliver(c.handle(), c.tag, data)
	if n >= len(data) {
		return len(data)
	}
	c.set(paused)
	return max(n, 0)
}

func (s *Stack) deliverQueued(c *conn) {
	if c.state.opening() {
		return // RFC 9293 §3.10.7.3: text on a SYN waits for ESTABLISHED
	}
	for c.rcvQueue.len > 0 && !c.has(paused) && c.heeding() {
		c.ending &^= sendFailed
		n := s.deliverLoan(c, loan{s.pool.front(&c.rcvQueue), s.pool.holdsOf(c.rcvQueue.head)})
		if s.discardUnread(c, uint32(n)); c.has(paused) {
			s.squeeze(c)
		}
		s.consumed(c)
		switch {
		case c.err == 0:
		case n > 0:
			c.progressAt = s.now
		case c.is(sendFailed) && !c.is(keepsUnread) && c.appAt == Never:
			s.abandonUnread(c) // it reads only what it can answer
		}
	}
	if c.has(orphan) && c.rcvQueue.len > 0 {
		s.orphanLosesData(c)
	} else if c.has(orphan) {
		s.schedule(c) // the FIN has waited to see if anything is left unread
	}
	if c.has(finReceived) && c.rcvQueue.len == 0 && !c.has(paused) && !c.is(toldPeerClosed) && c.heeding() {
		c.ending |= toldPeerClosed
		s.notify(c, EventPeerClosed, nil)
	}
}
