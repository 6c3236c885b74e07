// Package link is the seam between the engine and what carries its frames. On
// one side are the workers, TCP and the program; on the other are devices,
// steering and routes. Frames cross it in batches.
package link

import (
	"log/slog"
	"net/netip"

	"github.com/xdptcp/xdptcp/engine/internal/takeover"
	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

// RxBatch is the most frames that a worker takes from a queue at once.
const RxBatch = 64

// TxBatch is the number of frames after which one Transmit takes no more from the stack.
const TxBatch = 256

// AnyCPU stands for a worker that is not pinned.
const AnyCPU = -1

// Owner is how a layer reaches its engine, from any goroutine. No call but
// Inherit is made before [Layer.Start].
type Owner struct {
	Log *slog.Logger

	// Changed has every worker call [Port.Refresh] soon.
	Changed func()
	// Wake ends a worker's sleep, after input has come on a queue without a descriptor.
	Wake func(worker int)
	// Fail stops the engine for good.
	Fail func(error)
	// EachLocalPort visits the local port of every flow, and waits for the workers.
	EachLocalPort func(visit func(port uint16))

	// Movable says that a successor may come.
	Movable bool
	// Inherit, if set, is called while the layer opens. It returns what the layer of
	// the engine at the door offers, or nil if there is none.
	Inherit func(takeover.Door) (*takeover.Reader, error)
}

// Layer is the interfaces of one engine. Its methods are safe for concurrent use.
type Layer interface {
	// CPUs returns the CPU of each worker that the layer has a port for.
	CPUs() []int
	// Port returns a worker's share of the layer.
	Port(worker int) Port
	// Start is called once the workers run.
	Start()

	// Interfaces describes the interfaces as they are now, by [seg.Link].
	Interfaces() []Interface
	// Ready returns why peers cannot be served now, or nil.
	Ready() error
	// Do runs f in the layer's network namespace.
	Do(f func() error) error

	// Reserve takes an address, given as for [tcb.Passive], for a listener. Port 0
	// picks one.
	Reserve(local netip.AddrPort, family Family) (Listener, error)

	// DialPorts returns the local ports of outgoing connections.
	DialPorts() DialPorts
	// SteerRemote has the segments of outgoing connections delivered, until each call
	// has been undone by UnsteerRemote. They are expected on a link.
	SteerRemote(r Remote, expected seg.Link) (Division, error)
	UnsteerRemote(r Remote)

	// Close releases everything. The workers have ended.
	Close()
}

// Hosted is a [Layer] on a host whose kernel has sockets, by which peers on the same
// machine are reached. Its listeners are [HostedListener]s.
type Hosted interface {
	// Zone returns the index of the interface that link-local addresses belong to.
	Zone() int
}

// HostedListener is a [Listener] that local peers can reach.
type HostedListener interface {
	// Socket returns a non-blocking socket that listens for them until Retire.
	Socket() int
}

// Family says which IP versions a wildcard covers.
type Family uint8

// The families of the networks "tcp", "tcp4" and "tcp6".
const (
	DualStack Family = iota
	IPv4
	IPv6
)

// Listener is the layer's side of a listening address.
type Listener interface {
	// Addr returns the address as a kernel would report it.
	Addr() netip.AddrPort
	// Steer has the address's segments delivered.
	Steer() error
	// Admits says what becomes of a segment that would open a connection. It neither
	// locks nor allocates.
	Admits(in *seg.Segment) tcb.Admission
	// Retire says that only open connections are left, and lets a new listener
	// have the port.
	Retire()
	// Close ends the steering and gives the port back.
	Close()
}

// Remote is all of an outgoing connection's flow but the local port.
type Remote struct {
	Local, Addr seg.Addr
	Port        uint16
}

// AddrPort returns the remote socket.
func (r *Remote) AddrPort() netip.AddrPort { return netip.AddrPortFrom(r.Addr.IP(), r.Port) }

// Flow returns the incoming flow of the connection that has a local port.
func (r *Remote) Flow(localPort uint16) seg.Flow {
	return seg.Flow{Src: r.Addr, Dst: r.Local, SrcPort: r.Port, DstPort: localPort}
}

// Division returns the worker that dials a remote from a local port.
type Division func(localPort uint16) (worker int)

// InTurn divides the ports among workers with no regard for queues.
func InTurn(workers int) Division {
	return func(localPort uint16) int { return int(localPort) % workers }
}

// DialPorts is a supply of local ports. Only Borrow locks.
type DialPorts interface {
	// List returns them in random order. A later list starts with an earlier one.
	List() []uint16
	// Usable reports whether a port of the list may still be taken.
	Usable(port uint16) bool
	// Spare reports whether the program may choose the port.
	Spare(port uint16) bool
	// Borrow tries to make the list longer than known, and reports whether it is.
	Borrow(known int) bool
}
