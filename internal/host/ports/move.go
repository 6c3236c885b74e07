package ports

import (
	"cmp"
	"net/netip"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// Family returns the IP versions that a wildcard was reserved for.
func (r *Reservation) Family() Family { return r.family }

// FDs returns the socket that holds the port and the one that listens, for another process.
func (r *Reservation) FDs() (socket, listener int) { return int(r.socket.Fd()), int(r.listener.Fd()) }

// AdoptReservation takes the descriptors that another process has from [Reservation.FDs].
func AdoptReservation(addr netip.AddrPort, family Family, socket, listener int) *Reservation {
	return &Reservation{
		Addr: addr, family: family,
		socket: os.NewFile(uintptr(socket), "reservation"), listener: os.NewFile(uintptr(listener), "local listener"),
	}
}

// bindOver is bindExclusively, but gets past the sockets of some reservations and leaves
// them as they were. The kernel allows that beside one that listens only for the same user.
func bindOver(others []*Reservation, fd int, sa unix.Sockaddr) (port int, err error) {
	if len(others) == 0 {
		return bindExclusively(fd, sa)
	}
	share := func(on int) error {
		err := cmp.Or(turn(fd, unix.SO_REUSEADDR, on), turn(fd, unix.SO_REUSEPORT, on))
		for _, r := range others {
			held, _ := r.FDs()
			err = cmp.Or(err, turn(held, unix.SO_REUSEADDR, on))
		}
		return err
	}
	return int(others[0].Addr.Port()), cmp.Or(share(1), unix.Bind(fd, sa), share(0))
}

// Displace has reservations that were made with [Place.Over] listen in place of the old
// ones, which another process may have open for a moment longer. Those must then be closed.
func Displace(old, next []*Reservation) (err error) {
	for _, r := range old {
		held, _ := r.FDs()
		r.StopListening()
		err = cmp.Or(err, turn(held, unix.SO_REUSEADDR, 1))
	}
	for _, r := range next {
		err = cmp.Or(err, r.listen())
	}
	return err
}

// Loan is a descriptor that keeps ports from the kernel: a socket, or a parcel of them.
type Loan struct {
	FD     int
	Packed bool
	Ports  []uint16
}

// Loans returns the borrowed ports, and those that are steered although the kernel
// may pick them. The descriptors are valid until the next Yield or Borrow.
func (s *Supply) Loans() (loans []Loan, doubtful []uint16) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for port, fd := range s.borrowed.loose {
		loans = append(loans, Loan{FD: fd, Ports: []uint16{port}})
	}
	for port, p := range s.borrowed.packed {
		if port == p.ports[0] {
			loans = append(loans, Loan{FD: p.fd, Packed: true, Ports: p.ports})
		}
	}
	return loans, slices.Clone(s.doubtful)
}

// Inherit takes what another process has from Loans, and has it steered. No port may
// come twice. As a parcel can be opened only once, Yield must wait until that process
// has given up its own.
func (s *Supply) Inherit(loans []Loan, doubtful []uint16) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	var ports []uint16
	for _, l := range loans {
		if ports = append(ports, l.Ports...); !l.Packed {
			s.borrowed.loose[l.Ports[0]] = l.FD
			continue
		}
		p := &parcel{l.FD, l.Ports}
		for _, port := range l.Ports {
			s.borrowed.packed[port] = p
		}
	}
	for _, port := range doubtful {
		s.steered.Add(port)
	}
	if s.doubtful = append(s.doubtful, doubtful...); len(ports)+len(doubtful) == 0 {
		return nil
	}
	s.lendable, s.lastResort = slices.DeleteFunc(s.lendable, s.borrowed.has), slices.DeleteFunc(s.lastResort, s.borrowed.has)
	return s.add(ports)
}
