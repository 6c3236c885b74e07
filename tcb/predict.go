package tcb

import "github.com/xdptcp/xdptcp/seg"

// The shortcuts for a request and its reply. Each is the general path with the
// branches left out that its conditions rule out, and names the steps that it stands
// for. The simulator and the fuzzer run with and without them, and compare all state.

// arrivesAsPredicted is arrivesAt with header prediction. It takes the next segment of a
// connection at ease, which passes the first four steps of RFC 9293 §3.10.7.4, has no
// news of loss or congestion for the fifth, and nothing for the sixth. It reports
// whether in is such a segment.
func (s *Stack) arrivesAsPredicted(c *conn, in *seg.Segment) bool {
	acked, flight := in.Ack.Sub(c.sndUna), c.flight()
	switch {
	case in.Flags&^(seg.PSH|seg.FIN) != seg.ACK, in.Seq != c.rcvNxt, c.state < Established, s.noShortcuts,
		in.Options&seg.OptTimestamps != 0 && in.TSVal.Before(c.tsRecent),
		acked > flight, acked == 0 && flight > 0 && in.Len() == 0, // it might be a duplicate ACK
		c.sender != 0, in.NumSACK|in.Route.Len != 0, in.ECN == seg.CE,
		c.sndWnd == 0, in.Seq.Before(c.sndWl1), c.has(probeOut | sendUrgent | wantsToWrite):
		return false
	}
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
	if acked > 0 {
		if q := &c.sndQueue; acked == q.len && q.head == q.tail {
			s.pool.release(q.head)
			*q = queue{}
		} else {
			s.pool.discard(q, min(acked, q.len))
		}
		c.sndUna = in.Ack
		s.madeProgress(c)
		s.sampleRTT(c, s.now.Sub(c.sentAt))
	}

	// Seventh and eighth: processText.
	switch {
	case (c.has(finSent) || c.ending&^keepsUnread != 0) && !s.checkClosing(c):
	case in.Flags&seg.FIN != 0, c.has(finReceived | orphan), c.events != 0, c.reassembly != 0, uint32(len(in.Payload)) > c.rcvWnd():
		s.processText(c, in)
	case len(in.Payload) > 0:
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
	return true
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
	text := chunk(p.at(r)[:smallChunk:smallChunk])
	text.begin(n)
	copy(text[chunkHeader:], data)
	return true
}

// emitWhole is emit for a connection that has nothing in flight, and can send all that
// it has in one short segment: a message in one chunk, its FIN, or both. It reports
// whether c is such a connection.
func (s *Stack) emitWhole(c *conn, frame []byte) bool {
	n, fin := c.sndQueue.len, c.has(finQueued)
	switch {
	case c.sndNxt != c.sndUna, c.state < Established, c.state == TimeWait, s.noShortcuts,
		n == 0 && !fin, fin && !c.owesFIN(), c.sndQueue.head != c.sndQueue.tail, c.sndQueue.head.isLoan(),
		n >= uint32(c.mss), n > c.sndWnd, c.earnsGrowth(n), c.events != 0,
		c.has(synOwed | probeOwed | probeOut | eceOwed | cwrOwed | sendUrgent | wantsToWrite),
		c.sender != 0, c.reassembly != 0, c.dsack.Start|c.dsack.End != 0,
		c.route != 0, c.pathMTU != 0, c.routeEpoch != s.routeEpoch, s.heldLinks != 0:
		return false
	}
	s.shortcuts.out++

	// header.
	out := &s.out
	out.Src = c.flow.Dst
	out.Dst = c.flow.Src
	out.SrcPort, out.DstPort = c.flow.DstPort, c.flow.SrcPort
	out.Tags = c.hop.tags
	out.DstMAC, out.Link = c.hop.mac, c.hop.link
	out.Seq, out.Ack, out.Flags = c.sndNxt, c.rcvNxt, seg.ACK
	out.Options, out.NumSACK, out.Urgent, out.Route.Len = 0, 0, 0, 0
	out.TTL, out.DSCP, out.ECN = c.ttl, c.dscp, seg.NotECT
	if c.has(timestampsOK) {
		out.Options, out.TSVal, out.TSEcr = seg.OptTimestamps, s.now.timestamp(c.tsOffset), c.tsRecent
	}
	out.Window = s.advertise(c)

	// emitNew and sentACK.
	c.sndNxt = c.sndNxt.Add(n)
	c.progressAt, c.timerFrom, c.sentAt = s.now, s.now, s.now
	c.lastAckSent, c.ackAt = c.rcvNxt, Never
	if c.has(ackPending) {
		c.set(interactive)
	}
	c.flags = c.flags&^(ackNow|ackPending|urgentOwed) | shortOut
	if fin {
		out.Flags |= seg.FIN
		c.sndNxt++
		c.set(finSent)
	}

	// fill.
	start := out.HeaderLen()
	out.Payload = frame[start : start+int(n)]
	if n > 0 {
		if out.Flags |= seg.PSH; c.has(ecnOK) {
			out.ECN = seg.ECT0
		}
		text := s.pool.at(c.sndQueue.head)
		c.unsent = cursor{c.sndQueue.head, uint16(text.end())}
		s.stats.BytesOut += uint64(n)
		copy(out.Payload, text[text.start():])
	}
	return true
}
