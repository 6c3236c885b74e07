package bench

import (
	"errors"
	"syscall"
	"time"

	"github.com/xdptcp/xdptcp/bench/internal/reply"
	"github.com/xdptcp/xdptcp/engine"
)

type state uint8

const (
	opening state = iota
	open
	thinking
	lingering // it has had its last reply, and the server has yet to close
	judged    // nothing that happens to it counts any more
)

// keptAfter is how long a connection must last to have been held.
const keptAfter = 100 * time.Millisecond

// client is the state of one connection.
type client struct {
	since       time.Duration // when its state began, or its oldest request's latency
	lane, place int32         // in generator.lanes and generator.all

	outstanding, made int32
	message           int32       // of the oldest request
	behind            pendingList // the others
	writing, written  int32       // the newest request's message, while unwritten

	state                  state
	wasOpen, closedForGood bool
	inLine                 bool // in lane.ready
	unwritten              bool
	madeLast               bool
	mustThink              bool // before it takes another request

	matcher reply.Matcher
	parser  reply.Parser
}

var (
	errNoAnswer = errors.New("no answer to a SYN")
	errNoReply  = errors.New("it accepts connections but sends no whole reply")
	errBadReply = errors.New("its reply is not HTTP, not the echo or not as described")
	errClosed   = errors.New("it closes the connection before replying")
)

func (g *generator) onOpen(c engine.Conn) {
	s := g.clients.Of(c)
	if s.state != opening {
		return
	}
	l := &g.lanes[s.lane]
	l.opening--
	l.opened++
	g.opened++
	g.established++
	s.state, s.wasOpen = open, true
	if g.cfg.Mode == CPS {
		g.request(c, s, l, s.since, l.script.pick(&l.position)) // it leaves with the handshake's ACK
		return
	}
	_ = c.StopTimer()
	if g.cfg.Mode != RR {
		g.record(l, s.since)
		s.since = g.worker.Now()
	}
	switch {
	case l.script == nil:
		l.answered = true
		g.writable(c)
	case !l.thoughts.empty():
		g.think(c, s, g.pool.pop(&l.thoughts).since)
	default:
		g.offer(c, s, l)
	}
	g.pump(l)
}

func (g *generator) think(c engine.Conn, s *client, since time.Duration) {
	s.state, s.since, s.mustThink = thinking, since, false
	_ = c.SetTimer(max(since+g.cfg.Think-g.worker.Now(), 0))
}

// retire ends a connection that has had its last reply. The server closes it, or else the timer does.
func (g *generator) retire(s *client, l *lane) {
	if s.state, s.since = lingering, g.worker.Now(); g.cfg.Think > 0 {
		g.pool.push(&l.thoughts, pending{since: s.since})
	}
}

// dismiss is the end of all that counts about a connection.
func (g *generator) dismiss(s *client) {
	switch lasted := g.worker.Now() - s.since; {
	case s.state == lingering:
		g.lingered += lasted.Seconds()
	case s.state == open && g.cfg.Mode == Hold && (lasted >= keptAfter || s.closedForGood && g.lanes[s.lane].errors == 0):
		g.kept++
	}
	s.state = judged
}

func (g *generator) endOfStream(c engine.Conn) {
	s := g.clients.Of(c)
	l := &g.lanes[s.lane]
	if s.outstanding > 0 && s.parser.EndsAtEOF() {
		g.complete(c, s, l)
	}
	if s.outstanding > 0 || s.state == open && l.script == nil {
		g.judge(s, closedEarly, errClosed)
	}
	if s.state == thinking {
		g.pool.push(&l.thoughts, pending{since: s.since})
	}
	g.dismiss(s)
	_ = c.CloseWrite()
	_ = c.SetTimer(g.cfg.Timeout)
	if g.cfg.Mode != CPS {
		g.pump(l)
	}
}

func (g *generator) timeOut(c engine.Conn) {
	s := g.clients.Of(c)
	switch rest := s.since + g.cfg.Timeout - g.worker.Now(); {
	case s.state == opening:
		g.fail(c, s, connectTimeout, errNoAnswer)
	case s.outstanding > 0 && g.streams && rest > 0: // a download may take any time while it moves
		_ = c.SetTimer(rest)
	case s.outstanding > 0:
		g.fail(c, s, replyTimeout, errNoReply)
	case s.state == thinking:
		s.state = open
		_ = c.SetTimer(g.cfg.Timeout)
		g.proceed(c, s, &g.lanes[s.lane])
	case s.state != open || s.unwritten:
		g.dismiss(s)
		_ = c.Abort()
	}
}

func (g *generator) softError(c engine.Conn, err error) {
	if s := g.clients.Of(c); s.state == opening && !errors.Is(err, syscall.ETIMEDOUT) {
		g.fail(c, s, unreachable, err)
	}
}

// judge counts an error for each of a connection's requests, or one if it has none.
func (g *generator) judge(s *client, why cause, err error) {
	l := &g.lanes[s.lane]
	switch {
	case s.state >= lingering:
		g.dismiss(s)
		return
	case s.state == opening:
		l.opening--
		g.countError(l, why, s.since)
		if g.cfg.Mode == CPS || g.schedule == nil { // or else the requests wait for another connection
			g.recordFailure(l, s.since)
		}
	case s.outstanding == 0:
		g.countError(l, why, g.worker.Now())
	default:
		g.loseRequests(s, l, why)
		l.failing = l.failing || why == replyTimeout
	}
	if g.cfg.Mode == CPS && g.schedule != nil { // the rate bounds the dials
		l.failure, l.failing = err, true
	} else if s.state == opening || !l.answered || !g.cfg.Mode.timesRequests() {
		g.backOff(l, err)
	}
	g.dismiss(s)
}

func (g *generator) fail(c engine.Conn, s *client, why cause, err error) {
	g.judge(s, why, err)
	_ = c.Abort()
}

// closeForGood ends a connection at the end of the run.
func (g *generator) closeForGood(c engine.Conn) {
	s := g.clients.Of(c)
	if s.closedForGood {
		return
	}
	s.closedForGood = true
	g.closingNow++
	switch l := &g.lanes[s.lane]; {
	case s.state == opening && g.cfg.Mode == RR && g.schedule != nil && l.answered: // its requests are counted as unsent
		l.opening--
		_ = c.Abort()
	case s.state == opening || s.outstanding > 0 && !g.streams:
		g.timeOut(c)
	case g.streams:
		st, _ := c.Status()
		g.sent -= int64(st.Unsent + st.Unacknowledged)
		s.outstanding = 0
		_ = c.Abort()
	default:
		_ = c.StopTimer()
		_ = c.CloseWrite()
	}
	g.dismiss(s)
}

func (g *generator) closed(c engine.Conn, err error) {
	s := g.clients.Of(c)
	l := &g.lanes[s.lane]
	if err != nil {
		g.judge(s, causeOf(err), err)
	}
	if s.wasOpen {
		g.established--
	}
	if s.closedForGood {
		g.closingNow--
		g.stageEnds = g.worker.Now() + closePatience
	}
	last := g.all[len(g.all)-1]
	g.all[s.place], g.clients.Of(last).place = last, s.place
	g.all = g.all[:len(g.all)-1]
	l.count--
	g.pump(l)
}
