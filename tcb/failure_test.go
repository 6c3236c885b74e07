package tcb

import (
	"testing"
	"time"
)

// roundTripOf has ten octets acknowledged after the given time.
func (d *dialogue) roundTripOf(rtt time.Duration) {
	d.t.Helper()
	d.write(10)
	d.expect("SEND", "<DATA=10>")
	d.wait(rtt)
	d.send("<ACK=%d>", d.written+1)
}

// MUST-18.
func TestRTOFollowsRFC6298AndKarn(t *testing.T) {
	d := startIn(t, Established, fixture{rtt: 800 * time.Millisecond})
	wantEqual(t, "RTO after the first sample", d.status().RTO, (800+4*400)*time.Millisecond)
	d.roundTripOf(1600 * time.Millisecond)
	const rto = (900 + 4*500) * time.Millisecond
	wantEqual(t, "RTO after the second", d.status().RTO, rto)

	d.write(10)
	d.expect("SEND", "<DATA=10>")
	d.expectAfter(rto, "no ACK came", "<DATA=10>")
	d.wait(time.Millisecond)
	d.send("<ACK=21>")
	wantEqual(t, "SRTT after an ambiguous ACK", d.status().RTT, 900*time.Millisecond)
	wantEqual(t, "RTO after an ambiguous ACK", d.status().RTO, 2*rto)
	d.roundTripOf(900 * time.Millisecond)
	wantEqual(t, "RTO after a clean sample", d.status().RTO.Round(time.Millisecond), (900+4*375)*time.Millisecond)
}

// MUST-19.
func TestSlowStartAvoidanceAndBackoff(t *testing.T) {
	d := startIn(t, Established, fixture{options: Options{Congestion: Reno}})
	acked := 1
	round := func() int {
		d.offer(maxBacklog)
		sent := d.drain()
		d.pass(fixtureRTT)
		for range sent {
			acked += 1000
			d.arrive("<ACK=%d>", acked)
		}
		return len(sent)
	}
	wantEqual(t, "the initial window", round(), 10)
	wantEqual(t, "segments in the second round", len(d.drain()), 20)
	for i, rto := 0, d.status().RTO; i < 2; i++ {
		d.expectAfter(rto<<i, "exponential backoff", "<SEQ=10001><DATA=1000>")
	}
	acked = 30001
	d.send("<ACK=%d>", acked)
	wantEqual(t, "slow-start threshold", d.status().SlowStartThreshold, 10_000)
	last := round()
	for last < 11 {
		last = max(round(), last+1)
	}
	for i := 1; i <= 3; i++ {
		wantEqual(t, "segments in a round of congestion avoidance", round(), last+i)
	}
	d.drain()
}

// unanswered returns a connection whose ten octets the peer will not acknowledge.
func unanswered(t *testing.T, o Options) *dialogue {
	d := startIn(t, Established, fixture{options: o})
	d.write(10)
	d.expect("SEND", "<DATA=10>")
	return d
}

// timeUntilClosed lets the peer stay silent until the connection ends.
func (d *dialogue) timeUntilClosed(limit time.Duration) time.Duration {
	from := d.now
	d.runUntil(from.Add(limit), func() bool { return d.s.lookup(d.h) == nil })
	d.drain()
	return d.now.Sub(from).Round(time.Millisecond)
}

// MUST-20, MUST-47, SHLD-9, SHLD-10, SHLD-11.
func TestR1AdvisesAndR2Closes(t *testing.T) {
	d := unanswered(t, Options{})
	for i := range 3 {
		d.noEvent("R1 is not reached")
		wantEqual(t, "negative advice before R1", len(d.suspects), 0)
		d.expectAfter(fixtureRTO<<i, "no ACK came", "<SEQ=1><DATA=10>")
	}
	d.expectEvent(EventSoftError, ErrRetransmitting)
	wantEqual(t, "negative advice at R1", len(d.suspects), 1)
	wantEqual(t, "its subject", d.suspects[0], d.flow.Src)
	wantEqual(t, "time until R2", d.timeUntilClosed(time.Hour), 5*time.Minute-7*fixtureRTO)
	d.expectEvent(EventClosed, ErrTimeout)
}

// MUST-21.
func TestR2IsSetPerConnection(t *testing.T) {
	wantEqual(t, "set at OPEN", unanswered(t, Options{UserTimeout: 7 * time.Second}).timeUntilClosed(time.Hour), 7*time.Second)

	d := unanswered(t, Options{})
	d.ok(d.s.SetOptions(d.h, Options{UserTimeout: 100 * time.Millisecond}))
	wantEqual(t, "set later", d.timeUntilClosed(time.Hour), 100*time.Millisecond)

	d = unanswered(t, Options{UserTimeout: -1})
	d.timeUntilClosed(24 * time.Hour)
	d.send("<ACK=11>")
	wantEqual(t, "soft error after progress", d.status().SoftError, nil)
	d.expectAlive()
}

func TestUserTimeoutCountsFromTheLastProgress(t *testing.T) {
	d := startIn(t, Established, fixture{options: Options{UserTimeout: 250 * time.Millisecond}})
	d.wait(time.Hour)
	d.write(3000)
	d.expectData("SEND", 1, 3001)
	for _, ack := range []int{1001, 2001} {
		d.wait(200 * time.Millisecond)
		d.send("<ACK=%d>", ack)
	}
	wantEqual(t, "time until closed", d.timeUntilClosed(time.Hour), 250*time.Millisecond)
}

func TestAStallDoesNotCountTowardsTheUserTimeout(t *testing.T) {
	const timeout = 10 * time.Second
	d := unanswered(t, Options{UserTimeout: timeout})
	d.now = d.now.Add(time.Hour)
	d.expect("the peer has had no second chance", "<SEQ=1><DATA=10>")
	wantEqual(t, "time until closed", d.timeUntilClosed(time.Hour), timeout-fixtureRTO)
}

func TestUserTimeoutOverridesAnsweredProbes(t *testing.T) {
	d := startIn(t, Established, fixture{options: Options{UserTimeout: 10 * time.Second}})
	d.send("<WND=0>")
	d.write(10)
	d.answerProbes(9*time.Second, 1)
	d.expectAfter(700*time.Millisecond, "the user asked for a limit", "<CTL=RST,ACK>")
}

// SHLD-20.
func TestSoftErrorsCanBeTurnedOff(t *testing.T) {
	d := unanswered(t, Options{NoSoftErrors: true})
	d.send("<ICMP=3/1><SEQ=1>")
	d.pass(10 * time.Second)
	d.drain()
	d.noEvent("reports are off")
	wantEqual(t, "the status", d.status().SoftError, error(ErrHostUnreachable))
}

func TestSoftErrorsMayBeIgnored(t *testing.T) {
	d := unanswered(t, Options{})
	d.send("<ICMP=3/1><SEQ=1>")
	d.pass(10 * time.Second)
	d.drain()
	wantEqual(t, "reports that the user ignores", len(d.events), 2)
	d.write(10)
	d.arrive("<ACK=11>")
	d.expect("no call fails on their account", "<SEQ=11><DATA=10>")

	d.events = nil
	d.ok(d.s.Release(d.h))
	d.pass(time.Minute)
	d.drain()
	d.noEvent("a released connection reports none")
}

// MUST-24, MUST-25.
func TestKeepAliveIsOffUnlessAskedFor(t *testing.T) {
	d := startIn(t, Established, fixture{})
	other := d.another().reach(Established)
	d.silentFor(30*24*time.Hour, "off by default")
	d.ok(d.s.SetOptions(d.h, Options{KeepAlive: KeepAlive{Enable: true}}))
	d.expect("turned on", "<SEQ=0><ACK=1>")
	d.ok(d.s.SetOptions(d.h, Options{}))
	d.silentFor(30*24*time.Hour, "turned off")
	other.silence("the other connection keeps its setting")
}

// MUST-27, MUST-28, SHLD-12.
func TestKeepAliveInterval(t *testing.T) {
	for idle, want := range map[time.Duration]time.Duration{0: 2 * time.Hour, 10 * time.Second: 10 * time.Second} {
		d := startIn(t, Established, fixture{options: Options{KeepAlive: KeepAlive{Enable: true, Idle: idle}}})
		for range 20 {
			d.expectAfter(want, "idle", "<SEQ=0><ACK=1><DATA=0>")
			d.send("<ACK=1>")
		}
		d.noEvent("the peer answers")
	}
}

// MUST-26.
func TestKeepAliveOnlyWhenIdle(t *testing.T) {
	d := startIn(t, Established, fixture{options: Options{KeepAlive: KeepAlive{Enable: true, Idle: 10 * time.Second}}})
	for range 3 {
		d.silentFor(9*time.Second, "the peer was heard")
		d.send("<ACK=1>")
	}
	d.write(10)
	d.pass(2 * time.Minute)
	for _, out := range d.drain() {
		wantEqual(t, "octets in a segment while data is outstanding", len(out.Payload), 10)
	}
}

// MUST-29.
func TestOneLostKeepAliveEndsNothing(t *testing.T) {
	for count, probes := range map[int]int{0: 9, 1: 2, 3: 3} {
		d := startIn(t, Established, fixture{options: Options{KeepAlive: KeepAlive{true, time.Minute, time.Second, count}}})
		d.expectAfter(time.Minute, "idle", "<SEQ=0>")
		for range probes - 1 {
			d.expectAfter(time.Second, "no answer", "<SEQ=0>")
		}
		d.expectAfter(time.Second, "none was answered", "<SEQ=1><CTL=RST,ACK>")
		d.expectEvent(EventClosed, ErrTimeout)
	}
}
