package tcb

import (
	"errors"
	"math"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

// The checks of saved state. They hold it to all that the rest of the package takes for
// granted: the bounds of indexes, divisors and queues, and the agreement of a state with its
// flags. A value that could only make a connection slow, or its peer reset it, passes.

const (
	knownEndings = sendFailed<<1 - 1
	stubFlags    = agreed | narrowStart

	// The other two follow from the state, and are never raised.
	raisedEvents eventSet = (1<<(eventReadable+1) - 1) &^ (1<<EventPeerClosed | 1<<EventClosed)

	longestRoundTrip = roundTrip(maxRTO >> 7)

	// These are beyond any real value, and keep all that is computed from one finite.
	largestAmount = 1 << 48
	largestRate   = 1e24
)

func (s *Stack) isPast(t Time) bool { return uint64(t) <= uint64(s.now) }

// isWithin reports whether t is a time no further ahead than d.
func (s *Stack) isWithin(t Time, d time.Duration) bool { return t >= 0 && t <= s.now.Add(d) }

// allUpTo is false for a NaN.
func allUpTo[T ~float32 | ~float64](most T, values ...T) bool {
	for _, v := range values {
		if math.IsNaN(float64(v)) || v < 0 || v > most {
			return false
		}
	}
	return true
}

func (sc scales) valid() bool { return sc.snd() <= maxShift && sc.rcv() <= maxShift }

// fitsScale reports whether the receive buffer is large enough to be offered in the unit
// that a peer has been told.
func (r *restorer) fitsScale(shift uint8) bool {
	limit := r.s.cfg.Limits.ReceiveBuffer
	return r.fits(4<<shift <= limit, "ReceiveBuffer", limit)
}

func (r *restorer) checkRoute(flow *seg.Flow, route *seg.SourceRoute) bool {
	if route.Len > 0 && r.require(int(route.Len) <= len(route.Hops) && flow.Src.Is4(), "a source route is impossible") &&
		!r.s.cfg.SourceRoutes {
		r.err = errors.New("the saved TCP state has a source route, which needs Config.SourceRoutes")
	}
	return r.err == nil
}

func (r *restorer) checkReply(out *seg.Segment) bool {
	const ofSyn = seg.OptMSS | seg.OptWindowScale | seg.OptSACKPermitted
	blocks := len(out.SACK)
	if out.Options&ofSyn != 0 {
		blocks = 0
	} else if out.Options != 0 {
		blocks--
	}
	return r.require(out.Options&^(ofSyn|seg.OptTimestamps) == 0 && int(out.NumSACK) <= blocks && out.DSCP <= maxDSCP,
		"a reply's header is impossible")
}

func (r *restorer) checkStub(st *stub, due Time, text uint32) bool {
	s, l := r.s, &r.s.cfg.Limits
	r.require(st.state == SynReceived || st.state == TimeWait, "a stub is neither a handshake nor TIME-WAIT")
	r.require((st.flags|st.prior.flags)&^stubFlags == 0 && st.scales.valid() && st.dscp <= maxDSCP &&
		st.retries <= synAckRetries && text <= chunkData, "a stub has a value out of range")
	r.require(due >= 0 && (s.isPast(st.sentAt) || st.sentAt == Never), "a stub has a time out of range")
	if st.state == TimeWait {
		return r.fits(s.hasRoomForTimeWait(), "TimeWait", l.TimeWait)
	}
	r.fits(text <= s.initialBuffer, "ReceiveBuffer", l.ReceiveBuffer)
	r.fits(s.halfOpen <= l.HalfOpen || st.reopened && s.stubs.used() <= l.HalfOpen+l.TimeWait, "HalfOpen", l.HalfOpen)
	return r.fitsScale(st.scales.rcv())
}

func (r *restorer) checkConn(c *conn, has parts) bool {
	if fault := r.s.faultOf(c, has); !r.require(fault == "", fault) {
		return false
	}
	l := &r.s.cfg.Limits
	promised := uint64(c.rcvQueue.len)
	if !c.state.ended() {
		promised += uint64(c.rcvWnd())
	}
	r.fits(int(c.rcvBuf) <= l.ReceiveBuffer && promised <= uint64(l.ReceiveBuffer)*5/4+chunkData, "ReceiveBuffer", l.ReceiveBuffer)
	r.fits(!c.has(orphan) || c.is(surplus) || r.s.orphans < l.Orphans, "Orphans", l.Orphans)
	return r.fitsScale(c.scales.rcv())
}

// faultOf returns what is wrong with a TCB, or nothing.
func (s *Stack) faultOf(c *conn, has parts) string {
	switch {
	case c.state >= numStates, c.state == Listen, c.ending&^knownEndings != 0,
		c.events&^raisedEvents != 0, int(max(c.err, c.softErr)) >= len(errorTable):
		return "a connection has an unknown state, flag, event or error"
	case int(c.congestion) >= len(algorithms), c.dscp > maxDSCP, c.keepIdle == 0, c.keepEvery == 0, c.keepCount < 2:
		return "a connection has an option out of range"
	case !c.scales.valid(), max(c.sndWnd, c.maxSndWnd, c.cwnd, c.ssthresh, c.rcvWnd()) > maxWindow, c.ssthresh == 0, c.rcvBuf < minBuffer:
		return "a connection has a window out of range"
	case c.linkMTU < minLinkMTU, c.pathMTU != 0 && c.pathMTU < minMTU4, c.backoff > maxBackoff, c.blackHoles > maxBlackHoles,
		max(c.rtt.smoothed, c.rtt.variation, c.rtt.least) > longestRoundTrip:
		return "a connection's path has a value out of range"
	case !s.isPast(c.progressAt), !s.isPast(c.timerFrom), !s.isPast(c.heardAt), !s.isPast(c.rcvMarkAt), c.appAt < 0,
		c.ackAt != Never && !s.isWithin(c.ackAt, longAckDelay),
		!s.isPast(c.sentAt) && (c.sentAt != Never || !c.state.opening() && !c.state.ended()):
		return "a connection has a time out of range"
	case !c.has(orphan) && c.is(surplus|resetOwed), !c.flagsFitState(has):
		return "a connection's state and flags disagree"
	}
	return ""
}

func (c *conn) flagsFitState(has parts) bool {
	willDispatch := c.events&(1<<eventReadable) != 0
	if c.state.ended() {
		return has&(routePart|sendPart|senderPart|reassemblyPart) == 0 &&
			(c.err != 0 || c.has(finQueued) && c.has(finReceived)) && (willDispatch || c.has(paused) && !c.isOver())
	}
	switch {
	case c.err != 0, c.is(abandoned), c.has(orphan) && !c.has(finQueued), c.is(resetOwed) && c.sndQueue.len == 0,
		c.is(toldPeerClosed) && !c.has(finReceived), c.has(synHurried) && c.state != SynSent:
		return false
	case c.state.opening():
		return c.flight() == 1 && has&(senderPart|reassemblyPart) == 0 && !c.has(finSent|finReceived|probeOut) &&
			(c.state == SynReceived || c.rcvQueue.len == 0 && !c.has(finQueued))
	case c.cwnd == 0, c.has(synOwed), c.has(finReceived) && has&reassemblyPart != 0,
		c.rcvQueue.len > 0 && !willDispatch && (c.has(orphan) || !c.has(paused)):
		return false
	}
	closed, peerClosed := c.state != Established && c.state != CloseWait, c.state == CloseWait || c.state == Closing || c.state == LastAck
	return c.has(finQueued) == closed && c.has(finReceived) == peerClosed && c.flightFitsQueue(has)
}

func (c *conn) flightFitsQueue(has parts) bool {
	flight, queued := c.flight(), c.sndQueue.len
	switch {
	case has&senderPart == 0 && flight > longestSpan, c.has(probeOut) && (flight > 0 || queued == 0):
		return false
	case !c.has(finSent):
		return flight <= queued && c.state != FinWait2
	case c.state == FinWait2:
		return flight == 0 && queued == 0
	}
	return flight == queued+1 && c.has(finQueued)
}

// checkSentSpan is given the fate of the span before.
func (r *restorer) checkSentSpan(c *conn, sp *span, last fate) bool {
	return r.require(sp.Len() > 0 && sp.Len() <= c.sndNxt.Sub(sp.Start) && r.s.isPast(sp.sentAt) &&
		(sp.fate < sacked && sp.Len() <= longestSpan || sp.fate == sacked && last != sacked && c.has(sackOK)),
		"a scoreboard has an impossible span")
}

func (r *restorer) checkSender(c *conn, x *sender) {
	s, p := r.s, &x.pacer
	r.require(x.phase <= timedOut && x.cause < numCauses && max(x.recoverFS, x.undo.cwnd, x.undo.ssthresh) <= maxWindow &&
		(x.phase == open || x.recoverFS > 0 && !x.point.After(c.sndNxt)) && (!x.tailProbe.owed || x.sackedBytes == 0),
		"a connection's loss recovery is impossible")
	r.require(s.isPast(Time(x.newestRTT)) && (x.reorderAt|x.partialAt) >= 0 && s.isPast(p.filledAt) && s.isWithin(p.releaseAt, maxRTO+1),
		"a sender has a time out of range")
	r.require(allUpTo(largestAmount, max(p.credit, -p.credit), p.spare) && x.cubic.valid() && x.undo.cubic.valid(),
		"a sender has an amount out of range")
}

func (u *cubic) valid() bool {
	return allUpTo(largestAmount, u.wMax, u.wEst, u.cwndPrior, u.k) && allUpTo(1, u.fraction)
}

func (r *restorer) checkModel(b *bbr) {
	r.require(max(b.state, b.undoState) <= bbrUp && (b.state != bbrUp || b.upAckedPerMSS > 0) && b.priorCwnd <= maxWindow &&
		min(b.minRTT, b.probeRTTMin) >= 0 && max(b.minRTT, b.probeRTTMin) <= maxRTO && b.pacing > 0 &&
		allUpTo(largestRate, b.pacing, b.maxBW[0], b.maxBW[1], b.plateau, b.bwLatest) &&
		allUpTo(unboundedRate, b.bwShort, b.undoBounds.bwShort), "a BBR model has a value out of range")
}

func (r *restorer) checkReassembly(q *reassembly) bool {
	limit := r.s.cfg.Limits.ReceiveBuffer
	r.require(q.spans > 0 && r.s.isPast(q.movedAt), "a reassembly is impossible")
	return r.fits(q.spans <= uint32(16+limit/1024), "ReceiveBuffer", limit)
}

// checkHeldSpan is given the end of the span before, or RCV.NXT.
func (r *restorer) checkHeldSpan(c *conn, sp *span, after seg.Seq, last bool) bool {
	start := sp.Start.Sub(c.rcvNxt)
	r.require(sp.Len() > 0 && (last || !sp.fin) && start > after.Sub(c.rcvNxt) && start <= c.rcvWnd() && sp.data.len <= c.rcvWnd()-start,
		"held data is outside the window or out of order")
	// A running stack passes the limit by a span, and text may fill its chunks differently here.
	limit := r.s.cfg.Limits.OutOfOrder
	return r.fits(r.s.outOfOrder-limit <= limit/8+spanCost+2*wholeChunk, "OutOfOrder", limit)
}
