package proxy

import (
	"net/netip"
	"sync/atomic"

	"github.com/xdptcp/xdptcp/proxy/internal/config"
	"github.com/xdptcp/xdptcp/proxy/internal/header"
)

// frontend is one configuration of a frontend. It never changes, and a session
// keeps the one that it began with.
type frontend struct {
	*config.Frontend
	*frontendState
	pool                 *pool // nil if there are only routes
	access, routes       []rule
	allow, deny, proxies networks
	processLimit         int
	relays               []*relay
}

// frontendState outlives reloads.
type frontendState struct {
	name   string
	shards []frontendShard // one for each worker

	settings *config.Frontend // nil once removed; guarded by Proxy.mu
}

// frontendShard is written by one worker. Others read only open, and only where
// a limit needs it.
type frontendShard struct {
	open atomic.Int64
	frontendCounters
	_ [64]byte
}

type frontendCounters struct {
	connections uint64
	bytes       [2]uint64 // by the side that sent them
	outcomes    [numOutcomes]uint64
}

// arrangeFrontends follows arrangePools. The caller holds mu.
func (p *Proxy) arrangeFrontends() (frontends []*frontend) {
	for _, state := range p.frontends {
		state.settings = nil
	}
	for _, c := range p.config.Frontends {
		state := p.frontends[c.Name]
		if state == nil {
			state = &frontendState{name: c.Name, shards: make([]frontendShard, len(p.relays))}
			p.frontends[c.Name] = state
		}
		state.settings = c
		frontends = append(frontends, &frontend{
			Frontend: c, frontendState: state, pool: p.pools[c.Pool], access: newRules(c.Access, p.pools), routes: newRules(c.Routes, p.pools),
			allow: newNetworks(c.Allow), deny: newNetworks(c.Deny), proxies: newNetworks(c.AcceptProxyFrom),
			processLimit: p.config.MaxConnections, relays: p.relays,
		})
	}
	return frontends
}

func (f *frontendState) open() (n int) {
	for i := range f.shards {
		n += int(f.shards[i].open.Load())
	}
	return n
}

// refusal says why a handshake should not go on, or returns completed. A trusted
// proxy's clients are judged when its header has named them.
func (f *frontend) refusal(local, peer netip.AddrPort) outcome {
	known := facts{peer: peer.Addr(), hello: helloToCome}
	if !f.proxies.contain(peer.Addr()) {
		known.ends = header.Ends{Source: peer, Destination: local}
	}
	switch pl, why := f.decide(&known); {
	case why != completed:
		return why
	case f.overLimit(1):
		return frontendFull
	case pl != nil && !pl.view.Load().takesClients():
		return noBackend
	}
	return completed
}

// overLimit reports whether there would be too many clients with so many more.
func (f *frontend) overLimit(more int) bool {
	if f.MaxConnections > 0 && f.open()+more > f.MaxConnections {
		return true
	}
	if f.processLimit == 0 {
		return false
	}
	for _, r := range f.relays {
		more += int(r.open.Load())
	}
	return more > f.processLimit
}
