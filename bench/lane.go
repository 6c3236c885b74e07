package bench

import (
	"math"
	"net/netip"
	"time"

	"github.com/xdptcp/xdptcp/engine"
)

const (
	// redialAfter keeps a dead target from being stormed.
	redialAfter = 50 * time.Millisecond

	// stalledAfter is how long the other targets of a closed loop wait for one
	// that gives no reply.
	stalledAfter = 250 * time.Millisecond

	// lateAfter is how long after it was due a request counts as late.
	lateAfter = time.Millisecond
)

// lane is what one worker does for one target. It has its own connections and its
// own part of the schedule, so that no target can take another's load.
type lane struct {
	contact
	addr     netip.AddrPort
	locals   []netip.Addr
	script   *script // nil if nothing is requested
	position uint64  // in the script

	connections, maxInFlight int // its share
	count, opening, inFlight int
	dials                    int
	dialAt                   time.Duration // after a failure
	failing                  bool

	ready    connQueue   // those that can take a request, and some that no longer can
	again    pendingList // requests that a closing server left unread
	thoughts pendingList // pauses that ended connections hand on to their successors

	// With a fixed rate, its requests are every stride-th from next. Those due
	// before freedAt were held up by blocker.
	next           uint64
	dueAt, freedAt time.Duration
	blocked        bool
	blocker        limit

	// In a closed loop, it keeps level with the other lanes.
	started            uint64
	repliedAt, aheadAt time.Duration
	ahead              bool

	flow flow // of a stream
}

// serve does whatever has become possible in a lane.
func (g *generator) serve(l *lane) {
	if l.count < l.connections {
		g.dialMore(l)
	}
	if g.cfg.Mode != CPS {
		g.requestMore(l)
	} else if l.count == l.connections {
		g.block(l, byConnections)
	}
}

func (g *generator) owes(l *lane) bool { return l.next < g.last || !l.again.empty() }

// due reports whether the lane may start a new request.
func (g *generator) due(l *lane) bool {
	switch {
	case g.schedule == nil:
		return g.stage == running && (l.started < g.ceiling || g.takeTurn(l))
	case l.next >= g.last:
		return false
	case l.dueAt > g.worker.Now():
		l.blocked = false
		g.wake(l.dueAt)
		return false
	}
	return true
}

// take starts the request that is due, and returns when its latency counts from.
func (g *generator) take(l *lane) time.Duration {
	now := g.worker.Now()
	if g.schedule == nil {
		l.started++
		return now
	}
	if l.blocked {
		l.blocked, l.freedAt = false, now
	}
	since := l.dueAt
	if since < l.freedAt {
		g.held[l.blocker]++
	} else if now-since > lateAfter {
		g.held[byLateness]++
	}
	l.next += g.stride
	l.dueAt = g.began + g.schedule.Due(l.next)
	return since
}

// block notes why the lane could not start a request, should one fall due.
func (g *generator) block(l *lane, why limit) {
	if l.failing {
		why = byFailures
	}
	l.blocked, l.blocker = true, why
}

// takeTurn is for a lane of a closed loop that has reached the ceiling. It
// reports whether the others have come far enough for it to go on.
func (g *generator) takeTurn(l *lane) bool {
	if !l.ahead {
		g.raiseCeiling()
	}
	if l.started < g.ceiling {
		return true
	}
	if !l.ahead {
		l.ahead, l.aheadAt = true, g.worker.Now()
	}
	g.someAhead = true
	g.wake(g.worker.Now() + stalledAfter/4)
	return false
}

// raiseCeiling lets lanes get a little ahead of the slowest. One that fails or
// stalls is passed over, and does not make up for that later.
func (g *generator) raiseCeiling() {
	slowest, fastest := uint64(math.MaxUint64), uint64(0)
	for i := range g.lanes {
		l := &g.lanes[i]
		fastest = max(fastest, l.started)
		if !l.failing && (l.ahead || g.worker.Now()-l.repliedAt < stalledAfter) {
			slowest = min(slowest, l.started)
		}
	}
	slowest = min(slowest, fastest)
	for i := range g.lanes {
		g.lanes[i].started = max(g.lanes[i].started, slowest)
	}
	g.ceiling = slowest + g.slack + slowest/128
}

// wanted returns how many connections the lane should have by now.
func (g *generator) wanted(l *lane) int {
	elapsed := g.worker.Now() - g.began
	if g.stage != running && !g.owes(l) {
		return 0
	}
	if g.schedule != nil || elapsed >= g.cfg.Ramp {
		return l.connections
	}
	g.wake(g.worker.Now() + max(g.cfg.Ramp/time.Duration(l.connections), 100*time.Microsecond))
	return min(1+int(float64(l.connections)*max(elapsed, 0).Seconds()/g.cfg.Ramp.Seconds()), l.connections)
}

func (g *generator) dialMore(l *lane) {
	for wanted := g.wanted(l); l.count < wanted; {
		switch {
		case l.dialAt > g.worker.Now():
			if g.cfg.Mode == CPS {
				g.block(l, byFailures)
			}
			g.wake(l.dialAt)
			return
		case g.cfg.Mode == CPS && g.due(l):
			g.dial(l, g.take(l))
		// A SYN queues behind the requests, so the more of them, the longer each burst takes.
		case g.cfg.Mode != CPS && l.opening < max(burst/len(g.lanes), l.inFlight/8, 1):
			g.dial(l, g.worker.Now())
		default:
			return
		}
	}
}

func (g *generator) dial(l *lane, since time.Duration) {
	var opts engine.DialOptions
	if l.dials++; len(l.locals) > 0 {
		opts.Local = netip.AddrPortFrom(l.locals[l.dials%len(l.locals)], 0)
	}
	c, err := g.worker.Dial(l.addr, &g.handler, opts)
	if err != nil {
		if g.cfg.Mode == CPS && g.schedule != nil {
			g.recordFailure(l, since)
		}
		g.countError(l, causeOf(err), since)
		g.backOff(l, err)
		return
	}
	s := g.clients.Of(c)
	s.lane, s.place, s.since = l.index, int32(len(g.all)), since
	g.all = append(g.all, c)
	l.count++
	l.opening++
	_ = c.SetTimer(g.cfg.Timeout)
}

func (g *generator) backOff(l *lane, err error) {
	l.failure, l.failing, l.dialAt = err, true, g.worker.Now()+redialAfter
}

// offer puts a connection in line for a request, if it can take one.
func (g *generator) offer(c engine.Conn, s *client, l *lane) {
	if s.inLine || !g.canTake(s) {
		return
	}
	if l.ready.len() > 2*l.connections { // the server closes them faster than they are used
		l.ready.remove(func(c engine.Conn) bool { s := g.clients.Of(c); return s == nil || s.state == judged })
	}
	s.inLine = true
	l.ready.push(c)
}

func (g *generator) requestMore(l *lane) {
	for {
		switch {
		case l.ready.len() == 0:
			g.block(l, byConnections)
			return
		case l.inFlight >= l.maxInFlight || g.inFlight >= g.maxInFlight:
			g.block(l, byInFlight)
			return
		case l.again.empty() && !g.due(l):
			return
		}
		c := l.ready.pop()
		s := g.clients.Of(c)
		if s == nil {
			continue
		}
		if s.inLine = false; !g.canTake(s) {
			continue
		}
		if l.again.empty() {
			g.request(c, s, l, g.take(l), l.script.pick(&l.position))
		} else {
			again := g.pool.pop(&l.again)
			g.request(c, s, l, again.since, again.message)
		}
		g.offer(c, s, l)
	}
}
