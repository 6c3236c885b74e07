package bench

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/xdptcp/xdptcp/engine"
)

const (
	searchPrecision = 0.02
	maxTrials       = 24
	fewestInTrial   = 10 // requests; fewer say nothing about a p99

	// guessFor is the longest closed loop that finds where to begin.
	guessFor = 2 * time.Second
)

// Search is the record of a search for the highest rate.
type Search struct {
	P99        float64 `json:"p99_seconds"`
	ErrorShare float64 `json:"error_share"`
	Rate       float64 `json:"rate"`   // the highest that kept both, or zero
	Trials     []Part  `json:"trials"` // in order; one without a target rate is the closed loop
}

// missed returns which of the search's conditions a trial failed, if any.
func (s *Search) missed(r *Result, planned time.Duration) string {
	whole := r.whole()
	attempts := r.Requests + r.Errors - r.ErrorsByCause[causeNames[httpStatus]]
	switch {
	case float64(r.Errors) > s.ErrorShare*float64(attempts) || r.Requests == 0:
		return "errors"
	case r.Latency.P99 > s.P99:
		return "p99"
	case !keptUp(&whole, planned):
		return "rate" // a queue grew, which a longer trial would show in the p99
	}
	return ""
}

// bracket narrows down the highest rate that passes.
type bracket struct {
	passed, failed float64 // the highest and the lowest so far, or zero
	least, most    float64 // that may be tried
}

// next takes a trial's outcome and returns the next rate, or zero at the end.
func (b *bracket) next(rate float64, passed bool) float64 {
	if passed {
		b.passed = rate
	} else {
		b.failed = rate
	}
	switch {
	case b.failed == 0 && rate < b.most:
		return min(2*rate, b.most)
	case b.passed == 0 && rate > b.least:
		return max(rounded(rate/3), b.least)
	case b.failed == 0 || b.passed == 0 || b.failed <= b.passed*(1+searchPrecision):
		return 0
	}
	return rounded(math.Sqrt(b.passed * b.failed))
}

// rounded keeps three digits, which is what the summary shows.
func rounded(rate float64) float64 {
	rate, _ = strconv.ParseFloat(strconv.FormatFloat(rate, 'g', 3, 64), 64) // it reads what it wrote
	return rate
}

// search returns the result of the best trial or, if none passed, of the last.
func search(ctx context.Context, e *engine.Engine, cfg Config) (*Result, error) {
	s := &Search{P99: cfg.SearchP99.Seconds(), ErrorShare: cfg.SearchErrors}
	b := bracket{least: fewestInTrial / cfg.Duration.Seconds(), most: cfg.Rate}
	if cfg.Rate == 0 {
		guess := cfg
		guess.Duration, b.most = min(cfg.Duration, guessFor), maxRate
		result, err := measure(ctx, e, guess)
		if err != nil {
			return result, err
		}
		if s.Trials = append(s.Trials, result.whole()); result.Interrupted {
			return result, s.conclude(result, nil, true, true)
		}
		cfg.Rate, cfg.StartAt = max(rounded(result.Rates.Requests), b.least), time.Time{}
	}
	var shown, limiting *Result
	for cfg.Rate > 0 && len(s.Trials) < maxTrials && (shown == nil || ctx.Err() == nil) {
		result, err := measure(ctx, e, cfg)
		unreached := func(target Part) bool { return target.ConnectionsOpened == 0 }
		if result == nil || err != nil && len(s.Trials) == 0 && slices.ContainsFunc(result.ByTarget, unreached) {
			return result, err
		}
		if s.Rate == 0 {
			shown = result
		}
		if result.Interrupted {
			break
		}
		trial := result.whole()
		if trial.Missed = s.missed(result, cfg.Duration); trial.Missed == "" {
			s.Rate, shown = cfg.Rate, result
		} else {
			limiting = result
		}
		s.Trials = append(s.Trials, trial)
		cfg.Logger.Info("trial", "rate", cfg.Rate, "p99", shortTime(trial.Latency.P99), "errors", trial.Errors, "outcome", trial.outcome())
		cfg.Rate, cfg.StartAt = b.next(cfg.Rate, trial.Missed == ""), time.Time{}
	}
	return shown, s.conclude(shown, limiting, cfg.Rate > 0, ctx.Err() != nil)
}

// conclude completes the result that is shown. What limits a search is what
// limited the slowest trial that failed.
func (s *Search) conclude(shown, limiting *Result, unfinished, interrupted bool) error {
	shown.Search, shown.Interrupted = s, interrupted
	if limiting != nil {
		shown.LimitedBy, shown.GeneratorLimited = limiting.LimitedBy, shown.GeneratorLimited || limiting.GeneratorLimited
	}
	switch {
	case s.Rate == 0 && interrupted:
		return errNoTrial
	case s.Rate == 0:
		return fmt.Errorf("no rate kept %s, down to %s a second: allow more, or check the server", s.goal(), short(shown.TargetRate))
	case unfinished:
		shown.Warnings = append(shown.Warnings, "the search ended early, so a higher rate may pass too")
	case limiting == nil:
		shown.Warnings = append(shown.Warnings, "the highest rate that was allowed passed, so the target may do more: raise --rate")
	}
	return nil
}

var errNoTrial = errors.New("the search was interrupted before any rate had passed")

func (s *Search) goal() string {
	if s.ErrorShare == 0 {
		return fmt.Sprintf("p99 within %s without errors", shortTime(s.P99))
	}
	return fmt.Sprintf("p99 within %s and errors within %.4g%%", shortTime(s.P99), 100*s.ErrorShare)
}

func (p *Part) outcome() string {
	switch {
	case p.TargetRate == 0:
		return "first guess"
	case p.Missed == "":
		return "passed"
	}
	return "failed on " + p.Missed
}
