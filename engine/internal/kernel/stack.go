// Package kernel carries a worker's connections with peers on the same machine,
// whose segments never cross an interface. It drives non-blocking sockets, takes
// the calls of [tcb.Stack] and reports the same events.
//
// Data stays in the kernel until the application has consumed it, so the kernel's
// window is the only backpressure and no connection has a buffer here.
package kernel

import (
	"container/heap"
	"slices"
	"time"

	"github.com/xdptcp/xdptcp/tcb"
)

// A worker that does not sleep has to ask the kernel for events. It does so in every
// turn only while there have just been some.
const (
	activeFor      = 200 * time.Microsecond
	pollWhenQuiet  = 50 * time.Microsecond
	pollWhenUnused = time.Millisecond // there are only listeners
)

const (
	// connsPerTurn and readSize bound how long a turn keeps frames waiting.
	connsPerTurn = 16
	readSize     = 128 << 10
)

// Config holds the settings of a [Stack].
type Config struct {
	// Now is the worker's clock.
	Now *tcb.Time
	// HasRoom reports whether the limit allows another connection.
	HasRoom func() bool
	// SendBuffer is that of [tcb.Limits].
	SendBuffer int
}

// Host is the network namespace in which sockets are made.
type Host struct {
	// Do runs f in it.
	Do func(f func() error) error
	// Zone is the interface that link-local addresses belong to.
	Zone int
}

// Stack is one worker's sockets. It is not safe for concurrent use.
type Stack struct {
	deadline tcb.Time // when there is work, even without an event
	pollAt   tcb.Time

	Config
	app    tcb.Application
	host   Host
	poller *poller // nil until Open
	buffer []byte

	conns     []*conn
	free      []*conn
	pending   []*conn
	timers    timers
	listeners []*listener
	activeAt  tcb.Time
	stats     Stats
}

// Stats are the counters of a [Stack] since its start.
type Stats struct {
	BytesIn, BytesOut          uint64
	Accepted, Connected        uint64
	ResetsSent, ResetsReceived uint64
	TimedOut                   uint64
	Undelivered, UnreadDropped uint64
	OpensRefused               uint64

	NotAdmitted uint64
	// Times that accepting was put off.
	AtLimit, NoDescriptor uint64

	States [tcb.TimeWait + 1]int
}

// New returns a stack that has no sockets and makes no system call until Open.
func New(app tcb.Application, cfg Config) *Stack {
	return &Stack{Config: cfg, app: app, deadline: tcb.Never, pollAt: tcb.Never}
}

// Open lets the stack listen and connect.
func (s *Stack) Open(host Host) (err error) {
	s.host = host
	s.poller, err = newPoller()
	return err
}

// IsOpen reports whether Open has succeeded.
func (s *Stack) IsOpen() bool { return s.poller != nil }

// Stop releases a stack that has no listener or connection left.
func (s *Stack) Stop() {
	if s.IsOpen() {
		s.poller.close()
	}
}

// FD is readable when Poll would find something. It is negative before Open.
func (s *Stack) FD() int {
	if !s.IsOpen() {
		return -1
	}
	return s.poller.fd
}

// Len returns the number of connections.
func (s *Stack) Len() int { return len(s.conns) - len(s.free) }

// Stats returns a copy of the counters.
func (s *Stack) Stats() Stats { return s.stats }

// Deadline returns when Advance is due if FD stays quiet.
func (s *Stack) Deadline() tcb.Time { return s.deadline }

// Ready reports whether Advance has work. It is cheap enough to spin on.
func (s *Stack) Ready(now tcb.Time) bool {
	return now >= min(s.deadline, s.pollAt) && s.look()
}

func (s *Stack) look() bool {
	if *s.Now >= s.pollAt {
		return s.Poll()
	}
	return true
}

// Poll is Ready that asks the kernel however recently it has.
func (s *Stack) Poll() bool {
	now := *s.Now
	if s.Len() == 0 && len(s.listeners) == 0 {
		s.pollAt = tcb.Never
		return now >= s.deadline
	}
	for i := range s.poller.wait() {
		h, ready := s.poller.event(i)
		if c := s.lookup(h); c != nil {
			s.note(c, ready)
		} else {
			s.noteListener(socket(h))
		}
		s.activeAt = now
	}
	switch {
	case s.Active():
		s.pollAt = now + 1
	case s.Len() > 0:
		s.pollAt = now.Add(pollWhenQuiet)
	default:
		s.pollAt = now.Add(pollWhenUnused)
	}
	return now >= s.deadline
}

// Active reports whether a socket has just been used.
func (s *Stack) Active() bool { return s.Now.Sub(s.activeAt) < activeFor }

// expectEvent follows a call that the peer is likely to answer.
func (s *Stack) expectEvent() { s.activeAt, s.pollAt = *s.Now, min(s.pollAt, *s.Now+1) }

// Advance accepts, runs timers and delivers events. Its work is bounded; if some
// is left, Deadline says so.
func (s *Stack) Advance() {
	now := *s.Now
	for _, l := range s.listeners {
		if now >= l.dueAt() {
			s.serveListener(l)
		}
	}
	for len(s.timers) > 0 && s.timers[0].dueAt() <= now {
		c := s.timers[0]
		if c.appAt <= now {
			c.appAt = tcb.Never
			c.raise(tcb.EventTimer)
		}
		if c.checkAt <= now {
			c.checkAt = tcb.Never
		}
		s.arm(c)
		s.post(c)
	}
	n := min(len(s.pending), connsPerTurn)
	for i := range n {
		c := s.pending[i]
		if c.posted = false; c.inUse {
			s.dispatch(c)
		}
	}
	s.pending = slices.Delete(s.pending, 0, n)
	s.deadline = s.nextWork()
}

func (s *Stack) nextWork() tcb.Time {
	if len(s.pending) > 0 {
		return 0
	}
	at := tcb.Never
	if len(s.timers) > 0 {
		at = s.timers[0].dueAt()
	}
	for _, l := range s.listeners {
		at = min(at, l.dueAt())
	}
	return at
}

// post has the next Advance look at c.
func (s *Stack) post(c *conn) {
	if !c.posted {
		c.posted, s.pending, s.deadline = true, append(s.pending, c), 0
	}
}

// arm follows a change of c's times.
func (s *Stack) arm(c *conn) {
	if c.place >= 0 {
		heap.Remove(&s.timers, c.place)
	}
	if at := c.dueAt(); at != tcb.Never {
		heap.Push(&s.timers, c)
		s.deadline = min(s.deadline, at)
	}
}

// timers is a heap of connections, the soonest due first.
type timers []*conn

func (t timers) Len() int           { return len(t) }
func (t timers) Less(i, j int) bool { return t[i].dueAt() < t[j].dueAt() }

func (t timers) Swap(i, j int) {
	t[i], t[j] = t[j], t[i]
	t[i].place, t[j].place = i, j
}

func (t *timers) Push(x any) {
	x.(*conn).place = len(*t)
	*t = append(*t, x.(*conn))
}

func (t *timers) Pop() any {
	c := (*t)[len(*t)-1]
	*t, c.place = (*t)[:len(*t)-1], -1
	return c
}
