//go:build !xdptcp_portable

package engine

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/engine/internal/link/xdp"
)

// This file and parking_linux.go have what the engine asks of Linux: devices, and the
// pinning, sleeping and waking of workers. Their twin is system_other.go.

func (c *Config) openXDP(owner link.Owner) (link.Layer, error) {
	switch {
	case c.Interface == "":
		return nil, errors.New("no interface given: name the one to serve, such as eth0")
	case c.ZeroCopy > ZeroCopyOff:
		return nil, fmt.Errorf("unknown %v: use auto, on or off", c.ZeroCopy)
	case c.ZeroCopy == ZeroCopyOn && c.XDPMode == XDPGeneric:
		return nil, errors.New("generic XDP always copies: ask for zero-copy or for generic mode, not for both")
	}
	layer, err := xdp.Open(xdp.Config{
		Interfaces: append([]string{c.Interface}, c.MoreInterfaces...), ListenOnAll: c.ListenOnAll, CPUs: c.CPUs, Mode: c.XDPMode,
		Copy: c.ZeroCopy == ZeroCopyOff, ZeroCopy: c.ZeroCopy == ZeroCopyOn, BusyPoll: c.BusyPoll, StrictChecksums: c.StrictChecksums,
	}, owner)
	if err != nil {
		return nil, err
	}
	return layer, nil
}

// thread is what a worker needs to be pinned and to sleep.
type thread struct {
	unpinned unix.CPUSet
	pollFDs  []unix.PollFd
	sleepFDs []unix.PollFd // a copy of pollFDs, which a stand-in may change
}

// The places in thread.pollFDs.
const (
	pollMail = iota
	pollLocal
	pollQueues
)

func (t *thread) copyFDs() { t.sleepFDs = append(t.sleepFDs[:0], t.pollFDs...) }

func onMainThread() bool { return unix.Gettid() == unix.Getpid() }

func (w *Worker) pin() error {
	if w.cpu == link.AnyCPU {
		return unix.SchedGetaffinity(0, &w.thread.unpinned)
	}
	var set unix.CPUSet
	set.Set(w.cpu)
	if err := errors.Join(unix.SchedGetaffinity(0, &w.thread.unpinned), unix.SchedSetaffinity(0, &set)); err != nil {
		return fmt.Errorf("cannot run a worker on CPU %d: choose one that is online and in this process's cpuset: %w", w.cpu, err)
	}
	return nil
}

func (w *Worker) unpin() error { return unix.SchedSetaffinity(0, &w.thread.unpinned) }

// watchInputs lists the descriptors that end a sleep.
func (w *Worker) watchInputs() {
	readable := func(fd int) unix.PollFd { return unix.PollFd{Fd: int32(fd), Events: unix.POLLIN} }
	t := &w.thread
	t.pollFDs = append(t.pollFDs[:0], readable(w.mail.bell.fd), readable(w.local.FD()))
	for _, in := range w.inputs {
		if in.FD >= 0 {
			t.pollFDs = append(t.pollFDs, readable(in.FD))
		}
	}
}

func (w *Worker) sleepPinned(d time.Duration) {
	t := &w.thread
	if t.copyFDs(); !w.announceSleep() {
		return
	}
	timeout := unix.NsecToTimespec(int64(d))
	w.relief.baton.Unlock()
	n, _ := unix.Ppoll(t.sleepFDs, &timeout, nil) // EINTR only ends the sleep early
	w.mail.sleeping.Store(false)
	w.regain()
	if n > 0 && t.sleepFDs[pollMail].Revents != 0 {
		w.mail.bell.clear()
	}
	if n > 0 && t.sleepFDs[pollLocal].Revents != 0 {
		w.now = w.engine.now()
		w.local.Poll()
	}
}

// bell is an eventfd that wakes a worker.
type bell struct {
	fd      int
	scratch [8]byte // the worker's
}

func (b *bell) open() (err error) {
	if b.fd, err = unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC); err != nil {
		return fmt.Errorf("cannot create an eventfd: raise the limit on open files: %w", err)
	}
	return nil
}

func (b *bell) close() { unix.Close(b.fd) }

func (b *bell) ring() {
	var one [8]byte
	binary.NativeEndian.PutUint64(one[:], 1)
	b.use(unix.SYS_WRITE, &one) // can fail only if the worker has been woken already
}

func (b *bell) clear() { b.use(unix.SYS_READ, &b.scratch) }

// use never blocks, and so does not tell Go, which might give the processor
// away while the caller holds a lock.
func (b *bell) use(call uintptr, count *[8]byte) {
	_, _, _ = unix.RawSyscall(call, uintptr(b.fd), uintptr(unsafe.Pointer(count)), uintptr(len(count)))
}
