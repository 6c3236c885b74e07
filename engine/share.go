package engine

import (
	"errors"
	"os"
	"runtime"
	"runtime/metrics"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/tcb"
)

// pollEvery is how often a sharing worker that never falls idle has Go look at the
// program's kernel sockets. By itself Go would do so only every 10 ms.
const pollEvery = 500 * time.Microsecond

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
	if err := unix.SchedSetaffinity(0, &w.unpinned); err != nil {
		return err
	}
	runtime.UnlockOSThread()
	w.mail.parking.Store(s.parking)
	return nil
}

// stopSharing fails on the main thread, which would outlive the worker with its affinity.
func (w *Worker) stopSharing() {
	runtime.LockOSThread()
	if unix.Gettid() == unix.Getpid() || w.pin() != nil {
		runtime.UnlockOSThread()
		return
	}
	w.mail.parking.Store(nil)
}

func (s *sharing) close() {
	if s.parking != nil {
		s.parking.file.Close()
	}
}

// parking lets a sharing worker sleep in Go's poller. Blocking in a system call
// would keep its processor from the goroutines until the runtime noticed.
type parking struct {
	worker *Worker
	epoll  int
	file   *os.File
	raw    syscall.RawConn
	pollAt tcb.Time

	// Callbacks of raw.Read, and whether each has had its first call.
	watchOnce, ringOnce func(uintptr) bool
	watched, rung       bool
}

func newParking(w *Worker) (*parking, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	err = unix.SetNonblock(fd, true)
	p := &parking{worker: w, epoll: fd, file: os.NewFile(uintptr(fd), "worker")}
	p.watchOnce, p.ringOnce = p.beginWatch, p.ringBell
	bell := unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET}
	err = errors.Join(err, unix.EpollCtl(fd, unix.EPOLL_CTL_ADD, w.mail.eventFD, &bell))
	if w.local.IsOpen() {
		err = errors.Join(err, unix.EpollCtl(fd, unix.EPOLL_CTL_ADD, w.local.FD(), &bell))
	}
	raw, rawErr := p.file.SyscallConn()
	if err = errors.Join(err, rawErr, p.file.SetReadDeadline(time.Time{})); err != nil {
		p.file.Close()
		return nil, err
	}
	p.raw = raw
	return p, nil
}

// watch is undone after each sleep, since a watched socket costs the kernel a
// callback for every frame.
func (p *parking) watch(op int) (ok bool) {
	ok = true
	for _, socket := range p.worker.sleepFDs[pollQueues:] {
		event := unix.EpollEvent{Events: unix.EPOLLIN}
		ok = unix.EpollCtl(p.epoll, op, int(socket.Fd), &event) == nil && ok
	}
	return ok
}

// beginWatch is called before the wait, and again if a frame ends it.
func (p *parking) beginWatch(uintptr) (done bool) {
	if p.watched {
		return true
	}
	p.watched = true
	done = !p.watch(unix.EPOLL_CTL_ADD) || p.worker.hasInput() || p.worker.local.Poll()
	p.worker.relief.baton.Unlock()
	return done
}

func (p *parking) sleep(d time.Duration) {
	// The deadline is set first, or it could undo an interrupt.
	_ = p.file.SetReadDeadline(time.Now().Add(d))
	p.worker.mail.sleeping.Store(true)
	_ = p.raw.Read(p.watchOnce) // its only error is the deadline
	p.worker.mail.sleeping.Store(false)
	if p.watched {
		p.watch(unix.EPOLL_CTL_DEL)
		p.watched = false
		p.worker.regain()
	}
	p.pollAt = p.worker.engine.now().Add(pollEvery)
}

// interrupt ends the sleep, with no system call.
func (p *parking) interrupt() { _ = p.file.SetReadDeadline(time.Unix(1, 0)) }

// awaitPoll waits for an event that has happened already. Go finds it only by
// polling, which wakes the goroutines of all other ready descriptors too.
//
// Goroutines that always have work leave Go no time to poll. The wait is then in
// vain, and is not tried again soon.
func (p *parking) awaitPoll() {
	_ = p.file.SetReadDeadline(time.Now().Add(pollEvery))
	p.rung = false
	pause := pollEvery
	if p.raw.Read(p.ringOnce) != nil { // its only error is the deadline
		pause *= 20
	}
	p.pollAt = p.worker.engine.now().Add(pause)
}

func (p *parking) ringBell(uintptr) (done bool) {
	if p.rung {
		return true
	}
	p.rung = true
	p.worker.mail.ring()
	return false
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
