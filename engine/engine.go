package engine

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xdptcp/xdptcp/engine/internal/handover"
	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/engine/internal/metrics"
	"github.com/xdptcp/xdptcp/internal/control"
	"github.com/xdptcp/xdptcp/tcb"
)

// Engine is a set of pinned workers on an interface. Its methods are safe for
// concurrent use. Those that wait for the workers, which are all but Workers,
// Done, Err and Ready, must not be called from a handler.
type Engine struct {
	cfg        Config
	log        *slog.Logger
	started    time.Time
	layer      link.Layer
	workers    []*Worker
	circle     handover.Circle
	unregister func() // the metrics
	controls   []*control.Server
	succession succession

	cookiesUntil atomic.Int64 // a tcb.Time: how long some worker's SYN cookies may come back
	fixedPorts   atomic.Bool  // some dial has chosen its own port

	_       [64]byte // what follows is written often
	mu      sync.Mutex
	servers []*Server // open or draining
	err     error     // why the engine is stopping

	serveMu sync.Mutex // orders the opening and closing of listeners
	dials   atomic.Uint32
	running sync.WaitGroup
	done    chan struct{}
}

// Open attaches to the interface and starts the workers. Until there is a
// listener or a connection, all traffic still goes to the kernel. If attaching
// takes the link down, as it does on many NICs, Open waits up to 15 seconds for it.
// On other systems than Linux the error matches [errors.ErrUnsupported].
func Open(cfg Config) (*Engine, error) {
	e := &Engine{
		cfg: cfg, log: cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)),
		started: time.Now(), done: make(chan struct{}), unregister: func() {},
	}
	err := e.openLayer(link.Owner{
		Log: e.log, Changed: e.linksChanged, Fail: e.fail, EachLocalPort: e.eachLocalPort,
		Wake: func(worker int) { e.workers[worker].mail.wake() },
	})
	if err != nil {
		return nil, err
	}
	if err := e.start(); err != nil {
		if p := e.succession.predecessor; p != nil {
			p.channel.Refuse(err)
		}
		e.stop(err)
		<-e.done
		return nil, err
	}
	return e, nil
}

func (e *Engine) start() (err error) {
	// A failure of an interface must not release what is still being built.
	e.running.Add(1)
	defer e.running.Done()

	cpus, links := e.layer.CPUs(), len(e.layer.Interfaces())
	stack := e.cfg.stackConfig(links)
	stack.QuietTime = stack.QuietTime && e.succession.predecessor == nil // nothing has been forgotten
	e.circle = handover.NewCircle(len(cpus))
	for i, cpu := range cpus {
		e.workers = append(e.workers, newWorker(e, i, cpu, links, stack))
	}
	for _, w := range e.workers {
		if err := w.start(); err != nil {
			return err
		}
	}
	if e.cfg.Metrics != nil {
		e.unregister, err = metrics.Register(e.cfg.Metrics, metrics.Source{Layer: e.layer, Workers: e.snapshots, Ready: e.Ready})
	}
	if err == nil && e.succession.predecessor == nil {
		e.goLive()
	}
	return err
}

// goLive is called once the workers serve.
func (e *Engine) goLive() {
	e.layer.Start()
	e.startInspection()
	e.awaitSuccessors()
}

func (e *Engine) now() tcb.Time { return tcb.Time(time.Since(e.started)) }

// Workers returns the workers, in the order of their indexes.
func (e *Engine) Workers() []*Worker { return slices.Clone(e.workers) }

// Done is closed once the engine has stopped and released everything: after
// Close, Shutdown or a takeover, or because an interface was removed.
func (e *Engine) Done() <-chan struct{} { return e.done }

// Err returns nil while the engine runs. After that it returns [net.ErrClosed],
// a [*TakenOverError] or the failure that stopped it.
func (e *Engine) Err() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.err
}

// Ready returns nil while the engine can serve its peers, and otherwise one line
// with the cause: it has stopped, the link is down, steered frames reach no socket,
// a TX ring has stalled, or a queue or a bond's member has no socket. It does not
// wait for the workers, and suits a readiness probe.
func (e *Engine) Ready() error {
	if err := e.Err(); err != nil {
		return err
	}
	if e.succession.waiting.Load() {
		return errNotTakenOver
	}
	return e.layer.Ready()
}

func (e *Engine) linksChanged() {
	for _, w := range e.workers {
		w.mail.linksChanged()
	}
}

// fail stops the engine without lingering.
func (e *Engine) fail(cause error) {
	e.stop(cause)
	e.hurry()
}

func (e *Engine) hurry() {
	for _, w := range e.workers {
		w.hurry.Store(true)
	}
}

// stop reports whether the engine was still running.
func (e *Engine) stop(cause error) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.err != nil {
		return false
	}
	e.err = cause
	e.succession.end(cause)
	for _, w := range e.workers {
		w.stop(cause)
	}
	go e.release()
	return true
}

func (e *Engine) release() {
	e.running.Wait()
	e.stopInspection()
	e.unregister()
	e.layer.Close()
	e.succession.forgetPredecessor()
	e.mu.Lock()
	e.servers = nil
	e.mu.Unlock()
	close(e.done)
}

// Close stops the engine and releases all that it holds. Connections that the
// program has closed get up to two seconds to deliver their data, and open ones
// 300 ms before they are reset. It returns an error if that lost data which had been
// accepted for sending, or had arrived and was held back from the program.
//
// If the engine has stopped already, it returns the failure that stopped it, or nil.
func (e *Engine) Close() error {
	first := e.stop(net.ErrClosed)
	<-e.done
	if err := e.Err(); err != net.ErrClosed && !isTakenOver(err) {
		return err
	}
	if n := e.connectionsCut(); first && n > 0 {
		return fmt.Errorf("closing the engine cut short the data of %d of its connections: call Shutdown to wait for them", n)
	}
	return nil
}

// connectionsCut may be called once the workers have ended.
func (e *Engine) connectionsCut() (n int) {
	for _, w := range e.workers {
		n += w.shutdown.cut
	}
	return n
}

// Shutdown closes the listeners, calls [Handler.OnShutdown] for each connection,
// and waits until all have ended, or have been closed by the program and have had
// everything acknowledged. Then it closes the engine. If ctx ends first, the
// remaining connections are reset and its error is returned.
func (e *Engine) Shutdown(ctx context.Context) error {
	e.succession.shuttingDown.Store(true)
	e.mu.Lock()
	servers := slices.Clone(e.servers)
	e.mu.Unlock()
	for _, s := range servers {
		s.Close()
	}
	for _, w := range e.workers {
		_ = w.Do(w.beginDraining) // fails only if the engine has stopped, which ends the wait too
	}
	// A worker that has drained may be given another dial while others still serve.
	for !e.awaitDrained(ctx) {
		if ctx.Err() != nil {
			e.fail(net.ErrClosed)
			<-e.done
			return fmt.Errorf("connections were still open, and %d lost data: %w", e.connectionsCut(), ctx.Err())
		}
	}
	return e.Close()
}

// awaitDrained waits a moment, and reports whether every worker has drained.
func (e *Engine) awaitDrained(ctx context.Context) bool {
	answers := make(chan bool, len(e.workers))
	for _, w := range e.workers {
		if w.Do(func() { answers <- w.drained() }) != nil {
			return true // the engine is stopping anyway
		}
	}
	all := true
	for range e.workers {
		select {
		case drained := <-answers:
			all = all && drained
		case <-ctx.Done():
			return false
		}
	}
	if !all {
		time.Sleep(drainPoll)
	}
	return all
}
