package tcb

import "time"

// Memory is shared by one rule: a queue may be as long as what is still free below
// the ceiling for its kind. So the longest queues are the first that must shrink, and
// those that want more all get the same. Data that only waits has the lowest ceilings,
// which leaves room for data that moves however many peers are slow.

// level is a part of Limits.Memory, in sixteenths.
type level int

const (
	// Of all memory in use.
	plentyBelow    level = 1  // unsent data need not fit the peer's window
	reclaimFrom    level = 8  // stale and stalled data is given up
	waitingCeiling level = 12 // for readers that lag
	movingCeiling  level = 14 // for all else
	criticalFrom   level = 15 // any stalled connection is evicted

	// Of the unread data alone.
	tightFrom       level = 3 // a receive buffer has to earn its size
	laggingCeiling  level = 5
	drainingCeiling level = 10 // for readers that have been keeping up

	// Reserve has ceilings of its own as well. Its memory is not the pool's, which
	// never shrinks, so this much can come on top of Limits.Memory.
	reserveCeiling level = 3
	reserveLimit   level = 4
)

const (
	// guaranteed is what a queue may hold above its ceiling, while any memory is left.
	guaranteed = 2 * chunkData

	// maxBacklog bounds what may be queued beyond the data in flight. The send
	// buffer thus grows with the path, and what waits in it stays fresh.
	maxBacklog = 64 << 10

	// Beyond longBacklog, which only SendAll and a run of loans reach, data counts as waiting.
	longBacklog = 2 * maxBacklog

	// proofTime is how long a reader must keep up to earn a larger buffer while memory
	// is tight. A relay to a slow peer is quick too, until that peer's window is full.
	proofTime = 50 * time.Millisecond
	proofLife = 2 * time.Second
)

func (p *pool) mark(l level) int     { return p.limit >> 4 * int(l) }
func (p *pool) reached(l level) bool { return p.used >= p.mark(l) }
func (p *pool) exhausted() bool      { return p.used+blockBytes > p.limit }

func (p *pool) share(ceiling level) uint32 {
	return uint32(min(max(p.mark(ceiling)-p.used, guaranteed), maxWindow))
}

// sendLimits returns how much c may hold unsent, and in all.
func (s *Stack) sendLimits(c *conn) (backlog, queue uint32) {
	backlog, queue = maxBacklog, min(uint32(s.cfg.Limits.SendBuffer), s.pool.share(movingCeiling))
	if s.pool.reached(plentyBelow) {
		// What the peer can take, and a segment for when it can take more.
		backlog = min(backlog, min(excess(c.sndWnd, c.flight()), 2*c.cwnd)+max(chunkData, uint32(c.mss)))
	}
	return backlog, queue
}

// sendRoom returns how much more c may queue. Of loans that is as much of the longest
// run as could leave at once: it does not wait, nor push itself out of the cache as a copy would.
func (s *Stack) sendRoom(c *conn, loan bool) uint32 {
	backlog, queue := s.sendLimits(c)
	if loan && !s.pool.reached(plentyBelow) {
		run := uint32(min(maxRun, s.pool.mark(plentyBelow))) // a whole one could fill a small memory
		backlog = max(backlog, min(run, excess(min(c.sndWnd, c.cwnd), c.flight())))
	}
	return min(excess(backlog, c.backlog()), excess(queue, c.sndQueue.len))
}

// becameWritable reports, once, that an application that was refused can
// write a good deal again.
func (s *Stack) becameWritable(c *conn) bool { return c.has(wantsToWrite) && s.endWriteWait(c) }

func (s *Stack) endWriteWait(c *conn) bool {
	if backlog, queue := s.sendLimits(c); s.sendRoom(c, false) < min(backlog, queue)/2 {
		return false
	}
	if s.pool.exhausted() {
		if c.sndQueue.len == 0 { // no ACK will come to look again
			s.enqueue(&s.starved, inStarved, c)
		}
		return false
	}
	c.unset(wantsToWrite)
	return true
}

// feedStarved wakes no more writers than there are free blocks.
func (s *Stack) feedStarved() {
	for n := min((s.pool.limit-s.pool.used)/blockBytes, eventsPerTurn); n > 0 && s.starved.len() > 0; n-- {
		if c := s.lookup(*s.starved.pop()); c != nil {
			if c.queued &^= inStarved; s.becameWritable(c) {
				s.post(c, EventWritable)
			}
		}
	}
}

// leastBuffer is the receive buffer that memory pressure leaves to every connection.
func (c *conn) leastBuffer() uint32 { return max(guaranteed, 2*uint32(c.mss)) }

func (s *Stack) isDraining(c *conn) bool { return c.has(keptUp) && s.now.Sub(c.rcvMarkAt) < proofLife }

// receiveShare returns how much may wait for the application of c.
func (s *Stack) receiveShare(c *conn) uint32 {
	all, unread := waitingCeiling, laggingCeiling
	if s.isDraining(c) {
		all, unread = movingCeiling, drainingCeiling
	}
	return uint32(max(min(int(s.pool.share(all)), s.pool.mark(unread)-s.unread), int(c.leastBuffer())))
}

// tight reports whether readers that lag are about to meet a ceiling.
func (s *Stack) tight() bool {
	return s.unread >= s.pool.mark(tightFrom) || s.pool.reached(waitingCeiling)
}

// keepText queues text that the application has not taken, and returns how much
// found room.
func (s *Stack) keepText(c *conn, text []byte) (n int) {
	if text = text[:min(len(text), int(excess(s.receiveShare(c), c.rcvQueue.len)))]; s.lent != nil {
		n = s.pool.borrow(&c.rcvQueue, text, s.lent)
	} else {
		n = s.pool.append(&c.rcvQueue, text)
	}
	s.unread += n
	return n
}

// keepQueue moves all of from behind the unread data of c.
func (s *Stack) keepQueue(c *conn, from *queue) {
	s.unread += int(from.len)
	s.pool.join(&c.rcvQueue, from)
}

func (s *Stack) discardUnread(c *conn, n uint32) {
	s.unread -= int(n)
	s.pool.discard(&c.rcvQueue, n)
}

// squeeze takes back the buffer of a reader that lags while memory is tight. The
// window that was offered stays, and is not renewed.
func (s *Stack) squeeze(c *conn) {
	if s.tight() && !s.isDraining(c) {
		c.rcvBuf = min(c.rcvBuf, c.leastBuffer())
	}
}

// openingFlags has a connection that opens while memory is tight start with a
// window that can be honoured.
func (s *Stack) openingFlags() connFlags {
	if s.tight() {
		return narrowStart
	}
	return 0
}

// evictStalled aborts c if its peer has long taken nothing, and either memory has all
// but run out or c has more than its share in flight or from SendAll (RFC 6429 §4).
func (s *Stack) evictStalled(c *conn) bool {
	p := &s.pool
	hoards := p.reached(reclaimFrom) && (c.flight() > p.share(movingCeiling) || c.backlog() > max(longBacklog, p.share(waitingCeiling)))
	if c.sndQueue.len == 0 || s.now.Sub(c.progressAt) <= stallLimit || !hoards && !p.reached(criticalFrom) && !p.exhausted() {
		return false
	}
	s.stats.Evicted++
	s.abort(c, ErrEvicted)
	return true
}

// Reserve charges a buffer of the application's own to Limits.Memory, with the share
// of a queue that waits. It is given the octets that the buffer has been granted so far
// and those that it wants, and returns the new grant. That lies between the two, so a
// buffer can always shrink, and gives all back by wanting zero. Grants belong to no
// connection, and together never exceed a quarter of the limit.
func (s *Stack) Reserve(held, want int) int {
	p := &s.pool
	held, want = min(max(held, 0), p.reserved), max(want, 0)
	if want > held {
		fair := min(int(p.share(waitingCeiling)), max(p.mark(reserveCeiling)-p.reserved, guaranteed))
		left := min(p.mark(reserveLimit)-p.reserved, p.limit-p.used)
		want = max(min(want, fair, held+left), held)
	}
	p.reserved += want - held
	p.used += want - held
	return want
}
