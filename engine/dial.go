package engine

import (
	"cmp"
	"fmt"
	"net/netip"
	"syscall"

	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

// DialOptions say how an outgoing connection leaves. The zero value follows the
// kernel's routes.
type DialOptions struct {
	// Local is one of the host's addresses, a port, or both. A port must lie
	// outside the kernel's ip_local_port_range.
	Local netip.AddrPort

	// SourceRoute needs Config.SourceRoutes.
	SourceRoute seg.SourceRoute
}

// Dial's errors are made once, because a busy dialler may meet them very often.
var (
	errNoPorts = fmt.Errorf("out of local ports for this destination: dial from more local addresses, "+
		"narrow net.ipv4.ip_local_port_range, or raise the limit on open files, which bounds what is borrowed from it: %w", syscall.EADDRNOTAVAIL)
	errKernelPort = fmt.Errorf("the local port is one that the kernel uses: "+
		"choose one from 1024 up outside net.ipv4.ip_local_port_range: %w", syscall.EADDRNOTAVAIL)
)

// Dial opens a connection on this worker and returns at once; data may be sent
// straight away. Unless it returns an error, OnOpen or OnClose tells how it went.
// Nothing is allocated for a handler and destination that were dialled recently.
// An address of this machine is reached through a kernel socket, which does allocate.
func (w *Worker) Dial(remote netip.AddrPort, h *Handler, opts DialOptions) (Conn, error) {
	if err := w.shutdown.cause; err != nil {
		return Conn{}, err
	}
	h, remote = cmp.Or(h, &noHandler), loopbackIfUnspecified(remote)
	key, via, err := w.route(remote, &opts)
	switch {
	case w.heir && (err == nil || err == link.ErrOwnAddr): // so a program can try its routes first
		return Conn{}, errNotTakenOver
	case err == link.ErrOwnAddr:
		return w.dialLocally(remote, h, &opts)
	case err != nil:
		return Conn{}, err
	case w.fullWithLocals():
		w.dialsRefused++
		return Conn{}, tcb.ErrResources
	}
	fixed := opts.Local.Port()
	if fixed != 0 && !w.engine.layer.DialPorts().Spare(fixed) {
		return Conn{}, errKernelPort
	}
	b, err := w.dialBinding(bindingKey{dialler: h, to: key, fixedPort: fixed != 0}, via)
	if err != nil {
		return Conn{}, err
	}
	active := tcb.Active{Remote: remote, Tag: b.tag, Options: h.Options, SourceRoute: opts.SourceRoute, ReuseTimeWait: true}
	var handle tcb.Handle
	if fixed != 0 {
		w.engine.fixedPorts.Store(true)
		handle, err = w.connect(&active, &key, fixed)
	} else {
		handle, err = w.connectFromAnyPort(&active, b.target)
	}
	if err != nil {
		return Conn{}, err
	}
	b.target.open++
	w.opened(b)
	return Conn{w, handle}, nil
}

// route chooses the interface and the local address.
func (w *Worker) route(remote netip.AddrPort, opts *DialOptions) (key link.Remote, via seg.Link, err error) {
	key = link.Remote{Addr: seg.AddrFrom(remote.Addr()), Port: remote.Port()}
	switch ip := remote.Addr().Unmap(); {
	case !ip.IsValid() || key.Port == 0:
		return key, 0, tcb.ErrRemoteUnspecified
	case ip.IsLoopback() && (!opts.Local.Addr().IsValid() || !w.local.IsOpen()): // a chosen address is checked below
		return key, 0, link.ErrOwnAddr
	case !key.Addr.IsUnicast() && !ip.IsLoopback():
		return key, 0, tcb.ErrInvalidAddress
	}
	if ip := opts.Local.Addr().Unmap(); ip.IsValid() && !ip.IsUnspecified() {
		key.Local = seg.AddrFrom(ip)
	}
	flow := key.Flow(opts.Local.Port())
	if opts.SourceRoute.Len > 0 {
		flow.Src = seg.AddrFrom(netip.AddrFrom4(opts.SourceRoute.Hops[0]))
	}
	if w.port.FollowRoutes() { // the caller may just have added the address or route
		w.stack.RoutesChanged()
	}
	if key.Local, via, err = w.port.Depart(flow); err == nil && (!key.Local.IsUnicast() || key.Local.Is4() != key.Addr.Is4()) {
		err = tcb.ErrInvalidAddress
	}
	return key, via, err
}

func (w *Worker) dialBinding(key bindingKey, via seg.Link) (*binding, error) {
	if b := w.bindings.byKey[key]; b != nil {
		return b, nil
	}
	t, err := w.target(key.to, via)
	if err != nil {
		return nil, err
	}
	b := w.bindings.add(key, key.dialler)
	b.target = t
	return b, nil
}

func (w *Worker) connect(a *tcb.Active, key *link.Remote, local uint16) (tcb.Handle, error) {
	// Workers keep to their own ports, unless the program has chosen one or a predecessor had others.
	if w.directory != nil && (w.engine.fixedPorts.Load() || w.engine.succession.dialsMoved.Load() > 0) {
		flow := key.Flow(local)
		print := w.directory.Print(&flow)
		w.directory.Add(print) // first, in case another worker is doing the same
		defer w.directory.Remove(print)
		if _, distance := w.engine.circle.Claimant(w.index, print); distance > 0 {
			return 0, tcb.ErrExists
		}
	}
	a.Local = netip.AddrPortFrom(key.Local.IP(), local)
	return w.stack.Connect(*a)
}

// connectFromAnyPort tries only a few ports: they come longest unused first, so
// if those are still in TIME-WAIT, so are the rest.
func (w *Worker) connectFromAnyPort(a *tcb.Active, t *target) (tcb.Handle, error) {
	for tries := 0; tries < 8; {
		local := t.takePort(w)
		if local == 0 {
			break
		}
		handle, err := w.connect(a, &t.Remote, local)
		if err == nil {
			return handle, nil
		}
		if err == tcb.ErrExists && w.engine.succession.dialsMoved.Load() > 0 {
			t.putOff(local, w.now) // most likely inherited, and then it says nothing of the rest
			continue
		}
		if t.givePort(local); err != tcb.ErrExists {
			return 0, err
		}
		tries++
	}
	w.counters.PortsExhausted++
	return 0, errNoPorts
}
