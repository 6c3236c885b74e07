package bench

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/xdptcp/xdptcp/bench/internal/latency"
)

// Bounds on what a result can hold, within which sums and durations do not overflow.
const (
	mostSeconds = 1e9
	mostCount   = 1 << 53
)

func within(most float64, values ...float64) bool {
	return !slices.ContainsFunc(values, func(v float64) bool { return !(v >= 0 && v <= most) })
}

// check finds what cannot have come from a run.
func (r *Result) check() error {
	var errorSum float64
	for _, n := range r.ErrorsByCause {
		errorSum += float64(n)
	}
	switch {
	case r.Version > resultVersion:
		return fmt.Errorf("it is a result of version %d: open it with a later xdptcp", r.Version)
	case r.Version < 1 || r.Mode == "" || r.Started.IsZero() || len(r.Targets) == 0:
		return errors.New("it is not a result: give what xdptcp bench --json wrote")
	case !slices.Contains([]Mode{RR, CPS, Stream, Hold}, r.Mode):
		return fmt.Errorf("its mode %q is unknown: open it with the xdptcp that wrote it", r.Mode)
	case r.Duration == 0 || !within(mostSeconds, r.Duration, r.Ramp) || !within(1, r.GeneratorBusy) || !r.Rates.possible() ||
		!within(mostCount, r.TargetRate, float64(r.Connections), float64(r.Requests), float64(r.Errors), float64(r.ConnectionsOpened)) ||
		r.BytesSent < 0 || r.BytesReceived < 0:
		return damaged("a count, rate or duration is not possible")
	case errorSum != float64(r.Errors):
		return damaged("its errors are not the sum of their causes")
	case slices.Contains(r.Runs, nil):
		return damaged("one of its runs is empty")
	}
	var end float64
	for _, i := range r.Intervals {
		if i.End < end || !within(mostSeconds, i.End) || !i.Rates.possible() || !i.Latency.possible() || i.Open < 0 {
			return damaged("an interval is not possible")
		}
		end = i.End
	}
	parts := slices.Concat([]Part{r.whole()}, r.ByTarget, r.Steps)
	if r.Search != nil {
		parts = append(parts, r.Search.Trials...)
	}
	var err error
	for i := range parts {
		err = cmp.Or(err, parts[i].check())
	}
	return err
}

func damaged(how string) error { return fmt.Errorf("it is damaged, as %s: copy it again", how) }

func (r *Rates) possible() bool {
	return within(1e30, r.Requests, r.Connections, r.BitsSent, r.BitsReceived, r.PacketsSent, r.PacketsReceived)
}

func (l *Latency) possible() bool {
	return l.Samples <= mostCount && l.Max <= mostSeconds && within(l.Max+1e-9, l.Max, l.Mean, l.P50, l.P90, l.P99, l.P999, l.P9999)
}

func (p *Part) check() error {
	if !p.Latency.possible() || !within(mostSeconds, p.Duration) || !within(1e30, p.Rate, p.TargetRate) {
		return damaged("a latency or a rate is not possible")
	}
	var sum, before float64 = 0, -1
	for _, b := range p.Histogram {
		if _, end := latency.Bounds(nanoseconds(b.UpTo)); end != nanoseconds(b.UpTo) || b.UpTo <= before {
			return damaged("a histogram's buckets are not the generator's")
		}
		sum, before = sum+float64(b.Count), b.UpTo
	}
	if len(p.Histogram) > 0 && sum != float64(p.Latency.Samples) {
		return damaged("a histogram does not add up to its samples")
	}
	return nil
}
