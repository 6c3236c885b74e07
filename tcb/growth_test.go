package tcb

import (
	"math"
	"testing"
	"time"
)

// bulkFlow sends as much as it may to a peer with a huge window, which
// acknowledges a round of segments one by one.
type bulkFlow struct {
	*dialogue
	flight []sentSegment
}

func startBulk(t *testing.T, algorithm Congestion) *bulkFlow {
	t.Helper()
	b := &bulkFlow{dialogue: startIn(t, Established, fixture{with: scaleOK | ecnOK, shift: 10, options: Options{Congestion: algorithm}})}
	b.onEvent = func(Event) { b.offer(maxBacklog) }
	b.offer(maxBacklog + 1)
	b.flight = b.drain()
	return b
}

// round returns cwnd, in segments, after one round trip.
func (b *bulkFlow) round(rtt time.Duration, ctl string) float64 {
	b.pass(rtt)
	acked := b.flight
	b.flight = nil
	for _, s := range acked {
		b.send("<ACK=%d><CTL=%s>", s.Seq.Add(s.Len()), ctl)
		b.flight = append(b.flight, b.drain()...)
	}
	return float64(b.status().CongestionWindow) / fixtureMSS
}

// congest has one round marked, and returns ssthresh in segments.
func (b *bulkFlow) congest() float64 {
	b.round(fixtureRTT, "ACK,ECE")
	return float64(b.status().SlowStartThreshold) / fixtureMSS
}

func wantNear(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if math.Abs(got-want) > tolerance {
		t.Fatalf("%s: got %.1f, want %.1f ± %.1f", what, got, want, tolerance)
	}
}

// RFC 6928 §2.
func TestInitialWindowIsTenSegmentsOr14600Octets(t *testing.T) {
	for mss, segments := range map[int]int{536: 10, 1460: 10, 2000: 7, 8960: 2} {
		d := startIn(t, Established, fixture{mss: mss, mtu: 9000})
		d.write(50000)
		d.expectData("the initial window", 1, segments*mss+1)
	}
}

// RFC 3465.
func TestSlowStartCountsOctetsAndNotACKs(t *testing.T) {
	d := withFlight(t, fixture{}, 40000)
	d.send("<ACK=2001>")
	d.expectData("a delayed ACK earns as much as two", 10001, 14001)
	for ack := 2002; ack < 2100; ack++ {
		d.send("<ACK=%d>", ack)
	}
	d.expectWindows(12098, 0)
}

func TestUnusedWindowDoesNotGrow(t *testing.T) {
	d := startIn(t, Established, fixture{})
	for first := 1; first < 50000; first += 2000 {
		for _, seq := range []int{first, first + 1000} {
			d.write(1000)
			d.expect("SEND", "<SEQ=%d><DATA=1000>", seq)
			d.wait(time.Millisecond)
		}
		d.send("<ACK=%d>", first+2000)
	}
	d.expectWindows(10000, 0)
}

// RFC 5681 §4.1.
func TestWindowRestartsAfterIdle(t *testing.T) {
	for idle, cwnd := range map[time.Duration]int{fixtureRTT: 20000, time.Second: 10000} {
		d := withFlight(t, fixture{}, 11000)
		d.send("<ACK=10001>")
		d.expectData("the rest", 10001, 11001)
		d.wait(fixtureRTT)
		d.send("<ACK=11001>")
		d.wait(idle)
		d.write(40000)
		d.expectData("the window after a pause of "+idle.String(), 11001, 11001+cwnd)
	}
}

// RFC 2861 §3.1.
func TestIdleWindowIsHalvedForEachRTO(t *testing.T) {
	b := startBulk(t, CUBIC)
	b.round(fixtureRTT, "ACK")
	b.round(fixtureRTT, "ACK")
	for b.onEvent = nil; len(b.flight) > 0; {
		b.round(fixtureRTT, "ACK")
	}
	st := b.status()
	for cwnd := st.CongestionWindow / 2; cwnd > 5000; cwnd /= 2 {
		b.wait(st.RTO + timerSlack)
		wantEqual(t, "cwnd", b.status().CongestionWindow, max(cwnd, 10_000))
		wantEqual(t, "senders", b.s.senders.used(), 0)
	}
	wantEqual(t, "the next deadline", b.s.Deadline(), Never)
}

// RFC 5681 §3.1.
func TestRenoHalvesAndThenAddsASegmentEachRoundTrip(t *testing.T) {
	b := startBulk(t, Reno)
	wantEqual(t, "cwnd after one round", b.round(fixtureRTT, "ACK"), 20)
	wantEqual(t, "cwnd after two", b.round(fixtureRTT, "ACK"), 40)
	wantEqual(t, "ssthresh", b.congest(), 20)
	for i := range 10 {
		wantEqual(t, "cwnd", b.round(fixtureRTT, "ACK"), float64(20+i))
	}
}

// RFC 9438 §4.2 and §4.6.
func TestCUBICFollowsItsCurveThroughTheOldMaximum(t *testing.T) {
	b := startBulk(t, CUBIC)
	for b.round(fixtureRTT, "ACK") < 160 {
	}
	wantEqual(t, "ssthresh", b.congest(), 0.7*160)
	k := math.Cbrt(0.3 * 160 / 0.4)
	for i := range 90 {
		cwnd, seconds := b.round(fixtureRTT, "ACK"), float64(i)*fixtureRTT.Seconds()
		wantNear(t, "cwnd", cwnd, 0.4*(seconds-k)*(seconds-k)*(seconds-k)+160, 2)
	}
}

// RFC 9438 §4.3.
func TestCUBICKeepsUpWithRenoOnShortPaths(t *testing.T) {
	b := startBulk(t, CUBIC)
	b.round(fixtureRTT, "ACK")
	b.round(fixtureRTT, "ACK")
	wantEqual(t, "ssthresh", b.congest(), 28)
	var cwnd float64
	for range 20 {
		cwnd = b.round(time.Millisecond, "ACK")
	}
	wantNear(t, "cwnd after 20 short round trips", cwnd, 28+20*0.529, 0.5)
}

// RFC 9438 §4.7.
func TestCUBICGivesWayAfterAnEarlyLoss(t *testing.T) {
	b := startBulk(t, CUBIC)
	for b.round(fixtureRTT, "ACK") < 640 {
	}
	b.congest()
	before := b.round(fixtureRTT, "ACK")
	b.congest()
	var cwnd float64
	for range int(math.Cbrt(0.15*before/0.4) / fixtureRTT.Seconds()) {
		cwnd = b.round(fixtureRTT, "ACK")
	}
	wantNear(t, "the plateau", cwnd, 0.85*before, 2)
}

// RFC 9406 §4.2.
func TestHyStartSlowsAndEndsSlowStartWhenDelayGrows(t *testing.T) {
	b := startBulk(t, CUBIC)
	b.round(fixtureRTT, "ACK")
	b.round(fixtureRTT, "ACK")
	queued := fixtureRTT + 20*time.Millisecond
	b.round(queued, "ACK")
	before := b.round(queued, "ACK")
	wantNear(t, "cwnd in conservative slow start", b.round(queued, "ACK"), 1.25*before, 1)
	wantEqual(t, "ssthresh", b.status().SlowStartThreshold, 0)
	for range 3 {
		b.round(queued, "ACK")
	}
	if b.status().SlowStartThreshold == 0 {
		t.Fatal("slow start goes on after five rounds of delay")
	}
}

func TestHyStartResumesWhenTheDelayWasBrief(t *testing.T) {
	b := startBulk(t, CUBIC)
	b.round(fixtureRTT, "ACK")
	b.round(fixtureRTT, "ACK")
	wantNear(t, "cwnd after a slow round", b.round(fixtureRTT+20*time.Millisecond, "ACK"), 40+7+33.0/4, 1)
	before := b.round(fixtureRTT, "ACK")
	wantNear(t, "cwnd", b.round(fixtureRTT, "ACK"), 2*before, 1)
}
