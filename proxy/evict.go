package proxy

import (
	"time"

	"github.com/xdptcp/xdptcp/engine"
)

// evictions returns the backends whose sessions are now to be closed, with the reason.
func (pl *pool) evictions() map[*backend]outcome {
	victims, primaryBack := map[*backend]outcome{}, false
	for _, b := range pl.backends {
		proven := b.offered.Load() && (b.judged || b.checker == nil)
		primaryBack = primaryBack || proven && !b.proven && !b.settings.Backup && b.settings.CloseBackupsOnUp
		if b.evict {
			victims[b] = backendDown
		}
		b.proven, b.evict = proven, false
	}
	for _, b := range pl.backends {
		if primaryBack && b.settings.Backup {
			victims[b] = primaryReturned
		}
	}
	return victims
}

// closeSessions comes after the view without the victims, so that no session escapes.
// The caller holds mu.
func (p *Proxy) closeSessions(victims map[*backend]outcome) {
	for b, why := range victims {
		b.sweptFor = why
		b.sweeps.Add(int32(len(p.relays)))
	}
	for _, r := range p.relays {
		_ = r.worker.Do(func() { r.closeSessions(victims, r.freeSessions.blocks, r.worker.Now()) }) // a stopping engine closes all
	}
}

// closeSessions searches a few blocks in each turn. A list for each backend would
// cost every session memory and time.
func (r *relay) closeSessions(victims map[*backend]outcome, blocks [][]session, asOf time.Duration) {
	const blocksPerTurn = 32
	n := min(len(blocks), blocksPerTurn)
	for _, block := range blocks[:n] {
		for i := range block {
			s := &block[i]
			switch why, found := victims[s.backend]; {
			case !found || s.began > asOf || s.phase == ending || s.conns[server] == engine.Conn{}:
			case s.phase == connecting:
				s.setup.withdrawn = true
				_ = s.conns[server].Abort()
			default:
				r.abort(s, why)
			}
		}
	}
	if n < len(blocks) {
		_ = r.worker.Do(func() { r.closeSessions(victims, blocks[n:], asOf) })
		return
	}
	for b := range victims {
		b.sweeps.Add(-1)
	}
}
