package ports

import (
	"net/netip"
	"os"
	"slices"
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
