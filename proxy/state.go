package proxy

import (
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/xdptcp/xdptcp/proxy/internal/config"
)

// stateVersion is the format that the codec's lists of fields describe. Most numbers
// are varints, and things refer to each other by their places in the catalogue. The proxy's
// state comes first, and then each session with one of its connections.
//
// Version 1 never changes. A new field needs the next version, and is read only from a
// state that has it. Phases, outcomes and failures are saved by number, so their lists
// only grow at the end.
const stateVersion = 1

// catalogue has all that is in force, and all that sessions keep from earlier
// configurations. Each table refers only to those before it.
type catalogue struct {
	settings  table[config.Pool]
	pools     table[pool]
	backends  table[backend]
	views     table[view]
	states    table[frontendState]
	frontends table[frontend]

	routing  map[*frontend]bool // a session has yet to pass its rules
	choosing map[*pool]bool     // a session may yet choose one of its backends
	working  map[*pool]bool     // it has a backend that can be dialled
}

func newCatalogue() *catalogue {
	return &catalogue{routing: map[*frontend]bool{}, choosing: map[*pool]bool{}, working: map[*pool]bool{}}
}

// gather is called with mu and the workers held.
func (p *Proxy) gather() *catalogue {
	c := newCatalogue()
	for _, name := range slices.Sorted(maps.Keys(p.frontends)) {
		c.states.add(p.frontends[name])
	}
	for _, name := range slices.Sorted(maps.Keys(p.pools)) {
		pl := p.pools[name]
		c.addPool(pl)
		c.working[pl] = pl.fault() == nil && len(addressesOf(pl.settings, p.answers)) > 0
	}
	for _, r := range p.relays {
		for _, block := range r.freeSessions.blocks {
			for i := range block {
				if s := &block[i]; s.frontend != nil {
					c.addSession(s)
				}
			}
		}
	}
	return c
}

func (c *catalogue) addSession(s *session) {
	if c.frontends.add(s.frontend) {
		c.states.add(s.frontend.frontendState)
	}
	c.settings.add(s.pool)
	c.addBackend(s.backend)
	if u := s.setup; u != nil {
		c.addChoice(u.pool)
		c.addView(u.view)
		c.addBackend(u.failed)
	}
	if f := s.frontend; s.phase <= readingHello && !c.routing[f] {
		c.routing[f] = true
		c.addChoice(f.pool)
		for _, r := range slices.Concat(f.access, f.routes) {
			c.addChoice(r.pool)
			c.addCondition(&r.condition)
		}
	}
}

func (c *catalogue) addCondition(k *condition) {
	c.addPool(k.poolUp)
	for i := range k.unless {
		c.addCondition(&k.unless[i])
	}
}

func (c *catalogue) addChoice(pl *pool) {
	c.addPool(pl)
	c.choosing[pl] = true
}

func (c *catalogue) addPool(pl *pool) {
	if c.pools.add(pl) {
		for _, b := range slices.SortedFunc(maps.Values(pl.backends), byPosition) {
			c.addBackend(b)
		}
		c.addView(pl.view.Load())
	}
}

func (c *catalogue) addBackend(b *backend) {
	if c.backends.add(b) {
		c.addPool(b.pool)
	}
}

func (c *catalogue) addView(v *view) {
	if c.views.add(v) {
		c.settings.add(v.Pool)
		for _, m := range v.members {
			c.addBackend(m.backend)
		}
	}
}

// proxy reads into a proxy that has applied its own configuration, and that must apply it
// again afterwards. Its frontends, pools and backends take on the state of their namesakes.
func (c *codec) proxy(p *Proxy) {
	version := stateVersion
	if c.amounts(&version); c.err == nil && version != stateVersion {
		c.err = fmt.Errorf("the proxy's state has format %d, and this release reads up to %d: restart instead", version, stateVersion)
		return
	}
	c.settings.each(c, c.poolSettings)
	c.pools.each(c, func(pl *pool) *pool { return c.pool(p, pl) })
	c.backends.each(c, c.backend)
	c.views.each(c, c.view)
	for _, pl := range c.pools.all {
		c.latestView(pl)
	}
	c.states.each(c, func(f *frontendState) *frontendState { return c.frontendState(p, f) })
	c.frontends.each(c, c.frontend)
	c.answers(p)
	dropped := p.connLog.dropped.Load()
	if number(c, &dropped, math.MaxUint64); c.reading {
		p.connLog.dropped.Store(dropped)
	}
}

func (c *codec) pool(p *Proxy, pl *pool) *pool {
	// What a reload has dropped is known no more once it has no connections.
	known, working, choosing := p.pools[pl.name] == pl, c.working[pl], c.choosing[pl]
	c.string(&pl.name)
	if c.flags(&known, &working, &choosing); c.reading {
		if own := p.pools[pl.name]; known && own != nil {
			pl = own
			for _, b := range pl.backends {
				b.listed, b.proven = false, false // those that stay so are joining it
			}
		} else {
			pl = newPool(pl.name, len(p.relays))
			if pl.view.Store(&view{Pool: new(config.Pool)}); known {
				p.pools[pl.name] = pl
			}
		}
		c.working[pl], c.choosing[pl] = working, choosing
	}
	byName(c, pl.overrides, c.override)
	for i := range c.count(len(pl.turns)) {
		number(c, &pl.turns[i%len(pl.turns)].next, math.MaxUint)
	}
	pl.queue.mu.Lock()
	defer pl.queue.mu.Unlock()
	number(c, &pl.queue.turn.next, math.MaxUint)
	return pl
}

// latestView matters for a pool that the new configuration lacks.
func (c *codec) latestView(pl *pool) {
	if v := pl.view.Load(); c.views.need(c, &v) && c.reading && pl.settings == nil {
		if c.choosing[pl] {
			v.buildTable(nil)
		}
		pl.offer(v)
	}
}

func (c *codec) override(o *override) {
	oneOf(c, &o.mode, "", enabled, draining, disabled)
	number(c, &o.weight, config.MaxWeight)
	c.flags(&o.weighed)
}

func (c *codec) backendKey(k *backendKey) {
	offset := int64(k.offset)
	c.addrPort(&k.addr)
	if c.signed(&offset); c.reading && c.check(-math.MaxUint16 <= offset && offset <= math.MaxUint16, "a port is out of range") {
		k.offset = int(offset)
	}
	c.string(&k.twin)
}

func (c *codec) backend(b *backend) *backend {
	if !c.pools.need(c, &b.pool) {
		return b
	}
	pl := b.pool
	known := c.has(pl.backends[b.backendKey] == b)
	if c.backendKey(&b.backendKey); c.reading {
		if own := pl.backends[b.backendKey]; known && own != nil {
			b = own
		} else if b = newBackend(pl, b.backendKey); known {
			pl.backends[b.backendKey] = b
		}
		b.settings = new(config.Backend)
	}
	c.backendSettings(b.settings)
	c.amounts(&b.position)
	c.override(&b.override)
	c.flags(&b.listed, &b.proven, &b.evict)
	c.past(&b.changed)
	c.past(&b.upSince)
	c.health(b)

	if c.has(b.sweeps.Load() > 0) {
		number(c, &b.sweptFor, numOutcomes-1)
	}
	if c.reading {
		c.backendCounters(&b.shards[0].backendCounters)
		return b
	}
	var sum backendCounters
	for i := range b.shards {
		sum.add(&b.shards[i].backendCounters)
	}
	c.backendCounters(&sum)
	return b
}

func (c *codec) health(b *backend) {
	down := b.down.Load()
	if c.flags(&down, &b.judged); c.reading {
		b.down.Store(down)
	}
	c.amounts(&b.streak)
	c.counters(b.checks[:])
	c.past(&b.starting)
	optional(c, &b.last, func(r *CheckResult) {
		took := time.Duration(math.Round(r.Seconds * float64(time.Second)))
		c.flags(&r.Passed)
		c.string(&r.Detail)
		c.past(&r.Time)
		if c.durations(&took); c.reading {
			r.Seconds = took.Seconds()
		}
	})
}

func (c *codec) backendCounters(n *backendCounters) {
	number(c, &n.connections, math.MaxUint64)
	number(c, &n.retries, math.MaxUint64)
	c.counters(n.bytes[:])
	c.counters(n.failures[:])
	c.counters(n.connectTime.counts[:])
	c.signed((*int64)(&n.connectTime.sum))
}

func (c *codec) view(v *view) *view {
	c.settings.need(c, &v.Pool)
	list(c, &v.members, func(m *member) {
		c.backends.need(c, &m.backend)
		number(c, &m.weight, config.MaxWeight*rampSteps)
		c.check(m.weight > 0, "a backend in service has no weight")
		c.amounts(&m.limit)
		c.proxyVersion(&m.sendProxy)
	})
	number(c, &v.serving, len(v.members))
	c.check(v.serving > 0 || len(v.members) == 0, "none of a pool's backends is in service")
	c.flags(&v.starting)
	return v
}

func (c *codec) frontendState(p *Proxy, f *frontendState) *frontendState {
	known := c.has(p.frontends[f.name] == f)
	if c.string(&f.name); !c.reading {
		var sum frontendCounters
		for i := range f.shards {
			sum.add(&f.shards[i].frontendCounters)
		}
		c.frontendCounters(&sum)
		return f
	}
	if own := p.frontends[f.name]; known && own != nil {
		f = own
	} else if f.shards = make([]frontendShard, len(p.relays)); known {
		p.frontends[f.name] = f
	}
	c.frontendCounters(&f.shards[0].frontendCounters)
	return f
}

func (c *codec) frontendCounters(n *frontendCounters) {
	number(c, &n.connections, math.MaxUint64)
	c.counters(n.bytes[:])
	c.counters(n.outcomes[:])
}

// answers are taken on for the names that this process could not resolve.
func (c *codec) answers(p *Proxy) {
	addresses := map[string][]netip.Addr{}
	var looping []hop
	if !c.reading {
		for host, a := range p.answers {
			addresses[host] = a.ips
		}
		looping = slices.Collect(maps.Keys(p.looping))
	}
	byName(c, addresses, func(ips *[]netip.Addr) {
		list(c, ips, c.addr)
		c.check(slices.IsSortedFunc(*ips, netip.Addr.Compare) && !slices.Contains(*ips, netip.Addr{}), "a name's addresses are in disorder")
	})
	list(c, &looping, func(h *hop) {
		c.string(&h.pool)
		c.backendKey(&h.key)
	})
	if !c.reading || c.err != nil {
		return
	}
	for host, a := range p.answers {
		if len(a.ips) > 0 || len(addresses[host]) == 0 {
			continue
		}
		a.ips, p.unsurveyed = addresses[host], true
		p.answers[host] = a
	}
	if p.unsurveyed {
		for _, h := range looping {
			p.looping[h] = true
		}
	}
}
