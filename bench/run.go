package bench

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/xdptcp/xdptcp/bench/internal/latency"
	"github.com/xdptcp/xdptcp/engine"
)

// interruptPatience is how long replies are awaited after an interrupt.
const interruptPatience = 500 * time.Millisecond

// sample is the state of a run at one moment.
type sample struct {
	tally
	contacts []contact
	at       time.Duration // since the start
	engine   engine.Stats
}

type run struct {
	cfg        Config
	engine     *engine.Engine
	generators []*generator
	began      time.Duration // on the engine's clock

	first, steady, last     *sample // steady is where the ramp ended
	latency                 latency.Histogram
	intervals               []Interval
	interrupted, reachedEnd bool
}

// Run generates load until the duration has passed or ctx ends, and closes its
// connections. If a target never answered or the run achieved nothing, it
// returns an error beside the result.
func Run(ctx context.Context, e *engine.Engine, cfg Config) (*Result, error) {
	if err := cfg.Check(); err != nil {
		return nil, err
	}
	cfg.applyDefaults()
	probes, err := awaitTargets(ctx, e, cfg)
	if err != nil {
		return nil, err
	}
	measure := measure
	if cfg.SearchP99 > 0 {
		measure = search
	}
	result, err := measure(ctx, e, cfg)
	if result != nil {
		result.Probes = probes
	}
	return result, err
}

func measure(ctx context.Context, e *engine.Engine, cfg Config) (*Result, error) {
	r := &run{cfg: cfg, engine: e}
	workers, scripts := cfg.workersFor(len(e.Workers())), cfg.scripts()
	for _, w := range e.Workers()[:workers] {
		r.generators = append(r.generators, newGenerator(&r.cfg, scripts, w, workers))
	}
	if err := awaitStart(ctx, e, &cfg); err != nil {
		return nil, err
	}
	if err := r.start(); err != nil {
		return nil, err
	}
	started := time.Now() // no earlier than the generators' start, so that the end cuts nothing short
	if err := r.follow(ctx, started); err != nil {
		return nil, err
	}
	end := r.last
	r.interrupted = ctx.Err() != nil
	if err := r.finish(ctx); err != nil {
		return nil, err
	}
	return r.result(started, end), r.failure()
}

// onEach runs f on each generator's worker in turn.
func (r *run) onEach(f func(*generator)) error {
	for _, g := range r.generators {
		done := make(chan struct{})
		if err := g.worker.Do(func() { defer close(done); f(g) }); err != nil {
			return err
		}
		<-done
	}
	return nil
}

func (r *run) start() error {
	r.first = &sample{contacts: make([]contact, len(r.cfg.Targets)), engine: r.engine.Stats()}
	r.steady, r.last = r.first, r.first
	return r.onEach(func(g *generator) {
		if g == r.generators[0] {
			r.began = g.worker.Now()
		}
		g.start(r.began)
	})
}

func (r *run) sample() (*sample, error) {
	s := &sample{contacts: make([]contact, len(r.cfg.Targets))}
	err := r.onEach(func(g *generator) {
		s.add(&g.tally)
		s.sent -= g.sampleFlow()
		for i := range g.lanes {
			s.contacts[i].add(&g.lanes[i].contact)
		}
		s.at, g.latency, g.ramp = g.worker.Now()-r.began, latency.Histogram{}, latency.Histogram{}
	})
	r.latency.Add(&s.latency)
	s.latency.Add(&s.ramp) // an interval shows both
	s.engine = r.engine.Stats()
	return s, err
}

// follow takes a sample each second, and where the ramp, a step and the run end.
func (r *run) follow(ctx context.Context, started time.Time) error {
	ramp, end, plan := r.cfg.Ramp, r.cfg.length(), r.cfg.schedule()
	for at := time.Duration(0); at < end && ctx.Err() == nil; {
		ramping, next := at < ramp, end
		if ramping {
			next = ramp
		} else if plan != nil {
			next = plan.End(plan.Step(at))
		}
		at = min(at+time.Second, next)
		select {
		case <-time.After(time.Until(started.Add(at))):
		case <-ctx.Done():
		case <-r.engine.Done():
		}
		s, err := r.sample()
		if err != nil {
			return err
		}
		r.reachedEnd = at == end && ctx.Err() == nil
		interval := newInterval(r.last, s)
		r.intervals, r.last = append(r.intervals, interval), s
		if ramping && ctx.Err() == nil {
			r.steady = s
		}
		if r.cfg.Progress != nil {
			r.cfg.Progress(interval)
		}
		hopeful := s.established > 0 && s.at < r.cfg.Timeout // a first reply may yet come
		if !hopeful && !slices.ContainsFunc(s.contacts, func(c contact) bool { return c.answered || c.failure == nil }) {
			break // every target has only failed
		}
	}
	return nil
}

func (r *run) finish(ctx context.Context) (err error) {
	patience := r.cfg.Timeout
	if r.last.requests+r.last.opened == 0 && r.last.allErrors() > 0 {
		patience = min(patience, interruptPatience) // or a refusal on its way would count as a timeout
	}
	if err := r.onEach(func(g *generator) { g.finish(patience, !r.reachedEnd) }); err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() {
		_ = r.onEach(func(g *generator) { // fails only if the engine has stopped
			if g.stage == finishing {
				g.finish(min(interruptPatience, g.stageEnds-g.worker.Now()), false)
			}
		})
	})()
	for _, g := range r.generators {
		select {
		case <-g.done:
		case <-r.engine.Done():
		}
	}
	r.last, err = r.sample()
	return err
}

// failure says why the run is worth nothing, for all targets or for one.
func (r *run) failure() error {
	total := r.last
	for i, c := range total.contacts {
		switch target := r.cfg.Targets[i]; {
		case r.interrupted:
		case !c.answered && c.failure != nil:
			return fmt.Errorf("%v never answered: %w: check the address, the route to it and that the right server listens there", target, c.failure)
		case r.cfg.Mode != Stream:
		case r.cfg.makesRequests() && !c.answered:
			return fmt.Errorf("%v sent no reply, so nothing was downloaded: check the server, or give a longer duration", target)
		case r.cfg.makesRequests() && !c.served:
			return fmt.Errorf("%v answered only with errors, so nothing was downloaded: check the path", target)
		case r.cfg.Direction == Receive && c.received == 0:
			return fmt.Errorf("%v sent nothing: give a path to download from an HTTP server, or the direction send", target)
		}
	}
	streamed := total.received > 0 || total.sent > 0 && r.cfg.Direction != Receive
	achieved := map[Mode]bool{RR: total.requests > 0, CPS: total.requests > 0, Stream: streamed, Hold: total.kept > 0}
	switch {
	case achieved[r.cfg.Mode]:
		return nil
	case r.interrupted:
		return errors.New("the run was interrupted before it had achieved anything")
	case r.cfg.Mode == Hold:
		return errors.New("no connection stayed open: check that the server keeps idle connections")
	}
	return errors.New("the run achieved nothing: check the server, or give a longer duration and timeout")
}
