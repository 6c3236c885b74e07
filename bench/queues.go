package bench

import (
	"slices"
	"time"

	"github.com/xdptcp/xdptcp/engine"
)

// connQueue is first in, first out: front from head on, and then back.
type connQueue struct {
	front, back []engine.Conn
	head        int
}

func (q *connQueue) len() int           { return len(q.front) - q.head + len(q.back) }
func (q *connQueue) push(c engine.Conn) { q.back = append(q.back, c) }

func (q *connQueue) pop() engine.Conn {
	if q.head == len(q.front) {
		q.front, q.back, q.head = q.back, q.front[:0], 0
	}
	q.head++
	return q.front[q.head-1]
}

func (q *connQueue) remove(unwanted func(engine.Conn) bool) {
	q.front = q.front[:q.head+len(slices.DeleteFunc(q.front[q.head:], unwanted))]
	q.back = slices.DeleteFunc(q.back, unwanted)
}

// pending is a request that waits in a pipeline or to be sent again, or the start of a pause.
type pending struct {
	since, sent time.Duration
	message     int32
	next        int32
}

// pendingList is a queue in a pendingPool. Its links count from 1, so the zero value is empty.
type pendingList struct{ first, last int32 }

func (l pendingList) empty() bool { return l.first == 0 }

// pendingPool allocates only when more are pending than ever before.
type pendingPool struct {
	entries []pending
	free    int32
}

func (p *pendingPool) push(l *pendingList, request pending) {
	link := p.free
	if link == 0 {
		p.entries = append(p.entries, pending{})
		link = int32(len(p.entries))
	}
	p.free, request.next = p.entries[link-1].next, 0
	p.entries[link-1] = request
	if l.empty() {
		l.first = link
	} else {
		p.entries[l.last-1].next = link
	}
	l.last = link
}

func (p *pendingPool) pop(l *pendingList) pending {
	link := l.first
	request := p.entries[link-1]
	l.first, p.entries[link-1].next, p.free = request.next, p.free, link
	return request
}
