package engine

import (
	"time"

	"github.com/xdptcp/xdptcp/engine/internal/handover"
	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

// inputOrHandOver gives w.in, which was parsed from the parcel, to its owner. A
// frame that nobody owns is answered by the last to see it.
func (w *Worker) inputOrHandOver(p handover.Parcel) {
	if w.stack.InputKnown(w.now, &w.in) {
		return
	}
	if p.Range == 0 {
		w.inputNew()
		return
	}
	circle, print := w.engine.circle, w.directory.Print(&w.in.Flow)
	if to, distance := circle.Claimant(w.index, print); distance > 0 {
		w.handOver(to, p, distance)
		return
	}
	// A SYN and its repetition can be at two workers at once. Each claims the
	// flow before it looks again, so at least one sees the other, and then the
	// frame goes to the first of the two.
	w.directory.Add(print)
	if rival, distance := circle.Claimant(w.index, print); distance == 0 {
		w.inputNew()
	} else {
		w.handOver(min(rival, w.index), p, 1)
	}
	w.directory.Remove(print)
}

// inputNew is Input for a flow without state, which may be that of a SYN cookie
// from any worker.
func (w *Worker) inputNew() {
	shared := &w.engine.cookiesUntil
	until := tcb.Time(shared.Load())
	w.stack.ShareCookies(until)
	w.stack.Input(w.now, &w.in)
	// Under a flood, one write a second is enough.
	if own := w.stack.ShareCookies(until); own.Sub(until) > time.Second {
		shared.Store(int64(own))
	}
}

func (w *Worker) handOver(worker int, p handover.Parcel, distance int) {
	to, counters := w.engine.workers[worker], &w.links[p.Link]
	if p.Range -= distance; !to.inbox.Put(p) {
		counters.HandOverDrops++
		return
	}
	counters.HandOvers++
	to.mail.wake()
}

func (w *Worker) receiveHandedOver() (n int) {
	for ; n < rxBatch || w.mayCatchUp(n); n++ {
		p := w.inbox.Next()
		if p.Frame == nil {
			break
		}
		seg.Parse(p.Frame, &w.in, seg.AllowUnfinished) // it has passed once
		w.in.Link = p.Link
		w.inputOrHandOver(p)
	}
	return n
}
