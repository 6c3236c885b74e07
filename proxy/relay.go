package proxy

import (
	"cmp"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/proxy/internal/header"
	"github.com/xdptcp/xdptcp/proxy/internal/hello"
)

// The moment of delivery is asked for once in this many bytes. Less than that
// seldom waits, and would cost an event for each message.
const deliveryStep = 4 << 10

// relay is one worker's share of the proxy.
//
// The errors of engine.Conn's methods are ignored here: they mean that the
// connection has ended, and its OnClose deals with that.
type relay struct {
	worker   *engine.Worker
	index    int
	log      *connectionLog
	sessions engine.Store[*session]
	options  engine.Options
	backends engine.Handler
	codec    codec // during a takeover

	freeSessions freeList[session]
	freeSetups   freeList[setup]
	freeParsers  freeList[header.Parser]
	dials        uint
	scratch      [header.MaxLen]byte
	open         atomic.Int64 // sessions

	hellos *hello.Parser // made when first needed, with joined
	joined []byte        // empty, with room for a hello
	spare  [][]byte      // for setup.held
	held   int           // the capacity of those in use

	_ [4096]byte // keeps another worker's out of this page, in which the CPU prefetches
}

func newRelay(w *engine.Worker, log *connectionLog, congestion engine.Congestion) *relay {
	r := &relay{worker: w, index: w.Index(), log: log, options: engine.Options{Congestion: congestion}}
	r.backends = r.handler(server)
	r.backends.OnOpen = r.connected
	r.backends.OnSoftError = r.softError
	return r
}

// sessionOf returns nil for a connection that lingers.
func (r *relay) sessionOf(c engine.Conn) *session { return *r.sessions.Of(c) }

// handler has what both sides do alike.
func (r *relay) handler(at side) engine.Handler {
	return engine.Handler{
		Name:        [...]string{client: clientsName, server: backendsName}[at],
		Options:     r.options,
		OnData:      func(c engine.Conn, data []byte) int { return r.forward(r.sessionOf(c), at, data) },
		OnWritable:  func(c engine.Conn) { r.writable(r.sessionOf(c), at) },
		OnEOF:       func(c engine.Conn) { r.passFIN(r.sessionOf(c), at) },
		OnDelivered: func(c engine.Conn) { r.delivered(r.sessionOf(c), c) },
		OnFail:      func(c engine.Conn, err error) { r.failed(r.sessionOf(c), c, at, err) },
		OnTimer:     func(c engine.Conn) { r.timeOut(r.sessionOf(c)) },
		OnClose:     func(c engine.Conn, err error) { r.closed(r.sessionOf(c), c, at, err) },
		OnWake:      func(c engine.Conn) { r.dequeue(r.sessionOf(c)) },
		OnSave:      func(c engine.Conn, out *engine.StateWriter) { r.saveSession(c, at, out) },
		OnRestore: func(c engine.Conn, in *engine.StateReader) error {
			return r.restoreSession(c, at, in.Bytes(), in.Conn())
		},
	}
}

func (r *relay) clientHandler(l *listener) *engine.Handler {
	h := r.handler(client)
	h.Admit = func(local, remote netip.AddrPort) engine.Admission {
		o := l.owners.Load()
		if o == nil {
			return engine.Ignore
		}
		f := o.at(local.Addr())
		why := f.refusal(local, remote)
		if why == completed {
			return engine.Accept
		}
		if f.shards[r.index].outcomes[why]++; why == frontendFull && f.WaitWhenFull {
			return engine.Ignore
		}
		return engine.Refuse
	}
	h.OnOpen = func(c engine.Conn) { r.accept(l.owners.Load(), c) }
	return &h
}

// control gives a new connection the options of its frontend or pool, which a
// reload may change.
func (r *relay) control(c engine.Conn, chosen *engine.Congestion, keepAlive *engine.KeepAlive) {
	if chosen = cmp.Or(chosen, &r.options.Congestion); *chosen != r.options.Congestion || keepAlive.Enable {
		o := r.options
		o.Congestion, o.KeepAlive = *chosen, *keepAlive
		_ = c.SetOptions(o)
	}
}

func (r *relay) accept(o *owners, c engine.Conn) {
	s := r.freeSessions.get()
	*r.sessions.Of(c) = s
	s.ends = header.Ends{Source: c.RemoteAddr(), Destination: c.LocalAddr()}
	f := o.at(s.ends.Destination.Addr())
	r.control(c, f.Congestion, &f.KeepAlive)
	s.conns[client], s.frontend, s.began, s.lastActive = c, f, r.worker.Now(), r.worker.Now()
	s.setup = r.freeSetups.get()
	s.setup.peer = s.ends.Source.Addr()
	shard := &f.shards[r.index]
	shard.connections++
	shard.open.Add(1)
	r.open.Add(1)
	switch {
	case !f.WaitWhenFull && f.overLimit(0): // another worker was as quick
		r.abort(s, frontendFull)
	case f.proxies.contain(s.setup.peer):
		s.setup.parser = r.freeParsers.get()
		_ = c.SetTimer(f.ProxyHeaderTimeout)
	default:
		r.route(s, helloToCome)
	}
}

// forward takes only what the other side has room for. The engine keeps the rest
// and closes the window, which is all the back-pressure there needs to be.
func (r *relay) forward(s *session, from side, data []byte) int {
	switch {
	case s == nil:
		return len(data)
	case s.phase == relaying || s.phase == halfClosed:
	case s.phase == readingHeader:
		return r.readHeader(s, data)
	case s.phase == readingHello:
		return r.readHello(s, data)
	default:
		return 0
	}
	to := s.conns[from.other()]
	n, err := to.Forward(data)
	if err != nil {
		// A peer may not read what is left for it until it has finished writing.
		// The reset that follows tells it of the loss.
		return len(data)
	}
	if s.bytes[from]%deliveryStep+uint64(n) >= deliveryStep {
		_ = to.AwaitDelivery()
	}
	s.bytes[from] += uint64(n)
	s.frontend.shards[r.index].bytes[from] += uint64(n)
	s.backend.shards[r.index].bytes[from] += uint64(n)
	s.lastActive = r.worker.Now()
	return n
}

func (r *relay) writable(s *session, at side) {
	if s == nil || s.phase < relaying {
		return
	}
	if s.lastActive = r.worker.Now(); at == server && s.setup != nil && s.phase != ending {
		r.replay(s)
	} else {
		_ = s.conns[at.other()].Resume()
	}
}

func (r *relay) delivered(s *session, c engine.Conn) {
	if s == nil {
		resetIfDelivered(c)
	} else {
		s.lastActive = r.worker.Now()
	}
}

func (r *relay) passFIN(s *session, from side) {
	if s == nil {
		return
	}
	switch s.phase {
	case readingHeader:
		r.abort(s, badHeader)
	case readingHello:
		s.setup.sawFIN = true
		r.endHello(s, hello.Result{})
	case relaying, halfClosed:
		_ = s.conns[from.other()].CloseWrite()
		s.phase, s.sentFIN[from], s.lastActive = halfClosed, true, r.worker.Now()
		r.watch(s)
	}
}

// watch sets the timer for inactivity, or ends a session that has had too much.
// Traffic only notes the time, so the timer is set once per timeout at most.
func (r *relay) watch(s *session) {
	limit, why := cmp.Or(s.pool.IdleTimeout, s.frontend.IdleTimeout), idleTimeout
	if shorter := cmp.Or(s.pool.HalfClosedTimeout, s.frontend.HalfClosedTimeout); s.phase == halfClosed && shorter <= limit {
		limit, why = shorter, halfClosedTimeout
	}
	now := r.worker.Now()
	if s.lastActive+limit <= now {
		s.noteDelivery(now)
	}
	if left := s.lastActive + limit - now; left <= 0 {
		r.expire(s, why)
	} else if s.conns[client].SetTimer(left) != nil {
		_ = s.conns[server].SetTimer(left)
	}
}

// noteDelivery counts it as activity that a peer is taking what is queued for it.
func (s *session) noteDelivery(now time.Duration) {
	for _, c := range s.conns {
		if st, _ := c.Status(); queued(&st) {
			s.lastActive = max(s.lastActive, now-st.Stalled)
			_ = c.AwaitDelivery()
		}
	}
}

func (r *relay) timeOut(s *session) {
	if s == nil {
		return
	}
	switch s.phase {
	case readingHeader:
		r.abort(s, badHeader)
	case readingHello:
		r.endHello(s, hello.Result{})
	case waiting:
		r.dequeue(s)
	case pausing:
		r.beginRound(s)
	case connecting:
		r.dialIsLate(s)
	case relaying, halfClosed:
		r.watch(s)
	}
	r.finishIfOver(s)
}
