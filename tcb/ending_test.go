package tcb

import (
	"testing"
	"time"
)

// failures are the ways in which a connection ends against the application's will.
var failures = map[string]struct {
	cause func(d *dialogue)
	err   Error
}{
	"reset":   {func(d *dialogue) { d.send("<CTL=RST>") }, ErrReset},
	"timeout": {func(d *dialogue) { d.timeOutSending() }, ErrTimeout},
	"ICMP": {func(d *dialogue) {
		d.write(10)
		d.drain()
		d.send("<ICMP=3/1><SEQ=1>")
		d.timeOutSending()
	}, ErrHostUnreachable},
	"keep-alive": {func(d *dialogue) {
		d.ok(d.s.SetOptions(d.h, Options{KeepAlive: KeepAlive{true, time.Second, time.Second, 2}}))
		d.pass(4 * time.Second)
		d.drain()
	}, ErrTimeout},
}

func (d *dialogue) timeOutSending() {
	d.ok(d.s.SetOptions(d.h, Options{UserTimeout: time.Second, NoSoftErrors: true}))
	d.write(10)
	d.pass(time.Second + timerSlack)
	d.drain()
	if len(d.events) > 0 && d.events[0].event == EventSoftError {
		d.events = d.events[1:]
	}
}

// withUnread returns a paused connection that has acknowledged 1000 octets.
func withUnread(t *testing.T, state State, f fixture) *dialogue {
	t.Helper()
	d := startIn(t, state, f)
	d.ok(d.s.Pause(d.h))
	d.send("<DATA=1000>")
	d.expectAfter(shortAckDelay, "the data is acknowledged", "<ACK=1001>")
	return d
}

func TestAcknowledgedDataComesBeforeTheError(t *testing.T) {
	for name, f := range failures {
		t.Run(name, func(t *testing.T) {
			d := withUnread(t, Established, fixture{})
			f.cause(d)
			wantEqual[error](t, "SEND", userCalls["Send"](d), f.err)
			st := d.status()
			wantEqual[error](t, "STATUS", st.Err, f.err)
			wantEqual(t, "undelivered", [2]int{st.Undelivered, int(d.s.Stats().Undelivered)}, [2]int{d.written, min(d.written, 1)})
			for range 4 {
				d.wait(16 * time.Second)
				d.noEvent("the reader is slow")
				d.read(250)
			}
			wantEqual(t, "octets delivered", d.consumed, 1000)
			d.expectEvent(EventClosed, f.err)
			wantEqual(t, "dropped", d.s.Stats().UnreadDropped, 0)
		})
	}
}

func TestDataAndFINComeBeforeAReset(t *testing.T) {
	for _, state := range []State{Established, FinWait1} {
		d := withUnread(t, state, fixture{})
		d.send("<DATA=10><CTL=FIN,ACK>")
		d.expect("the FIN is acknowledged", "<ACK=1012>")
		d.send("<CTL=RST>")
		d.readAll()
		wantEqual(t, "octets delivered", d.consumed, 1010)
		d.expectEvent(EventPeerClosed, nil)
		d.expectEvent(EventClosed, ErrReset)
	}
}

func TestReaderThatNeverResumesStillHearsTheEnd(t *testing.T) {
	d := withUnread(t, Established, fixture{})
	d.send("<CTL=RST>")
	d.wait(unreadPatience - timerSlack)
	d.noEvent("it may yet resume")
	d.onEvent = func(Event) { wantEqual(t, "unread at the last event", d.status().Unread, 1000) }
	d.wait(2 * timerSlack)
	d.expectEvent(EventClosed, ErrReset)
	wantEqual(t, "delivered and dropped", [2]int{d.consumed, int(d.s.Stats().UnreadDropped)}, [2]int{0, 1})
}

func TestEchoThatWaitsForRoomHearsTheEndAtOnce(t *testing.T) {
	d := withUnread(t, Established, limitedTo(Limits{SendBuffer: 2000}))
	d.offer(3000)
	d.drain()
	d.appetite = 0
	d.onDeliver = func([]byte) { _ = userCalls["Send"](d) }
	d.onEvent = func(e Event) {
		if e == EventWritable {
			d.ok(d.s.Receive(d.h))
		}
	}
	d.send("<CTL=RST>")
	d.expectEvent(EventWritable, nil)
	d.expectEvent(EventClosed, ErrReset)
	wantEqual(t, "dropped", d.s.Stats().UnreadDropped, 1)
}

func TestKeptDataWaitsForTheApplication(t *testing.T) {
	for call, delivered := range map[string]int{"Receive": 1000, "Release": 0, "Abort": 0} {
		d := withUnread(t, Established, fixture{})
		d.ok(d.s.KeepUnread(d.h))
		d.send("<CTL=RST>")
		d.expectEvent(EventFailed, ErrReset)
		d.ok(d.s.SetTimer(d.h, d.now.Add(time.Hour)))
		d.wait(24 * time.Hour)
		d.expectEvent(EventTimer, nil)
		d.noEvent("it has promised to come back")
		_ = userCalls[call](d)
		d.expectEvent(EventClosed, ErrReset)
		wantEqual(t, "octets delivered after "+call, d.consumed, delivered)
	}
}

// SHLD-3.
func TestResetForLostDataFollowsOurOwnData(t *testing.T) {
	for _, late := range []bool{false, true} {
		d := startIn(t, Established, fixture{window: 1000})
		d.appetite = 0
		if !late {
			d.send("<DATA=10>")
		}
		d.write(3000)
		d.ok(d.s.Release(d.h))
		d.ok(d.s.AwaitDelivery(d.h))
		for seq := 1; seq < 3001; seq += 1000 {
			d.expect("the reply goes on, without a FIN", "<SEQ=%d><ACK=%d><DATA=1000>", seq, d.peer.seq)
			d.noEvent("there is more to deliver")
			d.send("<ACK=%d><DATA=%d>", seq+1000, min(2001-seq, 10))
		}
		d.expect("all has arrived", "<SEQ=3001><CTL=RST,ACK>")
		d.expectEvent(EventDelivered, nil)
		d.expectEvent(EventClosed, ErrAborted)
	}
}

func TestOrphanBeyondTheLimitStillDelivers(t *testing.T) {
	d := startIn(t, FinWait2, limitedTo(Limits{Orphans: 1}))
	d.ok(d.s.Release(d.h))
	reading, stalled := d.another().reach(Established), d.another().reach(Established)
	stalled.send("<WND=0>")
	for _, o := range []*dialogue{reading, stalled} {
		o.write(500)
		o.ok(o.s.Release(o.h))
	}
	reading.expect("the data", "<DATA=500><CTL=FIN,ACK>")
	reading.send("<ACK=502>")
	reading.expect("it may not wait for the FIN", "<CTL=RST,ACK>")
	reading.expectEvent(EventClosed, ErrResources)
	d.pass(stallLimit + timerSlack)
	stalled.drain()
	stalled.expectEvent(EventClosed, ErrTimeout)
	wantEqual(t, "undelivered", d.s.Stats().Undelivered, 1)
}

func TestApplicationFollowsTheDelivery(t *testing.T) {
	d := startIn(t, Established, fixture{})
	d.ok(d.s.AwaitDelivery(d.h))
	d.expectEvent(EventDelivered, nil)
	d.write(2000)
	d.ok(d.s.Close(d.h))
	d.ok(d.s.AwaitDelivery(d.h))
	d.drain()
	d.wait(fixtureRTT)
	wantEqual(t, "stalled", d.status().Stalled, fixtureRTT)
	d.send("<ACK=1001>")
	wantEqual(t, "stalled after an ACK", d.status().Stalled, 0)
	d.send("<ACK=2001>")
	d.noEvent("the FIN is outstanding")
	d.send("<ACK=2002>")
	d.expectEvent(EventDelivered, nil)
	d.send("<ACK=2002>")
	d.noEvent("once only")
}

// A connection that had ended and had no event left could not be saved.
func TestAbortOnOpeningEndsWithTheSegment(t *testing.T) {
	d := startIn(t, SynReceived, fixture{})
	d.onEvent = func(e Event) {
		if e == EventEstablished {
			d.ok(d.s.Abort(d.h))
		}
	}
	d.arrive("<SEQ=1><ACK=1><DATA=20>")
	wantEqual(t, "connections before the next turn", d.s.Stats().Used.Connections, 0)
	d.drain()
}
