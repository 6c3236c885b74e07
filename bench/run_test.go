package bench

import (
	"context"
	"io"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

const brief = 300 * time.Millisecond

func TestRequestsAreThoseInNginxsLog(t *testing.T) {
	for name, cfg := range map[string]Config{
		"rr": {Ramp: brief}, "chunked": {Path: "/chunked"}, "cps": {Mode: CPS},
		"in flight": {InFlight: 3}, "rr at a rate": {Rate: 500, Ramp: 2 * brief}, "cps at a rate": {Mode: CPS, Rate: 500},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			logged := r.nginx()
			cfg.Targets, cfg.Connections, cfg.Duration = r.on(80), 16, brief
			result := r.run(cfg)
			if result.Requests == 0 || result.Requests != logged() {
				t.Errorf("counted %d requests, and nginx logged %d", result.Requests, logged())
			}
			if want := uint64(cfg.Rate * (cfg.Duration + cfg.Ramp/2).Seconds()); cfg.Rate > 0 && (result.Requests < want || result.Requests > want+1) {
				t.Errorf("made %d requests, want %d", result.Requests, want)
			}
			if cfg.Mode == CPS && result.ConnectionsOpened != result.Requests {
				t.Errorf("%d connections for %d requests", result.ConnectionsOpened, result.Requests)
			}
		})
	}
}

// delayedEcho waits before the nth echo of a byte.
func delayedEcho(delay func(n int) time.Duration) func(net.Conn) {
	return func(c net.Conn) {
		for n, b := 0, make([]byte, 1); ; n++ {
			if _, err := c.Read(b); err != nil {
				return
			}
			time.Sleep(delay(n))
			_, _ = c.Write(b)
		}
	}
}

func TestLatencyIsTheServersDelay(t *testing.T) {
	const delay = 100 * time.Millisecond
	r := newRig(t)
	targets := r.serve(delayedEcho(func(n int) time.Duration { return delay + 3*delay*time.Duration(n%5/4) }))
	l := r.run(Config{Targets: targets, Connections: 8, EchoSize: 1, Duration: 12 * delay}).Latency
	if l.P50 < delay.Seconds() || l.P50 >= 2*delay.Seconds() || l.P99 < 4*delay.Seconds() || l.P999 < l.P99 || l.Max < l.P999 {
		t.Errorf("got %+v, want a median of %v and one in five of %v", l, delay, 4*delay)
	}
}

func TestFixedRateDoesNotHideAStall(t *testing.T) {
	r := newRig(t)
	targets := r.serve(delayedEcho(func(n int) time.Duration { return map[int]time.Duration{0: 800 * time.Millisecond}[n] }))
	// Four fifths of the requests fall due during the stall, evenly.
	result := r.run(Config{Targets: targets[:1], Connections: 1, EchoSize: 1, Rate: 200, Duration: time.Second})
	if result.Requests != 200 || result.Latency.P50 < 0.29 {
		t.Errorf("got %d requests with a median of %v s, want 200 and at least 0.3", result.Requests, result.Latency.P50)
	}
}

func TestLargeEchoesAreCompared(t *testing.T) {
	r := newRig(t)
	targets := r.serve(func(c net.Conn) { _, _ = io.Copy(c, c) })
	for _, mode := range []Mode{RR, CPS} {
		result := r.run(Config{Mode: mode, Targets: targets, Connections: 2, EchoSize: 300_000, Duration: brief})
		if want := int64(result.Requests) * 300_000; want == 0 || result.BytesSent != want || result.BytesReceived != want {
			t.Errorf("%s: sent %d and received %d bytes in %d requests", mode, result.BytesSent, result.BytesReceived, result.Requests)
		}
	}
}

func TestStreamsFlowTheWayAsked(t *testing.T) {
	for _, direction := range []Direction{Receive, Send, Both} {
		t.Run(string(direction), func(t *testing.T) {
			r := newRig(t)
			var arrived atomic.Int64
			targets := r.serve(func(c net.Conn) {
				if direction != Send {
					go func() { _, _ = io.Copy(c, enginetest.Stream(1<<40)) }()
				}
				n, _ := io.Copy(io.Discard, c)
				arrived.Add(n)
			})
			result := r.run(Config{Mode: Stream, Direction: direction, Targets: targets, Connections: 2, Duration: 2 * brief})
			if (result.BytesSent > 0) != (direction != Receive) || (result.BytesReceived > 0) != (direction != Send) {
				t.Fatalf("sent %d and received %d bytes", result.BytesSent, result.BytesReceived)
			}
			enginetest.Eventually(t, "the server has all that was counted as sent", func() bool { return arrived.Load() >= result.BytesSent })
		})
	}
}

func TestHoldGoesBeyondOneAddresssPorts(t *testing.T) {
	if testing.Short() {
		t.Skip("opens 70,000 connections")
	}
	pair := labtest.Pair(t, lab.Options{})
	r := &rig{pair, t, enginetest.Open(t, pair.Client, engine.Config{})}
	locals := []netip.Addr{pair.Client.IPv4, pair.Client.IPv4.Next()}
	r.must(pair.Client.Netlink.AddrAdd(pair.Client.Link(), &netlink.Addr{IPNet: &net.IPNet{IP: locals[1].AsSlice(), Mask: net.CIDRMask(24, 32)}}))
	server := enginetest.Open(t, pair.Server, engine.Config{})
	_, err := server.Serve("tcp", ":9", func(*engine.Worker) *engine.Handler { return new(engine.Handler) })
	r.must(err)

	hold := func(locals []netip.Addr, enough func(Interval) bool) *Result {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		result, err := Run(ctx, r.engine, Config{
			Mode: Hold, Targets: r.on(9)[:1], LocalAddresses: locals, Connections: 70_000, Duration: enginetest.Patience,
			Progress: func(i Interval) {
				if enough(i) {
					cancel()
				}
			},
		})
		r.must(err)
		if !result.Interrupted {
			t.Fatalf("never got far enough:\n%v", result)
		}
		return result
	}
	if one := hold(locals[:1], func(i Interval) bool { return i.Errors > 0 }); !one.GeneratorLimited || !strings.Contains(one.String(), "ran out of ports") {
		t.Errorf("with one address:\n%v", one)
	}
	hold(locals, func(i Interval) bool { return i.Open == 70_000 && server.Stats().Connections == 70_000 })
	enginetest.Eventually(t, "the server's connections have closed", func() bool { return server.Stats().Connections == 0 })
}

func TestErrorsAreCountedByCause(t *testing.T) {
	answering := func(text string) func(*rig) []netip.AddrPort {
		return func(r *rig) []netip.AddrPort {
			return r.serve(func(c net.Conn) { _, _ = c.Read(make([]byte, 1000)); _, _ = io.WriteString(c, text) })
		}
	}
	for why, targets := range map[string]func(*rig) []netip.AddrPort{
		"refused":      func(r *rig) []netip.AddrPort { return r.on(1) },
		"unreachable":  func(*rig) []netip.AddrPort { return []netip.AddrPort{netip.MustParseAddrPort("198.19.0.1:80")} },
		"bad_reply":    answering("SSH-2.0\r\n"),
		"closed_early": answering("HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nok"),
		"http_status":  answering("HTTP/1.1 503 Busy\r\n\r\nlater"),
		"reply_timeout": func(r *rig) []netip.AddrPort {
			return r.serve(func(c net.Conn) { _, _ = io.Copy(io.Discard, c) })
		},
		"reset": func(r *rig) []netip.AddrPort {
			return r.serve(func(c net.Conn) { _, _ = c.Read(make([]byte, 1)); _ = c.(*net.TCPConn).SetLinger(0) })
		},
		"connect_timeout": func(r *rig) []netip.AddrPort {
			return []netip.AddrPort{netip.AddrPortFrom(r.Client.IPv4.Next(), 80)}
		},
	} {
		t.Run(why, func(t *testing.T) {
			r := newRig(t)
			result, err := Run(t.Context(), r.engine, Config{Targets: targets(r), Connections: 2, Duration: brief, Timeout: time.Second})
			if causes := slices.Collect(maps.Keys(result.ErrorsByCause)); !slices.Equal(causes, []string{why}) {
				t.Errorf("got errors %v", result.ErrorsByCause)
			}
			if why == "reply_timeout" && result.Latency.Max < 1 {
				t.Errorf("the timeouts are not in %+v", result.Latency)
			}
			if answered := why == "http_status"; answered != (err == nil) || !answered && !strings.Contains(err.Error(), "never answered") {
				t.Errorf("got error %v", err)
			}
		})
	}
}

func TestDeadTargetDoesNotHoldUpTheOthers(t *testing.T) {
	r := newRig(t)
	targets := []netip.AddrPort{r.serve(delayedEcho(func(int) time.Duration { return 0 }))[0], r.on(1)[0]}
	result, err := Run(t.Context(), r.engine, Config{Mode: CPS, Targets: targets, Connections: 2, EchoSize: 1, Duration: time.Second})
	// Waiting with it, the two would take turns.
	if err == nil || result.Requests <= result.Errors+4 {
		t.Errorf("got %v and\n%v", err, result)
	}
}

func TestRequestsThatNeverLeftAreErrors(t *testing.T) {
	r := newRig(t)
	targets := r.serve(delayedEcho(func(int) time.Duration { return 50 * time.Millisecond }))
	result, err := Run(t.Context(), r.engine, Config{Targets: targets, Connections: 2, EchoSize: 1, Rate: 1000, Duration: brief, Timeout: time.Second})
	r.must(err)
	if result.Requests+result.Errors != 300 || result.ErrorsByCause["not_sent"] < 200 {
		t.Errorf("300 requests were due:\n%v", result)
	}
}

func TestRampOpensConnectionsGradually(t *testing.T) {
	r := newRig(t)
	var mu sync.Mutex
	var last time.Time
	targets := r.serve(func(c net.Conn) {
		mu.Lock()
		last = time.Now()
		mu.Unlock()
		_, _ = io.Copy(io.Discard, c)
	})
	began := time.Now()
	result := r.run(Config{Mode: Hold, Targets: targets, Connections: 40, Ramp: time.Second, Duration: brief})
	mu.Lock()
	defer mu.Unlock()
	if result.ConnectionsOpened != 40 || result.Latency.Samples != 40 || last.Sub(began) < 900*time.Millisecond {
		t.Errorf("the last connection opened after %v:\n%v", last.Sub(began), result)
	}
}
