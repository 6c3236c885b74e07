package proxy

import (
	"bytes"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/bench"
	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
)

// farEngine is a generator and an HTTP backend on port 8080.
func (r *rig) farEngine() *engine.Engine {
	e := enginetest.Open(r.t, r.Client, engine.Config{})
	_, err := e.Serve("tcp", ":8080", answerOK)
	r.must(err)
	return e
}

// answerOK takes each segment for a request, and closes if it is asked to.
func answerOK(*engine.Worker) *engine.Handler {
	reply, last := []byte("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"), []byte("Connection: close")
	return &engine.Handler{OnData: func(c engine.Conn, request []byte) int {
		if _, _ = c.Send(reply); bytes.Contains(request, last) {
			_ = c.CloseWrite()
		}
		return len(request)
	}}
}

func memory() (m runtime.MemStats) {
	runtime.GC()
	runtime.ReadMemStats(&m)
	return m
}

// allocationsInRelays counts what the relays, and all that they call, have allocated.
func allocationsInRelays() (objects int64) {
	runtime.GC()
	runtime.GC() // the profile lags by a cycle
	records := make([]runtime.MemProfileRecord, 1<<14)
	n, _ := runtime.MemProfile(records, true)
	for _, record := range records[:n] {
		for frames, more := runtime.CallersFrames(record.Stack()), true; more; {
			var f runtime.Frame
			if f, more = frames.Next(); strings.Contains(f.Function, "proxy.(*relay)") {
				objects += record.AllocObjects
				break
			}
		}
	}
	return objects
}

func TestRelayingAllocatesNothingPerConnection(t *testing.T) {
	defer func(rate int) { runtime.MemProfileRate = rate }(runtime.MemProfileRate)
	runtime.MemProfileRate = 1
	r := newRigAlone(t, 1)
	far := r.farEngine()
	r.start("connection_log = '/dev/null'\n" + file("deny = '203.0.113.0/24'", "backends = 'FAR4:8080'"))
	churn := func(connections uint64) {
		for done := uint64(0); done < connections; {
			result, err := bench.Run(t.Context(), far, bench.Config{Mode: bench.CPS, Targets: []netip.AddrPort{r.front(80)}, Connections: 8, Duration: 200 * time.Millisecond})
			r.must(err)
			done += result.Requests
		}
	}
	churn(100)
	before := allocationsInRelays()
	churn(3000)
	// A pool that passes its high-water mark takes a page or doubles.
	if n := allocationsInRelays() - before; before == 0 || n > 30 {
		t.Errorf("%d allocations for 3,000 connections, after %d to warm up", n, before)
	}
}

func TestStalledClientLeavesMemoryFlat(t *testing.T) {
	r := newRigAlone(t, 1)
	var written atomic.Int64
	const size = 64 << 20
	r.backend(1, func(c *net.TCPConn) {
		_, _ = io.Copy(writerFunc(func(p []byte) (int, error) { n, err := c.Write(p); written.Add(int64(n)); return n, err }), enginetest.Stream(size))
	})
	r.start(file("", "backends = 'FAR4:1'"+unchecked))
	before := memory().HeapAlloc
	c := r.dial()
	for last := int64(0); last == 0 || last != written.Load(); time.Sleep(300 * time.Millisecond) {
		last = written.Load()
	}
	if grown := int64(memory().HeapAlloc - before); written.Load() == size || grown > 4<<20 {
		t.Errorf("the backend could write %d bytes, and the heap grew by %d", written.Load(), grown)
	}
	r.must(enginetest.CheckStream(c, size))
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func TestStuckLogDropsLinesAndHoldsUpNobody(t *testing.T) {
	r := newRigAlone(t, 1)
	far, path := r.farEngine(), filepath.Join(t.TempDir(), "log")
	r.must(syscall.Mkfifo(path, 0o600))
	reader, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	r.must(err)
	defer reader.Close()
	r.start("connection_log = '" + path + "'\n" + file("", "backends = 'FAR4:8080'"))
	enginetest.Eventually(t, "lines are dropped", func() bool {
		result, err := bench.Run(t.Context(), far, bench.Config{
			Mode: bench.CPS, Targets: []netip.AddrPort{r.front(80)}, Duration: 200 * time.Millisecond, Timeout: enginetest.Patience,
		})
		if r.must(err); result.Errors > 0 {
			t.Fatal(result)
		}
		return r.metric("log_dropped_total") > 0
	})
}
