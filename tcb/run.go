package tcb

import "github.com/xdptcp/xdptcp/seg"

// maxRun is nine packets of 64 KiB, which share the cost of sending. The last is
// shorter: a Linux peer that only ever gets packets of one size acknowledges each,
// and on a veth it does that on our core.
const maxRun = 9*64<<10 - 8<<10

// Run is the text of successive segments of one connection, still in its send
// queue. All but the last have MSS octets. They share one header, except that the
// sequence number advances and only the last has PSH and FIN. A Run is valid until
// the next call to the stack.
type Run struct {
	pool      *pool
	at        cursor
	left, mss uint32
	segments  uint32 // the most that the caller takes; zero outside OutputRun
}

// Len returns how many octets have not been taken.
func (r *Run) Len() int { return int(r.left) }

// MSS returns the length of a full segment's text.
func (r *Run) MSS() int { return int(r.mss) }

// Copy takes as many octets as fit in b, and returns that number.
func (r *Run) Copy(b []byte) int {
	b = b[:min(len(b), r.Len())]
	r.at = r.pool.read(r.at, b)
	r.left -= uint32(len(b))
	return len(b)
}

// Next takes up to n octets without copying them: those that lie together in
// memory. The caller must not change them.
func (r *Run) Next(n int) []byte {
	if r.left == 0 {
		return nil
	}
	c := r.pool.at(r.at.chunk)
	if int(r.at.pos) == c.end() {
		r.at.chunk = c.next()
		c = r.pool.at(r.at.chunk)
		r.at.pos = uint16(c.start())
	}
	text := r.pool.octets(r.at.chunk, c)[r.at.pos:c.end()]
	text = text[:min(len(text), n, r.Len())]
	r.at.pos += uint16(len(text))
	r.left -= uint32(len(text))
	return text
}

// OutputRun is [Stack.Output] for a caller that can cut text into segments, or
// has a device that can. Where Output would return a full segment of new data, it
// may return the header of up to the given number of segments, without a payload,
// and their text, of up to 568 KiB, as a Run. Otherwise the Run is nil.
func (s *Stack) OutputRun(frame []byte, segments int) (*seg.Segment, *Run) {
	s.run.segments = uint32(min(max(segments, 0), maxRun))
	out := s.Output(frame)
	if s.run.segments = 0; out == nil || !s.inRun {
		return out, nil
	}
	s.inRun = false
	further := (s.run.left - 1) / s.run.mss
	s.stats.SegmentsOut += uint64(further)
	if s.burst > 0 { // it is still this connection's turn
		s.spendTurn(s.lookup(*s.ready.front()), int(further))
	}
	return out, &s.run
}

// runLimit returns how many octets c may send as one unit, whatever its windows allow.
func (s *Stack) runLimit(c *conn) uint32 {
	n := min(s.run.segments*uint32(c.mss), maxRun)
	if c.sender != 0 {
		n = min(n, s.senders.at(c.sender).pacer.runLimit(c))
	}
	return n
}

// mayRun reports whether the next segments of c would have the same header. CWR
// (RFC 3168 §6.1.2) and a D-SACK (RFC 2883 §4) are sent once, the urgent pointer
// is relative, and devices do not look for the destination in a source route.
func (s *Stack) mayRun(c *conn) bool {
	return s.run.segments > 1 && !c.has(cwrOwed|sendUrgent) && c.dsack == (seg.Block{}) && c.route == 0
}

// startRun returns the length of a run of full segments from SND.NXT, of which
// the first is known to be allowed. The peer's window and the queue have usable octets.
func (s *Stack) startRun(c *conn, usable, pipe, room uint32) uint32 {
	n := min(usable, excess(c.cwnd, pipe), s.runLimit(c), s.run.segments*room)
	s.inRun, s.run.pool, s.run.left, s.run.mss = true, &s.pool, 0, room
	return max(n-n%room, room)
}

// extendRun is fill for a run: it adds n octets from SND.NXT, which are at the cursor.
func (s *Stack) extendRun(c *conn, n uint32, at cursor, fin bool) cursor {
	if s.run.left == 0 {
		s.header(&s.out, c)
		s.out.Seq, s.run.at = c.sndNxt, at
	}
	s.run.left += n
	s.markEnd(c, c.sndNxt, n, fin)
	return s.pool.skip(at, n)
}

// finishRun lets the short segment that ends the queue go along with a run of full
// ones, if it would have been sent next.
func (s *Stack) finishRun(c *conn, frame []byte, pipe uint32) {
	r, rest := &s.run, excess(c.sndQueue.len, c.flight())
	if rest == 0 || rest >= r.mss || r.left%r.mss != 0 || r.left/r.mss >= r.segments || r.left+rest > s.runLimit(c) {
		return
	}
	var x *sender
	if c.sender != 0 {
		x = s.senders.at(c.sender)
	}
	s.emitNew(c, x, frame, pipe, false)
}
