package tcb

import "time"

const (
	// Data has to make way for other data once the hole before it has stayed
	// unfilled for an RTO. The peer can inflate that, but not beyond staleAfter.
	staleAfter = time.Second

	// One call of prune looks at so many reassemblies and frees so many spans.
	pruneLooks = 8
	pruneSpans = 64
)

// joinHolders puts a new reassembly in the ring, where prune comes to it last.
func (s *Stack) joinHolders(r reassemblyRef, q *reassembly) {
	if s.holder == 0 {
		s.holder, q.prev, q.next = r, r, r
		return
	}
	first := s.reassemblies.at(s.holder)
	q.prev, q.next = first.prev, s.holder
	s.reassemblies.at(first.prev).next, first.prev = r, r
}

func (s *Stack) leaveHolders(r reassemblyRef, q *reassembly) {
	s.reassemblies.at(q.prev).next, s.reassemblies.at(q.next).prev = q.next, q.prev
	switch {
	case q.next == r:
		s.holder = 0
	case s.holder == r:
		s.holder = q.next
	}
}

// prune gives up out-of-order data, although it has been SACKed (RFC 2018 §8): all
// that is stale, and the end of what any connection but spared holds above most.
func (s *Stack) prune(spared reassemblyRef, most int) {
	freed := 0
	for range min(pruneLooks, s.reassemblies.used()) {
		r := s.holder
		q := s.reassemblies.at(r)
		c, keep := s.conns.at(q.owner), most
		if s.now.Sub(q.movedAt) > min(c.rto(), staleAfter) {
			keep = 0
		}
		for ; r != spared && q.cost > keep; freed++ {
			if freed == pruneSpans {
				return
			}
			s.removeSpan(q, q.bySeq.last)
			s.stats.OutOfOrderPruned++
		}
		if s.holder = q.next; r != spared && q.spans == 0 {
			s.releaseReassembly(c)
		}
	}
}

// mayHold reports whether the reassembly of c may take n more octets, making room
// at the cost of the stale and of those that hold more than their share.
func (s *Stack) mayHold(c *conn, q *reassembly, n int) bool {
	limit := s.cfg.Limits.OutOfOrder
	fits := func() bool { return s.outOfOrder+n <= limit && q.cost < s.pool.mark(movingCeiling)-s.pool.used }
	if fits() {
		return true
	}
	s.prune(c.reassembly, max(s.outOfOrder/s.reassemblies.used(), q.cost+n))
	return fits()
}
