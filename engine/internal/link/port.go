package link

import (
	"fmt"
	"syscall"

	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

// Port is one worker's share of a layer. Only that worker calls it.
type Port interface {
	tcb.FlowNetwork

	// Refresh takes up the latest routes and queues, and returns the queues. No
	// frame may be in hand.
	Refresh() []Input
	// FollowRoutes takes up the latest routes, and reports whether they are new.
	FollowRoutes() bool
	// Depart chooses the link of an outgoing connection, and its local address if
	// the flow has none.
	Depart(flow seg.Flow) (seg.Addr, seg.Link, error)

	// Transmit sends the stack's output and returns the number of frames. It shows
	// each to tap, if that is not nil.
	Transmit(stack *tcb.Stack, tap Tap) int
	// Backlog reports whether output waits for a device, which announces no room.
	Backlog() bool

	// Counters returns the totals of each link.
	Counters() []Counters
}

// Tap sees a frame that is being sent.
type Tap func(frame []byte, out *seg.Segment)

// Queue is a source of frames.
type Queue interface {
	// Ready reports whether there is a frame, and is cheap enough to spin on.
	Ready() bool
	// Receive stores frames that are valid until Release, and returns how many.
	Receive(frames [][]byte) int
	Release()
	// Waiting returns how many frames the last Receive left behind.
	Waiting() int
}

// Input is a queue with what the worker must know about it.
type Input struct {
	Queue
	Link      seg.Link
	Checksums seg.Checksums
	FD        int // readable when the queue is; negative if the layer calls Wake

	Gauge *Gauge       // if not nil, is told of each segment that came in a long frame
	Lent  []*tcb.Holds // by a frame's place in the batch; nil if no frame outlasts Release
}

// Lend returns the argument of [tcb.Stack.Lend] for a frame of the batch.
func (in *Input) Lend(frame int) *tcb.Holds {
	if frame < len(in.Lent) {
		return in.Lent[frame]
	}
	return nil
}

// The errors of Depart are made once, because a busy dialler may meet them very often.
var (
	ErrForeignAddr = fmt.Errorf("the local address is not this host's: add it to the interface first: %w", syscall.EADDRNOTAVAIL)
	ErrOwnAddr     = fmt.Errorf("the address is this host's own, and the link has no kernel to reach it through: "+
		"use another host's: %w", syscall.ENETUNREACH)
	ErrNoRoute = fmt.Errorf("no route to the address through the engine's interfaces: "+
		"add a route, or the interface that has one: %w", syscall.ENETUNREACH)
)
