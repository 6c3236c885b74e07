package xdp

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/host/ports"
)

// Before a takeover, a new listener either claims the inherited one of its address or is
// reserved over those that it overlaps, as :80 does 192.0.2.1:80. Callers hold Layer.mu.

// claim returns the inherited listener of an address, or nil.
func (l *Layer) claim(local netip.AddrPort, place *ports.Place) (*listener, error) {
	same := l.steering.on(local.Port())
	i := slices.IndexFunc(same, func(n *listener) bool { return n.isInherited() && n.local == local })
	if i < 0 || l.isDisplaced(same[i]) {
		return nil, nil
	}
	n := same[i]
	if n.retired { // its socket has stopped listening
		socket, err := place.ListenLocally(n.reservation, l.localOnly)
		if err != nil {
			return nil, err
		}
		n.socket, n.retired = socket, false
	}
	n.unclaimed = false
	return n, nil
}

func (n *listener) isInherited() bool { return n.unclaimed && n.reservation != nil }

// overlaps is for an address of the same port.
func (n *listener) overlaps(other netip.AddrPort) bool {
	a, b := n.local.Addr(), other.Addr()
	return a == b || !a.IsValid() || !b.IsValid() || a.Is4() == b.Is4() && (a.IsUnspecified() || b.IsUnspecified())
}

func (l *Layer) isDisplaced(old *listener) bool {
	return old.isInherited() && slices.ContainsFunc(l.steering.on(old.local.Port()), func(n *listener) bool {
		return n.displaces && n.overlaps(old.local)
	})
}

// inheritedUnder returns the reservations that a new listener would displace.
func (l *Layer) inheritedUnder(local netip.AddrPort) (under []*ports.Reservation) {
	for _, n := range l.steering.on(local.Port()) {
		switch {
		case !n.overlaps(local):
		case n.isInherited():
			under = append(under, n.reservation)
		case n.reservation != nil:
			return nil // a clash among the new ones, which the kernel is to report
		}
	}
	return under
}

// explainClash adds that it may be the predecessor that has the port.
func explainClash(under []*ports.Reservation, err error) error {
	if len(under) == 0 || !errors.Is(err, unix.EADDRINUSE) {
		return err
	}
	return fmt.Errorf("%w, or take over as the user who opened %v, which it overlaps", err, under[0].Addr)
}

// displace leaves the old listeners steered, for the sake of their connections.
func (l *Layer) displace() {
	var old, next []*ports.Reservation
	displaced := slices.DeleteFunc(slices.Clone(l.steering.listeners), func(n *listener) bool { return !l.isDisplaced(n) })
	for _, n := range displaced {
		old = append(old, n.reservation)
	}
	for _, n := range l.steering.listeners {
		if n.displaces {
			next, n.displaces = append(next, n.reservation), false
		}
	}
	if err := ports.Displace(old, next); err != nil {
		l.log.Error("peers on this machine cannot reach a listener whose address has changed: restart", "error", err)
	}
	for _, n := range displaced {
		n.unreserve()
	}
}
