package tcb

import "github.com/xdptcp/xdptcp/seg"

// phase is how the sender is responding to congestion.
type phase uint8

const (
	open         phase = iota
	reducing           // after ECN, or a loss that a tail probe repaired
	fastRecovery       // after RACK or three duplicate ACKs
	timedOut           // after a retransmission timeout
)

type recovery struct {
	phase      phase
	cause      cause   // of the retransmissions now queued
	point      seg.Seq // SND.NXT when the phase began
	mustResend bool    // one segment goes whatever the congestion window says

	// Proportional rate reduction (RFC 6937).
	recoverFS, prrDelivered, prrOut uint32

	// Without SACK (RFC 6582).
	duplicates     uint32
	duplicateBytes uint32 // taken to have left the network
	afterTimeout   bool   // duplicates may stem from needless retransmissions
	partialAt      Time   // of this recovery's first partial acknowledgment

	undo        undo
	noUndoUntil seg.Seq
}

// undo holds what it takes to reverse a response that was not needed.
type undo struct {
	possible       bool
	judged         bool      // by the ACK of the first retransmission
	resent         seg.Block // spans all retransmissions since the phase began
	duplicating    bool      // a D-SACK has named data that was sent once
	firstResend    seg.Timestamp
	from           seg.Seq
	unrefuted      uint32 // octets retransmitted and not reported as duplicates
	cwnd, ssthresh uint32
	cubic          cubic
}

func (u *undo) noteResent(b seg.Block, now seg.Timestamp) {
	if u.resent.Len() == 0 {
		u.resent, u.firstResend = b, now
	}
	u.resent = seg.Block{Start: earlier(u.resent.Start, b.Start), End: later(u.resent.End, b.End)}
	u.unrefuted += b.Len()
}

func (r *recovery) repairing() bool { return r.phase >= fastRecovery }

func (r *recovery) reducingWindow() bool { return r.phase == reducing || r.phase == fastRecovery }

// impatient reports whether the retransmission timer runs on from the first
// partial acknowledgment (RFC 6582 §3.2). Without SACK a round trip repairs one
// hole, so after a burst of losses a timeout is the quicker way.
func (r *recovery) impatient() bool { return r.phase == fastRecovery && r.partialAt != Never }

// recover runs loss detection and recovery for one ACK.
func (s *Stack) recover(c *conn, x *sender, a *feedback, congested bool) {
	x.adaptReorderWindow(c, a)
	if x.undo.possible && x.wasSpurious(c, a) {
		s.undoResponse(c, x)
	}
	ended := x.phase != open && x.phaseIsOver(c)
	if ended {
		s.endPhase(c, x)
	}
	if c.has(sackOK) {
		a.foundLoss = s.detectLoss(c, x)
	} else {
		a.foundLoss = s.countDuplicates(c, x, a)
	}
	repaired := x.tailProbe.repairedLoss(a)
	if a.foundLoss || ended && x.lostBytes > 0 {
		s.beginFastRecovery(c, x)
	}
	if congested {
		x.undo.possible = false
	}
	if (congested || repaired) && x.phase == open {
		why := signalRepaired
		if congested {
			why = signalMark
			s.stats.ECNReductions++
		}
		s.beginPhase(c, x, reducing, why)
		x.undo.possible = false
	}
}

// phaseIsOver waits for data beyond the point after ECN, since ECE is repeated
// until the peer sees our CWR.
func (x *sender) phaseIsOver(c *conn) bool {
	if x.phase == reducing {
		return c.sndUna.After(x.point)
	}
	return !c.sndUna.Before(x.point)
}

func (s *Stack) endPhase(c *conn, x *sender) {
	c.algorithm().recovered(s, c, x)
	if x.repairing() {
		x.ageReorderWindow()
	}
	x.afterTimeout = x.phase == timedOut
	x.phase, x.duplicates, x.duplicateBytes = open, 0, 0
}

func (s *Stack) beginPhase(c *conn, x *sender, p phase, why signal) {
	if x.phase == open {
		x.undo = undo{from: c.sndUna, cwnd: c.cwnd, ssthresh: c.ssthresh}
		x.undo.possible = !c.sndUna.Before(x.noUndoUntil)
		x.recoverFS, x.prrDelivered, x.prrOut = c.cwnd, 0, 0
		if c.has(ecnOK) {
			c.set(cwrOwed) // RFC 3168 §6.1.2
		}
	}
	c.algorithm().congested(s, c, x, why)
	x.phase, x.point = p, c.sndNxt
}

// beginFastRecovery follows each finding of loss.
func (s *Stack) beginFastRecovery(c *conn, x *sender) {
	if x.cause = causeFast; x.repairing() {
		c.algorithm().congested(s, c, x, signalLoss)
		return
	}
	s.beginPhase(c, x, fastRecovery, signalLoss)
	x.mustResend, x.tailProbe, x.partialAt = true, tailProbe{}, Never
	s.stats.FastRecoveries++
}

// markLost queues a span for retransmission.
func (s *Stack) markLost(c *conn, x *sender, r spanRef) {
	if s.spans.at(r).fate == inFlight {
		c.algorithm().lost(s, c, x, r)
	}
	s.setFate(&x.scoreboard, r, lost)
}

// countDuplicates detects loss without SACK (RFC 5681 §3.2, RFC 6582 §3.2).
// Each duplicate stands for a segment that has left the network, which also
// gives limited transmit (RFC 3042).
func (s *Stack) countDuplicates(c *conn, x *sender, a *feedback) bool {
	mss := uint32(c.mss)
	switch {
	case c.flight() == 0:
		x.duplicates, x.duplicateBytes = 0, 0
		return false
	case a.acked > 0:
		counted := min(x.duplicateBytes, excess(a.acked, mss))
		a.delivered = excess(a.delivered, counted)
		x.duplicates, x.duplicateBytes = 0, x.duplicateBytes-counted
		x.afterTimeout = x.afterTimeout && !c.sndUna.After(x.point)
		if x.phase != fastRecovery {
			x.duplicateBytes = 0
			return false
		}
		x.mustResend, x.partialAt = true, min(x.partialAt, s.now)
		c.timerFrom = x.partialAt
	case a.duplicate && x.phase != timedOut:
		if x.duplicateBytes+mss < c.flight() { // forged duplicates earn no more
			x.duplicateBytes += mss
			a.delivered = mss
		}
		if x.duplicates++; x.duplicates != dupThresh || x.phase == fastRecovery || x.afterTimeout {
			return false
		}
	default:
		return false
	}
	head := x.bySeq.first
	if sp := s.spans.at(head); sp.Len() > mss {
		s.split(c, &x.scoreboard, head, sp.Start.Add(mss))
	}
	s.markLost(c, x, head)
	return true
}

// respondToTimeout is RFC 5681 §3.1 and RFC 6298 §5.4.
func (s *Stack) respondToTimeout(c *conn, x *sender) {
	s.beginPhase(c, x, timedOut, signalTimeout)
	s.markAllLost(c, x, causeTimeout)
	x.mustResend = true
}

// wasSpurious reports whether the original transmissions had arrived, as shown
// by the timestamp that acknowledges the first retransmission (RFC 3522) or by
// a D-SACK for every one (RFC 3708).
func (x *sender) wasSpurious(c *conn, a *feedback) bool {
	u := &x.undo
	if c.sndUna.Sub(u.from) > maxWindow {
		u.possible = false
		return false
	}
	if u.resent.Len() == 0 {
		return x.repairing() && x.lostBytes == 0 // all arrived before it could be resent
	}
	if !u.judged && x.repairing() && c.sndUna.After(u.resent.Start) {
		u.judged = true
		if c.has(timestampsOK) && a.in.Options&seg.OptTimestamps != 0 && a.in.TSEcr.Before(u.firstResend) {
			return true
		}
	}
	if a.dsack.Len() == 0 || a.dsack.Start.Before(u.from) {
		return false
	}
	if a.dsack.Start.Before(u.resent.Start) || a.dsack.End.After(u.resent.End) {
		// The network duplicates, so D-SACKs prove nothing (RFC 3708).
		u.duplicating = true
	}
	if u.duplicating {
		return false
	}
	if x.cause == causeFast {
		c.set(reordering)
	}
	u.unrefuted = excess(u.unrefuted, a.dsack.Len())
	return u.unrefuted == 0 && x.lostBytes == 0
}

func (s *Stack) undoResponse(c *conn, x *sender) {
	if x.phase == fastRecovery && c.has(sackOK) {
		c.set(reordering)
	}
	c.cwnd, c.ssthresh = max(c.cwnd, x.undo.cwnd), max(c.ssthresh, x.undo.ssthresh)
	c.algorithm().undone(s, c, x)
	x.phase, x.mustResend, x.undo.possible = open, false, false
	if s.unmarkLost(&x.scoreboard) > marksPerACK {
		x.noUndoUntil = c.sndNxt // or each ACK could have the whole window marked and unmarked
	}
	s.stats.Undone++
}
