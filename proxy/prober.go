package proxy

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xdptcp/xdptcp/engine"
)

const (
	// probeIntake has room for a chain of certificates, headers and a reply.
	probeIntake = 256 << 10

	// probeGoodbye is how long a backend has to close after a probe has.
	probeGoodbye = time.Second
)

var errProbeIntake = errors.New("the reply is too long")

// prober lends one worker's connections to the goroutines of health checks. The
// engine's own net.Conn would make the worker share its processor.
type prober struct {
	worker  *engine.Worker
	handler engine.Handler
	conns   map[engine.Conn]*probeConn

	draining *atomic.Bool // then probes stop, as the engine would wait for them too
}

func newProber(w *engine.Worker, draining *atomic.Bool) *prober {
	p := &prober{worker: w, conns: map[engine.Conn]*probeConn{}, draining: draining}
	fail := func(c engine.Conn, err error) {
		p.conns[c].end(err)
		_ = c.Abort()
	}
	p.handler = engine.Handler{
		Name:   probesName,
		OnOpen: func(c engine.Conn) { p.conns[c].open() },
		OnData: func(c engine.Conn, data []byte) int {
			if !p.conns[c].receive(data) {
				fail(c, errProbeIntake)
			}
			return len(data)
		},
		OnEOF:       func(c engine.Conn) { p.conns[c].end(io.EOF) },
		OnWritable:  func(c engine.Conn) { p.conns[c].flush() },
		OnTimer:     func(c engine.Conn) { _ = c.Abort() },
		OnSoftError: fail,
		OnShutdown:  func(c engine.Conn) { draining.Store(true); fail(c, net.ErrClosed) },
		OnClose: func(c engine.Conn, err error) {
			p.conns[c].end(cmp.Or(err, io.EOF))
			delete(p.conns, c)
		},
	}
	return p
}

// within returns the context of one probe. Its time runs in parts, each ended by a turn of the
// worker, so that a stall of that or of the process costs the backend one part at most.
func (p *prober) within(parent context.Context, timeout time.Duration) (_ context.Context, end func()) {
	const parts = 8
	ctx, cancel := context.WithCancelCause(parent)
	go func() {
		for range parts {
			select {
			case <-ctx.Done():
				return
			case <-time.After(timeout / parts):
			}
			turned := make(chan struct{})
			if p.worker.Do(func() { close(turned) }) != nil {
				cancel(net.ErrClosed)
			}
			select {
			case <-ctx.Done():
				return
			case <-turned:
			}
		}
		cancel(errCheckTimeout)
	}()
	return ctx, func() { cancel(nil) }
}

// probeConn is a [check.Conn]. Its deadline is that of its context.
type probeConn struct {
	ctx     context.Context
	worker  *engine.Worker
	changed chan struct{}

	// These are the worker's.
	conn      engine.Conn
	out       []byte
	taken     int
	finishing bool

	mu            sync.Mutex
	local, remote netip.AddrPort // set once it is open
	in            []byte
	err           error
}

// ownError is a dial that failed before anything was sent.
type ownError struct{ error }

func (e ownError) Unwrap() error { return e.error }

func (p *prober) dial(ctx context.Context, to netip.AddrPort, locals []netip.Addr, turn uint) (*probeConn, error) {
	c := &probeConn{ctx: ctx, worker: p.worker, changed: make(chan struct{}, 1)}
	if p.draining.Load() || p.worker.Do(func() {
		var err error
		if c.conn, err = dial(p.worker, to, &p.handler, locals, turn); err != nil {
			c.end(ownError{err})
		} else {
			p.conns[c.conn] = c
		}
	}) != nil {
		return nil, net.ErrClosed
	}
	if err := c.await(func() bool { return c.remote.IsValid() }); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func (c *probeConn) change(f func()) {
	c.mu.Lock()
	f()
	c.mu.Unlock()
	select {
	case c.changed <- struct{}{}:
	default:
	}
}

// await calls done with the lock held. What has arrived counts even if the goroutine ran late.
func (c *probeConn) await(done func() bool) error {
	for {
		late := context.Cause(c.ctx)
		c.mu.Lock()
		ok, err := done(), cmp.Or(c.err, late)
		c.mu.Unlock()
		if ok {
			return nil
		}
		if err != nil {
			return err
		}
		select {
		case <-c.changed:
		case <-c.ctx.Done():
		}
	}
}

func (c *probeConn) open() {
	local, remote := c.conn.LocalAddr(), c.conn.RemoteAddr()
	c.change(func() { c.local, c.remote = local, remote })
}

func (c *probeConn) end(err error) { c.change(func() { c.err = cmp.Or(c.err, err) }) }

func (c *probeConn) receive(data []byte) bool {
	if c.taken += len(data); c.taken > probeIntake {
		return false
	}
	c.change(func() { c.in = append(c.in, data...) })
	return true
}

func (c *probeConn) flush() {
	n, _ := c.conn.Send(c.out) // OnClose reports a failure
	if c.out = c.out[n:]; len(c.out) == 0 && c.finishing {
		_ = c.conn.CloseWrite()
	}
}

func (c *probeConn) Read(b []byte) (n int, err error) {
	err = c.await(func() bool {
		n = copy(b, c.in)
		c.in = c.in[n:]
		return n > 0 || len(b) == 0
	})
	return n, err
}

func (c *probeConn) Write(b []byte) (int, error) {
	data := slices.Clone(b)
	if c.worker.Do(func() { c.out = append(c.out, data...); c.flush() }) != nil {
		return 0, net.ErrClosed
	}
	return len(b), nil
}

// Finish and Close can fail only if the engine is stopping, which ends the connection too.
func (c *probeConn) Finish() {
	_ = c.worker.Do(func() {
		c.finishing = true
		c.flush()
		_ = c.conn.SetTimer(probeGoodbye)
	})
}

func (c *probeConn) Close() error { return c.worker.Do(func() { _ = c.conn.Abort() }) }

func (c *probeConn) LocalAddr() net.Addr  { return net.TCPAddrFromAddrPort(c.local) }
func (c *probeConn) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.remote) }

func (*probeConn) SetDeadline(time.Time) error      { return errors.ErrUnsupported }
func (*probeConn) SetReadDeadline(time.Time) error  { return errors.ErrUnsupported }
func (*probeConn) SetWriteDeadline(time.Time) error { return errors.ErrUnsupported }
