package engine_test

import (
	"io"
	"net/netip"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/engine/enginetest"
	rigtest "github.com/xdptcp/xdptcp/internal/rig/enginetest"
)

// connectedInMemory returns both ends of a connection between two engines.
func connectedInMemory(t *testing.T, network *enginetest.Network) (accepted, dialled *engine.TCPConn) {
	t.Helper()
	server := &rig{Engine: network.Open(t, engine.Config{}, "198.18.0.1"), t: t}
	client := network.Open(t, engine.Config{Limits: engine.Limits{ReceiveBuffer: 256 << 10}}, "198.18.0.2")
	ln, err := server.Listen("tcp", ":80")
	server.must(err)
	dialled = server.keep(client.DialContext(t.Context(), "tcp", "198.18.0.1:80")).(*engine.TCPConn)
	return server.keep(ln.Accept()).(*engine.TCPConn), dialled
}

func useProcessors(t *testing.T, n int) {
	before := runtime.GOMAXPROCS(n)
	t.Cleanup(func() { runtime.GOMAXPROCS(before) })
}

// crowd keeps Go's queue long until it is stopped, and counts the rounds of it.
func crowd(goroutines int) (stop func() (rounds int)) {
	var (
		stopped atomic.Bool
		slices  atomic.Int64
		running sync.WaitGroup
	)
	for range goroutines {
		running.Go(func() {
			for ; !stopped.Load(); runtime.Gosched() {
				for began := time.Now(); time.Since(began) < 3*time.Millisecond; {
				}
				slices.Add(1)
			}
		})
	}
	return func() int {
		stopped.Store(true)
		running.Wait()
		return int(slices.Load()) / max(goroutines, 1)
	}
}

// Workers and calls that each wait their turn move one buffer in a round, or less.
func TestStreamMovesManyBuffersInARoundOfGoroutines(t *testing.T) {
	if testing.Short() {
		t.Skip("it keeps a processor busy for a second")
	}
	const buffers, size = 24, 24 * 128 << 10
	useProcessors(t, 1)
	from, to := connectedInMemory(t, new(enginetest.Network))
	stop := crowd(32)
	go func() {
		defer from.Close()
		_, _ = io.Copy(from, rigtest.Stream(size)) // the reader misses what is not written
	}()
	err := rigtest.CheckStream(to, size)
	rounds := stop()
	if err != nil || rounds >= buffers {
		t.Errorf("%d buffers took %d rounds: %v", buffers, rounds, err)
	}
}

func TestEngineStopsInACrowd(t *testing.T) {
	useProcessors(t, 1)
	r := &rig{Engine: new(enginetest.Network).Open(t, engine.Config{}, "198.18.0.1"), t: t}
	r.listen()
	defer crowd(8)()
	rigtest.Eventually(t, "others stand in for the worker", r.Workers()[0].Relieved)
	r.must(r.Engine.Close())
}

func TestWorkerIsPinnedWhileAProcessorIsSpare(t *testing.T) {
	useProcessors(t, 2)
	r := &rig{Engine: new(enginetest.Network).Open(t, engine.Config{}, "198.18.0.1"), t: t}
	r.listen()
	var stopped atomic.Bool
	defer stopped.Store(true)
	go func() {
		for !stopped.Load() {
		}
	}()
	w := r.Workers()[0]
	rigtest.Eventually(t, "the worker shares", func() bool {
		for range 100 { // each leaves this goroutine waiting for the worker's processor
			r.on(func(*engine.Worker) {})
		}
		return w.Sharing()
	})
	stopped.Store(true)
	rigtest.Eventually(t, "it is pinned again", func() bool {
		r.on(func(*engine.Worker) {})
		return !w.Sharing() && !w.Relieved()
	})
}

func TestLateWorkerReadsItsInputBeforeItsTimers(t *testing.T) {
	const connections = 300 // several batches of acknowledgments
	network := &enginetest.Network{Delay: 5 * time.Millisecond}
	r := &rig{Engine: network.Open(t, engine.Config{}, "198.18.0.1"), t: t}
	peer := network.Open(t, engine.Config{}, "198.18.0.2")
	var answered, opened atomic.Int32
	_, err := peer.Serve("tcp", ":80", rigtest.Echo)
	r.must(err)
	var conns []engine.Conn
	h := &engine.Handler{
		OnOpen: func(engine.Conn) { opened.Add(1) },
		OnData: func(_ engine.Conn, data []byte) int { answered.Add(1); return len(data) },
	}
	r.on(func(w *engine.Worker) {
		for range connections {
			c, _ := w.Dial(netip.MustParseAddrPort("198.18.0.2:80"), h, engine.DialOptions{}) // or it never opens
			conns = append(conns, c)
		}
	})
	rigtest.Eventually(t, "all are open", func() bool { return opened.Load() == connections })
	var before uint64
	r.on(func(w *engine.Worker) {
		for _, c := range conns {
			_, _ = c.Send([]byte{0}) // or it is never answered
		}
		before = w.StallAfterSending(func() {
			for peer.Stats().FramesOut < 2*connections { // a SYN and an echo for each
				time.Sleep(time.Millisecond)
			}
			time.Sleep(400 * time.Millisecond)
		})
	})
	rigtest.Eventually(t, "all are answered", func() bool { return answered.Load() == connections })
	if n := r.Stats().Retransmits - before; n > 0 {
		t.Errorf("%d segments were sent again although their acknowledgments had arrived", n)
	}
}

// The worker's own goroutine takes the last turn, and a crowd gathers during it.
func TestEngineStopsAsACrowdGathers(t *testing.T) {
	useProcessors(t, 1)
	r := &rig{Engine: new(enginetest.Network).Open(t, engine.Config{}, "198.18.0.1"), t: t}
	r.listen()
	w, stop := r.Workers()[0], make(chan func() int, 1)
	r.on(func(*engine.Worker) {
		_ = w.Do(func() { // the engine runs
			stop <- crowd(8)
			for !w.Relieved() {
				runtime.Gosched()
			}
		})
		w.StopAfterThisTurn()
	})
	defer receive(t, stop)()
	receive(t, r.Done())
}

func TestHandlerThatEndsItsGoroutineStopsTheEngine(t *testing.T) {
	for name, goroutines := range map[string]int{"the worker's own": 0, "a stand-in": 4} {
		t.Run(name, func(t *testing.T) {
			useProcessors(t, 1)
			s := inMemory(t, engine.Limits{})
			ln := s.listen()
			peer, accepted := s.dial(portOf(ln)), s.keep(ln.Accept())
			read, ran := make(chan error), make(chan bool, 1)
			go func() { read <- readError(accepted) }()
			c := s.dial(s.serve(&engine.Handler{OnData: func(c engine.Conn, _ []byte) int {
				_ = c.Worker().Do(func() { ran <- true }) // the engine runs
				runtime.Goexit()
				return 0
			}}))
			defer crowd(goroutines)()
			rigtest.Eventually(t, "the crowd is noticed", func() bool { return goroutines == 0 || s.Workers()[0].Relieved() })
			s.write(c, "?")
			receive(t, s.Done())
			receive(t, ran)
			for _, err := range []error{s.Engine.Close(), receive(t, read)} {
				if err == nil || !strings.Contains(err.Error(), "Goexit") {
					t.Errorf("got %v, want the cause", err)
				}
			}
			s.wantOpError(readError(c), "read", syscall.ECONNRESET)
			s.wantOpError(readError(peer), "read", syscall.ECONNRESET)
		})
	}
}
