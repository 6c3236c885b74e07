package tcb

import (
	"errors"
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"
)

// userCalls are all that take a handle.
var userCalls = map[string]func(d *dialogue) error{
	"Send":          func(d *dialogue) error { return d.trySend(d.s.Send) },
	"SendUrgent":    func(d *dialogue) error { return d.trySend(d.s.SendUrgent) },
	"Receive":       func(d *dialogue) error { return d.s.Receive(d.h) },
	"Pause":         func(d *dialogue) error { return d.s.Pause(d.h) },
	"Close":         func(d *dialogue) error { return d.s.Close(d.h) },
	"Release":       func(d *dialogue) error { return d.s.Release(d.h) },
	"Abort":         func(d *dialogue) error { return d.s.Abort(d.h) },
	"Flush":         func(d *dialogue) error { _, err := d.s.Flush(d.h); return err },
	"Status":        func(d *dialogue) error { _, err := d.s.Status(d.h); return err },
	"Options":       func(d *dialogue) error { _, err := d.s.Options(d.h); return err },
	"SetOptions":    func(d *dialogue) error { return d.s.SetOptions(d.h, Options{Nagle: true}) },
	"KeepUnread":    func(d *dialogue) error { return d.s.KeepUnread(d.h) },
	"AwaitDelivery": func(d *dialogue) error { return d.s.AwaitDelivery(d.h) },
	"SetTimer":      func(d *dialogue) error { return d.s.SetTimer(d.h, d.now.Add(time.Second)) },
}

func (d *dialogue) trySend(send func(Handle, []byte) (int, error)) error {
	n, err := send(d.h, d.nextOctets(10))
	d.written += n
	return err
}

// RFC 9293 §3.10.1 to §3.10.6. An outcome is the error, the control bits of what
// is sent, and the new state. Neither a listener nor TIME-WAIT has a handle,
// except that unread data keeps one alive, as it does here.
func TestEveryCallInEveryState(t *testing.T) {
	states := []State{Closed, Listen, SynSent, SynReceived, Established, FinWait1, FinWait2, CloseWait, Closing, LastAck, TimeWait}
	names := map[error]string{nil: "ok", ErrNoConnection: "none", ErrExists: "exists", ErrClosing: "closing"}
	for call, row := range map[string]string{
		"Open":       "ok:SYN>SYN-SENT ok:SYN>SYN-SENT exists exists exists exists exists exists exists exists exists",
		"Send":       "none none ok ok ok:PSH,ACK closing closing ok:PSH,ACK closing closing closing",
		"SendUrgent": "none none ok ok:URG,ACK ok:PSH,URG,ACK closing closing ok:PSH,URG,ACK closing closing closing",
		"Receive":    "none none ok ok ok ok ok closing closing closing ok",
		"Close":      "none none ok>CLOSED ok ok:FIN,ACK>FIN-WAIT-1 closing closing ok:FIN,ACK>LAST-ACK closing closing closing",
		"Release":    "none none ok>CLOSED ok ok:FIN,ACK>FIN-WAIT-1 ok ok ok:FIN,ACK>LAST-ACK ok ok ok",
		"Abort": "none none ok>CLOSED ok:RST,ACK>CLOSED ok:RST,ACK>CLOSED ok:RST,ACK>CLOSED ok:RST,ACK>CLOSED " +
			"ok:RST,ACK>CLOSED ok>CLOSED ok>CLOSED ok",
		"Flush":  "none none ok ok ok ok ok ok ok ok ok",
		"Status": "none none ok ok ok ok ok ok ok ok ok",
	} {
		for i, state := range states {
			d := withHandleIn(t, state)
			do := userCalls[call]
			if call == "Open" {
				do = openAgain
			}
			got := names[do(d)]
			for _, out := range d.drain() {
				got += ":" + out.Flags.String()
			}
			if after := d.s.stateOf(&d.flow); after != state {
				got += ">" + after.String()
			}
			if want := strings.Fields(row)[i]; got != want {
				t.Errorf("%s in %v: got %s, want %s", call, state, got, want)
			}
		}
	}
}

func openAgain(d *dialogue) error {
	h, err := d.s.Connect(d.activeOpen())
	if err == nil {
		d.adopt(h)
	}
	return err
}

func withHandleIn(t *testing.T, state State) *dialogue {
	d := newDialogue(t, fixture{active: true})
	if state == TimeWait {
		d.reach(FinWait2).appetite = 0
		d.send("<DATA=10><CTL=FIN,ACK>")
		d.drain()
	} else {
		d.reach(state)
	}
	if d.h != 0 {
		wantEqual(t, "STATUS", d.status().State, state)
	}
	return d
}

func TestStatus(t *testing.T) {
	d := startIn(t, Established, fixture{window: 2000, with: sackOK})
	d.appetite = 30
	d.send("<DATA=100>")
	d.write(5000)
	d.expectData("the window", 1, 2001)
	wantEqual(t, "STATUS", d.status(), Status{
		State: Established, Local: localOf(&d.flow), Remote: remoteOf(&d.flow),
		SendWindow: 2000, ReceiveWindow: 65435, CongestionWindow: 10_000, MSS: 1000, PathMTU: 1500,
		RTT: fixtureRTT, RTTVariation: fixtureRTT / 2, MinRTT: fixtureRTT, RTO: fixtureRTO, PacingRate: 400_000,
		Unacknowledged: 2000, Unsent: 3000, Unread: 70, SACK: true,
	})
}

func TestOptionsComeBackAsSet(t *testing.T) {
	want := Options{true, time.Minute, KeepAlive{true, time.Hour, time.Second, 4}, 7, 46, Reno, true, true}
	d := startIn(t, Established, fixture{options: want})
	got, err := d.s.Options(d.h)
	d.ok(err)
	wantEqual(t, "options", got, want)
}

// MAY-14.
func TestFlushDiscardsWhatLiesBeyondTheWindow(t *testing.T) {
	d := startIn(t, Established, fixture{window: 2400})
	d.write(9000)
	d.expectData("the full segments", 1, 2001)
	n, err := d.s.Flush(d.h)
	d.ok(err)
	wantEqual(t, "octets flushed", n, 6600)
	d.written -= n
	d.expect("the rest of the window", "<SEQ=2001><DATA=400>")
	d.send("<ACK=2401>")
	d.expectAlive()
}

func TestAbortSendsNothingButTheReset(t *testing.T) {
	d := startIn(t, Established, fixture{window: 2000})
	d.write(5000)
	d.expectData("the window", 1, 2001)
	d.ok(d.s.Abort(d.h))
	wantEqual[error](t, "SEND before the last event", userCalls["Send"](d), ErrAborted)
	d.expect("at SND.NXT", "<SEQ=2001><CTL=RST,ACK>")
	d.expectEvent(EventClosed, ErrAborted)

	d = startIn(t, CloseWait, fixture{window: 2000})
	d.write(5000)
	d.ok(d.s.Close(d.h))
	d.expectData("the window", 1, 2001)
	d.ok(d.s.Abort(d.h))
	d.expect("LAST-ACK, but the peer has not had our FIN", "<CTL=RST,ACK>")
}

func TestPauseHoldsBackDataAndTheFIN(t *testing.T) {
	d := startIn(t, Established, fixture{})
	d.ok(d.s.Pause(d.h))
	d.send("<DATA=10><CTL=FIN,ACK>")
	d.expect("both are acknowledged", "<ACK=12>")
	d.noEvent("paused")
	wantEqual(t, "octets delivered", d.consumed, 0)
	d.readAll()
	wantEqual(t, "octets delivered", d.consumed, 10)
	d.expectEvent(EventPeerClosed, nil)
}

func TestUserTimer(t *testing.T) {
	d := startIn(t, Established, fixture{})
	for _, after := range []time.Duration{time.Hour, time.Second, time.Minute} {
		d.ok(d.s.SetTimer(d.h, d.now.Add(after)))
	}
	d.wait(time.Minute - timerSlack)
	d.noEvent("the last setting counts")
	d.wait(2 * timerSlack)
	d.expectEvent(EventTimer, nil)
	d.ok(d.s.SetTimer(d.h, d.now))
	d.ok(d.s.SetTimer(d.h, Never))
	d.wait(2 * time.Hour)
	d.noEvent("stopped")
}

func TestStaleHandleNeverReachesAnotherConnection(t *testing.T) {
	d := startIn(t, Established, fixture{})
	d.send("<CTL=RST>")
	stale := d.h
	heir := d.another().reach(Established)
	wantEqual(t, "the slot", heir.h.Index(), stale.Index())
	for _, d.h = range []Handle{stale, stale + 1<<32, heir.h + 1, 0, 1<<64 - 1} {
		for name, call := range userCalls {
			wantEqual[error](t, name, call(d), ErrNoConnection)
		}
	}
	heir.expectAlive()
}

func TestErrorsUnwrapToErrnos(t *testing.T) {
	for e := ErrNoConnection; e <= ErrProtocol; e++ {
		var errno syscall.Errno
		if !errors.As(e, &errno) || errno == 0 || e.Error() == "" {
			t.Errorf("error %d lacks a text or an errno", e)
		}
	}
	wantEqual(t, "a reset", errors.Is(ErrReset, syscall.ECONNRESET), true)
}

// Every call is made from every callback of a connection's life. The harness
// checks the stream and that all comes back.
func TestCallsFromInsideCallbacks(t *testing.T) {
	const callbacks = 9
	for name, call := range userCalls {
		for at := range callbacks {
			t.Run(fmt.Sprintf("%s/%d", name, at), func(t *testing.T) {
				d, n := newDialogue(t, limitedTo(Limits{SendBuffer: 2000})), 0
				hook := func() {
					if n++; n == at+1 {
						_ = call(d) // any error is fine
					}
				}
				d.onEvent, d.onDeliver = func(Event) { hook() }, func([]byte) { hook() }
				d.liveALife()
				wantEqual(t, "the call was made", n > at, true)
				for i, e := range d.events {
					wantEqual(t, "the first event alone is Established", e.event == EventEstablished, i == 0)
					wantEqual(t, "the last event alone is Closed", e.event == EventClosed, i == len(d.events)-1)
				}
			})
		}
	}
}

// liveALife causes every kind of callback, whatever the stack answers.
func (d *dialogue) liveALife() {
	step := func(format string, args ...any) {
		d.arrive(format, args...)
		d.drain()
	}
	d.reach(SynReceived)
	step("<SEQ=1><ACK=1><CTL=URG,ACK><UP=5><DATA=10>")
	step("<SEQ=21><DATA=10>")
	step("<SEQ=11><DATA=10>")
	n, _ := d.s.Send(d.h, d.nextOctets(3000))
	d.written += n
	d.drain()
	step("<ICMP=3/1><SEQ=1>")
	step("<ACK=%d>", d.written+1)
	step("<CTL=FIN,ACK>")
	_ = d.s.Close(d.h)
	d.drain()
	step("<ACK=%d>", d.written+2)
	_ = d.s.Abort(d.h)
	d.drain()
}

func TestDeliveredDataSurvivesAnAbort(t *testing.T) {
	d := startIn(t, Established, fixture{})
	other := d.another().reach(Established)
	d.appetite = 0
	d.send("<DATA=1000>")
	other.expectAlive() // so that the two streams differ
	d.onDeliver = func(data []byte) {
		d.ok(d.s.Abort(d.h))
		other.write(1000)
		wantEqual(t, "the data is intact", isStream(1, data), true)
	}
	d.readAll()
	d.expect("ABORT", "<CTL=RST,ACK>")
	other.expect("SEND", "<DATA=1000>")
}

func TestReopenFromTheLastEvent(t *testing.T) {
	d := startIn(t, Established, fixture{active: true})
	var next Handle
	d.onEvent = func(Event) {
		var err error
		next, err = d.s.Connect(d.activeOpen())
		d.ok(err)
	}
	d.send("<CTL=RST>")
	d.adopt(next)
	d.expect("the same sockets are free", "<CTL=SYN>")
}
