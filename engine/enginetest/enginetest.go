// Package enginetest joins engines by a link in memory, so that handlers and
// net.Conn code can be tested with plain go test. It needs no privileges, and no
// frame leaves the process. TCP, the workers and the clock are the real ones.
// It works on macOS and Windows too.
//
// Handlers run outside the test's goroutine, so they may call t.Error but not t.Fatal.
package enginetest

import (
	"cmp"
	"fmt"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/engine/internal/link/memory"
)

// Network is a link between any number of engines. The zero value is a perfect
// one. Its fields must not change after the first Open.
type Network struct {
	Delay time.Duration // in each direction
	Loss  float64       // the share of frames that are lost, from 0 to 1
	Seed  uint64        // of the losses

	once  sync.Once
	wires *memory.Network
}

// Open starts an engine that has the addresses, such as "198.18.0.1", and closes
// it when the test ends. It has one worker, or one for each of cfg.CPUs. Of the
// settings for devices only cfg.Interface is used, as the name in metrics. With
// cfg.Takeover.Inherit, on Linux, it is the successor of the engine that has the addresses.
func (n *Network) Open(t testing.TB, cfg engine.Config, addrs ...string) *engine.Engine {
	t.Helper()
	e, err := n.open(cfg, addrs)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { e.Close() })
	return e
}

func (n *Network) open(cfg engine.Config, addrs []string) (*engine.Engine, error) {
	if n.Delay < 0 || n.Loss < 0 || n.Loss > 1 {
		return nil, fmt.Errorf("a delay of %v and a loss of %v: give no negative delay, and a loss from 0 to 1", n.Delay, n.Loss)
	}
	if len(addrs) == 0 {
		return nil, fmt.Errorf("the engine has no address: give one such as %q", "198.18.0.1")
	}
	ips := make([]netip.Addr, len(addrs))
	for i, text := range addrs {
		var err error
		if ips[i], err = netip.ParseAddr(text); err != nil {
			return nil, fmt.Errorf("give an address without a port or a prefix: %w", err)
		}
	}
	n.once.Do(func() { n.wires = memory.NewNetwork(memory.Conditions{Delay: n.Delay, Loss: n.Loss, Seed: n.Seed}) })
	name := cmp.Or(cfg.Interface, "memory")
	cfg.Interface = link.Provide(func(cpus []int, owner link.Owner) (link.Layer, error) {
		layer, err := n.wires.Open(name, ips, cpus, owner)
		if err != nil {
			return nil, err
		}
		return layer, nil
	})
	defer func() { link.Provided(cfg.Interface) }() // in case Open does not come that far
	return engine.Open(cfg)
}
