package bench

import (
	"time"

	"github.com/xdptcp/xdptcp/bench/internal/latency"
)

// stepAt returns nil for a time outside the steps.
func (g *generator) stepAt(t time.Duration) *stepTally {
	if len(g.steps) > 0 {
		if i := g.schedule.Step(t - g.began); i >= 0 && i < len(g.steps) {
			return &g.steps[i]
		}
	}
	return nil
}

// record counts a latency that ends now.
func (g *generator) record(l *lane, since time.Duration) {
	now := g.worker.Now()
	if now < g.measureFrom {
		g.ramp.Record(now - since)
		return
	}
	g.latency.Record(now - since)
	if l.latency != nil {
		l.latency.Record(now - since)
	}
	if len(g.steps) == 0 {
		return
	}
	if step := g.stepAt(since); step != nil {
		step.latency.Record(now - since)
	}
}

// recordFailure counts the wait for what never came, or the worst stalls would not show.
func (g *generator) recordFailure(l *lane, since time.Duration) {
	if g.record(l, since); g.worker.Now() >= g.measureFrom {
		g.unanswered++
	}
}

func (g *generator) completeInStep(since time.Duration) {
	if step := g.stepAt(since); step != nil {
		step.requests++
	}
	if step := g.stepAt(g.worker.Now()); step != nil && g.stage == running {
		step.replies++
	}
}

func (g *generator) countError(l *lane, why cause, since time.Duration) {
	g.countErrors(l, why, since, 1)
}

func (g *generator) countErrors(l *lane, why cause, since time.Duration, n uint64) {
	g.errors[why] += n
	l.errors += n
	if step := g.stepAt(since); step != nil {
		step.errors += n
	}
}

// countUnsent gives up on the requests that are still owed. There may be
// billions, so it takes at once all that share a bucket and a step.
func (g *generator) countUnsent(l *lane) {
	for !l.again.empty() {
		since := g.pool.pop(&l.again).since
		g.countError(l, notSent, since)
		g.recordFailure(l, since)
	}
	for elapsed := g.worker.Now() - g.began; l.next < g.last; {
		first := g.schedule.Due(l.next)
		least, _ := latency.Bounds(elapsed - first)
		beyond := g.schedule.Before(min(elapsed-least+1, g.schedule.End(g.schedule.Step(first))))
		n := (max(min(beyond, g.last), l.next+1) - l.next + g.stride - 1) / g.stride
		l.next += n * g.stride
		shortest, longest := elapsed-g.schedule.Due(l.next-g.stride), elapsed-first

		g.countErrors(l, notSent, g.began+first, n)
		g.unanswered += n
		g.held[l.blocker] += n
		g.latency.RecordSpread(shortest, longest, n)
		if l.latency != nil {
			l.latency.RecordSpread(shortest, longest, n)
		}
		if step := g.stepAt(g.began + first); step != nil {
			step.latency.RecordSpread(shortest, longest, n)
		}
	}
}
