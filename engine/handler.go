package engine

import (
	"cmp"
	"fmt"
	"log/slog"
	"net/netip"
	"runtime/debug"
	"time"

	"github.com/xdptcp/xdptcp/tcb"
)

// Handler serves connections on one worker. Its functions run between two
// frames, so they must not block. One that panics loses its connection, and the
// panic goes to Config.Logger, or without one to [slog.Default]. One that ends its
// goroutine, as t.Fatal does, stops the engine. Any of them may be nil.
type Handler struct {
	// Options are what each connection starts with.
	Options Options

	// Admit is asked when a SYN arrives and again before the connection opens.
	// It must not use a Conn or the Worker's Dial. About a peer on this machine
	// it is asked after the handshake, and every second while it answers Ignore.
	Admit func(local, remote netip.AddrPort) Admission

	// OnOpen is called when the handshake has completed.
	OnOpen func(c Conn)

	// OnMessage is the way to read a protocol. It is offered the bytes that it has
	// yet to consume, which are valid only during the call, and returns how many it
	// consumed: one message or several. It is then called again with the rest. If it
	// returns 0, the bytes are kept, and offered again joined with the next to arrive.
	// To be offered no more for now, it calls [Conn.Pause].
	OnMessage func(c Conn, data []byte) int

	// MaxMessage is the most that OnMessage is offered at once. If it consumes none
	// of that much, the connection ends with EMSGSIZE. The default is 4 MiB.
	MaxMessage int

	// MaxUnsent is how many bytes [Conn.SendAll] may pile up before an accepted
	// connection stops reading. A client that writes all its requests before it reads
	// needs room for all the replies. The default is a 64th of Limits.Memory, so 4 MiB,
	// while less than an eighth is in use. Otherwise, or if it is negative, reading
	// stops once the queue is full.
	MaxUnsent int

	// OnData is for relays and sinks, and is not called if OnMessage is set.
	// It is offered the next bytes of the stream, which are valid only during
	// the call, and returns how many it consumed. Consuming fewer than all pauses
	// the connection until [Conn.Resume]: the rest is kept, to be offered again but
	// not joined with what follows, and the window closes. If both are nil, data
	// is discarded.
	OnData func(c Conn, data []byte) int

	// OnEOF follows the last byte from the peer. If it is nil, the connection
	// is closed, and if that cuts a message short OnClose gets [io.ErrUnexpectedEOF].
	OnEOF func(c Conn)

	// OnWritable follows a short [Conn.Send], or a [Conn.SendAll] that overfilled
	// the queue, once there is room again.
	OnWritable func(c Conn)

	// OnDelivered follows [Conn.AwaitDelivery].
	OnDelivered func(c Conn)

	// OnFail is called when a connection fails with data unread, which holds
	// OnClose back. The data is kept until the handler has read it, or has called
	// Close or Abort. If OnFail is nil, the data is dropped and counted once the
	// handler has read none for 20 seconds, or refuses it because Send failed.
	OnFail func(c Conn, err error)

	// OnTimer follows [Conn.SetTimer].
	OnTimer func(c Conn)

	// OnWake follows [Conn.Wake].
	OnWake func(c Conn)

	// OnUrgent is called when the peer's urgent pointer advances. The data
	// arrives inline, and Status.Urgent says how much of it is still to come.
	OnUrgent func(c Conn)

	// OnSoftError reports an ICMP error or repeated retransmissions. The
	// connection goes on.
	OnSoftError func(c Conn, err error)

	// OnShutdown is called for each connection when [Engine.Shutdown] begins.
	OnShutdown func(c Conn)

	// OnClose is the last call for every connection, including a dial that
	// failed. The error is nil after an orderly close in both directions.
	// Otherwise it matches an errno such as ECONNRESET, or is [Engine.Err].
	// The data that came before the error has been offered first.
	OnClose func(c Conn, err error)

	// Name says what kind of handler this is, so that a successor can find its own
	// for a connection: see [TakeoverConfig]. It must stay the same from release to release.
	Name string

	// OnSave writes what the handler keeps for a connection, for a successor. It must
	// change nothing, as the takeover may fail. Its worker is held meanwhile.
	OnSave func(c Conn, state *StateWriter)

	// OnRestore is the first call for an inherited connection, in whatever state that
	// is. OnOpen follows only if the predecessor had not had it. An error ends the
	// takeover. The predecessor may yet go on, so OnRestore must not send, close or
	// dial; it can leave that to [Conn.Wake]. Pauses, timers and options have moved.
	OnRestore func(c Conn, state *StateReader) error
}

// application is a worker in its role as the stack's user.
type application Worker

// Deliver implements [tcb.Application].
func (a *application) Deliver(h tcb.Handle, tag tcb.Tag, data []byte) int {
	w := (*Worker)(a)
	c, handler := Conn{w, h}, w.bindings.byTag[tag].handler
	if handler.OnMessage != nil {
		return w.offerMessages(c, handler, data)
	}
	if handler.OnData == nil {
		return len(data)
	}
	if k := w.carryOf(c); k != nil && k.overfull {
		k.withheld = true
		return 0
	}
	defer c.survivePanic()
	return handler.OnData(c, data)
}

// Notify implements [tcb.Application].
func (a *application) Notify(h tcb.Handle, tag tcb.Tag, event tcb.Event, err error) {
	w := (*Worker)(a)
	c, b := Conn{w, h}, w.bindings.byTag[tag]
	switch handler := b.handler; event {
	case tcb.EventEstablished:
		on := &w.links[w.in.Link]
		if c.isLocal() {
			on = &w.links[0]
		}
		if b.server != nil {
			on.Accepted++
			w.opened(b)
		} else {
			on.Dialed++
		}
		if handler.OnFail != nil {
			_ = c.stack().KeepUnread(h) // fails only if there is nothing to keep
		}
		c.call(handler.OnOpen)
	case tcb.EventPeerClosed:
		w.endOfStream(c, handler)
	case tcb.EventWritable:
		w.becameWritable(c)
		c.call(handler.OnWritable)
	case tcb.EventTimer:
		c.call(handler.OnTimer)
	case tcb.EventUrgent:
		c.call(handler.OnUrgent)
	case tcb.EventSoftError:
		c.report(handler.OnSoftError, err)
	case tcb.EventDelivered:
		c.call(handler.OnDelivered)
	case tcb.EventFailed:
		c.report(handler.OnFail, err)
	case tcb.EventClosed:
		err = w.noteEnd(c, err)
		if k := w.carryOf(c); k != nil && k.err != nil {
			err = k.err
		}
		c.report(handler.OnClose, err)
		w.forget(c)
		w.closed(b, c)
	}
}

func (w *Worker) handlerOf(c Conn) *Handler {
	if tag, ok := c.stack().Tag(c.handle); ok {
		return w.bindings.byTag[tag].handler
	}
	return &noHandler
}

var noHandler Handler

func (w *Worker) wake(c Conn)             { c.call(w.handlerOf(c).OnWake) }
func (w *Worker) announceShutdown(c Conn) { c.call(w.handlerOf(c).OnShutdown) }

func (c Conn) call(f func(Conn)) {
	if f != nil {
		defer c.survivePanic()
		f(c)
	}
}

func (c Conn) report(f func(Conn, error), err error) {
	if f != nil {
		defer c.survivePanic()
		f(c, err)
	}
}

func (c Conn) survivePanic() {
	if v := recover(); v != nil {
		c.worker.panicked(v, c.RemoteAddr())
		_ = c.Abort() // it exists during its own callbacks
	}
}

// protect runs a function that has no connection to lose.
func (w *Worker) protect(f func()) {
	defer func() {
		if v := recover(); v != nil {
			w.panicked(v, netip.AddrPort{})
		}
	}()
	f()
}

// guardAdmit refuses a peer for which admit panics.
func (w *Worker) guardAdmit(admit func(local, remote netip.AddrPort) Admission) func(local, remote netip.AddrPort) Admission {
	if admit == nil {
		return nil
	}
	return func(local, remote netip.AddrPort) Admission {
		answer := Refuse
		w.protect(func() { answer = admit(local, remote) })
		return answer
	}
}

// panicLog counts all panics and logs one a second, since a peer may be able
// to cause them at will.
type panicLog struct {
	count uint64
	next  tcb.Time
}

func (w *Worker) panicked(v any, peer netip.AddrPort) {
	if w.panics.count++; w.now >= w.panics.next {
		w.panics.next = w.now.Add(time.Second)
		log := cmp.Or(w.engine.cfg.Logger, slog.Default())
		if peer.IsValid() {
			log = log.With("peer", peer)
		}
		log.Error("handler panicked", "panic", fmt.Sprint(v), "panics", w.panics.count, "stack", string(debug.Stack()))
	}
}
