package engine_test

import (
	"net"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

func liveHeap() int {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC() // which empties the sync.Pools
	runtime.ReadMemStats(&m)
	return int(m.HeapAlloc)
}

// Neither end reads. Full buffers in every TCPConn would take four times the bound.
func TestStalledTCPConnsStayWithinTheHeapBound(t *testing.T) {
	const memory, conns = 8 << 20, 200
	pair := labtest.Pair(t, lab.Options{})
	r := &rig{pair, enginetest.Open(t, pair.Server, engine.Config{Limits: engine.Limits{Memory: memory}}), t}
	ln, data := r.listen(), make([]byte, 1<<20)
	before := liveHeap()
	var writers sync.WaitGroup
	var ends []net.Conn
	for range conns {
		theirs := r.kernelDial(portOf(ln))
		r.must(theirs.SetReadBuffer(16<<10), theirs.SetWriteBuffer(16<<10), theirs.SetLinger(0))
		ends = append(ends, theirs, r.keep(ln.Accept()))
	}
	for _, c := range ends {
		writers.Go(func() {
			for n := 1; n > 0; n, _ = c.Write(data) { // until it is stuck
				_ = c.SetWriteDeadline(time.Now().Add(500 * time.Millisecond))
			}
		})
	}
	writers.Wait()
	grown, bound := liveHeap()-before, memory*5/4+conns*(2300+5<<10)
	if t.Logf("the heap grew by %d of %d KiB", grown>>10, bound>>10); grown > bound || grown < memory/4 {
		t.Fail()
	}
	runtime.KeepAlive(data)
}
