package service

import (
	"bufio"
	"context"
	"io"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

const (
	okReply    = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
	closeReply = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\nConnection: close\r\n\r\nok"
)

type fixture struct {
	*testing.T
	pair   *lab.Pair
	engine *engine.Engine
	addr   netip.AddrPort
}

func start(t *testing.T, handler func(*engine.Worker) *engine.Handler) fixture {
	pair := labtest.Pair(t, lab.Options{})
	e := enginetest.Open(t, pair.Server, engine.Config{})
	f := fixture{t, pair, e, netip.AddrPortFrom(pair.Server.IPv4, 80)}
	_, err := e.Serve("tcp", f.addr.String(), handler)
	f.must(err)
	return f
}

func (f fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f fixture) dial() *net.TCPConn {
	f.Helper()
	c, err := f.pair.Client.Dial("tcp", f.addr.String())
	f.must(err)
	f.Cleanup(func() { c.Close() })
	f.must(c.SetDeadline(time.Now().Add(enginetest.Patience)))
	return c.(*net.TCPConn)
}

func (f fixture) send(c net.Conn, text string) {
	f.Helper()
	_, err := io.WriteString(c, text)
	f.must(err)
}

func (f fixture) wantToEnd(c net.Conn, want string) {
	f.Helper()
	if got, err := io.ReadAll(c); err != nil || string(got) != want {
		f.Errorf("got %.200q and %v, want %q and the end of the stream", got, err, want)
	}
}

// sendAndSettle returns once the engine has taken the text.
func (f fixture) sendAndSettle(c net.Conn, text string) {
	before := f.engine.Stats().BytesIn
	f.send(c, text)
	enginetest.Eventually(f, "the text arrives", func() bool { return f.engine.Stats().BytesIn > before+uint64(len(text))+60 })
}

func TestSplitRequestsOfSeveralConnections(t *testing.T) {
	f := start(t, HTTP(DefaultBodySize))
	texts := []string{get + "GET / HTTP/1.0\r\n\r\n", withHeaders("Content-Length: 3") + "abc" + withHeaders("Connection: close")}
	conns := []net.Conn{f.dial(), f.dial()}
	for at := range len(texts[1]) {
		for i, text := range texts {
			if at < len(text) {
				f.sendAndSettle(conns[i], text[at:at+1])
			}
		}
	}
	for _, c := range conns {
		f.wantToEnd(c, okReply+closeReply)
	}
}

func TestLastReplySurvivesFurtherInput(t *testing.T) {
	f := start(t, HTTP(DefaultBodySize))
	const refusal = "\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"
	for request, want := range map[string]string{
		"hello\r\n":                      "HTTP/1.1 400 Bad Request" + refusal,
		ofSize(2 * maxHead):              "HTTP/1.1 431 Request Header Fields Too Large" + refusal,
		withHeaders("Connection: close"): closeReply,
	} {
		c := f.dial()
		f.send(c, request+strings.Repeat(get, 200_000))
		f.must(c.CloseWrite())
		f.wantToEnd(c, want)
	}
	enginetest.Eventually(t, "all connections end", func() bool { return f.engine.Stats().Connections == 0 })
	if counters, _ := f.pair.Client.TCPCounters(); counters["EstabResets"] != 0 {
		t.Errorf("%d connections were reset", counters["EstabResets"])
	}
}

// The client sends everything and its FIN before it reads, so replies must wait.
func TestPipelinedRepliesWaitForTheReader(t *testing.T) {
	for size, requests := range map[int]int{0: 3, 1001: 2000, blockSize + 1: 50, 5<<20 + 1: 3} {
		f := start(t, HTTP(int64(size)))
		c := f.dial()
		f.send(c, strings.Repeat(get, requests)+"HEAD / HTTP/1.1\r\n\r\n"+get)
		f.must(c.CloseWrite())
		r, body := bufio.NewReader(c), strings.Repeat("ok", size)[:size]
		for i := range requests + 2 {
			method, want := http.MethodGet, body
			if i == requests {
				method, want = http.MethodHead, ""
			}
			resp, err := http.ReadResponse(r, &http.Request{Method: method})
			f.must(err)
			got, err := io.ReadAll(resp.Body)
			resp.Body.Close()
			if err != nil || resp.ContentLength != int64(size) || string(got) != want {
				t.Fatalf("reply %d of size %d: length %d, %d bytes, %v", i, size, resp.ContentLength, len(got), err)
			}
		}
		if _, err := r.ReadByte(); err != io.EOF {
			t.Errorf("after the last reply of size %d: %v", size, err)
		}
	}
}

func TestShutdownFinishesTheRequestInProgress(t *testing.T) {
	f := start(t, HTTP(DefaultBodySize))
	idle, busy := f.dial(), f.dial()
	f.sendAndSettle(busy, get[:20])
	done := make(chan error)
	go func() { done <- f.engine.Shutdown(context.Background()) }()
	f.wantToEnd(idle, "")
	f.send(busy, get[20:])
	f.wantToEnd(busy, okReply)
	idle.Close()
	busy.Close()
	f.must(<-done)
}

func TestSourceOutlivesThePeersFIN(t *testing.T) {
	f := start(t, Source)
	c := f.dial()
	f.send(c, "ignored")
	f.must(c.CloseWrite())
	got := make([]byte, 8<<20)
	_, err := io.ReadFull(c, got)
	f.must(err)
	for i, b := range got {
		if b != byte(i%SourcePeriod) {
			t.Fatalf("byte %d is %d", i, b)
		}
	}
	c.Close()
	enginetest.Eventually(t, "the connection ends", func() bool { return f.engine.Stats().Connections == 0 })
}

func TestDiscard(t *testing.T) {
	f := start(t, Discard)
	c := f.dial()
	f.send(c, strings.Repeat("x", 8<<20))
	f.must(c.CloseWrite())
	f.wantToEnd(c, "")
}

// workerAllocations counts the objects allocated on the packet path so far. It
// goes by their stacks, since the test's own client allocates freely.
func workerAllocations() (objects int64, where map[string]int64) {
	runtime.GC()
	runtime.GC() // the profile is up to two cycles old
	n, _ := runtime.MemProfile(nil, true)
	records := make([]runtime.MemProfileRecord, 2*n)
	n, _ = runtime.MemProfile(records, true)
	where = map[string]int64{}
	for _, r := range records[:n] {
		var stack string
		for frames, more := runtime.CallersFrames(r.Stack()), true; more; {
			var frame runtime.Frame
			frame, more = frames.Next()
			stack += frame.Function + " "
		}
		if strings.Contains(stack, "engine.(*Worker).run ") && !strings.Contains(stack, "readMail") {
			objects += r.AllocObjects
			where[stack] += r.AllocObjects
		}
	}
	return objects, where
}

func TestNothingIsAllocated(t *testing.T) {
	defer func(rate int) { runtime.MemProfileRate = rate }(runtime.MemProfileRate)
	runtime.MemProfileRate = 1
	for name, s := range map[string]struct {
		handler func(*engine.Worker) *engine.Handler
		request string
		size    int64
	}{
		"http":       {HTTP(DefaultBodySize), strings.Repeat(ofSize(4000), 4), 4 * int64(len(okReply))},
		"large http": {HTTP(100_000), get, 100_000},
		"echo":       {Echo, strings.Repeat("x", 20_000), 20_000},
		"discard":    {Discard, strings.Repeat("x", 20_000), 0},
		"source":     {Source, "", 100_000},
	} {
		t.Run(name, func(t *testing.T) {
			f := start(t, s.handler)
			// Pools grow to their high-water marks, so early rounds may allocate.
			for round := 0; ; round++ {
				before, earlier := workerAllocations()
				for range 50 {
					c := f.dial()
					f.send(c, s.request)
					_, err := io.CopyN(io.Discard, c, s.size)
					f.must(err)
					c.Close()
				}
				enginetest.Eventually(t, "all connections end", func() bool { return f.engine.Stats().Connections == 0 })
				after, where := workerAllocations()
				switch {
				case after == 0:
					t.Fatal("not even the first connection's slab was seen: the worker's stacks are not recognised")
				case after == before:
					return
				case round == 10:
					maps.DeleteFunc(where, func(stack string, n int64) bool { return earlier[stack] == n })
					t.Fatalf("%d allocations for 50 connections, among %v", after-before, where)
				}
			}
		})
	}
}
