package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/engine/internal/takeover"
	"github.com/xdptcp/xdptcp/tcb"
)

// heir is an engine in the middle of taking over.
type heir struct {
	*Engine
	*predecessor
	ctx         context.Context
	giveUp      context.CancelCauseFunc
	inheritance link.Inheritance
	restorers   []*restorer // for each of the predecessor's workers
	expected    int         // connections
	pausedAt    time.Time
}

func (e *Engine) takeOver() error {
	e.serveMu.Lock()
	defer e.serveMu.Unlock()
	p := e.succession.predecessor
	h := &heir{Engine: e, predecessor: p, inheritance: e.layer.(link.Movable).Inheritance()}
	h.ctx, h.giveUp = context.WithCancelCause(e.succession.running)
	defer h.giveUp(nil)
	servers, unclaimed := h.findServers()
	h.prepare(servers)

	held, err := e.holdWorkers(h.ctx)
	undo := p.channel.Within(h.ctx)
	if err == nil {
		err = h.receive()
	}
	if undo(); err != nil {
		err = h.withContext(p.explain(h.ctx, err))
		p.channel.Refuse(err)
		err = p.failed(err)
		e.stop(err)
		held.release(err)
		return err
	}

	h.inheritance.Commit()
	e.succession.waiting.Store(false)
	conns := 0
	for _, w := range e.workers {
		conns += w.open
	}
	held.release(nil)
	paused := time.Since(h.pausedAt)
	for _, s := range unclaimed {
		s.link.Retire()
		s.release()
	}
	e.succession.forgetPredecessor()
	e.goLive()
	e.log.Info("took over", "pid", p.channel.PID, "connections", conns, "pause", paused)
	return nil
}

// withContext adds what the cause of a failure does not know.
func (h *heir) withContext(err error) error {
	switch {
	case errors.Is(err, net.ErrClosed):
		return fmt.Errorf("the new process was told to stop: %w", err)
	case errors.Is(err, tcb.ErrResources) && len(h.workers) < len(h.loads):
		return fmt.Errorf("%w, or keep all %d workers, as the limit is each one's", err, len(h.loads))
	}
	return err
}

// findServers returns the server of each inherited listener. Those that the program
// has not opened again get one that is closed.
func (h *heir) findServers() (servers, unclaimed []*Server) {
	h.mu.Lock()
	defer h.mu.Unlock()
	byListener := map[link.Listener]*Server{}
	for _, s := range h.servers {
		byListener[s.link] = s
	}
	for _, l := range h.inheritance.Listeners() {
		s := byListener[l.Listener]
		if s == nil {
			s = &Server{engine: h.Engine, local: l.Local, link: l.Listener, closed: true}
			s.holds.Store(1)
			h.servers, unclaimed = append(h.servers, s), append(unclaimed, s)
		}
		servers = append(servers, s)
	}
	return servers, unclaimed
}

// prepare takes the memory that the pause will need, on the workers that will use it.
func (h *heir) prepare(servers []*Server) {
	files := h.inheritance.Files()
	var preparing sync.WaitGroup
	h.restorers = make([]*restorer, len(h.loads))
	for i, w := range h.workers[:min(len(h.workers), len(h.loads))] {
		var sum Limits
		var own []*restorer
		named := map[string]*Handler{}
		for from := i; from < len(h.loads); from += len(h.workers) {
			used := h.loads[from].used
			sum.Connections, sum.HalfOpen = sum.Connections+used.Connections, sum.HalfOpen+used.HalfOpen
			sum.TimeWait, sum.Memory = sum.TimeWait+used.TimeWait, sum.Memory+used.Memory
			files, h.expected = files+h.loads[from].locals, h.expected+min(used.Connections, w.maxOpen)
			h.restorers[from] = &restorer{Worker: w, servers: servers, named: named, moves: moves{to: w}, expected: used.Connections}
			own = append(own, h.restorers[from])
		}
		preparing.Go(func() {
			_ = w.call(func() error { // if the engine is stopping, the next step says so
				if w.stack.Prepare(sum); w.directory != nil {
					w.directory.Touch(sum.Connections + sum.TimeWait)
				}
				for _, r := range own {
					r.moves.prepare(min(r.expected, w.maxOpen))
				}
				return nil
			})
		})
	}
	h.channel.MakeRoom(files + 2*len(h.loads))
	preparing.Wait()
}

// warmHeap leaves free pages that have been touched, for what the handlers restore, and
// has the collection that preparing has made due run before the pause and not in it.
func warmHeap(conns int) {
	const many, bytesForEach = 10_000, 128
	if conns >= many {
		takeover.Mapped(conns * bytesForEach)
		runtime.GC()
	}
}

// receive runs while the workers are held, and returns nil once they are to serve.
func (h *heir) receive() error {
	takeover.Reach("prepared")
	if err := h.receiveDrafts(); err != nil {
		return err
	}
	warmHeap(h.expected)
	unwatch := h.watchPredecessor()
	defer unwatch()
	var w takeover.Writer
	h.pausedAt = time.Now()
	if err := h.channel.Send(takeover.Freeze, &w); err != nil {
		return err
	}
	r, err := h.channel.Expect(takeover.Frozen)
	if err != nil {
		return err
	}
	takeover.Reach("frozen")
	if err := h.restoreAndRequest(r); err != nil {
		return err
	}
	takeover.Reach("restored")
	if r, err = h.channel.Expect(takeover.Switched); err != nil {
		return err
	}
	unwatch()
	takeover.Reach("steered")
	if h.inheritance.Switched(r); r.Err() != nil {
		return r.Err()
	}
	takeover.Reach("bound")
	return h.channel.Send(takeover.Commit, &w)
}

func (h *heir) watchPredecessor() (unwatch func()) {
	return watch(h.channel.Moved, max(answerWithin, 2*h.cfg.Takeover.patience()), func(time.Duration) { h.giveUp(errNoAnswer) })
}

// restoreAndRequest has the programs switched while it restores, unless that loses frames.
func (h *heir) restoreAndRequest(r *takeover.Reader) error {
	if err := h.restoreShared(r); err != nil {
		return err
	}
	var w takeover.Writer
	first := func() error { return h.channel.Send(takeover.Switch, &w) }
	second := func() error { return h.restoreWorkers(r) }
	if rebinding := h.inheritance.Request(&w); rebinding {
		first, second = second, first
	}
	if err := first(); err != nil {
		return err
	}
	return second()
}

func (h *heir) restoreShared(r *takeover.Reader) error {
	program := StateReader{in: *takeover.NewReader(r.Bytes())}
	h.cookiesUntil.Store(r.Int())
	h.fixedPorts.Store(r.Bool())
	if h.inheritance.Restore(r); r.Err() != nil {
		return r.Err()
	}
	if restore := h.cfg.Takeover.Restore; restore != nil {
		return cmp.Or(guarded(func() error { return restore(&program) }), program.in.Err())
	}
	return nil
}

func (h *heir) restoreWorkers(r *takeover.Reader) error {
	branches := make([]*takeover.Channel, len(h.restorers))
	for i := range branches {
		branch, err := h.channel.TakeBranch(r)
		if err != nil {
			return err
		}
		defer branch.Close()
		defer branch.Within(h.ctx)()
		branches[i] = branch
	}
	divided := len(h.restorers) != len(h.workers)
	err := h.onEachWorker(func(w *Worker) (err error) {
		for from := w.index; from < len(branches) && err == nil; from += len(h.workers) {
			h.restorers[from].sheds = divided
			err = h.restorers[from].restore(branches[from].Next)
		}
		return err
	})
	if err != nil || !divided {
		return err
	}
	return h.onEachWorker(func(w *Worker) (err error) {
		for _, from := range h.restorers {
			if err == nil && from.Worker != w {
				err = from.shedTo(w)
			}
		}
		return err
	})
}

// onEachWorker runs f for all held workers at once. The first error interrupts the others.
func (h *heir) onEachWorker(f func(*Worker) error) error {
	var running sync.WaitGroup
	errs := make([]error, len(h.workers))
	for i, w := range h.workers {
		running.Go(func() {
			// If the predecessor has gone, all channels end, and the main one tells why.
			if errs[i] = guarded(func() error { return f(w) }); errs[i] != nil && !errors.Is(errs[i], takeover.ErrLost) {
				h.giveUp(errs[i])
			}
		})
	}
	if running.Wait(); slices.ContainsFunc(errs, func(err error) bool { return err != nil }) {
		return takeover.ErrLost // for explain
	}
	return nil
}
