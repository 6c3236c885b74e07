package bench

import (
	"context"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
)

func TestEveryRequestThatWasDueIsInThePercentiles(t *testing.T) {
	for name, cfg := range map[string]Config{
		"rr": {Rate: 2000}, "cps": {Mode: CPS, Rate: 2000}, "pipelined": {Rate: 2000, Pipeline: 16}, "in flight": {Rate: 2000, InFlight: 1},
		"thinking": {Rate: 2000, Think: time.Millisecond}, "steps": {Steps: []Step{{1000, moment / 2}, {3000, moment / 2}}},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPair(t)
			var served atomic.Int64
			cfg.Targets = p.serve(replying(func(int) string {
				if served.Add(1) > 20 {
					return ""
				}
				return map[bool]string{true: closingReply, false: okReply}[cfg.Mode == CPS]
			}))
			cfg.Connections, cfg.Duration, cfg.Timeout = 4, moment, moment
			result, _ := p.try(cfg)
			if l := result.Latency; l.Samples != 200 || result.Requests+result.Unanswered != 200 || result.Errors < result.Unanswered || l.P50 < moment.Seconds() {
				t.Errorf("200 requests were due, and most waited for %v or more:\n%v", moment, result)
			}
			for i, step := range result.Steps {
				if want := uint64(50 + 100*i); step.Latency.Samples != want || step.Requests+step.Errors < want {
					t.Errorf("%d requests were due in step %d:\n%v", want, i, result)
				}
			}
			if !strings.Contains(result.String(), "latencies are of failures") {
				t.Errorf("no warning:\n%v", result)
			}
		})
	}
}

func TestFailuresCountWithTheirWait(t *testing.T) {
	dropping := func(p *pair) []netip.AddrPort {
		return p.serve(func(c net.Conn) { _, _ = c.Read(make([]byte, 1000)); time.Sleep(moment) })
	}
	silent := func(p *pair) []netip.AddrPort {
		server, err := p.server.Serve("tcp", "198.18.0.1:0", func(*engine.Worker) *engine.Handler {
			return &engine.Handler{Admit: func(_, _ netip.AddrPort) engine.Admission { return engine.Ignore }}
		})
		if err != nil {
			p.t.Fatal(err)
		}
		return []netip.AddrPort{server.Addr()}
	}
	for name, c := range map[string]struct {
		Config
		targets func(*pair) []netip.AddrPort
	}{
		"closed early": {Config{Pipeline: 3}, dropping}, "rr connects": {Config{Timeout: moment}, silent},
		"cps connects": {Config{Mode: CPS, Timeout: moment}, silent}, "hold connects": {Config{Mode: Hold, Timeout: moment}, silent},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPair(t)
			c.Targets, c.Connections, c.Duration = c.targets(p), 2, moment/2
			result, err := p.try(c.Config)
			if l := result.Latency; err == nil || l.Samples == 0 || l.Samples != result.Errors || l.P50 < 0.99*moment.Seconds() {
				t.Errorf("%v:\n%v", err, result)
			}
		})
	}
}

func TestBillionsOfUnsentRequestsAreCountedAtOnce(t *testing.T) {
	p := newPair(t)
	result, _ := p.try(Config{Targets: p.serve(after(0, "")), Connections: 2, Rate: 1e9, Duration: moment, Timeout: moment})
	// They were due evenly, so the median waited for half the duration and the timeout. On a
	// busy machine the run ends later, but the first has still waited half a duration longer.
	l := result.Latency
	least, most := 0.99*1.5*moment.Seconds(), l.Max-moment.Seconds()/2
	if l.Samples != 1e8 || l.P50 < least || l.P50 > 1.03*most || l.Mean < least || l.Mean > 1.01*most {
		t.Errorf("got %+v", l)
	}
}

func TestTargetsGetEqualSharesWhateverTheirConnectionsDo(t *testing.T) {
	for name, cfg := range map[string]Config{
		"fixed rate": {Rate: 2000}, "pipelined": {Rate: 2000, Pipeline: 8}, "closed loop": {}, "one in flight": {InFlight: 1},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPair(t)
			closes := replying(func(n int) string { return map[bool]string{true: closingReply, false: okReply}[n == 3] })
			cfg.Targets, cfg.Connections, cfg.Duration = slices.Concat(p.serve(closes), p.serve(after(0, okReply))), 5, moment
			result := p.run(cfg)
			closing, keeping := result.ByTarget[0], result.ByTarget[1]
			if cfg.Rate > 0 && (closing.Requests != 100 || keeping.Requests != 100) || keeping.ConnectionsOpened > 3 ||
				max(closing.Requests, keeping.Requests) > min(closing.Requests, keeping.Requests)*51/50+20 {
				t.Errorf("the shares differ:\n%v", result)
			}
		})
	}
}

func TestDeadTargetKeepsItsShareOfAFixedRate(t *testing.T) {
	p := newPair(t)
	result, err := p.try(Config{Mode: CPS, Targets: slices.Concat(p.serve(after(0, closingReply)), closedPort), Connections: 4, Rate: 1000, Duration: moment})
	if err == nil || result.ByTarget[0].Requests != 50 || result.ErrorsByCause["refused"] != 50 || result.Latency.Samples != 100 {
		t.Errorf("%v:\n%v", err, result)
	}
}

func TestSummaryNamesTheLimit(t *testing.T) {
	for why, cfg := range map[limit]Config{
		byConnections: {Rate: 2000}, byInFlight: {Rate: 2000, InFlight: 1}, byThinkTime: {Rate: 2000, Think: moment}, byServerClose: {Mode: CPS, Rate: 200},
	} {
		t.Run(limitNames[why], func(t *testing.T) {
			p := newPair(t)
			cfg.Targets, cfg.Connections, cfg.Duration, cfg.Timeout = p.serve(after(5*time.Millisecond, okReply)), 2, moment, 4*moment
			result, _ := p.try(cfg)
			wantLimit(t, result, why)
		})
	}
	t.Run("memory", func(t *testing.T) {
		t.Parallel()
		p := newPairAlone(t, engine.Config{Limits: engine.Limits{Connections: 2}})
		result, _ := p.try(Config{Targets: p.serve(after(0, okReply)), Connections: 4, Duration: moment})
		wantLimit(t, result, byMemory)
	})
}

func TestRunThatAchievedNothingFails(t *testing.T) {
	for want, c := range map[string]struct {
		Config
		handle func(net.Conn)
	}{
		"sent nothing":           {Config{Mode: Stream}, after(0, okReply)},
		"sent no reply":          {Config{Mode: Stream, Path: "/"}, after(0, "")},
		"nothing was downloaded": {Config{Mode: Stream, Path: "/missing"}, after(0, "HTTP/1.1 404 Not Found\r\nContent-Length: 1\r\n\r\nx")},
	} {
		t.Run(want, func(t *testing.T) {
			p := newPair(t)
			c.Targets, c.Connections, c.Duration = p.serve(c.handle), 1, 3*moment
			if result, err := p.try(c.Config); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%v:\n%v", err, result)
			}
		})
	}
	r := run{cfg: Config{Mode: Hold}, last: new(sample)}
	if r.last.opened = 100; r.failure() == nil {
		t.Error("connections that were all closed at once count as held")
	}
}

func TestStreamDownloadsForLongerThanTheTimeout(t *testing.T) {
	if testing.Short() {
		t.Skip("takes a second")
	}
	p := newPair(t)
	result := p.run(Config{Mode: Stream, Path: "/endless", Connections: 1, Duration: 12 * moment, Timeout: 8 * moment, Targets: p.serve(func(c net.Conn) {
		_, _ = c.Read(make([]byte, 1000))
		for _, err := io.WriteString(c, "HTTP/1.1 200 OK\r\n\r\n"); err == nil; _, err = c.Write(make([]byte, 1000)) {
			time.Sleep(time.Millisecond)
		}
	})})
	if result.ConnectionsOpened != 1 || result.BytesReceived < 1000 {
		t.Errorf("got\n%v", result)
	}
}

func TestThinkTimeHoldsAlsoAcrossConnections(t *testing.T) {
	for name, cfg := range map[string]Config{"kept": {}, "replaced": {PerConnection: 1}, "pipelined": {Pipeline: 4}} {
		t.Run(name, func(t *testing.T) {
			p := newPair(t)
			cfg.Targets = p.serve(after(0, map[bool]string{true: closingReply, false: okReply}[cfg.PerConnection == 1]))
			cfg.Connections, cfg.Think, cfg.Duration = 1, moment/2, 2*moment
			result, depth := p.run(cfg), uint64(max(cfg.Pipeline, 1))
			if most := depth * uint64(1+result.Duration/cfg.Think.Seconds()); result.Requests > most || result.Requests%depth != 0 {
				t.Errorf("at most %d requests fit:\n%v", most, result)
			}
		})
	}
}

func TestThinkTimeEndsAlthoughTheServerClosesIdleConnections(t *testing.T) {
	p := newPair(t)
	targets := p.serve(func(c net.Conn) {
		_ = c.SetReadDeadline(time.Now().Add(moment / 3))
		after(0, okReply)(c)
	})
	if result, _ := p.try(Config{Targets: targets, Connections: 1, Think: moment / 2, Rate: 30, Duration: moment}); result.ErrorsByCause["not_sent"] > 0 {
		t.Errorf("got\n%v", result)
	}
}

func TestRunWaitsForTheTargetAndTheTime(t *testing.T) {
	p := newPair(t)
	var served atomic.Uint64
	targets := p.serve(replying(func(int) string {
		if served.Add(1) == 1 {
			return "HTTP/1.1 503 No Backend\r\nContent-Length: 0\r\n\r\n"
		}
		return okReply
	}))
	at := time.Now().Add(4 * moment)
	result := p.run(Config{Targets: targets, Connections: 1, Rate: 100, Duration: moment, Wait: time.Minute, StartAt: at})
	if result.Probes != 2 || result.Requests != 10 || served.Load() != 12 || result.Started.Before(at) {
		t.Errorf("started at %v after %d probes:\n%v", result.Started, result.Probes, result)
	}
	if result, err := Run(t.Context(), p.generator, Config{Targets: closedPort, Wait: 1}); result != nil || err == nil || !strings.Contains(err.Error(), "refused") {
		t.Errorf("with a target that never comes: %v", err)
	}
}

func TestStreamThatStandsStillSaysSo(t *testing.T) {
	p := newPair(t)
	targets := p.serve(replying(func(n int) string { return map[int]string{1: okReply}[n] }))
	if result := p.run(Config{Mode: Stream, Path: "/", Targets: targets, Connections: 1, Duration: 8 * moment}); !strings.Contains(result.String(), "no data moved") {
		t.Errorf("the server hung after one download:\n%v", result)
	}
}

func TestStreamsRateLeavesOutWhatWaitsToBeSent(t *testing.T) {
	p := newPair(t)
	result := p.run(Config{Mode: Stream, Direction: Send, Connections: 4, Duration: moment, Targets: p.serve(func(net.Conn) { <-t.Context().Done() })})
	if byRate := result.Rates.BitsSent * result.Duration / 8; byRate > float64(result.BytesSent)+1 {
		t.Errorf("the rate stands for %.0f bytes, but the server took %d", byRate, result.BytesSent)
	}
}

func TestShortfallHasACause(t *testing.T) {
	for want, total := range map[string]counts{
		"server":      {requests: 62_000},
		"connections": {requests: 62_000, held: [numLimits]uint64{byConnections: 1000}},
		"failures":    {requests: 61_000, unanswered: 1000, errors: [numCauses]uint64{reset: 1000}},
	} {
		// Only the short last step falls behind.
		r := run{cfg: Config{Steps: []Step{{1000, time.Minute}, {2000, time.Second}}}, last: &sample{tally: tally{counts: total}}}
		r.cfg.applyDefaults()
		result := &Result{TargetRate: 1016, Duration: 61, Rates: Rates{Requests: 1000}, Steps: []Part{
			{TargetRate: 1000, Rate: 1000, Duration: 60}, {TargetRate: 2000, Rate: 1000, Duration: 1},
		}}
		limits, warnings := r.limits(result), r.warnings(result, r.last)
		if !slices.Equal(limits, []string{want}) || len(warnings) != 1 || !strings.Contains(warnings[0], "step 2") {
			t.Errorf("%s: got %q and %q", want, limits, warnings)
		}
	}
}

// An interrupt during a search's first guess leads here too.
func TestRunThatIsStoppedAtOnceFails(t *testing.T) {
	p := newPair(t)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	for _, cfg := range []Config{{}, {SearchP99: moment}, {Steps: []Step{{Rate: 10}}, Ramp: moment}} {
		cfg.Targets = p.serve(after(0, ""))
		if result, err := Run(ctx, p.generator, cfg); err == nil || !result.Interrupted {
			t.Errorf("%v:\n%v", err, result)
		}
	}
}
