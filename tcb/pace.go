package tcb

import "time"

// rate is in octets a second.
type rate float64

func rateOf(octets uint32, d time.Duration) rate { return rate(octets) * 1e9 / rate(max(d, 1)) }

func (r rate) octetsIn(d time.Duration) uint32 { return uint32(min(r*rate(d)*1e-9, maxWindow)) }

const (
	// quantumTime is how much of the pacing rate leaves as one unit.
	quantumTime = time.Millisecond

	// forgivenDelay is how late a worker may be without slowing the connection.
	// Time beyond that is lost, so that it does not end in a burst.
	forgivenDelay = time.Millisecond

	// starvedDelay takes its place for a worker that is always late, and would
	// otherwise send at a fraction of the rate.
	starvedDelay = 20 * time.Millisecond

	// longestGap, or a round trip if that is longer, bounds the wait for a quantum.
	// No timeout is that short.
	longestGap = minVariance / 2
)

// pacer is a token bucket that fills at the algorithm's pacing rate.
type pacer struct {
	filledAt  Time
	releaseAt Time    // when data that waits may go; zero if none does
	credit    float32 // octets
	spare     float32 // towards the next quantum, and not to be spent before
	quantum   uint32
}

// quantumAt is C.send_quantum of draft-ietf-ccwg-bbr, in whole segments.
func (c *conn) quantumAt(r rate) uint32 {
	mss := uint32(c.mss)
	return max(min(r.octetsIn(quantumTime), 64<<10)/mss, 2) * mss
}

// needsPacer reports whether a connection without a sender could send more than
// an initial window at once.
func (c *conn) needsPacer() bool {
	return min(c.cwnd, c.sndWnd) > initialWindow(c.mss) && c.sndWnd > c.flight()
}

// refill brings the credit up to date. A connection that has been waiting gets whole
// quanta. Any other may send an initial window at once (RFC 9002 §7.7), except that
// BBR may only into an empty path.
func (s *Stack) refill(c *conn, x *sender) {
	p, r := &x.pacer, c.algorithm().pacingRate(s, c, x)
	p.quantum = c.quantumAt(r)
	depth, waited := p.quantum+r.octetsIn(forgivenDelay), p.releaseAt != 0
	if s.now.Sub(p.filledAt) > forgivenDelay && (waited || c.flight() > 0) && s.cfg.Starved != nil && s.cfg.Starved() {
		depth = p.quantum + r.octetsIn(starvedDelay)
	}
	if !waited && (c.flight() == 0 || c.ackClocked()) {
		depth = max(depth, initialWindow(c.mss))
	}
	earned := max(p.credit, 0) + p.spare + float32(r*rate(s.now-p.filledAt)*1e-9)
	p.credit, p.spare = min(earned, max(float32(depth), p.credit)), 0
	if waited {
		whole := float32(max(uint32(p.credit)/p.quantum, 1) * p.quantum)
		p.credit, p.spare = whole, max(p.credit-whole, 0)
	} else if c.flight() == 0 {
		p.credit = float32(depth)
	}
	p.filledAt, p.releaseAt = s.now, 0
}

// covers is a shortcut of paceAllows for all but the first segment of a turn.
func (p *pacer) covers(now Time, n uint32) bool { return p.filledAt == now && p.credit >= float32(n) }

// paceAllows reports whether n octets may go now. If not, a timer follows.
func (s *Stack) paceAllows(c *conn, x *sender, n uint32) bool {
	p := &x.pacer
	if s.now < p.releaseAt {
		return false
	}
	if s.now != p.filledAt || p.quantum == 0 || c.flight() == 0 {
		s.refill(c, x)
	}
	if p.credit >= float32(n) {
		return true
	}
	gap := rate(max(float32(p.quantum)-p.credit-p.spare, 0)) / c.algorithm().pacingRate(s, c, x) * 1e9
	p.releaseAt = s.now + 1 + Time(min(gap, rate(max(longestGap, c.rtt.smoothed.duration()))))
	return false
}

// spend accounts for n octets that have left. A probe may take the credit below zero.
func (x *sender) spend(n uint32) {
	x.prrOut += n
	x.pacer.credit -= float32(n)
}

// runLimit is the longest run that may go now. A quarter of the credit is more than a
// quantum only at gigabits a second, or for a starved worker that has to catch up.
func (p *pacer) runLimit(c *conn) uint32 {
	credit := uint32(max(p.credit, 0))
	return min(credit, max(p.quantum, credit/4, initialWindow(c.mss)))
}
