package kernel

import (
	"net/netip"

	"github.com/xdptcp/xdptcp/tcb"
)

// handleBit is set in our handles. No [tcb.Stack] has so many connections.
const handleBit = 1 << 31

// Owns reports whether a handle is of this package and not of a [tcb.Stack].
func Owns(h tcb.Handle) bool { return h&handleBit != 0 }

// Index is [tcb.Handle.Index] for both kinds. Each counts by itself.
func Index(h tcb.Handle) uint { return uint(h & (handleBit - 1)) }

// socket is a non-blocking TCP socket.
type socket int32

const noSocket socket = -1

type conn struct {
	handle        tcb.Handle
	inUse, posted bool
	tag           tcb.Tag
	socket        socket
	local, remote netip.AddrPort
	options       tcb.Options
	state         tcb.State // as far as events have told
	events        uint16    // to report
	early         []byte    // sent before the socket could take it

	// What the kernel has announced.
	readable, hungUp, hasUrgent bool

	paused, wantsToWrite        bool
	finQueued, finSent          bool
	finReceived, toldPeerClosed bool
	orphan, resetOwed           bool
	keepsUnread, awaitsDelivery bool
	abandoned, sendFailed       bool

	err         error
	unread      int // once it has failed
	undelivered int // when last seen
	urgent      int

	appAt, checkAt, progressAt tcb.Time
	place                      int // in Stack.timers, or -1
}

func (c *conn) dueAt() tcb.Time   { return min(c.appAt, c.checkAt) }
func (c *conn) raise(e tcb.Event) { c.events |= 1 << e }

func (c *conn) take(e tcb.Event) bool {
	was := c.events
	c.events &^= 1 << e
	return c.events != was
}

// heeding reports whether the application still wants anything but the end.
func (c *conn) heeding() bool { return !c.orphan && !c.abandoned }

// takesCalls reports whether the application can still read and set timers.
func (c *conn) takesCalls() bool { return c.err == nil || c.unread > 0 && c.heeding() }

func (s *Stack) lookup(h tcb.Handle) *conn {
	if i := Index(h); i < uint(len(s.conns)) && s.conns[i].handle == h && s.conns[i].inUse {
		return s.conns[i]
	}
	return nil
}

// adopt makes a connection of a socket, or else resets it.
func (s *Stack) adopt(p peer, tag tcb.Tag, o tcb.Options, state tcb.State) (*conn, error) {
	if len(s.free) == 0 {
		c := &conn{handle: handleBit | tcb.Handle(len(s.conns))}
		s.conns, s.free = append(s.conns, c), append(s.free, c)
	}
	c := s.free[len(s.free)-1]
	handle := c.handle + 1<<32
	if err := s.poller.watchConn(p.socket, handle); err != nil {
		p.socket.reset()
		return nil, err
	}
	s.free = s.free[:len(s.free)-1]
	*c = conn{
		handle: handle, inUse: true, posted: c.posted, tag: tag, socket: p.socket, local: p.local, remote: p.remote,
		options: o, state: state, appAt: tcb.Never, checkAt: tcb.Never, place: -1,
	}
	s.stats.States[state]++
	s.expectEvent()
	return c, nil
}

func (s *Stack) release(c *conn) {
	if c.socket != noSocket {
		c.socket.close()
	}
	c.inUse, c.early, c.appAt, c.checkAt = false, nil, tcb.Never, tcb.Never
	s.arm(c)
	s.stats.States[c.state]--
	s.free = append(s.free, c)
}

func (s *Stack) setState(c *conn, state tcb.State) {
	s.stats.States[c.state]--
	s.stats.States[state]++
	c.state = state
}

// Tag is [tcb.Stack.Tag].
func (s *Stack) Tag(h tcb.Handle) (tcb.Tag, bool) {
	if c := s.lookup(h); c != nil {
		return c.tag, true
	}
	return 0, false
}

// Addrs is [tcb.Stack.Addrs].
func (s *Stack) Addrs(h tcb.Handle) (local, remote netip.AddrPort) {
	if c := s.lookup(h); c != nil {
		return c.local, c.remote
	}
	return local, remote
}

// Next is [tcb.Stack.Next].
func (s *Stack) Next(h tcb.Handle) tcb.Handle {
	from := uint(0)
	if h != 0 {
		from = Index(h) + 1
	}
	for _, c := range s.conns[from:] {
		if c.inUse {
			return c.handle
		}
	}
	return 0
}

// Status is [tcb.Stack.Status].
func (s *Stack) Status(h tcb.Handle) (st tcb.Status, _ error) {
	c := s.lookup(h)
	switch {
	case c == nil:
		return st, tcb.ErrNoConnection
	case c.err != nil:
		st = tcb.Status{Err: c.err, Undelivered: c.undelivered, Unread: c.unread}
	default:
		st = c.socket.status(c.finSent)
		st.Unsent += len(c.early)
		// The application is not shown a state before its event, or after its call.
		if c.state == tcb.SynSent || st.State == tcb.Closed || c.finQueued && !c.finSent {
			st.State = c.state
		}
	}
	st.Local, st.Remote, st.Urgent = c.local, c.remote, c.urgent
	return st, nil
}

// Survey is [tcb.Stack.Survey], for connections only.
func (s *Stack) Survey(from, n int, visit func(tcb.Status)) (next int) {
	for next = from; next < len(s.conns); next++ {
		if next-from == max(n, 1) {
			return next
		}
		if st, err := s.Status(s.conns[next].handle); err == nil && st.State != tcb.Closed {
			visit(st)
		}
	}
	return 0
}
