package proxy

import (
	"net/netip"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/proxy/internal/config"
	"github.com/xdptcp/xdptcp/proxy/internal/header"
)

// side is one of a session's two connections.
type side uint8

const (
	client side = iota
	server
)

func (s side) other() side { return 1 - s }

type phase uint8

const (
	readingHeader phase = iota
	readingHello
	waiting // in the pool's queue
	pausing // before another round
	connecting
	relaying
	halfClosed
	ending
)

// outcome is how a client's connection ended, or why it was refused.
type outcome uint8

const (
	completed outcome = iota
	denied
	frontendFull
	noBackend
	badHeader
	clientFailed
	backendFailed
	idleTimeout
	halfClosedTimeout
	stopped
	evicted
	noRoute
	queueFull
	queueTimeout
	backendDown
	primaryReturned
	numOutcomes
)

var outcomeNames = [numOutcomes]string{
	"completed", "denied", "connection_limit", "no_backend", "bad_proxy_header",
	"client_failed", "backend_failed", "idle_timeout", "half_closed_timeout", "shutdown", "evicted",
	"no_route", "queue_full", "queue_timeout", "backend_down", "primary_returned",
}

// failure is what went wrong with a backend.
type failure uint8

const (
	refused failure = iota
	connectTimeout
	unreachable
	noLocalResources
	backendFull
	broken // after it had opened
	numFailures
)

var failureNames = [numFailures]string{"refused", "connect_timeout", "unreachable", "local_resources", "connection_limit", "broken"}

// session is a client and its backend connection. It ends when both have closed or
// been left to linger.
type session struct {
	conns      [2]engine.Conn // zero when not open
	bytes      [2]uint64      // by the side that sent them
	lastActive time.Duration
	phase      phase
	outcome    outcome // the first thing that went wrong
	sentFIN    [2]bool
	retries    int32

	frontend *frontend
	pool     *config.Pool // nil until a backend has answered
	backend  *backend     // of conns[server], or the last one tried
	setup    *setup       // nil once relaying is under way

	began, connectTime time.Duration
	ends               header.Ends
}

// setup is what a session needs only until its backend has taken what was held for it.
type setup struct {
	peer   netip.Addr     // the connection's own source
	parser *header.Parser // while reading the header

	held   []byte // the client's first bytes, read for routing
	need   int    // how many it takes to parse the hello again
	sawFIN bool   // after held

	pool *pool
	round
	rounds    int32               // that have ended
	failed    *backend            // whose failure the next attempt makes a retry
	sendProxy config.ProxyVersion // of the backend being dialled
	withdrawn bool                // that dial was aborted through no fault of the backend
	halfway   bool                // its timeout is in the second half

	queueDeadline time.Duration // zero unless it has been in the queue
	waiter        waiter
}

// round is one pass over the members of a view.
type round struct {
	view           *view
	first, attempt int32
	sawFull        bool
	sawFailure     bool
	sawAwaited     bool
	worthRetrying  bool
}

// freeList reuses values, and allocates many at a time when it has none.
type freeList[T any] struct {
	free   []*T
	blocks [][]T // every value, which is zero while it is free
}

func (l *freeList[T]) get() *T {
	if len(l.free) == 0 {
		block := make([]T, 128)
		for i := range block {
			l.free = append(l.free, &block[i])
		}
		l.blocks = append(l.blocks, block)
	}
	last := len(l.free) - 1
	v := l.free[last]
	l.free = l.free[:last]
	return v
}

func (l *freeList[T]) put(v *T) {
	var zero T
	*v = zero
	l.free = append(l.free, v)
}
