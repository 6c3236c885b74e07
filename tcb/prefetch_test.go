package tcb

import (
	"testing"

	"github.com/xdptcp/xdptcp/seg"
)

func TestPrefetchChangesAndAllocatesNothing(t *testing.T) {
	w := newMemoryWorker(t, 2*crowded)
	w.serve(4 * crowded)
	before := w.s.Stats()
	frames := append(w.frames[:], nil, []byte("not a frame"))
	wantEqual(t, "allocations", testing.AllocsPerRun(1, func() { w.s.Prefetch(frames[speedBatch-2:]); w.s.Prefetch(frames) }), 0)
	wantEqual(t, "counters", w.s.Stats(), before)
	for i, frame := range &w.frames {
		seg.Parse(frame, &w.in, seg.Strict)
		wantEqual(t, "the owner that is fetched", w.s.ahead.conns[i], w.s.find(&w.in.Flow).conn())
	}
}

func TestPrefetchedOwnersMayGoOutOfDate(t *testing.T) {
	w := newMemoryWorker(t, crowded)
	gone, replaced, other := &w.clients[0], &w.clients[1], &memoryClient{id: crowded}
	for i, c := range []*memoryClient{gone, gone, replaced, replaced, &w.clients[2]} {
		w.put(i, c, seg.ACK, nil)
	}
	w.s.Prefetch(w.frames[:5])
	known := func(c *memoryClient, flags seg.Flags) bool { return w.s.InputKnown(0, w.compose(c, flags, nil)) }
	wantEqual(t, "a reset finds its connection", known(gone, seg.RST), true)
	wantEqual(t, "the segment after it does", known(gone, seg.ACK), false)

	known(replaced, seg.RST)
	w.s.Input(0, w.compose(other, seg.SYN, nil))
	other.ack = w.s.Output(w.out).Seq + 1
	known(other, seg.ACK)
	wantEqual(t, "the new flow in the next TCB", w.s.conns.at(w.s.ahead.conns[w.s.ahead.next]).flow, other.flow())
	wantEqual(t, "the old flow finds it", known(replaced, seg.ACK), false)
	wantEqual(t, "a later flow is found", known(&w.clients[2], seg.ACK), true)
}
