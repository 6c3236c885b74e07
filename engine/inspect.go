package engine

import (
	"fmt"
	"slices"

	"github.com/xdptcp/xdptcp/internal/control"
	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

// startInspection opens the control sockets. The engine can do without them.
func (e *Engine) startInspection() {
	if e.cfg.DisableInspection {
		return
	}
	for on, i := range e.layer.Interfaces() {
		if i.Index == 0 {
			continue
		}
		workers := make([]control.Worker, len(e.workers))
		for n, w := range e.workers {
			workers[n] = inspected{w, seg.Link(on)}
		}
		err := e.layer.Do(func() error {
			s, err := control.Listen(i.Index, workers, inspectedEngine{e, on})
			if err == nil {
				e.controls = append(e.controls, s)
			}
			return err
		})
		if err != nil {
			e.log.Warn("status, conns and capture will not work: allow the process unix sockets", "interface", i.Name, "error", err)
		}
	}
}

// inspectedEngine is the engine as one interface's control socket sees it.
type inspectedEngine struct {
	*Engine
	on int
}

// Status implements [control.Engine].
func (e inspectedEngine) Status() control.Status {
	i := e.layer.Interfaces()[e.on]
	s := control.Status{XDPMode: i.XDPMode, Bypassed: i.Bypassed, ZeroCopy: i.ZeroCopy, WhyCopy: i.WhyCopy, Members: i.Members, Queues: i.Queues, Up: i.Up}
	if err := e.Ready(); err != nil {
		s.Problem = err.Error()
	}
	return s
}

// Overview implements [control.Engine].
func (e inspectedEngine) Overview() *control.Overview {
	o := &control.Overview{Started: e.started, Workers: len(e.workers), Problem: e.Status().Problem}
	for _, i := range e.layer.Interfaces() {
		o.Interfaces = append(o.Interfaces, control.Interface{Name: i.Name, Up: i.Up, XDPMode: i.XDPMode, Bypassed: i.Bypassed, ZeroCopy: i.ZeroCopy, Queues: i.Queues})
	}
	var s Stats
	for n, w := range e.snapshots() {
		if s.add(&w); !w.Fresh && o.Problem == "" {
			o.Problem = fmt.Sprintf("worker %d does not answer: see whether a handler blocks", n)
		}
	}
	o.Connections, o.Accepted, o.Dialed = s.Connections, s.Accepted, s.Connected
	o.BytesReceived, o.BytesSent, o.Dropped, o.Retransmits = s.BytesIn, s.BytesOut, s.Dropped, s.Retransmits

	e.mu.Lock()
	defer e.mu.Unlock()
	for _, server := range e.servers {
		o.Listeners = append(o.Listeners, control.ListenerName(server.local))
	}
	return o
}

func (e *Engine) stopInspection() {
	for _, s := range e.controls {
		s.Close()
	}
}

// inspected is a worker as one interface's control socket sees it. All list the
// same connections, but each captures its own frames.
type inspected struct {
	worker *Worker
	link   seg.Link
}

// Survey implements [control.Worker].
func (i inspected) Survey(from, n int, visit func(tcb.Status)) (next int, err error) {
	err = i.worker.call(func() error {
		next = i.worker.survey(from, n, visit)
		return nil
	})
	return next, err
}

// SetTap implements [control.Worker].
func (i inspected) SetTap(t *control.Tap, on bool) error {
	w := i.worker
	return w.call(func() error {
		if w.taps = slices.DeleteFunc(w.taps, func(other tap) bool { return other.Tap == t }); on {
			w.taps = append(w.taps, tap{t, i.link})
		}
		if w.tapOut = w.taps.sent; len(w.taps) == 0 {
			w.taps, w.tapOut = nil, nil
		}
		return nil
	})
}

type tap struct {
	*control.Tap
	link seg.Link
}

// taps are the captures in progress on a worker, and nil if there are none.
type taps []tap

func (ts taps) received(frame []byte, in *seg.Segment, parsed seg.Drop) {
	flow := &in.Flow
	if parsed != seg.OK {
		flow = nil
	}
	ts.offer(frame, in.Link, flow, false)
}

func (ts taps) sent(frame []byte, out *seg.Segment) { ts.offer(frame, out.Link, &out.Flow, true) }

func (ts taps) offer(frame []byte, on seg.Link, flow *seg.Flow, outgoing bool) {
	for _, t := range ts {
		if t.link == on {
			t.Offer(frame, flow, outgoing)
		}
	}
}
