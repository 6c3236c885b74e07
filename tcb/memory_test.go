package tcb

import (
	"encoding/binary"
	"flag"
	"fmt"
	"runtime"
	"testing"
	"time"
	"unsafe"

	"github.com/xdptcp/xdptcp/seg"
)

var fullSize = flag.Bool("memory.full", false, "test memory at the default limits, with crowds to match")

// scaled divides a crowd, or the memory that it meets, unless the full size is asked for.
func scaled(n int) int {
	if *fullSize {
		return n
	}
	return n / 16
}

func scaledLimits() Limits { return Limits{Memory: scaled(256 << 20)} }

// visit makes the connection of the ith peer the puppet's own, opening it if need be.
func (p *puppet) visit(i int) {
	binary.BigEndian.PutUint16(p.flow.Src[14:], uint16(i))
	p.flow.SrcPort = uint16(1000 + i>>16)
	if o := p.find(&p.flow); o != 0 && !o.isStub() {
		p.handle = p.conns.at(o.conn()).handle()
		return
	}
	p.handle, p.last = 0, seg.Segment{}
	if p.tell(p.segment(seg.SYN)); p.last.Flags == seg.SYN|seg.ACK {
		p.tell(p.segment(seg.ACK))
	}
}

func TestShortMessagesTakeLittleMemory(t *testing.T) {
	n := scaled(1_000_000)
	p := newPuppet(t, scaledLimits())
	p.listen()
	for i := range n {
		p.visit(i)
		p.write(20)
	}
	p.pass(2 * time.Second) // all are retransmitted
	st := p.Stats()
	t.Logf("%d connections use %d octets each of Limits.Memory", st.Used.Connections, st.Used.Memory/n)
	if st.Used.Connections != n || st.BytesOut != uint64(20*n) || st.Used.Memory > 140*n {
		t.Errorf("%d connections have sent %d octets", st.Used.Connections, st.BytesOut)
	}
}

func TestRefusalNamesItsCause(t *testing.T) {
	p := newPuppet(t, Limits{Memory: smallPool})
	p.listen()
	for i := 0; !p.pool.exhausted(); i++ {
		p.visit(i)
		p.write(guaranteed)
	}
	p.visit(1000)
	wantEqual(t, "drops", p.stats.drops, [numDrops]uint64{dropMemory: 1})
	wantEqual[error](t, "OPEN", p.connect(Options{}), ErrResources)
	wantEqual(t, "opens refused for memory", p.stats.OpensRefusedForMemory, 1)
}

// A hundred megabits a second, over 80 ms.
var farPath = wire{delay: 40 * time.Millisecond, perOctet: 80 * time.Nanosecond}

// wantUnhindered compares what transfer moves alone and after the crowd has gathered.
func wantUnhindered(t *testing.T, crowd func(*town), transfer func(*town) int) {
	t.Helper()
	if testing.Short() {
		t.Skip("simulates many segments")
	}
	t.Parallel()
	alone := transfer(newTown(t, scaledLimits()))
	w := newTown(t, scaledLimits())
	crowd(w)
	used := w.server.Stats().Used
	ratio := float64(transfer(w)) / float64(alone)
	t.Logf("%.2f of %d octets, with %d KiB in use and %d KiB of it out of order", ratio, alone, used.Memory>>10, used.OutOfOrder>>10)
	if ratio < 0.9 {
		t.Errorf("the transfer ran at %.2f of its speed", ratio)
	}
	w.wantNobodyLost()
}

func lossyUpload(w *town) int {
	path := wire{delay: 5 * time.Millisecond, perOctet: farPath.perOctet, loseEvery: 100}
	w.addSite(path).dial(w.server, sinkPort, user{toSend: plenty})
	w.pass(5 * time.Second)
	return w.server.accepted.received
}

// leaveHoles has each of n peers send 80 pieces beyond holes, and fall silent.
func (w *town) leaveHoles(n, piece int) {
	peers := w.addSite(wire{delay: time.Millisecond})
	for range n {
		peers.dial(w.server, sinkPort, user{})
	}
	w.pass(10 * time.Millisecond)
	for h := w.server.Next(0); h != 0; h = w.server.Next(h) {
		c := w.server.lookup(h)
		for i := range 80 {
			in := seg.Segment{Flow: c.flow, Flags: seg.ACK, Ack: c.sndNxt, Seq: c.rcvNxt.Add(uint32(1 + 800*i)), Payload: zeros[:piece]}
			w.server.Input(w.now, &in)
		}
		w.pass(time.Microsecond)
	}
}

func TestAbandonedHolesDoNotSlowAnUpload(t *testing.T) {
	for _, c := range []struct{ peers, piece int }{{420, 1}, {4200, 1}, {4200, 600}} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			wantUnhindered(t, func(w *town) { w.leaveHoles(scaled(c.peers), c.piece) }, lossyUpload)
		})
	}
}

func download(port uint16) func(*town) int {
	return func(w *town) int {
		u := w.addSite(farPath).dial(w.server, port, user{appetite: plenty})
		w.pass(5 * time.Second)
		u.appetite = 0
		w.pass(2 * stallLimit) // in which nobody may be evicted
		return u.received
	}
}

func TestSlowReadersDoNotSlowADownload(t *testing.T) {
	for name, port := range map[string]uint16{"served": sourcePort, "relayed": relayPort} {
		for _, gap := range []time.Duration{0, 5 * time.Second} {
			t.Run(fmt.Sprintf("%s, arriving within %v", name, gap), func(t *testing.T) {
				n := scaled(12_000)
				wantUnhindered(t, func(w *town) {
					clients := w.addSite(wire{delay: time.Millisecond})
					for range n {
						clients.dial(w.server, port, user{snack: 4000})
						w.pass(gap / time.Duration(n))
					}
					w.pass(time.Second)
				}, download(port))
			})
		}
	}
}

func TestPausedDownloadsAreNotReset(t *testing.T) {
	for _, pause := range []time.Duration{16 * time.Second, 10 * time.Minute} {
		t.Run(pause.String(), func(t *testing.T) {
			t.Parallel()
			const taken = 2 << 20
			w := newTown(t, scaledLimits())
			clients := w.addSite(wire{delay: 100 * time.Microsecond})
			for range scaled(600) {
				clients.dial(w.server, relayPort, user{appetite: taken})
				w.pass(5 * time.Millisecond) // one after another, each has the speed to grow its buffer
			}
			w.pass(pause)
			t.Logf("%d KiB are in use", w.server.pool.used>>10)
			for h, u := range clients.users {
				u.appetite += taken / 2
				w.must(clients.Receive(h))
			}
			w.pass(2 * maxRTO)
			for _, u := range clients.users {
				wantEqual(t, "octets received", u.received, taken+taken/2)
			}
			w.wantNobodyLost()
		})
	}
}

func TestGreedySendersGetEqualShares(t *testing.T) {
	w := newTown(t, Limits{Memory: 1 << 20})
	clients := w.addSite(wire{delay: farPath.delay})
	var users []*user
	for range 4 {
		users = append(users, clients.dial(w.server, sourcePort, user{appetite: plenty}))
		w.pass(2 * time.Second) // each has taken all it can before the next comes
	}
	for _, u := range users {
		u.received = 0
	}
	w.pass(5 * time.Second)
	for i, u := range users {
		wantNear(t, fmt.Sprintf("flow %d against the first", i), float64(u.received)/float64(users[0].received), 1, 0.25)
	}
	w.wantNobodyLost()
}

func TestUnsentDataFollowsThePeersWindow(t *testing.T) {
	d := startIn(t, Established, fixture{window: 3000})
	held := d.s.Reserve(0, d.s.pool.mark(plentyBelow))
	wantEqual(t, "octets taken", d.offer(maxBacklog), 3000+chunkData)
	d.expectData("the window", 1, 3001)
	d.drain()
	d.events = nil
	d.send("<ACK=3001><WND=0>")
	wantEqual(t, "octets taken at a closed window", d.offer(maxBacklog), 0)
	d.send("<WND=8000>")
	d.expectEvent(EventWritable, nil)
	d.drain()
	d.s.Reserve(held, 0)
}

func TestReserveKeepsToItsShare(t *testing.T) {
	const limit = 16 << 20
	s := New(0, nil, nil, Config{Limits: Limits{Memory: limit}})
	grants := make([]int, 2000)
	for i := range grants {
		grants[i] = s.Reserve(0, 128<<10)
	}
	wantEqual(t, "first, later and last grant", [3]int{grants[0], grants[100], grants[1999]}, [3]int{128 << 10, guaranteed, 0})
	if used := s.Stats().Used.Memory; used > limit/4 || used < limit/5 {
		t.Errorf("%d octets are reserved", used)
	}
	wantEqual(t, "a grant that cannot grow", s.Reserve(grants[0], 1<<20), grants[0])
	for _, held := range grants {
		s.Reserve(held, 0)
	}
	wantEqual(t, "memory in use", s.Stats().Used.Memory, 0)
}

func TestFreedMemoryServesEverySize(t *testing.T) {
	p := &New(0, nil, nil, Config{Limits: Limits{Memory: smallPool}}).pool
	for _, size := range []int{20, 400, 2000, 20} {
		var queues []queue
		for !p.exhausted() {
			queues = append(queues, queue{})
			p.append(&queues[len(queues)-1], zeros[:size])
		}
		wantEqual(t, "queues", len(queues), 63*(wholeChunk/queues[0].head.size())+1)
		for i := range queues {
			p.clear(&queues[i*11%len(queues)])
			p.clear(&queues[i])
		}
		wantEqual(t, "blocks ever allocated", p.blocks.top, 64)
	}
}

// The terms of the formula at Limits.
const (
	perConnection = 1800
	perBBR        = 550
	perStub       = 256
	perStack      = 12 << 20
)

func (l Limits) footprint() int {
	return l.Memory/5*7 + l.OutOfOrder/4 + perConnection*l.Connections + perStub*(l.HalfOpen+l.TimeWait) + perStack
}

func inSlab[T any]() int {
	var v T
	return int(unsafe.Sizeof(v)) + 5 // and its place in the free list
}

func TestFootprintCoversEveryRecord(t *testing.T) {
	const slot = 32 // in a bucket that has just split unevenly
	reply, either := int(unsafe.Sizeof(seg.Segment{})), inSlab[timer]()+inSlab[seg.SourceRoute]()+slot
	queues := 4 * 8 * 8 / 3
	if n := inSlab[conn]() + either + inSlab[sender]() + inSlab[reassembly]() + 10*inSlab[span]() + queues + reply/4; n > perConnection {
		t.Errorf("a connection can take %d octets", n)
	}
	if n := inSlab[bbr]() + 10*int(unsafe.Sizeof(stamp{})); n > perBBR || unsafe.Sizeof(stamp{}) > 1024/40 {
		t.Errorf("BBR can add %d octets to a connection, and %d to a span", n, unsafe.Sizeof(stamp{}))
	}
	if n := inSlab[stub]() + either; n > perStub {
		t.Errorf("a stub can take %d octets", n)
	}
	if n := 4*maxReplies*reply + 2*pageSize*blockBytes + 1<<20; n > perStack {
		t.Errorf("a stack can take %d octets", n)
	}
}

func liveHeap() int {
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int(m.HeapAlloc)
}

// Every pool is driven to its high-water mark in turn, and keeps it.
func TestHeapStaysWithinTheSumOfLimits(t *testing.T) {
	n := scaled(160_000)
	before := liveHeap()
	p := newPuppet(t, Limits{Memory: scaled(256 << 20), Connections: n, HalfOpen: n / 10, TimeWait: n / 10})
	p.listen()
	everyone := func(act func()) {
		for i := range n {
			if p.visit(i); p.handle != 0 {
				act()
			}
		}
	}
	acknowledge := func() { p.tell(p.ack(p.tcb().flight())) }
	for i := range n / 5 {
		p.flow.SrcPort = uint16(20000 + i)
		p.tell(p.segment(seg.SYN))
	}
	everyone(func() { // a span for every octet
		for range 60 {
			p.Advance(p.now + 1)
			p.write(1)
		}
	})
	p.pass(2 * time.Second)
	everyone(acknowledge)
	everyone(func() {
		for i := range 20 {
			p.tell(p.data(1+2*i, 1))
		}
	})
	everyone(func() {
		p.write(10_000)
		for at := uint32(1); at+1 < min(p.tcb().flight(), 60); at += 2 {
			p.tell(p.ack(0, at, at+1))
		}
	})
	wantEqual(t, "memory is exhausted", p.pool.exhausted(), true)
	everyone(func() { p.must(p.Abort(p.handle)) })
	p.turn()

	limits := p.Stats().Limits
	grown, bound := liveHeap()-before, limits.footprint()-limits.Memory/4 // nothing was reserved
	t.Logf("the heap grew by %d KiB of the %d KiB allowed, with at most %d spans", grown>>10, bound>>10, p.spans.top)
	if grown > bound || grown < limits.Memory {
		t.Errorf("the heap grew by %d octets, and the limits allow %d", grown, bound)
	}
	p.finish(p.Abort)
}

func TestScoreboardsShareTheirSpans(t *testing.T) {
	p := newPuppet(t, Limits{Memory: 1 << 20})
	p.listen()
	for i := range 300 {
		p.visit(i)
		p.write(200)
		for at := uint32(1); at < 100; at += 2 {
			p.tell(p.ack(0, at, at+1))
		}
	}
	wantEqual(t, "spans are short", p.spansAreShort(), true)
	p.visit(0)
	x := p.senderOf(p.tcb())
	had := x.spans
	if p.tell(p.ack(1)); had < 50 || x.spans > 6 {
		t.Errorf("the first scoreboard went from %d spans to %d", had, x.spans)
	}
	p.must(p.CheckInvariants())
	p.pass(5 * time.Second)
	p.must(p.CheckInvariants())
	p.finish(p.Abort)
}

func TestQueuesForgetConnectionsThatAreGone(t *testing.T) {
	p := newPuppet(t, Limits{})
	p.reach = Resolving
	for range 5000 {
		p.must(p.connect(Options{}))
		p.turn()
		p.must(p.Abort(p.handle))
		p.turn()
	}
	wantEqual(t, "slots for those that wait for a next hop", len(p.unrouted.ring), memoryPage/8)
}
