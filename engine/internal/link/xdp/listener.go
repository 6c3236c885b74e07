package xdp

import (
	"fmt"
	"net"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/internal/host/ports"
	"github.com/xdptcp/xdptcp/internal/host/routing"
	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

// listener implements [link.Listener].
type listener struct {
	layer  *Layer
	local  netip.AddrPort // as tcb.Passive takes it
	addr   netip.AddrPort
	socket int // for local peers

	// Guarded by Layer.mu.
	reservation      *ports.Reservation
	steered, retired bool
	shared           bool // another process may be serving with its sockets
	unclaimed        bool // inherited, and not in use by this engine
	displaces        bool // it overlaps inherited ones, and takes their place in the kernel at the commit
}

var families = [...]ports.Family{link.DualStack: ports.DualStack, link.IPv4: ports.IPv4, link.IPv6: ports.IPv6}

// Reserve implements [link.Layer]. It also binds the port in the kernel, and listens
// there for local peers.
func (l *Layer) Reserve(local netip.AddrPort, family link.Family) (link.Listener, error) {
	l.supply.Yield(local.Port())
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.steering.closed {
		return nil, net.ErrClosed
	}
	for _, old := range l.steering.on(local.Port()) {
		if old.retired && !old.shared {
			old.unreserve()
		}
	}
	place := ports.Place{Namespace: l.namespace, Name: l.devices[0].Name, Index: l.devices[0].Index}
	n := &listener{layer: l, local: local}
	if table, first := l.routes.Table(), l.devices[0]; n.isWildcard() && first.above != "" && !l.cfg.ListenOnAll &&
		len(table.Service) == 0 && !slices.ContainsFunc(table.Interfaces[0].Addrs, netip.Addr.IsGlobalUnicast) {
		return nil, fmt.Errorf("%s has no address, and %s lies above it: serve %[2]s instead, or listen on an address by name: %[3]w",
			first.Name, first.above, unix.EADDRNOTAVAIL)
	}
	if !n.isWildcard() {
		ip := seg.AddrFrom(local.Addr())
		place.FreeBind = l.routes.Table().IsService(&ip)
		// The kernel would bind a broadcast address, but no connection could arrive.
		if _, outcome := l.routes.Table().Route(&seg.Flow{Src: ip}, 0); outcome == routing.Invalid {
			return nil, place.Explain(local, unix.EADDRNOTAVAIL)
		}
	}
	switch inherited, err := l.claim(local, &place); {
	case err != nil:
		return nil, err
	case inherited != nil:
		return inherited, nil
	}
	place.Over = l.inheritedUnder(local)
	r, err := place.Reserve(local, families[family])
	if err != nil {
		return nil, explainClash(place.Over, err)
	}
	if n.socket, err = place.ListenLocally(r, l.localOnly); err != nil {
		r.Close()
		return nil, err
	}
	n.local, n.addr, n.reservation = netip.AddrPortFrom(local.Addr(), r.Addr.Port()), r.Addr, r
	n.displaces = len(place.Over) > 0
	l.steering.add(n)
	return n, nil
}

func (n *listener) Addr() netip.AddrPort { return n.addr }

// Socket implements [link.HostedListener].
func (n *listener) Socket() int { return n.socket }

// Zone implements [link.Hosted].
func (l *Layer) Zone() int { return l.Interfaces()[0].Index }

func (n *listener) isWildcard() bool {
	return !n.local.Addr().IsValid() || n.local.Addr().IsUnspecified()
}

// hasFamilyOf reports whether a wildcard covers the IP version of ip.
func (n *listener) hasFamilyOf(ip netip.Addr) bool {
	return !n.local.Addr().IsValid() || n.local.Addr().Is4() == ip.Is4()
}

// wildcardLinks returns how many links, from the first on, wildcards open on.
func (l *Layer) wildcardLinks() int {
	if l.cfg.ListenOnAll {
		return len(l.devices)
	}
	return 1
}

// Admits keeps a wildcard to its interfaces and their present addresses. They are
// steered on all interfaces and for a while after their removal, for the sake of
// open connections. The end of a handshake may come any way.
func (n *listener) Admits(in *seg.Segment) tcb.Admission {
	if !n.isWildcard() {
		return tcb.Accept
	}
	links, table := n.layer.wildcardLinks(), n.layer.routes.Table()
	if in.Flags&seg.SYN != 0 && int(in.Link) >= links {
		return tcb.Refuse
	}
	for l := range links {
		if table.HasAddr(seg.Link(l), &in.Dst) {
			return tcb.Accept
		}
	}
	if table.IsService(&in.Dst) {
		return tcb.Accept
	}
	return tcb.Ignore
}

func (n *listener) Steer() error {
	n.layer.mu.Lock()
	defer n.layer.mu.Unlock()
	n.steered = !n.local.Addr().IsLoopback() // which no frame from the wire may reach
	return n.layer.steerPorts(n.local.Port())
}

func (n *listener) Retire() {
	n.layer.mu.Lock()
	defer n.layer.mu.Unlock()
	if n.shared {
		return
	}
	if n.retired = true; n.reservation != nil {
		n.reservation.StopListening()
	}
}

func (n *listener) Close() {
	l := n.layer
	l.mu.Lock()
	defer l.mu.Unlock()
	if n.shared {
		n.unclaimed = true
		return
	}
	l.steering.remove(n)
	if err := l.steerPorts(n.local.Port()); err != nil && !l.steering.closed {
		l.log.Error("a closed listener is still steered", "address", n.addr, "error", err)
	}
	n.unreserve()
}

func (n *listener) unreserve() {
	if n.reservation != nil {
		n.reservation.Close()
		n.reservation = nil
	}
}
