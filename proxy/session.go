package proxy

import (
	"time"

	"github.com/xdptcp/xdptcp/engine"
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
	numOutcomes
)

var outcomeNames = [numOutcomes]string{
	"completed", "denied", "connection_limit", "no_backend", "bad_proxy_header",
	"client_failed", "backend_failed", "idle_timeout", "half_closed_timeout", "shutdown", "evicted",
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

	frontend *frontend
	backend  *backend // of conns[server], or the last one tried
	view     *view

	first, attempt, retries int32
	began, connectTime      time.Duration

	ends   header.Ends
	parser *header.Parser // while reading the header
}

// freeList reuses values, and allocates many at a time when it has none.
type freeList[T any] []*T

func (l *freeList[T]) get() *T {
	if len(*l) == 0 {
		block := make([]T, 128)
		for i := range block {
			*l = append(*l, &block[i])
		}
	}
	last := len(*l) - 1
	v := (*l)[last]
	*l = (*l)[:last]
	return v
}

func (l *freeList[T]) put(v *T) {
	var zero T
	*v = zero
	*l = append(*l, v)
}
