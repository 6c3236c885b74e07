package engine

import (
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xdptcp/xdptcp/engine/internal/stream"
	"github.com/xdptcp/xdptcp/tcb"
)

// Go has no priorities. A worker that sleeps, yields or is preempted gets a processor
// back only after every runnable goroutine has had 10 to 20 ms. While that takes long,
// other goroutines therefore take the worker's turns, one at a time:
//
//   - A timer's function is the first to run whenever its processor changes
//     goroutines. It takes one turn only, as it inherits a time slice that is used up,
//     and to be preempted in a turn would stop TCP for a whole round of the queue.
//   - It then joins the queue, which so gets a stand-in behind each long runner. Those
//     start with a whole time slice, and work off what has gathered.
//   - A Read or Write that streams takes turns where it would wait for them, and so
//     moves a window each time it runs, as it would on a socket.
const (
	// crowdedAfter is the wait in Go's queue from which a worker is relieved, and
	// clearWithin the one at which it is recalled.
	crowdedAfter = 2 * time.Millisecond
	clearWithin  = 500 * time.Microsecond

	// stint bounds a stand-in's work, and streamStint that of a call which it wakes.
	// Together they are well within a time slice.
	stint, streamStint = 2 * time.Millisecond, 6 * time.Millisecond

	// Streaming calls rest as long as they have run for each timeSlice that the
	// queue takes, up to mostRests times. That is about one goroutine's share.
	timeSlice, mostRests = 20 * time.Millisecond, 4

	// overdueInCrowd is how long the timer leaves the turns to those who are queued.
	overdueInCrowd = 15 * time.Millisecond

	// briefSend is the most that the timer's turn sends for one connection.
	briefSend = 16 << 10

	// The timer's periods. An idle engine's grows to the longest.
	watchCrowded, watchActive, watchIdle = crowdedAfter, 4 * time.Millisecond, 128 * time.Millisecond

	maxStandIns = 64
)

// relief lets other goroutines stand in for a worker that has TCPConns.
type relief struct {
	// baton guards all that is the worker's. Its own goroutine lets go only to
	// sleep or yield.
	baton    sync.Mutex
	watch    *time.Timer
	period   time.Duration
	stoodIn  bool          // since the worker's goroutine let go
	lastWait time.Duration // of a stand-in, for a processor
	brief    bool          // the turn is the timer's, and leaves bulk for the next

	crowded, needed, over atomic.Bool
	queued                atomic.Int32 // stand-ins that wait for a processor
	stintEnds, nextStream atomic.Int64 // of streaming calls; each a tcb.Time
	spentUntil            atomic.Int64 // those who wake before it have inherited the timer's time slice
	recall                chan struct{}
}

func (w *Worker) startRelief() {
	r := &w.relief
	r.period, r.recall = watchActive, make(chan struct{}, 1)
	r.watch = time.AfterFunc(time.Hour, w.watchOver)
	r.watch.Reset(r.period)
}

func (r *relief) stop() {
	if r.over.Store(true); r.watch != nil {
		r.watch.Stop()
	}
}

func (r *relief) recallWorker() {
	select {
	case r.recall <- struct{}{}:
	default:
	}
}

// regain follows a sleep or a yield, and reports whether anyone stood in meanwhile.
// In a crowd the worker's own goroutine stays out: it cannot tell how much of its
// time slice is left, and a pinned one keeps its processor from those it wakes.
func (w *Worker) regain() (relieved bool) {
	r := &w.relief
	for r.crowded.Load() && !r.needed.Load() {
		<-r.recall
	}
	r.baton.Lock()
	if r.stoodIn {
		r.needed.Store(false)
	}
	if r.period > watchActive {
		r.period = watchActive
		r.watch.Reset(r.period)
	}
	relieved, r.stoodIn = r.stoodIn, false
	return relieved
}

// watchOver is the timer's function.
func (w *Worker) watchOver() {
	r := &w.relief
	if r.over.Load() {
		return
	}
	if r.queued.Load() > 0 { // the last one has waited a whole period
		r.crowded.Store(true)
	}
	r.watch.Reset(watchActive)
	if r.baton.TryLock() {
		w.coverAbsence()
	}
	w.queueToStandIn()
}

// coverAbsence takes a turn that is overdue, and watches an idle worker less closely.
// It gives up the baton.
func (w *Worker) coverAbsence() {
	r, now := &w.relief, w.engine.now()
	defer r.baton.Unlock()
	absent, overdue := now.Sub(w.turnedAt), crowdedAfter
	if r.crowded.Load() {
		overdue = overdueInCrowd
		r.watch.Reset(watchCrowded)
	} else if absent > watchIdle {
		r.period = min(2*r.period, watchIdle)
		r.watch.Reset(r.period)
	}
	if w.now = now; absent >= overdue && w.hasWork() {
		r.brief = true
		w.standIn(now, func() bool { return true })
		r.brief = false
		r.spentUntil.Store(int64(w.now.Add(clearWithin)))
	}
}

// queueToStandIn learns how long the wait for a processor is. The last of those that
// wait goes round again, so that none is idle before the worker has been recalled.
func (w *Worker) queueToStandIn() {
	r := &w.relief
	for again := r.queued.Load() < maxStandIns; again; again = r.queued.Load() == 0 && !r.over.Load() {
		r.queued.Add(1)
		joined := w.engine.now()
		runtime.Gosched()
		now := w.engine.now()
		r.queued.Add(-1)
		waited := now.Sub(joined)
		if waited >= crowdedAfter {
			r.crowded.Store(true)
		} else if waited < clearWithin && r.crowded.Swap(false) {
			r.recallWorker()
		}
		if !r.crowded.Load() {
			return
		}
		if r.baton.TryLock() {
			w.workOffBacklog(waited, now.Add(stint))
		}
	}
}

// workOffBacklog is for a stand-in that has a whole time slice. It gives up the baton.
func (w *Worker) workOffBacklog(waited time.Duration, end tcb.Time) {
	r := &w.relief
	defer r.baton.Unlock()
	r.lastWait = waited
	r.spentUntil.Store(0)
	if w.now = w.engine.now(); w.hasWork() {
		w.streams.wokeStream = false
		w.standIn(end, func() bool { return w.streams.wokeStream })
	}
}

func (w *Worker) hasWork() bool { return w.hasInput() || w.deadline() <= w.now }

// standIn takes turns until done, or the end of its time, or there is no more to do.
// The caller has the baton.
func (w *Worker) standIn(end tcb.Time, done func() bool) {
	if w.leavesLoop() {
		return
	}
	ended := false
	defer func() {
		if !ended {
			w.loseTurn()
		}
		w.standDown()
	}()
	w.now = w.engine.now()
	for lastWork := w.now; !ended; {
		if w.timedTurn() {
			lastWork = w.now
		}
		ended = w.leavesLoop() || w.now >= end || done() || !w.spin(lastWork)
	}
}

// standDown tells the worker's own goroutine what a stand-in has changed.
func (w *Worker) standDown() {
	r := &w.relief
	r.stoodIn = true
	r.watch.Reset(watchCrowded) // if it were due, it would go before those just woken
	if w.leavesLoop() {
		r.needed.Store(true)
		r.recallWorker()
	}
	w.mail.wake() // its deadline and its queues may have changed
}

// spin reports whether there is work soon after the last.
func (w *Worker) spin(lastWork tcb.Time) bool {
	for deadline := w.deadline(); w.now.Sub(lastWork) < spinFor; w.now = w.engine.now() {
		if w.now >= deadline || w.hasInput() {
			return true
		}
	}
	return false
}

// awaitStream is waiter.Wait for a call that only waits for the worker to pass on
// more of a stream. It may return early.
func (c *TCPConn) awaitStream(waiter *stream.Waiter) {
	w, r := c.worker, &c.worker.relief
	if r.crowded.Load() {
		if end := tcb.Time(r.stintEnds.Load()); w.engine.now() < end && r.baton.TryLock() {
			if c.standIn(waiter, end); waiter.Rouse() { // the peer is what it waits for
				r.stintEnds.Store(0)
			}
			return
		}
	}
	waiter.Wait()
	c.beginStint()
}

// beginStint is called by a streaming goroutine that has just been given a processor.
func (c *TCPConn) beginStint() {
	if r := &c.worker.relief; r.crowded.Load() {
		if now := c.worker.engine.now(); int64(now) >= max(r.nextStream.Load(), r.spentUntil.Load()) {
			r.stintEnds.Store(int64(now.Add(streamStint)))
			r.spentUntil.Store(int64(now.Add(streamStint + clearWithin)))
			r.nextStream.Store(int64(now))
		}
	}
}

// standIn gives up the baton, and c's lock for the time being.
func (c *TCPConn) standIn(waiter *stream.Waiter, end tcb.Time) {
	r := &c.worker.relief
	waiter.Expect()
	c.mu.Unlock()
	defer c.mu.Lock()
	defer r.baton.Unlock()
	began := c.worker.engine.now()
	c.worker.standIn(end, func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		return !waiter.Waiting()
	})
	took := c.worker.now.Sub(began)
	rests := min(r.lastWait.Seconds()/timeSlice.Seconds(), mostRests)
	r.nextStream.Add(int64(float64(took) * (1 + rests)))
}
