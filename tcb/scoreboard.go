package tcb

import "github.com/xdptcp/xdptcp/seg"

// fate is what the sender believes of a span.
type fate uint8

const (
	inFlight fate = iota
	lost
	sacked
)

// ordinal numbers transmissions. Time cannot order them, because the clock is
// read once for a whole batch.
type ordinal uint32

// scoreboard covers SND.UNA to SND.NXT with spans. What is sent in one turn is
// one span until an ACK tells its parts apart, and SACKed neighbours merge.
type scoreboard struct {
	bySeq    spanList
	inFlight spanList // oldest transmission first
	lost     spanList // in the order to retransmit
	spans    uint32

	topSacked, hint spanRef
	lastOrdinal     ordinal

	sackedBytes, lostBytes uint32

	model modelRef // if there is one, every span has a stamp
}

// longSpan is where a span that is not SACKed stops growing, which bounds the
// walk through the send queue to any octet in it.
const (
	longSpan    = 64 << 10
	longestSpan = 3 * longSpan // what merging can make of it
)

// spanLimit is more spans than whole segments of a usual size can need. It stops
// tiny writes, a tiny MSS and SACKs of single octets from using memory without
// bound. Once all scoreboards together have many, it is what still lets a few
// losses in a window be repaired.
func (s *Stack) spanLimit(c *conn) uint32 {
	if s.spansAreShort() {
		return 4 + c.flight()/2048
	}
	return 128 + 2*(c.flight()/max(uint32(c.mss), 512))
}

func (s *Stack) spansAreShort() bool { return s.spans.used()-s.heldSpans > s.pool.limit/1024 }

// boundSpans merges the spans of a scoreboard that is over a limit which has fallen.
// Forgetting a SACK or suspecting more loss is safe: at worst data is sent again.
func (s *Stack) boundSpans(c *conn, b *scoreboard) {
	if b.spans > 6 {
		s.mergeSurplusSpans(c, b)
	}
}

func (s *Stack) mergeSurplusSpans(c *conn, b *scoreboard) {
	if !s.spansAreShort() || b.spans <= s.spanLimit(c)+2 {
		return
	}
	for r := b.bySeq.first; s.spans.next(r, bySeq) != 0; {
		sp := s.spans.at(r)
		next := sp.links[bySeq].next
		other := s.spans.at(next)
		if sp.Len()+other.Len() > longSpan {
			r = next
			continue
		}
		f := inFlight
		if sp.fate == lost || other.fate == lost {
			f = lost
		}
		sp.sentAt, sp.ordinal = s.now, b.lastOrdinal // it goes to the end of its list
		s.setFate(b, r, f)
		s.setFate(b, next, f)
		s.absorbNext(b, r)
	}
}

func (b *scoreboard) listOf(f fate) *spanList {
	if f == lost {
		return &b.lost
	}
	return &b.inFlight
}

// withdraw takes a span out of the list and the count of its fate.
func (s *Stack) withdraw(b *scoreboard, r spanRef) {
	sp := s.spans.at(r)
	b.uncount(sp.fate, sp.Len())
	if sp.fate != sacked {
		s.spans.remove(b.listOf(sp.fate), byTime, r)
	}
}

func (b *scoreboard) uncount(f fate, n uint32) {
	switch f {
	case lost:
		b.lostBytes -= n
	case sacked:
		b.sackedBytes -= n
	}
}

// setFate moves a span to the end of its new fate's list.
func (s *Stack) setFate(b *scoreboard, r spanRef, f fate) {
	s.withdraw(b, r)
	sp := s.spans.at(r)
	switch sp.fate = f; f {
	case sacked:
		b.sackedBytes += sp.Len()
		return
	case lost:
		b.lostBytes += sp.Len()
	}
	l := b.listOf(f)
	s.spans.insert(l, byTime, l.last, r)
}

// forget frees a span that has been withdrawn. Hints pass to heir.
func (s *Stack) forget(b *scoreboard, r, heir spanRef) {
	s.spans.remove(&b.bySeq, bySeq, r)
	s.spans.release(r)
	b.spans--
	if b.topSacked == r {
		b.topSacked = heir
	}
	if b.hint == r {
		b.hint = heir
	}
}

// savesSpans reports whether transmissions should share a span although their times differ.
func (s *Stack) savesSpans(c *conn, b *scoreboard) bool { return b.spans >= s.spanLimit(c)/2 }

// recordSent adds new sequence space, sent at the given time.
func (s *Stack) recordSent(c *conn, b *scoreboard, block seg.Block, text cursor, at Time) {
	if r := b.bySeq.last; r != 0 && r == b.inFlight.last {
		if last := s.spans.at(r); !last.resent && last.Len() < longSpan && (last.sentAt == at || s.savesSpans(c, b)) {
			last.untimed = last.untimed || last.sentAt != at
			last.End, last.sentAt = block.End, at
			return
		}
	}
	b.lastOrdinal++
	r, sp := s.spans.alloc()
	*sp = span{Block: block, text: text, sentAt: at, ordinal: b.lastOrdinal}
	s.spans.insert(&b.bySeq, bySeq, b.bySeq.last, r)
	s.spans.insert(&b.inFlight, byTime, b.inFlight.last, r)
	b.spans++
}

// recordResent may merge r into the span before it.
func (s *Stack) recordResent(c *conn, b *scoreboard, r spanRef) {
	s.setFate(b, r, inFlight)
	b.lastOrdinal++
	sp := s.spans.at(r)
	sp.sentAt, sp.ordinal, sp.resent = s.now, b.lastOrdinal, true
	if prev := sp.links[bySeq].prev; prev != 0 && prev == sp.links[byTime].prev {
		if last := s.spans.at(prev); last.resent && last.Len() < longSpan && (last.sentAt == s.now || s.savesSpans(c, b)) {
			last.sentAt, last.ordinal = s.now, b.lastOrdinal
			s.absorbNext(b, prev)
		}
	}
}

// textOf returns where a span starts in the send queue.
func (s *Stack) textOf(c *conn, sp *span) cursor {
	if sp.Start == c.sndUna && c.sndQueue.len > 0 {
		return s.pool.start(&c.sndQueue)
	}
	return sp.text
}

// split cuts a span that is not SACKed at seq, and returns the second part.
func (s *Stack) split(c *conn, b *scoreboard, r spanRef, seq seg.Seq) spanRef {
	second, rest := s.spans.alloc()
	sp := s.spans.at(r)
	if *rest = *sp; b.model != 0 {
		*s.stamps.place(second) = *s.stamps.at(r)
	}
	rest.text = s.pool.skip(s.textOf(c, sp), seq.Sub(sp.Start))
	sp.End, rest.Start = seq, seq
	s.spans.insert(&b.bySeq, bySeq, r, second)
	s.spans.insert(b.listOf(sp.fate), byTime, r, second)
	b.spans++
	return second
}

// splitLong brings a span that a run or reneging has left back within longestSpan.
func (s *Stack) splitLong(c *conn, b *scoreboard, r spanRef) {
	for s.spans.at(r).Len() > 2*longSpan {
		r = s.split(c, b, r, s.spans.at(r).Start.Add(longSpan))
	}
}

// absorbNext merges into r the span after it, if that has the same fate.
func (s *Stack) absorbNext(b *scoreboard, r spanRef) bool {
	sp := s.spans.at(r)
	next := sp.links[bySeq].next
	if next == 0 || s.spans.at(next).fate != sp.fate {
		return false
	}
	if sp.fate != sacked {
		s.spans.remove(b.listOf(sp.fate), byTime, next)
	}
	absorbed := s.spans.at(next)
	sp.End = absorbed.End
	sp.resent, sp.untimed = sp.resent || absorbed.resent, true
	s.forget(b, next, r)
	return true
}

// scoreCumulative removes all before the acknowledged number.
func (s *Stack) scoreCumulative(c *conn, x *sender, a *feedback, ack seg.Seq) {
	for r := x.bySeq.first; r != 0 && s.spans.at(r).Start.Before(ack); r = x.bySeq.first {
		sp := s.spans.at(r)
		end := earlier(sp.End, ack)
		a.ambiguous = a.ambiguous || sp.resent && sp.fate != sacked
		if sp.fate != sacked {
			s.noteDelivered(c, x, a, r, end)
		}
		if end != sp.End {
			x.uncount(sp.fate, end.Sub(sp.Start))
			sp.Start = end
			return
		}
		s.withdraw(&x.scoreboard, r)
		s.forget(&x.scoreboard, r, 0)
	}
}

// scoreSACK marks a block that lies between SND.UNA and SND.NXT. Ignoring one
// is safe: at worst its data is sent again.
func (s *Stack) scoreSACK(c *conn, x *sender, a *feedback, block seg.Block) {
	b := &x.scoreboard
	if b.spans >= s.spanLimit(c) {
		return
	}
	r, found := s.spans.seek(&b.bySeq, block.Start, [2]spanRef{b.topSacked, b.hint})
	if !found {
		b.hint = r
		return
	}
	for ; r != 0 && s.spans.at(r).Start.Before(block.End); r = s.spans.next(r, bySeq) {
		if s.spans.at(r).fate == sacked {
			continue
		}
		if s.spans.at(r).Start.Before(block.Start) {
			r = s.split(c, b, r, block.Start)
		}
		sp := s.spans.at(r)
		if sp.End.After(block.End) {
			s.split(c, b, r, block.End)
		}
		s.noteDelivered(c, x, a, r, sp.End)
		s.setFate(b, r, sacked)
		s.absorbNext(b, r)
		if prev := s.spans.prev(r, bySeq); prev != 0 && s.absorbNext(b, prev) {
			r = prev
		}
		if b.topSacked == 0 || !s.spans.at(r).Start.Before(s.spans.at(b.topSacked).Start) {
			b.topSacked = r
		} else {
			b.hint = r
		}
	}
}

// markAllLost queues all that is in flight for retransmission. Each step undoes
// a transmission, so repeating it costs nothing.
func (s *Stack) markAllLost(c *conn, x *sender, why cause) {
	if why != causePathMTU { // only a timer may cause a walk of the whole board
		s.markLostInOrder(c, &x.scoreboard, why == causeWindowProbe)
	}
	for x.inFlight.first != 0 {
		s.setFate(&x.scoreboard, x.inFlight.first, lost)
	}
	x.cause, x.duplicateBytes, x.reorderAt = why, 0, Never
	x.tailProbe = tailProbe{}
	c.timerFrom = s.now
}

// markLostInOrder queues all that is not SACKed, lowest first. If the peer has
// SACKed SND.UNA without acknowledging it, it has reneged and none of its SACKs
// hold (RFC 2018 §8).
func (s *Stack) markLostInOrder(c *conn, b *scoreboard, untimed bool) {
	reneged := s.spans.at(b.bySeq.first).fate == sacked
	for r := b.bySeq.first; r != 0; r = s.spans.next(r, bySeq) {
		sp := s.spans.at(r)
		if sp.fate == sacked && !reneged {
			continue
		}
		sp.untimed = sp.untimed || sp.fate == sacked || untimed
		s.setFate(b, r, lost)
		s.splitLong(c, b, r)
	}
	if reneged {
		b.topSacked = 0
	}
}

// unmarkLost puts back in flight what was wrongly thought lost, and returns how
// many spans that was.
func (s *Stack) unmarkLost(b *scoreboard) (n int) {
	for r := b.lost.last; r != 0; r = b.lost.last {
		s.withdraw(b, r)
		s.spans.at(r).fate = inFlight
		s.spans.insert(&b.inFlight, byTime, 0, r)
		n++
	}
	return n
}
