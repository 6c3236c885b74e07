package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/engine/internal/takeover"
)

// maxSuccessors may prepare at once. The first that is ready wins.
const maxSuccessors = 4

var errShuttingDown = errors.New("the running engine is shutting down: start anew once it has")

// awaitSuccessors opens the doors, if the program has opted in. The engine can do without them.
func (e *Engine) awaitSuccessors() {
	layer, ok := e.layer.(link.Movable)
	if !ok || e.cfg.Takeover.Program == "" {
		return
	}
	places := make(chan struct{}, maxSuccessors)
	for _, at := range layer.Doors() {
		var door *takeover.Listener
		if err := e.layer.Do(func() (err error) { door, err = at.Listen(); return err }); err != nil {
			e.log.Warn("no other process can take over", "error", err)
		}
		if door == nil {
			return
		}
		context.AfterFunc(e.succession.running, door.Close)
		e.running.Go(func() { e.answer(door, places, layer) })
	}
}

func (e *Engine) answer(door *takeover.Listener, places chan struct{}, layer link.Movable) {
	for c, allowed := door.Accept(); c != nil; c, allowed = door.Accept() {
		if !allowed { // and not logged, as anybody can call
			c.Refuse(errors.New("only root and the engine's own user may take over: use sudo"))
			c.Close()
			continue
		}
		select {
		case places <- struct{}{}:
			e.running.Go(func() { e.welcome(c, layer); <-places })
		default:
			c.Refuse(fmt.Errorf("%d other processes are preparing to take over: end them, or try again", maxSuccessors))
			c.Close()
		}
	}
}

// successor is the old engine's side of one takeover.
type successor struct {
	*Engine
	channel *takeover.Channel
	ctx     context.Context
	giveUp  context.CancelCauseFunc
	unwatch func()
	out     takeover.Writer

	offered map[*Server]int // the numbers that they have in the state
	open    []*Server       // those of them that listen
	drafts  []draft         // by worker
	bequest link.Bequest
	paused  time.Duration
}

func (e *Engine) welcome(c *takeover.Channel, layer link.Movable) {
	defer c.Close()
	s := &successor{Engine: e, channel: c, unwatch: func() {}}
	s.ctx, s.giveUp = context.WithCancelCause(e.succession.running)
	defer s.giveUp(nil)
	undo := c.Within(s.ctx)
	err := s.offer(layer)
	if err == nil {
		err = s.drainAndHandOver(undo)
	}
	if undo(); s.bequest != nil {
		s.bequest.End()
	}
	s.unwatch()
	s.out.Reset()
	if err == nil {
		e.log.Info("taken over", "pid", c.PID, "pause", s.paused)
		return
	}
	if errors.Is(err, takeover.ErrLost) {
		if err = c.Explain(cmp.Or(context.Cause(s.ctx), err)); errors.Is(err, takeover.ErrLost) {
			err = errors.New("the new process has ended or has closed its engine")
		}
	}
	if c.Refuse(err); e.Err() == nil {
		e.log.Warn("a takeover has failed: still serving", "pid", c.PID, "cause", err, "pause", s.paused)
	}
	_, silent := errors.AsType[silenceError](context.Cause(s.ctx))
	mayHang := silent || e.Err() != nil // nobody watches it once this engine has ended
	if mayHang && s.bequest != nil && s.isAnotherProcess() && !c.AwaitClose(e.cfg.Takeover.patience()) {
		s.kill()
	}
}

// isAnotherProcess also requires that it can be named.
func (s *successor) isAnotherProcess() bool {
	return s.channel.PID != 0 && s.channel.PID != os.Getpid()
}

// kill ends a successor that hangs. Its descriptors would keep the ports, the interface and
// perhaps the queues from everyone, and local peers from seeing their connections end.
func (s *successor) kill() {
	hung, err := os.FindProcess(s.channel.PID)
	if err == nil {
		err, _ = hung.Kill(), hung.Release()
	}
	if err == nil {
		s.log.Warn("killed a new process that hung with this one's sockets", "pid", s.channel.PID)
	} else if !errors.Is(err, os.ErrProcessDone) {
		s.log.Warn("a new process hangs with this one's sockets: kill it", "pid", s.channel.PID, "error", err)
	}
}

// silenceError ends a takeover in which nothing moves.
type silenceError struct{ error }

// allow gives the successor some time for each of its next steps.
func (s *successor) allow(times int, doing string) {
	s.unwatch()
	s.unwatch = watch(s.channel.Moved, time.Duration(times)*s.cfg.Takeover.patience(), func(after time.Duration) {
		s.giveUp(silenceError{fmt.Errorf("%s got no further in %v", doing, after)})
	})
}

// offer returns once the successor is prepared. The workers run meanwhile.
func (s *successor) offer(layer link.Movable) error {
	s.allow(preparePatience, "the new process's preparation")
	hello, err := s.channel.Expect(takeover.Hello)
	if err != nil {
		return err
	}
	switch version, program, own := hello.Uint(), hello.Text(), s.cfg.Takeover.Program; {
	case hello.Err() != nil:
		return hello.Err()
	case version < takeover.Version:
		return fmt.Errorf("the new process reads the state up to format %d, and the running one writes %d: restart to go back a release", version, takeover.Version)
	case program != own:
		return fmt.Errorf("%q cannot take over from %q: stop that one first", program, own)
	case s.succession.shuttingDown.Load():
		return errShuttingDown
	}

	s.serveMu.Lock()
	all, open := s.listServers()
	s.serveMu.Unlock()
	s.offered, s.open = map[*Server]int{}, open
	w, listeners := &s.out, make([]link.Listener, len(all))
	for i, server := range all {
		s.offered[server], listeners[i] = i, server.link
	}
	w.Uint(takeover.Version)
	w.Size(len(s.workers))
	for _, snapshot := range s.snapshots() {
		used, locals := snapshot.Stack.TCP.Used, 0
		for _, n := range snapshot.Stack.Local.States {
			locals += n
		}
		for _, n := range []int{used.Connections - locals, used.HalfOpen, used.TimeWait, used.Memory, locals} {
			w.Size(n)
		}
	}
	s.succession.offerFiles(w)
	machineTime := takeover.MachineTime() // first, so that a delay here cannot put the successor's clock behind
	takeover.Reach("between clocks")
	w.Int(int64(s.now()))
	w.Int(int64(machineTime))
	s.bequest = layer.Offer(w, listeners)
	if err := s.channel.Send(takeover.Offer, w); err != nil {
		return err
	}
	return s.awaitFreeze()
}

// listServers is called with serveMu held.
func (e *Engine) listServers() (all, open []*Server) {
	e.mu.Lock()
	defer e.mu.Unlock()
	return slices.Clone(e.servers), slices.DeleteFunc(slices.Clone(e.servers), func(s *Server) bool { return s.closed })
}

// drainAndHandOver returns nil if the successor serves. Otherwise this engine does.
func (s *successor) drainAndHandOver(unbind func()) error {
	s.succession.turn.Lock()
	defer s.succession.turn.Unlock()
	if err := s.Err(); err != nil {
		return err
	}
	undo, err := s.drainStreams(s.ctx)
	if err == nil {
		err = s.handOver(unbind)
	}
	if err != nil {
		undo()
	}
	return err
}

func (s *successor) handOver(unbind func()) error {
	s.serveMu.Lock()
	defer s.serveMu.Unlock()
	all, open := s.listServers()
	switch {
	case s.Err() != nil:
		return s.Err()
	case s.succession.shuttingDown.Load():
		return errShuttingDown
	case !slices.Equal(open, s.open) || slices.ContainsFunc(all, func(server *Server) bool { _, known := s.offered[server]; return !known }):
		return errors.New("the listeners have changed since the new process started: try again")
	}
	if err := s.bequest.Hold(); err != nil {
		return err
	}
	s.allow(1, "holding the workers")
	began := time.Now()
	h, err := s.holdWorkers(s.ctx)
	if err == nil {
		s.allow(1, "the new process")
		err = s.transfer(unbind)
	}
	var gone error
	if err == nil {
		gone = &TakenOverError{s.channel.PID}
		s.bequest.Commit()
		s.stop(gone)
	} else {
		s.bequest.Resume()
	}
	s.paused = time.Since(began)
	h.release(gone)
	return err
}

// transfer runs while the workers are held.
func (s *successor) transfer(unbind func()) error {
	takeover.Reach("held")
	rebinding, err := s.sendAndSwitch()
	if err != nil {
		return err
	}
	if takeover.Reach("switched"); rebinding {
		s.allow(bindPatience, "the new process's binding of the queues")
		s.bequest.Unbind()
	}
	if err = s.channel.Send(takeover.Switched, &s.out); err == nil {
		takeover.Reach("answered")
		_, err = s.channel.Expect(takeover.Commit)
	}
	if unbind(); err == nil || s.ctx.Err() != nil && s.channel.Committed() {
		return nil
	}
	if rebinding && s.ctx.Err() != nil && s.isAnotherProcess() {
		s.kill() // at once, as this engine needs the queues
	}
	return err
}

// sendAndSwitch changes the XDP programs while the connections are on their way, as
// the kernel takes milliseconds over that.
func (s *successor) sendAndSwitch() (rebinding bool, err error) {
	var saving sync.WaitGroup
	defer saving.Wait()
	ctx, cancel := context.WithCancel(s.ctx)
	defer cancel()
	if err := s.sendState(ctx, &saving); err != nil {
		return false, err
	}
	takeover.Reach("sent")
	request, err := s.channel.Expect(takeover.Switch)
	if err != nil {
		return false, err
	}
	s.unwatch() // the time that a driver takes is not the successor's
	if rebinding = s.bequest.Switch(request, &s.out); request.Err() != nil {
		return false, request.Err()
	}
	s.allow(1, "the new process")
	saving.Wait()
	return rebinding, context.Cause(s.ctx)
}

// sendState leaves the workers' part to goroutines, which end with ctx at the latest.
func (s *successor) sendState(ctx context.Context, saving *sync.WaitGroup) error {
	w := &s.out
	if slices.ContainsFunc(s.workers, func(w *Worker) bool { return w.shutdown.begun }) {
		return errShuttingDown
	}
	var program StateWriter
	if save := s.cfg.Takeover.Save; save != nil {
		if err := cmp.Or(guarded(func() error { return save(&program) }), program.err); err != nil {
			return err
		}
	}
	w.Bytes(program.out.Text())
	w.Int(s.cookiesUntil.Load())
	w.Bool(s.fixedPorts.Load())
	s.bequest.Save(w)

	for _, worker := range s.workers {
		branch, err := s.channel.Branch(w)
		if err != nil {
			return err
		}
		saving.Go(func() {
			defer branch.Close()
			defer branch.Within(ctx)()
			// If the successor has gone, the main channel tells why.
			if err := guarded(func() error { return worker.save(s.offered, &s.drafts[worker.index], branch.Send, branch.SendText) }); err != nil && !errors.Is(err, takeover.ErrLost) {
				s.giveUp(err)
			}
		})
	}
	return s.channel.Send(takeover.Frozen, w)
}
