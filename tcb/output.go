package tcb

import (
	"math"

	"github.com/xdptcp/xdptcp/seg"
)

const (
	// quantum is how many segments one connection sends before the others have
	// their turn. A run is not cut short for it.
	quantum = 16

	// maxReplies bounds the answers that incoming segments can queue.
	maxReplies = 8192
)

// Output returns the next segment to send, or nil. Its payload lies in frame,
// where [seg.Build] wants it, so frame must hold the largest MTU plus 22 octets.
// The caller fills in SrcMAC. The segment is valid until the next call to the stack.
func (s *Stack) Output(frame []byte) *seg.Segment {
	if s.replies.len() > 0 {
		s.stats.SegmentsOut++
		return s.replies.pop()
	}
	for s.ready.len() > 0 {
		c := s.lookup(*s.ready.front())
		switch {
		case c != nil && s.emitWhole(c, frame):
			s.endTurn(c)
		case c == nil || !c.mayHaveOutput() || !s.emit(c, frame):
			s.endTurn(c)
			continue
		case c.mayHaveOutput():
			s.spendTurn(c, 1)
		default:
			s.endTurn(c)
		}
		s.stats.SegmentsOut++
		return &s.out
	}
	return nil
}

// endTurn takes the first that is ready out of the queue and sets its timer. It is c,
// or is gone.
func (s *Stack) endTurn(c *conn) {
	s.ready.pop()
	s.burst = 0
	if s.ready.head%prefetchAtOnce == 0 && s.ready.len() >= crowded {
		s.prefetchReady()
	}
	if c != nil {
		c.queued &^= inReady
		if c.has(ackPending) && !c.state.ended() {
			s.delayACK(c)
		}
		s.arm(c)
	}
}

// spendTurn counts segments of c, the first that is ready, and sends it to the
// back once it has had its quantum.
func (s *Stack) spendTurn(c *conn, segments int) {
	if s.burst += segments; s.burst >= quantum {
		h := *s.ready.pop()
		*s.ready.push(), s.burst = h, 0
		s.arm(c)
	}
}

// RepliesWaiting returns how many segments Output has that go before those of any
// connection's turn: SYN-ACKs, resets and other answers to single segments. A caller
// that limits its output should limit its input while there are many.
func (s *Stack) RepliesWaiting() int { return s.replies.len() }

func (c *conn) mayHaveOutput() bool {
	return c.sender != 0 || c.sndQueue.len > c.sndNxt.Sub(c.sndUna) ||
		c.flags&(finQueued|finSent) == finQueued || c.flags&(ackNow|synOwed|keepAliveOwed|urgentOwed) != 0
}

// emit writes the next segment of c to s.out and reports whether there is one.
func (s *Stack) emit(c *conn, frame []byte) bool {
	if c.state.ended() {
		return false
	}
	hasData := c.sender != 0 || c.sndQueue.len > c.flight() || c.owesFIN()
	if (c.routeEpoch != s.routeEpoch || s.heldLinks != 0) && !s.mayLeave(c) {
		return false
	}
	switch {
	case c.has(synOwed):
		s.emitSyn(c)
	case c.state == SynSent:
		return false
	case hasData && c.state != SynReceived && s.emitData(c, frame):
		if c.has(ackPending) {
			c.set(interactive)
		}
	case c.has(keepAliveOwed):
		s.header(&s.out, c)
		s.out.Seq = c.sndNxt - 1 // SHLD-12
		c.unset(keepAliveOwed)
		s.stats.KeepAlives++
		return true // the peer discards it, so it does not count as an ACK
	case c.has(ackNow | urgentOwed):
		s.writeACK(&s.out, c)
	default:
		return false
	}
	s.sentACK(c)
	return true
}

// address starts a segment for the peer of an incoming flow.
func (s *Stack) address(out *seg.Segment, flow *seg.Flow, h *hop, route routeRef) {
	out.Src, out.Dst, out.SrcPort, out.DstPort = flow.Dst, flow.Src, flow.DstPort, flow.SrcPort // MUST-45
	out.DstMAC, out.Tags, out.Link = h.mac, h.tags, h.link
	out.Options, out.NumSACK, out.Urgent, out.ECN, out.Payload = 0, 0, 0, seg.NotECT, nil
	if out.Route.Len = 0; route != 0 {
		out.Route = *s.routes.at(route)
	}
}

// header fills in what every segment of c carries, but for its number.
func (s *Stack) header(out *seg.Segment, c *conn) {
	s.address(out, &c.flow, &c.hop, c.route)
	out.Ack, out.Flags = c.rcvNxt, seg.ACK
	out.TTL, out.DSCP = c.ttl, c.dscp // MUST-48, MUST-49, SHLD-22
	if c.state != SynSent {
		out.Window = s.advertise(c)
	}
	if c.has(timestampsOK) {
		out.Options, out.TSVal, out.TSEcr = seg.OptTimestamps, s.now.timestamp(c.tsOffset), c.tsRecent
	}
	if c.has(eceOwed) {
		out.Flags |= seg.ECE
	}
	if (c.reassembly != 0 || c.dsack.Len() > 0) && c.has(sackOK) && !c.state.opening() {
		s.writeSACK(out, c)
	}
}

// number sets the segment's sequence number and the urgent pointer that goes
// with it (MUST-62). A pointer too far ahead is sent as far as it reaches, and
// moves on with each segment (MUST-31).
func (c *conn) number(out *seg.Segment, seq seg.Seq) {
	out.Seq = seq
	if c.has(sendUrgent) && c.sndUp.After(seq) {
		out.Flags |= seg.URG
		out.Urgent = uint16(min(c.sndUp.Sub(seq), math.MaxUint16))
	}
}

// emptySeq is the number for a segment without data: SND.NXT, unless the peer
// has shrunk its window by more than scaling explains and would not accept that.
func (c *conn) emptySeq() seg.Seq {
	if c.state.opening() || c.flight() <= c.sndWnd || c.sndWnd > 0 && c.flight()-c.sndWnd < 1<<c.scales.snd() {
		return c.sndNxt
	}
	return c.sndEdge()
}

func (s *Stack) writeACK(out *seg.Segment, c *conn) {
	s.header(out, c)
	c.number(out, c.emptySeq())
}

func (s *Stack) sentACK(c *conn) {
	c.unset(ackNow | ackPending | urgentOwed)
	c.lastAckSent, c.ackAt, c.dsack = c.rcvNxt, Never, seg.Block{}
	if c.reassembly != 0 {
		s.reassemblies.at(c.reassembly).unreported = 0
	}
}

// newReply returns a queued segment to fill in, or nil if too many wait.
func (s *Stack) newReply() *seg.Segment {
	if s.replies.len() >= maxReplies {
		s.stats.RepliesSkipped++
		return nil
	}
	return s.replies.push()
}

// sendAckApart queues an ACK of the present state, which later segments of the
// batch will not change.
func (s *Stack) sendAckApart(c *conn) {
	if out := s.newReply(); out != nil {
		s.writeACK(out, c)
		s.sentACK(c)
	}
}

// hasRoomForReset allows more than newReply, since a program may abort many
// connections at once. It counts a refusal.
func (s *Stack) hasRoomForReset() bool {
	if s.replies.len() >= 2*maxReplies+s.cfg.Limits.Connections/8 {
		s.stats.RepliesSkipped++
		return false
	}
	return true
}

func (s *Stack) sendReset(c *conn) {
	if !s.hasRoomForReset() {
		return
	}
	out := s.replies.push()
	s.header(out, c)
	out.Seq, out.Flags, out.Window, out.NumSACK = c.emptySeq(), seg.RST|seg.ACK, 0, 0
	s.stats.ResetsSent++
}

// refuse drops a segment and answers it with a reset (RFC 9293 §3.5.2).
func (s *Stack) refuse(in *seg.Segment, why drop) {
	s.drop(why)
	if in.Flags&seg.RST != 0 {
		return
	}
	back := in.Route.Reverse()
	p := s.pathTo(&in.Flow, in.Link, &back)
	if p.Reach == Forbidden {
		return
	}
	out := s.newReply()
	if out == nil {
		return
	}
	h := hopOf(in)
	h.follow(&p)
	s.address(out, &in.Flow, &h, 0)
	out.Route, out.Window = back, 0
	out.TTL, out.DSCP = s.markingFor(&in.Flow)
	if in.Flags&seg.ACK != 0 {
		out.Seq, out.Ack, out.Flags = in.Ack, 0, seg.RST
	} else {
		out.Seq, out.Ack, out.Flags = 0, in.Seq.Add(in.Len()), seg.RST|seg.ACK
	}
	s.stats.ResetsSent++
}

// markingFor returns the TTL and DSCP that the user chose for a flow's
// connection or else its listener (MUST-48, MUST-49).
func (s *Stack) markingFor(f *seg.Flow) (ttl, dscp uint8) {
	if o := s.find(f); o != 0 && !o.isStub() {
		c := s.conns.at(o.conn())
		return c.ttl, c.dscp
	}
	if l := s.listenerFor(f); l != nil {
		return l.settings.ttl, l.settings.dscp
	}
	return defaultTTL, 0
}
