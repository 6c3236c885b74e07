package proxy

import (
	"maps"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/xdptcp/xdptcp/proxy/internal/balance"
	"github.com/xdptcp/xdptcp/proxy/internal/config"
)

// rampSteps is the number of steps in which slow start reaches the full weight.
const rampSteps = 20

// pool outlives reloads. Workers read only view and their own turn.
type pool struct {
	name  string
	view  atomic.Pointer[view]
	turns []turn // one for each worker

	// Guarded by Proxy.mu.
	settings *config.Pool // nil once removed
	backends map[netip.AddrPort]*backend
}

type turn struct {
	next uint
	_    [56]byte
}

// view is a pool at one moment. It never changes.
type view struct {
	*config.Pool
	members []member // those that are up: the ones in service, then any backups
	serving int
	table   balance.Table
}

type member struct {
	*backend
	weight, limit int
}

// backend is one address of a pool, and outlives reloads.
type backend struct {
	pool   *pool
	addr   netip.AddrPort
	label  string
	down   atomic.Bool
	shards []backendShard // one for each worker

	// Guarded by Proxy.mu.
	settings config.Backend
	listed   bool
	wasDown  bool
	upSince  time.Time // zero if there is no need for slow start
	checker  *checker
}

// backendShard is written by one worker. Others read only open, and only where
// a limit or the balance needs it.
type backendShard struct {
	open atomic.Int64
	backendCounters
	_ [64]byte
}

type backendCounters struct {
	connections, retries uint64
	bytes                [2]uint64 // by the side that sent them
	failures             [numFailures]uint64
	connectTime          histogram
	checks               [2]uint64 // failed, passed
}

func (b *backend) open() (n int) {
	for i := range b.shards {
		n += int(b.shards[i].open.Load())
	}
	return n
}

// arrangePools brings the pools in line with the configuration and the answers
// for its names, and returns the backends that are new.
func (p *Proxy) arrangePools() (added []*backend) {
	for _, pl := range p.pools {
		pl.settings = nil
	}
	for _, settings := range p.config.Pools {
		if p.pools[settings.Name] == nil {
			p.pools[settings.Name] = &pool{name: settings.Name, turns: make([]turn, len(p.relays)), backends: map[netip.AddrPort]*backend{}}
		}
		p.pools[settings.Name].settings = settings
	}
	for _, pl := range p.pools {
		added = append(added, p.arrangeBackends(pl)...)
		if pl.publish(time.Now()) {
			p.weightsChanged()
		}
	}
	return added
}

func (p *Proxy) arrangeBackends(pl *pool) (added []*backend) {
	wanted := addressesOf(pl.settings, p.answers)
	maps.DeleteFunc(wanted, func(addr netip.AddrPort, _ config.Backend) bool { return p.looping[hop{pl.name, addr}] })
	for addr, settings := range wanted {
		b := pl.backends[addr]
		if b == nil {
			b = &backend{pool: pl, addr: addr, label: addr.String(), shards: make([]backendShard, len(p.relays))}
			pl.backends[addr] = b
		}
		if !b.listed {
			added = append(added, b)
			b.down.Store(false)
			if pl.view.Load() != nil { // it joins a pool that is in service
				b.upSince = time.Now()
			}
		}
		b.settings = settings
	}
	for addr, b := range pl.backends {
		_, b.listed = wanted[addr]
		p.arrangeCheck(b)
	}
	return added
}

// weight returns the backend's present weight, and whether that is still rising.
func (b *backend) weight(now time.Time) (int, bool) {
	down := b.down.Load()
	if b.wasDown && !down {
		b.upSince = now
	}
	if b.wasDown = down; down || !b.listed {
		return 0, false
	}
	if ramp, age := b.pool.settings.SlowStart, now.Sub(b.upSince); age < ramp {
		return b.settings.Weight * (1 + int((rampSteps-1)*age.Seconds()/ramp.Seconds())), true
	}
	return b.settings.Weight * rampSteps, false
}

// publish gives the workers a new view if anything differs. It reports whether
// a slow start is under way.
func (pl *pool) publish(now time.Time) (ramping bool) {
	if pl.settings == nil {
		return false // a draining session may still use the last view
	}
	var primaries, backups []member
	for _, addr := range slices.SortedFunc(maps.Keys(pl.backends), netip.AddrPort.Compare) {
		b := pl.backends[addr]
		weight, rising := b.weight(now)
		ramping = ramping || rising
		switch m := (member{b, weight, b.settings.MaxConnections}); {
		case weight == 0:
		case b.settings.Backup:
			backups = append(backups, m)
		default:
			primaries = append(primaries, m)
		}
	}
	v := &view{Pool: pl.settings, members: slices.Concat(primaries, backups), serving: len(primaries)}
	if v.serving == 0 {
		v.serving = len(backups)
	}
	if old := pl.view.Load(); old == nil || old.Pool != v.Pool || !slices.Equal(old.members, v.members) {
		v.buildTable()
		pl.view.Store(v)
	}
	return ramping
}

func (v *view) buildTable() {
	members := make([]balance.Member, v.serving)
	for i, m := range v.members[:v.serving] {
		members[i] = balance.Member{Addr: m.addr, Weight: m.weight}
	}
	switch v.Balance {
	case config.RoundRobin:
		v.table = balance.RoundRobin(members)
	case config.Maglev:
		v.table = balance.Maglev(members)
	}
}

// choose returns the member to try first. There is at least one.
func (v *view) choose(t *turn, client netip.Addr) int {
	t.next++
	switch v.Balance {
	case config.Maglev:
		return int(v.table.For(client))
	case config.RoundRobin:
		return int(v.table[t.next%uint(len(v.table))])
	}
	// Starting at another member each time spreads the ties.
	best, least := 0, 0
	for k := range v.serving {
		i := int((t.next + uint(k)) % uint(v.serving))
		if load := v.members[i].open() + 1; k == 0 || load*v.members[best].weight < least*v.members[i].weight {
			best, least = i, load
		}
	}
	return best
}

// candidate returns the member for an attempt: those in service in a circle
// from the first choice, and then the backups.
func (v *view) candidate(first, attempt int) *member {
	if attempt < v.serving {
		return &v.members[(first+attempt)%v.serving]
	}
	return &v.members[attempt]
}

// keepWeights follows health and slow start.
func (p *Proxy) keepWeights() {
	for {
		var again <-chan time.Time
		step := time.Second
		p.mu.Lock()
		for _, pl := range p.pools {
			if pl.publish(time.Now()) {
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

func (p *Proxy) weightsChanged() {
	select {
	case p.changed <- struct{}{}:
	default:
	}
}
