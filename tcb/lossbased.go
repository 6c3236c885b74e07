package tcb

import "github.com/xdptcp/xdptcp/seg"

// lossBased is what Reno and CUBIC share: slow start, the reduction after a loss,
// and a pacing rate that follows the window.
type lossBased struct{}

// growth is their state for opening the congestion window.
type growth struct {
	limitedUntil seg.Seq // SND.NXT when cwnd was last full
	peak         uint32  // the largest flight of the round that ends at peakUntil
	peakUntil    seg.Seq
	counted      uint32 // bytes_acked of RFC 3465 §2.1
	cubic        cubic
	hystart      hystart
}

func (lossBased) start(*Stack, *conn, *sender)         {}
func (lossBased) stop(*Stack, *conn, *sender)          {}
func (lossBased) lost(*Stack, *conn, *sender, spanRef) {}
func (lossBased) undone(*Stack, *conn, *sender)        {}

func (lossBased) recovered(_ *Stack, c *conn, x *sender) {
	if x.phase != timedOut {
		c.cwnd = c.ssthresh
	}
}

// hurriedSegments is the window up to which slow start is paced twice as fast again.
// Spreading so few over half a round trip would delay the end of a short transfer
// by as much.
const hurriedSegments = 64

// pacingRate stays ahead of the ACKs, so that it only spreads what they do not
// (RFC 9002 §7.7). A round trip far above the least is mostly a wait in some queue
// or host, which on a local link says nothing about the next one.
func (lossBased) pacingRate(_ *Stack, c *conn, x *sender) rate {
	window := float64(c.cwnd)
	switch {
	case x != nil && x.reducingWindow():
		window = 1.25 * float64(max(c.cwnd, c.ssthresh))
	case c.cwnd < c.ssthresh:
		window = 2 * (window + min(window, hurriedSegments*float64(c.mss)))
	default:
		window *= 1.25
	}
	return rate(window / max(min(c.rtt.smoothed, 2*c.rtt.least), 1).duration().Seconds())
}

func (lossBased) bandwidth(_ *Stack, c *conn, x *sender) rate {
	if x == nil {
		return 0
	}
	return rateOf(min(x.peak, c.cwnd), c.rtt.smoothed.duration())
}

// windowIsFull reports whether cwnd has no room for another segment.
func (c *conn) windowIsFull(pipe uint32) bool { return pipe+uint32(c.mss) > c.cwnd }

// earnsGrowth reports whether enough of cwnd is in use for it to grow.
func (c *conn) earnsGrowth(pipe uint32) bool {
	return 2*pipe > c.cwnd && c.cwnd < c.ssthresh || c.windowIsFull(pipe)
}

// noteUse records how much of cwnd is in use after new data has been sent.
func (g *growth) noteUse(c *conn, pipe uint32) {
	if c.windowIsFull(pipe) {
		g.limitedUntil = c.sndNxt
	}
	if flight := c.sndNxt.Sub(c.sndUna); flight >= g.peak || !c.sndUna.Before(g.peakUntil) {
		g.peak, g.peakUntil = flight, c.sndNxt
	}
}

// mayGrow goes on with a reduction if there is one, and otherwise reports whether
// the ACK can open the window. The one that ends a reduction leaves cwnd at ssthresh
// (RFC 6582 §3.2).
func (x *sender) mayGrow(c *conn, a *progress) bool {
	if x.reducingWindow() {
		x.reduceProportionally(c, a.delivered, a.acked > 0 && !a.foundLoss)
		return false
	}
	if x.pacer.releaseAt != 0 && c.cwnd >= c.ssthresh && 2*x.peak > c.cwnd {
		a.limited = true // but for the pacer (RFC 9002 §7.8)
	}
	// A SACK alone hints at loss and earns nothing, unless the path reorders.
	return !a.wasReducing && a.delivered > 0 && (a.acked > 0 || c.has(reordering))
}

// slowStart counts octets (MUST-19) and returns those left for congestion avoidance.
// A window that was not full does not grow (RFC 7661), except that slow start, as in
// Linux, takes it to twice what was used.
func (x *sender) slowStart(c *conn, a *progress, divisor uint32) uint32 {
	n := a.delivered
	if !c.has(sackOK) && x.phase == timedOut {
		n = min(a.acked, uint32(c.mss)) // RFC 3465 §2.3
	}
	if !a.limited {
		c.cwnd += min(n/divisor, excess(min(2*x.peak, c.ssthresh), c.cwnd))
		return 0
	}
	used := min(n/divisor, excess(c.ssthresh, c.cwnd))
	if c.cwnd += used; c.cwnd < c.ssthresh {
		return 0
	}
	return n - used
}

// owesReduction allows one for each window, and another when a different segment
// times out (RFC 5681 §3.1).
func (x *sender) owesReduction(c *conn, why signal) bool {
	return x.phase == open || why == signalTimeout && x.phase == timedOut && c.retries == 1
}

// lowerThreshold is given a part of cwnd, as in Linux, and not of FlightSize.
// RFC 9438 §4.6 allows that where an unused window does not grow.
func (g *growth) lowerThreshold(c *conn, to uint32) {
	c.ssthresh, g.counted = max(to, 2*uint32(c.mss)), 0
}

// closeWindow also keeps losses, which have left the pipe, from making room for a
// burst: only deliveries do that, and the reorder timer brings none.
func (x *sender) closeWindow(c *conn, why signal) {
	if why == signalTimeout {
		c.cwnd = uint32(c.mss)
	} else if why == signalLoss && x.phase != timedOut {
		c.cwnd = min(c.cwnd, x.pipe(c)+uint32(c.mss))
	}
}

// reduceProportionally is RFC 6937 §3. Like Linux it uses the slow-start bound
// only while the recovery goes well, and the conservative one otherwise.
func (x *sender) reduceProportionally(c *conn, delivered uint32, goingWell bool) {
	if delivered == 0 {
		return
	}
	x.prrDelivered += delivered
	var allowed uint32
	pipe := x.pipe(c)
	if pipe > c.ssthresh {
		due := (uint64(x.prrDelivered)*uint64(c.ssthresh) + uint64(x.recoverFS) - 1) / uint64(x.recoverFS)
		allowed = excess(uint32(due), x.prrOut)
	} else {
		allowed = max(excess(x.prrDelivered, x.prrOut), delivered)
		if goingWell {
			allowed += uint32(c.mss)
		}
		allowed = min(allowed, c.ssthresh-pipe)
	}
	c.cwnd = min(max(pipe+allowed, 1), maxWindow)
}
