package proxy

import (
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/xdptcp/xdptcp/engine"
)

// queue holds the clients of all workers that wait for a place at a pool's backends.
//
// No wake-up is lost: whoever gives up a place looks at length afterwards, and
// whoever raises length looks for a place afterwards, so one sees the other.
type queue struct {
	length atomic.Int32

	mu        sync.Mutex
	common    line
	own       []line // one for each member in service of splitFor
	splitFor  *view  // nil while all wait in common
	turn      turn
	rejoining []*waiter // a predecessor's, in no order yet

	front, back int64 // the lowest and the highest ticket so far
}

// waiter is a session's place in a queue. It is guarded by the queue's lock.
type waiter struct {
	previous, next *waiter
	line           *line // nil unless it waits
	ticket         int64 // rises along the queue; written only by the session's worker
	conn           engine.Conn
	client         netip.Addr
	grant          grant
}

// grant is a place that was reserved for a waiter. It is zero if there is none.
type grant struct {
	view           *view
	first, attempt int32
}

func (g grant) member() *member { return g.view.candidate(int(g.first), int(g.attempt)) }

// join reports whether there was room. A client that has had its turn goes in front.
func (q *queue) join(w *waiter, limit int, inFront bool) bool {
	q.lock()
	defer q.mu.Unlock()
	switch {
	case inFront:
		q.front--
		w.ticket = q.front
	case int(q.length.Load()) >= limit:
		return false
	default:
		q.back++
		w.ticket = q.back
	}
	q.common.link(w, inFront)
	q.length.Add(1)
	return true
}

// rejoin takes a waiter that has its ticket already.
func (q *queue) rejoin(w *waiter) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.rejoining, q.front, q.back = append(q.rejoining, w), min(q.front, w.ticket), max(q.back, w.ticket)
	q.length.Add(1)
}

// lock also lines up those that have rejoined, who all come before anything else happens.
func (q *queue) lock() {
	if q.mu.Lock(); q.rejoining == nil {
		return
	}
	q.common.fill(q.rejoining)
	q.rejoining = nil
}

// leave returns the place that w has been given, which is the caller's from now on.
func (q *queue) leave(w *waiter) (g grant) {
	q.lock()
	defer q.mu.Unlock()
	if w.line != nil {
		q.remove(w)
	}
	g, w.grant = w.grant, grant{}
	return g
}

func (q *queue) remove(w *waiter) {
	w.line.unlink(w)
	q.length.Add(-1)
}

// isAhead reports whether others wait for a place that the client would take.
func (q *queue) isAhead(v *view, client netip.Addr) bool {
	if waiting := q.length.Load() > 0; !waiting || !v.queuesByBackend() {
		return waiting
	}
	q.lock()
	defer q.mu.Unlock()
	return q.splitFor == v && q.own[v.choose(&q.turn, client)].head != nil
}

// serveQueue hands free places to those who wait, in order. If no backend is left it
// wakes them without one. It may be called from anywhere.
func (pl *pool) serveQueue() {
	q := &pl.queue
	if q.length.Load() == 0 {
		return
	}
	q.lock()
	defer q.mu.Unlock()
	v := pl.view.Load()
	if q.splitFor != v {
		q.merge()
	}
	if v.queuesByBackend() {
		q.serveEach(v)
		return
	}
	for w := q.common.head; w != nil && (len(v.members) == 0 || q.reserveAny(w, v)); w = q.common.head {
		q.wake(w)
	}
}

func (q *queue) wake(w *waiter) {
	q.remove(w)
	_ = w.conn.Wake() // a stopping engine ends the session, which gives the place back
}

// serveEach gives each member a line, so that a full one keeps nobody from the others.
func (q *queue) serveEach(v *view) {
	if q.splitFor == nil {
		q.splitFor, q.own = v, make([]line, v.serving)
	}
	for w := q.common.head; w != nil; w = q.common.head {
		own := &q.own[v.choose(&q.turn, w.client)]
		q.common.unlink(w)
		own.link(w, own.head != nil && w.ticket < own.head.ticket)
	}
	for i := range q.own {
		own := &q.own[i]
		for own.head != nil && !v.members[i].awaited.Load() && own.head.reserve(grant{view: v, first: int32(i)}) {
			q.wake(own.head)
		}
	}
}

// merge undoes the split of serveEach, as another view may choose differently.
func (q *queue) merge() {
	if q.splitFor == nil {
		return
	}
	all := q.common.clear(nil)
	for i := range q.own {
		all = q.own[i].clear(all)
	}
	q.common.fill(all)
	q.splitFor, q.own = nil, nil
}

func (q *queue) reserveAny(w *waiter, v *view) bool {
	g, sawAwaited := grant{view: v, first: int32(v.choose(&q.turn, w.client))}, false
	for ; int(g.attempt) < v.reach(sawAwaited); g.attempt++ {
		if g.member().awaited.Load() {
			sawAwaited = true
		} else if w.reserve(g) {
			return true
		}
	}
	return false
}

func (w *waiter) reserve(g grant) bool {
	if m := g.member(); !m.usable() || !m.reserve(w.conn.Worker().Index()) {
		return false
	}
	w.grant = g
	return true
}

func (r *relay) enqueue(s *session) {
	u, now := s.setup, r.worker.Now()
	again := u.queueDeadline != 0
	if !again {
		u.queueDeadline = now + u.view.QueueTimeout
	}
	u.waiter.conn, u.waiter.client = s.conns[client], s.ends.Source.Addr()
	switch {
	case u.queueDeadline <= now:
		r.abort(s, queueTimeout)
	case !u.pool.queue.join(&u.waiter, u.view.QueueLength, again):
		r.abort(s, queueFull)
	default:
		s.phase = waiting
		_ = s.conns[client].SetTimer(u.queueDeadline - now)
		u.pool.serveQueue()
	}
}

// dequeue follows a wake-up or the end of the queue's timeout.
func (r *relay) dequeue(s *session) {
	if s == nil || s.phase != waiting {
		return
	}
	u := s.setup
	g := u.pool.queue.leave(&u.waiter)
	s.phase = connecting
	_ = s.conns[client].StopTimer()
	switch {
	case g.view == nil && u.queueDeadline <= r.worker.Now():
		r.abort(s, queueTimeout)
	case g.view == nil:
		r.beginRound(s)
	case !g.member().usable():
		g.member().release(r.index)
		r.beginRound(s)
	default:
		u.round = round{view: g.view, first: g.first, attempt: g.attempt + 1}
		if !r.dialMember(s, g.member()) {
			r.tryBackends(s)
		}
	}
}

// leaveQueue is for a session that has ended.
func (r *relay) leaveQueue(u *setup) {
	if u.queueDeadline == 0 {
		return
	}
	if g := u.pool.queue.leave(&u.waiter); g.view != nil {
		g.member().release(r.index)
	}
}
