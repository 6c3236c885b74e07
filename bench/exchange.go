package bench

import (
	"time"

	"github.com/xdptcp/xdptcp/bench/internal/reply"
	"github.com/xdptcp/xdptcp/engine"
)

// assuredQueue is less than any send queue may hold while the worker has memory left.
const assuredQueue = 2048

func (g *generator) canTake(s *client) bool {
	return s.state == open && s.outstanding < g.depth && !s.madeLast && !s.unwritten && !s.mustThink
}

// request sends a message whose latency counts from since.
func (g *generator) request(c engine.Conn, s *client, l *lane, since time.Duration, message int32) {
	m := &l.script.messages[message]
	s.made++
	head := m.head
	if m.alwaysLast || s.made == g.perConnection && g.perConnection > 0 {
		s.madeLast, head = true, m.lastHead
	}
	if n, _ := c.Send(head); n < len(head) || m.body != nil {
		g.beginWriting(c, s, m, message, n)
	} else {
		g.sent += int64(n)
	}
	g.inFlight++
	l.inFlight++
	if s.outstanding++; s.outstanding > 1 {
		g.pool.push(&s.behind, pending{since: since, sent: g.worker.Now(), message: message})
		return
	}
	s.await(m, message, since)
	_ = c.SetTimer(g.cfg.Timeout)
}

func (s *client) await(m *message, message int32, since time.Duration) {
	s.since, s.message, s.matcher = since, message, reply.Matcher{}
	s.parser.Reset(m.bodiless)
}

// beginWriting takes on a request of which only so many bytes have been sent.
func (g *generator) beginWriting(c engine.Conn, s *client, m *message, message int32, sent int) {
	g.sent += int64(sent)
	s.unwritten, s.writing, s.written = true, message, int32(sent)
	g.writeRest(c, s, m)
}

// writeRest sends what there is room for of a request that is longer than the send queue.
func (g *generator) writeRest(c engine.Conn, s *client, m *message) {
	head, before := m.head, s.written
	if s.madeLast {
		head = m.lastHead
	}
	var err error
	var n int
	if int(s.written) < len(head) {
		n, err = c.Send(head[s.written:])
		s.written += int32(n)
	}
	if at := int(s.written) - len(head); at >= 0 && at < len(m.body) {
		n, err = c.SendStatic(m.body[at:])
		s.written += int32(n)
	}
	g.sent += int64(s.written - before)
	if s.unwritten = int(s.written) < len(head)+len(m.body); s.unwritten && err == nil && s.written < assuredQueue {
		if st, _ := c.Status(); st.Unsent+st.Unacknowledged < assuredQueue {
			g.held[byMemory]++
		}
	}
}

func (g *generator) writable(c engine.Conn) {
	s := g.clients.Of(c)
	l := &g.lanes[s.lane]
	if s.unwritten && s.state != judged {
		if g.writeRest(c, s, &l.script.messages[s.writing]); g.streams {
			s.since = g.worker.Now()
		}
		g.proceed(c, s, l)
	}
	for more := g.streams && g.cfg.Direction != Receive && g.stage == running; more; {
		n, _ := c.Send(streamData)
		g.sent += int64(n)
		l.flow.written += int64(n)
		more = n == len(streamData)
	}
}

func (g *generator) read(c engine.Conn, data []byte) int {
	g.received += int64(len(data))
	s := g.clients.Of(c)
	l := &g.lanes[s.lane]
	if g.streams {
		l.received += int64(len(data))
		if g.cfg.Direction == Receive { // or else it may have been sending since the last sample
			l.flow.pauseUntil(g.worker.Now())
		}
		l.flow.movedAt = g.worker.Now()
	}
	if s.outstanding == 0 {
		if l.script != nil && s.state < lingering {
			g.fail(c, s, badReply, errBadReply)
		}
		return len(data)
	}
	for rest := data; len(rest) > 0 && s.outstanding > 0; {
		var n int
		var result reply.Result
		if shape := l.script.messages[s.message].shape; shape == nil {
			n, result = s.parser.Feed(rest, &g.memo)
		} else {
			n, result = s.matcher.Feed(rest, shape)
		}
		switch rest = rest[n:]; {
		case result == reply.Invalid || len(rest) > 0 && s.outstanding == 1:
			g.fail(c, s, badReply, errBadReply)
			return len(data)
		case result == reply.Done && g.repeats && g.repeat(c, s, l):
			return len(data)
		case result == reply.Done:
			g.complete(c, s, l)
		case g.streams:
			s.since, l.answered = g.worker.Now(), true
			l.served = l.served || s.parser.Status < 400
			return len(data)
		case len(rest) == 0 && n == len(data):
			return len(data)
		}
	}
	g.proceed(c, s, l)
	return len(data)
}

// repeat is a shortcut through complete and proceed, for a good reply in the middle
// of a run that only repeats one request. It reports whether this was such a reply.
func (g *generator) repeat(c engine.Conn, s *client, l *lane) bool {
	now, status := g.worker.Now(), s.parser.Status
	if status >= 400 || s.parser.Close || s.unwritten || !l.served || l.failing || g.stage != running || now < g.measureFrom {
		return false
	}
	g.requests++
	l.requests++
	g.statuses[status]++
	g.latency.Record(now - s.since)
	m := &l.script.messages[0]
	if n, _ := c.Send(m.head); n < len(m.head) || m.body != nil {
		g.beginWriting(c, s, m, 0, n)
	} else {
		g.sent += int64(n)
	}
	s.await(m, 0, now)
	_ = c.SetTimer(g.cfg.Timeout)
	return true
}

// complete counts the reply to a connection's oldest request.
func (g *generator) complete(c engine.Conn, s *client, l *lane) {
	now, status := g.worker.Now(), s.parser.Status
	g.requests++
	l.requests++
	g.statuses[status]++
	g.inFlight--
	l.inFlight--
	s.outstanding--
	l.answered, l.failing, l.repliedAt = true, false, now
	if !g.streams {
		g.record(l, s.since)
	}
	if len(g.steps) > 0 {
		g.completeInStep(s.since)
	}
	if status >= 400 {
		g.countError(l, httpStatus, s.since)
	} else {
		l.served = true
	}
	switch {
	case s.parser.Close:
		g.sendAgain(s, l)
		g.retire(s, l)
	case s.outstanding > 0:
		next := g.pool.pop(&s.behind)
		s.await(&l.script.messages[next.message], next.message, next.since)
		s.mustThink = g.cfg.Think > 0
		_ = c.SetTimer(next.sent + g.cfg.Timeout - now)
	case s.madeLast:
		if g.retire(s, l); !l.script.messages[s.message].serverCloses && !s.unwritten {
			_ = c.CloseWrite()
		}
	case g.cfg.Think > 0:
		g.think(c, s, now)
	}
}

// proceed gives a connection its next requests, or puts it in line for them.
func (g *generator) proceed(c engine.Conn, s *client, l *lane) {
	if g.direct && g.stage == running && l.again.empty() && !g.someAhead {
		for g.canTake(s) && l.started < g.ceiling {
			l.started++
			if g.request(c, s, l, g.worker.Now(), l.script.pick(&l.position)); s.outstanding == g.depth {
				return
			}
		}
	}
	g.offer(c, s, l)
	g.pump(l)
}

// sendAgain takes back the requests behind a reply that closes the connection,
// which the server has not acted on (RFC 9112 §9.6). Their latency keeps counting.
func (g *generator) sendAgain(s *client, l *lane) {
	for ; s.outstanding > 0; s.outstanding-- {
		g.inFlight--
		l.inFlight--
		g.pool.push(&l.again, g.pool.pop(&s.behind))
	}
	if g.stage >= closing {
		g.countUnsent(l)
	}
}

func (g *generator) loseRequests(s *client, l *lane, why cause) {
	for since := s.since; s.outstanding > 0; {
		g.inFlight--
		l.inFlight--
		if g.countError(l, why, since); !g.streams {
			g.recordFailure(l, since)
		}
		if s.outstanding--; s.outstanding > 0 {
			since = g.pool.pop(&s.behind).since
		}
	}
}
