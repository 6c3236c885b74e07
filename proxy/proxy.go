// Package proxy is a TCP load balancer on the engine's handler API. A client and
// its backend connection live on one worker, and nothing is allocated for either.
package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/proxy/internal/check"
	"github.com/xdptcp/xdptcp/proxy/internal/config"
)

// Options are a proxy's surroundings. The zero value works.
type Options struct {
	Logger   *slog.Logger
	Metrics  prometheus.Registerer
	Resolver *net.Resolver // for backends given by name

	// Congestion is for the frontends and pools that name no algorithm.
	Congestion engine.Congestion

	// Takeover has Start take over from a running proxy, if the engine has found one,
	// and lets the next take over from this one.
	Takeover *Takeover
}

// Proxy is a running load balancer. Its methods are safe for concurrent use, and
// must not be called from a handler.
type Proxy struct {
	engine    *engine.Engine
	opts      Options
	log       *slog.Logger
	relays    []*relay  // one for each worker
	probers   []*prober // likewise
	connLog   *connectionLog
	collector *collector

	ctx      context.Context
	cancel   context.CancelFunc
	changed  chan struct{} // some backend's health
	keeping  sync.WaitGroup
	draining atomic.Bool // the engine has begun to shut down

	standstills atomic.Uint64 // odd while the workers are held for a successor

	reloadMu   sync.Mutex // held while names resolve and listeners open
	listeners  map[netip.AddrPort]*listener
	unsurveyed bool // some answers are a predecessor's

	mu        sync.Mutex
	config    *config.Config
	frontends map[string]*frontendState // with those that are draining
	pools     map[string]*pool          // likewise
	answers   map[string]answer         // by host name
	looping   map[hop]bool
	trusts    map[config.Trust]*check.Trust

	started        bool // no backend is probed until then
	nextFirstProbe time.Time
}

// Start opens the listeners and begins health checks. To drain the proxy, shut
// the engine down and then call Close.
func Start(e *engine.Engine, cfg *Config, opts Options) (*Proxy, error) {
	p := &Proxy{
		engine: e, opts: opts, log: cmp.Or(opts.Logger, slog.New(slog.DiscardHandler)), changed: make(chan struct{}, 1),
		listeners: map[netip.AddrPort]*listener{}, frontends: map[string]*frontendState{},
		pools: map[string]*pool{}, answers: map[string]answer{}, config: new(config.Config),
	}
	p.ctx, p.cancel = context.WithCancel(context.Background())
	p.connLog = newConnectionLog(len(e.Workers()), p.log)
	for _, w := range e.Workers() {
		p.relays = append(p.relays, newRelay(w, p.connLog, opts.Congestion))
		p.probers = append(p.probers, newProber(w, &p.draining))
	}
	err := p.Reload(cfg)
	if err == nil {
		err = p.registerMetrics()
	}
	if err == nil {
		err = p.takeOver()
	}
	if err != nil {
		p.Close()
		return nil, err
	}
	p.keeping.Go(p.keepWeights)
	p.keeping.Go(p.keepNames)
	return p, nil
}

// Reload puts a configuration in force for new connections, and reopens the
// connection log. Open connections go on as they were, also those of a frontend
// or backend that is gone. After an error the old configuration is still in force.
func (p *Proxy) Reload(cfg *Config) error {
	if cfg == nil || cfg.c == nil {
		return errors.New("no configuration: make one with Load, Parse or Simple")
	}
	c := cfg.c
	p.reloadMu.Lock()
	defer p.reloadMu.Unlock()
	if p.ctx.Err() != nil {
		return net.ErrClosed
	}
	trusts, err := loadTrusts(c)
	if err != nil {
		return err
	}
	logFile, err := openLog(c.ConnectionLog)
	if err != nil {
		return err
	}
	next := plan{config: c, trusts: trusts, answers: p.resolve(c, true)}
	var dropped []*listener
	if err = cmp.Or(p.survey(&next), p.checkNames(c, next.answers)); err == nil {
		dropped, err = p.openListeners(c)
	}
	if err != nil {
		logFile.close()
		return err
	}
	p.connLog.use(logFile)
	p.apply(&next)
	for _, l := range dropped {
		p.closeListener(l)
	}
	return nil
}

// plan is a configuration with what has been found out about it.
type plan struct {
	config  *config.Config
	trusts  map[config.Trust]*check.Trust
	answers map[string]answer
	loops   []inwardHop
	trials  []trial
}

// survey completes a plan with what only the engine knows, and says why it would be a bad one.
func (p *Proxy) survey(next *plan) (err error) {
	next.loops = p.loops(next.config, next.answers)
	next.trials, err = p.tryNew(next.config, next.answers)
	return cmp.Or(refuseLoops(next.loops), err)
}

// apply is called with reloadMu held.
func (p *Proxy) apply(next *plan) {
	p.mu.Lock()
	p.config, p.answers, p.trusts = next.config, next.answers, next.trusts
	p.leaveOut(next.loops)
	p.arrangePools()
	trials, frontends := p.noteTrials(next.trials), p.arrangeFrontends()
	p.forgetDrained()
	p.mu.Unlock()
	p.assignListeners(frontends)
	p.logTrials(trials)
}

func (p *Proxy) forgetDrained() {
	for name, f := range p.frontends {
		if f.settings == nil && f.open() == 0 {
			delete(p.frontends, name)
		}
	}
	for name, pl := range p.pools {
		for key, b := range pl.backends {
			if !b.listed && b.open() == 0 {
				delete(pl.backends, key)
			}
		}
		if pl.settings == nil && len(pl.backends) == 0 {
			delete(p.pools, name)
		}
	}
}

// onWorker reports whether f has run, within the given time.
func (p *Proxy) onWorker(w *engine.Worker, patience time.Duration, f func()) bool {
	done := make(chan struct{})
	if w.Do(func() { f(); close(done) }) != nil {
		return false
	}
	select {
	case <-done:
		return true
	case <-time.After(patience):
		return false
	}
}

// Close closes the listeners and stops health checks, metrics and the connection
// log. Open connections go on for as long as the engine runs.
func (p *Proxy) Close() error {
	p.cancel()
	p.keeping.Wait()
	p.reloadMu.Lock()
	defer p.reloadMu.Unlock()
	for _, l := range p.listeners {
		p.closeListener(l)
	}
	p.apply(&plan{config: new(config.Config)})
	if p.collector != nil {
		p.opts.Metrics.Unregister(p.collector)
	}
	if err := p.connLog.close(); err != nil {
		return fmt.Errorf("connection log: %w", err)
	}
	return nil
}
