package proxy

import (
	"net/netip"
	"slices"

	"github.com/xdptcp/xdptcp/proxy/internal/balance"
	"github.com/xdptcp/xdptcp/proxy/internal/config"
)

// view is a pool at one moment. It never changes.
type view struct {
	*config.Pool
	members  []member // those that may get clients: the ones in service, then any backups
	serving  int
	starting bool // a backend may be about to come up, so clients should wait

	cycle  balance.Cycle
	lookup *balance.Lookup
}

type member struct {
	*backend
	weight, limit int
	sendProxy     config.ProxyVersion
}

// turn is a position in the round robin.
type turn struct {
	next uint
	_    [56]byte
}

func (v *view) takesClients() bool { return len(v.members) > 0 || v.starting }

// buildTable keeps that of the old view, which may be nil, if it would be the same.
func (v *view) buildTable(old *view) {
	if old != nil && old.Balance == v.Balance && slices.Equal(old.members[:old.serving], v.members[:v.serving]) {
		v.cycle, v.lookup = old.cycle, old.lookup
		return
	}
	members := make([]balance.Member, v.serving)
	for i, m := range v.members[:v.serving] {
		members[i] = balance.Member{Addr: m.addr, Weight: m.weight}
	}
	switch v.Balance {
	case config.RoundRobin:
		v.cycle = balance.RoundRobin(members)
	case config.Maglev:
		v.lookup = balance.Maglev(members)
	}
}

// choose returns the member to try first.
func (v *view) choose(t *turn, client netip.Addr) int {
	t.next++
	switch {
	case v.serving <= 1 || v.Balance == config.First:
		return 0
	case v.lookup != nil:
		return v.lookup.For(client)
	case v.cycle != nil:
		return int(v.cycle[t.next%uint(len(v.cycle))])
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

// reach returns how many attempts a round has. Once it has met a member whose first
// check is awaited, it goes on only to members that are as good a choice.
func (v *view) reach(sawAwaited bool) int {
	switch {
	case !sawAwaited:
		return len(v.members)
	case v.Balance == config.Maglev || v.Balance == config.First:
		return 0
	}
	return v.serving
}

// queuesByBackend reports whether a client whose backend is full waits for that one.
func (v *view) queuesByBackend() bool {
	return v.Balance == config.Maglev && v.QueueLength > 0 && len(v.members) > 0
}

// reserve takes a place for a worker. Counting first keeps two workers from both
// taking the last one.
func (m *member) reserve(worker int) bool {
	open := &m.shards[worker].open
	if open.Add(1); m.limit > 0 && m.open() > m.limit {
		open.Add(-1)
		return false
	}
	return true
}

// release gives a place back, or to the client that has waited longest.
func (b *backend) release(worker int) {
	b.shards[worker].open.Add(-1)
	b.pool.serveQueue()
}
