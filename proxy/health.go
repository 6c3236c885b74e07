package proxy

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"sync/atomic"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/proxy/internal/config"
	"github.com/xdptcp/xdptcp/proxy/internal/header"
)

const statusLen = len("HTTP/1.1 200")

var (
	errCheckTimeout = errors.New("no answer in time")
	errCheckEOF     = errors.New("closed before an HTTP status line")
)

// checkPlan is all that a checker's work depends on.
type checkPlan struct {
	config.Check
	to      netip.AddrPort
	locals  []netip.Addr
	request string
}

// checker probes one backend through the engine, so that it sees what clients
// would. But for stopped, it belongs to one worker.
type checker struct {
	checkPlan
	proxy   *Proxy
	backend *backend
	worker  *engine.Worker
	stopped atomic.Bool

	handler engine.Handler
	timer   *engine.Timer
	conn    engine.Conn // of the probe that awaits its verdict
	reply   []byte
	streak  int // verdicts in a row against the present state
	probes  uint
}

func planCheck(b *backend) checkPlan {
	settings := b.settings
	plan := checkPlan{Check: *settings.Check, locals: b.pool.settings.LocalAddresses}
	plan.to = netip.AddrPortFrom(b.addr.Addr(), cmp.Or(plan.Port, b.addr.Port()))
	if plan.Type == config.HTTPCheck {
		plan.request = fmt.Sprintf("%sGET %s HTTP/1.1\r\nHost: %s\r\nUser-Agent: xdptcp-check\r\nConnection: close\r\n\r\n",
			appendHeader(nil, settings.SendProxy, new(header.Ends)), plan.Path, cmp.Or(plan.Host, b.settings.Host, plan.to.String()))
	}
	return plan
}

// arrangeCheck leaves a checker running whose plan is the same, so that frequent
// reloads do not keep a backend from falling.
func (p *Proxy) arrangeCheck(b *backend) {
	wanted := b.listed && b.settings.Check.Type != config.NoCheck
	var plan checkPlan
	if wanted {
		plan = planCheck(b)
	}
	if k := b.checker; k != nil {
		if reflect.DeepEqual(k.Check, plan.Check) && k.request == plan.request && slices.Equal(k.locals, plan.locals) {
			return
		}
		k.stopped.Store(true)
		b.checker = nil
	}
	if !wanted {
		b.down.Store(false)
		return
	}
	k := &checker{checkPlan: plan, proxy: p, backend: b, worker: p.relays[rand.IntN(len(p.relays))].worker}
	b.checker = k
	_ = k.worker.Do(k.start) // fails only if the engine is stopping
}

func (k *checker) start() {
	k.handler = engine.Handler{
		OnOpen:      k.opened,
		OnData:      k.read,
		OnEOF:       func(c engine.Conn) { k.judge(c, errCheckEOF) },
		OnTimer:     func(c engine.Conn) { k.judge(c, errCheckTimeout) },
		OnSoftError: k.judge,
		OnClose:     k.judge,
		OnShutdown:  func(c engine.Conn) { k.stopped.Store(true); k.judge(c, nil) },
	}
	k.timer = k.worker.NewTimer(k.probe)
	k.timer.Reset(rand.N(k.Interval)) // spreads the probes of many backends
}

func (k *checker) probe() {
	if k.stopped.Load() {
		return
	}
	k.probes++
	c, err := dial(k.worker, k.to, &k.handler, k.locals, k.probes)
	if failureOf(err) == noLocalResources { // our own overload says nothing of the backend
		k.timer.Reset(k.Interval)
		return
	}
	if err != nil {
		k.count(err)
		return
	}
	k.conn, k.reply = c, k.reply[:0]
	_ = c.SetTimer(k.Timeout)
}

func (k *checker) opened(c engine.Conn) {
	if k.Type == config.TCPCheck {
		k.judge(c, nil)
	} else {
		_, _ = c.Send([]byte(k.request)) // if memory is too short for it, the probe times out
	}
}

func (k *checker) read(c engine.Conn, data []byte) int {
	k.reply = append(k.reply, data[:min(len(data), statusLen-len(k.reply))]...)
	if len(k.reply) == statusLen {
		var err error
		if class := k.reply[statusLen-3]; !bytes.HasPrefix(k.reply, []byte("HTTP/1.")) || class != '2' && class != '3' {
			err = fmt.Errorf("the reply starts %q", k.reply)
		}
		k.judge(c, err)
	}
	return len(data)
}

// judge ends a probe with a reset, which leaves neither side in TIME-WAIT.
func (k *checker) judge(c engine.Conn, err error) {
	if c == k.conn {
		k.conn = engine.Conn{}
		_ = c.Abort()
		k.count(err)
	}
}

func (k *checker) count(err error) {
	if k.stopped.Load() || k.proxy.engine.Err() != nil {
		return
	}
	k.timer.Reset(k.Interval)
	b, passed, needed := k.backend, 0, k.Fall
	if err == nil {
		passed, needed = 1, k.Rise
	}
	b.shards[k.worker.Index()].checks[passed]++
	if b.down.Load() == (err != nil) {
		k.streak = 0
	} else if k.streak++; k.streak >= needed {
		k.streak = 0
		b.down.Store(err != nil)
		k.proxy.weightsChanged()
		go k.announce(err) // a slow log must not hold up the worker
	}
}

func (k *checker) announce(err error) {
	if b := k.backend; err != nil {
		k.proxy.log.Warn("backend is down", "pool", b.pool.name, "backend", b.label, "reason", err)
	} else {
		k.proxy.log.Info("backend is up", "pool", b.pool.name, "backend", b.label)
	}
}
