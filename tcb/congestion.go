package tcb

import (
	"math"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

// growth is the state for opening the congestion window.
type growth struct {
	limitedUntil seg.Seq // SND.NXT when cwnd was last full
	peak         uint32  // the largest flight of the round that ends at peakUntil
	peakUntil    seg.Seq
	counted      uint32 // bytes_acked of RFC 3465 §2.1
	cubic        cubic
	hystart      hystart
}

// initialWindow is RFC 6928 §2.
func initialWindow(mss uint16) uint32 {
	return min(10*uint32(mss), max(2*uint32(mss), 14600))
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

// grow is slow start and congestion avoidance by byte counting (MUST-19). A window
// that was not full does not grow (RFC 7661), except that slow start, as in Linux,
// takes it to twice what was used.
func (s *Stack) grow(c *conn, x *sender, a *feedback, limited bool) {
	// A SACK alone hints at loss and earns nothing, unless the path reorders.
	if x.reducingWindow() || a.delivered == 0 || a.acked == 0 && !c.has(reordering) {
		return
	}
	n := a.delivered
	if !c.has(sackOK) && x.phase == timedOut {
		n = min(a.acked, uint32(c.mss)) // RFC 3465 §2.3
	}
	divisor := uint32(1)
	if c.ssthresh == maxWindow && c.congestion == CUBIC {
		divisor = x.hystart.observe(c, a)
	}
	if !limited {
		x.cubic.pause(s.now)
		c.cwnd += min(n/divisor, excess(min(2*x.peak, c.ssthresh), c.cwnd))
		return
	}
	if c.cwnd < c.ssthresh {
		used := min(n/divisor, c.ssthresh-c.cwnd)
		c.cwnd += used
		if n -= used; c.cwnd < c.ssthresh || n == 0 {
			return
		}
	}
	if c.congestion == CUBIC {
		x.cubic.grow(c, s.now, n)
	} else if x.counted += n; x.counted >= c.cwnd {
		x.counted -= c.cwnd
		c.cwnd += uint32(c.mss)
	}
	c.cwnd = min(c.cwnd, maxWindow)
}

// lowerThreshold starts from cwnd, as Linux does, and not from FlightSize.
// RFC 9438 §4.6 allows that where an unused window does not grow.
func (g *growth) lowerThreshold(c *conn) {
	lowered := c.cwnd / 2
	if c.congestion == CUBIC {
		lowered = g.cubic.reduce(c.cwnd)
	}
	c.ssthresh, g.counted = max(lowered, 2*uint32(c.mss)), 0
}

// fallIdle is RFC 5681 §4.1, keeping some memory of the window (RFC 2861 §3).
func (s *Stack) fallIdle(c *conn) {
	if x := s.senders.at(c.sender); x.phase != open {
		x.endPhase(c)
	}
	s.releaseSender(c)
	c.ssthresh = max(c.ssthresh, c.cwnd-c.cwnd/4)
	c.cwnd = min(c.cwnd, initialWindow(c.mss))
}

// The constants of RFC 9438 §4.1.1.
const (
	cubicC     = 0.4
	cubicBeta  = 0.7
	cubicAlpha = 3 * (1 - cubicBeta) / (1 + cubicBeta)
)

// cubic is RFC 9438, with windows in octets.
type cubic struct {
	wMax, wEst, cwndPrior float64
	k                     float64 // seconds
	fraction              float64 // of an octet, carried over
	epoch, lastACK        Time
	running               bool
}

// reduce is §4.6 with the fast convergence of §4.7. It returns ssthresh.
func (u *cubic) reduce(cwnd uint32) uint32 {
	w := float64(cwnd)
	wMax := w
	if w < u.wMax {
		wMax = w * (1 + cubicBeta) / 2
	}
	*u = cubic{wMax: wMax, cwndPrior: w}
	return uint32(math.Round(w * cubicBeta))
}

// restart has the next epoch begin at its plateau (§4.8).
func (u *cubic) restart() { u.wMax, u.running = 0, false }

// pause leaves out of the epoch the time in which cwnd was not the limit (§4.2).
func (u *cubic) pause(now Time) {
	u.epoch += now - u.lastACK
	u.lastACK = now
}

// window is W_cubic(t).
func (u *cubic) window(t time.Duration, mss float64) float64 {
	d := t.Seconds() - u.k
	return cubicC*d*d*d*mss + u.wMax
}

func (u *cubic) grow(c *conn, now Time, acked uint32) {
	cwnd, mss := float64(c.cwnd), float64(c.mss)
	if !u.running {
		u.running, u.epoch, u.wEst, u.wMax = true, now, cwnd, max(u.wMax, cwnd)
		u.k = math.Cbrt((u.wMax - cwnd) / mss / cubicC)
	}
	u.lastACK = now
	share, alpha := min(float64(acked)/cwnd, 1), cubicAlpha
	if u.wEst >= u.cwndPrior {
		alpha = 1
	}
	u.wEst += alpha * mss * share
	t := now.Sub(u.epoch)
	if u.window(t, mss) < u.wEst { // §4.3
		c.cwnd = max(c.cwnd, uint32(min(u.wEst, maxWindow)))
		return
	}
	target := min(max(u.window(t+c.rtt.smoothed.duration(), mss), cwnd), 1.5*cwnd) // §4.4, §4.5
	whole, fraction := math.Modf((target-cwnd)*share + u.fraction)
	c.cwnd, u.fraction = c.cwnd+uint32(whole), fraction
}

// The constants of RFC 9406 §4.3.
const (
	hystartSamples   = 8
	hystartMinThresh = 4 * time.Millisecond
	hystartMaxThresh = 16 * time.Millisecond
	cssDivisor       = 4
	cssRounds        = 5
)

// hystart is HyStart++ (RFC 9406): it slows the first slow start, and then ends
// it, when a queue builds. A zero duration stands for the RFC's infinity.
type hystart struct {
	roundEnd                seg.Seq
	lastMin, currentMin     time.Duration
	baseline                time.Duration // set during conservative slow start
	samples, cautiousRounds uint32
}

// observe returns by how much slow start's growth is to be divided.
func (h *hystart) observe(c *conn, a *feedback) uint32 {
	if c.sndUna.After(h.roundEnd) {
		h.roundEnd, h.lastMin, h.currentMin, h.samples = c.sndNxt, h.currentMin, 0, 0
		if h.cautiousRounds++; h.baseline != 0 && h.cautiousRounds >= cssRounds {
			c.ssthresh = c.cwnd
		}
	}
	if a.timed {
		if h.samples++; h.currentMin == 0 || a.shortest < h.currentMin {
			h.currentMin = a.shortest
		}
	}
	switch {
	case h.samples < hystartSamples || h.lastMin == 0:
	case h.baseline == 0 && h.currentMin >= h.lastMin+min(max(h.lastMin/8, hystartMinThresh), hystartMaxThresh):
		h.baseline, h.cautiousRounds = h.currentMin, 0
	case h.currentMin < h.baseline:
		h.baseline = 0
	}
	if h.baseline != 0 {
		return cssDivisor
	}
	return 1
}
