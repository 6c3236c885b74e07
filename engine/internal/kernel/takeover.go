package kernel

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"syscall"
	"time"

	"github.com/xdptcp/xdptcp/engine/internal/takeover"
	"github.com/xdptcp/xdptcp/tcb"
)

// savedAtOnce connections go in one message.
const savedAtOnce = 253

// Totals returns the counters that go on after a takeover. The list only grows, at its end.
func (s *Stack) Totals() []*uint64 {
	st := &s.stats
	return []*uint64{
		&st.BytesIn, &st.BytesOut, &st.Accepted, &st.Connected, &st.ResetsSent, &st.ResetsReceived, &st.TimedOut,
		&st.Undelivered, &st.UnreadDropped, &st.OpensRefused, &st.NotAdmitted, &st.AtLimit, &st.NoDescriptor,
	}
}

// flags is in the order of the format, and only grows at its end.
func (c *conn) flags(hasSocket *bool) []*bool {
	o := &c.options
	return []*bool{
		hasSocket, &c.readable, &c.hungUp, &c.hasUrgent, &c.paused, &c.wantsToWrite, &c.finQueued, &c.finSent, &c.finReceived,
		&c.toldPeerClosed, &c.orphan, &c.resetOwed, &c.keepsUnread, &c.awaitsDelivery, &c.abandoned, &c.sendFailed,
		&o.Nagle, &o.KeepAlive.Enable, &o.RequestECN, &o.NoSoftErrors,
	}
}

// Save writes the connections, and the peers that wait to be admitted, with their
// sockets. It calls send for each message, and changes nothing.
func (s *Stack) Save(w *takeover.Writer, send func() error) error {
	saved := 0
	for _, c := range s.conns {
		if !c.inUse {
			continue
		}
		w.Uint(uint64(c.handle))
		c.save(w)
		if saved++; saved%savedAtOnce == 0 {
			if err := send(); err != nil {
				return err
			}
		}
	}
	for _, l := range s.listeners {
		for _, p := range l.ignored {
			w.Uint(0)
			w.Uint(uint64(l.Tag))
			w.AddrPort(p.local)
			w.AddrPort(p.remote)
			w.Size(p.asks)
			w.File(int(p.socket))
		}
	}
	return send()
}

func (c *conn) save(w *takeover.Writer) {
	w.Uint(uint64(c.tag))
	w.AddrPort(c.local)
	w.AddrPort(c.remote)
	hasSocket, o := c.socket != noSocket, &c.options
	if w.Flags(c.flags(&hasSocket)...); hasSocket {
		w.File(int(c.socket))
	}
	ours, _ := c.err.(tcb.Error) //nolint:errorlint // a wrapped one is saved by its errno
	errno, _ := errors.AsType[syscall.Errno](c.err)
	for _, n := range []int{
		int(c.state), int(c.events), int(ours), int(errno), c.unread, c.undelivered, c.urgent,
		int(o.TTL), int(o.DSCP), int(o.Congestion), o.KeepAlive.Count,
	} {
		w.Size(n)
	}
	for _, n := range []int64{
		int64(o.UserTimeout), int64(o.KeepAlive.Idle), int64(o.KeepAlive.Interval), int64(c.appAt), int64(c.checkAt), int64(c.progressAt),
	} {
		w.Int(n)
	}
	w.Bytes(c.early)
}

// Move is how a stack's user follows [Stack.Restore].
type Move struct {
	// Moved returns the new tag of a connection, as in [tcb.Move].
	Moved func(old, now tcb.Handle, tag tcb.Tag) (tcb.Tag, error)
	// Listener returns the new tag of a listener, if it goes on.
	Listener func(tcb.Tag) (tcb.Tag, bool)
}

// Restore reads one of Save's messages. It does nothing to the sockets, which the
// other process may yet go on with. After an error only Disown may follow.
func (s *Stack) Restore(r *takeover.Reader, m Move) {
	for r.More() && r.Check(s.IsOpen(), "there are local peers but no kernel") {
		old, tag := tcb.Handle(r.Uint()), tcb.Tag(r.UpTo(math.MaxInt32))
		if old == 0 {
			s.restoreIgnored(r, tag, m)
			continue
		}
		c := &conn{handle: 1<<32 | handleBit | tcb.Handle(len(s.conns)), inUse: true, socket: noSocket, place: -1}
		c.restore(r)
		s.conns = append(s.conns, c)
		s.stats.States[c.state]++
		if !r.Check(Owns(old), "a local connection has another's handle") {
			return
		}
		var err error
		if c.tag, err = m.Moved(old, c.handle, tag); err == nil && c.socket != noSocket {
			if err = s.poller.watchConn(c.socket, c.handle); err != nil { // which reports all that has happened
				err = fmt.Errorf("cannot watch the socket of a local peer: %w", err)
			}
		}
		r.Fail(err)
		s.arm(c)
		s.post(c)
		s.expectEvent()
	}
}

func (c *conn) restore(r *takeover.Reader) {
	c.local, c.remote = r.AddrPort(), r.AddrPort()
	var hasSocket bool
	if r.Flags(c.flags(&hasSocket)...); hasSocket {
		c.socket = socket(r.File())
	}
	c.state, c.events = tcb.State(r.UpTo(int(tcb.TimeWait))), uint16(r.UpTo(math.MaxUint16))
	switch ours, errno := r.UpTo(int(tcb.ErrProtocol)), r.UpTo(math.MaxUint16); {
	case ours != 0:
		c.err = tcb.Error(ours)
	case errno != 0:
		c.err = errorOf(syscall.Errno(errno))
	}
	c.unread, c.undelivered, c.urgent = r.UpTo(math.MaxInt32), r.UpTo(math.MaxInt32), r.UpTo(math.MaxInt32)
	o := &c.options
	o.TTL, o.DSCP, o.Congestion = uint8(r.UpTo(math.MaxUint8)), uint8(r.UpTo(63)), tcb.Congestion(r.UpTo(int(tcb.BBR)))
	o.KeepAlive.Count = r.UpTo(math.MaxInt8)
	o.UserTimeout, o.KeepAlive.Idle, o.KeepAlive.Interval = time.Duration(r.Int()), time.Duration(r.Int()), time.Duration(r.Int())
	c.appAt, c.checkAt, c.progressAt = tcb.Time(r.Int()), tcb.Time(r.Int()), tcb.Time(r.Int())
	c.early = slices.Clone(r.Bytes())
	r.Check((hasSocket || c.err != nil && c.abandoned) && min(c.appAt, c.checkAt, c.progressAt) >= 0, "a local connection is impossible")
}

func (s *Stack) restoreIgnored(r *takeover.Reader, old tcb.Tag, m Move) {
	p := peer{local: r.AddrPort(), remote: r.AddrPort(), asks: r.UpTo(maxAsks), socket: socket(r.File())}
	if r.Err() != nil {
		return
	}
	tag, goesOn := m.Listener(old)
	i := slices.IndexFunc(s.listeners, func(l *listener) bool { return l.Tag == tag })
	if !goesOn || i < 0 {
		p.socket.close()
		return
	}
	l := s.listeners[i]
	l.ignored, l.askAt = append(l.ignored, p), s.Now.Add(askAgainEvery)
	s.deadline = min(s.deadline, l.askAt)
}

// Disown closes every descriptor and reports nothing. The sockets live on in the other process.
func (s *Stack) Disown() {
	for _, c := range s.conns {
		if c.inUse {
			s.release(c)
		}
	}
	for _, l := range s.listeners {
		for _, p := range l.ignored {
			p.socket.close()
		}
	}
	s.listeners = nil
}
