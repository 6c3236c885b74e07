package engine

import (
	"net/netip"

	"github.com/xdptcp/xdptcp/engine/internal/kernel"
	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/engine/internal/metrics"
	"github.com/xdptcp/xdptcp/tcb"
)

// Peers on this machine are reached through the kernel's sockets. A worker keeps
// those in a second stack, and a connection's handle says which has it.

// userCalls is what both stacks do for a connection. Sending is not among them, as
// data passed through an interface would have to be on the heap.
type userCalls interface {
	Flush(tcb.Handle) (int, error)
	Pause(tcb.Handle) error
	Receive(tcb.Handle) error
	KeepUnread(tcb.Handle) error
	AwaitDelivery(tcb.Handle) error
	Close(tcb.Handle) error
	Release(tcb.Handle) error
	Abort(tcb.Handle) error
	SetTimer(tcb.Handle, tcb.Time) error
	Status(tcb.Handle) (Status, error)
	Options(tcb.Handle) (Options, error)
	SetOptions(tcb.Handle, Options) error
	Addrs(tcb.Handle) (local, remote netip.AddrPort)
	Tag(tcb.Handle) (tcb.Tag, bool)
}

func (c Conn) isLocal() bool { return kernel.Owns(c.handle) }

func (w *Worker) newLocalStack(limits Limits) *kernel.Stack {
	w.maxOpen = limits.Connections
	return kernel.New((*application)(w), kernel.Config{
		Now: &w.now, SendBuffer: limits.SendBuffer, HasRoom: func() bool { return w.open < w.maxOpen },
	})
}

func (w *Worker) openLocalStack() error {
	layer, ok := w.engine.layer.(link.Hosted)
	if !ok {
		return nil
	}
	return w.local.Open(kernel.Host{Do: w.engine.layer.Do, Zone: layer.Zone()})
}

// fullWithLocals reports that local connections, of which tcb knows nothing, have
// taken the last places.
func (w *Worker) fullWithLocals() bool { return w.open >= w.maxOpen && w.local.Len() > 0 }

func (w *Worker) listenLocally(s *Server, p tcb.Passive, h *Handler) error {
	l, ok := s.link.(link.HostedListener)
	if !ok {
		return nil
	}
	p.Admit = w.guardAdmit(h.Admit)
	return w.local.Listen(l.Socket(), p)
}

func (w *Worker) dialLocally(remote netip.AddrPort, h *Handler, opts *DialOptions) (Conn, error) {
	if !w.local.IsOpen() {
		return Conn{}, link.ErrOwnAddr
	}
	from, to := opts.Local.Addr().Unmap().WithZone(""), remote.Addr().Unmap().WithZone("")
	if from.IsUnspecified() {
		from = netip.Addr{}
	} else if from.IsValid() && from.Is4() != to.Is4() {
		return Conn{}, tcb.ErrInvalidAddress
	}
	key := bindingKey{dialler: h}
	b := w.bindings.byKey[key]
	if b == nil {
		b = w.bindings.add(key, h)
	}
	handle, err := w.local.Connect(tcb.Active{
		Local: netip.AddrPortFrom(from, opts.Local.Port()), Remote: netip.AddrPortFrom(to, remote.Port()),
		Tag: b.tag, Options: h.Options, SourceRoute: opts.SourceRoute,
	})
	if err != nil {
		return Conn{}, err
	}
	w.opened(b)
	return Conn{w, handle}, nil
}

// loopbackIfUnspecified reads 0.0.0.0 and :: as the kernel does in a dial.
func loopbackIfUnspecified(a netip.AddrPort) netip.AddrPort {
	switch a.Addr().Unmap() {
	case netip.IPv4Unspecified():
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), a.Port())
	case netip.IPv6Unspecified():
		return netip.AddrPortFrom(netip.IPv6Loopback(), a.Port())
	}
	return a
}

// next is [tcb.Stack.Next] over both stacks.
func (w *Worker) next(h tcb.Handle) tcb.Handle {
	if !kernel.Owns(h) {
		if h = w.stack.Next(h); h != 0 {
			return h
		}
	}
	return w.local.Next(h)
}

// survey is [tcb.Stack.Survey] over both stacks.
func (w *Worker) survey(from, n int, visit func(Status)) int {
	const firstLocal = 1 << 30 // beyond all of tcb's places
	if from < firstLocal {
		if next := w.stack.Survey(from, n, visit); next != 0 || w.local.Len() == 0 {
			return next
		}
		return firstLocal
	}
	if next := w.local.Survey(from-firstLocal, n, visit); next != 0 {
		return firstLocal + next
	}
	return 0
}

// countLocal adds the local connections to a snapshot.
func (w *Worker) countLocal(s *metrics.Stack) {
	s.Local = w.local.Stats()
	local, tcp := &s.Local, &s.TCP
	tcp.Used.Connections += w.local.Len()
	tcp.BytesIn += local.BytesIn
	tcp.BytesOut += local.BytesOut
	tcp.Accepted += local.Accepted
	tcp.Connected += local.Connected
	tcp.ResetsSent += local.ResetsSent
	tcp.ResetsReceived += local.ResetsReceived
	tcp.TimedOut += local.TimedOut
	tcp.Undelivered += local.Undelivered
	tcp.UnreadDropped += local.UnreadDropped
	tcp.OpensRefused += local.OpensRefused + local.AtLimit + w.dialsRefused
}
