package proxy

import (
	"errors"
	"fmt"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/xdptcp/xdptcp/engine"
)

// The names of the handlers are part of the format.
const (
	clientsName  = "proxy client"
	backendsName = "proxy backend"
	probesName   = "proxy probe"
	trialsName   = "proxy trial"
)

// trialHandler is for the dials that are aborted at once.
var trialHandler = engine.Handler{Name: trialsName}

// Takeover lets a proxy move to a new process, with its sessions, health, commands and
// counters. It serves one proxy. docs/upgrades.md describes what happens.
type Takeover struct{ proxy atomic.Pointer[Proxy] }

// NewTakeover adds the proxy's state to cfg, beside any that the program saves itself.
// Call it before [engine.Open], and give the result to [Start], which then calls
// [engine.Engine.TakeOver]. Any other listeners must therefore be open before Start.
func NewTakeover(cfg *engine.TakeoverConfig) *Takeover {
	t, own := new(Takeover), *cfg
	cfg.Save = func(out *engine.StateWriter) error {
		p := t.proxy.Load()
		if p == nil {
			return errors.New("the running proxy is still starting: try again")
		}
		if out.Bytes(p.save()); own.Save == nil {
			return nil
		}
		return own.Save(out)
	}
	cfg.Restore = func(in *engine.StateReader) error {
		p := t.proxy.Load()
		if p == nil {
			return errors.New("no proxy has been started: leave it to proxy.Start to take over")
		}
		if err := p.restore(in.Bytes()); err != nil || own.Restore == nil {
			return err
		}
		return own.Restore(in)
	}
	cfg.Handler = func(w *engine.Worker, name string) *engine.Handler {
		if h := t.proxy.Load().relays[w.Index()].handlerNamed(name); h != nil || own.Handler == nil {
			return h
		}
		return own.Handler(w, name)
	}
	return t
}

func (r *relay) handlerNamed(name string) *engine.Handler {
	abort := func(c engine.Conn) { _ = c.Abort() }
	switch name {
	case backendsName:
		return &r.backends
	case clientsName: // of a listener that is gone
		h := r.handler(client)
		h.OnOpen = abort
		return &h
	case probesName, trialsName: // whose goroutines have stayed behind
		return &engine.Handler{Name: name, OnTimer: abort, OnRestore: func(c engine.Conn, _ *engine.StateReader) error {
			_ = c.SetTimer(0) // fails if it has ended already
			return nil
		}}
	}
	return nil
}

// takeOver ends Start. If there is no predecessor, it only begins the health checks.
func (p *Proxy) takeOver() error {
	if t := p.opts.Takeover; t != nil {
		t.proxy.Store(p)
		if err := p.engine.TakeOver(); err != nil {
			return err
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.started = true
	for _, pl := range p.pools {
		for _, b := range pl.backends {
			if b.checker != nil {
				b.checker.begin(b.checker.due())
			}
		}
		pl.serveQueue()
	}
	return nil
}

// save is called while the workers are held.
func (p *Proxy) save() []byte {
	p.mu.Lock()
	defer p.mu.Unlock()
	c := codec{catalogue: p.gather()}
	c.proxy(p)
	p.lend(&c)
	p.standstills.Add(1)
	_ = p.relays[0].worker.Do(func() { p.standstills.Add(1) }) // a stopping engine stands still for good
	return c.text
}

// restore is called while the workers are held. The rest is a reload, from the
// predecessor's configuration to ours.
func (p *Proxy) restore(state []byte) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	c := codec{catalogue: newCatalogue(), reading: true, text: state}
	if c.proxy(p); c.finish() != nil {
		return c.err
	}
	victims := map[*backend]outcome{}
	for _, b := range c.backends.all {
		if b.sweptFor != completed {
			victims[b] = b.sweptFor
		}
	}
	if p.arrangePools(); len(victims) > 0 {
		p.closeSessions(victims)
	}
	for _, settings := range p.config.Pools {
		switch pl := p.pools[settings.Name]; {
		case !c.working[pl]:
		case len(addressesOf(settings, p.answers)) == 0:
			return fmt.Errorf("pool %s: none of its names resolves, so it would have no backend: correct them, or try again when DNS answers", pl.name)
		case pl.fault() != nil:
			return pl.fault()
		}
	}
	p.lend(&c)
	return nil
}

// lend has each relay use the catalogue for its sessions, until its worker runs again.
func (p *Proxy) lend(c *codec) {
	for _, r := range p.relays {
		r.codec = codec{catalogue: c.catalogue, reading: c.reading}
		_ = r.worker.Do(func() { r.codec = codec{} }) // or it is stopping
	}
}

// stoodStill reports whether the workers have been held for a successor since
// standstills had that value.
func (p *Proxy) stoodStill(since uint64) bool { return since%2 == 1 || p.standstills.Load() != since }

// confirm says whether a change has come too late to be saved for a successor.
func (p *Proxy) confirm() error {
	if p.standstills.Load() == 0 {
		return nil
	}
	p.onWorker(p.relays[0].worker, time.Minute, func() {})
	if by, ok := errors.AsType[*engine.TakenOverError](p.engine.Err()); ok {
		return fmt.Errorf("%w, perhaps without this command: repeat it", by)
	}
	return nil
}

// awaitsTakeover reports whether a dial has a route, and lacks only an engine that serves.
func awaitsTakeover(err error) bool { return errors.Is(err, syscall.EAGAIN) }
