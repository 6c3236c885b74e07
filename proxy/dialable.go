package proxy

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/proxy/internal/config"
)

// trial asks whether the engine can dial a backend at all. A dial that is aborted in
// the same turn sends nothing on the wire.
type trial struct {
	hop
	to     netip.AddrPort
	locals []netip.Addr
	fault  error
}

// newTrial tries a backend that has no port of its own at one that its clients would use.
func newTrial(pl *config.Pool, key backendKey, users map[string][]*config.Frontend) (trial, bool) {
	t := trial{hop: hop{pl.Name, key}, to: key.addr, locals: pl.LocalAddresses}
	if fs := users[pl.Name]; len(fs) > 0 {
		t.to = key.target(fs[0].Listen[0].Port())
	}
	return t, t.to.Port() != 0
}

// usersOf returns the frontends that lead to each pool.
func usersOf(c *config.Config) map[string][]*config.Frontend {
	users := map[string][]*config.Frontend{}
	for _, f := range c.Frontends {
		for _, name := range f.Pools() {
			users[name] = append(users[name], f)
		}
	}
	return users
}

// isFault spares the backend's refusals, and the engine's being full, which is load
// that the node's withdrawal would only move to the others.
func isFault(err error) bool {
	full := errors.Is(err, syscall.ENOBUFS) && !errors.Is(err, syscall.EMFILE)
	return err != nil && !full && !awaitsTakeover(err) && !errors.Is(err, syscall.ECONNREFUSED) && !errors.Is(err, net.ErrClosed)
}

// runTrials returns nil if the engine is stopping.
func (p *Proxy) runTrials(trials []trial) []trial {
	w := p.relays[0].worker
	for batch := range slices.Chunk(trials, 256) {
		if !p.onWorker(w, time.Minute, func() {
			for i := range batch {
				var c engine.Conn
				if c, batch[i].fault = dial(w, batch[i].to, &trialHandler, batch[i].locals, 0); !isFault(batch[i].fault) {
					batch[i].fault = nil
				}
				_ = c.Abort() // the zero Conn takes that too
			}
		}) {
			return nil
		}
	}
	return trials
}

// tryNew tries the backends that c adds, or would dial from other addresses. It
// returns an error too if a pool that can be dialled would no longer be.
func (p *Proxy) tryNew(c *config.Config, answers map[string]answer) (trials []trial, err error) {
	users, working := usersOf(c), map[string]int{} // of each pool that works now, the backends it would have
	p.mu.Lock()
	for _, settings := range c.Pools {
		old, keys := p.pools[settings.Name], addressesOf(settings, answers)
		running := old != nil && old.settings != nil
		if running && old.fault() == nil {
			working[settings.Name] = len(keys)
		}
		for key := range keys {
			known := running && old.backends[key] != nil && old.backends[key].listed && slices.Equal(old.settings.LocalAddresses, settings.LocalAddresses)
			if t, ok := newTrial(settings, key, users); ok && !known {
				trials = append(trials, t)
			}
		}
	}
	p.mu.Unlock()
	trials = p.runTrials(trials)
	for _, t := range trials {
		if t.fault == nil {
			continue
		}
		if working[t.pool]--; working[t.pool] == 0 {
			err = fmt.Errorf("pool %s: none of its backends could be dialled, as %v shows: %w", t.pool, t.key, t.fault)
		}
	}
	return trials, err
}

// noteTrials returns those that changed something. The caller holds mu.
func (p *Proxy) noteTrials(trials []trial) []trial {
	return slices.DeleteFunc(trials, func(t trial) bool {
		b := p.pools[t.pool].backends[t.key]
		if b == nil {
			return true
		}
		same := (b.fault == nil) == (t.fault == nil)
		if b.fault = t.fault; !same {
			b.changed = time.Now()
		}
		return same
	})
}

func (p *Proxy) logTrials(trials []trial) {
	for _, t := range trials {
		if t.fault != nil {
			p.log.Error("the engine cannot reach a backend", "pool", t.pool, "backend", t.key.String(), "reason", t.fault)
		} else {
			p.log.Info("the engine can reach a backend again", "pool", t.pool, "backend", t.key.String())
		}
	}
}

// tryAgain tries the backends that could not be dialled, then or since. The caller holds reloadMu.
func (p *Proxy) tryAgain() {
	var trials []trial
	var users map[string][]*config.Frontend
	p.mu.Lock()
	for _, pl := range p.pools {
		for key, b := range pl.backends {
			if !b.listed || !b.suspect.Swap(false) && b.fault == nil {
				continue
			}
			if users == nil {
				users = usersOf(p.config)
			}
			if t, ok := newTrial(pl.settings, key, users); ok {
				trials = append(trials, t)
			}
		}
	}
	p.mu.Unlock()
	trials = p.runTrials(trials)
	p.mu.Lock()
	trials = p.noteTrials(trials)
	p.mu.Unlock()
	p.logTrials(trials)
}

// fault returns an error if the pool has backends to use and the engine can dial none.
func (pl *pool) fault() error {
	var first *backend
	for _, b := range pl.backends {
		switch {
		case !b.listed || b.mode() == disabled:
		case b.fault == nil:
			return nil
		case first == nil || byPosition(b, first) < 0:
			first = b
		}
	}
	if first == nil {
		return nil
	}
	return fmt.Errorf("pool %s: the engine cannot dial %s: %w", pl.name, first.label, first.fault)
}

// Ready returns an error while no frontend has a backend to send clients to, or one
// has a pool that the engine cannot dial for a reason of its own.
func (p *Proxy) Ready() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	err := errors.New("no backend is up")
	for _, f := range p.config.Frontends {
		for _, name := range f.Pools() {
			pl := p.pools[name]
			if fault := pl.fault(); fault != nil {
				return fault
			}
			if slices.ContainsFunc(pl.view.Load().members, func(m member) bool { return m.fault == nil && !m.down.Load() }) {
				err = nil
			}
		}
	}
	return err
}
