package proxy

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/xdptcp/xdptcp/proxy/internal/config"
)

// pool outlives reloads. Workers use only view, queue and their own turn.
type pool struct {
	name  string
	view  atomic.Pointer[view]
	turns []turn // one for each worker
	queue queue

	// Guarded by Proxy.mu.
	settings  *config.Pool // nil once removed
	backends  map[backendKey]*backend
	overrides map[string]override // by name, for addresses that a name will have
	stale     bool                // the view may be out of date
}

func newPool(name string, workers int) *pool {
	return &pool{name: name, turns: make([]turn, workers), backends: map[backendKey]*backend{}, overrides: map[string]override{}}
}

// arrangePools brings the pools in line with the configuration and the answers for its names.
func (p *Proxy) arrangePools() {
	for _, pl := range p.pools {
		pl.settings = nil
	}
	for _, settings := range p.config.Pools {
		if p.pools[settings.Name] == nil {
			p.pools[settings.Name] = newPool(settings.Name, len(p.relays))
		}
		p.pools[settings.Name].settings = settings
	}
	for _, pl := range p.pools {
		p.arrangeBackends(pl)
		p.publishNow(pl)
	}
}

func (p *Proxy) arrangeBackends(pl *pool) {
	wanted := addressesOf(pl.settings, p.answers)
	maps.DeleteFunc(wanted, func(key backendKey, _ listing) bool { return p.looping[hop{pl.name, key}] })
	pl.forgetOverrides()
	for key, entry := range wanted {
		b := pl.backends[key]
		if b == nil {
			b = newBackend(pl, key)
			pl.backends[key] = b
		}
		if b.listed {
			before := b.mode()
			b.listing = entry
			b.modeChanged(before)
			continue
		}
		b.listing, b.override, b.changed = entry, pl.overrides[overrideName(entry.settings)], time.Now()
		if pl.view.Load() != nil { // it joins a pool that is in service
			b.upSince = b.changed
		}
	}
	for key, b := range pl.backends {
		_, b.listed = wanted[key]
		p.arrangeCheck(b)
	}
}

// byAddress is the order that Maglev depends on.
func byAddress(a, b *backend) int {
	return cmp.Or(a.addr.Compare(b.addr), a.offset-b.offset, strings.Compare(a.twin, b.twin))
}

func byPosition(a, b *backend) int { return cmp.Or(a.position-b.position, byAddress(a, b)) }

// nextView also reports whether a slow start is under way.
func (pl *pool) nextView(now time.Time) (v *view, ramping bool) {
	v = &view{Pool: pl.settings}
	order := byAddress
	if v.Balance == config.First {
		order = byPosition
	}
	var primaries, backups []member
	for _, b := range slices.SortedFunc(maps.Values(pl.backends), order) {
		weight, rising := b.weight(now)
		ramping = ramping || rising
		switch m := (member{b, weight, b.settings.MaxConnections, b.settings.SendProxy}); {
		case weight == 0:
			v.starting = v.starting || !b.starting.IsZero()
		case b.settings.Backup:
			backups = append(backups, m)
		default:
			primaries = append(primaries, m)
		}
	}
	switch {
	case v.BackupsOnlyWhenDown && len(primaries) > 0:
		backups = nil
	case !v.AllBackups && len(backups) > 0:
		backups = []member{slices.MinFunc(backups, func(a, b member) int { return byPosition(a.backend, b.backend) })}
	}
	v.members, v.serving = slices.Concat(primaries, backups), cmp.Or(len(primaries), len(backups))
	return v, ramping
}

// publish gives the workers a new view if anything differs. The pool stays stale
// while a slow start is under way. The caller holds mu.
func (p *Proxy) publish(pl *pool) {
	if pl.stale = false; pl.settings == nil {
		pl.stopAwaiting()
		return // a draining session may still use the last view
	}
	var v *view
	v, pl.stale = pl.nextView(time.Now())
	for _, m := range v.members {
		m.awaited.Store(m.isAwaited())
	}
	old := pl.view.Load()
	if old == nil || old.Pool != v.Pool || old.starting != v.starting || old.serving != v.serving || !slices.Equal(old.members, v.members) {
		v.buildTable(old)
		pl.offer(v)
	}
	pl.serveQueue()
	if victims := pl.evictions(); old != nil && len(victims) > 0 {
		p.closeSessions(victims)
	}
}

// stopAwaiting is for a removed pool, whose checks will never end.
func (pl *pool) stopAwaiting() {
	for _, b := range pl.backends {
		if b.awaited.Load() {
			b.offered.Store(false)
			b.awaited.Store(false)
		}
	}
}

// offer sets the flags in such an order that the latest view's members are always usable.
func (pl *pool) offer(v *view) {
	members := map[*backend]bool{}
	for _, m := range v.members {
		members[m.backend] = true
		m.offered.Store(true)
	}
	pl.view.Store(v)
	for _, b := range pl.backends {
		b.offered.Store(members[b])
	}
}

func (p *Proxy) publishNow(pl *pool) {
	if p.publish(pl); pl.stale {
		p.poolChanged(pl)
	}
}

// poolChanged has the view follow soon, so that many changes cost one table.
func (p *Proxy) poolChanged(pl *pool) {
	pl.stale = true
	select {
	case p.changed <- struct{}{}:
	default:
	}
}

// keepWeights follows health and slow start.
func (p *Proxy) keepWeights() {
	for {
		var again <-chan time.Time
		step := time.Second
		p.mu.Lock()
		for _, pl := range p.pools {
			if !pl.stale {
				continue
			}
			if p.publish(pl); pl.stale {
				step = min(step, max(pl.settings.SlowStart/rampSteps, time.Millisecond))
				again = time.After(step)
			}
		}
		p.mu.Unlock()
		select {
		case <-p.ctx.Done():
			return
		case <-p.changed:
		case <-again:
		}
	}
}
