package tcb

import (
	"testing"
	"time"
)

const (
	keptRTT       = 5 * time.Millisecond
	keptBandwidth = 5e6
	keptWindow    = 50_000
)

// keptAlive returns an idle connection on which BBR has measured 40 Mbit/s.
func keptAlive(t *testing.T) *dialogue {
	t.Helper()
	d := startIn(t, Established, fixture{rtt: keptRTT, options: Options{Congestion: BBR}})
	c := d.s.lookup(d.h)
	c.cwnd, c.ssthresh = keptWindow, keptWindow/2
	return d
}

// exchange writes messages 1 ms apart, has them acknowledged at once, and falls idle.
func (d *dialogue) exchange(ackAfter time.Duration, sizes ...int) {
	d.t.Helper()
	for i, n := range sizes {
		d.pass(time.Duration(min(i, 1)) * time.Millisecond)
		d.write(n)
	}
	d.pass(ackAfter)
	d.drain()
	d.send("<ACK=%d>", d.written+1)
	d.wait(1200 * time.Millisecond)
	wantEqual(d.t, "senders", d.s.senders.used(), 0)
}

func (d *dialogue) expectKept(rtt time.Duration) {
	d.t.Helper()
	st := d.status()
	wantNear(d.t, "the bandwidth", float64(st.Bandwidth), keptBandwidth, keptBandwidth/100)
	wantNear(d.t, "the least round trip in µs", float64(st.MinRTT.Microseconds()), float64(rtt.Microseconds()), 1)
	wantNear(d.t, "cwnd", float64(st.CongestionWindow), 2*keptBandwidth*rtt.Seconds(), 100)
}

func TestDelayedACKsDoNotInflateBBR(t *testing.T) {
	d := keptAlive(t)
	for range 5 {
		d.exchange(44*time.Millisecond, 100, 100)
		d.expectKept(keptRTT)
		d.exchange(keptRTT, 100)
		d.expectKept(keptRTT)
	}
}

func TestShorterRoundTripKeepsBBRsBandwidth(t *testing.T) {
	for _, sizes := range [][]int{{100}, {100, 100}} {
		d := keptAlive(t)
		d.exchange(keptRTT/2, sizes...)
		wantNear(t, "the bandwidth", float64(d.status().Bandwidth), keptBandwidth, keptBandwidth/100)
		if cwnd := d.status().CongestionWindow; cwnd > keptWindow*2/3 {
			t.Errorf("cwnd is %d for half the round trip", cwnd)
		}
	}
}

func TestLongMessageShowsBBRALongerPath(t *testing.T) {
	d := keptAlive(t)
	for range 3 {
		d.exchange(44*time.Millisecond, 20_000)
		d.expectKept(44 * time.Millisecond)
		d.exchange(keptRTT, 100)
		d.expectKept(keptRTT)
	}
}

// The peer's ACKs take half as long again, except in ProbeRTT.
func TestMinRTTNeverTakesAQueuedSample(t *testing.T) {
	d := startIn(t, Established, fixture{options: Options{Congestion: BBR}})
	c, from := d.s.lookup(d.h), d.now
	d.onEvent = func(Event) { d.offer(maxBacklog + 1) }
	var probes []float64
	for wasProbing := false; d.now.Sub(from) < 23*time.Second; {
		d.offer(maxBacklog + 1)
		sent, b := d.drain(), d.s.models.at(d.s.senderOf(c).model)
		wantNear(t, "minRTT in ms", b.minRTT.Seconds()*1000, 100, 1)
		probing, rtt := b.state == bbrProbeRTT, fixtureRTT*3/2
		if probing {
			rtt = fixtureRTT
		}
		if probing && !wasProbing {
			probes = append(probes, d.now.Sub(from).Seconds())
		}
		wasProbing = probing
		d.wait(rtt)
		last := sent[len(sent)-1]
		d.arrive("<ACK=%d>", last.Seq.Add(last.Len()))
	}
	d.drain()
	wantEqual(t, "probes", len(probes), 4)
	for i := 1; i < len(probes); i++ {
		wantNear(t, "seconds between probes", probes[i]-probes[i-1], 5.5, 0.4)
	}
}
