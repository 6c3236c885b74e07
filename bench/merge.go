package bench

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"

	"github.com/xdptcp/xdptcp/bench/internal/latency"
)

// togetherAbove is the share of their time that runs must have in common to count as one.
const togetherAbove = 0.9

// Merge adds up the results of generators that ran at the same time. Percentiles
// come from the sum of the histograms, and are left out if a result has none.
// Rates are over the time in which any of them was measuring. It refuses
// results that cannot be added, and puts lesser doubts in the warnings.
func Merge(results ...*Result) (*Result, error) {
	m := &Result{Version: resultVersion, ErrorsByCause: map[string]uint64{}, Statuses: map[int]uint64{}}
	for i, r := range results {
		if err := m.admit(r, cmp.Or(r.Source, fmt.Sprint("result ", i+1))); err != nil {
			return nil, err
		}
	}
	switch len(m.Runs) {
	case 0:
		return nil, errors.New("there is nothing to merge: give at least one result")
	case 1:
		only := *m.Runs[0]
		if lack := m.lack(); lack != "" && !slices.Contains(only.Warnings, lack) {
			only.Warnings = append(slices.Clip(only.Warnings), lack)
		}
		return &only, nil
	}
	m.addTotals()
	together := m.addRates()
	m.addParts(together)
	m.addIntervals()
	m.compareRuns()
	return m, nil
}

// admit takes a result as one of the runs or, if it was merged itself, takes its runs.
func (r *Result) admit(run *Result, name string) error {
	if err := run.check(); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	for _, inner := range run.Runs {
		if err := r.admit(inner, name); err != nil {
			return err
		}
	}
	if len(run.Runs) > 0 {
		return nil
	}
	for i, other := range r.Runs {
		switch {
		case other.Started.Equal(run.Started) && other.Duration == run.Duration && other.BytesSent == run.BytesSent:
			return fmt.Errorf("%s repeats the run in %s, which would count twice: leave one out", name, r.runName(i))
		case other.Mode != run.Mode:
			return fmt.Errorf("%s is of mode %s and %s of %s: merge runs of one mode", name, run.Mode, r.runName(i), other.Mode)
		case other.Search != nil || run.Search != nil:
			return fmt.Errorf("%s or %s is a search, whose trials ran at times of their own: open it alone", name, r.runName(i))
		}
	}
	r.Runs = append(r.Runs, run)
	return nil
}

func (r *Result) warn(format string, args ...any) {
	r.Warnings = append(r.Warnings, fmt.Sprintf(format, args...))
}

// lack says what the first release's results are without, if there are any.
func (r *Result) lack() string {
	var names []string
	for i, run := range r.Runs {
		if len(run.ByTarget) == 0 || len(run.Histogram) == 0 && run.Latency.Samples > 0 {
			names = append(names, r.runName(i))
		}
	}
	const lacks = "no histogram, mean, p90, p99.99 or counts by status and target, and percentiles that leave out unsent and failed requests"
	switch {
	case len(names) == 0:
		return ""
	case len(r.Runs) == 1:
		return "this result is of an earlier release, with " + lacks
	}
	return fmt.Sprintf("%s: of an earlier release, with %s; so only each run's own percentiles are known", strings.Join(names, ", "), lacks)
}

func (r *Result) addTotals() {
	first := r.Runs[0]
	r.Mode, r.Started = first.Mode, first.Started
	for _, run := range r.Runs {
		if run.Started.Before(r.Started) {
			r.Started = run.Started
		}
		r.Targets = appendNew(r.Targets, run.Targets...)
		r.LimitedBy = appendNew(r.LimitedBy, run.limitedBy()...)
		r.Workload, r.Interrupted = cmp.Or(r.Workload, run.Workload), r.Interrupted || run.Interrupted
		r.Requests, r.Errors, r.Probes = r.Requests+run.Requests, r.Errors+run.Errors, r.Probes+run.Probes
		r.ConnectionsOpened, r.Unanswered = r.ConnectionsOpened+run.ConnectionsOpened, r.Unanswered+run.Unanswered
		r.BytesSent, r.BytesReceived = r.BytesSent+run.BytesSent, r.BytesReceived+run.BytesReceived
		r.Retransmissions += run.Retransmissions
		r.GeneratorBusy, r.GeneratorLimited = max(r.GeneratorBusy, run.GeneratorBusy), r.GeneratorLimited || run.GeneratorLimited
		for why, n := range run.ErrorsByCause {
			r.ErrorsByCause[why] += n
		}
		for status, n := range run.Statuses {
			r.Statuses[status] += n
		}
	}
}

func appendNew[T comparable](list []T, values ...T) []T {
	for _, v := range values {
		if !slices.Contains(list, v) {
			list = append(list, v)
		}
	}
	return list
}

// span is a time in seconds since the earliest run started.
type span struct{ from, to float64 }

func (r *Result) measured(run *Result) span {
	from := run.Started.Sub(r.Started).Seconds() + run.Ramp
	return span{from, from + run.Duration}
}

func (r *Rates) add(other *Rates, weight float64) {
	r.Requests, r.Connections = r.Requests+weight*other.Requests, r.Connections+weight*other.Connections
	r.BitsSent, r.BitsReceived = r.BitsSent+weight*other.BitsSent, r.BitsReceived+weight*other.BitsReceived
	r.PacketsSent, r.PacketsReceived = r.PacketsSent+weight*other.PacketsSent, r.PacketsReceived+weight*other.PacketsReceived
}

// addRates reports whether the runs measured the same time.
func (r *Result) addRates() (together bool) {
	var spans []span
	for _, run := range r.Runs {
		spans = append(spans, r.measured(run))
	}
	sorted := slices.SortedFunc(slices.Values(spans), func(a, b span) int { return cmp.Compare(a.from, b.from) })
	common, covered := sorted[0], sorted[0].from
	for _, s := range sorted {
		r.Duration += max(s.to-max(s.from, covered), 0)
		common, covered = span{s.from, min(common.to, s.to)}, max(covered, s.to)
	}
	r.Ramp, r.Duration = sorted[0].from, max(r.Duration, 1e-9)
	for i, run := range r.Runs {
		r.Rates.add(&run.Rates, run.Duration/r.Duration)
		// What was asked for is the most at any one time.
		connections, rate := 0, 0.0
		for j, other := range r.Runs {
			if i == j || spans[j].from <= spans[i].from && spans[i].from < spans[j].to {
				connections, rate = connections+other.Connections, rate+other.TargetRate
			}
		}
		r.Connections, r.TargetRate = max(r.Connections, connections), max(r.TargetRate, rate)
	}
	shared := max(common.to-common.from, 0) / r.Duration
	if shared == 0 {
		r.warn("the runs did not overlap in time, so the rates are their mean and not their sum: give all the same --start-at, and check the clocks")
	} else if shared < togetherAbove {
		r.warn("the runs overlap for only %.0f%% of their time, so the rates are below their sum: give all the same --start-at and --duration", 100*shared)
	}
	return shared >= togetherAbove
}

// addLatency keeps the figures that are exact without a histogram.
func addLatency(sum *Latency, l *Latency) {
	if l.Samples == 0 {
		return
	}
	samples := sum.Samples + l.Samples
	mean := (sum.Mean*float64(sum.Samples) + l.Mean*float64(l.Samples)) / float64(samples)
	if l.Mean == 0 || sum.Mean == 0 && sum.Samples > 0 {
		mean = 0
	}
	*sum = Latency{Samples: samples, Max: max(sum.Max, l.Max), Mean: mean}
}

// sumOf adds parts. The first gives the sum its target.
func sumOf(parts []Part) Part {
	sum, h := Part{Target: parts[0].Target}, new(latency.Histogram)
	for _, p := range parts {
		sum.Name, sum.Duration = cmp.Or(sum.Name, p.Name), max(sum.Duration, p.Duration)
		sum.TargetRate, sum.Rate = sum.TargetRate+p.TargetRate, sum.Rate+p.Rate
		sum.Requests, sum.Errors, sum.ConnectionsOpened = sum.Requests+p.Requests, sum.Errors+p.Errors, sum.ConnectionsOpened+p.ConnectionsOpened
		addLatency(&sum.Latency, &p.Latency)
		h.Add(histogramOf(p.Latency, p.Histogram))
	}
	if h.Count == sum.Latency.Samples {
		sum.Latency, sum.Histogram = latencyOf(h), bucketsOf(h)
	}
	return sum
}

func (r *Result) addParts(together bool) {
	var wholes []Part
	byTarget, first := map[netip.AddrPort][]Part{}, r.Runs[0]
	sameSteps, anySteps := together, false
	for _, run := range r.Runs {
		wholes = append(wholes, run.whole())
		for _, p := range run.ByTarget {
			p.Rate *= run.Duration / r.Duration
			byTarget[p.Target] = append(byTarget[p.Target], p)
		}
		anySteps = anySteps || len(run.Steps) > 0
		sameSteps = sameSteps && slices.EqualFunc(run.Steps, first.Steps, func(a, b Part) bool {
			return a.Duration == b.Duration && math.Abs(r.measured(run).from-r.measured(first).from) <= (1-togetherAbove)*a.Duration
		})
	}
	whole := sumOf(wholes)
	r.Latency, r.Histogram = whole.Latency, whole.Histogram
	if lack := r.lack(); lack != "" {
		r.Statuses, r.Unanswered, byTarget = nil, 0, nil
		r.warn("%s", lack)
	}
	for _, target := range r.Targets {
		if parts := byTarget[target]; len(parts) > 0 {
			r.ByTarget = append(r.ByTarget, sumOf(parts))
		}
	}
	if anySteps && !sameSteps {
		r.warn("the runs' steps were not at the same times, so they are not added")
		return
	}
	for i := range first.Steps {
		var steps []Part
		for _, run := range r.Runs {
			steps = append(steps, run.Steps[i])
		}
		r.Steps = append(r.Steps, sumOf(steps))
	}
}

// addIntervals lays the runs' intervals over those of the longest, in proportion
// to the time that they share. It gives none unless that run covers the others.
func (r *Result) addIntervals() {
	longest := slices.MaxFunc(r.Runs, func(a, b *Result) int { return cmp.Compare(a.Ramp+a.Duration, b.Ramp+b.Duration) })
	if longest.Duration < togetherAbove*r.Duration || len(longest.Intervals) == 0 {
		return
	}
	offset := func(run *Result) float64 { return run.Started.Sub(r.Started).Seconds() }
	for _, i := range longest.Intervals {
		r.Intervals = append(r.Intervals, Interval{End: offset(longest) + i.End})
	}
	for _, run := range r.Runs {
		open := make([]int, len(r.Intervals))
		s := span{to: offset(run)}
		for _, i := range run.Intervals {
			s = span{s.to, offset(run) + i.End}
			for at := r.intervalAt(s.from); at <= r.intervalAt(s.to); at++ {
				into := span{offset(longest), r.Intervals[at].End}
				if at > 0 {
					into.from = r.Intervals[at-1].End
				}
				if shared := min(s.to, into.to) - max(s.from, into.from); shared > 0 {
					r.Intervals[at].Rates.add(&i.Rates, shared/(into.to-into.from))
				}
			}
			// Counts stay whole, and go to the interval in which their middle lies.
			at := r.intervalAt((s.from + s.to) / 2)
			sum := &r.Intervals[at]
			sum.Errors, sum.Retransmissions, open[at] = sum.Errors+i.Errors, sum.Retransmissions+i.Retransmissions, i.Open
			addLatency(&sum.Latency, &i.Latency)
		}
		for at, n := range open {
			r.Intervals[at].Open += n
		}
	}
}

func (r *Result) intervalAt(t float64) int {
	at, _ := slices.BinarySearchFunc(r.Intervals, t, func(i Interval, t float64) int { return cmp.Compare(i.End, t) })
	return min(at, len(r.Intervals)-1)
}

// compareRuns warns of runs that may not belong together, and passes their own warnings on.
func (r *Result) compareRuns() {
	differ := func(what string, of func(*Result) string) {
		var kinds []string
		for _, run := range r.Runs {
			if kind := of(run); kind != "" {
				kinds = appendNew(kinds, kind)
			}
		}
		if len(kinds) > 1 {
			r.warn("the runs differ in their %s: %s", what, strings.Join(kinds, "; "))
		}
	}
	differ("targets", func(run *Result) string {
		return fmt.Sprint(slices.SortedFunc(slices.Values(run.Targets), netip.AddrPort.Compare))
	})
	differ("requests", func(run *Result) string { return run.Workload })
	differ("pace, and so in what latency means", func(run *Result) string {
		return map[bool]string{true: "fixed rate", false: "closed loop"}[run.TargetRate > 0]
	})
	for i, run := range r.Runs {
		for _, w := range run.Warnings {
			r.warn("%s: %s", r.runName(i), w)
		}
	}
}
