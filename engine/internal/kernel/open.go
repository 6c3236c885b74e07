package kernel

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"github.com/xdptcp/xdptcp/tcb"
)

const (
	acceptsPerTurn = 4

	// restFor is how long peers are left in the kernel's queue when there is no
	// room or no descriptor for them.
	restFor = 20 * time.Millisecond

	// A peer that is ignored has completed its handshake already. It is kept and
	// asked about again, as if it were repeating its SYN.
	askAgainEvery = time.Second
	maxAsks       = 127
	maxIgnored    = 256
)

// peer is a socket that is not a connection yet.
type peer struct {
	socket        socket
	local, remote netip.AddrPort
	asks          int
}

type listener struct {
	tcb.Passive
	socket  socket
	resting bool // and not watched
	ignored []peer

	acceptAt, askAt tcb.Time
}

func (l *listener) dueAt() tcb.Time { return min(l.acceptAt, l.askAt) }

// prepared is the options of a socket after prepare.
var prepared, _ = complete(tcb.Options{})

// complete checks options and fills in their defaults.
func complete(o tcb.Options) (tcb.Options, error) {
	if o.DSCP > 63 || o.Congestion > tcb.BBR {
		return o, tcb.ErrInvalidOption
	}
	k := &o.KeepAlive
	k.Idle, k.Interval = cmp.Or(max(k.Idle, 0), 2*time.Hour), cmp.Or(max(k.Interval, 0), 75*time.Second)
	k.Count = min(max(cmp.Or(max(k.Count, 0), 9), 2), math.MaxInt8)
	o.TTL, o.UserTimeout = cmp.Or(o.TTL, 64), max(o.UserTimeout, -1)
	return o, nil
}

// Listen accepts from a listening socket, which other stacks may share and which
// stays the caller's.
func (s *Stack) Listen(fd int, p tcb.Passive) (err error) {
	if p.Options, err = complete(p.Options); err != nil {
		return err
	}
	l := &listener{Passive: p, socket: socket(fd), acceptAt: tcb.Never, askAt: tcb.Never}
	l.socket.prepare(s.SendBuffer) // what it accepts inherits that
	if err := s.poller.watchListener(l.socket); err != nil {
		return err
	}
	s.listeners, s.pollAt = append(s.listeners, l), 0
	return nil
}

// Unlisten undoes the Listen that had the tag, if any. It must not be called from an event.
func (s *Stack) Unlisten(tag tcb.Tag) {
	s.listeners = slices.DeleteFunc(s.listeners, func(l *listener) bool {
		if l.Tag == tag {
			s.poller.forget(l.socket)
			for _, p := range l.ignored {
				p.socket.reset()
			}
		}
		return l.Tag == tag
	})
}

func (s *Stack) noteListener(ready socket) {
	for _, l := range s.listeners {
		if l.socket == ready {
			l.acceptAt, s.deadline = 0, 0
		}
	}
}

func (s *Stack) serveListener(l *listener) {
	now := *s.Now
	if now >= l.askAt {
		l.ignored = slices.DeleteFunc(l.ignored, func(p peer) bool { return s.settle(l, p) })
		for i := range l.ignored {
			l.ignored[i].asks++
		}
		l.askAt = tcb.Never
	}
	if now >= l.acceptAt {
		l.acceptAt = tcb.Never
		if !s.accept(l) || l.resting && s.poller.watchListener(l.socket) != nil {
			s.poller.forget(l.socket)
			l.acceptAt = now.Add(restFor)
		}
		l.resting = l.acceptAt != tcb.Never
	}
	if len(l.ignored) > 0 {
		l.askAt = min(l.askAt, now.Add(askAgainEvery))
	}
}

// accept reports whether the listener can go on.
func (s *Stack) accept(l *listener) bool {
	for range acceptsPerTurn {
		if !s.HasRoom() || len(l.ignored) >= maxIgnored {
			if !l.socket.hasPeer() {
				return true
			}
			s.stats.AtLimit++
			return false
		}
		switch p, err := l.socket.accept(); err {
		case nil:
			if !s.settle(l, p) {
				l.ignored = append(l.ignored, p)
			}
		case syscall.EAGAIN:
			return true
		case syscall.ECONNABORTED:
		default:
			s.stats.NoDescriptor++
			return false
		}
	}
	return true
}

// settle opens or resets a peer's connection, or else returns false.
func (s *Stack) settle(l *listener, p peer) bool {
	answer := tcb.Accept
	switch {
	case p.asks == maxAsks || p.asks > 0 && p.socket.hasGivenUp():
		answer = tcb.Refuse
	case !s.HasRoom():
		return false
	case l.Admit != nil:
		answer = l.Admit(p.local, p.remote)
	}
	if answer != tcb.Accept {
		if s.stats.NotAdmitted++; answer == tcb.Refuse {
			s.stats.ResetsSent++
			p.socket.reset()
		}
		return answer == tcb.Refuse
	}
	p.socket.change(&prepared, &l.Options, p.remote.Addr().Is4())
	c, err := s.adopt(p, l.Tag, l.Options, tcb.Established)
	if err != nil {
		s.stats.NoDescriptor++
		return true
	}
	// At once, since the application counts its connections by this event.
	s.stats.Accepted++
	s.notify(c, tcb.EventEstablished, nil)
	return true
}

var errNoDescriptor = fmt.Errorf("no descriptor for a connection within this host: raise the limit on open files: %w (%w)",
	syscall.EMFILE, syscall.ENOBUFS)

// Connect is [tcb.Stack.Connect]. The kernel chooses what Local leaves open. The
// caller has made sure that both addresses are the host's.
func (s *Stack) Connect(a tcb.Active) (tcb.Handle, error) {
	o, err := complete(a.Options)
	switch {
	case err != nil || a.SourceRoute.Len > 0:
		return 0, tcb.ErrInvalidOption
	case !s.HasRoom():
		s.stats.OpensRefused++
		return 0, tcb.ErrResources
	}
	p, is4 := peer{remote: a.Remote}, a.Remote.Addr().Is4()
	err = s.host.Do(func() (err error) { p.socket, err = newSocket(is4); return err })
	if errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) {
		s.stats.OpensRefused++
		return 0, errNoDescriptor
	} else if err != nil {
		return 0, err
	}
	p.socket.prepare(s.SendBuffer)
	p.socket.change(&prepared, &o, is4)
	if p.local, err = p.socket.connect(a.Local, a.Remote, s.host.Zone); err != nil {
		p.socket.close()
		return 0, errorOf(err)
	}
	c, err := s.adopt(p, a.Tag, o, tcb.SynSent)
	if err != nil {
		return 0, errorOf(err)
	}
	if p.local == p.remote && a.Local.Port() == 0 {
		s.abort(c, tcb.ErrRefused) // nobody listens, and the kernel chose that very port
	}
	return c.handle, nil
}

var errNoPorts = fmt.Errorf("the kernel has no local port or address for this destination: "+
	"widen net.ipv4.ip_local_port_range, or bring lo up: %w", syscall.EADDRNOTAVAIL)

// errorOf returns the error that tcb gives for the same cause.
func errorOf(errno error) error {
	switch errno {
	case syscall.ECONNRESET, syscall.EPIPE:
		return tcb.ErrReset
	case syscall.ECONNREFUSED:
		return tcb.ErrRefused
	case syscall.ETIMEDOUT:
		return tcb.ErrTimeout
	case syscall.ECONNABORTED:
		return tcb.ErrAborted
	case syscall.ENETUNREACH:
		return tcb.ErrNetUnreachable
	case syscall.EHOSTUNREACH:
		return tcb.ErrHostUnreachable
	case syscall.EADDRINUSE:
		return tcb.ErrExists
	case syscall.EADDRNOTAVAIL:
		return errNoPorts
	case syscall.ENOMEM, syscall.ENOBUFS, syscall.ENOSPC:
		return tcb.ErrResources
	}
	return errno
}
