package tcb

import (
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

const (
	// challengeGap limits, for each connection apart, the ACKs that answer
	// suspicious segments (RFC 5961 §7). A shared limit would be a side channel.
	challengeGap = 500 * time.Millisecond

	pawsLife = 24 * 24 * time.Hour // RFC 7323 §5.5
)

// Input is SEGMENT ARRIVES (RFC 9293 §3.10.7), for a segment or ICMP error that
// [seg.Parse] accepted. It keeps no reference to in.
func (s *Stack) Input(now Time, in *seg.Segment) { s.input(now, in, true) }

// InputKnown is Input for a flow that the stack holds state for. For any other
// it does nothing and returns false, so that another stack can be asked.
func (s *Stack) InputKnown(now Time, in *seg.Segment) bool { return s.input(now, in, false) }

func (s *Stack) input(now Time, in *seg.Segment, evenUnknown bool) bool {
	var o owner
	if s.ahead.next < s.ahead.end {
		o = s.foreseen(&in.Flow)
	} else if in.Seq == s.train.next {
		o = s.inTrain(&in.Flow)
	}
	if o == 0 {
		if o = s.findHashed(s.table.hash(&in.Flow), &in.Flow); o == 0 && !evenUnknown {
			return false
		}
	}
	s.now = max(s.now, now)
	s.stats.SegmentsIn++
	switch {
	case s.now < s.quietUntil:
		s.drop(dropQuietTime)
	case in.ICMP.Type != 0:
		if s.icmpArrives(o, in); o != 0 && !o.isStub() {
			s.arm(s.conns.at(o.conn())) // beside a smaller MSS, an idle cwnd has to decay
		}
	case in.Route.Len > 0 && !s.cfg.SourceRoutes:
		s.drop(dropSourceRoute)
	case o == 0:
		s.arrivesUnknown(in)
	case !o.isStub():
		c := s.conns.at(o.conn())
		if s.train.note(c, in); !s.arrivesAsPredicted(c, in) {
			s.arrivesAt(c, in)
		}
	case s.stubs.at(o.stub()).state == TimeWait:
		s.arrivesTimeWait(o.stub(), in)
	default:
		s.arrivesHalfOpen(o.stub(), in)
	}
	return true
}

// arrivesAt takes a segment through the steps of RFC 9293 §3.10.7.4. The
// third, security, is for multi-level secure systems only (Appendix A.1).
func (s *Stack) arrivesAt(c *conn, in *seg.Segment) {
	switch {
	case c.state == SynSent:
		s.arrivesSynSent(c, in)
	case in.Flags&seg.RST != 0:
		s.checkRST(c, in)
	case s.checkSequence(c, in) && s.checkSYN(c, in) && s.checkACK(c, in):
		s.checkURG(c, in)
		s.processText(c, in)
	}
	s.schedule(c)
	if c.events != 0 {
		s.dispatch(c)
	}
}

// acceptable is Table 6 of RFC 9293, widened in two ways that Linux shares. A
// segment at RCV.NXT passes even a closed window, so that its ACK and URG are
// heard (MUST-66), and so does an empty one at the right edge, which is where
// a peer that has filled the window sends its ACKs from.
func acceptable(in *seg.Segment, rcvNxt seg.Seq, rcvWnd uint32) bool {
	ahead := in.Seq.Sub(rcvNxt)
	return ahead == 0 || ahead < rcvWnd ||
		ahead == rcvWnd && len(in.Payload) == 0 ||
		rcvNxt.Sub(in.Seq) < in.Len()
}

// failsPAWS is R1 of RFC 7323 §5.3. Like Linux it tolerates one tick, and
// segments without the option.
func failsPAWS(f connFlags, tsRecent seg.Timestamp, in *seg.Segment) bool {
	return f&timestampsOK != 0 && in.Options&seg.OptTimestamps != 0 && (in.TSVal + 1).Before(tsRecent)
}

// checkSequence is the first step.
func (s *Stack) checkSequence(c *conn, in *seg.Segment) bool {
	why := dropSequence
	if failsPAWS(c.flags, c.tsRecent, in) {
		why = dropPAWS
		if s.now.Sub(c.heardAt) > pawsLife {
			c.tsRecent, why = in.TSVal, dropSequence
		}
	}
	if why != dropPAWS && (acceptable(in, c.rcvNxt, c.rcvWnd()) || s.inWithdrawnWindow(c, in)) {
		return true
	}
	length := in.Len()
	old := length > 0 && c.rcvNxt.Sub(in.Seq.Add(length)) < maxWindow
	switch {
	case c.overtaken(in):
		s.processOldACK(c, in)
		return false
	case why != dropPAWS && (c.crossed(in) || old && c.repeatsLatest(in)):
		s.answerUnacceptable(c, in, old) // first, since the ACK may end the TCB
		if !s.checkACK(c, in) || in.Flags&seg.SYN != 0 || !old {
			return false
		}
	case c.state == SynReceived && in.Flags&seg.SYN != 0 && old:
		if s.mayChallenge(&c.challengedAt) {
			c.set(synOwed) // the peer has not heard ours
		}
	case in.Flags&(seg.SYN|seg.ACK) == seg.SYN|seg.ACK && in.Seq == c.rcvNxt-1 && in.Options&seg.OptTimestamps != 0:
		s.answerRepeatedSynAck(c, in)
	default:
		s.answerUnacceptable(c, in, old)
	}
	if old && why != dropPAWS {
		why = dropDuplicate
	}
	s.drop(why)
	return false
}

// answerRepeatedSynAck echoes that segment's timestamp in place of TS.Recent. Linux
// completes a handshake only on the echo of a SYN-ACK, yet answers our keep-alives
// meanwhile with later timestamps.
func (s *Stack) answerRepeatedSynAck(c *conn, in *seg.Segment) {
	if s.mayChallenge(&c.challengedAt) {
		recent := c.tsRecent
		c.tsRecent = in.TSVal
		s.sendAckApart(c)
		c.tsRecent = recent
	}
}

// inWithdrawnWindow reports whether in is the ACK of a peer that has yet to hear
// that its window is gone. Two sides that ignored those would never hear it.
func (s *Stack) inWithdrawnWindow(c *conn, in *seg.Segment) bool {
	return c.has(withdrew) && in.Len() == 0 && in.Seq.Sub(c.rcvNxt) <= uint32(s.cfg.Limits.ReceiveBuffer)
}

// crossed reports whether in lies just left of the window because both sides
// sent a SYN, FIN or window probe at once. Unless its ACK is heard, they answer
// each other for ever (RFC 9293 Appendix A.2).
func (c *conn) crossed(in *seg.Segment) bool {
	if in.Flags&seg.ACK == 0 {
		return false
	}
	if in.Flags&seg.SYN != 0 {
		return c.state == SynReceived && in.Seq == c.rcvMark-1 // rcvMark is still IRS+1
	}
	return in.Seq == c.rcvNxt-1 && !c.state.opening()
}

// repeatsLatest reports whether in is old data that we had not acknowledged more
// than. Its sender has missed our ACK, and what it says of our own data is current.
func (c *conn) repeatsLatest(in *seg.Segment) bool {
	return in.Flags&(seg.SYN|seg.ACK) == seg.ACK && !c.state.opening() && !in.Seq.Add(in.Len()).Before(c.lastAckSent)
}

// overtaken reports whether in, which has failed the first step, is an ACK that later
// segments passed on the way. It can still tell of loss.
func (c *conn) overtaken(in *seg.Segment) bool {
	if in.Flags&seg.ACK == 0 || in.Len() > 0 || c.state.opening() || c.flight() == 0 || in.Seq == c.rcvNxt-1 {
		return false
	}
	if failsPAWS(c.flags, c.tsRecent, in) && millis(c.tsRecent-in.TSVal).duration() > c.rto() {
		return false
	}
	return in.Seq.Within(c.lastAckSent, c.rcvNxt) && in.Ack.Within(c.sndUna-seg.Seq(c.maxSndWnd), c.sndUna)
}

// answerUnacceptable always acknowledges data and FINs, which the peer needs in
// order to go on and which cannot start a loop of ACKs.
func (s *Stack) answerUnacceptable(c *conn, in *seg.Segment, old bool) {
	if in.Flags&seg.SYN != 0 || in.Len() == 0 {
		s.challenge(c)
		return
	}
	if old {
		s.flushDSACK(c, in.Seq)
		c.reportDuplicate(seg.Block{Start: in.Seq, End: in.Seq.Add(in.Len())})
	}
	c.set(ackNow)
}

// checkRST is the second step, with RFC 5961 §3.2. Data on a reset is allowed
// (SHLD-2).
func (s *Stack) checkRST(c *conn, in *seg.Segment) {
	ahead := in.Seq.Sub(c.rcvNxt)
	// Some systems reset with the number of their FIN. Linux accepts that too.
	atFIN := c.has(finReceived) && in.Seq == c.rcvNxt-1
	if ahead != 0 && !atFIN {
		s.drop(dropReset)
		if ahead < c.rcvWnd() {
			s.challenge(c)
		}
		return
	}
	s.stats.ResetsReceived++
	if c.state == SynReceived {
		s.fail(c, ErrRefused)
	} else {
		s.fail(c, ErrReset)
	}
}

// checkSYN is the fourth step, with RFC 5961 §4.2.
func (s *Stack) checkSYN(c *conn, in *seg.Segment) bool {
	if in.Flags&seg.SYN == 0 || c.crossed(in) {
		return true
	}
	s.drop(dropSyn)
	s.challenge(c)
	return false
}

// checkACK is the fifth step. It reports whether processing goes on.
func (s *Stack) checkACK(c *conn, in *seg.Segment) bool {
	switch {
	case in.Flags&seg.ACK == 0:
		s.drop(dropNoACK)
		return false
	case c.state == SynReceived:
		if in.Ack != c.sndNxt {
			s.refuse(in, dropACK)
			return false
		}
		s.establish(c, in)
		s.stats.Connected++
	case c.has(probeOut) && in.Ack == c.sndNxt.Add(1):
		s.probeAccepted(c, in)
	case !in.Ack.Within(c.sndUna-seg.Seq(c.maxSndWnd), c.sndNxt): // RFC 5961 §5.2, MAY-12
		s.drop(dropACK)
		s.challenge(c)
		return false
	}
	s.hear(c, in)
	if in.Ack.Before(c.sndUna) {
		s.processOldACK(c, in)
	} else {
		s.processACK(c, in)
	}
	return s.checkClosing(c)
}

// checkClosing ends the fifth step, for the states that wait for an acknowledgment
// of all that was sent. It reports whether processing goes on.
func (s *Stack) checkClosing(c *conn) bool {
	if c.has(finSent) && c.flight() == 0 {
		switch c.state {
		case FinWait1:
			s.setState(c, FinWait2)
		case Closing:
			s.enterTimeWait(c)
		case LastAck:
			s.retire(c, Closed, 0)
		}
	}
	if c.ending != 0 {
		s.checkDelivery(c)
	}
	return !c.state.ended()
}

// hear notes what a segment that passed the checks says about the peer and path.
func (s *Stack) hear(c *conn, in *seg.Segment) {
	c.heardAt, c.keepProbes = s.now, 0
	if in.Options&seg.OptTimestamps != 0 && c.tsRecent.Before(in.TSVal) && !in.Seq.After(c.lastAckSent) {
		c.tsRecent = in.TSVal // RFC 7323 §4.3
	}
	if c.has(hopFromPeer) || in.Route.Len > 0 {
		s.learnPath(c, in)
	}
	if c.has(ecnOK) && in.Flags&seg.SYN == 0 { // RFC 3168 §6.1.3
		if in.Flags&seg.CWR != 0 {
			c.unset(eceOwed)
		}
		if in.ECN == seg.CE && len(in.Payload) > 0 {
			c.set(eceOwed | ackNow)
		}
	}
}

// checkURG is the sixth step.
func (s *Stack) checkURG(c *conn, in *seg.Segment) {
	if in.Flags&seg.URG == 0 || c.has(finReceived) {
		return
	}
	known := c.consumedUpTo()
	if c.has(recvUrgent) {
		known = c.rcvUp
	}
	if up := in.Seq.Add(uint32(in.Urgent)); up.After(known) {
		c.rcvUp = up
		c.set(recvUrgent)
		c.raise(EventUrgent)
	}
}

func (s *Stack) challenge(c *conn) {
	if s.mayChallenge(&c.challengedAt) {
		c.set(ackNow)
	}
}

func (s *Stack) mayChallenge(last *coarseTime) bool {
	if s.now.since(*last) < challengeGap {
		return false
	}
	*last = s.now.coarse()
	s.stats.ChallengeACKs++
	return true
}

// longAgo is a time of last challenge that does not hold back the first.
func (s *Stack) longAgo() coarseTime { return s.now.coarse() - 8 }
