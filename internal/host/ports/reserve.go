// Package ports keeps the engine and the kernel off each other's TCP ports.
package ports

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/host/namespace"
)

// Family says which IP versions a wildcard covers.
type Family uint8

// The families of the networks "tcp", "tcp4" and "tcp6".
const (
	DualStack Family = iota
	IPv4
	IPv6
)

// Reservation keeps the kernel's sockets, and other engines, off a TCP port.
type Reservation struct {
	// Addr is what was bound, with the chosen port. A dual-stack wildcard
	// is "::", or "0.0.0.0" on a kernel without IPv6.
	Addr netip.AddrPort

	family           Family
	socket, listener *os.File
	listenAt         unix.Sockaddr
}

// Close releases the port.
func (r *Reservation) Close() { _, _ = r.listener.Close(), r.socket.Close() }

// Place is where reservations are made.
type Place struct {
	Namespace *namespace.Handle
	// The interface that errors name, and to which link-local addresses belong.
	Name  string
	Index int
	// FreeBind allows an address that is on no interface. The kernel binds none of
	// IPv6 that is only in a local route without it.
	FreeBind bool
	// Over lists reservations that are no obstacle. Those made so listen only after [Displace].
	Over []*Reservation
}

// Reserve binds a kernel socket to addr without listening on it. An address
// that is zero or unspecified is the wildcard of family, and port 0 picks a
// free port. Errors wrap the errno.
func (p *Place) Reserve(addr netip.AddrPort, family Family) (r *Reservation, err error) {
	ip := addr.Addr().Unmap().WithZone("")
	wildcard := !ip.IsValid() || ip.IsUnspecified()
	switch {
	case wildcard && family == IPv4:
		ip = netip.IPv4Unspecified()
	case wildcard:
		ip = netip.IPv6Unspecified()
	case family == IPv4 && ip.Is6(), family == IPv6 && ip.Is4():
		return nil, fmt.Errorf("%v is of the wrong IP version for the network; use \"tcp\": %w", ip, unix.EAFNOSUPPORT)
	}
	err = p.Namespace.Do(func() error {
		r, err = p.reserve(netip.AddrPortFrom(ip, addr.Port()), family)
		if errors.Is(err, unix.EAFNOSUPPORT) && wildcard && family == DualStack {
			r, err = p.reserve(netip.AddrPortFrom(netip.IPv4Unspecified(), addr.Port()), IPv4)
		}
		return err
	})
	if err != nil {
		return nil, p.Explain(netip.AddrPortFrom(ip, addr.Port()), err)
	}
	return r, nil
}

func (p *Place) reserve(addr netip.AddrPort, family Family) (*Reservation, error) {
	fd, sa, err := p.socket(addr, family)
	if err != nil {
		return nil, err
	}
	port, err := bindOver(p.Over, fd, sa)
	if err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	return &Reservation{Addr: netip.AddrPortFrom(addr.Addr(), uint16(port)), family: family, socket: os.NewFile(uintptr(fd), "reservation")}, nil
}

// socket returns one that is ready to be bound to addr.
func (p *Place) socket(addr netip.AddrPort, family Family) (int, unix.Sockaddr, error) {
	ip, port := addr.Addr(), int(addr.Port())
	// The zone is ignored unless the address is link-local.
	domain, sa := unix.AF_INET6, unix.Sockaddr(&unix.SockaddrInet6{Addr: ip.As16(), Port: port, ZoneId: uint32(p.Index)})
	if ip.Is4() {
		domain, sa = unix.AF_INET, &unix.SockaddrInet4{Addr: ip.As4(), Port: port}
	}
	fd, err := unix.Socket(domain, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, unix.IPPROTO_TCP)
	if err != nil {
		return -1, nil, err
	}
	if ip.Is6() {
		err = setV6Only(fd, family == IPv6)
	}
	if err == nil && p.FreeBind {
		err = unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_FREEBIND, 1)
	}
	if err != nil {
		_ = unix.Close(fd)
		return -1, nil, err
	}
	return fd, sa, nil
}

func setV6Only(fd int, only bool) error {
	value := 0
	if only {
		value = 1
	}
	return unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, value)
}

// bindExclusively uses SO_REUSEADDR only to get past an earlier server's
// TIME-WAIT, and clears it so that the port stays reserved. Binding without it
// first avoids inet_csk_get_port's fastreuse shortcut, which skips the check
// for conflicts on a port whose sockets were all bound with it.
func bindExclusively(fd int, sa unix.Sockaddr) (port int, err error) {
	if err = unix.Bind(fd, sa); errors.Is(err, unix.EADDRINUSE) {
		err = cmp.Or(
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1),
			unix.Bind(fd, sa),
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 0))
	}
	if err != nil {
		return 0, err
	}
	bound, err := unix.Getsockname(fd)
	switch bound := bound.(type) {
	case *unix.SockaddrInet4:
		port = bound.Port
	case *unix.SockaddrInet6:
		port = bound.Port
	}
	return port, err
}

// Explain adds the cure to an errno that binding to addr gave, or should have.
func (p *Place) Explain(addr netip.AddrPort, err error) error {
	var cure string
	switch {
	case errors.Is(err, unix.EADDRINUSE) && addr.Port() == 0:
		cure = "name a port, or widen net.ipv4.ip_local_port_range"
	case errors.Is(err, unix.EADDRINUSE):
		cure = "choose another port, or stop the program or engine that has this one"
	case errors.Is(err, unix.EACCES):
		cure = "grant CAP_NET_BIND_SERVICE, or choose a port from 1024 up"
	case errors.Is(err, unix.EADDRNOTAVAIL):
		cure = fmt.Sprintf("choose a unicast address of %q, or add it there with `ip address add`", p.Name)
	case errors.Is(err, unix.EAFNOSUPPORT):
		cure = "enable IPv6, or use IPv4"
	case errors.Is(err, unix.EMFILE):
		cure = "raise the limit on open files, as each listening port takes two"
	default:
		return fmt.Errorf("reserve %v: %w", addr, err)
	}
	return fmt.Errorf("reserve %v: %w; %s", addr, err, cure)
}
