package engine

import (
	"cmp"
	"net"
	"net/netip"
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
}

// Listen is [net.Listen] on the engine, for "tcp", "tcp4" or "tcp6". Accept
// returns a [*TCPConn]. The port is also reserved in the kernel, so a conflict
// either way gives EADDRINUSE.
func (e *Engine) Listen(network, address string) (net.Listener, error) {
	return e.ListenWith(network, address, ListenConfig{})
}

// ListenWith is Listen with options.
func (e *Engine) ListenWith(network, address string, cfg ListenConfig) (net.Listener, error) {
	l := &listener{network: network, queue: make(chan *TCPConn, cmp.Or(max(cfg.Backlog, 0), defaultBacklog)), closed: make(chan struct{})}
	var err error
	l.server, err = e.serve(network, address, func(w *Worker) *Handler { return l.handler(w, withGoKeepAlive(cfg.Options)) }, l.stop)
	if err != nil {
		return nil, &net.OpError{Op: "listen", Net: network, Err: err}
	}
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
		s.adopt(c, conn)
		select {
		case l.queue <- c:
		default: // another worker took the last place
			go l.enqueue(c)
		}
	}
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
	select {
	case c := <-l.queue:
		if e.Err() == nil {
			return c, nil
		}
	case <-l.closed:
	case <-e.done:
	}
	return nil, l.opError("accept", cmp.Or(e.Err(), net.ErrClosed))
}

// Close implements [net.Listener]. Connections not yet accepted are reset.
func (l *listener) Close() error {
	if err := l.server.Close(); err != nil {
		return l.opError("close", err)
	}
	return nil
}

// Addr implements [net.Listener].
func (l *listener) Addr() net.Addr { return net.TCPAddrFromAddrPort(l.server.Addr()) }
