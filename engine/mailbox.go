package engine

import (
	"encoding/binary"
	"fmt"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// letter is a request from another goroutine. One of its fields is set.
type letter struct {
	run   func()
	serve *TCPConn
	wake  Conn
}

// mailbox is how other goroutines reach a worker. Posting makes a system call
// only if the worker is asleep.
type mailbox struct {
	waiting  atomic.Bool
	sleeping atomic.Bool
	parking  atomic.Pointer[parking] // set if the worker shares its processor

	mu        sync.Mutex
	letters   []letter
	runs      uint64          // functions ever posted
	wakes     map[Conn]uint64 // those in letters, each with runs as it was then
	newLinks  bool
	stopCause error // once set, nothing more is accepted
	eventFD   int
	open      bool

	scratch [8]byte // the worker's
}

func (m *mailbox) init() error {
	fd, err := unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC)
	if err != nil {
		return fmt.Errorf("cannot create an eventfd: raise the limit on open files: %w", err)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.eventFD, m.open = fd, true
	return nil
}

func (m *mailbox) close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.open = false
	unix.Close(m.eventFD)
}

func (m *mailbox) post(l letter) error {
	m.mu.Lock()
	err := m.stopCause
	if err == nil && !m.repeats(l) {
		m.letters = append(m.letters, l)
	}
	m.unlockAndSignal()
	return err
}

// repeats reports whether l wakes a connection that is to be woken anyway. A
// function posted in between makes it new, as it may be the reason for the wake.
func (m *mailbox) repeats(l letter) bool {
	switch {
	case l.run != nil:
		m.runs++
	case l.serve == nil:
		if runs, ok := m.wakes[l.wake]; ok && runs == m.runs {
			return true
		}
		m.wakes[l.wake] = m.runs
	}
	return false
}

func (m *mailbox) linksChanged() {
	m.mu.Lock()
	m.newLinks = true
	m.unlockAndSignal()
}

func (m *mailbox) stop(cause error) {
	m.mu.Lock()
	if m.stopCause == nil {
		m.stopCause = cause
	}
	m.unlockAndSignal()
}

func (m *mailbox) unlockAndSignal() {
	if !m.waiting.Load() {
		m.waiting.Store(true)
	}
	m.mu.Unlock()
	m.wake()
}

// wake ends the worker's sleep. The caller has published its work, and the
// worker announces its sleep before it looks for work a last time, so one of
// them sees the other.
func (m *mailbox) wake() {
	if !m.sleeping.Load() || !m.sleeping.Swap(false) {
		return
	}
	if p := m.parking.Load(); p != nil {
		p.interrupt()
	} else {
		m.ring()
	}
}

func (m *mailbox) ring() {
	var one [8]byte
	binary.NativeEndian.PutUint64(one[:], 1)
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.open {
		m.useEventFD(unix.SYS_WRITE, &one) // can fail only if the worker has been woken already
	}
}

// useEventFD never blocks, and so does not tell Go, which might give the processor
// away while the caller holds a lock.
func (m *mailbox) useEventFD(call uintptr, count *[8]byte) {
	_, _, _ = unix.RawSyscall(call, uintptr(m.eventFD), uintptr(unsafe.Pointer(count)), uintptr(len(count)))
}

func (m *mailbox) clearWake() { m.useEventFD(unix.SYS_READ, &m.scratch) }

// take exchanges the letters for the empty slice spare.
func (m *mailbox) take(spare []letter) (letters []letter, newLinks bool, stopCause error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	letters, newLinks = m.letters, m.newLinks
	m.letters, m.newLinks = spare, false
	for i := 0; len(m.wakes) > 0; i++ { // clear would take as long as the largest burst ever
		delete(m.wakes, letters[i].wake)
	}
	m.waiting.Store(false)
	return letters, newLinks, m.stopCause
}
