package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"os/signal"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/spf13/cobra"

	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/relaunch"
	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/systemd"
	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/telemetry"
	"github.com/xdptcp/xdptcp/engine"
)

const (
	// readyWithin covers autonegotiation on copper and LACP after it.
	readyWithin = 15 * time.Second
	readyPoll   = 10 * time.Millisecond
)

// node is a running engine with its log, metrics and signals.
type node struct {
	engine   *engine.Engine
	log      *slog.Logger
	registry *prometheus.Registry

	// stopping ends at the first SIGINT or SIGTERM or when the engine stops,
	// and hurrying at the second signal or when the engine stops.
	stopping, hurrying context.Context

	telemetry *telemetry.Server
	pulse     telemetry.Pulse
	serving   atomic.Bool
	readyIf   atomic.Pointer[func() error]
	signals   chan os.Signal

	upgrader       *upgrader // nil unless the command has --takeover
	nameSuccessor  sync.Once
	stoppedEarly   atomic.Bool // while a predecessor still served
	collectGarbage func()      // nil without --takeover
}

// start opens the engine and the metrics server. The caller must call close.
func (f *engineFlags) start(cmd *cobra.Command) (*node, error) {
	if err := f.check(); err != nil {
		return nil, err
	}
	n := &node{log: f.logger(cmd.ErrOrStderr()), registry: prometheus.NewRegistry(), signals: make(chan os.Signal, 2)}
	n.registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), readBuild().metric())
	cfg := f.config
	cfg.Logger, cfg.Metrics = n.log, n.registry

	if cfg.Takeover.Program != "" {
		if on, relaunched := relaunch.Subject(); relaunched && on != cfg.Interface {
			return nil, fmt.Errorf("the first interface cannot change from %s in an upgrade: restore it, or restart", on)
		}
		n.upgrader = &upgrader{node: n, self: relaunch.Self(cfg.Interface)}
	}

	if limitGarbage(); cfg.Takeover.Inherit {
		n.collectGarbage = keepGarbage()
	}
	signal.Notify(n.signals, syscall.SIGINT, syscall.SIGTERM)
	var err error
	if n.engine, err = engine.Open(cfg); err != nil {
		signal.Stop(n.signals)
		return nil, err
	}
	if len(n.signals) > 0 && n.stopBeforeTakeover() {
		signal.Stop(n.signals)
		return nil, errStoppedEarly
	}
	n.hurrying, n.stopping = n.watchSignals(cmd.Context())
	if f.metrics == "" {
		return n, nil
	}
	passedAs := "metrics at " + f.metrics
	n.telemetry, err = telemetry.Listen(f.metrics, telemetry.Config{
		Inherited: n.engine.InheritedFile(passedAs), Moved: func() bool { return n.successor() != nil },
		Metrics: n.registry, Healthy: n.healthy, Ready: n.readiness, Pprof: f.pprof, Log: n.log,
	})
	if err != nil {
		n.close()
		return nil, err
	}
	if n.engine.PassFile(passedAs, n.telemetry.Socket()); !cfg.Takeover.Inherit {
		n.telemetry.Serve()
	}
	n.log.Info("serving metrics", "address", n.telemetry.Addr().String())
	return n, nil
}

func (n *node) watchSignals(ctx context.Context) (second, first context.Context) {
	second, endSecond := context.WithCancel(ctx)
	first, endFirst := context.WithCancel(second)
	go func() {
		for _, end := range []context.CancelFunc{endFirst, endSecond} {
			select {
			case sig := <-n.signals:
				n.log.Info("stopping", "signal", sig.String())
				n.stopBeforeTakeover()
			case <-n.engine.Done():
			}
			end()
		}
		signal.Stop(n.signals) // a third signal kills the process
	}()
	return second, first
}

func (n *node) healthy() error { return n.pulse.Check(n.engine) }

func (n *node) readiness() error {
	switch {
	case n.stopping.Err() != nil:
		return errors.New("stopping")
	case !n.serving.Load():
		return errors.New("starting")
	}
	if err := n.engine.Ready(); err != nil {
		return err
	}
	if condition := n.readyIf.Load(); condition != nil {
		if err := (*condition)(); err != nil {
			return err
		}
	}
	return n.healthy()
}

// readyOnlyIf makes /readyz fail while condition does. It may be called from
// any goroutine, and so may condition be.
func (n *node) readyOnlyIf(condition func() error) { n.readyIf.Store(&condition) }

// showPage serves the page at / of the metrics address, if there is one.
func (n *node) showPage(page http.Handler) {
	if n.telemetry != nil {
		n.telemetry.ShowPage(page)
	}
}

// ready tells /readyz and systemd that the listeners are open. It also ends a reload.
func (n *node) ready() {
	reloaded := n.serving.Swap(true)
	if n.telemetry != nil {
		n.telemetry.Serve()
	}
	if !reloaded && n.collectGarbage != nil {
		n.collectGarbage()
	}
	if !reloaded && n.upgrader != nil {
		n.upgrader.offer()
	}
	if relaunch.Succeed(readBuild().Version) { // systemd listens only to the predecessor so far
		return
	}
	if reloaded || n.engine.Ready() == nil {
		n.notify(systemd.Ready)
		return
	}
	// Units that come after this one wait for the link too. A start that timed
	// out would only restart the process, which mends no cable, so the wait ends.
	go func() {
		err := n.awaitEngine(readyWithin)
		if n.stopping.Err() != nil {
			return
		}
		if err != nil {
			n.log.Warn("started, but not ready", "cause", err)
		}
		n.notify(systemd.Ready)
	}()
}

// awaitEngine waits until the engine can serve, or returns why it still cannot.
func (n *node) awaitEngine(limit time.Duration) error {
	err := n.engine.Ready()
	if err != nil {
		n.log.Info("waiting to be ready", "cause", err, "at_most", limit)
	}
	for end := time.Now().Add(limit); err != nil && n.stopping.Err() == nil && time.Now().Before(end); err = n.engine.Ready() {
		time.Sleep(readyPoll)
	}
	return err
}

func (n *node) notify(state systemd.State) {
	if err := systemd.Notify(state); err != nil {
		n.log.Warn(err.Error())
	}
}

// shutdown closes the listeners and gives connections until grace has passed,
// or until a second signal, before it resets them. It returns the engine's
// failure, if that is why it stopped.
func (n *node) shutdown(grace time.Duration) error {
	if n.leaveToSuccessor() {
		return n.upgrader.outcome()
	}
	n.notify(systemd.Stopping)
	ctx, cancel := context.WithTimeout(n.hurrying, grace)
	defer cancel()
	err := n.engine.Shutdown(ctx)
	if failure := n.engine.Close(); failure != nil {
		return failure
	}
	if err != nil {
		n.log.Info("reset the connections that were still open")
	}
	return nil
}

// close releases everything, and may follow shutdown.
func (n *node) close() {
	if n.engine.Close(); n.upgrader != nil {
		n.upgrader.busy.Lock() // a new process that is under way must not outlive a stop, or be left stopped
		defer n.upgrader.busy.Unlock()
	}
	if n.telemetry != nil {
		n.telemetry.Close()
	}
}
