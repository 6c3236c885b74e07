// Package memory is a link layer between engines in one process. It needs no
// privileges and no kernel networking.
package memory

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/seg"
)

const (
	mtu      = 1500
	maxFrame = mtu + 22
)

// Conditions are what every frame meets on its way.
type Conditions struct {
	Delay time.Duration
	Loss  float64
	Seed  uint64
}

// Network joins hosts by their addresses. It is safe for concurrent use.
type Network struct {
	conditions Conditions
	epoch      time.Time
	id         string // unique on the machine

	mu    sync.RWMutex
	hosts map[seg.Addr]*Layer
	ports uint64 // made so far
}

// NewNetwork returns a network without hosts.
func NewNetwork(c Conditions) *Network {
	return &Network{conditions: c, epoch: time.Now(), id: fmt.Sprintf("memory-%x", rand.Uint64()), hosts: map[seg.Addr]*Layer{}}
}

// Open adds a host with a worker for each CPU, or with one that is not pinned.
func (n *Network) Open(name string, addrs []netip.Addr, cpus []int, owner link.Owner) (*Layer, error) {
	if len(cpus) == 0 {
		cpus = []int{link.AnyCPU}
	}
	l := &Layer{network: n, name: name, cpus: cpus, owner: owner}
	for _, ip := range addrs {
		a := seg.AddrFrom(ip)
		if !ip.IsValid() || !a.IsUnicast() || ip.Unmap().IsLoopback() {
			return nil, fmt.Errorf("%v cannot be a host's address: choose one such as 198.18.0.1: %w", ip, syscall.EADDRNOTAVAIL)
		}
		l.addrs = append(l.addrs, a)
	}
	if err := l.inherit(); err != nil {
		return nil, err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, a := range l.addrs {
		if n.hosts[a] != nil && l.heir == nil {
			return nil, fmt.Errorf("another engine on the network has %v: choose another address: %w", a.IP(), syscall.EADDRINUSE)
		}
	}
	for worker := range cpus {
		n.ports++
		p := &port{layer: l, random: rand.New(rand.NewPCG(n.conditions.Seed, n.ports))}
		p.queue.init(n, func() { owner.Wake(worker) })
		l.ports = append(l.ports, p)
	}
	for _, a := range l.addrs {
		if l.heir == nil {
			n.hosts[a] = l
		}
	}
	return l, nil
}

func (n *Network) now() time.Duration { return time.Since(n.epoch) }

func (n *Network) remove(l *Layer) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, a := range l.addrs {
		if n.hosts[a] == l {
			delete(n.hosts, a)
		}
	}
}

// queueFor spreads flows over a host's workers as RSS would. It returns nil if
// no host that has started has the address.
func (n *Network) queueFor(f *seg.Flow) *queue {
	n.mu.RLock()
	defer n.mu.RUnlock()
	l := n.hosts[f.Dst]
	if l == nil || !l.started.Load() {
		return nil
	}
	return &l.ports[workerOf(f.SrcPort, f.DstPort, len(l.ports))].queue
}

func workerOf(remotePort, localPort uint16, workers int) int {
	return int(remotePort^localPort) % workers
}

func (l *Layer) has(a seg.Addr) bool { return slices.Contains(l.addrs, a) }
