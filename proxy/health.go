package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"reflect"
	"time"

	"github.com/xdptcp/xdptcp/proxy/internal/check"
	"github.com/xdptcp/xdptcp/proxy/internal/config"
)

const (
	// firstProbeGap spaces the first probes of backends that are added together.
	firstProbeGap = 250 * time.Microsecond

	// A backend that may be starting is probed at growing intervals between these.
	soonestRecheck, latestRecheck = 100 * time.Millisecond, time.Second
)

var errCheckTimeout = errors.New("no answer in time")

// health is what checks have found out about a backend. It is guarded by Proxy.mu.
type health struct {
	judged bool      // false until a result has decided the state
	streak int       // results in a row against the present state
	checks [2]uint64 // failed, passed
	last   *CheckResult

	// starting is when the first probe found nobody listening. For as long as fall
	// would have kept the backend up, its first answer still decides.
	starting time.Time
}

// checker probes one backend through the engine, so that it sees what clients would.
type checker struct {
	proxy   *Proxy
	backend *backend
	check   *config.Check
	prober  *prober
	ctx     context.Context
	stop    context.CancelFunc

	// Guarded by Proxy.mu.
	timer  *time.Timer
	probes uint
	ended  bool // a probe has, whether or not it counted
}

// isAwaited reports whether a check is under way that may show the backend to be a
// replica. If the check only connects, a client finds out as much by itself.
func (b *backend) isAwaited() bool {
	k := b.checker
	return k != nil && !b.judged && !k.ended && !k.check.OnlyConnects()
}

// loadTrusts reads the files that the checks of c name.
func loadTrusts(c *config.Config) (trusts map[config.Trust]*check.Trust, err error) {
	trusts = map[config.Trust]*check.Trust{}
	for _, pl := range c.Pools {
		for i := range pl.Backends {
			if files := pl.Backends[i].Check.Trust; trusts[files] == nil {
				if trusts[files], err = check.LoadTrust(&files); err != nil {
					return nil, fmt.Errorf("pool %s: check: %w", pl.Name, err)
				}
			}
		}
	}
	return trusts, nil
}

// arrangeCheck leaves a checker running whose settings are the same, so that frequent
// reloads do not keep a backend from falling. The caller holds mu.
func (p *Proxy) arrangeCheck(b *backend) {
	settings := b.settings.Check
	checked := b.listed && settings.Type != config.NoCheck
	wanted := checked && b.mode() != disabled
	if k := b.checker; k != nil {
		if wanted && reflect.DeepEqual(k.check, settings) {
			return
		}
		k.stop()
		k.timer.Stop()
		b.checker, b.streak = nil, 0
	}
	if !checked {
		b.setDown(false)
	}
	if !wanted {
		b.judged, b.starting = false, time.Time{}
		return
	}
	k := &checker{proxy: p, backend: b, check: settings, prober: p.probers[rand.IntN(len(p.probers))]}
	k.ctx, k.stop = context.WithCancel(p.ctx)
	if b.checker, k.timer = k, time.AfterFunc(math.MaxInt64, k.probe); p.started {
		k.begin(0)
	}
}

// begin plans the first probe. The caller holds mu.
func (k *checker) begin(soonest time.Duration) {
	p := k.proxy
	p.nextFirstProbe = time.Now().Add(max(time.Until(p.nextFirstProbe), 0) + firstProbeGap)
	k.timer.Reset(max(time.Until(p.nextFirstProbe)%k.check.Interval, soonest))
}

// due returns how soon a predecessor would have probed again.
func (k *checker) due() time.Duration {
	if b := k.backend; b.last != nil && (b.judged || !b.starting.IsZero()) {
		return k.pause() - time.Since(b.last.Time)
	}
	return 0
}

func (k *checker) probe() {
	p, b := k.proxy, k.backend
	p.mu.Lock()
	if k.ctx.Err() != nil {
		p.mu.Unlock()
		return
	}
	k.probes++
	probe := check.Probe{Backend: b.settings, Addr: b.addr, Trust: p.trusts[k.check.Trust]}
	locals, turn := b.pool.settings.LocalAddresses, k.probes
	p.mu.Unlock()

	began, reached, standstills := time.Now(), false, p.standstills.Load()
	ctx, cancel := k.prober.within(k.ctx, k.check.Timeout)
	defer cancel()
	probe.Dial = func(to netip.AddrPort) (check.Conn, error) {
		c, err := k.prober.dial(ctx, to, locals, turn)
		reached = reached || err == nil
		return c, err
	}
	detail, err := probe.Run()
	result := &CheckResult{Passed: err == nil, Detail: detail, Time: time.Now(), Seconds: time.Since(began).Seconds()}
	if err != nil {
		result.Detail = err.Error()
	}
	switch changed := k.count(result, err, reached, p.stoodStill(standstills)); {
	case changed && err != nil:
		p.log.Warn("backend is down", "pool", b.pool.name, "backend", b.label, "reason", err)
	case changed:
		p.log.Info("backend is up", "pool", b.pool.name, "backend", b.label)
	}
}

// count reports whether the result has changed the state, and plans the next probe.
func (k *checker) count(result *CheckResult, err error, reached, stoodStill bool) (changed bool) {
	p, b := k.proxy, k.backend
	p.mu.Lock()
	defer p.mu.Unlock()
	if !k.ended {
		k.ended = true
		p.poolChanged(b.pool)
	}
	if k.ctx.Err() != nil || p.engine.Err() != nil || errors.Is(err, net.ErrClosed) {
		return false
	}
	defer func() { k.timer.Reset(k.pause()) }()
	if err != nil && stoodStill { // the wait was of our own making
		return false
	}
	if _, own := errors.AsType[ownError](err); own {
		b.suspect.Store(true)
		if failureOf(err) == noLocalResources { // our own shortage says nothing of the backend
			return false
		}
	}
	before, wasDown := b.health, b.down.Load()
	if b.judge(result, reached, k.check) {
		b.setDown(!result.Passed)
	}
	if changed = b.down.Load() != wasDown; changed || b.judged != before.judged || b.starting != before.starting {
		p.poolChanged(b.pool)
	}
	return changed
}

// judge reports whether the result is to be the backend's state.
func (b *backend) judge(result *CheckResult, reached bool, settings *config.Check) bool {
	passed, needed := 0, settings.Fall
	if result.Passed {
		passed, needed = 1, settings.Rise
	}
	b.checks[passed]++
	b.last = result
	switch {
	case !b.judged:
		b.starting = cmp.Or(b.starting, result.Time)
		if reached || result.Time.Sub(b.starting)/settings.Interval >= time.Duration(settings.Fall-1) {
			b.judged, b.starting = true, time.Time{}
		}
	case b.down.Load() == result.Passed && b.streak+1 < needed:
		b.streak++
		return false
	}
	b.streak = 0
	return true
}

func (k *checker) pause() time.Duration {
	b, pause := k.backend, k.check.Interval
	switch {
	case b.streak > 0:
		return cmp.Or(k.check.FastInterval, pause)
	case !b.starting.IsZero():
		return min(max(time.Since(b.starting)/2, soonestRecheck), latestRecheck, pause)
	case b.down.Load():
		pause = cmp.Or(k.check.DownInterval, pause)
	}
	if k.probes == 1 {
		pause -= rand.N(pause / 2) // spreads the probes of many backends
	}
	return pause
}
