package bench

import (
	"math"
	"time"

	"github.com/xdptcp/xdptcp/bench/internal/latency"
	"github.com/xdptcp/xdptcp/bench/internal/reply"
	"github.com/xdptcp/xdptcp/bench/internal/schedule"
	"github.com/xdptcp/xdptcp/engine"
)

const (
	// burst is how many handshakes or closes a worker has under way where the
	// mode does not ask for more. A million at once would overflow any ring.
	burst = 256

	closePatience = 2 * time.Second
)

type stage uint8

const (
	running   stage = iota
	finishing       // requests that were due are completed
	closing
	finished
)

// generator is one worker's share of a run, with a lane for each target. The
// errors of engine.Conn's methods are ignored, because they mean that the
// connection has ended and its OnClose counts that.
type generator struct {
	tally
	statuses [1000]uint64
	steps    []stepTally

	cfg     *Config
	worker  *engine.Worker
	handler engine.Handler
	clients engine.Store[client]
	lanes   []lane
	pool    pendingPool
	memo    reply.Memo
	timer   *engine.Timer
	wakeAt  time.Duration // of the timer, or zero
	done    chan struct{}

	depth, perConnection  int32
	streams               bool // requests only keep data flowing, and are not timed
	direct                bool // a reply is followed at once by its connection's next request
	repeats               bool // and that is always the same, to one target
	inFlight, maxInFlight int
	contended             bool // the lanes' shares of maxInFlight overlap
	firstLane             int

	stage                         stage
	began, measureFrom, stageEnds time.Duration
	all                           []engine.Conn
	toClose, closingNow           int

	schedule     *schedule.Schedule // nil for a closed loop
	stride, last uint64             // last is the number of requests in the whole run

	// In a closed loop, no lane starts more requests than the ceiling.
	ceiling, slack uint64
	someAhead      bool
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

// workersFor returns how many of the workers can each have a part in every target.
func (c *Config) workersFor(available int) int {
	workers := min(available, c.Connections/len(c.Targets))
	if c.InFlight > 0 {
		workers = min(workers, max(c.InFlight/len(c.Targets), 1))
	}
	return workers
}

func newGenerator(cfg *Config, scripts []*script, w *engine.Worker, workers int) *generator {
	targets := len(cfg.Targets)
	g := &generator{
		cfg: cfg, worker: w, done: make(chan struct{}), lanes: make([]lane, targets), steps: make([]stepTally, len(cfg.Steps)),
		schedule: cfg.schedule(), stride: uint64(workers * targets), ceiling: math.MaxUint64, maxInFlight: math.MaxInt / 2,
		depth: int32(cfg.Pipeline), perConnection: int32(min(cfg.PerConnection, math.MaxInt32)), streams: cfg.Mode == Stream,
		direct: cfg.Mode != CPS && !cfg.fixedRate() && cfg.InFlight == 0,
	}
	g.repeats = g.direct && cfg.Mode == RR && targets == 1 && cfg.Pipeline == 1 && cfg.PerConnection == 0 && cfg.Think == 0 &&
		len(scripts[0].messages) == 1 && !scripts[0].messages[0].alwaysLast
	if cfg.Mode == CPS {
		g.perConnection = 1
	}
	if cfg.InFlight > 0 {
		g.maxInFlight, _ = share(cfg.InFlight, w.Index(), workers)
		g.contended = g.maxInFlight%targets != 0
	}
	connections, offset := share(cfg.Connections, w.Index(), workers)
	if targets > 1 && cfg.Mode.timesRequests() {
		g.ceiling, g.slack = 0, 2*uint64(min(connections*cfg.Pipeline, g.maxInFlight)/targets+1)
	}
	for i, addr := range cfg.Targets {
		l := &g.lanes[i]
		l.index, l.addr, l.locals, l.script = int32(i), addr, cfg.localsFor(addr), scripts[i]
		l.connections, _ = share(connections, (i+targets-offset%targets)%targets, targets)
		l.maxInFlight, l.next = (g.maxInFlight+targets-1)/targets, uint64(w.Index()*targets+i)
		// Lanes begin at different places, or short runs would favour the first addresses and requests.
		l.dials, l.position = offset/targets, l.next*7919
		if targets > 1 {
			l.latency = new(latency.Histogram)
		}
	}
	g.handler = engine.Handler{
		Options: engine.Options{Congestion: cfg.Congestion},
		OnOpen:  g.onOpen, OnData: g.read, OnEOF: g.endOfStream, OnWritable: g.writable,
		OnTimer: g.timeOut, OnSoftError: g.softError, OnClose: g.closed,
	}
	return g
}

// start takes the time from the engine's clock, which all workers share.
func (g *generator) start(began time.Duration) {
	g.began = began
	if g.cfg.Mode.timesRequests() { // elsewhere the ramp's connects are all there is to time
		g.measureFrom = began + g.cfg.Ramp
	}
	for i := range g.lanes {
		l := &g.lanes[i]
		if l.repliedAt, l.flow.movedAt = began, began; g.schedule != nil {
			l.dueAt, g.last = began+g.schedule.Due(l.next), g.schedule.Before(math.MaxInt64)
		}
	}
	g.timer = g.worker.NewTimer(func() { g.wakeAt = 0; g.pumpAll() })
	g.pumpAll()
}

// finish lets outstanding requests complete, so that the server's count and
// ours agree.
func (g *generator) finish(patience time.Duration, early bool) {
	now := g.worker.Now()
	if g.stage, g.stageEnds = finishing, now+patience; early && g.schedule != nil {
		g.last = min(g.last, g.schedule.Before(now-g.began))
	}
	g.pumpAll()
}

func (g *generator) wake(at time.Duration) {
	if g.wakeAt == 0 || at < g.wakeAt {
		g.wakeAt = at
		g.timer.Reset(at - g.worker.Now())
	}
}

// pump does whatever an event in one lane has made possible.
func (g *generator) pump(l *lane) {
	switch {
	case g.contended || g.stage != running:
		g.pumpAll()
		return
	case g.someAhead && !l.ahead:
		g.wake(g.worker.Now())
	}
	g.serve(l)
}

func (g *generator) pumpAll() {
	if g.someAhead {
		g.raiseCeiling()
		g.someAhead = false
	}
	g.firstLane++
	for i := 0; i < len(g.lanes) && g.stage <= finishing; i++ {
		l := &g.lanes[(g.firstLane+i)%len(g.lanes)]
		if l.ahead {
			g.yielded += (g.worker.Now() - l.aheadAt).Seconds()
			l.ahead, l.aheadAt = l.started >= g.ceiling, g.worker.Now()
			g.someAhead = g.someAhead || l.ahead
		}
		g.serve(l)
	}
	if g.stage != running {
		g.windDown()
	}
}

// settled reports whether there is nothing left to wait for.
func (g *generator) settled() bool {
	for i := range g.lanes {
		if l := &g.lanes[i]; l.opening > 0 || l.inFlight > 0 && !g.streams || g.owes(l) {
			return false
		}
	}
	return true
}

func (g *generator) windDown() {
	overdue := g.worker.Now() >= g.stageEnds
	if g.stage == finishing && (overdue || g.settled()) {
		g.stage, g.toClose, overdue = closing, len(g.all), false
		g.stageEnds = g.worker.Now() + closePatience
		for i := range g.lanes {
			g.countUnsent(&g.lanes[i])
		}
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
			g.closeForGood(c)
			_ = c.Abort()
		}
	case g.stage != finished:
		g.wake(g.stageEnds)
	}
}
