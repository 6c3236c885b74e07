package tcb

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/host"
	"github.com/xdptcp/xdptcp/seg"
)

const (
	speedBatch = 64
	speedTurn  = speedBatch * 250 // virtual nanoseconds, so that timers fire as under load
)

var (
	speedRequest = []byte("GET / HTTP/1.1\r\nHost: 198.18.0.1:80\r\n\r\n")
	speedReply   = []byte("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok")
)

// memoryWorker is a worker's loop with arrays in place of rings, and clients
// that only keep their numbers.
type memoryWorker struct {
	s       *Stack
	now     Time
	clients []memoryClient
	next    int
	in      seg.Segment
	frames  [speedBatch][]byte
	out     []byte
	answers [speedBatch + 1][]byte

	closesFirst bool
	began       time.Time
	busy        time.Duration // in turn
	_           [memoryPage]byte
}

type memoryClient struct {
	id       uint32
	seq, ack seg.Seq
}

func (w *memoryWorker) Deliver(h Handle, _ Tag, data []byte) int {
	_, _ = w.s.Send(h, speedReply)
	return len(data)
}

func (w *memoryWorker) Notify(h Handle, _ Tag, event Event, _ error) {
	if event == EventEstablished && w.closesFirst || event == EventPeerClosed && !w.closesFirst {
		_ = w.s.Close(h)
	}
}

func (*memoryWorker) Route(seg.Addr) Path { return Path{MAC: routerMAC} }
func (*memoryWorker) Suspect(seg.Addr)    {}

func (c *memoryClient) flow() seg.Flow {
	return seg.Flow{
		Src:     seg.Addr{10: 0xff, 0xff, 198, 19, byte(c.id >> 23), byte(c.id >> 15)},
		Dst:     seg.Addr{10: 0xff, 0xff, 198, 18, 0, 1},
		SrcPort: uint16(c.id) | 1<<15, DstPort: 80,
	}
}

// compose makes the client's next segment, with the options that Linux sends.
func (w *memoryWorker) compose(c *memoryClient, flags seg.Flags, payload []byte) *seg.Segment {
	s := &w.in
	s.Flow, s.Seq, s.Ack, s.Flags, s.Payload = c.flow(), c.seq, c.ack, flags, payload
	s.Options, s.TSVal, s.Window, s.TTL, s.SrcMAC = seg.OptTimestamps, w.now.timestamp(1), 512, 64, peerMAC
	if flags&seg.SYN != 0 {
		s.Options, s.MSS, s.WindowScale = seg.OptMSS|seg.OptWindowScale|seg.OptSACKPermitted|seg.OptTimestamps, 1460, 7
	}
	c.seq = c.seq.Add(s.Len())
	return s
}

func newMemoryWorker(tb testing.TB, connections int) *memoryWorker {
	w := &memoryWorker{clients: make([]memoryClient, connections), began: time.Now()}
	w.s = New(0, w, w, Config{Limits: Limits{Memory: 4 << 30}, MSL: 25 * time.Millisecond})
	if err := w.s.Listen(Passive{Local: netip.AddrPortFrom(netip.Addr{}, 80)}); err != nil {
		tb.Fatal(err)
	}
	umem := make([]byte, 64<<10) // pages of its own, as a socket has
	for i := range w.frames {
		w.frames[i] = umem[192*i:][:0:192]
	}
	for i := range w.answers {
		w.answers[i] = umem[16<<10+192*i:][:2048] // they overlap, beyond what a reply needs
	}
	w.out = umem[32<<10:][:2048]
	for i := range w.clients {
		c := &w.clients[i]
		c.id = uint32(i)
		w.s.Input(0, w.compose(c, seg.SYN, nil))
		c.ack = w.s.Output(w.out).Seq + 1
		w.s.Input(0, w.compose(c, seg.ACK, nil))
		w.s.Output(w.out)
	}
	rand.New(rand.NewPCG(1, 2)).Shuffle(connections, func(i, j int) { w.clients[i], w.clients[j] = w.clients[j], w.clients[i] })
	return w
}

// put writes a client's segment into the batch.
func (w *memoryWorker) put(i int, c *memoryClient, flags seg.Flags, payload []byte) {
	frame := w.frames[i][:cap(w.frames[i])]
	w.frames[i] = frame[:seg.Build(frame, w.compose(c, flags, payload))]
}

// turn is the server's work on a batch, and all that is timed: parsing with every
// checksum verified, TCP with its timers, a handler that only calls Send or Close,
// building with checksums, and two readings of the real clock. The frames are in
// the cache, which a device's may not be.
func (w *memoryWorker) turn(wantSegments, wantOctets int) {
	w.now += speedTurn
	segments, octets, from := 0, 0, time.Since(w.began)
	w.s.Prefetch(w.frames[:])
	for _, frame := range &w.frames {
		seg.Parse(frame, &w.in, seg.Strict)
		w.s.Input(w.now, &w.in)
	}
	w.s.Advance(w.now)
	for ; ; segments++ {
		frame := w.answers[segments]
		out := w.s.Output(frame)
		if out == nil {
			break
		}
		seg.Build(frame, out)
		octets += len(out.Payload)
	}
	w.busy += time.Since(w.began) - from
	if segments != wantSegments || octets != wantOctets {
		panic(fmt.Sprintf("a batch was answered with %d segments and %d octets", segments, octets))
	}
}

// serve answers at least n requests, each of which acknowledges the last reply.
func (w *memoryWorker) serve(n int) {
	for ; n > 0; n -= speedBatch {
		for i := range w.frames {
			c := &w.clients[w.next]
			w.put(i, c, seg.ACK|seg.PSH, speedRequest)
			c.ack = c.ack.Add(uint32(len(speedReply)))
			w.next = (w.next + 1) % len(w.clients)
		}
		w.turn(speedBatch, speedBatch*len(speedReply))
	}
}

// churn accepts and closes at least n connections.
func (w *memoryWorker) churn(n int) {
	var clients [speedBatch]memoryClient
	step := func(flags seg.Flags, answers int) {
		for i := range clients {
			w.put(i, &clients[i], flags, nil)
		}
		w.turn(answers, 0)
		for i := range answers {
			seg.Parse(w.answers[i], &w.in, seg.Strict)
			clients[i].ack = w.in.Seq.Add(w.in.Len())
		}
	}
	for ; n > 0; n -= speedBatch {
		for i := range clients {
			clients[i] = memoryClient{id: uint32(w.next)}
			w.next++
		}
		if step(seg.SYN, speedBatch); w.closesFirst {
			step(seg.ACK, speedBatch)
			step(seg.FIN|seg.ACK, speedBatch)
		} else {
			step(seg.ACK, 0)
			step(seg.FIN|seg.ACK, speedBatch)
			step(seg.ACK, 0)
		}
	}
}

// measure reports the time that work spends in turn.
func (w *memoryWorker) measure(b *testing.B, work func(n int)) {
	work(250_000) // until the pools have grown
	b.ReportAllocs()
	b.ResetTimer()
	w.busy = 0
	work(b.N)
	b.ReportMetric(float64(w.busy)/float64(b.N), "ns/op")
}

// BenchmarkRequest is the server's time for a request and its reply.
func BenchmarkRequest(b *testing.B) {
	for _, connections := range []int{128, 100_000} {
		b.Run(fmt.Sprint(connections), func(b *testing.B) {
			w := newMemoryWorker(b, connections)
			w.measure(b, w.serve)
		})
	}
}

// BenchmarkOpenAndClose is the server's time for a connection without data. Where
// it closes first, about 66,000 are in TIME-WAIT, and leave as fast as they come.
func BenchmarkOpenAndClose(b *testing.B) {
	for _, first := range []string{"client", "server"} {
		b.Run(first+"-closes", func(b *testing.B) {
			w := newMemoryWorker(b, 0)
			w.closesFirst = first == "server"
			w.measure(b, w.churn)
			if st := w.s.Stats(); st.Accepted != uint64(w.next) || st.Used.Connections+st.Used.HalfOpen != 0 {
				b.Fatalf("%d of %d were accepted, and %+v remain", st.Accepted, w.next, st.Used)
			}
		})
	}
}

// BenchmarkBulk sends one stream, which is acknowledged 32 segments at a time.
func BenchmarkBulk(b *testing.B) {
	w := newMemoryWorker(b, 1)
	c, h, data := &w.clients[0], w.s.Next(0), make([]byte, 32*1448)
	b.SetBytes(int64(len(data)))
	for b.Loop() {
		if n, err := w.s.Send(h, data); n < len(data) {
			b.Fatalf("Send took %d octets: %v", n, err)
		}
		for w.s.lookup(h).sndQueue.len > 0 {
			for out := w.s.Output(w.out); out != nil; out = w.s.Output(w.out) {
				c.ack = out.Seq.Add(out.Len())
			}
			w.now++
			w.s.Input(w.now, w.compose(c, seg.ACK, nil))
		}
	}
}

// BenchmarkTwoWorkers alternates each worker alone with both at once. As in the
// engine, they are pinned and share nothing.
func BenchmarkTwoWorkers(b *testing.B) {
	cpus, err := host.AllowedCPUs()
	if err != nil || len(cpus) < 2 {
		b.Skipf("needs two CPUs, and has %v: %v", cpus, err)
	}
	workers := []*memoryWorker{newMemoryWorker(b, 128), newMemoryWorker(b, 128)}
	// Requests a second, from when all are running until the last has finished.
	rate := func(chosen ...int) float64 {
		const requests = 500_000
		var running sync.WaitGroup
		var ready atomic.Int32
		took := make([]time.Duration, len(workers))
		for _, i := range chosen {
			running.Go(func() {
				pinForGood(b, cpus[i])
				for ready.Add(1); int(ready.Load()) < len(chosen); {
				}
				began := time.Now()
				workers[i].serve(requests)
				took[i] = time.Since(began)
			})
		}
		running.Wait()
		return float64(requests*len(chosen)) / slices.Max(took).Seconds()
	}
	var speedUps []float64
	for b.Loop() {
		first, both, second := rate(0), rate(0, 1), rate(1)
		speedUps = append(speedUps, 2*both/(first+second))
	}
	slices.Sort(speedUps)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(speedUps[len(speedUps)/2], "times-one")
}

// pinForGood never unlocks the thread, which therefore ends with the goroutine.
func pinForGood(tb testing.TB, cpu int) {
	runtime.LockOSThread()
	var set unix.CPUSet
	set.Set(cpu)
	if err := unix.SchedSetaffinity(0, &set); err != nil {
		tb.Error(err)
	}
}

func BenchmarkLookUp(b *testing.B) {
	for _, connections := range []int{1000, 1_000_000} {
		b.Run(fmt.Sprint(connections), func(b *testing.B) {
			w := newMemoryWorker(b, connections)
			flows := make([]seg.Flow, connections)
			for i := range flows {
				flows[i] = w.clients[i].flow()
			}
			for i := 0; b.Loop(); i++ {
				if i == connections {
					i = 0
				}
				if w.s.find(&flows[i]) == 0 {
					b.Fatal("a connection is missing")
				}
			}
		})
	}
}

// BenchmarkTimer is the whole life of a timer, among 100,000 that are spread over
// a second: set, sorted down the wheel and fired.
func BenchmarkTimer(b *testing.B) {
	var w wheel
	w.init()
	random := rand.New(rand.NewPCG(1, 2))
	for now := Time(0); b.Loop(); now += 5000 {
		w.set(0, 1, now+Time(random.Int64N(int64(time.Second))))
		for w.advance(now); w.hasDue(); {
			w.step()
		}
	}
}
