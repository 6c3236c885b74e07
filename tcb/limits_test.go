package tcb

import (
	"maps"
	"net/netip"
	"testing"
	"time"
)

func limitedTo(l Limits) fixture { return fixture{config: Config{Limits: l}} }

func (th *testHost) dropped(why drop) uint64 {
	st := th.s.Stats()
	return maps.Collect(st.Drops())[dropNames[why]]
}

func TestConnectionLimit(t *testing.T) {
	d := startIn(t, Listen, limitedTo(Limits{Connections: 1}))
	opening := d.another().reach(SynReceived)
	d.reach(Established)
	late := d.another()
	late.send("<SEQ=0><CTL=SYN>")
	opening.send("<SEQ=1><ACK=1>")
	opening.expectState(SynReceived)
	wantEqual(t, "segments dropped", d.dropped(dropConnectionLimit), 2)
	_, err := d.s.Connect(late.activeOpen())
	wantEqual[error](t, "OPEN", err, ErrResources)
	wantEqual(t, "opens refused", d.s.Stats().OpensRefused, 1)
	d.expectAlive()

	d.send("<CTL=RST>")
	opening.send("<SEQ=1><ACK=1>")
	opening.expectAlive()
}

func TestHalfOpenLimit(t *testing.T) {
	d := startIn(t, Established, limitedTo(Limits{HalfOpen: 10}))
	for range 1000 {
		attacker := d.another()
		attacker.send("<SEQ=0><CTL=SYN>")
		attacker.expect("a stub or a cookie", "<CTL=SYN,ACK>")
	}
	st := d.s.Stats()
	wantEqual(t, "stubs and cookies", [2]int{d.s.stubs.used(), int(st.CookiesSent)}, [2]int{10, 990})
	wantEqual(t, "half-open", st.Used.HalfOpen, 10)
	d.expectAlive()
	client := d.another()
	client.getCookie()
	client.send("<SEQ=1><ACK=1>")
	client.expectAlive()
}

func TestTimeWaitLimit(t *testing.T) {
	d := startIn(t, TimeWait, limitedTo(Limits{TimeWait: 1}))
	late := d.another().reach(FinWait2)
	late.peerCloses()
	late.expectEvent(EventClosed, nil)
	late.expectState(Listen)
	wantEqual(t, "skipped", d.s.Stats().TimeWaitSkipped, 1)
	d.expectState(TimeWait)
}

func TestReopeningCannotMultiplyStubs(t *testing.T) {
	d := startIn(t, Established, limitedTo(Limits{TimeWait: 2, HalfOpen: 2}))
	peers := []*dialogue{d}
	for range 10 {
		peers = append(peers, d.another().reach(Established))
	}
	for _, p := range peers {
		p.closeAndExpectFIN()
		p.send("<ACK=2>")
		p.peerCloses()
		p.send("<SEQ=100><CTL=SYN>")
		p.expect("reopened, or a cookie", "<CTL=SYN,ACK>")
	}
	wantEqual(t, "stubs", d.s.stubs.used(), 4)
}

func TestOrphanLimit(t *testing.T) {
	d := startIn(t, Established, limitedTo(Limits{Orphans: 1}))
	late := d.another().reach(Established)
	d.ok(d.s.Release(d.h))
	d.ok(d.s.Release(late.h))
	late.expect("one too many", "<CTL=RST,ACK>")
	late.expectEvent(EventClosed, ErrResources)
	wantEqual(t, "orphans reset", d.s.Stats().OrphansReset, 1)
	d.expect("the first goes on", "<CTL=FIN,ACK>")
	d.send("<ACK=2><CTL=FIN,ACK>")
	d.expect("to its end", "<ACK=2>")
	d.expectEvent(EventClosed, nil)
}

func TestOrphanCannotBeHeldAtAZeroWindow(t *testing.T) {
	d := startIn(t, Established, fixture{options: Options{UserTimeout: -1}})
	d.send("<WND=0>")
	d.write(10)
	d.ok(d.s.Release(d.h))
	d.answerProbes(4*time.Minute, 1)
	d.timeUntilClosed(time.Minute)
	d.expectEvent(EventClosed, ErrTimeout)
}

func TestSendBufferLimit(t *testing.T) {
	d := startIn(t, Established, limitedTo(Limits{SendBuffer: 4000}))
	wantEqual(t, "octets taken", d.offer(9000), 4000)
	d.expectData("SEND", 1, 4001)
	wantEqual(t, "octets taken when full", d.offer(1), 0)
	d.send("<ACK=1001>")
	d.noEvent("little room")
	d.send("<ACK=2001>")
	d.expectEvent(EventWritable, nil)
	d.send("<ACK=4001>")
	d.noEvent("once only")
	d.expectAlive()
}

func TestOutOfOrderLimit(t *testing.T) {
	f := limitedTo(Limits{OutOfOrder: spanCost + wholeChunk + 500})
	f.with = sackOK
	d := startIn(t, Established, f)
	other := d.another().reach(Established)
	d.send("<SEQ=1001><DATA=1000>")
	d.expect("held", "<ACK=1><SACK=1001-2001>")
	d.send("<SEQ=2001><DATA=1000>")
	d.expect("refused, and nothing is reneged", "<ACK=1><SACK=1001-2001>")
	wantEqual(t, "segments dropped", d.dropped(dropReassembly), 1)
	other.expectAlive()
	d.send("<SEQ=1><DATA=1000>")
	d.expect("data in order is not limited", "<ACK=2001>")
}

func TestStaleDataMakesWay(t *testing.T) {
	f := limitedTo(Limits{OutOfOrder: spanCost + wholeChunk + 500})
	f.with = sackOK
	silent := startIn(t, Established, f)
	d := silent.another().reach(Established)
	silent.send("<SEQ=1001><DATA=1000>")
	silent.expect("held", "<ACK=1><SACK=1001-2001>")
	d.wait(staleAfter + time.Millisecond)
	d.send("<SEQ=1001><DATA=1400>")
	d.expect("held in its place", "<ACK=1><SACK=1001-2401>")
	wantEqual(t, "pruned", d.s.Stats().OutOfOrderPruned, 1)
	silent.send("<SEQ=1><DATA=1000>")
	silent.expectAfter(shortAckDelay, "the peer has to send the rest again", "<ACK=1001>")
}

const smallPool = 64 * blockBytes

// hoard opens a connection that queues all it may for a peer that takes nothing.
func (d *dialogue) hoard(window int) {
	h := d.another()
	h.fixture.rtt = time.Millisecond
	h.reach(Established).send("<WND=%d>", window)
	h.offer(1 << 20)
	h.drain()
	d.t.Cleanup(func() { h.drain() })
}

func TestZeroWindowPeersCannotStarveOthers(t *testing.T) {
	d := startIn(t, Established, limitedTo(Limits{Memory: smallPool}))
	for range 5 {
		d.hoard(0)
	}
	d.expectAlive()
	d.another().reach(Established).expectAlive()

	d.pass(5 * stallLimit)
	wantEqual(t, "evicted while there is room for others", d.s.Stats().Evicted, 0)
}

func TestLargestHolderIsEvictedFirst(t *testing.T) {
	d := startIn(t, Established, limitedTo(Limits{Memory: smallPool}))
	d.s.lookup(d.h).cwnd = 1 << 20
	d.write(60_000)
	d.drain()
	d.send("<WND=0>")
	for range 5 {
		d.hoard(0)
	}
	d.pass(3 * stallLimit)
	d.drain()
	d.expectEvent(EventClosed, ErrEvicted)
	st := d.s.Stats()
	wantEqual(t, "evicted and undelivered", [2]uint64{st.Evicted, st.Undelivered}, [2]uint64{1, 1})
}

func TestExhaustedMemoryIsWonBack(t *testing.T) {
	for _, window := range []int{0, 65535} { // the peers do not read, or do not even acknowledge
		d := startIn(t, Established, limitedTo(Limits{Memory: smallPool}))
		for !d.s.pool.exhausted() {
			d.hoard(window)
		}
		wantEqual(t, "memory in use", d.s.Stats().Used.Memory, smallPool)
		_, err := d.s.Connect(d.another().activeOpen())
		wantEqual[error](t, "OPEN", err, ErrResources)
		d.send("<DATA=10>")
		d.expectAfter(shortAckDelay, "a user who reads needs no memory", "<ACK=11>")
		wantEqual(t, "octets taken", d.offer(10), 0)
		d.noEvent("there is no room")

		d.pass(2 * stallLimit)
		d.expectEvent(EventWritable, nil)
		d.expectAlive()
	}
}

func TestUsersWhoDoNotReadCannotStarveOthers(t *testing.T) {
	d := startIn(t, Established, limitedTo(Limits{Memory: smallPool}))
	var last *dialogue
	for range 5 {
		last = d.another().reach(Established)
		last.appetite = 0
		for range 60 {
			last.arrive("<DATA=1000>")
		}
		sent := last.drain()
		wantEqual(t, "only what is held is acknowledged", int(sent[len(sent)-1].Ack), last.status().Unread+1)
		wantEqual(t, "the window is withdrawn if data was refused", sent[len(sent)-1].Window == 0, last.status().Unread < 60000)
	}
	d.expectAlive()
	last.readAll()
	last.drain()
	last.expectAlive()
}

func TestRepliesAreBounded(t *testing.T) {
	d := newDialogue(t, fixture{})
	in := d.compose("<CTL=SYN>")
	for range maxReplies + 5 {
		d.s.Input(d.now, in)
	}
	wantEqual(t, "resets", len(d.drain()), maxReplies)
	wantEqual(t, "skipped", d.s.Stats().RepliesSkipped, 5)
}

func TestBulkFlowTakesTurns(t *testing.T) {
	bulk := startIn(t, Established, fixture{rtt: time.Millisecond})
	small := bulk.another().reach(Established)
	bulk.s.lookup(bulk.h).cwnd = 1 << 20
	bulk.write(60_000)
	small.write(10)
	ahead := 0
	for bulk.s.Output(bulk.frame).DstPort == bulk.flow.SrcPort {
		ahead++
	}
	wantEqual(t, "segments ahead of the small reply", ahead, quantum)
	bulk.drain()
}

func TestEveryDropIsCounted(t *testing.T) {
	type dropCase struct {
		state   State
		fixture fixture
		prepare func(*dialogue)
		segment string
	}
	const syn = "<SEQ=0><CTL=SYN>"
	cases := [numDrops]dropCase{
		dropNoConnection: {state: Closed, segment: syn},
		dropConnectionLimit: {Listen, limitedTo(Limits{Connections: 1}),
			func(d *dialogue) { d.another().reach(Established) }, syn},
		dropNotAdmitted: {state: Closed, segment: syn, prepare: func(d *dialogue) {
			d.ok(d.s.Listen(Passive{Local: localOf(&d.flow), Admit: func(_, _ netip.AddrPort) Admission { return Ignore }}))
		}},
		dropAddress:     {state: Listen, segment: syn, prepare: func(d *dialogue) { d.path.Reach = Forbidden }},
		dropSourceRoute: {state: Listen, segment: syn, prepare: func(d *dialogue) { d.peer.route = routeThrough(1) }},
		dropQuietTime:   {state: Listen, segment: syn, fixture: fixture{config: Config{QuietTime: true}}},
		dropSequence:    {state: Established, segment: "<SEQ=900000><DATA=1>"},
		dropDuplicate:   {state: CloseWait, segment: "<SEQ=1><CTL=FIN,ACK>"},
		dropPAWS:        {state: Established, segment: "<DATA=1><TSVAL=0>", fixture: fixture{with: timestampsOK}},
		dropReset:       {state: Established, segment: "<SEQ=2><CTL=RST>"},
		dropSyn:         {state: Established, segment: "<SEQ=2><CTL=SYN>"},
		dropNoACK:       {state: Established, segment: "<CTL=PSH><DATA=1>"},
		dropACK:         {state: Established, segment: "<ACK=2>"},
		dropAfterFIN:    {state: CloseWait, segment: "<DATA=1>"},
		dropWindowClosed: {Established, limitedTo(Limits{ReceiveBuffer: 2000}),
			func(d *dialogue) { d.appetite = 0; d.send("<DATA=2000>") }, "<DATA=1>"},
		dropMemory: {Established, limitedTo(Limits{Memory: 1}),
			func(d *dialogue) { d.appetite = 0 }, "<DATA=20000>"},
		dropReassembly: {Established, limitedTo(Limits{OutOfOrder: 1}), nil, "<SEQ=5><DATA=10>"},
		dropICMP:       {state: Established, segment: "<ICMP=3/1><SEQ=900000>"},
	}
	for why, c := range cases {
		d := startIn(t, c.state, c.fixture)
		if c.prepare != nil {
			c.prepare(d)
		}
		d.arrive("%s", c.segment)
		d.drain()
		var want [numDrops]uint64
		want[why] = 1
		if d.s.stats.drops != want || dropNames[why] == "" || d.dropped(drop(why)) != 1 {
			t.Errorf("%s: the counts are %v", dropNames[why], d.s.stats.drops)
		}
	}
}
