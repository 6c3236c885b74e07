package routing

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"
)

// request is a call of Use or Suspect.
type request struct {
	hop     Hop
	suspect bool
}

type tuning struct {
	keep     time.Duration // how long after its last Use a hop is kept fresh
	refresh  time.Duration // how often; well under the kernel's gc_stale_time
	retry    time.Duration // between looks at an unresolved hop, and between probes on suspicion
	failure  time.Duration // how long Failed shows
	evict    time.Duration // between replacements of one hop by another at the limit
	capacity int           // the most that the kernel's table is taken to hold
}

var defaultTuning = tuning{
	keep:     3 * time.Minute,
	refresh:  20 * time.Second,
	retry:    time.Second,
	failure:  time.Second,
	evict:    250 * time.Millisecond,
	capacity: 32 << 10,
}

// resolver mirrors the neighbours of our devices and has the kernel look after
// those in use. The kernel would not by itself, as it never sees their traffic.
//
// Anyone on the link can make workers ask for any number of hops, and all
// namespaces share the kernel's table. So hops in use may take half of it and
// unresolved ones a quarter. Gateways are exempt.
type resolver struct {
	follower *Follower
	table    *Table // the latest, but for its neighbours
	tuning   tuning

	known   map[Hop]neighbour // as published; zero values are left out
	touched bool              // known was written since takeTouched

	inUse         map[Hop]*usage
	unresolved    map[Hop]bool // those of inUse that are not Resolved
	maxInUse      int
	maxUnresolved int

	sweepDue              time.Time // zero if nothing is in use
	evicted, warnedOfFull time.Time
	warnedOfError         time.Time
}

type usage struct {
	used      time.Time // the last request
	nudged    time.Time // when the kernel was last asked; zero if that is overdue
	suspected time.Time
	failed    time.Time // zero unless it shows as Failed
	owed      bool      // it was asked for since it last showed as Failed
	created   bool      // the kernel's entry was made for us
}

func newResolver(f *Follower, tuning tuning) *resolver {
	capacity := min(f.kernel.neighbourCapacity(), tuning.capacity)
	return &resolver{
		follower: f, tuning: tuning,
		known: map[Hop]neighbour{}, inUse: map[Hop]*usage{}, unresolved: map[Hop]bool{},
		maxInUse: max(capacity/2, 1), maxUnresolved: max(capacity/4, 1),
	}
}

func (r *resolver) takeTouched() bool {
	touched := r.touched
	r.touched = false
	return touched
}

func (r *resolver) set(hop Hop, n neighbour) {
	if r.known[hop] != n {
		r.known[hop], r.touched = n, true
	}
	if n == (neighbour{}) {
		delete(r.known, hop)
	}
	if n.state != Resolved && r.inUse[hop] != nil {
		r.unresolved[hop] = true
	} else {
		delete(r.unresolved, hop)
	}
}

func (r *resolver) serve(req request, now time.Time) {
	hop := req.hop
	if !r.table.canBeNeighbour(&hop) {
		return
	}
	u := r.inUse[hop]
	if u == nil {
		if !r.table.routes.gateways[hop] && !r.makeRoom(hop, now) {
			r.follower.refused.Add(1)
			r.warn(&r.warnedOfFull, now, "too many next hops; if they are real, raise net.ipv4.neigh.default.gc_thresh3 and its IPv6 twin, and restart")
			return
		}
		u = &usage{}
		r.inUse[hop] = u
		r.set(hop, r.known[hop])
	}
	u.used, u.owed = now, true
	probe := req.suspect && now.Sub(u.suspected) >= r.tuning.retry
	if probe {
		u.suspected = now
	}
	if probe || u.nudged.IsZero() {
		r.nudge(hop, u, probe, now)
	}
}

// makeRoom reports whether hop may be taken into use.
func (r *resolver) makeRoom(hop Hop, now time.Time) bool {
	if r.known[hop].state != Resolved && len(r.unresolved) >= r.maxUnresolved {
		return false
	}
	if len(r.inUse) < r.maxInUse {
		return true
	}
	// An evicted entry lingers in the kernel for up to a minute, hence the pace.
	if now.Sub(r.evicted) < r.tuning.evict {
		return false
	}
	r.evicted = now
	var victim Hop
	var oldest *usage
	for other, u := range r.inUse {
		if !r.unresolved[other] && !r.table.routes.gateways[other] && (oldest == nil || u.used.Before(oldest.used)) {
			victim, oldest = other, u
		}
	}
	delete(r.inUse, victim)
	return oldest != nil
}

// nudge has the kernel resolve hop, or verify it if that is due or probe is set.
func (r *resolver) nudge(hop Hop, u *usage, probe bool, now time.Time) {
	k := r.follower.kernel
	u.nudged = now
	r.scheduleSweep(now)
	e, err := k.neighbour(hop)
	switch {
	case err != nil || e.static:
	case e.valid() && probe:
		err = k.probeNeighbour(hop)
	default:
		u.created = u.created || !e.exists
		// Some outcomes are immediate and not announced.
		if err = k.useNeighbour(hop, e.exists); err == nil {
			e, err = k.neighbour(hop)
		}
	}
	if err != nil && !errors.Is(err, unix.ENODEV) {
		r.warn(&r.warnedOfError, now, "cannot resolve a next hop; check for CAP_NET_ADMIN and room in the neighbour table", "hop", hop.Addr.IP(), "ifindex", hop.Index, "error", err)
	}
	r.observe(hop, e, err != nil || e.failed(), now)
}

// reread looks at an entry that the kernel says has changed.
func (r *resolver) reread(hop Hop, failed bool, now time.Time) error {
	e, err := r.follower.kernel.neighbour(hop)
	if err == nil {
		r.observe(hop, e, failed, now)
	}
	return err
}

// readAll looks at every entry. Failures are left for sweep to find.
func (r *resolver) readAll() error {
	entries, err := r.follower.kernel.neighbours(r.table.routes.ours)
	if err != nil {
		return err
	}
	current := make(map[Hop]neighbourEntry, len(entries))
	for hop := range r.known {
		current[hop] = neighbourEntry{}
	}
	for _, e := range entries {
		current[e.hop] = e
	}
	now := time.Now()
	for hop, e := range current {
		r.observe(hop, e, false, now)
	}
	return nil
}

// observe takes in the kernel's present entry, and whether resolving it failed.
func (r *resolver) observe(hop Hop, e neighbourEntry, failed bool, now time.Time) {
	u, was := r.inUse[hop], r.known[hop].state
	switch {
	case e.valid():
		r.set(hop, neighbour{mac: e.mac, state: Resolved})
		if u != nil {
			u.failed = time.Time{}
		}
	case u == nil:
		r.set(hop, neighbour{})
	case was == Resolved:
		// The entry was flushed, or probes of the old address went
		// unanswered. Only asking the whole link can tell if it has failed.
		r.set(hop, neighbour{})
		r.nudge(hop, u, false, now)
	case failed && was == Unknown && r.known[hop].shunned && !u.owed:
		u.nudged = time.Time{} // no news, and nobody is waiting
	case failed && was == Unknown:
		r.set(hop, neighbour{state: Failed, shunned: r.table.routes.replaceable[hop]})
		u.failed, u.nudged, u.owed = now, time.Time{}, false
	}
}

func (r *resolver) scheduleSweep(now time.Time) {
	interval := r.tuning.refresh / 4
	if len(r.unresolved) > 0 {
		interval = r.tuning.failure / 8
	}
	r.sweepDue = earliest(r.sweepDue, now.Add(interval))
}

// sweep does what has become due for each hop in use.
func (r *resolver) sweep(now time.Time) {
	if now.Before(r.sweepDue) {
		return
	}
	r.sweepDue = time.Time{}
	for hop, u := range r.inUse {
		switch idle := now.Sub(u.nudged); {
		case !u.failed.IsZero():
			if now.Sub(u.failed) >= r.tuning.failure {
				r.endFailure(hop, u)
			}
		case now.Sub(u.used) >= r.tuning.keep && !r.awaitsReturn(hop):
			r.forget(hop)
		case r.unresolved[hop] && idle >= r.tuning.retry:
			r.pursue(hop, u, now)
		case idle >= r.tuning.refresh:
			r.nudge(hop, u, false, now)
		}
	}
	if len(r.inUse) > 0 {
		r.scheduleSweep(now)
	}
}

// pursue makes sure of an outcome even if its notification was lost or the
// entry was flushed.
func (r *resolver) pursue(hop Hop, u *usage, now time.Time) {
	if e, err := r.follower.kernel.neighbour(hop); err == nil && e.failed() && !u.nudged.IsZero() {
		r.observe(hop, e, true, now)
		return
	}
	r.nudge(hop, u, false, now)
}

// endFailure turns Failed into Unknown. A hop that was asked for meanwhile is
// owed another outcome, which the next sweep sees to; any other is let go.
func (r *resolver) endFailure(hop Hop, u *usage) {
	askedAgain := !u.nudged.IsZero()
	u.failed, u.nudged = time.Time{}, time.Time{}
	r.set(hop, neighbour{shunned: r.awaitsReturn(hop)})
	if askedAgain || r.awaitsReturn(hop) {
		return
	}
	r.forget(hop)
	if e, _ := r.follower.kernel.neighbour(hop); u.created && e.failed() && !e.static {
		_ = r.follower.kernel.deleteNeighbour(hop) // otherwise the kernel collects it when short of room
	}
}

// awaitsReturn reports whether hop is a gateway that routes avoid. No worker will
// ask for it, so the resolver goes on asking until it answers.
func (r *resolver) awaitsReturn(hop Hop) bool {
	return r.known[hop].shunned && r.table.routes.replaceable[hop]
}

func (r *resolver) forget(hop Hop) {
	if r.known[hop].shunned {
		r.set(hop, neighbour{})
	}
	delete(r.inUse, hop)
	delete(r.unresolved, hop)
}

// warn logs at most once a minute for each last.
func (r *resolver) warn(last *time.Time, now time.Time, message string, args ...any) {
	if now.Sub(*last) >= time.Minute {
		*last = now
		r.follower.log.Warn(message, args...)
	}
}
