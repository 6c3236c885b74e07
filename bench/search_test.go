package bench

import (
	"strings"
	"testing"
	"time"
)

func TestBracketFindsTheHighestRateThatPasses(t *testing.T) {
	for _, capacity := range []float64{0.5, 1, 7, 999, 1000, 1234, 86_000, 1e6, 5e6} {
		b, trials := bracket{least: 1, most: 1e6}, 0
		for rate := 1000.0; rate > 0; trials++ {
			if rate < b.least || rate > b.most || trials == maxTrials {
				t.Fatalf("capacity %v: trial %d is at %v", capacity, trials, rate)
			}
			rate = b.next(rate, rate <= capacity)
		}
		if want := min(capacity, b.most); b.passed > want || capacity >= b.least && b.passed*(1+searchPrecision) < want {
			t.Errorf("capacity %v: found %v", capacity, b.passed)
		}
	}
}

func TestTrialMustKeepLatencyErrorsAndRate(t *testing.T) {
	s := Search{P99: 0.01, ErrorShare: 0.01}
	for want, spoil := range map[string]func(*Result){
		"": func(*Result) {}, "p99": func(r *Result) { r.Latency.P99 = 0.011 },
		"errors": func(r *Result) { r.Errors = 11 }, "rate": func(r *Result) { r.Rates.Requests = 900 },
	} {
		r := Result{TargetRate: 1000, Duration: 1, Requests: 990, Errors: 10, Rates: Rates{Requests: 990}, Latency: Latency{P99: 0.01}}
		if spoil(&r); s.missed(&r, time.Second) != want {
			t.Errorf("got %q, want %q", s.missed(&r, time.Second), want)
		}
	}
}

func TestSearchStaysBelowWhatTheServerCanDo(t *testing.T) {
	if testing.Short() {
		t.Skip("makes many trials")
	}
	p := newPair(t)
	cfg := Config{Targets: p.serve(after(2*time.Millisecond, okReply)), Connections: 1, Duration: moment, SearchP99: time.Second}
	// On a busy machine no rate may pass.
	result, err := p.try(cfg)
	if s := result.Search; s.Rate > 550 || len(s.Trials) < 2 || (err == nil) != (s.Rate > 0) || err == nil && result.TargetRate != s.Rate {
		t.Errorf("the server can do 500 a second: %v:\n%v", err, result)
	}
	cfg.SearchP99, cfg.Rate = time.Millisecond, 200
	if result, err = p.try(cfg); err == nil || !strings.Contains(err.Error(), "no rate kept") || result.Search.Rate != 0 {
		t.Errorf("no reply is so quick: %v:\n%v", err, result)
	}
}
