package tcb

import (
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

const (
	dupThresh      = 3                      // RFC 5681 §3.2
	worstAckDelay  = 200 * time.Millisecond // TLP.max_ack_delay
	probeSlack     = 2 * time.Millisecond   // Linux's allowance for scheduling
	reorderPersist = 16                     // RFC 8985 §6.2

	// marksPerACK bounds loss detection. The reorder timer does the rest.
	marksPerACK = 128
)

// rack is the state of RFC 8985 §5.
type rack struct {
	// The latest transmission known to be delivered, and its round trip.
	newest    ordinal
	newestEnd seg.Seq
	newestRTT time.Duration

	fack      seg.Seq
	reorderAt Time

	dsackRound   seg.Seq
	inDSACKRound bool
	reorderSteps uint8 // RACK.reo_wnd_mult
	reorderLife  uint8 // RACK.reo_wnd_persist
}

// tailProbe is the state of RFC 8985 §7.
type tailProbe struct {
	end           seg.Seq
	owed, out     bool
	wasRetransmit bool
}

func (k *rack) sentAfter(o ordinal, end seg.Seq) bool {
	return int32(k.newest-o) > 0 || k.newest == o && k.newestEnd.After(end)
}

// noteDelivered is steps 1 to 3 of RFC 8985 §6.2, for a span up to end.
func (s *Stack) noteDelivered(c *conn, x *sender, a *feedback, r spanRef, end seg.Seq) {
	sp := s.spans.at(r)
	a.delivered += end.Sub(sp.Start)
	a.highest = later(a.highest, end)
	rtt := s.now.Sub(sp.sentAt)
	switch {
	case sp.resent:
		echoIsOlder := c.has(timestampsOK) && a.in.Options&seg.OptTimestamps != 0 &&
			!a.in.Ack.Before(end) && a.in.TSEcr.Before(sp.sentAt.timestamp(c.tsOffset))
		if echoIsOlder || rtt < c.rtt.least.duration() {
			return // the ACK is for an earlier transmission
		}
	case end.Before(x.fack) && c.has(sackOK):
		c.set(reordering)
		fallthrough
	default:
		if sp.untimed {
			rtt = max(rtt, c.rtt.least.duration())
		} else {
			if !a.timed {
				a.timed, a.shortest = true, rtt
			}
			a.longest, a.shortest = max(a.longest, rtt), min(a.shortest, rtt)
		}
	}
	if !x.sentAfter(sp.ordinal, end) {
		x.newest, x.newestEnd, x.newestRTT = sp.ordinal, end, rtt
		if x.model != 0 {
			s.models.at(x.model).sampler.noteNewest(s.stamps.at(r), sp.sentAt)
		}
	}
}

// adaptReorderWindow widens the window once in each round that has a D-SACK.
func (k *rack) adaptReorderWindow(c *conn, a *feedback) {
	if k.inDSACKRound && !c.sndUna.Before(k.dsackRound) {
		k.inDSACKRound = false
	}
	if a.dsack.Len() > 0 && !k.inDSACKRound {
		k.inDSACKRound, k.dsackRound = true, c.sndNxt
		k.reorderSteps, k.reorderLife = min(k.reorderSteps, 254)+1, reorderPersist
	}
}

func (k *rack) ageReorderWindow() {
	if k.reorderLife = max(k.reorderLife, 1) - 1; k.reorderLife == 0 {
		k.reorderSteps = 1
	}
}

// reorderWindow is step 4 of RFC 8985 §6.2.
func (x *sender) reorderWindow(c *conn) time.Duration {
	if !c.has(reordering) && (x.repairing() || x.sackedBytes >= dupThresh*uint32(c.mss)) {
		return 0
	}
	return min(time.Duration(x.reorderSteps)*c.rtt.least.duration()/4, c.rtt.smoothed.duration())
}

// detectLoss is step 5. It reports whether it marked anything.
func (s *Stack) detectLoss(c *conn, x *sender) (found bool) {
	x.reorderAt = Never
	for marks := 0; x.inFlight.first != 0; marks++ {
		r := x.inFlight.first
		sp := s.spans.at(r)
		if !x.sentAfter(sp.ordinal, sp.End) {
			break
		}
		if due := sp.sentAt.Add(x.newestRTT + x.reorderWindow(c)); due > s.now || marks == marksPerACK {
			x.reorderAt = max(due, s.now+1)
			break
		}
		s.markLost(c, x, r)
		found = true
	}
	return found
}

// probeTimeout is RFC 8985 §7.2.
func (c *conn) probeTimeout() time.Duration {
	switch {
	case c.rtt.smoothed == 0:
		return initialRTO
	case c.flight() <= uint32(c.mss):
		return 2*c.rtt.smoothed.duration() + worstAckDelay
	}
	return 2*c.rtt.smoothed.duration() + probeSlack
}

func (x *sender) mayProbeTail() bool {
	return !x.repairing() && x.sackedBytes == 0 && x.lostBytes == 0 && !x.tailProbe.owed && !x.tailProbe.out
}

// repairedLoss is RFC 8985 §7.4.2: it reports whether the probe's
// retransmission has turned out to be needed.
func (p *tailProbe) repairedLoss(a *feedback) bool {
	if a.acked > 0 || a.delivered > 0 {
		p.owed = false
	}
	if !p.out || a.in.Ack.Before(p.end) {
		return false
	}
	switch {
	case !p.wasRetransmit, a.dsack.Len() > 0 && a.dsack.End == p.end:
		p.out = false
	case a.in.Ack.After(p.end):
		p.out = false
		return true
	case a.duplicate && a.in.NumSACK == 0:
		p.out = false
	}
	return false
}
