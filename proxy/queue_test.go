package proxy

import (
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
)

const onePlace = "backends = {address = 'FAR4:1', max_connections = 1}" + unchecked

func (f *farm) line(n int) (waiting []*engine.TCPConn) {
	for i := range n {
		waiting = append(waiting, f.client())
		f.await(float64(i+1), "pool_queued")
	}
	return waiting
}

func TestQueueIsBoundedAndInOrder(t *testing.T) {
	f := newFarm(t)
	f.letters(1)
	f.start(file("", onePlace+"\nqueue_length = 6\nqueue_timeout = '1m'"))
	served := f.want("a")[0]
	waiting := f.line(6)
	f.want("-")
	f.await(1, "frontend_errors_total", "queue_full")
	f.must(waiting[2].Abort())
	f.await(5, "pool_queued")
	for i, c := range waiting {
		if i == 2 {
			continue
		}
		served.Close()
		if served = c; reached(c) != "a" {
			t.Fatalf("client %d was not served in its turn", i)
		}
	}
}

func TestQueueTimesOutAndFollowsThePool(t *testing.T) {
	f := newFarm(t)
	f.letters(2)
	f.start(file("", onePlace+"\nqueue_length = 6\nqueue_timeout = '50ms'"))
	f.want("a-")
	f.await(1, "frontend_errors_total", "queue_timeout")

	const queue = "\nqueue_length = 6\nqueue_timeout = '1h'\nretries = 0"
	f.reload(file("", onePlace+queue))
	waiting := f.line(2)
	f.reload(file("", "backends = {address = 'FAR4:1', max_connections = 2}"+unchecked+queue))
	first := reached(waiting[0])
	f.must(f.proxy.DrainBackend("p", "198.18.0.2:1"))
	if got := first + reached(waiting[1]); got != "a-" {
		t.Errorf("with one more place, and then no backend: %s", got)
	}
}

func TestQueueDoesNotSpinOnAFailingBackend(t *testing.T) {
	f := newFarm(t)
	f.letters(1)
	f.start(file("", "backends = [{address = 'FAR4:1', max_connections = 1}, 'FAR4:9']\nretries = 0\nretry_pause = '100ms'\nqueue_length = 1\nqueue_timeout = '300ms'"+unchecked))
	f.want("a-")
	if f.await(1, "frontend_errors_total", "queue_timeout"); f.metric("backend_errors_total", "refused") > 7 {
		t.Errorf("the failing backend was dialled %v times", f.metric("backend_errors_total", "refused"))
	}
}

func TestQueueLosesNoWakeUpAndKeepsTheLimit(t *testing.T) {
	f := newFarm(t)
	var open, excess atomic.Int32
	f.serve(1, func(c net.Conn) {
		if open.Add(1) > 2 {
			excess.Add(1)
		}
		_, _ = c.Read(make([]byte, 1))
		open.Add(-1)
		_, _ = c.Write([]byte("a"))
	})
	f.start(file("", "backends = {address = 'FAR4:1', max_connections = 2}\nqueue_length = 100\nqueue_timeout = '1h'"+unchecked))
	// A burst that ends leaves nobody to repair a lost wake-up.
	for range 60 {
		var clients sync.WaitGroup
		for range 6 {
			clients.Go(func() {
				if got := exchange(f.client(), "?"); got != "a" {
					t.Errorf("got %q", got)
				}
			})
		}
		if clients.Wait(); t.Failed() {
			break
		}
	}
	f.await(0, "backend_connections")
	if excess.Load() > 0 {
		t.Errorf("the limit was passed %d times", excess.Load())
	}
}

func TestProcessLimitRefusesOrLetsClientsWait(t *testing.T) {
	f := newFarm(t)
	f.letters(1)
	f.start("max_connections = 1\n" + file("", "backends = 'FAR4:1'"+unchecked) + "[frontend.g]\nlisten = ':81'\npool = 'p'\nwait_when_full = true")
	first := f.want("a")[0]
	if _, err := f.peers.DialContext(t.Context(), "tcp", "198.18.0.1:80"); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("got %v, want a refusal", err)
	}
	time.AfterFunc(100*time.Millisecond, func() { first.Close() })
	if got := reached(f.connect("198.18.0.2", "198.18.0.1:81")); got != "a" {
		t.Errorf("the client that waited reached %s", got)
	}
}
