package proxy

import (
	"math"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/proxy/internal/header"
	"github.com/xdptcp/xdptcp/proxy/internal/hello"
)

// saveSession writes a session with the first of its connections that is open. Nothing
// is written for the other, or for one that lingers.
func (r *relay) saveSession(c engine.Conn, at side, out *engine.StateWriter) {
	if s := r.sessionOf(c); s != nil && (at == client || s.conns[client] == engine.Conn{}) {
		out.Bytes(r.encode(s))
		out.Conn(s.conns[at.other()])
	}
}

// encode returns a record that is valid until the next call.
func (r *relay) encode(s *session) []byte {
	r.codec.text = r.codec.text[:0]
	r.codeSession(s)
	return r.codec.text
}

func (r *relay) restoreSession(c engine.Conn, at side, record []byte, other engine.Conn) error {
	own, state := r.sessions.Of(c), &r.codec
	if len(record) == 0 {
		state.check(*own == nil || (*own).conns[at] == c, "a connection is on the wrong side")
		return state.err
	}
	s, others := r.freeSessions.get(), r.sessions.Of(other)
	s.conns[at], s.conns[at.other()], state.text = c, other, record
	r.codeSession(s)
	state.check(*own == nil && other != c && (others == nil || *others == nil), "a connection has two sessions")
	if state.check(s.isWhole(), "a session lacks what its phase needs"); state.finish() != nil {
		r.freeSessions.put(s)
		return state.err
	}
	if *own = s; others != nil {
		*others = s
	}
	s.frontend.shards[r.index].open.Add(1)
	if r.open.Add(1); s.conns[server] != (engine.Conn{}) {
		s.backend.shards[r.index].open.Add(1)
	}
	if u := s.setup; s.phase == waiting { // a place that it had been given is free again, and it is first
		u.waiter.conn, u.waiter.client = s.conns[client], s.ends.Source.Addr()
		u.pool.queue.rejoin(&u.waiter)
	}
	return nil
}

func (r *relay) codeSession(s *session) {
	c := &r.codec
	number(c, &s.phase, ending)
	number(c, &s.outcome, numOutcomes-1)
	number(c, &s.retries, math.MaxInt32)
	number(c, &s.bytes[client], math.MaxUint64)
	number(c, &s.bytes[server], math.MaxUint64)
	c.durations(&s.began, &s.lastActive, &s.connectTime)
	c.addrPort(&s.ends.Source)
	c.addrPort(&s.ends.Destination)
	c.frontends.ref(c, &s.frontend)
	c.settings.ref(c, &s.pool)
	c.backends.ref(c, &s.backend)
	hasSetup := s.setup != nil
	if c.flags(&s.sentFIN[client], &s.sentFIN[server], &hasSetup); !hasSetup {
		return
	}
	if c.reading {
		s.setup = r.freeSetups.get()
	}
	if r.codeSetup(s.setup); s.phase == readingHeader {
		r.codeParser(s.setup)
	}
}

func (r *relay) codeSetup(u *setup) {
	c := &r.codec
	c.addr(&u.peer)
	c.flags(&u.sawFIN, &u.withdrawn, &u.sawFull, &u.worthRetrying, &u.sawFailure)
	c.pools.ref(c, &u.pool)
	c.views.ref(c, &u.view)
	c.backends.ref(c, &u.failed)
	var members int32
	if u.view != nil {
		members = int32(len(u.view.members))
	}
	number(c, &u.first, members)
	number(c, &u.attempt, members)
	number(c, &u.rounds, math.MaxInt32)
	c.proxyVersion(&u.sendProxy)
	c.durations(&u.queueDeadline)
	c.signed(&u.waiter.ticket)
	if held := c.bytes(u.held); c.reading && len(held) > 0 && c.check(len(held) <= hello.MaxSize, "a hello is too long") {
		u.held = append(make([]byte, 0, max(usualHello, len(held))), held...)
		r.held += cap(u.held)
	}
}

func (r *relay) codeParser(u *setup) {
	c := &r.codec
	if c.reading {
		u.parser = r.freeParsers.get()
	}
	kept, seen := u.parser.Progress()
	kept = c.bytes(kept)
	if c.amounts(&seen); c.reading {
		c.check(u.parser.Resume(kept, seen) == header.More, "a PROXY header is not under way")
	}
}

// isWhole reports whether a session has all that the relay takes for granted.
func (s *session) isWhole() bool {
	u, dialled := s.setup, s.conns[server] != engine.Conn{}
	switch {
	case s.frontend == nil, dialled && s.backend == nil, u != nil && u.queueDeadline != 0 && u.pool == nil:
		return false
	case s.phase == ending:
		return true
	case s.phase >= relaying:
		return s.pool != nil && s.backend != nil
	case u == nil, s.conns[client] == engine.Conn{}, dialled != (s.phase == connecting):
		return false
	}
	return s.phase <= readingHello || u.pool != nil && u.view != nil && (s.phase != waiting || u.queueDeadline != 0)
}
