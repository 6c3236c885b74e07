package proxy

import (
	"errors"
	"net/netip"
	"syscall"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/proxy/internal/config"
	"github.com/xdptcp/xdptcp/proxy/internal/header"
)

// beginConnecting pauses the client, so that what it sends is still there for
// whichever backend answers.
func (r *relay) beginConnecting(s *session) {
	pl := s.frontend.pool
	s.phase, s.view = connecting, pl.view.Load()
	_ = s.conns[client].Pause()
	if len(s.view.members) > 0 {
		s.first = int32(s.view.choose(&pl.turns[r.index], s.ends.Source.Addr()))
	}
	r.tryBackends(s)
}

// tryBackends dials the next member that can be dialled. Each is tried once.
func (r *relay) tryBackends(s *session) {
	for int(s.attempt) < len(s.view.members) {
		m := s.view.candidate(int(s.first), int(s.attempt))
		s.attempt++
		if !m.down.Load() && r.dialMember(s, m) {
			return
		}
	}
	r.abort(s, noBackend)
}

func (r *relay) dialMember(s *session, m *member) bool {
	shard := &m.shards[r.index]
	// Counting first keeps two workers from both taking the last place.
	if shard.open.Add(1); m.limit > 0 && m.open() > m.limit {
		shard.open.Add(-1)
		shard.failures[backendFull]++
		return false
	}
	r.dials++
	c, err := dial(r.worker, m.addr, &r.backends, s.view.LocalAddresses, r.dials)
	if err != nil {
		shard.open.Add(-1)
		r.countFailure(s, shard, err)
		return false
	}
	*r.sessions.Of(c) = s
	r.control(c, s.view.Congestion)
	s.conns[server], s.backend, s.lastActive = c, m.backend, r.worker.Now()
	_ = c.SetTimer(s.view.ConnectTimeout)
	return true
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
	if r.worker.Now()-s.lastActive >= s.view.ConnectTimeout {
		err = syscall.ETIMEDOUT
	}
	r.countFailure(s, &s.backend.shards[r.index], err)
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

func (r *relay) countFailure(s *session, shard *backendShard, err error) {
	shard.failures[failureOf(err)]++
	if int(s.attempt) < len(s.view.members) {
		shard.retries++
		s.retries++
	}
}

func (r *relay) connected(c engine.Conn) {
	s := r.sessionOf(c)
	if s.phase != connecting {
		return
	}
	line := appendHeader(r.scratch[:0], s.view.Backends[0].SendProxy, &s.ends)
	if len(line) > 0 {
		if n, _ := c.Send(line); n < len(line) { // out of memory
			_ = c.Abort()
			return
		}
	}
	now, shard := r.worker.Now(), &s.backend.shards[r.index]
	shard.connections++
	shard.connectTime.observe(now - s.lastActive)
	s.phase, s.view, s.connectTime, s.lastActive = relaying, nil, now-s.lastActive, now
	_ = c.StopTimer()
	_ = s.conns[client].Resume()
	r.watch(s)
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
