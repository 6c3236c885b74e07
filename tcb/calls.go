package tcb

// live returns the TCB for a user call that a failed connection cannot serve.
func (s *Stack) live(h Handle) (*conn, error) {
	c := s.lookup(h)
	switch {
	case c == nil:
		return nil, ErrNoConnection
	case c.err != 0:
		return nil, c.err
	}
	return c, nil
}

// readable is live for the calls that go on working while there is data to read.
func (s *Stack) readable(h Handle) (*conn, error) {
	if c := s.lookup(h); c != nil && c.takesCalls() {
		return c, nil
	}
	return s.live(h)
}

// Send is SEND (RFC 9293 §3.10.2). It queues as much of data as there is room
// for and returns how much that was. If it was not all, [EventWritable] follows.
// Once the connection has failed it returns why, even while there is data to read.
func (s *Stack) Send(h Handle, data []byte) (int, error) { return s.send(h, data, asCopy) }

// SendStatic is Send for data that will never change, which the stack may therefore
// keep in place of a copy. It counts against the limits as a copy would.
func (s *Stack) SendStatic(h Handle, data []byte) (int, error) {
	return s.send(h, data, asStatic)
}

// keeping is how send holds its data.
type keeping uint8

const (
	asCopy keeping = iota
	asStatic
	asLent     // part of Stack.offered
	amongLoans // as a copy, which must not hold up the loans that may follow
)

func (s *Stack) send(h Handle, data []byte, how keeping) (int, error) {
	c := s.lookup(h)
	switch {
	case c == nil:
		return 0, ErrNoConnection
	case c.err != 0:
		c.ending |= sendFailed
		return 0, c.err
	case c.has(finQueued):
		return 0, ErrClosing
	}
	if c.sndQueue.len == 0 && len(data) > 0 && !c.state.opening() {
		c.progressAt, c.timerFrom = s.now, s.now
	}
	if s.fitsSmallChunk(c, len(data)) {
		s.queueShort(c, data)
		return len(data), nil
	}
	room := len(data)
	if int(c.sndQueue.len)+room > minBuffer { // that much is within every limit
		room = min(room, int(s.sendRoom(c, how != asCopy)))
	}
	var n int
	switch how {
	case asStatic:
		n = s.pool.borrow(&c.sndQueue, data[:room], nil)
	case asLent:
		n = s.pool.borrow(&c.sndQueue, data[:room], s.offered.holds)
	default:
		n = s.pool.append(&c.sndQueue, data[:room])
	}
	if n < len(data) {
		if c.set(wantsToWrite); s.becameWritable(c) {
			s.post(c, EventWritable)
		}
	}
	s.schedule(c)
	return n, nil
}

// SendUrgent is Send with the URGENT flag: the urgent pointer moves to the end
// of what it queues. New applications should not use it (SHLD-13).
func (s *Stack) SendUrgent(h Handle, data []byte) (int, error) {
	n, err := s.Send(h, data)
	if n > 0 {
		c := s.lookup(h)
		c.sndUp = c.sndNxt.Add(c.backlog())
		c.set(sendUrgent | urgentOwed) // the peer hears of it even through a closed window
	}
	return n, err
}

// Receive is RECEIVE (RFC 9293 §3.10.3). Data is delivered as it comes without
// any call; this one ends a pause.
func (s *Stack) Receive(h Handle) error {
	c, err := s.readable(h)
	if err != nil {
		return err
	}
	if c.is(toldPeerClosed) || c.has(orphan) {
		return ErrClosing
	}
	if c.has(paused) {
		c.unset(paused)
		s.post(c, eventReadable)
	}
	return nil
}

// Pause holds back data and [EventPeerClosed] until Receive.
func (s *Stack) Pause(h Handle) error {
	c, err := s.readable(h)
	if err == nil {
		c.set(paused)
	}
	return err
}

// KeepUnread promises that the application will read on, or call Release or Abort,
// even if the connection fails while it is paused; [EventFailed] tells it of that.
// Without the promise a failed connection drops its unread data, and reports
// [EventClosed], once the application has read nothing for 20 seconds, or has
// refused data because its Send failed.
func (s *Stack) KeepUnread(h Handle) error {
	c, err := s.readable(h)
	if err == nil {
		c.ending |= keepsUnread
	}
	return err
}

// AwaitDelivery has [EventDelivered] reported once, as soon as the peer has
// acknowledged all that is queued, and the FIN if Close has been called by then.
// It is not reported if the connection fails first.
func (s *Stack) AwaitDelivery(h Handle) error {
	c, err := s.live(h)
	if err == nil {
		c.ending |= awaitsDelivery
		s.checkDelivery(c)
	}
	return err
}

// Close is CLOSE (RFC 9293 §3.10.4): a FIN follows the queued data, and
// receiving goes on.
func (s *Stack) Close(h Handle) error {
	c, err := s.live(h)
	if err != nil {
		return err
	}
	if c.has(finQueued) {
		return ErrClosing
	}
	c.set(finQueued)
	switch c.state {
	case SynSent:
		s.fail(c, ErrClosing)
	case Established:
		s.setState(c, FinWait1)
	case CloseWait:
		s.setState(c, LastAck)
	}
	s.schedule(c)
	return nil
}

// Release is Close by an application that will read no more (MAY-1). Data left
// unread or arriving later resets the connection (SHLD-3), but only after the peer
// has acknowledged what was queued. Only [EventTimer], [EventDelivered] and
// [EventClosed] follow, and the wait for the peer is limited.
func (s *Stack) Release(h Handle) error {
	c := s.lookup(h)
	switch {
	case c == nil:
		return ErrNoConnection
	case c.err != 0:
		c.ending |= abandoned
		s.post(c, eventReadable)
		return c.err
	case c.has(orphan):
		return ErrClosing
	}
	c.set(orphan)
	if c.state == FinWait2 {
		c.progressAt = s.now
	}
	s.schedule(c)
	if s.admitOrphan(c, c.sndQueue.len == 0 && !c.state.ended()); c.err != 0 {
		return nil // EventClosed tells
	}
	if c.rcvQueue.len > 0 || c.state.ended() {
		// Not at once: the application may be consuming the last of it just now.
		s.post(c, eventReadable)
	}
	if c.has(finQueued) {
		return nil
	}
	return s.Close(h)
}

// Abort is ABORT (RFC 9293 §3.10.5).
func (s *Stack) Abort(h Handle) error {
	c := s.lookup(h)
	if c == nil {
		return ErrNoConnection
	}
	c.ending |= abandoned
	s.abort(c, ErrAborted)
	return nil
}

// Flush is FLUSH (RFC 9293 §3.9.1.7, MAY-14). It discards the queued data that
// lies to the right of the send window and returns how much that was.
func (s *Stack) Flush(h Handle) (int, error) {
	c, err := s.live(h)
	if err != nil {
		return 0, err
	}
	keep := max(c.sndQueue.len-c.backlog(), c.sndWnd)
	if c.has(probeOut) {
		keep = max(keep, 1) // the peer may have taken it
	}
	flushed := excess(c.sndQueue.len, keep)
	if flushed > 0 {
		s.pool.truncate(&c.sndQueue, keep)
		if c.sndUp = earlier(c.sndUp, c.sndNxt.Add(c.backlog())); keep == 0 {
			c.unset(sendUrgent | urgentOwed)
		}
		if s.becameWritable(c) {
			s.post(c, EventWritable)
		}
		s.checkDelivery(c)
		s.schedule(c)
	}
	return int(flushed), nil
}

// SetTimer has [EventTimer] reported at the given time. Each connection has one
// timer, which [Never] stops.
func (s *Stack) SetTimer(h Handle, at Time) error {
	c, err := s.readable(h)
	if err != nil {
		return err
	}
	c.takeEvent(EventTimer)
	if c.appAt = max(at, s.now); c.appAt < c.armedAt {
		s.arm(c)
	}
	return nil
}
