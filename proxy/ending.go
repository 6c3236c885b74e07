package proxy

import (
	"cmp"
	"errors"
	"net"
	"syscall"
	"time"

	"github.com/xdptcp/xdptcp/engine"
)

// lingerPatience is how long a connection that has outlived its session waits for
// a peer that takes nothing.
const lingerPatience = 2 * time.Minute

func queued(st *engine.Status) bool { return st.Unsent+st.Unacknowledged > 0 }

func (s *session) end(why outcome) { s.phase, s.outcome = ending, cmp.Or(s.outcome, why) }

func (r *relay) abort(s *session, why outcome) {
	s.end(why)
	_ = s.conns[client].Abort()
	_ = s.conns[server].Abort()
}

// blame records the first failure of a session.
func (r *relay) blame(s *session, at side, err error) {
	switch {
	case s.outcome != completed:
	case errors.Is(err, syscall.ENOBUFS):
		s.outcome = evicted
	case at == client:
		s.outcome = clientFailed
	default:
		s.outcome = backendFailed
		s.backend.shards[r.index].failures[broken]++
	}
}

// failed leaves the session running until what the side had sent has been relayed.
func (r *relay) failed(s *session, c engine.Conn, at side, err error) {
	if s == nil {
		_ = c.Abort()
		return
	}
	r.blame(s, at, err)
	_ = s.conns[at.other()].Resume() // its data no longer waits for room
}

// expire ends a session for inactivity. A slow reader opens its window in steps that
// may be further apart than the timeout, so a side that has been given all there is
// for it may still take that, as it could from a closed socket.
func (r *relay) expire(s *session, why outcome) {
	s.end(why)
	var status [2]engine.Status
	for at, c := range s.conns {
		status[at], _ = c.Status()
	}
	for _, at := range [...]side{client, server} {
		switch c := s.conns[at]; {
		case !queued(&status[at]) || status[at.other()].Unread > 0:
			_ = c.Abort()
		case s.sentFIN[at.other()]:
			r.linger(s, at)
			_ = c.Close()
		default:
			r.linger(s, at)
			resetAfterDelivery(c)
		}
	}
}

// linger takes a side out of its session, to deliver what is queued. What it
// receives from now on is discarded.
func (r *relay) linger(s *session, at side) {
	c := s.conns[at]
	r.detach(s, c, at)
	if o, err := c.Options(); err == nil {
		o.UserTimeout = lingerPatience
		_ = c.SetOptions(o)
	}
	_ = c.StopTimer()
	_ = c.Resume()
}

func resetAfterDelivery(c engine.Conn) {
	if c.AwaitDelivery() != nil {
		_ = c.Abort()
	}
}

// resetIfDelivered allows for word of an earlier delivery, from the session's time.
func resetIfDelivered(c engine.Conn) {
	if st, _ := c.Status(); queued(&st) {
		resetAfterDelivery(c)
	} else {
		_ = c.Abort()
	}
}

func (r *relay) detach(s *session, c engine.Conn, at side) {
	*r.sessions.Of(c), s.conns[at] = nil, engine.Conn{}
	if at == server {
		s.backend.release(r.index)
	}
}

func (r *relay) closed(s *session, c engine.Conn, at side, err error) {
	if s == nil {
		return
	}
	r.detach(s, c, at)
	switch other := s.conns[at.other()]; {
	case s.phase == ending:
	case errors.Is(err, net.ErrClosed):
		r.abort(s, stopped)
	case s.phase == connecting && at == server:
		r.retry(s, err)
	case s.phase <= connecting:
		r.blame(s, client, err)
		r.abort(s, s.outcome)
	case err == nil:
		r.watch(s)
	default:
		// The reset follows the data before it, as it would without a proxy.
		if r.blame(s, at, err); other != (engine.Conn{}) {
			r.linger(s, at.other())
			resetAfterDelivery(other)
		}
	}
	r.finishIfOver(s)
}

func (r *relay) finishIfOver(s *session) {
	if s.conns != [2]engine.Conn{} {
		return
	}
	shard := &s.frontend.shards[r.index]
	shard.outcomes[s.outcome]++
	shard.open.Add(-1)
	r.open.Add(-1)
	r.log.add(r.index, s, r.worker.Now())
	r.releaseSetup(s)
	r.freeSessions.put(s)
}
