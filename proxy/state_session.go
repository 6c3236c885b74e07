package proxy

import (
	"encoding/binary"
	"math"
	"net/netip"
	"slices"
	"time"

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

func (r *relay) restoreSession(c engine.Conn, at side, record []byte, other engine.Conn) error {
	own, state := r.sessions.Of(c), &r.codec
	if len(record) == 0 {
		state.check(*own == nil || (*own).conns[at] == c, "a connection is on the wrong side")
		return state.err
	}
	s, others := r.freeSessions.get(), r.sessions.Of(other)
	s.conns[at], s.conns[at.other()] = c, other
	r.decode(s, record)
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

// The start of a session's record has a fixed layout, in little-endian order, as it is
// most of the proxy's share of the pause. Then come its two ends, and any setup.
const (
	phaseAt, outcomeAt, flagsAt            = 0, 1, 2
	retriesAt, bytesAt                     = 3, 7
	beganAt, lastActiveAt, connectAt       = 23, 31, 39
	frontendAt, settingsAt, backendAt      = 47, 51, 55
	fixedLen                               = 59
	clientFIN, serverFIN, hasSetup    byte = 1, 2, 4
)

func bitIf(set bool, bit byte) byte {
	if set {
		return bit
	}
	return 0
}

// encode returns a record that is valid until the next call.
func (r *relay) encode(s *session) []byte {
	c, le := &r.codec, binary.LittleEndian
	b := slices.Grow(c.text[:0], fixedLen)[:fixedLen]
	b[phaseAt], b[outcomeAt] = byte(s.phase), byte(s.outcome)
	b[flagsAt] = bitIf(s.sentFIN[client], clientFIN) | bitIf(s.sentFIN[server], serverFIN) | bitIf(s.setup != nil, hasSetup)
	le.PutUint32(b[retriesAt:], uint32(s.retries))
	le.PutUint64(b[bytesAt:], s.bytes[client])
	le.PutUint64(b[bytesAt+8:], s.bytes[server])
	le.PutUint64(b[beganAt:], uint64(s.began))
	le.PutUint64(b[lastActiveAt:], uint64(s.lastActive))
	le.PutUint64(b[connectAt:], uint64(s.connectTime))
	le.PutUint32(b[frontendAt:], uint32(c.frontends.numbers[s.frontend]))
	le.PutUint32(b[settingsAt:], uint32(c.settings.numbers[s.pool]))
	le.PutUint32(b[backendAt:], uint32(c.backends.numbers[s.backend]))
	if c.text = appendEnd(appendEnd(b, s.ends.Source), s.ends.Destination); s.setup != nil {
		r.codeSetup(s)
	}
	return c.text
}

func (r *relay) decode(s *session, b []byte) {
	c, le := &r.codec, binary.LittleEndian
	if !c.check(len(b) >= fixedLen, "a session is cut short") {
		return
	}
	flags := b[flagsAt]
	s.phase, s.outcome, s.sentFIN = phase(b[phaseAt]), outcome(b[outcomeAt]), [2]bool{flags&clientFIN != 0, flags&serverFIN != 0}
	s.retries, s.bytes = int32(le.Uint32(b[retriesAt:])), [2]uint64{le.Uint64(b[bytesAt:]), le.Uint64(b[bytesAt+8:])}
	s.began, s.lastActive = time.Duration(le.Uint64(b[beganAt:])), time.Duration(le.Uint64(b[lastActiveAt:]))
	s.connectTime = time.Duration(le.Uint64(b[connectAt:]))
	s.frontend = c.frontends.at(le.Uint32(b[frontendAt:]))
	s.pool, s.backend = c.settings.at(le.Uint32(b[settingsAt:])), c.backends.at(le.Uint32(b[backendAt:]))
	s.ends.Source, b = cutEnd(b[fixedLen:])
	s.ends.Destination, c.text = cutEnd(b)
	if c.check(s.phase <= ending && s.outcome < numOutcomes && flags < 2*hasSetup && s.retries >= 0 && s.began|s.lastActive|s.connectTime >= 0 &&
		s.ends.Source.IsValid() && s.ends.Destination.IsValid(), "a session has an impossible value") && flags&hasSetup != 0 {
		s.setup = r.freeSetups.get()
		r.codeSetup(s)
	}
}

// An end is the length of its address, its port and the address.
func appendEnd(b []byte, end netip.AddrPort) []byte {
	ip, port := end.Addr(), end.Port()
	if ip.Is4() {
		a := ip.As4()
		return append(b, 4, byte(port), byte(port>>8), a[0], a[1], a[2], a[3])
	}
	a := ip.As16()
	return append(append(b, 16, byte(port), byte(port>>8)), a[:]...)
}

// cutEnd returns the zero value for a malformed one.
func cutEnd(b []byte) (end netip.AddrPort, rest []byte) {
	switch {
	case len(b) >= 3+4 && b[0] == 4:
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte(b[3:])), binary.LittleEndian.Uint16(b[1:])), b[3+4:]
	case len(b) >= 3+16 && b[0] == 16:
		return netip.AddrPortFrom(netip.AddrFrom16([16]byte(b[3:])), binary.LittleEndian.Uint16(b[1:])), b[3+16:]
	}
	return end, nil
}

func (r *relay) codeSetup(s *session) {
	c, u := &r.codec, s.setup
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
	if s.phase == readingHeader {
		r.codeParser(u)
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
