package tcb

import (
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

type stubRef uint32

// position is where a connection stands in both sequence spaces.
type position struct {
	sndNxt, rcvNxt seg.Seq
	tsRecent       seg.Timestamp
	flags          connFlags // those agreed, and narrowStart
}

// stub is the small stand-in for a TCB at both ends of its life: SYN-RECEIVED
// after a passive OPEN, and TIME-WAIT. A full TCB in SYN-RECEIVED therefore
// came from an active OPEN (MUST-11).
type stub struct {
	flow seg.Flow
	position
	tsOffset     seg.Timestamp
	timer        timerRef
	route        routeRef
	challengedAt coarseTime
	hop          hop
	state        State
	ttl, dscp    uint8
	scales       scales

	// SYN-RECEIVED.
	retries  uint8
	reopened bool // from the TIME-WAIT in prior
	peerMSS  uint16
	text     chunkRef // data that came with the SYN
	prior    position
	sentAt   Time // of the only SYN-ACK, or Never if there were several

	// Of the path that hop came from, which the TCB need not ask for again.
	routeEpoch uint32
	linkMTU    uint16 // zero if there was none
}

func (st *stub) iss() seg.Seq { return st.sndNxt - 1 }
func (st *stub) irs() seg.Seq { return st.rcvNxt - 1 }

func (r stubRef) owner() owner { return owner(r) | stubBit }

func (s *Stack) armStub(r stubRef, after time.Duration) {
	st := s.stubs.at(r)
	st.timer = s.wheel.set(st.timer, r.owner(), s.now.Add(after))
}

// emptyStub gives back all that a stub holds but its slot and its flow.
func (s *Stack) emptyStub(st *stub) {
	s.wheel.stop(st.timer)
	s.releaseRoute(&st.route)
	if st.text != 0 {
		s.pool.release(st.text)
	}
	st.timer, st.text = 0, 0
	s.stats.states[st.state]--
	if st.state == SynReceived {
		s.halfOpen--
	}
}

// freeStub passes the stub's flow to heir, which may be zero.
func (s *Stack) freeStub(r stubRef, heir owner) {
	st := s.stubs.at(r)
	s.rekey(&st.flow, r.owner(), heir)
	s.emptyStub(st)
	s.stubs.release(r)
}

func (s *Stack) expireStub(r stubRef) {
	st := s.stubs.at(r)
	st.timer = 0
	if st.state == TimeWait {
		s.freeStub(r, 0)
	} else {
		s.retransmitSynAck(r)
	}
}

// stubReply queues <SEQ=SND.NXT><ACK=RCV.NXT><CTL=ACK>, or returns nil.
func (s *Stack) stubReply(st *stub, p *Path) *seg.Segment {
	out := s.newReply()
	if out == nil {
		return nil
	}
	st.hop.follow(p)
	s.address(out, &st.flow, &st.hop, st.route)
	out.Seq, out.Ack, out.Flags = st.sndNxt, st.rcvNxt, seg.ACK
	out.TTL, out.DSCP = st.ttl, st.dscp
	out.Window = s.synWindow(st.flags)
	if st.flags&scaleOK != 0 {
		out.Window = uint16((uint32(out.Window) + 1<<st.scales.rcv() - 1) >> st.scales.rcv())
	}
	if st.flags&timestampsOK != 0 {
		out.Options, out.TSVal, out.TSEcr = seg.OptTimestamps, s.now.timestamp(st.tsOffset), st.tsRecent
	}
	return out
}

func (s *Stack) stubPath(st *stub) Path {
	return s.pathTo(&st.flow, st.hop.link, s.sourceRoute(st.route))
}

func (s *Stack) stubAck(st *stub) {
	p := s.stubPath(st)
	s.stubReply(st, &p)
}

// stubRefuses drops a segment and answers it within the rate limit.
func (s *Stack) stubRefuses(st *stub, why drop) {
	s.drop(why)
	if s.mayChallenge(&st.challengedAt) {
		s.stubAck(st)
	}
}

// stubTakesReset applies RFC 5961 §3.2 and reports whether the reset counts.
func (s *Stack) stubTakesReset(st *stub, in *seg.Segment) bool {
	switch offset := in.Seq.Sub(st.rcvNxt); {
	case offset == 0:
		s.stats.ResetsReceived++
		return true
	case offset < uint32(s.synWindow(st.flags)):
		s.stubRefuses(st, dropReset)
	default:
		s.drop(dropReset)
	}
	return false
}
