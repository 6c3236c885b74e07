package engine

import (
	"sync"
	"sync/atomic"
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
	bell      bell
	open      bool
}

func (m *mailbox) init() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	err := m.bell.open()
	m.open = err == nil
	return err
}

func (m *mailbox) close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.open = false
	m.bell.close()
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
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.open {
		m.bell.ring()
	}
}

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
