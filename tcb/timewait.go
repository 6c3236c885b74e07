package tcb

import (
	"math"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

// reuseDelay lets both timestamp clocks move on by more than PAWS tolerates.
const reuseDelay = 3 * time.Millisecond

func (s *Stack) hasRoomForTimeWait() bool { return s.stats.states[TimeWait] < s.cfg.Limits.TimeWait }

// enterTimeWait sends any ACK that is owed and leaves a stub in the TCB's place.
func (s *Stack) enterTimeWait(c *conn) {
	if c.has(ackNow) {
		s.sendAckApart(c)
	}
	// Reopening turns TIME-WAIT into half-open stubs, so their sum needs a limit too.
	if l := &s.cfg.Limits; !s.hasRoomForTimeWait() || s.stubs.used() >= l.TimeWait+l.HalfOpen {
		s.stats.TimeWaitSkipped++
		s.retire(c, Closed, 0)
		return
	}
	r, st := s.stubs.alloc()
	*st = stub{
		flow: c.flow, position: position{c.sndNxt, c.rcvNxt, c.tsRecent, c.flags & agreed},
		tsOffset: c.tsOffset, route: c.route, hop: c.hop, ttl: c.ttl, dscp: c.dscp, scales: c.scales, challengedAt: s.longAgo(),
	}
	c.route = 0
	s.startTimeWait(r)
	s.retire(c, TimeWait, r.owner())
}

func (s *Stack) startTimeWait(r stubRef) {
	st := s.stubs.at(r)
	st.state, st.sentAt = TimeWait, s.now
	s.stats.states[TimeWait]++
	s.armStub(r, 2*s.cfg.MSL) // MUST-13
}

// issAfter keeps a new incarnation's ISS beyond the last one's sequence space
// (MAY-2).
func issAfter(iss, oldSndNxt seg.Seq) seg.Seq { return later(iss, oldSndNxt.Add(math.MaxUint16+2)) }

func (s *Stack) mayReuse(st *stub) bool {
	return st.state == TimeWait && st.flags&timestampsOK != 0 && s.now.Sub(st.sentAt) >= reuseDelay
}

// reopens is the test of RFC 6191 §2 (SHLD-4).
func (st *stub) reopens(syn *seg.Segment) bool {
	if syn.Options&seg.OptTimestamps != 0 {
		if st.flags&timestampsOK == 0 || st.tsRecent.Before(syn.TSVal) {
			return true
		}
		if syn.TSVal != st.tsRecent {
			return false
		}
	}
	return syn.Seq.After(st.rcvNxt - 1)
}

// arrivesTimeWait is RFC 9293 §3.10.7.4 for TIME-WAIT.
func (s *Stack) arrivesTimeWait(r stubRef, in *seg.Segment) {
	st := s.stubs.at(r)
	switch {
	case in.Flags&seg.RST != 0:
		if s.stubTakesReset(st, in) {
			s.freeStub(r, 0)
		}
	case in.Flags&seg.SYN != 0:
		if l := s.listenerFor(&st.flow); l != nil && in.Flags&seg.ACK == 0 && st.reopens(in) {
			s.synArrives(l, in, r)
		} else {
			s.stubRefuses(st, dropSyn)
		}
	case failsPAWS(st.flags, st.tsRecent, in):
		s.stubRefuses(st, dropPAWS)
	case in.Flags&seg.FIN != 0 && in.Seq.Add(in.Len()) == st.rcvNxt:
		if in.Options&seg.OptTimestamps != 0 {
			st.tsRecent = in.TSVal
		}
		s.stubAck(st)
		s.armStub(r, 2*s.cfg.MSL)
	case in.Len() > 0 && in.Flags&seg.ACK != 0:
		// Data and FINs cannot start a loop of ACKs, so each is answered.
		s.stubAck(st)
		if !acceptable(in, st.rcvNxt, uint32(s.synWindow(st.flags))) {
			s.drop(dropSequence)
			return
		}
		if s.drop(dropAfterFIN); in.Flags&seg.FIN != 0 && in.Seq == st.rcvNxt {
			s.armStub(r, 2*s.cfg.MSL)
		}
	case !acceptable(in, st.rcvNxt, uint32(s.synWindow(st.flags))):
		s.stubRefuses(st, dropSequence)
	case in.Flags&seg.ACK == 0:
		s.drop(dropNoACK)
	case !in.Ack.Within(st.sndNxt-maxWindow, st.sndNxt): // RFC 5961 §5.2
		s.stubRefuses(st, dropACK)
	default:
		s.drop(dropDuplicate)
	}
}
