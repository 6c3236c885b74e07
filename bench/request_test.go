package bench

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"hash/crc32"
	"io"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
)

func TestRequestsArriveAsAnHTTPServerReadsThem(t *testing.T) {
	p := newPair(t)
	var mu sync.Mutex
	seen := map[string]int{}
	ln, targets := p.listen()
	go http.Serve(ln, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { //nolint:errcheck // it ends with the engine
		body, _ := io.ReadAll(r.Body)
		user, password, _ := r.BasicAuth()
		mu.Lock()
		seen[fmt.Sprintf("%s %s%s %s:%s %s %x", r.Method, r.Host, r.RequestURI, user, password, r.Header.Get("Accept"), crc32.ChecksumIEEE(body))]++
		mu.Unlock()
		switch r.URL.Path {
		case "/early":
			w.WriteHeader(http.StatusEarlyHints)
			w.WriteHeader(http.StatusNotModified)
		case "/none":
			w.WriteHeader(http.StatusNoContent)
		default:
			fmt.Fprint(w, strings.Repeat("chunked ", 1000))
		}
	}))
	large, _ := io.ReadAll(enginetest.Stream(300_000))
	result := p.run(Config{
		Targets: targets, URLs: []url.URL{{Scheme: "http", Host: "shop.test", Path: "/cart", User: url.UserPassword("u", "p")}},
		Connections: 1, Pipeline: 4, PerConnection: 7, Rate: 400, Duration: moment,
		Requests: []Request{
			{Weight: 5},
			{Method: "HEAD", Path: "/head", Header: []string{"host: other.test", "Accept: */*"}},
			{Path: "/early"},
			{Path: "/none", Body: large},
			{Method: "PUT", Body: []byte("abc"), Header: []string{"Transfer-Encoding: chunked"}},
			{Method: "POST"},
		},
	})
	want := map[string]int{
		"GET shop.test/cart u:p  0": 20, "HEAD other.test/head u:p */* 0": 4, "GET shop.test/early u:p  0": 4,
		fmt.Sprintf("POST shop.test/none u:p  %x", crc32.ChecksumIEEE(large)): 4, "PUT shop.test/cart u:p  352441c2": 4, "POST shop.test/cart u:p  0": 4,
	}
	mu.Lock()
	defer mu.Unlock()
	if !maps.Equal(seen, want) || !maps.Equal(result.Statuses, map[int]uint64{200: 32, 204: 4, 304: 4}) || result.ConnectionsOpened != 6 {
		t.Errorf("the server saw %v:\n%v", seen, result)
	}
}

func TestRepeatedRequestIsCountedAsTheServerSawIt(t *testing.T) {
	for name, body := range map[string][]byte{"short": nil, "long": make([]byte, 200_000)} {
		t.Run(name, func(t *testing.T) {
			p := newPair(t)
			var served, refused atomic.Uint64
			ln, targets := p.listen()
			go http.Serve(ln, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { //nolint:errcheck // it ends with the engine
				_, _ = io.Copy(io.Discard, r.Body)
				switch served.Add(1) % 7 {
				case 3:
					refused.Add(1)
					w.WriteHeader(http.StatusTooManyRequests)
				case 5:
					w.Header().Set("Connection", "close")
				}
			}))
			cfg := Config{Targets: targets, Connections: 2, Duration: moment, Requests: []Request{{Body: body}}}
			result, err := p.try(cfg)
			cfg.applyDefaults()
			m, n := cfg.scripts()[0].messages[0], served.Load()
			if err != nil || result.Requests != n || result.ByTarget[0].Requests != n || result.Latency.Samples != n ||
				result.Errors != refused.Load() || result.Statuses[200] != n-refused.Load() || result.BytesSent != int64(n)*int64(len(m.head)+len(m.body)) {
				t.Errorf("the server saw %d requests and refused %d: %v:\n%v", n, refused.Load(), err, result)
			}
		})
	}
}

func TestBodyIsFinishedAfterAnEarlyReply(t *testing.T) {
	p := newPair(t)
	targets := p.serve(func(c net.Conn) {
		for in := bufio.NewReader(c); ; {
			r, err := http.ReadRequest(in)
			if err != nil {
				return
			}
			fmt.Fprint(c, okReply)
			_, _ = io.Copy(io.Discard, r.Body)
		}
	})
	result := p.run(Config{Targets: targets, Connections: 1, Rate: 30, Duration: moment, Requests: []Request{{Body: make([]byte, 1<<20)}}})
	if result.Requests != 3 || result.ConnectionsOpened != 1 {
		t.Errorf("got\n%v", result)
	}
}

func TestRawRepliesAreToldApartHoweverTheyArrive(t *testing.T) {
	p := newPair(t)
	targets := p.serve(func(c net.Conn) {
		for lines := bufio.NewScanner(c); lines.Scan(); {
			reply := map[string]string{"GET": "VALUE\r\nEN\r\nEND\r\n", "LEN": "12345", "BAD": "-ERR\r\n", "TWO": "+1\r\n+2\r\n"}[lines.Text()]
			for len(reply) > 8 {
				_, _ = io.WriteString(c, reply[:3])
				reply = reply[3:]
			}
			_, _ = io.WriteString(c, reply)
		}
	})
	cfg := Config{Targets: targets, Connections: 1, Pipeline: 8, Rate: 2000, Duration: moment / 2, Requests: []Request{
		{Raw: []byte("GET\n"), ReplyDelimiter: []byte("END\r\n"), ReplyPrefix: []byte("VALUE")}, {Raw: []byte("LEN\n"), ReplyLength: 5},
	}}
	if result := p.run(cfg); result.Requests != 100 || result.BytesReceived != 50*(16+5) || len(result.Statuses) > 0 {
		t.Errorf("got\n%v", result)
	}
	for _, raw := range []string{"BAD\n", "TWO\n"} {
		cfg.Pipeline, cfg.Rate, cfg.Requests = 1, 1, []Request{{Raw: []byte(raw), ReplyDelimiter: []byte("\r\n"), ReplyPrefix: []byte("+")}}
		if result, err := p.try(cfg); err == nil || result.ErrorsByCause["bad_reply"] != 1 {
			t.Errorf("%q: %v:\n%v", raw, err, result)
		}
	}
}

func TestRequestsThatCannotBeSentAreRefused(t *testing.T) {
	one := func(r Request) Config { return Config{Requests: []Request{r}} }
	raw := Request{Raw: []byte("x"), ReplyLength: 1}
	for cure, cfg := range map[string]Config{
		"one line such as":      one(Request{Header: []string{"A: b\r\nC: d"}}),
		"two host headers":      one(Request{Header: []string{"Host: a", "host: b"}}),
		"leave that header out": one(Request{Header: []string{"Content-Length: 9"}}),
		"no clear end":          one(Request{Header: []string{"Transfer-Encoding: gzip"}}),
		"such as GET":           one(Request{Method: "GET /"}),
		"needs one end":         one(Request{Raw: raw.Raw}),
		"give one kind":         {Requests: []Request{raw, {}}},
		"would not be sent":     {Mode: Hold, Requests: []Request{{}}},
		"does not speak https":  {URLs: []url.URL{{Scheme: "https"}}},
		"path is given twice":   {URLs: []url.URL{{Path: "/a"}}, Path: "/b"},
		"shorten it":            {Pipeline: 3, PerConnection: 2},
		"leave out the rate":    {Rate: 1, Steps: []Step{{Rate: 1}}},
	} {
		cfg.Targets = closedPort
		if err := cfg.Check(); err == nil || !strings.Contains(err.Error(), cure) {
			t.Errorf("got %v, want %q", err, cure)
		}
	}
}

// countingServer replies to each ~ that it receives, and allocates nothing.
func countingServer(p *pair, reply string, served *atomic.Int64) netip.AddrPort {
	text := []byte(reply)
	server, err := p.server.Serve("tcp", "198.18.0.1:0", func(*engine.Worker) *engine.Handler {
		return &engine.Handler{OnData: func(c engine.Conn, data []byte) int {
			for range bytes.Count(data, []byte("~")) {
				if _, err := c.Send(text); err == nil {
					served.Add(1)
				}
				if reply == closingReply {
					_ = c.CloseWrite()
				}
			}
			return len(data)
		}}
	})
	if err != nil {
		p.t.Fatal(err)
	}
	return server.Addr()
}

func TestNoFormOfRequestAllocates(t *testing.T) {
	p := newPairAlone(t, engine.Config{})
	var served atomic.Int64
	to := func(replies ...string) (targets []netip.AddrPort) {
		for _, reply := range replies {
			targets = append(targets, countingServer(p, reply, &served))
		}
		return targets
	}
	raw := []byte("~")
	for name, cfg := range map[string]Config{
		"GET":        {Targets: to(okReply)},
		"cps":        {Targets: to(closingReply), Mode: CPS},
		"stream":     {Targets: to(okReply), Mode: Stream},
		"steps":      {Targets: to(okReply), Steps: []Step{{Rate: 50_000}}, InFlight: 3},
		"thinking":   {Targets: to(okReply), Think: time.Microsecond},
		"sent again": {Targets: to(closingReply, okReply), Pipeline: 4},
		"chunked":    {Targets: to("HTTP/1.1 404 No\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n0\r\n\r\n")},
		"weighted":   {Targets: to("HTTP/1.1 204\r\n\r\n"), Requests: []Request{{Weight: 9, Method: "HEAD"}, {Body: make([]byte, 100_000)}}},
		"delimiter":  {Targets: to("+OK\r\n"), Requests: []Request{{Raw: raw, ReplyDelimiter: []byte("\r\n")}}, Pipeline: 16},
		"length":     {Targets: to("+OK\r\n"), Requests: []Request{{Raw: raw, ReplyLength: 5, ReplyPrefix: []byte("+")}}, PerConnection: 3},
	} {
		cfg.Path, cfg.Connections, cfg.Duration, cfg.Timeout = "/~", 4, time.Hour, enginetest.Patience
		ctx, cancel := context.WithCancel(t.Context())
		var running sync.WaitGroup
		running.Go(func() { _, _ = Run(ctx, p.generator, cfg) })
		mallocsAfter := func(requests int64) uint64 {
			for end, deadline := served.Load()+requests, time.Now().Add(enginetest.Patience); served.Load() < end; time.Sleep(time.Millisecond) {
				if time.Now().After(deadline) {
					t.Fatalf("%s: the requests stopped", name)
				}
			}
			var stats runtime.MemStats
			runtime.ReadMemStats(&stats)
			return stats.Mallocs
		}
		// A pool may pass its high-water mark, and each second's sample takes some. What
		// a request takes would show in every try.
		const tolerated = 100
		before, fewest := mallocsAfter(500), ^uint64(0)
		for try := 0; try < 5 && fewest > tolerated; try++ {
			after := mallocsAfter(2000)
			before, fewest = after, min(fewest, after-before)
		}
		if fewest > tolerated {
			t.Errorf("%s: %d allocations for 2,000 requests", name, fewest)
		}
		cancel()
		running.Wait()
	}
}
