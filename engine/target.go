package engine

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

// targetLife keeps a remote steered until its last TIME-WAIT is over.
const targetLife = time.Minute

// target is one worker's supply of local ports for a destination. It gives out
// each of them once before any again, and then the longest unused first.
type target struct {
	link.Remote
	division link.Division
	open     int
	lastUsed tcb.Time

	// The ports that were listed at the start are tried from a random one on, and
	// then those added since.
	listed, first, tried int

	// A queue made of two stacks, and when they were last exchanged.
	returned, reusable []uint16
	roundAt            tcb.Time

	// Ports that inherited flows had when they were tried, and when to try again.
	taken   []uint16
	retryAt tcb.Time
}

func (w *Worker) target(key link.Remote, via seg.Link) (*target, error) {
	t := w.targets[key]
	if t == nil {
		division, err := w.engine.layer.SteerRemote(key, via)
		if err != nil {
			return nil, err
		}
		listed := len(w.engine.layer.DialPorts().List())
		t = &target{Remote: key, division: division, lastUsed: w.now, roundAt: w.now, listed: listed, first: rand.IntN(listed + 1)}
		w.targets[key] = t
	}
	return t, nil
}

// takePort returns zero if all are in use. It asks for more ports before it would
// use one again that may still be in TIME-WAIT at either end.
func (t *target) takePort(w *Worker) uint16 {
	supply := w.engine.layer.DialPorts()
	for {
		if local := t.nextUntried(supply, w.index); local != 0 {
			return local
		}
		if len(t.reusable) == 0 {
			if len(t.taken) > 0 && w.now >= t.retryAt {
				t.returned, t.taken = append(t.returned, t.taken...), t.taken[:0]
			}
			tooSoon := w.now.Sub(t.roundAt) < targetLife
			if (tooSoon || len(t.returned) == 0) && supply.Borrow(t.tried) {
				continue
			}
			if len(t.returned) == 0 {
				return 0
			}
			t.reusable, t.returned, t.roundAt = t.returned, t.reusable, w.now
			slices.Reverse(t.reusable)
		}
		local := t.reusable[len(t.reusable)-1]
		if t.reusable = t.reusable[:len(t.reusable)-1]; supply.Usable(local) {
			return local
		}
	}
}

func (t *target) nextUntried(supply link.DialPorts, worker int) uint16 {
	for all := supply.List(); t.tried < len(all); {
		i := t.tried
		if t.tried++; i < t.listed {
			i = (t.first + i) % t.listed
		}
		if t.division(all[i]) == worker && supply.Usable(all[i]) {
			return all[i]
		}
	}
	return 0
}

func (t *target) givePort(local uint16) { t.returned = append(t.returned, local) }

// putOff is givePort for a port that may stay taken for long. However many such there
// are, looking at all of them takes little of a worker's time.
func (t *target) putOff(local uint16, now tcb.Time) {
	if t.taken = append(t.taken, local); len(t.taken) == 1 {
		t.retryAt = now.Add(250 * time.Millisecond)
	}
}

func (t *target) closed(local uint16, fixed bool, now tcb.Time) {
	t.open--
	t.lastUsed = now
	if !fixed {
		t.givePort(local)
	}
}

func (w *Worker) forgetIdleTargets() {
	w.reviewMovedDials()
	for _, b := range w.bindings.byTag {
		// Even if the target is busy, as a program may make a handler for each dial.
		if b != nil && b.server == nil && b.open == 0 {
			w.bindings.remove(b)
		}
	}
	for key, t := range w.targets {
		if t.open == 0 && w.now.Sub(t.lastUsed) >= targetLife {
			delete(w.targets, key)
			w.engine.layer.UnsteerRemote(key)
		}
	}
}

// eachLocalPort visits the port of every flow, in steps that do not hold up the workers.
func (e *Engine) eachLocalPort(visit func(port uint16)) {
	const step = 1024
	for _, w := range e.workers {
		for at, more := 0, true; more; {
			err := w.call(func() error {
				at = w.stack.Survey(at, step, func(st tcb.Status) { visit(st.Local.Port()) })
				return nil
			})
			more = err == nil && at != 0
		}
	}
}
