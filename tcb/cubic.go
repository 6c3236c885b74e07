package tcb

import (
	"math"
	"time"
)

// cubicAlgorithm is RFC 9438. It leaves the first slow start by HyStart.
type cubicAlgorithm struct{ lossBased }

func (cubicAlgorithm) acknowledged(s *Stack, c *conn, x *sender, a progress) {
	if !x.mayGrow(c, &a) {
		return
	}
	divisor := uint32(1)
	if c.ssthresh == maxWindow {
		divisor = x.hystart.observe(c, s.now, &a)
	}
	if !a.limited {
		x.cubic.pause(s.now)
	}
	if n := x.slowStart(c, &a, divisor); n > 0 {
		x.cubic.grow(c, s.now, n)
		c.cwnd = min(c.cwnd, maxWindow)
	}
}

func (cubicAlgorithm) congested(_ *Stack, c *conn, x *sender, why signal) {
	if x.phase == open {
		x.undo.cubic = x.cubic
	}
	if x.owesReduction(c, why) {
		x.lowerThreshold(c, x.cubic.reduce(c.cwnd))
	}
	if x.closeWindow(c, why); why == signalTimeout {
		x.cubic.restart()
	}
}

func (cubicAlgorithm) undone(_ *Stack, _ *conn, x *sender) { x.cubic = x.undo.cubic }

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
