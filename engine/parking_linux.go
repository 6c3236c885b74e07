//go:build !xdptcp_portable

package engine

import (
	"errors"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/tcb"
)

// pollEvery is how often a sharing worker that never falls idle has Go look at the
// program's kernel sockets. By itself Go would do so only every 10 ms.
const pollEvery = 500 * time.Microsecond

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
	err = errors.Join(err, unix.EpollCtl(fd, unix.EPOLL_CTL_ADD, w.mail.bell.fd, &bell))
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

func (p *parking) close() { p.file.Close() }

// watch is undone after each sleep, since a watched socket costs the kernel a
// callback for every frame.
func (p *parking) watch(op int) (ok bool) {
	ok = true
	for _, socket := range p.worker.thread.sleepFDs[pollQueues:] {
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
	p.worker.thread.copyFDs()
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
