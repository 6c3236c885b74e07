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
	c.sndWnd, c.sndWl1 = uint32(in.Window)<<c.scales.snd(), in.Seq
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

// fitsSmallChunk reports whether n octets would be all of the send queue, in the
// smallest chunk.
func (s *Stack) fitsSmallChunk(c *conn, n int) bool {
	return c.sndQueue.tail == 0 && 0 < n && n <= smallChunk-chunkHeader && !s.pool.exhausted() && !s.noShortcuts
}

// queueShort is the rest of Send for such data.
func (s *Stack) queueShort(c *conn, data []byte) {
	s.pool.chunked += smallChunk
	r := s.pool.carve(intoSmall)
	c.sndQueue = queue{head: r, tail: r, len: uint32(len(data))}
	text := chunk(s.pool.blocks.at(r.block()).bytes[r%(wholeChunk/smallChunk)*smallChunk:][:smallChunk])
	text.setNext(0)
	text.setStart(chunkHeader)
	text.setEnd(chunkHeader + len(data))
	copy(text[chunkHeader:], data)
	s.schedule(c)
}

// emitWhole is emit for a connection that has nothing in flight, and can send all that
// it has in one short segment: a message in one chunk, its FIN, or both. It reports
// whether c is such a connection, which then has no more output.
func (s *Stack) emitWhole(c *conn, frame []byte) bool {
	n, fin := c.sndQueue.len, c.has(finQueued)
	switch {
	case c.sndNxt != c.sndUna, c.state < Established, c.state == TimeWait, s.noShortcuts,
		n == 0 && !fin, fin && !c.owesFIN(), c.sndQueue.head != c.sndQueue.tail, c.sndQueue.head.isLoan(),
		n >= uint32(c.mss), n > c.sndWnd, c.earnsGrowth(n), c.events != 0,
		c.has(synOwed | keepAliveOwed | probeOwed | probeOut | eceOwed | cwrOwed | sendUrgent | wantsToWrite),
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
	flags := c.flags&^(ackNow|ackPending|urgentOwed) | shortOut
	if c.has(ackPending) {
		flags |= interactive
	}
	if fin {
		out.Flags |= seg.FIN
		c.sndNxt++
		flags |= finSent
	}
	c.flags = flags

	// fill.
	start := out.HeaderLen()
	payload := frame[start : start+int(n)]
	if out.Payload = payload; n > 0 {
		if out.Flags |= seg.PSH; flags&ecnOK != 0 {
			out.ECN = seg.ECT0
		}
		head := c.sndQueue.head
		block, at := &s.pool.blocks.at(head.block()).bytes, int(extents[head.place()].from)
		end := chunk(block[at : at+chunkHeader]).end()
		c.unsent = cursor{head, uint16(end)}
		s.stats.BytesOut += uint64(n)
		copy(payload, block[at+end-len(payload):at+end])
	}
	return true
}
