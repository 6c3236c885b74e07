package proxy

import (
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/xdptcp/xdptcp/proxy/internal/config"
)

// rampSteps is the number of steps in which slow start reaches the full weight.
const rampSteps = 20

// backendKey tells the backends of a pool apart, from one configuration to the next.
type backendKey struct {
	addr   netip.AddrPort // with port zero for the client's plus offset
	offset int
	twin   string // the name, if the address is listed more than once
}

func keyOf(settings *config.Backend, ip netip.Addr) backendKey {
	key := backendKey{addr: netip.AddrPortFrom(ip, settings.Port), offset: settings.Offset}
	if settings.Twin {
		key.twin = settings.Name
	}
	return key
}

func (k backendKey) address() string {
	return config.Endpoint{IP: k.addr.Addr(), Port: k.addr.Port(), Offset: k.offset}.String()
}

func (k backendKey) String() string {
	if k.twin != "" {
		return k.address() + "/" + k.twin
	}
	return k.address()
}

// target returns where a client goes that connected to the port. Dial refuses the
// port zero that stands for one out of range.
func (k *backendKey) target(clientPort uint16) netip.AddrPort {
	if port := int(clientPort) + k.offset; k.addr.Port() == 0 && port == int(uint16(port)) {
		return netip.AddrPortFrom(k.addr.Addr(), uint16(port))
	}
	return k.addr
}

// backend is one address of a pool, and outlives reloads.
type backend struct {
	backendKey
	pool    *pool
	label   string
	down    atomic.Bool
	offered atomic.Bool    // it is in the pool's latest view
	awaited atomic.Bool    // its clients wait for its first check to end
	suspect atomic.Bool    // a dial has failed on our side
	sweeps  atomic.Int32   // workers that have yet to close its sessions
	shards  []backendShard // one for each worker

	// Guarded by Proxy.mu.
	listing
	health
	override override
	listed   bool
	fault    error     // why we cannot dial it
	changed  time.Time // of its health or mode
	upSince  time.Time // zero if there is no need for slow start
	proven   bool      // it is offered, and not merely until its first result
	evict    bool      // its sessions are to be closed
	sweptFor outcome   // why they last were
	checker  *checker
}

func newBackend(pl *pool, key backendKey) *backend {
	return &backend{pool: pl, backendKey: key, label: key.String(), shards: make([]backendShard, len(pl.turns))}
}

// listing is a backend's entry in the file.
type listing struct {
	settings *config.Backend
	position int
}

// backendShard is written by one worker, but for open, which a queue raises on behalf
// of that worker. Others read only open, and only where a limit or the balance needs it.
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
}

func (b *backend) open() (n int) {
	for i := range b.shards {
		n += int(b.shards[i].open.Load())
	}
	return n
}

// usable lets a session with an old view follow the latest.
func (b *backend) usable() bool { return b.offered.Load() && !b.down.Load() }

func (b *backend) setDown(down bool) {
	if b.down.Swap(down) == down {
		return
	}
	if b.changed = time.Now(); down {
		b.evict = b.evict || b.settings.CloseOnDown
	} else {
		b.upSince = b.changed
	}
}

// weight returns the backend's present weight in steps, and whether that is still rising.
func (b *backend) weight(now time.Time) (int, bool) {
	if b.down.Load() || !b.listed || b.mode() != enabled {
		return 0, false
	}
	if ramp, age := b.pool.settings.SlowStart, now.Sub(b.upSince); age < ramp {
		return b.fullWeight() * (1 + int((rampSteps-1)*age.Seconds()/ramp.Seconds())), true
	}
	return b.fullWeight() * rampSteps, false
}
