package tcb

import (
	"math"

	"github.com/xdptcp/xdptcp/seg"
)

// synAckRetries makes the last SYN-ACK leave after 183 seconds (MUST-23).
const synAckRetries = 8

// synWindow is the window of a SYN, which is never scaled (RFC 7323 §2.2).
func (s *Stack) synWindow(f connFlags) uint16 {
	if f&narrowStart != 0 {
		return uint16(min(s.initialBuffer, guaranteed))
	}
	return uint16(min(s.initialBuffer, math.MaxUint16))
}

// offers returns the extensions that a SYN or SYN-ACK carries.
func offers(in *seg.Segment) (f connFlags, shift uint8) {
	if in.Options&seg.OptWindowScale != 0 {
		f, shift = scaleOK, min(in.WindowScale, maxShift)
	}
	if in.Options&seg.OptSACKPermitted != 0 {
		f |= sackOK
	}
	if in.Options&seg.OptTimestamps != 0 {
		f |= timestampsOK
	}
	// RFC 3168 §6.1.1: ECE and CWR ask, ECE alone agrees.
	if ecn := in.Flags & (seg.ACK | seg.ECE | seg.CWR); ecn == seg.ECE|seg.CWR || ecn == seg.ACK|seg.ECE {
		f |= ecnOK
	}
	return f, shift
}

// makeSyn turns out into a SYN with the given extensions. Only here is the MSS
// option sent (MUST-14, MUST-65, SHLD-5).
func (s *Stack) makeSyn(out *seg.Segment, iss seg.Seq, f connFlags, sc scales, mtu int) {
	out.Seq, out.Window = iss, s.synWindow(f)
	out.Flags |= seg.SYN
	out.Options |= seg.OptMSS
	out.MSS = mssFor(&out.Dst, mtu)
	if f&scaleOK != 0 {
		out.Options |= seg.OptWindowScale
		out.WindowScale = sc.rcv()
	}
	if f&sackOK != 0 {
		out.Options |= seg.OptSACKPermitted
	}
	if f&ecnOK != 0 {
		out.Flags |= seg.ECE
		if out.Flags&seg.ACK == 0 {
			out.Flags |= seg.CWR
		}
	}
}

func (s *Stack) sendSynAck(st *stub, l *listener, p *Path) *seg.Segment {
	st.ttl, st.dscp = l.settings.ttl, l.settings.dscp
	out := s.stubReply(st, p)
	if out != nil {
		s.makeSyn(out, st.iss(), st.flags, st.scales, p.MTU)
		if st.linkMTU = 0; p.Reach == Reachable && st.hop.routed {
			st.routeEpoch, st.linkMTU = s.routeEpoch, uint16(p.MTU)
		}
	}
	return out
}

// synArrives is the third step of RFC 9293 §3.10.7.2. If waiting is not zero,
// the SYN reopens that connection from TIME-WAIT.
func (s *Stack) synArrives(l *listener, in *seg.Segment, waiting stubRef) {
	if in.Flags&seg.FIN != 0 {
		s.drop(dropSyn) // only scanners send it, and Linux is silent too
		return
	}
	var back seg.SourceRoute
	if in.Route.Len > 0 {
		back = in.Route.Reverse()
	}
	p := s.pathTo(&in.Flow, in.Link, &back)
	if p.Reach == Forbidden {
		s.drop(dropAddress) // MUST-63
		return
	}
	if s.admit(l, in) != Accept {
		return
	}
	var st stub
	st.flow = in.Flow
	st.hop = hopOf(in)
	st.state, st.peerMSS, st.sentAt, st.challengedAt = SynReceived, offeredMSS(in), s.now, s.longAgo()
	theirs, shift := offers(in)
	st.flags, st.scales = theirs|s.openingFlags(), scalesOf(shift, s.rcvShift)
	st.rcvNxt, st.tsRecent = in.Seq.Add(1), in.TSVal
	iss, tsOffset := s.initialNumbers(&in.Flow)
	st.sndNxt, st.tsOffset = iss.Add(1), tsOffset
	if back.Len > 0 {
		s.storeRoute(&st.route, back) // MUST-53
	}
	r := waiting
	switch {
	case waiting != 0:
		// The stub is there already, so this costs no memory and needs no cookie.
		old := s.stubs.at(waiting)
		st.reopened, st.prior = true, old.position
		st.sndNxt = issAfter(iss, old.sndNxt).Add(1)
		s.emptyStub(old)
	case s.halfOpen >= s.cfg.Limits.HalfOpen:
		s.sendCookie(&st, l, &p)
		s.releaseRoute(&st.route)
		return
	default:
		r, _ = s.stubs.alloc()
	}
	st.text = s.holdSynText(in).head
	kept := s.stubs.at(r)
	*kept = st
	if waiting == 0 {
		s.rekey(&kept.flow, 0, r.owner())
	}
	s.halfOpen++
	s.stats.states[SynReceived]++
	s.sendSynAck(kept, l, &p)
	s.armStub(r, initialRTO)
}

// holdSynText keeps up to a chunk of the text on a SYN. The rest goes
// unacknowledged, and so the peer sends it again, as it does urgent text.
func (s *Stack) holdSynText(in *seg.Segment) (text queue) {
	if in.Flags&seg.URG == 0 && !s.pool.reached(reclaimFrom) {
		s.pool.append(&text, in.Payload[:min(len(in.Payload), chunkData, int(s.initialBuffer))])
	}
	return text
}

func (s *Stack) repeatSynAck(st *stub, l *listener) {
	p := s.stubPath(st)
	st.sentAt = Never // Karn's algorithm
	s.stats.retransmits[causeHandshake]++
	s.sendSynAck(st, l, &p)
}

func (s *Stack) retransmitSynAck(r stubRef) {
	st := s.stubs.at(r)
	l := s.listenerFor(&st.flow)
	if l == nil || st.retries == synAckRetries {
		s.returnToListen(r)
		return
	}
	if st.retries++; st.retries == r1 {
		s.suspectPath(&st.flow, &st.hop, st.route)
	}
	s.repeatSynAck(st, l)
	s.armStub(r, min(initialRTO<<st.retries, maxRTO))
}

// returnToListen gives up a handshake. One that reopened a connection returns
// to TIME-WAIT (MAY-2).
func (s *Stack) returnToListen(r stubRef) {
	s.stats.HandshakesFailed++
	st := s.stubs.at(r)
	if !st.reopened || !s.hasRoomForTimeWait() {
		s.freeStub(r, 0)
		return
	}
	s.emptyStub(st)
	st.position = st.prior
	s.startTimeWait(r)
}

// arrivesHalfOpen is RFC 9293 §3.10.7.4 for SYN-RECEIVED after a passive OPEN.
func (s *Stack) arrivesHalfOpen(r stubRef, in *seg.Segment) {
	st := s.stubs.at(r)
	l := s.listenerFor(&st.flow)
	switch {
	case in.Flags&seg.RST != 0:
		if s.stubTakesReset(st, in) {
			s.returnToListen(r)
		}
	case l == nil:
		s.returnToListen(r)
		s.refuse(in, dropNoConnection)
	case in.Flags&(seg.SYN|seg.ACK) == seg.SYN && in.Seq == st.irs():
		s.drop(dropDuplicate)
		if in.Options&seg.OptTimestamps != 0 && st.tsRecent.Before(in.TSVal) {
			st.tsRecent = in.TSVal
		}
		if s.mayChallenge(&st.challengedAt) {
			s.repeatSynAck(st, l)
		}
	case failsPAWS(st.flags, st.tsRecent, in):
		s.stubRefuses(st, dropPAWS)
	case !acceptable(in, st.rcvNxt, uint32(s.synWindow(st.flags))):
		s.stubRefuses(st, dropSequence)
	case in.Flags&seg.SYN != 0:
		s.drop(dropSyn)
		s.returnToListen(r)
	case in.Flags&seg.ACK == 0:
		s.drop(dropNoACK)
	case in.Ack != st.sndNxt:
		s.refuse(in, dropACK)
	default:
		switch s.admit(l, in) {
		case Accept:
			c := s.promote(st, l, in)
			if s.freeStub(r, owner(c.ref)); !s.arrivesAsPredicted(c, in) {
				s.arrivesAt(c, in)
			}
		case Refuse:
			s.returnToListen(r)
		}
	}
}

// pathStillHolds reports whether the network would answer for in as it did for the SYN.
func (s *Stack) pathStillHolds(st *stub, in *seg.Segment) bool {
	return st.linkMTU != 0 && st.routeEpoch == s.routeEpoch && in.Link == st.hop.link && in.Tags == st.hop.tags && !s.noShortcuts
}

// promote makes the TCB for a handshake that in completes.
func (s *Stack) promote(st *stub, l *listener, in *seg.Segment) *conn {
	c := s.newConn(&st.flow, SynReceived, st.iss())
	c.settings, c.tag = l.settings, l.Tag
	c.flags, c.scales, c.peerMSS = st.flags, st.scales, st.peerMSS
	c.tsOffset, c.tsRecent = st.tsOffset, st.tsRecent
	c.sentAt, c.retries = st.sentAt, st.retries
	c.route, st.route = st.route, 0
	s.startReceiving(c, st.irs())
	if st.text != 0 {
		s.keepQueue(c, &queue{st.text, st.text, uint32(len(s.pool.at(st.text).text()))})
		c.rcvNxt, st.text = c.rcvNxt.Add(c.rcvQueue.len), 0
		c.set(ackNow)
	}
	if s.pathStillHolds(st, in) {
		c.hop, c.routeEpoch, c.linkMTU = st.hop, st.routeEpoch, st.linkMTU
		s.updateMSS(c)
	} else {
		c.hop = hopOf(in)
		s.refreshPath(c)
	}
	s.establish(c, in)
	s.stats.Accepted++
	return c
}
