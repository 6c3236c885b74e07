package tcb

import "github.com/xdptcp/xdptcp/seg"

// The shortcuts for a request and its reply. Each is the general path with the
// branches left out that its conditions rule out, and names the steps that it stands
// for. The simulator and the fuzzer run with and without them, and compare all state.

// predicts is header prediction. It reports whether in is the next segment of a
// connection at ease: in order, inside the window, and with nothing to tell but its
// text, its window and perhaps an acknowledgment.
func (c *conn) predicts(in *seg.Segment) bool {
	const unusual = probeOut | sendUrgent | recvUrgent | paused | orphan | wantsToWrite
	return in.Flags&^seg.PSH == seg.ACK && in.Seq == c.rcvNxt && c.state == Established &&
		c.flags&unusual == 0 && c.ending&^keepsUnread == 0 && c.events == 0 &&
		uint32(c.sender)|uint32(c.reassembly)|c.rcvQueue.len|uint32(in.NumSACK|in.Route.Len) == 0 &&
		in.ECN != seg.CE && c.sndWnd != 0 && !in.Seq.Before(c.sndWl1) &&
		uint32(len(in.Payload)) <= c.rcvWnd() && in.Ack.Within(c.sndUna, c.sndNxt) &&
		(in.Ack != c.sndUna || len(in.Payload) > 0) && // or it might be a duplicate ACK
		(in.Options&seg.OptTimestamps == 0 || !in.TSVal.Before(c.tsRecent))
}

// arrivesAsPredicted is arrivesAt for such a segment, which passes the first four
// steps of RFC 9293 §3.10.7.4 and has nothing for the sixth and eighth.
func (s *Stack) arrivesAsPredicted(c *conn, in *seg.Segment) {
	s.shortcuts.in++

	// Fifth: hear and processACK.
	c.heardAt, c.keepProbes = s.now, 0
	if in.Options&seg.OptTimestamps != 0 && c.tsRecent.Before(in.TSVal) && !in.Seq.After(c.lastAckSent) {
		c.tsRecent = in.TSVal
	}
	if c.has(hopFromPeer) {
		c.hop = hopOf(in)
	}
	c.sndWnd, c.sndWl1 = uint32(in.Window)<<(c.sndShift&15), in.Seq
	c.maxSndWnd = max(c.maxSndWnd, c.sndWnd)
	if acked := in.Ack.Sub(c.sndUna); acked > 0 {
		if q := &c.sndQueue; acked == q.len && q.head == q.tail {
			s.pool.release(q.head)
			*q = queue{}
		} else {
			s.pool.discard(q, acked)
		}
		c.sndUna = in.Ack
		s.madeProgress(c)
		s.sampleRTT(c, s.now.Sub(c.sentAt))
	}

	// Seventh: processText.
	if len(in.Payload) > 0 {
		s.acceptText(c, in.Payload)
		if c.rcvNxt.Sub(c.rcvMark) >= c.rcvBuf/2 {
			s.tuneReceiveBuffer(c, in)
		}
	}
	if c.queued&inReady == 0 {
		s.schedule(c)
	}
	if c.events != 0 {
		s.dispatch(c)
	}
}

// queueShort is pool.append for an empty send queue and data that fits the
// smallest chunk. It reports whether that was the case.
func (s *Stack) queueShort(c *conn, data []byte) bool {
	p, n := &s.pool, len(data)
	if c.sndQueue.tail != 0 || n == 0 || n > smallChunk-chunkHeader || p.exhausted() || s.noShortcuts {
		return false
	}
	p.chunked += smallChunk
	r := p.carve(intoSmall)
	c.sndQueue = queue{head: r, tail: r, len: uint32(n)}
	text := p.at(r)
	text.begin(n)
	copy(text[chunkHeader:], data)
	return true
}

// emitWhole is emit for a connection with nothing in flight and a message that is one
// chunk and less than a segment, which therefore nothing but the peer's window can
// hold back. It reports whether that was the case.
func (s *Stack) emitWhole(c *conn, frame []byte) bool {
	const unusual = synOwed | probeOwed | probeOut | eceOwed | cwrOwed | sendUrgent | wantsToWrite | finQueued
	n := c.sndQueue.len
	if c.state != Established || c.flags&unusual != 0 || c.events != 0 || c.sndNxt != c.sndUna ||
		n == 0 || n >= uint32(c.mss) || n > c.sndWnd || c.sndQueue.head != c.sndQueue.tail || c.earnsGrowth(n) ||
		uint32(c.sender)|uint32(c.reassembly)|uint32(c.route)|uint32(c.pathMTU) != 0 || c.dsack != (seg.Block{}) ||
		c.routeEpoch != s.routeEpoch || s.heldLinks != 0 || s.noShortcuts {
		return false
	}
	s.shortcuts.out++

	// header and fill.
	out := &s.out
	out.Src, out.Dst, out.SrcPort, out.DstPort = c.flow.Dst, c.flow.Src, c.flow.DstPort, c.flow.SrcPort
	out.DstMAC, out.Tags, out.Link = c.hop.mac, c.hop.tags, c.hop.link
	out.Seq, out.Ack, out.Flags, out.Window = c.sndNxt, c.rcvNxt, seg.ACK|seg.PSH, s.advertise(c)
	out.Options, out.NumSACK, out.Urgent, out.Route.Len = 0, 0, 0, 0
	out.TTL, out.DSCP, out.ECN = c.ttl, c.dscp, seg.NotECT
	if c.has(timestampsOK) {
		out.Options, out.TSVal, out.TSEcr = seg.OptTimestamps, s.now.timestamp(c.tsOffset), c.tsRecent
	}
	if c.has(ecnOK) {
		out.ECN = seg.ECT0
	}
	start, text := out.HeaderLen(), s.pool.at(c.sndQueue.head)
	out.Payload = frame[start : start+int(n)]

	// emitNew and sentACK.
	c.unsent = cursor{c.sndQueue.head, uint16(text.end())}
	c.sndNxt = c.sndNxt.Add(n)
	c.progressAt, c.timerFrom, c.sentAt = s.now, s.now, s.now
	if c.has(ackPending) {
		c.set(interactive)
	}
	c.flags = c.flags&^(ackNow|ackPending|urgentOwed) | shortOut
	c.lastAckSent, c.ackAt = c.rcvNxt, Never
	s.stats.BytesOut += uint64(n)
	copy(out.Payload, text[text.start():])
	return true
}
