// Package tcb is TCP (RFC 9293) with no clock, goroutine, lock or system call:
// segments and the time go in; segments, events and the next deadline come out.
//
// One goroutine drives a [Stack] in turns:
//
//	s.Input(now, segment) // for each that has arrived
//	s.Advance(now)
//	for out := s.Output(frame); out != nil; out = s.Output(frame) {
//		transmit(frame[:seg.Build(frame, out)])
//	}
//	// wait for a segment or for s.Deadline()
//
// Nothing is sent before Output, so a batch is answered by one ACK (MUST-58,
// MUST-59) and a reply carries it. Memory is allocated only when a pool passes
// its high-water mark.
//
// [Stack.Save] and [Stack.Restore] move connections to other stacks, in the same
// process or in one of a later release.
package tcb

import (
	"math"

	"github.com/xdptcp/xdptcp/seg"
)

const (
	// The work of one Advance is bounded, so that packets are not held up.
	timersPerTurn = 512
	eventsPerTurn = 1024

	initialReceiveBuffer = 64 << 10
)

// Stack is a set of listeners and connections. It is not safe for concurrent use.
type Stack struct {
	cfg Config
	app Application
	net FlowNetwork
	now Time
	prf prf

	table        table
	conns        slab[connRef, conn]
	stubs        slab[stubRef, stub]
	senders      slab[senderRef, sender]
	reassemblies slab[reassemblyRef, reassembly]
	routes       slab[routeRef, seg.SourceRoute]
	models       slab[modelRef, bbr]
	spans        spanPool
	stamps       stampTable
	pool         pool
	wheel        wheel
	listeners    map[uint16][]*listener

	replies  fifo[seg.Segment] // complete segments without data
	ready    fifo[Handle]      // may have output
	pending  fifo[Handle]      // have events
	starved  fifo[Handle]      // wait for buffer memory
	unrouted fifo[Handle]      // wait for a next hop, or for room on its link
	burst    int               // segments in a row from the front of ready
	out      seg.Segment
	train    train
	run      Run
	inRun    bool   // out heads run
	lent     *Holds // of the frame in hand, or nil
	offered  loan   // during a delivery that Forward need not copy

	// For the tests that compare the shortcuts with the general path.
	noShortcuts bool
	shortcuts   struct{ in, out uint64 }

	ahead lookahead

	rcvShift      uint8
	cookieShift   uint8 // rcvShift, unless cookies with another were out when the stack was restored
	initialBuffer uint32
	routeEpoch    uint32
	heldLinks     uint64
	quietUntil    Time
	cookiesUntil  Time
	halfOpen      int
	orphans       int
	unread        int           // octets in receive queues
	outOfOrder    int           // octets charged to Limits.OutOfOrder
	heldSpans     int           // those of the spans that are in reassemblies
	holder        reassemblyRef // where prune goes on in the ring of all reassemblies

	stats Stats
	_     [memoryPage]byte
}

// New returns a stack whose clock stands at now.
func New(now Time, app Application, net Network, cfg Config) *Stack {
	cfg.applyDefaults()
	s := &Stack{cfg: cfg, app: app, net: flowNetwork(net), now: now, listeners: map[uint16][]*listener{}}
	s.prf.init(&cfg.Secret)
	s.table.init()
	s.wheel.init()
	s.wheel.advance(now)
	s.pool.limit = min(cfg.Limits.Memory/blockBytes, maxBlocks) * blockBytes
	s.initialBuffer = uint32(min(initialReceiveBuffer, cfg.Limits.ReceiveBuffer))
	for cfg.Limits.ReceiveBuffer > 1<<16<<s.rcvShift {
		s.rcvShift++
	}
	s.cookieShift = s.rcvShift
	if cfg.QuietTime {
		s.quietUntil = now.Add(cfg.MSL)
	}
	return s
}

// Advance runs the timers that are due and delivers waiting events. Its work is
// bounded; if some is left, Deadline says so. User calls act at the time last
// given to Advance or Input.
func (s *Stack) Advance(now Time) {
	s.now = max(s.now, now)
	s.wheel.advance(s.now)
	for n := 0; n < timersPerTurn && s.wheel.hasDue(); n++ {
		if n%timersAtOnce == 0 && s.isCrowded() {
			s.prefetchDue()
		}
		switch o := s.wheel.step(); {
		case o.isStub():
			s.expireStub(o.stub())
		case o != 0:
			s.expire(s.conns.at(o.conn()))
		}
	}
	if s.holder != 0 && s.pool.reached(reclaimFrom) {
		s.prune(0, math.MaxInt)
	}
	s.feedStarved()
	for n := min(s.pending.len(), eventsPerTurn); n > 0 && s.pending.len() > 0; n-- {
		if c := s.lookup(*s.pending.pop()); c != nil {
			c.queued &^= inPending
			s.dispatch(c)
		}
	}
}

// Deadline returns when the next turn is due if no segment arrives, or [Never].
// It assumes that Output has been called until it returned nil.
func (s *Stack) Deadline() Time {
	if s.pending.len() > 0 || s.starved.len() > 0 && !s.pool.exhausted() {
		return s.now
	}
	return max(s.wheel.next(), s.now)
}

// enqueue adds c to one of the stack's queues unless it is there already.
func (s *Stack) enqueue(q *fifo[Handle], member queueSet, c *conn) {
	if c.queued&member == 0 {
		c.queued |= member
		if q.len() == len(q.ring) {
			s.makeRoom(q)
		}
		*q.slot(q.tail) = c.handle()
		q.tail++
	}
}

// makeRoom drops the handles of connections that are gone from a full queue, so
// that one which is not being served is still bounded by Limits.Connections.
func (s *Stack) makeRoom(q *fifo[Handle]) {
	end := q.tail
	q.tail = q.head
	for i := q.head; i != end; i++ {
		if h := *q.slot(i); s.lookup(h) != nil {
			*q.push() = h
		}
	}
	if q.len() >= len(q.ring)/4*3 {
		q.grow()
	}
}

// schedule has Output look at c and then set its timer.
func (s *Stack) schedule(c *conn) { s.enqueue(&s.ready, inReady, c) }
