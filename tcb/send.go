package tcb

import "github.com/xdptcp/xdptcp/seg"

// emitData writes the next segment that takes sequence space, if one may go.
func (s *Stack) emitData(c *conn, frame []byte) bool {
	if c.pathMTU != 0 {
		s.agePathMTU(c)
	}
	if c.sender != 0 && c.has(probeOwed) && c.flight() == 0 {
		s.fallIdle(c, 0) // the peer's window has kept us silent for an RTO
	}
	if c.sender == 0 {
		if c.sndQueue.len <= initialOctets || !c.needsPacer() {
			return s.emitNew(c, nil, frame, c.flight(), false)
		}
		s.senderOf(c)
	}
	x := s.senders.at(c.sender)
	s.boundSpans(c, &x.scoreboard)
	switch {
	case x.lostBytes > 0:
		return s.emitLost(c, x, frame)
	case x.tailProbe.owed && c.flight() > 0:
		s.emitTailProbe(c, x, frame)
		return true
	}
	x.mustResend = false
	if x.model != 0 {
		return s.emitSampled(c, x, frame)
	}
	return s.emitNew(c, x, frame, x.pipe(c), false)
}

// payloadRoom is Eff.snd.MSS less the SACK option that the segment will carry.
func (s *Stack) payloadRoom(c *conn) uint32 {
	if c.reassembly == 0 && c.dsack == (seg.Block{}) {
		return uint32(c.mss)
	}
	return s.roomBesideSACK(c)
}

func (s *Stack) roomBesideSACK(c *conn) uint32 {
	if s.out.NumSACK = 0; c.has(sackOK) {
		s.writeSACK(&s.out, c)
	}
	if s.out.NumSACK == 0 {
		return uint32(c.mss)
	}
	return uint32(c.mss) - 4 - 8*uint32(s.out.NumSACK)
}

// congestionAllows lets one segment go into an empty network whatever cwnd is.
func (s *Stack) congestionAllows(c *conn, pipe, n uint32) bool {
	if pipe+n <= c.cwnd || pipe == 0 {
		return true
	}
	s.senderOf(c).limitedUntil = c.sndNxt
	return false
}

// nagleHolds is Nagle's algorithm with Minshall's change (RFC 9293 Appendix A.3):
// only an unacknowledged short segment holds back another.
func (s *Stack) nagleHolds(c *conn) bool {
	return c.nagle && c.has(shortOut) && c.flight() > 0 &&
		(c.sender == 0 || s.senders.at(c.sender).shortEnd.After(c.sndUna))
}

// worthSending is the sender's silly-window avoidance with Nagle's algorithm,
// for n octets that are less than a full segment (RFC 9293 §3.8.6.2.1; MUST-38,
// SHLD-7). All data counts as pushed (MUST-60).
func (s *Stack) worthSending(c *conn, n, backlog uint32) bool {
	switch {
	case n == 0:
		return false
	case c.has(probeOwed) || c.has(sendUrgent) && c.sndUp.After(c.sndNxt):
		return true
	case n < backlog:
		return !s.nagleHolds(c) && n >= c.maxSndWnd/2
	case c.has(finQueued):
		return true
	}
	return !s.nagleHolds(c) && c.events&(1<<EventWritable) == 0 // more is about to be written (SHLD-28)
}

// emitNew sends from SND.NXT; x is the sender of c, or nil. A tail probe needs only
// the peer's window.
func (s *Stack) emitNew(c *conn, x *sender, frame []byte, pipe uint32, probing bool) bool {
	flight, room := c.flight(), s.payloadRoom(c)
	backlog := excess(c.sndQueue.len, flight)
	n := min(backlog, room, excess(c.sndWnd, flight)) // MUST-34, SHLD-15
	fin := n == backlog && c.owesFIN()
	switch {
	case n == 0 && fin:
	case n == 0 && backlog > 0 && c.has(probeOwed) && flight == 0:
		s.emitWindowProbe(c, frame)
		return true
	case probing && n > 0:
	case n < room && !s.worthSending(c, n, backlog), !s.congestionAllows(c, pipe, n), x != nil && !x.pacer.covers(s.now, n) && !s.paceAllows(c, x, n):
		return false
	case n == room && n < backlog && s.mayRun(c):
		n = s.startRun(c, min(backlog, c.sndWnd-flight), pipe, room)
		fin = n == backlog && c.owesFIN()
	}
	if flight == 0 {
		c.progressAt, c.timerFrom = s.now, s.now
		if c.unset(shortOut); n > 0 {
			c.unsent = s.pool.start(&c.sndQueue)
		}
	} else if x == nil && c.sentAt != s.now {
		x = s.senderOf(c) // a second burst needs the scoreboard
	}
	text := c.unsent
	if s.inRun {
		c.unsent = s.extendRun(c, n, text, fin)
	} else {
		c.unsent = s.fill(c, frame, c.sndNxt, n, text, fin)
	}
	block := seg.Block{Start: c.sndNxt, End: c.sndNxt.Add(n)}
	if fin {
		block.End++
		c.set(finSent)
	}
	c.sndNxt, c.sentAt = block.End, s.now
	c.unset(probeOwed | probeOut)
	if n < room {
		c.set(shortOut)
	}
	if c.has(ecnOK) && n > 0 { // RFC 3168 §6.1.2, §6.1.5
		s.out.ECN = seg.ECT0
		if c.has(cwrOwed) {
			s.out.Flags |= seg.CWR
			c.unset(cwrOwed)
		}
	}
	if x != nil {
		s.recordSent(c, &x.scoreboard, block, text, s.now)
		if x.spend(n); x.model != 0 {
			s.stampSent(c, x, x.bySeq.last, block)
		}
		if s.inRun {
			s.splitLong(c, &x.scoreboard, x.bySeq.last)
		}
		if n < room {
			x.shortEnd = block.End
		}
		x.noteUse(c, pipe+n)
	} else if c.earnsGrowth(pipe + n) {
		s.senderOf(c).noteUse(c, pipe+n)
	}
	s.stats.BytesOut += uint64(n)
	if s.becameWritable(c) {
		s.post(c, EventWritable)
	}
	if s.inRun {
		s.finishRun(c, frame, pipe+n)
	}
	return true
}

// fill writes a segment with the n octets at the cursor and returns the
// position after them.
func (s *Stack) fill(c *conn, frame []byte, seq seg.Seq, n uint32, at cursor, fin bool) cursor {
	out := &s.out
	s.header(out, c)
	c.number(out, seq)
	s.markEnd(c, seq, n, fin)
	start := out.HeaderLen()
	out.Payload = frame[start : start+int(n)]
	return s.pool.read(at, out.Payload)
}

// markEnd sets the flags that go with the last of n octets from seq.
func (s *Stack) markEnd(c *conn, seq seg.Seq, n uint32, fin bool) {
	if fin {
		s.out.Flags |= seg.FIN
	}
	if n > 0 && seq.Add(n) == c.sndUna.Add(c.sndQueue.len) {
		s.out.Flags |= seg.PSH // MUST-61, SHLD-27
	}
}

// emitWindowProbe sends one octet beyond a closed window. SND.NXT stays, since
// the peer will most likely drop it.
func (s *Stack) emitWindowProbe(c *conn, frame []byte) {
	s.fill(c, frame, c.sndNxt, 1, s.pool.start(&c.sndQueue), false)
	c.unset(probeOwed)
	c.set(probeOut)
	s.stats.WindowProbes++
}

// emitLost retransmits inside the peer's window (SHLD-16), or one octet as a
// probe if that is closed.
func (s *Stack) emitLost(c *conn, x *sender, frame []byte) bool {
	r := x.lost.first
	if s.spans.at(x.bySeq.first).fate == lost {
		r = x.bySeq.first
	}
	sp, room := s.spans.at(r), s.payloadRoom(c)
	for sp.Len() < room && s.absorbNext(&x.scoreboard, r) {
	}
	text := excess(c.sndQueue.len, sp.Start.Sub(c.sndUna)) // from here to the FIN
	n := min(sp.Len(), room, text, excess(c.sndWnd, sp.Start.Sub(c.sndUna)))
	switch {
	case x.mustResend && sp.Start == c.sndUna:
		n = max(n, min(text, 1))
	case n == 0 && text > 0, !x.mustResend && (!s.congestionAllows(c, x.pipe(c), n) || !s.paceAllows(c, x, n)):
		return false
	}
	x.mustResend = false
	if n == text && n < sp.Len() {
		n++ // the FIN goes along
	}
	if n < sp.Len() {
		s.split(c, &x.scoreboard, r, sp.Start.Add(n))
	}
	if x.repairing() {
		x.undo.noteResent(sp.Block, s.now.timestamp(c.tsOffset))
	}
	s.resend(c, x, r, frame, x.cause)
	if c.sndWnd == 0 && text > 0 {
		s.setFate(&x.scoreboard, x.bySeq.first, lost) // the peer will most likely drop a probe
	}
	return true
}

// emitTailProbe is RFC 8985 §7.3: new data if there is any, or else the last
// segment again.
func (s *Stack) emitTailProbe(c *conn, x *sender, frame []byte) {
	retransmit := !s.emitNew(c, x, frame, 0, true)
	if retransmit {
		r, room := x.bySeq.last, s.payloadRoom(c)
		if c.has(finSent) {
			room++
		}
		if sp := s.spans.at(r); sp.Len() > room {
			r = s.split(c, &x.scoreboard, r, sp.End-seg.Seq(room))
		}
		s.resend(c, x, r, frame, causeTailProbe)
	}
	x.tailProbe = tailProbe{end: c.sndNxt, out: true, wasRetransmit: retransmit}
	c.timerFrom = s.now
}

// resend writes the span r, which fits in a segment, again.
func (s *Stack) resend(c *conn, x *sender, r spanRef, frame []byte, why cause) {
	sp := s.spans.at(r)
	n, fin := sp.Len(), c.has(finSent) && sp.End == c.sndNxt
	if fin {
		n--
	}
	s.fill(c, frame, sp.Start, n, s.textOf(c, sp), fin)
	if sp.Start == c.sndUna && !x.impatient() {
		c.timerFrom = s.now
	}
	block := sp.Block
	s.recordResent(c, &x.scoreboard, r)
	if x.spend(n); x.model != 0 {
		s.stampSent(c, x, x.inFlight.last, block)
	}
	s.stats.retransmits[why]++
	c.retransmits++
}
