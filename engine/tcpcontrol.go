package engine

import (
	"cmp"
	"net"
	"time"

	"github.com/xdptcp/xdptcp/tcb"
)

// onWorker runs f on the worker, under the lock, after what was written has been
// given to TCP.
func (c *TCPConn) onWorker(op string, f func() error) error {
	return c.opError(op, c.worker.call(func() error {
		c.serve()
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.closed {
			return net.ErrClosed
		}
		return f()
	}))
}

// Status returns the state, round-trip time, windows and queues.
func (c *TCPConn) Status() (st Status, err error) {
	err = c.onWorker("status", func() error {
		st, _ = c.conn.Status() // the zero value is CLOSED
		st.Local, st.Remote = c.local, c.remote
		st.Unsent, st.Unread, st.Urgent = st.Unsent+c.out.Len(), st.Unread+c.in.Len(), c.urgentLeft()
		return nil
	})
	return st, err
}

func (c *TCPConn) urgentLeft() int { return int(max(c.urgentIn-c.received+int64(c.in.Len()), 0)) }

// DiscardUnsent is RFC 9293's FLUSH. It discards what was written and lies beyond
// the peer's window, and returns how much that was.
func (c *TCPConn) DiscardUnsent() (n int, err error) {
	err = c.onWorker("flush", func() (err error) {
		if n, err = c.conn.DiscardUnsent(); err != nil {
			return err
		}
		st, _ := c.conn.Status()
		n += c.out.Len()
		c.out.Truncate(max(st.SendWindow-st.Unacknowledged-st.Unsent, 0))
		n, c.urgentOut = n-c.out.Len(), min(c.urgentOut, c.out.Len())
		c.writer.Cond.Signal()
		c.post()
		return nil
	})
	return n, err
}

// Urgent returns a channel that is signalled when the peer's urgent pointer
// advances. The data arrives inline, and Status.Urgent says how much is to come.
func (c *TCPConn) Urgent() <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.urgent == nil {
		if c.urgent = make(chan struct{}, 1); c.urgentLeft() > 0 {
			c.urgent <- struct{}{}
		}
	}
	return c.urgent
}

// SoftErrors returns a channel that gets ICMP errors and word of repeated
// retransmissions. It holds one, and those that find it full are left out.
func (c *TCPConn) SoftErrors() <-chan error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.softErrs == nil {
		if c.softErrs = make(chan error, 1); c.softErr != nil {
			c.softErrs <- c.softErr
		}
	}
	return c.softErrs
}

// Options returns the settings in force.
func (c *TCPConn) Options() (o Options, err error) {
	err = c.onWorker("get", func() (err error) { o, err = c.conn.Options(); return err })
	return o, err
}

// SetOptions replaces the settings, among them the user timeout, TTL and DSCP.
// Start from those that Options returns.
func (c *TCPConn) SetOptions(o Options) error { return c.editOptions(func(old *Options) { *old = o }) }

// editOptions succeeds on a connection that has ended, as it does on a socket.
func (c *TCPConn) editOptions(edit func(*Options)) error {
	return c.onWorker("set", func() error {
		o, err := c.conn.Options()
		if err == tcb.ErrNoConnection {
			return nil
		}
		edit(&o)
		return c.conn.SetOptions(o)
	})
}

// SetNoDelay is as for [net.TCPConn]. The default is true.
func (c *TCPConn) SetNoDelay(noDelay bool) error {
	return c.editOptions(func(o *Options) { o.Nagle = !noDelay })
}

// SetKeepAlive is as for [net.TCPConn].
func (c *TCPConn) SetKeepAlive(enable bool) error {
	return c.editOptions(func(o *Options) { o.KeepAlive.Enable = enable })
}

// SetKeepAlivePeriod is as for [net.TCPConn].
func (c *TCPConn) SetKeepAlivePeriod(d time.Duration) error {
	return c.editOptions(func(o *Options) { setKeepAlive(&o.KeepAlive.Idle, d, goKeepAlive.Idle) })
}

// SetKeepAliveConfig is as for [net.TCPConn].
func (c *TCPConn) SetKeepAliveConfig(config net.KeepAliveConfig) error {
	return c.editOptions(func(o *Options) {
		k := &o.KeepAlive
		k.Enable = config.Enable
		setKeepAlive(&k.Idle, config.Idle, goKeepAlive.Idle)
		setKeepAlive(&k.Interval, config.Interval, goKeepAlive.Interval)
		setKeepAlive(&k.Count, config.Count, goKeepAlive.Count)
	})
}

// goKeepAlive is what package net gives its connections.
var goKeepAlive = KeepAlive{Enable: true, Idle: 15 * time.Second, Interval: 15 * time.Second, Count: 9}

// setKeepAlive follows package net: zero is the default, and negative no change.
func setKeepAlive[T int | time.Duration](to *T, value, byDefault T) {
	if value >= 0 {
		*to = cmp.Or(value, byDefault)
	}
}

// withGoKeepAlive turns keep-alives on, as package net does, unless o says anything about them.
func withGoKeepAlive(o Options) Options {
	o.KeepAlive = cmp.Or(o.KeepAlive, goKeepAlive)
	return o
}

// SetLinger is as for [net.TCPConn]: zero makes Close an Abort, and above zero
// the data that is not delivered in that many seconds is discarded. Close never blocks.
func (c *TCPConn) SetLinger(seconds int) error {
	return c.change("set", func() { c.linger = time.Duration(min(max(seconds, -1), 1<<30)) * time.Second })
}
