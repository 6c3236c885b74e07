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
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/proxy/internal/config"
)

// Options are a proxy's surroundings. The zero value works.
type Options struct {
	Logger   *slog.Logger
	Metrics  prometheus.Registerer
	Resolver *net.Resolver // for backends given by name

	// Congestion is for the frontends and pools that name no algorithm.
	Congestion engine.Congestion
}

// Proxy is a running load balancer. Its methods are safe for concurrent use, and
// must not be called from a handler.
type Proxy struct {
	engine    *engine.Engine
	opts      Options
	log       *slog.Logger
	relays    []*relay // one for each worker
	connLog   *connectionLog
	collector *collector

	ctx     context.Context
	cancel  context.CancelFunc
	changed chan struct{} // some backend's health
	keeping sync.WaitGroup

	reloadMu  sync.Mutex // held while names resolve and listeners open
	listeners map[netip.AddrPort]*listener

	mu        sync.Mutex
	config    *config.Config
	frontends map[string]*frontendState // with those that are draining
	pools     map[string]*pool          // likewise
	answers   map[string]answer         // by host name
	looping   map[hop]bool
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
	}
	err := p.Reload(cfg)
	if err == nil {
		err = p.registerMetrics()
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
	logFile, err := openLog(c.ConnectionLog)
	if err != nil {
		return err
	}
	answers := p.resolve(c, true)
	var dropped []*listener
	loops := p.loops(c, answers)
	if err = cmp.Or(refuseLoops(loops), p.checkNames(c, answers)); err == nil {
		dropped, err = p.openListeners(c)
	}
	if err != nil {
		logFile.close()
		return err
	}
	p.connLog.use(logFile)
	added := p.apply(c, answers, loops)
	for _, l := range dropped {
		p.closeListener(l)
	}
	p.reportUnreachable(added)
	return nil
}

// apply returns the backends that are new.
func (p *Proxy) apply(c *config.Config, answers map[string]answer, loops []inwardHop) []*backend {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.config, p.answers = c, answers
	p.leaveOut(loops)
	added := p.arrangePools()
	for _, settings := range c.Frontends {
		state := p.frontends[settings.Name]
		if state == nil {
			state = &frontendState{name: settings.Name, shards: make([]frontendShard, len(p.relays))}
			p.frontends[settings.Name] = state
		}
		f := newFrontend(settings, state, p.pools[settings.Pool])
		for _, a := range settings.Listen {
			if l := p.listeners[a]; l.frontend.Swap(f) == nil {
				p.log.Info("listening", "frontend", f.Name, "address", l.server.Addr().String())
			}
		}
	}
	p.forgetDrained()
	return added
}

func (p *Proxy) forgetDrained() {
	for name, f := range p.frontends {
		if f.open() == 0 && !slices.ContainsFunc(p.config.Frontends, func(c *config.Frontend) bool { return c.Name == name }) {
			delete(p.frontends, name)
		}
	}
	for name, pl := range p.pools {
		for addr, b := range pl.backends {
			if !b.listed && b.open() == 0 {
				delete(pl.backends, addr)
			}
		}
		if pl.settings == nil && len(pl.backends) == 0 {
			delete(p.pools, name)
		}
	}
}

// reportUnreachable says why the engine cannot send to a backend at all. A dial
// that is aborted in the same turn sends nothing on the wire.
func (p *Proxy) reportUnreachable(backends []*backend) {
	w, errs := p.relays[0].worker, make([]error, len(backends))
	if !p.onWorker(w, time.Minute, func() {
		for i, b := range backends {
			var c engine.Conn
			if c, errs[i] = dial(w, b.addr, nil, b.pool.view.Load().LocalAddresses, 0); errs[i] == nil {
				_ = c.Abort()
			}
		}
	}) {
		return
	}
	for i, err := range errs {
		if err != nil {
			p.log.Error("the engine cannot reach a backend", "pool", backends[i].pool.name, "backend", backends[i].label, "reason", err)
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

// Ready returns an error while no frontend has a backend to send clients to.
func (p *Proxy) Ready() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, f := range p.config.Frontends {
		if len(p.pools[f.Pool].view.Load().members) > 0 {
			return nil
		}
	}
	return errors.New("no backend is up")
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
	p.apply(new(config.Config), nil, nil)
	if p.collector != nil {
		p.opts.Metrics.Unregister(p.collector)
	}
	if err := p.connLog.close(); err != nil {
		return fmt.Errorf("connection log: %w", err)
	}
	return nil
}
