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
	key  backendKey
}

// inwardHop is a hop to one of the proxy's own frontends.
type inwardHop struct {
	hop
	addr netip.AddrPort
	to   *config.Frontend
}

// inwardHops asks the engine which addresses are the host's, as a file cannot tell.
func (p *Proxy) inwardHops(c *config.Config, answers map[string]answer) []inwardHop {
	var hops []inwardHop
	listeners, users := c.Listeners(), usersOf(c)
	for _, pl := range c.Pools {
		for key := range addressesOf(pl, answers) {
			seen := map[*config.Frontend]bool{nil: true}
			for _, addr := range targetsOf(key, users[pl.Name]) {
				if f := listeners.At(addr); !seen[f] {
					seen[f], hops = true, append(hops, inwardHop{hop{pl.Name, key}, addr, f})
				}
			}
		}
	}
	w := p.relays[0].worker
	if len(hops) == 0 || !p.onWorker(w, time.Minute, func() {
		own := map[netip.Addr]bool{}
		hops = slices.DeleteFunc(hops, func(h inwardHop) bool {
			if _, known := own[h.addr.Addr()]; !known {
				own[h.addr.Addr()] = isOwn(w, h.addr)
			}
			return !own[h.addr.Addr()]
		})
	}) {
		return nil
	}
	return hops
}

// targetsOf returns where a backend leads the clients of these frontends.
func targetsOf(key backendKey, frontends []*config.Frontend) (targets []netip.AddrPort) {
	if key.addr.Port() != 0 {
		return []netip.AddrPort{key.addr}
	}
	for _, f := range frontends {
		for _, a := range f.Listen {
			targets = append(targets, key.target(a.Port()))
		}
	}
	return targets
}

// isOwn relies on the engine's dialling from no address but the host's.
func isOwn(w *engine.Worker, addr netip.AddrPort) bool {
	if addr.Addr().IsLoopback() {
		return true
	}
	c, err := w.Dial(addr, &trialHandler, engine.DialOptions{Local: netip.AddrPortFrom(addr.Addr(), 0)})
	_ = c.Abort() // the zero Conn takes that too
	return err == nil || awaitsTakeover(err)
}

// loops returns the hops that lead back to their own pool, through one frontend or several.
func (p *Proxy) loops(c *config.Config, answers map[string]answer) []inwardHop {
	hops := p.inwardHops(c, answers)
	next := map[string][]string{}
	for _, h := range hops {
		next[h.pool] = append(next[h.pool], h.to.PoolsAt(h.addr)...)
	}
	return slices.DeleteFunc(hops, func(first inwardHop) bool {
		reached := map[string]bool{}
		for open := first.to.PoolsAt(first.addr); len(open) > 0; open = open[1:] {
			if !reached[open[0]] {
				reached[open[0]], open = true, append(open, next[open[0]]...)
			}
		}
		return !reached[first.pool]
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
