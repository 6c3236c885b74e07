package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/xdptcp/xdptcp/engine"
)

const probeEvery = 250 * time.Millisecond

var errNotBegun = errors.New("nothing was measured, as the run was stopped before it began")

func sleep(ctx context.Context, e *engine.Engine, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return errNotBegun
	case <-e.Done():
		return e.Err()
	}
}

func awaitStart(ctx context.Context, e *engine.Engine, cfg *Config) error {
	if cfg.StartAt.IsZero() {
		return nil
	}
	cfg.Logger.Info("waiting for the start", "at", cfg.StartAt)
	// In short sleeps, so as to follow a clock that is set meanwhile.
	for at := cfg.StartAt.Round(0); time.Until(at) > 0; {
		if err := sleep(ctx, e, min(time.Until(at), time.Second)); err != nil {
			return err
		}
	}
	return nil
}

// probe returns a run that makes one of the requests, or else holds a connection
// for a moment, on each target. A balancer accepts even while it has no backend,
// so a handshake says too little.
func (c *Config) probe() Config {
	p := Config{
		Mode: Hold, Targets: c.Targets, LocalAddresses: c.LocalAddresses, Connections: len(c.Targets),
		Duration: 2 * keptAfter, Timeout: min(c.Timeout, max(c.Wait, time.Second)), Congestion: c.Congestion,
	}
	if c.makesRequests() {
		p.Mode, p.URLs, p.Path, p.Host, p.Requests, p.EchoSize = c.Mode, c.URLs, c.Path, c.Host, c.Requests, c.EchoSize
	}
	if p.Mode.timesRequests() {
		p.Mode, p.Duration = CPS, time.Millisecond
		p.Rate = (float64(len(c.Targets)) - 0.5) / p.Duration.Seconds()
	}
	p.applyDefaults()
	return p
}

// awaitTargets probes until all targets serve, and returns how many requests that completed.
func awaitTargets(ctx context.Context, e *engine.Engine, cfg Config) (requests uint64, _ error) {
	if cfg.Wait == 0 {
		return 0, nil
	}
	for deadline, first := time.Now().Add(cfg.Wait), true; ; first = false {
		result, err := measure(ctx, e, cfg.probe())
		if result == nil {
			return 0, err
		}
		requests += result.Requests
		if err = cmp.Or(err, result.notServing()); ctx.Err() != nil {
			return 0, errNotBegun
		} else if err == nil {
			return requests, nil
		}
		if time.Now().After(deadline) {
			return 0, fmt.Errorf("nothing was measured, as the targets were not ready within %v: %w", cfg.Wait, err)
		}
		if first {
			cfg.Logger.Info("waiting for the targets", "at_most", cfg.Wait, "errors", result.errorText())
		}
		if err := sleep(ctx, e, probeEvery); err != nil {
			return 0, err
		}
	}
}

// notServing takes a status of 400 to 499 for an answer, which a balancer without backends would not give.
func (r *Result) notServing() error {
	failed := r.Errors > r.ErrorsByCause[causeNames[httpStatus]]
	for status := range r.Statuses {
		failed = failed || status >= 500
	}
	if !failed {
		return nil
	}
	i := slices.IndexFunc(r.ByTarget, func(p Part) bool { return p.Errors > 0 })
	return fmt.Errorf("%v still fails (errors: %s): check the server, or wait longer", r.ByTarget[i].Target, r.errorText())
}
