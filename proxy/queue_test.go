package proxy

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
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
	t.Parallel()
	for _, balance := range []string{"round-robin", "maglev"} {
		t.Run(balance, func(t *testing.T) { crowdQueue(t, balance) })
	}
}

func crowdQueue(t *testing.T, balance string) {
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
	f.start(file("", "backends = {address = 'FAR4:1', max_connections = 2}\nqueue_length = 100\nqueue_timeout = '1h'\nbalance = '"+balance+"'"+unchecked))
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

func TestMaglevClientWaitsForItsOwnBackend(t *testing.T) {
	f := newFarm(t)
	f.letters(2)
	const pool = "balance = 'maglev'\nqueue_length = 2\nqueue_timeout = '1h'\n" +
		"backends = [{address = 'FAR4:1', max_connections = 1}, {address = 'FAR4:2', max_connections = 1}]" + unchecked
	f.start(file("accept_proxy_from = 'FAR4'", pool))
	of := map[byte]string{} // a client of each backend
	for i, v := 0, f.proxy.pools["p"].view.Load(); len(of) < 2; i++ {
		ip := netip.AddrFrom4([4]byte{192, 0, 2, byte(i)})
		of["ab"[v.lookup.For(ip)]] = fmt.Sprintf("PROXY TCP4 %v 192.0.2.1 1 80\r\n", ip)
	}
	clientOf := func(backend byte, queued float64) *engine.TCPConn {
		c := f.client()
		_, err := io.WriteString(c, of[backend])
		f.must(err)
		f.await(queued, "pool_queued")
		return c
	}
	first := clientOf('a', 0)
	got := reached(first)
	second, third := clientOf('a', 1), clientOf('a', 2)
	other := clientOf('b', 2) // although the queue is full
	got += reached(other)
	other.Close()
	f.await(1, "backend_connections")
	f.reload(file("accept_proxy_from = 'FAR4'", pool))
	first.Close()
	got += reached(second)
	f.must(f.proxy.DrainBackend("p", "198.18.0.2:1"))
	if got += reached(third); got != "abab" {
		t.Errorf("clients reached %s", got)
	}
}

func TestWaitingClientsMayCloseAndOutlastADrain(t *testing.T) {
	f := newFarm(t)
	f.letters(1)
	f.start(file("", onePlace+"\nqueue_length = 6\nqueue_timeout = '1h'"))
	served, waiting := f.want("a")[0], f.line(3)
	for _, c := range waiting {
		_, err := io.WriteString(c, "data")
		f.must(err)
	}
	f.must(waiting[0].CloseWrite())
	f.must(waiting[2].CloseWrite())
	time.Sleep(10 * time.Millisecond) // for the data to go before the reset
	f.must(waiting[1].Abort())
	done := make(chan error, 1)
	go func() { done <- f.engine.Shutdown(t.Context()) }()
	enginetest.Eventually(t, "the drain has begun", f.proxy.draining.Load)
	served.Close()
	for _, i := range []int{0, 2} {
		if got, err := io.ReadAll(waiting[i]); string(got) != "adata" || err != nil {
			t.Errorf("client %d got %q, %v", i, got, err)
		}
	}
	enginetest.Eventually(t, "the drain has ended", func() bool { return len(done) > 0 })
}

func TestClientThatResetsAfterItsDataStillTimesOut(t *testing.T) {
	for _, pool := range []string{onePlace + "\nqueue_length = 1\nqueue_timeout = '200ms'", "backends = 'FAR4:9'\nretry_pause = '70ms'" + unchecked} {
		t.Run("", func(t *testing.T) {
			f := newFarm(t)
			f.letters(1)
			f.start(file("", pool))
			f.client()
			enginetest.Eventually(t, "the first has been dialled", func() bool {
				return f.metric("backend_connections_total")+f.metric("backend_errors_total") > 0
			})
			c := f.client()
			_, _ = io.WriteString(c, "data")
			time.Sleep(10 * time.Millisecond)
			_ = c.Abort()
			f.await(1, "frontend_errors_total", "client_failed")
		})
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
