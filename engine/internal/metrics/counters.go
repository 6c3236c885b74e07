// Package metrics holds what the workers count, and turns it into Prometheus metrics.
package metrics

import (
	"time"

	"github.com/xdptcp/xdptcp/engine/internal/kernel"
	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

// Link is one worker's counters for one interface. They are plain integers that
// only the worker touches.
type Link struct {
	link.Counters // of predecessors; a snapshot adds the port's

	ParserDrops   [32]uint64
	Batches       [11]uint64 // by size: 1, 2, up to 4, up to 8 and so on
	Unfinished    uint64
	HandOvers     uint64
	HandOverDrops uint64

	// Handshakes that ended with a frame from this interface.
	Accepted, Dialed uint64
}

// EachDrop reports every reason for which a frame is discarded short of TCP.
func (l *Link) EachDrop(report func(layer, reason string, n uint64)) {
	report("ring", "rx_no_frame", l.RxNoFrame)
	report("ring", "rx_ring_full", l.RxRingFull)
	report("ring", "rx_too_long", l.RxTooLong)
	report("ring", "tx_device", l.TxDevice)
	report("ring", "tx_no_room", l.TxNoRoom)
	report("ring", "invalid_descriptor", l.Invalid)
	report("ring", "hand_over_full", l.HandOverDrops)
	for why, n := range l.ParserDrops {
		if name := seg.Drop(why).String(); seg.Drop(why) != seg.OK && name != "" {
			report("parser", name, n)
		}
	}
}

// Stack is one worker's counters for its TCP, which all interfaces share.
type Stack struct {
	TCP            tcb.Stats    // filled in for a snapshot
	Local          kernel.Stats // likewise; what TCP has a field for is also added there
	PortsExhausted uint64
	Undelivered    uint64 // TCPConns that lost written data, besides those that TCP counts
	endings        [len(endingNames)]uint64
}

// Worker is a snapshot of a worker's counters.
type Worker struct {
	Fresh  bool // taken since the reader asked
	CPU    int
	Busy   time.Duration
	Panics uint64
	Stack  Stack
	Links  []Link // none if it has never answered
}

// Ended counts the end of a connection.
func (s *Stack) Ended(err error) { s.endings[endingOf(err)]++ }

// ending is how a connection came to its end.
type ending uint8

const (
	endedInOrder ending = iota
	endedByReset
	endedRefused
	endedByTimeout
	endedByAbort
	endedAtLimit
	endedUnreachable
	endedOtherwise
)

var endingNames = [...]string{"orderly", "reset", "refused", "timeout", "aborted", "limit", "unreachable", "other"}

func endingOf(err error) ending {
	switch err {
	case nil:
		return endedInOrder
	case tcb.ErrReset:
		return endedByReset
	case tcb.ErrRefused:
		return endedRefused
	case tcb.ErrTimeout:
		return endedByTimeout
	case tcb.ErrAborted, tcb.ErrClosing:
		return endedByAbort
	case tcb.ErrResources, tcb.ErrEvicted:
		return endedAtLimit
	case tcb.ErrNetUnreachable, tcb.ErrHostUnreachable:
		return endedUnreachable
	}
	return endedOtherwise
}
