package kernel

import "github.com/xdptcp/xdptcp/tcb"

// maxUnsent bounds what may be queued beyond the data in flight, and maxEarly what
// may be before the handshake has ended.
const maxUnsent, maxEarly = 256 << 10, 64 << 10

// live returns the connection for a call that a failed one cannot serve.
func (s *Stack) live(h tcb.Handle) (*conn, error) {
	c := s.lookup(h)
	if c == nil {
		return nil, tcb.ErrNoConnection
	}
	return c, c.err
}

// readable is live for the calls that go on working while there is data to read.
func (s *Stack) readable(h tcb.Handle) (*conn, error) {
	c, err := s.live(h)
	if c != nil && c.takesCalls() {
		return c, nil
	}
	return c, err
}

// Send is [tcb.Stack.Send], but the data leaves at once.
func (s *Stack) Send(h tcb.Handle, data []byte) (int, error) { return s.send(h, data, false) }

// SendUrgent is [tcb.Stack.SendUrgent].
func (s *Stack) SendUrgent(h tcb.Handle, data []byte) (int, error) { return s.send(h, data, true) }

func (s *Stack) send(h tcb.Handle, data []byte, urgent bool) (n int, err error) {
	c, err := s.live(h)
	switch {
	case c == nil:
		return 0, err
	case err != nil:
	case c.finQueued:
		return 0, tcb.ErrClosing
	case len(data) == 0:
	case c.state != tcb.SynSent && len(c.early) == 0:
		n = s.write(c, data, urgent)
	case !urgent: // which has to wait, as only the socket can mark it
		n = min(len(data), max(min(maxEarly, s.SendBuffer)-len(c.early), 0))
		c.early = append(c.early, data[:n]...)
	}
	if c.err != nil {
		c.sendFailed = true
		return 0, c.err
	}
	c.wantsToWrite = c.wantsToWrite || n < len(data)
	return n, nil
}

func (s *Stack) write(c *conn, data []byte, urgent bool) int {
	n, err := c.socket.send(data, urgent)
	if err != nil {
		s.failWith(c, err)
	}
	s.stats.BytesOut += uint64(n)
	s.expectEvent()
	return n
}

// Flush is [tcb.Stack.Flush]. The kernel gives nothing back, so it discards nothing.
func (s *Stack) Flush(h tcb.Handle) (int, error) {
	_, err := s.live(h)
	return 0, err
}

// Pause is [tcb.Stack.Pause].
func (s *Stack) Pause(h tcb.Handle) error {
	c, err := s.readable(h)
	if err == nil {
		c.paused = true
	}
	return err
}

// Receive is [tcb.Stack.Receive].
func (s *Stack) Receive(h tcb.Handle) error {
	c, err := s.readable(h)
	switch {
	case err != nil:
	case c.toldPeerClosed || c.orphan:
		return tcb.ErrClosing
	case c.paused:
		c.paused = false
		s.post(c)
	}
	return err
}

// KeepUnread is [tcb.Stack.KeepUnread].
func (s *Stack) KeepUnread(h tcb.Handle) error {
	c, err := s.readable(h)
	if err == nil {
		c.keepsUnread = true
	}
	return err
}

// AwaitDelivery is [tcb.Stack.AwaitDelivery].
func (s *Stack) AwaitDelivery(h tcb.Handle) error {
	c, err := s.live(h)
	if err == nil {
		c.awaitsDelivery, c.progressAt = true, *s.Now
		s.post(c)
	}
	return err
}

// Close is [tcb.Stack.Close].
func (s *Stack) Close(h tcb.Handle) error {
	c, err := s.live(h)
	switch {
	case err != nil:
		return err
	case c.finQueued:
		return tcb.ErrClosing
	case c.state == tcb.SynSent:
		s.abort(c, tcb.ErrClosing)
	case c.state == tcb.CloseWait:
		s.setState(c, tcb.LastAck)
	default:
		s.setState(c, tcb.FinWait1)
	}
	c.finQueued = true
	s.post(c)
	return nil
}

// Release is [tcb.Stack.Release].
func (s *Stack) Release(h tcb.Handle) error {
	c, err := s.live(h)
	switch {
	case c == nil:
		return err
	case err != nil:
		c.abandoned = true
	case c.orphan:
		return tcb.ErrClosing
	default:
		c.orphan, c.readable, c.progressAt = true, true, *s.Now
		_ = s.Close(h) // it may have been
	}
	s.post(c)
	return err
}

// Abort is [tcb.Stack.Abort].
func (s *Stack) Abort(h tcb.Handle) error {
	c := s.lookup(h)
	if c == nil {
		return tcb.ErrNoConnection
	}
	s.abort(c, tcb.ErrAborted)
	return nil
}

// Settled returns how many connections are released and acknowledged, and only wait
// for the peer's FIN.
func (s *Stack) Settled() (n int) {
	for _, c := range s.conns {
		if c.inUse && c.orphan && c.state == tcb.FinWait2 {
			n++
		}
	}
	return n
}

// Forget is Abort without a reset, for a connection whose peer has everything, FIN
// included. For any other handle it does nothing and returns false.
func (s *Stack) Forget(h tcb.Handle) bool {
	if st, _ := s.Status(h); st.State != tcb.FinWait2 || st.Unread > 0 {
		return false
	}
	c := s.lookup(h)
	s.fail(c, tcb.ErrAborted)
	c.socket.close()
	c.socket, c.abandoned = noSocket, true
	return true
}

// SetTimer is [tcb.Stack.SetTimer].
func (s *Stack) SetTimer(h tcb.Handle, at tcb.Time) error {
	c, err := s.readable(h)
	if err == nil {
		c.take(tcb.EventTimer)
		c.appAt = at
		s.arm(c)
	}
	return err
}

// Options is [tcb.Stack.Options].
func (s *Stack) Options(h tcb.Handle) (tcb.Options, error) {
	if c := s.lookup(h); c != nil {
		return c.options, nil
	}
	return tcb.Options{}, tcb.ErrNoConnection
}

// SetOptions is [tcb.Stack.SetOptions].
func (s *Stack) SetOptions(h tcb.Handle, o tcb.Options) error {
	c := s.lookup(h)
	if c == nil {
		return tcb.ErrNoConnection
	}
	o, err := complete(o)
	if err != nil {
		return err
	}
	if c.socket != noSocket {
		c.socket.change(&c.options, &o, c.remote.Addr().Is4())
	}
	c.options = o
	return nil
}
