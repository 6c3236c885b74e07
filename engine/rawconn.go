package engine

import (
	"errors"
	"fmt"
	"net"
	"os"
	"syscall"

	"github.com/xdptcp/xdptcp/engine/internal/stream"
)

// SyscallConn implements [syscall.Conn], for the pools that peek at an idle
// connection to learn whether the peer has closed it.
//
// A connection has no descriptor. For each call, Read gives its function a Unix
// socket that holds what has arrived, or the end of the stream, and Write gives one
// whose contents are then sent. What the function reads or writes there is read
// from or written to the connection, at the cost of a copy. Control fails with
// [errors.ErrUnsupported], since no socket option would reach the connection.
// On Windows, so do Read and Write.
func (c *TCPConn) SyscallConn() (syscall.RawConn, error) { return rawConn{c}, nil }

type rawConn struct{ *TCPConn }

var errNoDescriptor = fmt.Errorf("the connection is xdptcp's and has no descriptor: use SetOptions and Status: %w", errors.ErrUnsupported)

func (c rawConn) Control(func(fd uintptr)) error { return c.opError("raw-control", errNoDescriptor) }

func (c rawConn) Read(f func(fd uintptr) (done bool)) error {
	c.readMu.Lock()
	defer c.readMu.Unlock()
	for news := func() bool { return true }; ; {
		data, seen, err := c.peek(news)
		if err != nil {
			return c.opError("raw-read", err)
		}
		taken, done, err := stream.Offer(data, seen.eof && len(data) == seen.held, f)
		c.consume(taken)
		if done || err != nil {
			return c.opError("raw-read", err)
		}
		news = func() bool { return c.arrivals().after(seen) || taken > 0 && c.in.Len() > 0 }
	}
}

// arrivals is the state of the receiving side.
type arrivals struct {
	received   int64
	held       int
	eof, ended bool
}

func (c *TCPConn) arrivals() arrivals {
	return arrivals{c.received, c.in.Len(), c.eof || c.readClosed, c.ended}
}

func (a arrivals) after(old arrivals) bool { return a.received > old.received || a.eof != old.eof }

// peek waits for news, and returns a copy of what can be read.
func (c rawConn) peek(news func() bool) ([]byte, arrivals, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for ; ; c.reader.Wait() {
		a, fresh := c.arrivals(), news()
		switch {
		case c.closed:
			return nil, a, net.ErrClosed
		case c.reader.Expired():
			return nil, a, os.ErrDeadlineExceeded
		case a.ended && !a.eof && (a.held == 0 || !fresh):
			return nil, a, c.err
		case fresh:
			return c.in.Peek(stream.MostOffered), a, nil
		}
	}
}

func (c rawConn) consume(n int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if n > 0 && !c.closed {
		c.in.Discard(n)
		c.askForMore()
	}
}

func (c rawConn) Write(f func(fd uintptr) (done bool)) error {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	send := func(data []byte) error {
		c.mu.Lock()
		defer c.mu.Unlock()
		_, err := c.write(data, false)
		return err
	}
	for {
		done, err := false, send(nil)
		if err == nil {
			done, err = stream.Collect(f, send)
		}
		if done || err != nil {
			return c.opError("raw-write", err)
		}
	}
}
