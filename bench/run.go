package bench

import (
	"context"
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
	at     time.Duration // since the start
	engine engine.Stats
}

type run struct {
	cfg        Config
	engine     *engine.Engine
	generators []*generator
	began      time.Duration // on the engine's clock

	first, steady, last *sample // steady is where the ramp ended
	latency             latency.Histogram
	intervals           []Interval
}

// Run generates load until the duration has passed or ctx ends, and closes its
// connections. If a target never answered it returns an error beside the result.
func Run(ctx context.Context, e *engine.Engine, cfg Config) (*Result, error) {
	if err := cfg.Check(); err != nil {
		return nil, err
	}
	cfg.applyDefaults()
	r := &run{cfg: cfg, engine: e}
	workers := min(len(e.Workers()), cfg.Connections)
	if cfg.InFlight > 0 {
		workers = min(workers, cfg.InFlight)
	}
	for _, w := range e.Workers()[:workers] {
		r.generators = append(r.generators, newGenerator(&r.cfg, w, workers))
	}
	if err := r.start(); err != nil {
		return nil, err
	}
	started := time.Now() // no earlier than the generators' start, so that the end cuts nothing short
	if err := r.follow(ctx, started); err != nil {
		return nil, err
	}
	interrupted, end := ctx.Err() != nil, r.last
	if err := r.finish(ctx); err != nil {
		return nil, err
	}
	result := r.result(started, end)
	result.Interrupted = interrupted
	return result, r.silentTarget(interrupted)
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
	r.first = &sample{engine: r.engine.Stats()}
	r.steady, r.last = r.first, r.first
	return r.onEach(func(g *generator) {
		if g == r.generators[0] {
			r.began = g.worker.Now()
		}
		g.start(r.began)
	})
}

func (r *run) sample() (*sample, error) {
	s := new(sample)
	err := r.onEach(func(g *generator) {
		s.add(&g.tally)
		s.at, g.latency = g.worker.Now()-r.began, latency.Histogram{}
	})
	s.engine = r.engine.Stats()
	return s, err
}

// follow takes a sample each second, and where the ramp and the run end.
func (r *run) follow(ctx context.Context, started time.Time) error {
	ramp, end := r.cfg.Ramp, r.cfg.Ramp+r.cfg.Duration
	for at := time.Duration(0); at < end && ctx.Err() == nil; {
		ramping := at < ramp
		if at = min(at+time.Second, end); ramping {
			at = min(at, ramp)
		}
		select {
		case <-time.After(time.Until(started.Add(at))):
		case <-ctx.Done():
		case <-r.engine.Done():
		}
		s, err := r.sample()
		if err != nil {
			return err
		}
		// Connect times are all there is to show where no requests are made.
		if !ramping || r.cfg.Mode == Hold || r.cfg.Mode == Stream {
			r.latency.Add(&s.latency)
		}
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
	if err := r.onEach(func(g *generator) { g.finish(patience) }); err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() {
		_ = r.onEach(func(g *generator) { // fails only if the engine has stopped
			if g.stage == finishing {
				g.finish(min(interruptPatience, g.stageEnds-g.worker.Now()))
			}
		})
	})()
	for _, g := range r.generators {
		select {
		case <-g.done:
		case <-r.engine.Done():
		}
	}
	if r.last, err = r.sample(); err == nil {
		r.latency.Add(&r.last.latency)
	}
	return err
}

func (r *run) silentTarget(interrupted bool) error {
	for i, c := range r.last.contacts {
		if !c.answered && c.failure != nil && !interrupted {
			return fmt.Errorf("%v never answered: %w: check the address, the route to it and that the right server listens there",
				r.cfg.Targets[i], c.failure)
		}
	}
	return nil
}
