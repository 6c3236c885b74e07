package tcb

import (
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

const (
	initialRTO  = time.Second     // RFC 6298 §2.1
	fallbackRTO = 3 * time.Second // RFC 6298 §5.7
	maxRTO      = time.Minute     // RFC 6298 §2.5

	// minVariance takes the place of RFC 6298's one-second floor, as in Linux.
	minVariance = 200 * time.Millisecond
)

// roundTrip is a duration in units of 128 ns.
type roundTrip uint32

func toRoundTrip(d time.Duration) roundTrip { return roundTrip(min(max(d, 128), maxRTO) >> 7) }

func (r roundTrip) duration() time.Duration { return time.Duration(r) << 7 }

// rttEstimator is RFC 6298 §2 (MUST-18). All is zero before the first sample.
type rttEstimator struct{ smoothed, variation, least roundTrip }

func (e *rttEstimator) add(r roundTrip) {
	if e.smoothed == 0 {
		*e = rttEstimator{r, r / 2, r}
		return
	}
	e.variation = (3*e.variation + max(r, e.smoothed) - min(r, e.smoothed)) / 4
	e.smoothed = (7*e.smoothed + r) / 8
}

// rto returns the retransmission timeout, with its backoff (MUST-19).
func (c *conn) rto() time.Duration {
	rto := c.rtt.smoothed.duration() + max(4*c.rtt.variation.duration(), minVariance)
	if c.rtt.smoothed == 0 {
		if rto = initialRTO; c.has(synWasLost) {
			rto = fallbackRTO
		}
	}
	return min(rto<<c.backoff, maxRTO)
}

// sampleRTT takes an unambiguous measurement, which ends any backoff.
func (s *Stack) sampleRTT(c *conn, d time.Duration) {
	r := toRoundTrip(d)
	if r < c.rtt.least {
		c.shortenPath(r)
		c.rtt.least = r
	}
	c.rtt.add(r)
	c.backoff = 0
	s.stats.observeRTT(d)
}

// echoAge returns how long ago we sent the timestamp that in echoes.
func (s *Stack) echoAge(c *conn, in *seg.Segment) (time.Duration, bool) {
	age := millis(s.now.timestamp(c.tsOffset) - in.TSEcr).duration()
	if !c.has(timestampsOK) || in.Options&seg.OptTimestamps == 0 || age > maxRTO {
		return 0, false
	}
	return age, true
}

// sampleEcho measures a retransmission by its timestamp (RFC 6298 §3). That
// clock is coarse, so the sample must not lower the least RTT.
func (s *Stack) sampleEcho(c *conn, in *seg.Segment) bool {
	age, ok := s.echoAge(c, in)
	if ok {
		s.sampleRTT(c, max(age, c.rtt.least.duration()))
	}
	return ok
}
