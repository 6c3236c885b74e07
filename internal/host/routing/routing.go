// Package routing follows the kernel's interfaces, addresses, rules, routes and
// neighbours, and tells the engine's workers where to send a segment.
package routing

import (
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/xdptcp/xdptcp/internal/host/namespace"
)

// Config holds the options of Follow.
type Config struct {
	// Interfaces are the engine's, by index. The position is the seg.Link.
	Interfaces []int
	Log        *slog.Logger
	// Changed is called after each new Table but the first, on the Follower's
	// goroutine. It must not block or call Close.
	Changed func()
}

// Follower keeps a Table up to date. Its methods are safe for concurrent use.
type Follower struct {
	// Workers load table all the time, so it keeps clear of what is written often.
	_     [64]byte
	table atomic.Pointer[Table]
	_     [64]byte

	log     *slog.Logger
	kernel  *kernel
	watcher *watcher

	requests chan request
	refused  atomic.Uint64

	stop    chan struct{}
	running sync.WaitGroup
	closing sync.Once
}

// requestBacklog is how many calls of Use and Suspect can wait.
const requestBacklog = 1024

// Follow starts following the tables of ns, which stays the caller's.
func Follow(ns *namespace.Handle, cfg Config) (*Follower, error) {
	return follow(ns, cfg, defaultTuning)
}

func follow(ns *namespace.Handle, cfg Config, tuning tuning) (*Follower, error) {
	f := &Follower{log: cfg.Log, requests: make(chan request, requestBacklog), stop: make(chan struct{})}
	if f.log == nil {
		f.log = slog.New(slog.DiscardHandler)
	}
	if err := ns.Do(f.connect); err != nil {
		f.Close()
		return nil, err
	}
	p, err := newPublisher(f, cfg, tuning)
	if err != nil {
		f.Close()
		return nil, fmt.Errorf("read the kernel's tables: %w", err)
	}
	f.running.Go(f.watcher.run)
	f.running.Go(p.run)
	return f, nil
}

// connect opens every socket, so that following the kernel needs no setns.
func (f *Follower) connect() (err error) {
	if f.kernel, err = dialKernel(); err == nil {
		f.watcher, err = newWatcher()
	}
	return err
}

// Close stops following the kernel. The last Table stays readable.
func (f *Follower) Close() {
	f.closing.Do(func() {
		close(f.stop)
		if f.watcher != nil {
			f.watcher.close()
		}
		f.running.Wait()
		if f.kernel != nil {
			f.kernel.close()
		}
	})
}

// Table returns the latest snapshot. A new pointer means that something differs.
func (f *Follower) Table() *Table { return f.table.Load() }

// Use has the kernel resolve hop and keep it fresh for some minutes. Call it
// about once a minute for a hop in use, and whenever a segment finds the hop
// not Resolved: a flood can make it drop requests. It neither blocks nor
// allocates.
func (f *Follower) Use(hop Hop) { f.ask(request{hop: hop}) }

// Suspect is Use with TCP's negative advice (RFC 9293 §3.8.3): the kernel
// probes hop again even if it believes it reachable.
func (f *Follower) Suspect(hop Hop) { f.ask(request{hop: hop, suspect: true}) }

func (f *Follower) ask(r request) {
	select {
	case f.requests <- r:
	default:
		f.refused.Add(1)
	}
}

// Refused counts the calls of Use and Suspect that were dropped at a limit.
func (f *Follower) Refused() uint64 { return f.refused.Load() }
