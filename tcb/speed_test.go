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

const speedBatch = 64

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
	replies int
	_       [memoryPage]byte
}

type memoryClient struct {
	id       uint32
	seq, ack seg.Seq
}

func (w *memoryWorker) Deliver(h Handle, _ Tag, data []byte) int {
	_, _ = w.s.Send(h, speedReply)
	return len(data)
}

func (*memoryWorker) Notify(Handle, Tag, Event, error) {}
func (*memoryWorker) Route(seg.Addr) Path              { return Path{MAC: routerMAC} }
func (*memoryWorker) Suspect(seg.Addr)                 {}

func (c *memoryClient) flow() seg.Flow {
	return seg.Flow{
		Src:     seg.Addr{10: 0xff, 0xff, 198, 19, 0, byte(c.id >> 15)},
		Dst:     seg.Addr{10: 0xff, 0xff, 198, 18, 0, 1},
		SrcPort: uint16(c.id) | 1<<15, DstPort: 80,
	}
}

func (c *memoryClient) compose(s *seg.Segment, flags seg.Flags, payload []byte) *seg.Segment {
	s.Flow, s.Seq, s.Ack, s.Flags, s.Payload = c.flow(), c.seq, c.ack, flags, payload
	s.Options, s.TSVal, s.Window, s.TTL, s.SrcMAC = seg.OptTimestamps, 1, 65535, 64, peerMAC
	c.seq = c.seq.Add(s.Len())
	return s
}

func newMemoryWorker(tb testing.TB, connections int) *memoryWorker {
	w := &memoryWorker{clients: make([]memoryClient, connections)}
	w.s = New(0, w, w, Config{Limits: Limits{Memory: 4 << 30}})
	if err := w.s.Listen(Passive{Local: netip.AddrPortFrom(netip.Addr{}, 80)}); err != nil {
		tb.Fatal(err)
	}
	umem := make([]byte, 64<<10) // pages of its own, as a socket has
	for i := range w.frames {
		w.frames[i] = umem[192*i:][:0:192]
	}
	w.out = umem[32<<10:][:2048]
	for i := range w.clients {
		c := &w.clients[i]
		c.id = uint32(i)
		w.s.Input(0, c.compose(&w.in, seg.SYN, nil))
		c.ack = w.s.Output(w.out).Seq + 1
		w.s.Input(0, c.compose(&w.in, seg.ACK, nil))
		w.s.Output(w.out)
	}
	rand.New(rand.NewPCG(1, 2)).Shuffle(connections, func(i, j int) { w.clients[i], w.clients[j] = w.clients[j], w.clients[i] })
	return w
}

// serve answers at least n requests. The clock is too slow for a timer to fire.
func (w *memoryWorker) serve(n int) {
	for end := w.replies + n; w.replies < end; w.now++ {
		for i := range w.frames {
			c, frame := &w.clients[w.next], w.frames[i][:cap(w.frames[i])]
			w.frames[i] = frame[:seg.Build(frame, c.compose(&w.in, seg.ACK|seg.PSH, speedRequest))]
			c.ack = c.ack.Add(uint32(len(speedReply)))
			w.next = (w.next + 1) % len(w.clients)
		}
		w.s.Prefetch(w.frames[:])
		for _, frame := range &w.frames {
			seg.Parse(frame, &w.in, seg.Strict)
			w.s.Input(w.now, &w.in)
		}
		w.s.Advance(w.now)
		before := w.replies
		for out := w.s.Output(w.out); out != nil; out = w.s.Output(w.out) {
			seg.Build(w.out, out)
			w.replies += len(out.Payload) / len(speedReply)
		}
		if w.replies-before != speedBatch {
			panic("a request went unanswered")
		}
	}
}

func TestPrefetchChangesAndAllocatesNothing(t *testing.T) {
	w := newMemoryWorker(t, 2*crowded)
	w.serve(4 * crowded)
	before, touched := w.s.Stats(), w.s.prefetched
	frames := append(w.frames[:], nil, []byte("not a frame"))
	wantEqual(t, "allocations", testing.AllocsPerRun(1, func() { w.s.Prefetch(frames); w.s.Prefetch(frames[speedBatch-2:]) }), 0)
	wantEqual(t, "counters", w.s.Stats(), before)
	if w.s.prefetched == touched {
		t.Error("no TCB was read")
	}
}

// BenchmarkRequest is all that the stack does for one request and its reply,
// and building the request too.
func BenchmarkRequest(b *testing.B) {
	for _, connections := range []int{128, 100_000} {
		b.Run(fmt.Sprint(connections), func(b *testing.B) {
			w := newMemoryWorker(b, connections)
			w.serve(2 * connections)
			b.ReportAllocs()
			b.ResetTimer()
			w.serve(b.N)
		})
	}
}

// BenchmarkBulk sends one stream, which is acknowledged 32 segments at a time.
func BenchmarkBulk(b *testing.B) {
	w := newMemoryWorker(b, 1)
	c, h, data := &w.clients[0], w.s.Next(0), make([]byte, 32*524)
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
			w.s.Input(w.now, c.compose(&w.in, seg.ACK, nil))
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
