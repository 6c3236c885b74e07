package engine

import (
	"net/netip"
	"time"

	"github.com/xdptcp/xdptcp/tcb"
)

// Conn names a connection of the handler API. It is a small comparable value.
// Wake and Worker may be called from anywhere, and the other methods only on
// the connection's worker. After [Handler.OnClose], and on the zero Conn, they
// fail with ENOTCONN; they never reach a later connection.
//
// If the peer is on this machine, a kernel socket carries the connection. Each Send
// then leaves at once, and DiscardUnsent finds nothing to discard.
type Conn struct {
	worker *Worker
	handle tcb.Handle
}

// noStack answers for the zero Conn. It has no connections, so calls only read it.
var noStack = new(tcb.Stack)

func (c Conn) stack() userCalls {
	if c.isLocal() {
		return c.worker.local
	}
	return c.wireStack()
}

func (c Conn) wireStack() *tcb.Stack {
	if c.worker == nil {
		return noStack
	}
	return c.worker.stack
}

// Worker returns the connection's worker, or nil for the zero Conn.
func (c Conn) Worker() *Worker { return c.worker }

// Send queues a copy of as much of data as there is room for, and returns how
// much that was. If it was not all, [Handler.OnWritable] follows. What one turn
// queues leaves together at its end, or sooner if it is 64 KiB.
func (c Conn) Send(data []byte) (int, error) {
	if c.isLocal() {
		return c.worker.local.Send(c.handle, data)
	}
	return c.queued(c.wireStack().Send(c.handle, data))
}

// SendStatic is Send for data that the program will never change again, such as a
// file that it serves from memory. Like sendfile, it spares long data the copy: the
// engine keeps the slice itself for as long as it may have to send it.
func (c Conn) SendStatic(data []byte) (int, error) {
	if c.isLocal() {
		return c.worker.local.Send(c.handle, data)
	}
	return c.queued(c.wireStack().SendStatic(c.handle, data))
}

// Forward is Send for the data of the present [Handler.OnData], or its end, which the
// handler must not change afterwards. Like splice, it spares a relay the copy where
// it can: the engine may keep the packet that the data came in. Other data is copied.
func (c Conn) Forward(data []byte) (int, error) {
	if c.isLocal() {
		return c.worker.local.Send(c.handle, data)
	}
	return c.wireStack().Forward(c.handle, data) // the worker transmits as often as its input calls for
}

func (c Conn) queued(n int, err error) (int, error) {
	if n > 0 {
		c.worker.queued += n
	}
	return n, err
}

// SendUrgent is Send, and moves the urgent pointer to the end of what it queued.
// It is for old protocols only (RFC 6093).
func (c Conn) SendUrgent(data []byte) (int, error) {
	if c.isLocal() {
		return c.worker.local.SendUrgent(c.handle, data)
	}
	return c.wireStack().SendUrgent(c.handle, data)
}

// DiscardUnsent is RFC 9293's FLUSH. It discards the queued data that lies beyond
// the peer's window, and returns how much that was.
func (c Conn) DiscardUnsent() (int, error) { return c.stack().Flush(c.handle) }

// Pause holds back OnData, OnMessage and OnEOF. The window closes as data arrives.
func (c Conn) Pause() error {
	err := c.stack().Pause(c.handle)
	if k := c.worker.carryOf(c); k != nil {
		k.withheld = false // only Resume ends it now
	}
	c.endOffer()
	return err
}

// Resume ends a pause.
func (c Conn) Resume() error {
	err := c.stack().Receive(c.handle)
	if err == nil && c.worker.offering == c {
		c.worker.offerEnded = false
	}
	return err
}

// CloseWrite sends a FIN after the queued data. Receiving goes on.
func (c Conn) CloseWrite() error {
	c.admitInput() // OnWritable will not come, and replies can pile up no more
	return c.stack().Close(c.handle)
}

// Close sends a FIN after the queued data and ends receiving. Data that is
// unread or arrives later resets the connection, once the peer has acknowledged
// the queued data. OnClose still follows.
func (c Conn) Close() error {
	c.endOffer()
	if k := c.worker.carryOf(c); k != nil {
		k.closed = true
		c.worker.settle(k)
	}
	return c.stack().Release(c.handle)
}

// AwaitDelivery has [Handler.OnDelivered] called once, when the peer has
// acknowledged all that is queued, unless the connection fails first.
func (c Conn) AwaitDelivery() error { return c.stack().AwaitDelivery(c.handle) }

// Abort discards all queued data and resets the connection.
func (c Conn) Abort() error {
	c.endOffer()
	return c.stack().Abort(c.handle)
}

// SetTimer has [Handler.OnTimer] called after d, in place of any call that was due.
func (c Conn) SetTimer(d time.Duration) error {
	if c.worker == nil {
		return tcb.ErrNoConnection
	}
	return c.stack().SetTimer(c.handle, c.worker.now.Add(d))
}

// StopTimer cancels SetTimer.
func (c Conn) StopTimer() error { return c.stack().SetTimer(c.handle, tcb.Never) }

// Wake has [Handler.OnWake] called soon, unless the connection has ended by
// then. Calls that come before it give one OnWake. It fails only for the zero Conn
// or if the engine is stopping.
func (c Conn) Wake() error {
	if c.worker == nil {
		return tcb.ErrNoConnection
	}
	return c.worker.mail.post(letter{wake: c})
}

// Status returns the state, round-trip time, windows and queues.
func (c Conn) Status() (Status, error) { return c.stack().Status(c.handle) }

// Options returns the settings in force.
func (c Conn) Options() (Options, error) { return c.stack().Options(c.handle) }

// SetOptions changes the settings.
func (c Conn) SetOptions(o Options) error { return c.stack().SetOptions(c.handle, o) }

// LocalAddr returns our address, or the zero value if the connection is gone.
func (c Conn) LocalAddr() netip.AddrPort {
	local, _ := c.stack().Addrs(c.handle)
	return local
}

// RemoteAddr returns the peer's address, or the zero value if the connection is gone.
func (c Conn) RemoteAddr() netip.AddrPort {
	_, remote := c.stack().Addrs(c.handle)
	return remote
}
