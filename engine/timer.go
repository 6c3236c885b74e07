package engine

import (
	"container/heap"
	"time"

	"github.com/xdptcp/xdptcp/tcb"
)

// Timer runs a function on its worker, for work that belongs to no connection.
// Its methods may be called only on that worker.
type Timer struct {
	worker *Worker
	f      func()
	at     tcb.Time
	index  int // in the heap, or -1
}

// NewTimer returns a timer for f that is not running.
func (w *Worker) NewTimer(f func()) *Timer { return &Timer{worker: w, f: f, index: -1} }

// Reset has the function run once, d from now and in a later turn, in place of
// any run that was due.
func (t *Timer) Reset(d time.Duration) {
	t.Stop()
	t.at = t.worker.now.Add(max(d, 1))
	heap.Push(&t.worker.timers, t)
}

// Stop cancels the run that was due, if any.
func (t *Timer) Stop() {
	if t.running() {
		heap.Remove(&t.worker.timers, t.index)
	}
}

func (t *Timer) running() bool { return t.index >= 0 }

func (w *Worker) runTimers() (ran bool) {
	for w.timers.next() <= w.now {
		t := w.timers[0]
		t.Stop()
		w.protect(t.f)
		ran = true
	}
	return ran
}

type timerHeap []*Timer

func (h timerHeap) next() tcb.Time {
	if len(h) == 0 {
		return tcb.Never
	}
	return h[0].at
}

func (h timerHeap) Len() int           { return len(h) }
func (h timerHeap) Less(i, j int) bool { return h[i].at < h[j].at }

func (h timerHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *timerHeap) Push(x any) {
	t := x.(*Timer)
	t.index = len(*h)
	*h = append(*h, t)
}

func (h *timerHeap) Pop() any {
	last := len(*h) - 1
	t := (*h)[last]
	(*h)[last], *h, t.index = nil, (*h)[:last], -1
	return t
}
