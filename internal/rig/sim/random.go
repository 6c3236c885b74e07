package sim

import (
	"math"
	"math/rand/v2"
	"time"

	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

// dice draws the parts of a scenario.
type dice struct{ *rand.Rand }

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

// spread draws from a range so that each order of magnitude is as likely.
func spread[T int | int64 | float64 | time.Duration](d dice, least, most T) T {
	return T(float64(least) * math.Pow(float64(most)/float64(least), d.Float64()))
}

// sometimes returns v one time in n, and otherwise zero.
func sometimes[T any](d dice, n int, v T) (drawn T) {
	if d.oneIn(n) {
		drawn = v
	}
	return drawn
}

// Random returns the scenario of a seed. Each oddity is rare enough that most
// runs combine just a few.
func Random(seed uint64) Scenario {
	d := dice{rand.New(rand.NewPCG(seed, 0))}
	sc := Scenario{Seed: seed, Start: tcb.Time(d.Int64N(int64(1000 * time.Hour))), IPv6: d.oneIn(2)}
	sc.Strip = sometimes(d, 4, seg.OptSACKPermitted) | sometimes(d, 4, seg.OptTimestamps) | sometimes(d, 6, seg.OptWindowScale)
	sc.ClampMSS = uint16(sometimes(d, 8, spread(d, 20, 1400)))
	delay := spread(d, 10*time.Microsecond, 150*time.Millisecond)
	for side := range sc.Hosts {
		sc.Hosts[side], sc.Links[side] = d.host(), d.link(delay, sc.IPv6)
	}
	if sc.Hosts[Server].Limits.HalfOpen != 0 {
		sc.Hosts[Client].Options.KeepAlive = Watchful // nobody repeats a cookie whose ACK is lost
	}
	n := 1 + sometimes(d, 2, d.IntN(6))
	for range n {
		sc.Conns = append(sc.Conns, d.conn(sc.budget()/n, delay))
	}
	sc.Start += d.untilWrap(&sc, delay)
	if seed%8 == 0 {
		sc.Hosts[Client].MoveGap, sc.Hosts[Server].MoveGap = spread(d, 1, 50), spread(d, 1, 50)
	}
	sc.Hosts[Client].Merges, sc.Hosts[Server].Merges = seed%3 == 0, seed%3 == 0
	return sc
}

// budget is the most octets for one direction that keep the run short.
func (sc *Scenario) budget() int {
	segment := 1400
	if sc.ClampMSS != 0 {
		segment = int(sc.ClampMSS)
	}
	for _, h := range sc.Hosts {
		for _, buffer := range []int{h.Limits.SendBuffer, h.Limits.ReceiveBuffer} {
			if buffer != 0 {
				segment = min(segment, buffer/4)
			}
		}
	}
	return 1500 * segment
}

func (d dice) host() Host {
	return Host{
		MTU:    sometimes(d, 8, 9000),
		Batch:  sometimes(d, 3, spread(d, 10*time.Microsecond, 5*time.Millisecond)),
		Output: sometimes(d, 4, spread(d, 1, 64)),
		Options: tcb.Options{
			Nagle: d.oneIn(3), RequestECN: d.oneIn(3), Congestion: [...]tcb.Congestion{tcb.Reno, tcb.CUBIC, tcb.BBR}[d.IntN(3)],
			KeepAlive: sometimes(d, 8, Watchful),
		},
		Limits: tcb.Limits{
			Memory:        sometimes(d, 6, spread(d, 16<<10, 256<<10)),
			OutOfOrder:    sometimes(d, 10, spread(d, 1<<10, 64<<10)),
			SendBuffer:    sometimes(d, 6, spread(d, 1<<10, 128<<10)),
			ReceiveBuffer: sometimes(d, 4, spread(d, 1<<10, 256<<10)),
			HalfOpen:      sometimes(d, 4, 1),
			TimeWait:      sometimes(d, 10, 1),
		},
	}
}

func (d dice) link(delay time.Duration, ipv6 bool) Link {
	l := Link{
		Rate: spread[int64](d, 1e6, 1e10), Delay: delay, Queue: spread(d, 3<<10, 1<<20),
		Mark:      sometimes(d, 2, spread(d, 1<<10, 64<<10)),
		Loss:      sometimes(d, 2, spread(d, 0.002, 0.3)),
		Reorder:   sometimes(d, 4, spread(d, 0.005, 0.5)),
		Duplicate: sometimes(d, 5, spread(d, 0.005, 0.3)),
		Corrupt:   sometimes(d, 6, spread(d, 0.002, 0.1)),
		Jitter:    spread(d, delay/10, min(100*delay, 2*time.Second)),
	}
	if d.oneIn(6) {
		least := 576
		if ipv6 {
			least = 1280
		}
		l.MTU, l.BlackHole = least+d.IntN(1500-least), d.oneIn(3)
	}
	for range sometimes(d, 5, 1+d.IntN(3)) {
		l.Outages = append(l.Outages, Outage{spread(d, delay, 100*delay), spread(d, delay, 20*time.Second)})
	}
	return l
}

func (d dice) conn(budget int, delay time.Duration) Conn {
	c := Conn{At: sometimes(d, 2, spread(d, delay, 20*delay)), Simultaneous: d.oneIn(8)}
	c.Apps = [2]App{d.app(budget), d.app(budget)}
	for side := range c.Apps {
		a, incoming := &c.Apps[side], c.Apps[1-side].Bytes
		if d.oneIn(4) {
			a.StallEvery, a.Stall = 1+incoming/spread(d, 1, 20), spread(d, time.Millisecond, 15*time.Second)
		}
		a.AbortAt = sometimes(d, 40, d.IntN(incoming+1))
		moment := func() time.Duration { return spread(d, delay/4, 200*delay) }
		a.AbortAfter, a.ReleaseAfter = sometimes(d, 30, moment()), sometimes(d, 20, moment())
		a.PauseAfter, a.PauseFor = sometimes(d, 5, moment()), spread(d, delay, time.Minute)
		a.KeepsUnread = d.oneIn(2)
	}
	if c.Apps[Client].Close == AfterPeer && c.Apps[Server].Close == AfterPeer {
		c.Apps[d.IntN(2)].Close = HalfClose
	}
	return c
}

func (d dice) app(budget int) App {
	a := App{Close: Closing(d.IntN(3)), Urgent: d.oneIn(12)}
	switch d.IntN(8) {
	case 0:
	case 1, 2, 3:
		a.Bytes = spread(d, 1, budget)
	default:
		a.Bytes = spread(d, budget/50, budget)
	}
	if d.oneIn(2) {
		a.WriteSize = spread(d, 1, 64<<10)
		a.WritePause = sometimes(d, 2, spread(d, time.Microsecond, 500*time.Millisecond))
		a.Bytes = min(a.Bytes, 300*a.WriteSize)
	}
	a.Lead = sometimes(d, 5, 1+a.Bytes/spread(d, 1, 100))
	return a
}

// untilWrap often returns by how much to put off the start so that the sequence
// numbers or timestamps of one end of the first connection wrap soon after it.
func (d dice) untilWrap(sc *Scenario, delay time.Duration) tcb.Time {
	side := Side(d.IntN(2))
	switch d.IntN(4) {
	case 0:
		const tick = 4 * time.Microsecond
		lead := seg.Seq(d.IntN(sc.Conns[0].Apps[side].Bytes + 2))
		return tcb.Time(-sc.firstSyn(side).Seq-lead) * tcb.Time(tick)
	case 1:
		lead := seg.Timestamp(spread(d, delay, 50*delay).Milliseconds() + 1)
		return tcb.Time(-sc.firstSyn(side).TSVal-lead) * tcb.Time(time.Millisecond)
	}
	return 0
}

// firstSyn asks a scratch stack for the numbers that a side would start with.
func (sc *Scenario) firstSyn(side Side) *seg.Segment {
	h := &host{side: side}
	s := tcb.New(sc.Start.Add(sc.Conns[0].At), h, h, sc.config(side))
	if _, err := s.Connect(tcb.Active{Local: sc.socket(side, 0), Remote: sc.socket(side.other(), 0)}); err != nil {
		panic(err)
	}
	return s.Output(nil)
}
