package engine

import (
	"cmp"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"runtime"
	"sync"
	"syscall"
	"time"

	"github.com/xdptcp/xdptcp/engine/internal/stream"
	"github.com/xdptcp/xdptcp/tcb"
)

// TCPConn is the [net.Conn] that Listen and DialContext give. It behaves like
// [net.TCPConn], and adds what RFC 9293 gives an application. Its methods are safe
// for concurrent use, and must not be called from a handler.
type TCPConn struct {
	worker        *Worker
	network       string
	local, remote netip.AddrPort

	// One call at a time in each direction, so that writes do not interleave.
	readMu, writeMu sync.Mutex

	mu             sync.Mutex
	in, out        stream.Buffer
	reader, writer stream.Waiter
	posted         bool  // the worker has been asked to look at it
	stopErr        error // why it could not be

	// Set by the program.
	closed, readClosed, writeClosed bool
	linger                          time.Duration // negative for the default
	lent                            stream.Loan   // follows out, and is the memory of a Write that waits
	urgentOut                       int           // how much of out precedes the urgent pointer
	unread                          bool          // data from the peer was lost by Close

	// Set by the worker.
	paused, eof, ended bool
	err                error // why it failed, which may be known before it has ended
	errReported        bool
	received, urgentIn int64 // offsets in the peer's stream
	softErr            error // not yet put in softErrs
	softErrs           chan error
	urgent             chan struct{}

	workerSide // the worker's alone
}

var _ net.Conn = (*TCPConn)(nil)

func newTCPConn(w *Worker, network string) *TCPConn {
	c := &TCPConn{worker: w, network: network, linger: -1}
	c.reader.Cond.L, c.writer.Cond.L = &c.mu, &c.mu
	return c
}

// asKernelError gives TCP's errors the form that they have on a socket.
func asKernelError(call string, err error) error {
	if e, ok := err.(tcb.Error); ok { //nolint:errorlint // a wrapped one has a better text
		err = e.Unwrap()
	}
	if errno, ok := err.(syscall.Errno); ok { //nolint:errorlint // likewise
		return os.NewSyscallError(call, errno)
	}
	return err
}

func (c *TCPConn) opError(op string, err error) error {
	if err == nil {
		return nil
	}
	return &net.OpError{Op: op, Net: c.network, Source: c.LocalAddr(), Addr: c.RemoteAddr(), Err: asKernelError(op, err)}
}

// post has the worker act on the connection's state. The caller holds mu. If the
// engine is stopping, the worker ends the connection by itself.
func (c *TCPConn) post() {
	if !c.posted && !c.ended {
		c.posted = true
		c.stopErr = c.worker.mail.post(letter{serve: c})
	}
}

// Read implements [net.Conn]. What arrived before a reset or a timeout is read first.
func (c *TCPConn) Read(p []byte) (int, error) {
	c.readMu.Lock()
	defer c.readMu.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	for ; ; c.awaitData() {
		switch {
		case c.closed:
			return 0, c.opError("read", net.ErrClosed)
		case len(p) == 0:
			return 0, nil
		case c.reader.Expired():
			return 0, c.opError("read", os.ErrDeadlineExceeded)
		case c.in.Len() > 0:
			n := c.in.Read(p)
			c.askForMore()
			return n, nil
		case c.eof || c.readClosed:
			return 0, io.EOF
		case c.ended:
			c.errReported = true
			return 0, c.opError("read", c.err)
		}
	}
}

func (c *TCPConn) askForMore() {
	if c.paused && c.in.Roomy() {
		c.post()
	}
}

// awaitData may return early.
func (c *TCPConn) awaitData() {
	if c.paused { // TCP has more
		c.awaitStream(&c.reader)
	} else if c.reader.Wait(); c.paused {
		c.beginStint()
	}
}

// Write implements [net.Conn]. It blocks while the peer takes no more.
//
// [net.Buffers.WriteTo] calls it for each slice, so other goroutines' writes can
// come between them. [TCPConn.WriteBuffers] keeps them together.
func (c *TCPConn) Write(p []byte) (int, error) {
	n, err := c.writeAlone(p, false)
	c.letReplyLeave()
	return n, err
}

// WriteBuffers writes the slices with no other write between them, and consumes
// what it wrote from v, as [net.Buffers.WriteTo] does on a [net.TCPConn].
func (c *TCPConn) WriteBuffers(v *net.Buffers) (int64, error) {
	n, err := c.writeBuffers(v)
	c.letReplyLeave()
	return n, c.opError("writev", err)
}

func (c *TCPConn) writeBuffers(v *net.Buffers) (total int64, err error) {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(*v) == 0 {
		return 0, c.writeError()
	}
	for ; len(*v) > 0; (*v)[0], *v = nil, (*v)[1:] {
		n, err := c.write((*v)[0], false)
		if total += int64(n); err != nil {
			(*v)[0] = (*v)[0][n:]
			return total, err
		}
	}
	return total, nil
}

// letReplyLeave has a reply with no other to wait for leave before the goroutine goes on.
func (c *TCPConn) letReplyLeave() {
	if alone := &c.worker.streams.wokeOne; alone.Load() && alone.Swap(false) && !c.worker.relief.crowded.Load() {
		runtime.Gosched()
	}
}

// WriteUrgent is Write, and moves the urgent pointer to the end of p as TCP
// takes it. It is for old protocols only (RFC 6093).
func (c *TCPConn) WriteUrgent(p []byte) (int, error) { return c.writeAlone(p, true) }

func (c *TCPConn) writeAlone(p []byte, urgent bool) (int, error) {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	n, err := c.write(p, urgent)
	return n, c.opError("write", err)
}

// write is called with writeMu and mu held.
func (c *TCPConn) write(p []byte, urgent bool) (n int, err error) {
	for lent := 0; ; c.awaitStream(&c.writer) {
		n, lent = n+lent-len(c.lent.Bytes()), 0
		c.lent.Set(nil)
		if err := c.writeError(); err != nil {
			return n, err
		}
		// What the buffer could not hold has to be waited for anyway, so TCP takes it from p.
		if excess := len(p) - n - stream.Limit; excess > 0 && !urgent {
			if c.post(); c.stopErr != nil {
				return n, c.stopErr
			}
			lent = excess
			c.lent.Set(p[n:][:excess])
			continue
		}
		if taken := c.out.Write(p[n:]); taken > 0 {
			if c.post(); c.stopErr != nil {
				c.out.Truncate(c.out.Len() - taken)
				return n, c.stopErr
			}
			if n += taken; urgent {
				c.urgentOut = c.out.Len()
			}
		}
		if n == len(p) {
			return n, nil
		}
	}
}

func (c *TCPConn) writeError() error {
	switch {
	case c.closed:
		return net.ErrClosed
	case c.writer.Expired():
		return os.ErrDeadlineExceeded
	case c.err != nil && (!c.errReported || !errors.Is(c.err, syscall.ECONNRESET)):
		c.errReported = true
		return c.err
	case c.writeClosed || c.ended || c.err != nil:
		return syscall.EPIPE
	}
	return nil
}

// change runs f under the lock, unless the connection is closed.
func (c *TCPConn) change(op string, f func()) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return c.opError(op, net.ErrClosed)
	}
	f()
	return nil
}

// Close implements [net.Conn]. It returns at once, and what was written is still
// delivered. If data is left unread, a reset follows it in place of a FIN.
func (c *TCPConn) Close() error { return c.change("close", c.close) }

func (c *TCPConn) close() {
	c.closed, c.unread = true, c.in.Len() > 0 || c.paused && !c.readClosed
	c.in.Truncate(0)
	c.reader.Release()
	c.writer.Release()
	c.post()
}

// Abort closes the connection with a reset, and discards what is not yet sent.
func (c *TCPConn) Abort() error {
	return c.change("close", func() {
		c.linger = 0
		c.close()
	})
}

// CloseWrite sends a FIN after what was written. Reading goes on.
func (c *TCPConn) CloseWrite() error {
	return c.closeHalf(&c.writeClosed, &c.writer)
}

// CloseRead makes Read return [io.EOF] after what has arrived already. Later
// data is discarded.
func (c *TCPConn) CloseRead() error {
	return c.closeHalf(&c.readClosed, &c.reader)
}

func (c *TCPConn) closeHalf(closed *bool, waiter *stream.Waiter) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return c.opError("close", net.ErrClosed)
	}
	*closed = true
	waiter.Cond.Signal()
	if c.post(); c.err != nil {
		return c.opError("close", os.NewSyscallError("shutdown", syscall.ENOTCONN))
	}
	return nil
}

// LocalAddr returns a [*net.TCPAddr].
func (c *TCPConn) LocalAddr() net.Addr { return net.TCPAddrFromAddrPort(c.local) }

// RemoteAddr returns a [*net.TCPAddr].
func (c *TCPConn) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.remote) }

// SetDeadline implements [net.Conn].
func (c *TCPConn) SetDeadline(t time.Time) error {
	return cmp.Or(c.SetReadDeadline(t), c.SetWriteDeadline(t))
}

// SetReadDeadline implements [net.Conn].
func (c *TCPConn) SetReadDeadline(t time.Time) error {
	return c.setDeadline(&c.reader, t)
}

// SetWriteDeadline implements [net.Conn].
func (c *TCPConn) SetWriteDeadline(t time.Time) error {
	return c.setDeadline(&c.writer, t)
}

func (c *TCPConn) setDeadline(of *stream.Waiter, t time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return &net.OpError{Op: "set", Net: c.network, Addr: c.LocalAddr(), Err: net.ErrClosed}
	}
	of.SetDeadline(t)
	return nil
}
