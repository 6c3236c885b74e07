package proxy

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/proxy/internal/config"
)

// hop is one address of a pool.
type hop struct {
	pool string
	addr netip.AddrPort
}

// inwardHop is a hop to one of the proxy's own frontends.
type inwardHop struct {
	hop
	to *config.Frontend
}

// inwardHops asks the engine which addresses are the host's, as a file cannot tell.
func (p *Proxy) inwardHops(c *config.Config, answers map[string]answer) []inwardHop {
	var hops []inwardHop
	listeners := c.Listeners()
	for _, pl := range c.Pools {
		for addr := range addressesOf(pl, answers) {
			if f := listeners.At(addr); f != nil {
				hops = append(hops, inwardHop{hop{pl.Name, addr}, f})
			}
		}
	}
	w := p.relays[0].worker
	if len(hops) == 0 || !p.onWorker(w, time.Minute, func() {
		hops = slices.DeleteFunc(hops, func(h inwardHop) bool { return !isOwn(w, h.addr) })
	}) {
		return nil
	}
	return hops
}

// isOwn relies on the engine's dialling from no address but the host's.
func isOwn(w *engine.Worker, addr netip.AddrPort) bool {
	if addr.Addr().IsLoopback() {
		return true
	}
	c, err := w.Dial(addr, nil, engine.DialOptions{Local: netip.AddrPortFrom(addr.Addr(), 0)})
	_ = c.Abort() // the zero Conn takes that too
	return err == nil
}

// loops returns the hops that lead back to their own pool, through one frontend or several.
func (p *Proxy) loops(c *config.Config, answers map[string]answer) []inwardHop {
	hops := p.inwardHops(c, answers)
	return slices.DeleteFunc(slices.Clone(hops), func(first inwardHop) bool {
		reached := []string{first.to.Pool}
		for i := 0; i < len(reached); i++ {
			for _, h := range hops {
				if h.pool == reached[i] && !slices.Contains(reached, h.to.Pool) {
					reached = append(reached, h.to.Pool)
				}
			}
		}
		return !slices.Contains(reached, first.pool)
	})
}

// refuseLoops spares the host's other addresses, since a file or a name may well list
// every host of a cluster.
func refuseLoops(loops []inwardHop) error {
	for _, h := range loops {
		if h.addr.Addr().IsLoopback() {
			return fmt.Errorf("pool %s: backend %v is this host's frontend %s, so connections would loop: give one of them another port or address",
				h.pool, h.addr, h.to.Name)
		}
	}
	return nil
}

// leaveOut sets the addresses that pools go without. The caller holds mu.
func (p *Proxy) leaveOut(loops []inwardHop) {
	before := p.looping
	p.looping = map[hop]bool{}
	for _, h := range loops {
		if p.looping[h.hop] = true; !before[h.hop] {
			p.log.Error("a backend is this host's own frontend, so connections would loop: leaving it out",
				"pool", h.pool, "backend", h.addr.String(), "frontend", h.to.Name)
		}
	}
}
