package engine

import (
	"runtime"
	"runtime/metrics"
	"time"

	"github.com/xdptcp/xdptcp/tcb"
)

// yieldPinnedEvery forestalls Go, which would preempt a pinned worker after 10 ms
// and in mid-turn, where nobody can stand in for it.
const yieldPinnedEvery = 8 * time.Millisecond

const (
	// sampleEvery is how often a pinned worker looks for goroutines that need its processor.
	sampleEvery = time.Millisecond

	// shareFor is how long it then shares before it tries to do without.
	shareFor = time.Second
)

// sharing is whether a worker with TCPConns is pinned. Only its own goroutine uses it.
type sharing struct {
	parking  *parking // nil until it first shares
	reviewAt tcb.Time
	needed   bool // at the last sample
	samples  [2]metrics.Sample
	yieldAt  tcb.Time
}

// reviewSharing makes the worker an ordinary goroutine while the program's goroutines
// have no processor to spare. Passing one between a locked thread and others takes two
// context switches each time, and Go is slow to take it from a thread that sleeps. This
// way the worker and the goroutines it wakes take turns on one thread.
func (w *Worker) reviewSharing() {
	s := &w.sharing
	if w.streams == nil || w.now < s.reviewAt {
		return
	}
	s.reviewAt = w.now.Add(sampleEvery)
	pinned, spare := w.mail.parking.Load() == nil, runtime.GOMAXPROCS(0) > len(w.engine.workers)
	switch {
	case pinned && spare && !s.goroutinesWait():
	case pinned:
		s.reviewAt = w.now.Add(shareFor)
		if err := w.share(); err != nil {
			w.engine.log.Warn("a worker stays pinned although goroutines need its processor", "worker", w.index, "error", err)
			s.reviewAt = tcb.Never
		}
	case !spare:
		s.reviewAt = w.now.Add(shareFor)
	default:
		w.stopSharing()
	}
}

// goroutinesWait reports whether some have had no processor at two samples in a row.
func (s *sharing) goroutinesWait() bool {
	s.samples[0].Name, s.samples[1].Name = "/sched/goroutines/runnable:goroutines", "/sched/goroutines/running:goroutines"
	metrics.Read(s.samples[:])
	before := s.needed
	s.needed = s.samples[0].Value.Uint64() > 0 && s.samples[1].Value.Uint64() >= uint64(runtime.GOMAXPROCS(0))
	return before && s.needed
}

func (w *Worker) share() (err error) {
	s := &w.sharing
	if s.parking == nil {
		if s.parking, err = newParking(w); err != nil {
			return err
		}
	}
	if err := w.unpin(); err != nil {
		return err
	}
	runtime.UnlockOSThread()
	w.mail.parking.Store(s.parking)
	return nil
}

// stopSharing fails on the main thread, which would outlive the worker with its affinity.
func (w *Worker) stopSharing() {
	runtime.LockOSThread()
	if onMainThread() || w.pin() != nil {
		runtime.UnlockOSThread()
		return
	}
	w.mail.parking.Store(nil)
}

func (s *sharing) close() {
	if s.parking != nil {
		s.parking.close()
	}
}

// yield lets goroutines run if the worker shares its processor with them, and
// reports whether one of them stood in for it.
func (w *Worker) yield() (relieved bool) {
	p := w.mail.parking.Load()
	if p == nil {
		if w.streams == nil || w.now < w.sharing.yieldAt {
			return false
		}
		defer func() { w.sharing.yieldAt = w.engine.now().Add(yieldPinnedEvery) }()
	}
	poll := p != nil && w.now >= p.pollAt
	w.relief.baton.Unlock()
	if poll {
		p.awaitPoll()
	} else {
		runtime.Gosched()
	}
	return w.regain()
}
