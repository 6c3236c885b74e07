package bench

import (
	"net/netip"
	"time"

	"github.com/xdptcp/xdptcp/bench/internal/reply"
	"github.com/xdptcp/xdptcp/engine"
)

const (
	// burst is how many handshakes or closes a worker has under way where the
	// mode does not ask for more. A million at once would overflow any ring.
	burst = 256

	// redialAfter keeps a dead target from being stormed.
	redialAfter = 50 * time.Millisecond

	closePatience = 2 * time.Second
)

type stage uint8

const (
	running   stage = iota
	finishing       // requests that were due are completed
	closing
	finished
)

type target struct {
	addr    netip.AddrPort
	locals  []netip.Addr
	request []byte
	dials   int
	dialAt  time.Duration // after a failure
}

// generator is one worker's share of a run: it decides when to dial, request
// and close. The errors of engine.Conn's methods are ignored, because they mean
// that the connection has ended and its OnClose counts that.
type generator struct {
	tally
	cfg     *Config
	worker  *engine.Worker
	handler engine.Handler
	clients engine.Store[client]
	targets []target
	memo    reply.Memo
	timer   *engine.Timer
	wakeAt  time.Duration // of the timer, or zero
	done    chan struct{}

	connections, maxInFlight int // this worker's share

	stage               stage
	began, stageEnds    time.Duration
	nextTarget          int
	all                 []engine.Conn
	idle, idleNext      []engine.Conn // a queue: idle from idleHead on, and then idleNext
	idleHead            int
	opening, inFlight   int
	toClose, closingNow int

	// With a fixed rate: this worker's requests are every stride-th from next.
	next, stride, last uint64
}

// share divides total as evenly as can be, and returns part i and its offset.
func share(total, i, parts int) (n, offset int) {
	n, extra := total/parts, total%parts
	offset = i*n + min(i, extra)
	if i < extra {
		n++
	}
	return n, offset
}

func newGenerator(cfg *Config, w *engine.Worker, workers int) *generator {
	g := &generator{cfg: cfg, worker: w, done: make(chan struct{}), next: uint64(w.Index()), stride: uint64(workers)}
	g.connections, g.nextTarget = share(cfg.Connections, w.Index(), workers)
	if g.maxInFlight = g.connections; cfg.InFlight > 0 {
		g.maxInFlight, _ = share(cfg.InFlight, w.Index(), workers)
	}
	for _, addr := range cfg.Targets {
		g.targets = append(g.targets, target{addr: addr, locals: cfg.localsFor(addr), request: cfg.request(addr)})
	}
	g.contacts = make([]contact, len(g.targets))
	g.handler = engine.Handler{
		Options: engine.Options{Congestion: cfg.Congestion},
		OnOpen:  g.onOpen, OnData: g.read, OnEOF: g.endOfStream, OnWritable: g.write,
		OnTimer: g.timeOut, OnSoftError: g.softError, OnClose: g.closed,
	}
	return g
}

// start takes the time from the engine's clock, which all workers share.
func (g *generator) start(began time.Duration) {
	g.began, g.last = began, g.cfg.dueBefore(g.cfg.Ramp+g.cfg.Duration)
	g.timer = g.worker.NewTimer(func() { g.wakeAt = 0; g.pump() })
	g.pump()
}

// finish lets outstanding requests complete, so that the server's count and
// ours agree.
func (g *generator) finish(patience time.Duration) {
	now := g.worker.Now()
	g.stage, g.stageEnds, g.last = finishing, now+patience, min(g.last, g.cfg.dueBefore(now-g.began))
	g.pump()
}

func (g *generator) wake(at time.Duration) {
	if g.wakeAt == 0 || at < g.wakeAt {
		g.wakeAt = at
		g.timer.Reset(at - g.worker.Now())
	}
}

// pump does whatever has become possible.
func (g *generator) pump() {
	if g.stage <= finishing {
		g.dialMore()
		g.requestMore()
	}
	if g.stage != running {
		g.windDown()
	}
}

func (g *generator) owesRequests() bool { return g.cfg.Rate > 0 && g.next < g.last }

// due reports whether another request may start, and from when its latency counts.
func (g *generator) due() (time.Duration, bool) {
	now := g.worker.Now()
	if !g.owesRequests() {
		return now, g.cfg.Rate == 0 && g.stage == running
	}
	at := g.began + g.cfg.dueAfter(g.next)
	if at > now {
		g.wake(at)
	}
	return at, at <= now
}

// wanted returns how many connections there should be by now.
func (g *generator) wanted() int {
	elapsed := g.worker.Now() - g.began
	if g.stage != running && !g.owesRequests() {
		return 0
	}
	if g.cfg.Rate > 0 || elapsed >= g.cfg.Ramp {
		return g.connections
	}
	g.wake(g.worker.Now() + max(g.cfg.Ramp/time.Duration(g.connections), 100*time.Microsecond))
	return min(1+int(float64(g.connections)*max(elapsed, 0).Seconds()/g.cfg.Ramp.Seconds()), g.connections)
}

func (g *generator) dialMore() {
	if len(g.all) == g.connections {
		return
	}
	for wanted := g.wanted(); len(g.all) < wanted; {
		// A SYN queues behind the requests, so the more of them, the longer each burst takes.
		since, ok := g.worker.Now(), g.opening < max(burst, g.inFlight/8)
		if !g.turnToReadyTarget() {
			return
		}
		if g.cfg.Mode == CPS {
			since, ok = g.due()
		}
		if !ok {
			return
		}
		g.dial(since)
	}
}

// turnToReadyTarget passes over targets that have just failed, so that they do
// not hold up the others.
func (g *generator) turnToReadyTarget() bool {
	for range g.targets {
		at := g.targets[g.nextTarget%len(g.targets)].dialAt
		if at <= g.worker.Now() {
			return true
		}
		g.wake(at)
		g.nextTarget++
	}
	return false
}

func (g *generator) dial(since time.Duration) {
	index := g.nextTarget % len(g.targets)
	g.nextTarget++
	t := &g.targets[index]
	var opts engine.DialOptions
	if t.dials++; len(t.locals) > 0 {
		opts.Local = netip.AddrPortFrom(t.locals[t.dials%len(t.locals)], 0)
	}
	if g.cfg.Mode == CPS {
		g.next += g.stride
	}
	c, err := g.worker.Dial(t.addr, &g.handler, opts)
	if err != nil {
		g.errors[causeOf(err)]++
		g.dialFailed(index, err)
		return
	}
	s := g.clients.Of(c)
	s.target, s.place, s.since = int32(index), int32(len(g.all)), since
	g.all = append(g.all, c)
	g.opening++
	_ = c.SetTimer(g.cfg.Timeout)
}

func (g *generator) dialFailed(target int, err error) {
	g.contacts[target].failure = err
	g.targets[target].dialAt = g.worker.Now() + redialAfter
}

func (g *generator) requestMore() {
	for g.inFlight < g.maxInFlight && g.idleHead < len(g.idle)+len(g.idleNext) {
		since, ok := g.due()
		if !ok {
			return
		}
		if g.idleHead == len(g.idle) {
			g.idle, g.idleNext, g.idleHead = g.idleNext, g.idle[:0], 0
		}
		c := g.idle[g.idleHead]
		g.idleHead++
		if s := g.clients.Of(c); s != nil && s.state == idle {
			g.next += g.stride
			g.request(c, s, since)
		}
	}
}

func (g *generator) windDown() {
	overdue := g.worker.Now() >= g.stageEnds
	if g.stage == finishing && (overdue || g.inFlight+g.opening == 0 && !g.owesRequests()) {
		if g.owesRequests() {
			g.errors[notSent] += (g.last - g.next + g.stride - 1) / g.stride
		}
		g.stage, g.toClose, overdue = closing, len(g.all), false
		g.stageEnds = g.worker.Now() + closePatience
	}
	// From the end, because a closed connection's place goes to the last.
	for g.toClose = min(g.toClose, len(g.all)); g.stage == closing && g.toClose > 0 && g.closingNow < burst; {
		g.toClose--
		g.closeForGood(g.all[g.toClose])
	}
	switch {
	case g.stage == closing && len(g.all) == 0:
		g.stage = finished
		g.timer.Stop()
		close(g.done)
	case g.stage == closing && overdue:
		g.stageEnds = g.worker.Now() + closePatience
		for _, c := range g.all {
			g.clients.Of(c).state = judged
			_ = c.Abort()
		}
	case g.stage != finished:
		g.wake(g.stageEnds)
	}
}
