package proxy

import (
	"cmp"
	"net/netip"
	"slices"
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

	mu         sync.Mutex
	head, tail *waiter
	turn       turn
	rejoining  []*waiter // a predecessor's, in no order yet

	front, back int64 // the lowest and the highest ticket so far
}

// waiter is a session's place in a queue. It is guarded by the queue's lock.
type waiter struct {
	previous, next *waiter
	waiting        bool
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
	q.link(w, inFront)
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
	slices.SortFunc(q.rejoining, func(a, b *waiter) int { return cmp.Compare(a.ticket, b.ticket) })
	for _, w := range q.rejoining {
		q.link(w, false)
	}
	q.rejoining = nil
}

func (q *queue) link(w *waiter, inFront bool) {
	switch {
	case q.head == nil:
		q.head, q.tail = w, w
	case inFront:
		w.next, q.head.previous, q.head = q.head, w, w
	default:
		w.previous, q.tail.next, q.tail = q.tail, w, w
	}
	w.waiting = true
}

func (q *queue) unlink(w *waiter) {
	if w.previous != nil {
		w.previous.next = w.next
	} else {
		q.head = w.next
	}
	if w.next != nil {
		w.next.previous = w.previous
	} else {
		q.tail = w.previous
	}
	w.previous, w.next, w.waiting = nil, nil, false
	q.length.Add(-1)
}

// leave returns the place that w has been given, which is the caller's from now on.
func (q *queue) leave(w *waiter) (g grant) {
	q.lock()
	defer q.mu.Unlock()
	if w.waiting {
		q.unlink(w)
	}
	g, w.grant = w.grant, grant{}
	return g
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
	for w := q.head; w != nil; w = q.head {
		if v := pl.view.Load(); len(v.members) > 0 && !q.reserveFor(w, v) {
			return
		}
		q.unlink(w)
		_ = w.conn.Wake() // a stopping engine ends the session, which gives the place back
	}
}

func (q *queue) reserveFor(w *waiter, v *view) bool {
	g := grant{view: v, first: int32(v.choose(&q.turn, w.client))}
	for ; int(g.attempt) < len(v.members); g.attempt++ {
		if m := g.member(); m.usable() && m.reserve(w.conn.Worker().Index()) {
			w.grant = g
			return true
		}
	}
	return false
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
