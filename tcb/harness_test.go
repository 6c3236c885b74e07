package tcb

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

// timerSlack is how far a timer may be from its exact time.
const timerSlack = 4 << tickShift * time.Nanosecond

// testHost is a stack in virtual time, with its application and its network.
type testHost struct {
	t   *testing.T
	s   *Stack
	now Time

	paced bool // otherwise all that the windows allow is sent at once

	path     Path       // the answer to every Route
	routed   []seg.Addr // what Route was asked
	suspects []seg.Addr
	tracked  map[seg.Flow]bool

	dialogues map[seg.Flow]*dialogue
	byHandle  map[Handle]*dialogue
	frame     []byte
}

// dialogue plays the peer and the application of one connection. Segments are
// written in the notation of notation_test.go and pass through seg.Build and
// seg.Parse. Every segment from the stack must be looked at before the dialogue
// goes on, and all data is checked against the test stream.
type dialogue struct {
	*testHost
	fixture fixture
	flow    seg.Flow // from the peer
	h       Handle

	iss, irs seg.Seq // what the stack's and the peer's numbers count from
	absolute bool    // numbers are written as on the wire
	peer     scriptedPeer

	sent   []sentSegment // not yet looked at
	events []heardEvent  // not yet looked at

	appetite          int // octets that the application will still consume
	written, consumed int
	onDeliver         func(data []byte) // called before the data is consumed
	onEvent           func(Event)
}

// scriptedPeer holds what goes into the fields that a dialogue leaves out.
type scriptedPeer struct {
	seq, ack   seg.Seq // the highest sent
	window     uint16  // the last sent
	timestamps bool
	echo       seg.Timestamp // the stack's latest
	mac        seg.MAC
	tags       [2]seg.Tag
	route      seg.SourceRoute
}

// sentSegment is a segment from the stack, numbered as in the notation.
type sentSegment struct {
	seg.Segment
	at Time
}

type heardEvent struct {
	event Event
	err   error
}

var eventNames = [...]string{"Established", "SoftError", "Urgent", "PeerClosed", "Writable", "Timer", "Closed", "Failed", "Delivered"}

func (e heardEvent) String() string { return fmt.Sprintf("%s(%v)", eventNames[e.event], e.err) }

func (th *testHost) Route(dst seg.Addr) Path {
	th.routed = append(th.routed, dst)
	return th.path
}

func (th *testHost) Suspect(dst seg.Addr) { th.suspects = append(th.suspects, dst) }

func (th *testHost) track(f *seg.Flow, held bool) {
	if th.tracked[*f] == held {
		th.t.Errorf("Track(%v) twice in a row", held)
	}
	if th.tracked[*f] = held; !held {
		delete(th.tracked, *f)
	}
}

func (th *testHost) Deliver(h Handle, _ Tag, data []byte) int {
	d := th.byHandle[h]
	if d == nil {
		th.t.Fatal("data for a connection that is not open")
	}
	if len(data) == 0 || !isStream(seg.Seq(d.consumed+1), data) {
		th.t.Errorf("the %d octets delivered after %d are not the stream's", len(data), d.consumed)
	}
	if d.onDeliver != nil {
		d.onDeliver(data)
	}
	n := min(len(data), d.appetite)
	d.appetite -= n
	d.consumed += n
	return n
}

func (th *testHost) Notify(h Handle, _ Tag, event Event, err error) {
	d := th.byHandle[h]
	if d == nil {
		if event != EventEstablished {
			th.t.Fatalf("%v for a connection that is not open", heardEvent{event, err})
		}
		d = th.dialogues[th.s.lookup(h).flow]
		d.adopt(h)
	}
	d.events = append(d.events, heardEvent{event, err})
	if d.onEvent != nil {
		d.onEvent(event)
	}
	if event == EventClosed {
		delete(th.byHandle, h)
	}
}

func (d *dialogue) adopt(h Handle) {
	d.h, d.byHandle[h], d.written, d.consumed = h, d, 0, 0
}

// overTheWire returns what a receiver would make of s.
func overTheWire(t *testing.T, frame []byte, s *seg.Segment) seg.Segment {
	t.Helper()
	var parsed seg.Segment
	if why := seg.Parse(slices.Clone(frame[:seg.Build(frame, s)]), &parsed, seg.Strict); why != seg.OK {
		t.Fatalf("%v does not parse: %v", s, why)
	}
	return parsed
}

// turn lets the stack do all that is due now, and audits it.
func (th *testHost) turn() {
	th.t.Helper()
	for range 10000 {
		th.s.Advance(th.now)
		for out := th.s.Output(th.frame); out != nil; out = th.s.Output(th.frame) {
			th.collect(out)
		}
		th.ok(th.s.CheckInvariants())
		hurried := false
		for h := th.s.Next(0); h != 0 && !th.paced; h = th.s.Next(h) {
			hurried = th.s.hurry(th.s.lookup(h)) || hurried
		}
		if !hurried && th.s.Deadline() > th.now {
			return
		}
	}
	th.t.Fatal("the stack never comes to rest")
}

// hurry lets go what the pacer holds back, and reports whether there was any.
func (s *Stack) hurry(c *conn) bool {
	if c.sender == 0 || s.senders.at(c.sender).pacer.releaseAt == 0 {
		return false
	}
	p := &s.senders.at(c.sender).pacer
	p.credit, p.releaseAt = maxBacklog, 0
	s.schedule(c)
	return true
}

func (th *testHost) collect(out *seg.Segment) {
	th.t.Helper()
	d := th.dialogues[out.Reverse()]
	if d == nil {
		th.t.Fatalf("%v is for a stranger: %v", out, out.Flow)
	}
	if size := out.HeaderLen() + len(out.Payload) - 14; out.Tags[0] == 0 && size > th.path.MTU {
		th.t.Errorf("%v takes %d octets on a link of %d", out, size, th.path.MTU)
	}
	// A parser refuses a source route with hops still to visit.
	direct := *out
	direct.Route.Len = 0
	got := overTheWire(th.t, th.frame, &direct)
	got.Route, got.Link = out.Route, out.Link
	if got.Flags&seg.SYN != 0 {
		d.iss = got.Seq
	}
	if got.Options&seg.OptTimestamps != 0 {
		d.peer.echo = got.TSVal
	}
	if !isStream(firstOctet(&got)-d.iss, got.Payload) {
		th.t.Errorf("the data of %v is not the stream's", &got)
	}
	if !d.absolute {
		renumber(&got, -d.iss, -d.irs)
	}
	d.sent = append(d.sent, sentSegment{got, th.now})
}

// runUntil moves the clock from deadline to deadline, up to end or until done.
func (th *testHost) runUntil(end Time, done func() bool) {
	th.t.Helper()
	for th.turn(); th.now < end && !done(); th.turn() {
		th.now = min(th.s.Deadline(), end)
	}
}

// pass lets time go by, whatever is sent meanwhile.
func (th *testHost) pass(span time.Duration) {
	th.t.Helper()
	th.runUntil(th.now.Add(span), func() bool { return false })
}

// wait lets time go by in which nothing may be sent.
func (d *dialogue) wait(span time.Duration) {
	d.t.Helper()
	d.silentFor(span, "nothing is due")
}

// peerClock is the peer's timestamp clock.
func (d *dialogue) peerClock() seg.Timestamp { return d.now.timestamp(1 << 20) }

// compose makes a segment from the peer. Left out, SEQ continues the peer's
// stream, ACK and WND repeat the last, CTL is ACK and timestamps are current.
// The SEQ of an ICMP error is the quoted one.
func (d *dialogue) compose(format string, args ...any) *seg.Segment {
	p := &d.peer
	s := &seg.Segment{
		Flow: d.flow, Seq: p.seq, Ack: p.ack, Flags: seg.ACK, Window: p.window, TTL: 64,
		SrcMAC: p.mac, Tags: p.tags, TSVal: d.peerClock(), TSEcr: p.echo,
	}
	if p.timestamps {
		s.Options = seg.OptTimestamps
	}
	parseNotation(fmt.Sprintf(format, args...)).apply(s)
	ours, theirs := d.iss, d.irs
	if d.absolute {
		if ours, theirs = 0, 0; s.Flags&seg.SYN != 0 {
			d.irs = s.Seq
		}
	}
	if s.ICMP.Type != 0 {
		s.Seq += ours
		return s
	}
	p.seq, p.ack, p.window = later(p.seq, s.Seq.Add(s.Len())), later(p.ack, s.Ack), s.Window
	renumber(s, theirs, ours)
	s.Payload = streamOctets(firstOctet(s)-d.irs, len(s.Payload))
	return s
}

// arrive gives the stack a segment and no turn, as in the middle of a batch.
func (d *dialogue) arrive(format string, args ...any) {
	d.t.Helper()
	in := overTheWire(d.t, d.frame, d.compose(format, args...))
	in.Route = d.peer.route
	d.s.Input(d.now, &in)
	clear(in.Payload) // the frame goes back to the ring
}

// send gives the stack a segment from the peer, and a turn.
func (d *dialogue) send(format string, args ...any) {
	d.t.Helper()
	d.silence("the dialogue has not looked at it")
	d.arrive(format, args...)
	d.turn()
}

// expect takes the next segment that the stack has sent.
func (d *dialogue) expect(why, format string, args ...any) sentSegment {
	d.t.Helper()
	want := fmt.Sprintf(format, args...)
	if d.turn(); len(d.sent) == 0 {
		d.t.Fatalf("%s: got silence, want %s", why, want)
	}
	got := d.sent[0]
	if d.sent = d.sent[1:]; !parseNotation(want).matches(&got.Segment) {
		d.t.Fatalf("%s: got %v (ECN %d, TTL %d, DSCP %d), want %s", why, &got.Segment, got.ECN, got.TTL, got.DSCP, want)
	}
	return got
}

// expectAfter expects silence for exactly the delay, and then a segment.
func (d *dialogue) expectAfter(delay time.Duration, why, format string, args ...any) sentSegment {
	d.t.Helper()
	d.silence(why)
	if took := d.awaitSegment(2*delay + time.Second); len(d.sent) > 0 && (took-delay).Abs() > timerSlack {
		d.t.Fatalf("%s: got %v after %v, want it after %v", why, &d.sent[0].Segment, took, delay)
	}
	return d.expect(why, format, args...)
}

// awaitSegment lets time pass until something is sent, and returns how much.
func (d *dialogue) awaitSegment(limit time.Duration) time.Duration {
	d.t.Helper()
	from := d.now
	d.runUntil(from.Add(limit), func() bool { return len(d.sent) > 0 })
	return d.now.Sub(from)
}

// expectData expects the octets from first up to end in full-sized segments.
func (d *dialogue) expectData(why string, first, end int) {
	d.t.Helper()
	for mss := d.status().MSS; first < end; first += mss {
		d.expect(why, "<SEQ=%d><DATA=%d>", first, min(mss, end-first))
	}
}

func (d *dialogue) silence(why string) {
	d.t.Helper()
	d.silentFor(0, why)
}

func (d *dialogue) silentFor(span time.Duration, why string) {
	d.t.Helper()
	if took := d.awaitSegment(span); len(d.sent) > 0 {
		d.t.Fatalf("%s: got %v after %v, want silence", why, &d.sent[0].Segment, took)
	}
}

// drain takes all that the stack has sent.
func (d *dialogue) drain() []sentSegment {
	d.t.Helper()
	d.turn()
	sent := d.sent
	d.sent = nil
	return sent
}

// expectEvent takes the next event that the application has heard.
func (d *dialogue) expectEvent(event Event, err error) {
	d.t.Helper()
	want := heardEvent{event, err}
	if d.turn(); len(d.events) == 0 || d.events[0].event != event || !errors.Is(d.events[0].err, err) {
		d.t.Fatalf("got events %v, want %v first", d.events, want)
	}
	d.events = d.events[1:]
}

func (d *dialogue) noEvent(why string) {
	d.t.Helper()
	if d.turn(); len(d.events) > 0 {
		d.t.Fatalf("%s: got events %v, want none", why, d.events)
	}
}

func (d *dialogue) expectState(want State) {
	d.t.Helper()
	d.turn()
	if got := d.s.stateOf(&d.flow); got != want {
		d.t.Fatalf("the state is %v, want %v", got, want)
	}
}

func (d *dialogue) nextOctets(n int) []byte { return streamOctets(seg.Seq(d.written+1), n) }

// offer sends the next n octets of the stream and returns how many were taken.
func (d *dialogue) offer(n int) int {
	d.t.Helper()
	taken, err := d.s.Send(d.h, d.nextOctets(n))
	d.ok(err)
	d.written += taken
	return taken
}

// write is offer where all must be taken.
func (d *dialogue) write(n int) {
	d.t.Helper()
	wantEqual(d.t, "octets taken by Send", d.offer(n), n)
}

// read lets the application consume n more octets.
func (d *dialogue) read(n int) {
	d.t.Helper()
	d.appetite = n
	d.ok(d.s.Receive(d.h))
	d.turn()
}

func (d *dialogue) readAll() {
	d.t.Helper()
	d.read(math.MaxInt)
}

func (d *dialogue) status() Status {
	d.t.Helper()
	st, err := d.s.Status(d.h)
	d.ok(err)
	return st
}

func (th *testHost) ok(err error) {
	th.t.Helper()
	if err != nil {
		th.t.Fatal(err)
	}
}

func wantEqual[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

// checkAllComesBack ends every test: what is still open is aborted, and then
// the stack must hold nothing.
func (th *testHost) checkAllComesBack() {
	if th.t.Failed() {
		return
	}
	s := th.s
	for _, d := range th.dialogues {
		d.silence("the test ended without looking at it")
		d.onDeliver, d.onEvent = nil, nil
	}
	for h := s.Next(0); h != 0; h = s.Next(h) {
		th.ok(s.Abort(h))
	}
	for _, list := range s.listeners {
		for _, l := range slices.Clone(list) {
			th.ok(s.Unlisten(l.Local))
		}
	}
	th.pass(4*s.cfg.MSL + 2*maxRTO)
	th.ok(s.CheckEmpty())
	wantEqual(th.t, "flows and handles never reported gone", [2]int{len(th.tracked), len(th.byHandle)}, [2]int{})
}
