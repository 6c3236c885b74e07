package tcb

import "github.com/xdptcp/xdptcp/seg"

type reassemblyRef uint32

// reassembly holds what arrived beyond a hole (SHLD-31). Spans that touch are
// merged, so each is one SACK block. Only prune gives up what is held.
type reassembly struct {
	bySeq      spanList
	byTime     spanList // most recently changed first (RFC 2018 §4)
	hint       spanRef
	spans      uint32
	unreported uint8 // new blocks since the last ACK

	owner      connRef
	prev, next reassemblyRef
	cost       int  // of its spans
	movedAt    Time // when it began, or RCV.NXT last advanced
}

// spanCost is charged for a span besides its chunks. It is several times the span's
// size, which keeps the spans of all reassemblies to a fraction of Limits.OutOfOrder.
const spanCost = 256

// charge adds n, which may be negative, to what a span costs.
func (s *Stack) charge(q *reassembly, sp *span, n int) {
	sp.cost += uint32(n)
	q.cost += n
	s.outOfOrder += n
}

// holdOutOfOrder keeps text that starts beyond RCV.NXT, inside the window.
func (s *Stack) holdOutOfOrder(c *conn, seq seg.Seq, text []byte, fin bool) {
	if c.reassembly == 0 {
		var q *reassembly
		c.reassembly, q = s.reassemblies.alloc()
		*q = reassembly{owner: c.ref, movedAt: s.now}
		s.joinHolders(c.reassembly, q)
	}
	q := s.reassemblies.at(c.reassembly)
	s.stats.OutOfOrder++
	if !s.insertSpan(c, q, seq, text, fin) {
		s.drop(dropReassembly)
	}
	// One ACK after the batch is not enough if the peer must count duplicates,
	// or if there are more new blocks than an option holds.
	c.set(ackNow)
	if !c.has(sackOK) || q.unreported >= 3 {
		s.sendAckApart(c)
	}
	if q.spans == 0 {
		s.releaseReassembly(c)
	}
}

func (s *Stack) insertSpan(c *conn, q *reassembly, seq seg.Seq, text []byte, fin bool) bool {
	if !s.mayHold(c, q, len(text)) {
		return false
	}
	r, found := s.spans.seek(&q.bySeq, seq, [2]spanRef{q.hint, q.byTime.first})
	if !found {
		q.hint = r
		return false
	}
	if r == 0 || s.spans.at(r).End.Before(seq) {
		// A span pins a chunk however short it is, so their number is limited.
		if q.spans >= 16+c.rcvBuf/1024 || r != 0 && s.spans.at(r).fin {
			return false
		}
		r = s.newSpan(q, r, seq)
	}
	complete := s.extendSpan(c, q, r, seq, text)
	sp := s.spans.at(r)
	if complete && fin && !sp.fin && r == q.bySeq.last && sp.End == seq.Add(uint32(len(text))) {
		sp.fin = true
		sp.End++
	}
	if sp.Len() == 0 {
		s.removeSpan(q, r)
		return false
	}
	if q.byTime.first != r {
		s.spans.remove(&q.byTime, byTime, r)
		s.spans.insert(&q.byTime, byTime, 0, r)
		q.unreported++
	}
	return complete
}

func (s *Stack) newSpan(q *reassembly, after spanRef, seq seg.Seq) spanRef {
	r, sp := s.spans.alloc()
	*sp = span{Block: seg.Block{Start: seq, End: seq}}
	s.spans.insert(&q.bySeq, bySeq, after, r)
	s.spans.insert(&q.byTime, byTime, 0, r)
	q.spans++
	q.unreported++
	s.heldSpans++
	s.charge(q, sp, spanCost)
	return r
}

// extendSpan adds text, which starts in or at the end of span r, and merges the
// spans that it reaches. Where data overlaps, the first to arrive stays.
func (s *Stack) extendSpan(c *conn, q *reassembly, r spanRef, seq seg.Seq, text []byte) bool {
	sp := s.spans.at(r)
	for {
		if held := min(sp.End.Sub(seq), uint32(len(text))); held > 0 {
			c.reportDuplicate(seg.Block{Start: seq, End: seq.Add(held)})
			seq, text = seq.Add(held), text[held:]
		}
		if len(text) == 0 || sp.fin {
			return len(text) == 0
		}
		next, fits := sp.links[bySeq].next, len(text)
		if next != 0 {
			fits = min(fits, int(s.spans.at(next).Start.Sub(seq)))
		}
		before := s.pool.chunked
		n := s.pool.append(&sp.data, text[:fits])
		s.charge(q, sp, s.pool.chunked-before)
		seq, text = seq.Add(uint32(n)), text[n:]
		if sp.End = seq; n < fits {
			return false
		}
		if next != 0 && s.spans.at(next).Start == seq {
			merged := s.spans.at(next)
			sp.End, sp.fin = merged.End, merged.fin
			before = s.pool.chunked
			s.pool.join(&sp.data, &merged.data)
			s.charge(q, sp, int(merged.cost)-spanCost+s.pool.chunked-before)
			s.removeSpan(q, next)
		}
	}
}

func (s *Stack) removeSpan(q *reassembly, r spanRef) {
	sp := s.spans.at(r)
	s.charge(q, sp, -int(sp.cost))
	s.heldSpans--
	s.pool.clear(&sp.data)
	s.spans.remove(&q.bySeq, bySeq, r)
	s.spans.remove(&q.byTime, byTime, r)
	s.spans.release(r)
	q.spans--
	if q.hint == r {
		q.hint = 0
	}
}

// reassemble moves what RCV.NXT has reached to the receive queue, and reports
// whether a FIN follows it.
func (s *Stack) reassemble(c *conn) (fin bool) {
	q := s.reassemblies.at(c.reassembly)
	q.movedAt = s.now
	for q.spans > 0 && !s.spans.at(q.bySeq.first).Start.After(c.rcvNxt) {
		sp := s.spans.at(q.bySeq.first)
		if sp.Start != c.rcvNxt {
			c.reportDuplicate(seg.Block{Start: sp.Start, End: earlier(sp.End, c.rcvNxt)})
		}
		if sp.End.After(c.rcvNxt) {
			s.pool.discard(&sp.data, c.rcvNxt.Sub(sp.Start))
			s.stats.BytesIn += uint64(sp.data.len)
			c.rcvNxt, fin = c.rcvNxt.Add(sp.data.len), sp.fin
			s.keepQueue(c, &sp.data)
			c.raise(eventReadable)
		}
		s.removeSpan(q, q.bySeq.first)
	}
	if q.spans == 0 {
		s.releaseReassembly(c)
	}
	return fin
}

func (s *Stack) releaseReassembly(c *conn) {
	if c.reassembly == 0 {
		return
	}
	q := s.reassemblies.at(c.reassembly)
	for q.spans > 0 {
		s.removeSpan(q, q.bySeq.first)
	}
	s.leaveHolders(c.reassembly, q)
	s.reassemblies.release(c.reassembly)
	c.reassembly = 0
}

// reportDuplicate has the next ACK carry a D-SACK block (RFC 2883 §4).
func (c *conn) reportDuplicate(b seg.Block) {
	switch {
	case !c.has(sackOK):
	case c.dsack.Len() > 0 && c.dsack.End == b.Start:
		c.dsack.End = b.End
	case c.dsack.Len() == 0: // of several in one segment, the first (§4.2)
		c.dsack = b
	}
}

// writeSACK fills in as many blocks as fit beside the timestamps and leave at
// least half of a segment for data.
func (s *Stack) writeSACK(out *seg.Segment, c *conn) {
	most := uint8(len(out.SACK))
	if c.has(timestampsOK) {
		most--
	}
	most = uint8(min(uint16(most), max(c.mss/2, 4)/8))
	if c.dsack.Len() > 0 && most > 0 {
		out.SACK[0], out.NumSACK = c.dsack, 1
	}
	if c.reassembly == 0 {
		return
	}
	q := s.reassemblies.at(c.reassembly)
	for r := q.byTime.first; r != 0 && out.NumSACK < most; r = s.spans.next(r, byTime) {
		out.SACK[out.NumSACK] = s.spans.at(r).Block
		out.NumSACK++
	}
}
