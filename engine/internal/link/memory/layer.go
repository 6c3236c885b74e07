package memory

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

// The ports are divided as on a default Linux host: listeners on port 0 get those
// of the kernel's range, and dials the rest.
const firstUnprivileged, firstEphemeral, lastEphemeral = 1024, 32768, 60999

// Layer is one host. It implements [link.Layer].
type Layer struct {
	network *Network
	name    string
	addrs   []seg.Addr
	cpus    []int
	owner   link.Owner
	ports   []*port
	started atomic.Bool

	heir       *inheritance // nil unless it was opened from an offer
	bequeathed bool

	mu        sync.Mutex
	listeners []*listener // that have not retired
}

// CPUs implements [link.Layer].
func (l *Layer) CPUs() []int { return l.cpus }

// Port implements [link.Layer].
func (l *Layer) Port(worker int) link.Port { return l.ports[worker] }

// Start implements [link.Layer].
func (l *Layer) Start() { l.started.Store(true) }

// Interfaces implements [link.Layer].
func (l *Layer) Interfaces() []link.Interface {
	return []link.Interface{{Name: l.name, Driver: "memory", XDPMode: "none", Queues: len(l.ports), MTU: mtu, Up: true}}
}

// Ready implements [link.Layer].
func (*Layer) Ready() error { return nil }

// Do implements [link.Layer].
func (*Layer) Do(f func() error) error { return f() }

// DialPorts implements [link.Layer].
func (*Layer) DialPorts() link.DialPorts { return sparePorts() }

// SteerRemote implements [link.Layer]. A host gets all frames for its addresses.
func (l *Layer) SteerRemote(r link.Remote, _ seg.Link) (link.Division, error) {
	return func(localPort uint16) int { return workerOf(r.Port, localPort, len(l.ports)) }, nil
}

// UnsteerRemote implements [link.Layer].
func (*Layer) UnsteerRemote(link.Remote) {}

// Close implements [link.Layer]. What the host has sent still arrives.
func (l *Layer) Close() {
	if l.bequeathed { // the successor takes its place and its frames
		return
	}
	l.network.remove(l)
	for _, p := range l.ports {
		p.queue.close()
	}
}

type dialPorts struct{ list []uint16 }

var sparePorts = sync.OnceValue(func() *dialPorts {
	d := new(dialPorts)
	for _, n := range rand.Perm(1 << 16) {
		if d.Spare(uint16(n)) {
			d.list = append(d.list, uint16(n))
		}
	}
	return d
})

func (d *dialPorts) List() []uint16   { return d.list }
func (*dialPorts) Usable(uint16) bool { return true }
func (*dialPorts) Borrow(int) bool    { return false }

func (*dialPorts) Spare(port uint16) bool {
	return port >= firstUnprivileged && (port < firstEphemeral || port > lastEphemeral)
}

type listener struct {
	layer *Layer
	local netip.AddrPort
}

// Reserve implements [link.Layer].
func (l *Layer) Reserve(local netip.AddrPort, _ link.Family) (link.Listener, error) {
	ip := local.Addr()
	if ip.IsValid() && !ip.IsUnspecified() && !l.has(seg.AddrFrom(ip)) {
		return nil, fmt.Errorf("%v is not this engine's: listen on an address that it was opened with: %w", ip, syscall.EADDRNOTAVAIL)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	first, last := int(local.Port()), int(local.Port())
	if first == 0 {
		first, last = firstEphemeral, lastEphemeral
	}
	for port := first; port <= last; port++ {
		if n := (&listener{l, netip.AddrPortFrom(ip, uint16(port))}); !slices.ContainsFunc(l.listeners, n.overlaps) {
			n = l.heir.claim(n)
			l.listeners = append(l.listeners, n)
			return n, nil
		}
	}
	return nil, fmt.Errorf("port %d is taken: choose another: %w", local.Port(), syscall.EADDRINUSE)
}

func (n *listener) overlaps(other *listener) bool {
	a, b := n.local.Addr(), other.local.Addr()
	return n.local.Port() == other.local.Port() &&
		(!a.IsValid() || !b.IsValid() || a == b || a.Is4() == b.Is4() && (a.IsUnspecified() || b.IsUnspecified()))
}

func (n *listener) Addr() netip.AddrPort {
	if !n.local.Addr().IsValid() {
		return netip.AddrPortFrom(netip.IPv6Unspecified(), n.local.Port())
	}
	return n.local
}

func (*listener) Steer() error                      { return nil }
func (*listener) Admits(*seg.Segment) tcb.Admission { return tcb.Accept }
func (n *listener) Close()                          { n.Retire() }

func (n *listener) Retire() {
	l := n.layer
	l.mu.Lock()
	defer l.mu.Unlock()
	l.listeners = slices.DeleteFunc(l.listeners, func(other *listener) bool { return other == n })
}
