package proxy

import (
	"errors"
	"net/netip"
	"syscall"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/proxy/internal/config"
	"github.com/xdptcp/xdptcp/proxy/internal/header"
)

// awaitedPause is how soon a client looks again whether a first check has ended.
const awaitedPause = 10 * time.Millisecond

// beginConnecting pauses the client, so that what it sends is still there for
// whichever backend answers.
func (r *relay) beginConnecting(s *session, pl *pool) {
	s.phase, s.setup.pool = connecting, pl
	_ = s.conns[client].Pause()
	switch v := pl.view.Load(); {
	case !v.takesClients():
		r.abort(s, noBackend)
	case pl.queue.isAhead(v, s.ends.Source.Addr()):
		s.setup.view = v
		r.enqueue(s)
	default:
		r.beginRound(s)
	}
}

func (r *relay) beginRound(s *session) {
	u := s.setup
	v := u.pool.view.Load()
	s.phase, u.round = connecting, round{view: v, first: int32(v.choose(&u.pool.turns[r.index], s.ends.Source.Addr()))}
	u.worthRetrying = len(v.members) == 0
	r.tryBackends(s)
}

// tryBackends dials the round's next member that can be dialled.
func (r *relay) tryBackends(s *session) {
	u := s.setup
	for int(u.attempt) < u.view.reach(u.sawAwaited) {
		m := u.view.candidate(int(u.first), int(u.attempt))
		u.attempt++
		switch {
		case m.awaited.Load():
			u.sawAwaited = true
		case !m.usable():
			u.worthRetrying = true
		case !m.reserve(r.index):
			if u.sawFull = true; u.view.Balance != config.First { // whose normal course that is
				m.shards[r.index].failures[backendFull]++
			}
			u.pool.serveQueue() // our count may have hidden a place from it
			if u.attempt == 1 && u.view.queuesByBackend() {
				r.enqueue(s)
				return
			}
		case r.dialMember(s, m):
			return
		}
	}
	r.endRound(s)
}

func (r *relay) endRound(s *session) {
	u := s.setup
	switch v := u.view; {
	case u.sawAwaited && !u.sawFull && !u.sawFailure:
		s.pause(awaitedPause)
	case u.sawAwaited && (!u.sawFull || v.QueueLength == 0): // the check's timeout bounds these rounds
		s.pause(v.RetryPause)
	case u.worthRetrying && int(u.rounds) < v.Retries:
		u.rounds++
		pause := v.RetryPause
		if u.pool.view.Load() != v && len(u.pool.view.Load().members) > 0 && u.failed == nil {
			pause = 0 // the view changed under the round, and nobody has refused
		}
		s.pause(pause)
	case !u.sawFull || v.QueueLength == 0:
		r.abort(s, noBackend)
	case u.sawFailure && u.queueDeadline > r.worker.Now(): // the queue would at once offer the failing backend again
		s.pause(min(v.RetryPause, u.queueDeadline-r.worker.Now()))
	default:
		r.enqueue(s)
	}
}

func (s *session) pause(d time.Duration) {
	s.phase = pausing
	_ = s.conns[client].SetTimer(d)
}

// dialMember is given a place at the member, and gives it back if it fails.
func (r *relay) dialMember(s *session, m *member) bool {
	u := s.setup
	if u.failed != nil {
		u.failed.shards[r.index].retries++
		s.retries, u.failed = s.retries+1, nil
	}
	r.dials++
	c, err := dial(r.worker, m.target(s.ends.Destination.Port()), &r.backends, u.view.LocalAddresses, r.dials)
	if err != nil {
		m.release(r.index)
		r.countFailure(u, m.backend, err)
		if errors.Is(err, syscall.ECONNREFUSED) { // a backend on this machine says so at once
			u.worthRetrying = true
		} else if !m.suspect.Load() {
			m.suspect.Store(true)
		}
		return false
	}
	*r.sessions.Of(c) = s
	r.control(c, u.view.Congestion, &u.view.KeepAlive)
	s.conns[server], s.backend, s.lastActive, u.sendProxy = c, m.backend, r.worker.Now(), m.sendProxy
	u.halfway = false
	_ = c.SetTimer(u.view.ConnectTimeout / 2)
	return true
}

// dialIsLate lets the timeout run in two halves. If the process was stopped or the machine
// paused before the SYN had left, the backend then still gets one to answer in.
func (r *relay) dialIsLate(s *session) {
	u := s.setup
	if u.halfway {
		_ = s.conns[server].Abort()
		return
	}
	half := u.view.ConnectTimeout / 2
	u.halfway, s.lastActive = true, r.worker.Now()-half
	_ = s.conns[server].SetTimer(u.view.ConnectTimeout - half)
}

// dial takes the local addresses of the destination's family in turn, and goes
// on to the next when one has no port left.
func dial(w *engine.Worker, to netip.AddrPort, h *engine.Handler, locals []netip.Addr, turn uint) (c engine.Conn, err error) {
	for i := range uint(len(locals)) {
		if local := locals[(turn+i)%uint(len(locals))]; local.Is4() == to.Addr().Is4() {
			if c, err = w.Dial(to, h, engine.DialOptions{Local: netip.AddrPortFrom(local, 0)}); err == nil {
				return c, nil
			}
		}
	}
	if err != nil {
		return c, err
	}
	return w.Dial(to, h, engine.DialOptions{})
}

// softError gives up a connect that ICMP says will not get through.
func (r *relay) softError(c engine.Conn, err error) {
	if s := r.sessionOf(c); s != nil && s.phase == connecting && !errors.Is(err, syscall.ETIMEDOUT) {
		_ = c.Abort()
	}
}

func (r *relay) retry(s *session, err error) {
	u := s.setup
	if r.worker.Now()-s.lastActive >= u.view.ConnectTimeout {
		err = syscall.ETIMEDOUT
	}
	if !u.withdrawn {
		r.countFailure(u, s.backend, err)
	}
	u.worthRetrying = u.worthRetrying || u.view.RetryTimeouts || failureOf(err) != connectTimeout
	u.withdrawn = false
	r.tryBackends(s)
}

func failureOf(err error) failure {
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		return refused
	case errors.Is(err, syscall.ETIMEDOUT):
		return connectTimeout
	case errors.Is(err, syscall.EADDRNOTAVAIL), errors.Is(err, syscall.ENOBUFS):
		return noLocalResources
	}
	return unreachable
}

func (r *relay) countFailure(u *setup, b *backend, err error) {
	b.shards[r.index].failures[failureOf(err)]++
	u.failed, u.sawFailure = b, true
}

func (r *relay) connected(c engine.Conn) {
	s := r.sessionOf(c)
	if s == nil || s.phase != connecting || s.setup.withdrawn {
		return
	}
	line := appendHeader(r.scratch[:0], s.setup.sendProxy, &s.ends)
	if len(line) > 0 {
		if n, _ := c.Send(line); n < len(line) { // out of memory
			_ = c.Abort()
			return
		}
	}
	now, shard := r.worker.Now(), &s.backend.shards[r.index]
	shard.connections++
	shard.connectTime.observe(now - s.lastActive)
	s.phase, s.pool, s.connectTime, s.lastActive = relaying, s.setup.view.Pool, now-s.lastActive, now
	_ = c.StopTimer()
	r.watch(s)
	r.replay(s)
}

func appendHeader(b []byte, version config.ProxyVersion, ends *header.Ends) []byte {
	switch version {
	case config.ProxyV1:
		return ends.AppendV1(b)
	case config.ProxyV2:
		return ends.AppendV2(b)
	}
	return b
}
