package engine

import (
	"cmp"
	"net"
	"net/netip"
	"os"
	"syscall"
	"time"

	"github.com/xdptcp/xdptcp/engine/internal/stream"
)

const defaultBacklog = 4096 // Linux's somaxconn

// ListenConfig holds the options of [Engine.ListenWith]. The zero value works.
type ListenConfig struct {
	// Backlog is how many connections may wait for Accept; default 4096. Beyond
	// it, SYNs are dropped and counted, and clients try again.
	Backlog int

	// Options are what each connection starts with. If KeepAlive is zero it is
	// on, every 15 seconds, as in package net; a negative Idle keeps it off.
	Options Options
}

type listener struct {
	server  *Server
	network string
	queue   chan *TCPConn
	closed  chan struct{}
	addr    netip.AddrPort

	deadline stream.Deadline
}

// Listen is [net.Listen] on the engine, for "tcp", "tcp4" or "tcp6". Accept
// returns a [*TCPConn], and the listener has the SetDeadline method of
// [net.TCPListener]. The port is also reserved in the kernel, so a conflict
// either way gives EADDRINUSE.
func (e *Engine) Listen(network, address string) (net.Listener, error) {
	return e.ListenWith(network, address, ListenConfig{})
}

// ListenWith is Listen with options.
func (e *Engine) ListenWith(network, address string, cfg ListenConfig) (net.Listener, error) {
	l := &listener{network: network, queue: make(chan *TCPConn, cmp.Or(max(cfg.Backlog, 0), defaultBacklog)), closed: make(chan struct{})}
	if _, err := familyOf(network); err != nil {
		return nil, &net.OpError{Op: "listen", Net: network, Err: err}
	}
	addr, err := net.ResolveTCPAddr(network, address)
	if err != nil {
		return nil, &net.OpError{Op: "listen", Net: network, Err: err}
	}
	if err = e.checkZone(addr.AddrPort().Addr(), syscall.EADDRNOTAVAIL); err == nil {
		l.server, err = e.serve(network, addr.String(), func(w *Worker) *Handler { return l.handler(w, withGoKeepAlive(cfg.Options)) }, l.stop)
	}
	if err != nil {
		return nil, &net.OpError{Op: "listen", Net: network, Addr: addr, Err: err}
	}
	l.addr = e.withZone(l.server.Addr(), 0)
	return l, nil
}

func (l *listener) handler(w *Worker, o Options) *Handler {
	s := w.useStreams()
	h := s.handler(o)
	h.Admit = func(_, _ netip.AddrPort) Admission {
		if len(l.queue) == cap(l.queue) {
			return Ignore
		}
		return Accept
	}
	h.OnOpen = func(conn Conn) {
		c := newTCPConn(w, l.network)
		if conn.isLocal() {
			s.adopt(c, conn, 0)
		} else {
			s.adopt(c, conn, w.in.Link)
		}
		select {
		case l.queue <- c:
		default: // another worker took the last place
			go l.enqueue(c)
		}
	}
	s.makeMovable(w, &h)
	return &h
}

// enqueue waits for room. Admit lets nobody else in meanwhile.
func (l *listener) enqueue(c *TCPConn) {
	select {
	case l.queue <- c:
		select {
		case <-l.closed:
			l.resetQueued()
		default:
		}
	case <-l.closed:
		_ = c.Abort() // nobody else has it
	case <-c.worker.engine.done:
	}
}

// stop runs once the workers have stopped listening.
func (l *listener) stop() {
	close(l.closed)
	l.deadline.Set(time.Time{})
	l.resetQueued()
}

func (l *listener) resetQueued() {
	for {
		select {
		case c := <-l.queue:
			_ = c.Abort() // nobody else has it
		default:
			return
		}
	}
}

func (l *listener) opError(op string, err error) error {
	return &net.OpError{Op: op, Net: l.network, Addr: l.Addr(), Err: err}
}

// Accept implements [net.Listener].
func (l *listener) Accept() (net.Conn, error) {
	e := l.server.engine
	for {
		passed, expired := l.deadline.Watch()
		if err := l.stopped(); err != nil {
			return nil, l.opError("accept", err)
		} else if expired {
			return nil, l.opError("accept", os.ErrDeadlineExceeded)
		}
		select {
		case c := <-l.queue:
			if e.Err() == nil {
				return c, nil
			}
		case <-passed:
		case <-l.closed:
		case <-e.done:
		}
	}
}

func (l *listener) stopped() error {
	select {
	case <-l.closed:
		return cmp.Or(l.server.engine.Err(), net.ErrClosed)
	default:
		return l.server.engine.Err()
	}
}

// SetDeadline is as for [net.TCPListener].
func (l *listener) SetDeadline(t time.Time) error {
	if l.stopped() != nil {
		return net.ErrClosed
	}
	l.deadline.Set(t)
	return nil
}

// Close implements [net.Listener]. Connections not yet accepted are reset.
func (l *listener) Close() error {
	if err := l.server.Close(); err != nil {
		return l.opError("close", err)
	}
	return nil
}

// Addr implements [net.Listener].
func (l *listener) Addr() net.Addr { return net.TCPAddrFromAddrPort(l.addr) }
