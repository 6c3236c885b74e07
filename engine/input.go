package engine

import (
	"math/bits"
	"time"

	"github.com/xdptcp/xdptcp/engine/internal/handover"
	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/engine/internal/metrics"
	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

const (
	// rxBatch frames are taken from a queue in one turn.
	rxBatch = link.RxBatch

	// rxCatchUp frames are taken from a ring that is filling up: more than a
	// turn's output can bring back. Output can wait in the stack, but input that
	// waits is soon dropped.
	rxCatchUp = 3 * link.TxBatch

	// queuedAtOnce is how much a batch's handlers may queue before it is sent. It is
	// then still in the cache, and a relay never finds its send queue full of data
	// that could have left.
	queuedAtOnce = 64 << 10

	// backlogLasts spans the moments in which a busy worker's rings are empty. Receive
	// windows would otherwise double in each.
	backlogLasts = 20 * time.Millisecond
)

// refresh takes up the latest queues and routes. Each connection looks its path up
// again when it next sends, which is how the next hops in use are found.
func (w *Worker) refresh() {
	w.inputs, w.nextInput = w.port.Refresh(), 0
	w.watchInputs()
	w.stack.RoutesChanged()
}

// receive takes from the queues in turn and returns the number of frames. However
// many there are, it takes fewer than a turn can answer of those that get a reply
// each: such answers go first, so a flood would shut out the connections.
func (w *Worker) receive() (total int) {
	for asked := 0; asked < len(w.inputs) && total < rxBatch; asked++ {
		in := &w.inputs[w.nextInput]
		if w.nextInput++; w.nextInput == len(w.inputs) {
			w.nextInput = 0
		}
		n := w.receiveBatch(in)
		if n > 0 && in.Waiting() > rxBatch {
			w.backlogUntil = w.now.Add(backlogLasts)
		}
		for total += n; n > 0 && in.Waiting() > link.TxBatch && w.mayCatchUp(total); {
			total += max(w.receiveBatch(in), 1) // frames too long to join count for none
		}
	}
	if w.inbox.Waiting() {
		total += w.receiveHandedOver()
	}
	return total
}

func (w *Worker) backlogged() bool { return w.now < w.backlogUntil }

func (w *Worker) mayCatchUp(taken int) bool {
	return taken < rxCatchUp && w.stack.RepliesWaiting() < rxBatch
}

// receiveBatch returns what the batch counts for in a turn. Lent frames are large, and
// their output has left already, so there is nothing to catch up with.
func (w *Worker) receiveBatch(in *link.Input) int {
	n := in.Receive(w.frames[:])
	if n == 0 {
		return 0
	}
	counters := &w.links[in.Link]
	w.stack.Prefetch(w.frames[:n])
	w.in.Link = in.Link
	arrived, lent := 0, false
	for i, frame := range w.frames[:n] {
		if holds := in.Lend(i); holds != nil { // a relay passes on all of them together, as one run
			w.arriveLent(frame, holds, in, counters)
			lent = true
			continue
		}
		if arrived += len(frame); arrived > queuedAtOnce {
			w.drainRelays()
			arrived = len(frame)
		}
		if w.queued+len(frame) > queuedAtOnce {
			w.transmit()
		}
		w.arrive(frame, in, counters)
	}
	in.Release()
	counters.Batches[bits.Len(uint(n-1))]++
	if lent {
		w.drainRelays()
		return rxCatchUp
	}
	return n
}

// drainRelays lets a relay that has fallen behind pass on twice what has just arrived.
// With one send queue's worth a turn it would stay behind for good, and every byte
// would go through its receive queue.
func (w *Worker) drainRelays() {
	for range 2 {
		if w.transmit(); w.stack.Deadline() > w.now {
			return
		}
		w.stack.Advance(w.now)
	}
}

func (w *Worker) arriveLent(frame []byte, holds *tcb.Holds, from *link.Input, counters *metrics.Link) {
	if w.queued > 0 && w.queued+len(frame) > queuedAtOnce { // the handler copies
		w.transmit()
	}
	w.stack.Lend(holds)
	w.arrive(frame, from, counters)
	w.stack.Lend(nil)
}

func (w *Worker) arrive(frame []byte, from *link.Input, counters *metrics.Link) {
	in := &w.in
	why := seg.Parse(frame, in, from.Checksums)
	if w.taps != nil {
		w.taps.received(frame, in, why)
	}
	if why != seg.OK {
		counters.ParserDrops[why]++
		return
	}
	if in.Unfinished {
		counters.Unfinished++
	}
	if len(frame) >= link.LongFrame && from.Gauge != nil {
		from.Gauge.Add(w.now, in)
	}
	if w.directory == nil {
		w.stack.Input(w.now, in)
	} else {
		w.inputOrHandOver(handover.Parcel{Frame: frame, Link: in.Link, Range: w.engine.circle.FullRange()})
	}
}
