package engine_test

import (
	"os"
	"runtime"
	"sync/atomic"
	"testing"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

// busySharer returns a worker that never sleeps on the process's only processor,
// and a pipe of the kernel's whose reader calls onRead for each byte.
func busySharer(t testing.TB, onRead func()) (w *engine.Worker, writeByte func()) {
	pair := labtest.Pair(t, lab.Options{})
	before := runtime.GOMAXPROCS(1)
	t.Cleanup(func() { runtime.GOMAXPROCS(before) })
	r := &rig{pair, enginetest.Open(t, pair.Server, engine.Config{BusyPoll: true}), t}
	r.listen()
	from, to, err := os.Pipe()
	r.must(err)
	t.Cleanup(func() { to.Close(); from.Close() })
	go func() {
		for b := make([]byte, 1); ; onRead() {
			if _, err := from.Read(b); err != nil {
				return
			}
		}
	}()
	return r.Workers()[0], func() { _, _ = to.Write([]byte{0}) }
}

func TestSharingWorkerHasGoPollTheKernel(t *testing.T) {
	const trials, enough = 1000, 20 // on a loaded machine many waits time out
	var read atomic.Int32
	w, writeByte := busySharer(t, func() { read.Add(1) })
	noticed := make(chan int)
	if err := w.Do(func() {
		n := 0
		for i := 0; i < trials && n < enough; i++ {
			before := read.Load()
			writeByte()
			w.YieldWhenPollIsDue()
			runtime.Gosched() // the reader may be next in line
			if read.Load() > before {
				n++
			}
		}
		noticed <- n
	}); err != nil {
		t.Fatal(err)
	}
	if n := <-noticed; n < enough {
		t.Errorf("%d of %d writes were noticed within a yield", n, trials)
	}
}

// BenchmarkKernelBesideASharingWorker is how long a goroutine waits to hear that
// its descriptor is ready.
func BenchmarkKernelBesideASharingWorker(b *testing.B) {
	read := make(chan struct{})
	_, writeByte := busySharer(b, func() { read <- struct{}{} })
	for b.Loop() {
		writeByte()
		<-read
	}
}
