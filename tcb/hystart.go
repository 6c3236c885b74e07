package tcb

import (
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

// The constants of RFC 9406 §4.3.
const (
	hystartSamples   = 8
	hystartMinThresh = 4 * time.Millisecond
	hystartMaxThresh = 16 * time.Millisecond
	cssDivisor       = 4
	cssRounds        = 5
)

// leastTrain is the fewest ACKs that show a rate. Where they are thinned, few come in time.
const leastTrain = 3

// longestThinning is a gap between ACKs that is no silence, however short the round trip.
const longestThinning = 10 * time.Millisecond

// hystart is HyStart++ (RFC 9406): it slows the first slow start, and then ends
// it, when a queue builds. A zero round trip stands for the RFC's infinity.
type hystart struct {
	roundEnd                seg.Seq
	lastMin, currentMin     roundTrip
	baseline                roundTrip // set during conservative slow start
	samples, cautiousRounds uint8

	// The unbroken train of ACKs whose segments have waited in a queue.
	trainACKs          uint8
	trainOctets        uint32
	trainFrom, trainTo moment
}

// observe returns by how much slow start's growth is to be divided.
func (h *hystart) observe(c *conn, now Time, a *progress) uint32 {
	if c.sndUna.After(h.roundEnd) {
		h.roundEnd, h.lastMin, h.currentMin, h.samples = c.sndNxt, h.currentMin, 0, 0
		if h.cautiousRounds++; h.baseline != 0 && h.cautiousRounds >= cssRounds {
			c.ssthresh = c.cwnd
		}
	}
	queued := h.lastMin + toRoundTrip(min(max(h.lastMin.duration()/8, hystartMinThresh), hystartMaxThresh))
	if rtt := toRoundTrip(a.shortest); a.timed {
		if h.samples = min(h.samples+1, hystartSamples); h.currentMin == 0 || rtt < h.currentMin {
			h.currentMin = rtt
		}
		if h.lastMin == 0 || rtt < queued {
			h.trainACKs = 0
		} else if h.fillsPath(c, now, a.delivered) {
			c.ssthresh = c.cwnd
		}
	}
	switch {
	case h.samples < hystartSamples || h.lastMin == 0:
	case h.baseline == 0 && h.currentMin >= queued:
		h.baseline, h.cautiousRounds = h.currentMin, 0
	case h.currentMin < h.baseline:
		h.baseline = 0
	}
	if h.baseline != 0 {
		return cssDivisor
	}
	return 1
}

// fillsPath adds an ACK to the train and reports whether cwnd is half as much again as
// the path holds. While there is a queue, ACKs come at the bottleneck's rate. The
// least round trip of a round, by which HyStart++ goes, rises only a round later,
// when cwnd has doubled again. Silence breaks the train: the bottleneck was idle, and
// a rate that included it would be our own.
func (h *hystart) fillsPath(c *conn, now Time, delivered uint32) bool {
	rtt := h.lastMin.duration()
	if gap := roundTrip(now.moment() - h.trainTo); gap.duration() > max(rtt/4, longestThinning) {
		h.trainACKs = 0
	}
	if h.trainTo, h.trainACKs = now.moment(), min(h.trainACKs+1, leastTrain); h.trainACKs == 1 {
		h.trainFrom, h.trainOctets = h.trainTo, 0
		return false
	}
	h.trainOctets += delivered
	length := roundTrip(h.trainTo - h.trainFrom).duration()
	return h.trainACKs == leastTrain && h.trainOctets >= hystartSamples*uint32(c.mss) &&
		length >= max(rtt/8, hystartMinThresh) && c.cwnd >= (1.5*rateOf(h.trainOctets, length)).octetsIn(rtt)
}
