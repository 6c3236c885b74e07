//go:build !linux || xdptcp_portable

package engine

import (
	"errors"
	"fmt"
	"runtime"
	"time"

	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/tcb"
)

// Other systems have only the link in memory, whose queues need no descriptors. No
// worker is pinned, and each sleeps on a channel. The build tag xdptcp_portable lets
// this be tested on Linux.

func (*Config) openXDP(link.Owner) (link.Layer, error) {
	return nil, fmt.Errorf("AF_XDP needs Linux: use package net here, or enginetest in tests: %w", errors.ErrUnsupported)
}

type thread struct{ alarm *time.Timer }

func onMainThread() bool     { return false }
func (*Worker) pin() error   { return nil }
func (*Worker) unpin() error { return nil }
func (*Worker) watchInputs() {}

func (w *Worker) sleepPinned(d time.Duration) {
	if !w.announceSleep() {
		return
	}
	t := &w.thread
	if t.alarm == nil {
		t.alarm = time.NewTimer(d)
	}
	t.alarm.Reset(d)
	w.relief.baton.Unlock()
	select {
	case <-w.mail.bell:
	case <-t.alarm.C:
	}
	w.mail.sleeping.Store(false)
	w.regain()
}

type bell chan struct{}

func (b *bell) open() error { *b = make(bell, 1); return nil }
func (*bell) close()        {}

func (b *bell) ring() {
	select {
	case *b <- struct{}{}:
	default:
	}
}

// parking has nothing to add, since a channel gives up the processor anyway.
type parking struct {
	worker *Worker
	pollAt tcb.Time
}

func newParking(w *Worker) (*parking, error) { return &parking{w, tcb.Never}, nil }

func (p *parking) sleep(d time.Duration) { p.worker.sleepPinned(d) }
func (p *parking) interrupt()            { p.worker.mail.ring() }
func (*parking) awaitPoll()              { runtime.Gosched() }
func (*parking) close()                  {}
