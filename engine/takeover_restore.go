package engine

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/xdptcp/xdptcp/engine/internal/kernel"
	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/engine/internal/takeover"
	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

// restorer reads one old worker's state into a held worker.
type restorer struct {
	*Worker
	servers  []*Server           // by their numbers in the state
	named    map[string]*Handler // the answers of TakeoverConfig.Handler on this worker
	expected int                 // connections

	old      []oldBinding // by old tag
	draft    tcb.Draft
	moves    moves
	restored int
	state    StateReader

	// With another number of workers the ports are divided anew, and a dial's TIME-WAIT
	// goes to the worker that may use its port again. These pieces have some, or the secret.
	sheds bool
	shed  [][]byte
}

type oldBinding struct {
	kind int
	key  bindingKey
	name string
	now  *binding // once a connection has needed it
}

// restore reads messages until the last.
func (r *restorer) restore(next func() (takeover.Kind, *takeover.Reader, error)) error {
	r.now = r.engine.now()
	r.state.moves = &r.moves
	for last := takeover.Kind(0); last != takeover.End; {
		kind, in, err := next()
		if err != nil {
			return err
		}
		if !in.Check(kind >= last && kind <= takeover.End && (kind == takeover.Worker) == (last == 0) && kind >= takeover.Worker, "a message is out of place") {
			return in.Err()
		}
		switch last = kind; kind {
		case takeover.Worker:
			r.readCounters(in)
			r.readBindings(in)
		case takeover.TCP:
			in.Fail(r.readTCP(in.Rest()))
			takeover.Reach("restoring")
		case takeover.Local:
			r.local.Restore(in, kernel.Move{Moved: r.moved, Listener: r.listenerOf})
		case takeover.Handlers:
			r.readHandlers(in)
		default:
			r.readEnd(in)
		}
		if in.Err() != nil {
			return in.Err()
		}
	}
	return nil
}

func (r *restorer) readCounters(in *takeover.Reader) {
	r.busy += time.Duration(in.Int())
	in.AddTo(r.totals()...)
	in.AddTo(r.local.Totals()...)
	r.counters.Add(in)
	in.Check(in.Count() == len(r.links), "the number of interfaces differs")
	for i := range r.links {
		r.links[i].Add(in)
	}
}

func (r *restorer) readBindings(in *takeover.Reader) {
	for range in.Count() {
		if remote := link.ReadRemote(in); in.Err() == nil {
			_, err := r.target(remote, 0) // the layer has it already, with its link
			in.Fail(err)
			r.noteMovedDials()
		}
	}
	r.old = make([]oldBinding, in.Count())
	for i := range r.old {
		b := &r.old[i]
		switch b.kind = in.UpTo(ofLocalDials); b.kind {
		case noBinding:
			continue
		case ofListener:
			if i := in.UpTo(len(r.servers) - 1); in.Err() == nil {
				b.key.server = r.servers[i]
			}
		case ofRemote:
			// Its ports do not return to the target, which has them all among its untried.
			b.key.to, b.key.fixedPort, b.key.inherited = link.ReadRemote(in), true, true
			in.Check(r.targets[b.key.to] != nil, "a dial has no target")
		}
		b.name = in.Text()
	}
}

// listening returns the binding with which the server of b listens, or nil.
func (r *restorer) listening(b *oldBinding) *binding {
	if b.kind != ofListener {
		return nil
	}
	return r.bindings.byKey[bindingKey{server: b.key.server}]
}

func (r *restorer) listenerOf(old tcb.Tag) (tcb.Tag, bool) {
	if int(old) < len(r.old) {
		if b := r.listening(&r.old[old]); b != nil {
			return b.tag, true
		}
	}
	return 0, false
}

// bind finds the new binding of an old one's connections.
func (r *restorer) bind(old *oldBinding) (*binding, error) {
	if b := r.listening(old); b != nil && b.handler.Name == old.name {
		return b, nil
	}
	key := old.key
	if key.dialler = r.handlerNamed(old); key.dialler == nil {
		what := "that were dialled"
		if key.server != nil {
			what = "to " + key.server.Addr().String()
		}
		return nil, fmt.Errorf("the new process has no handler named %q for the connections %s: keep it until they have ended", old.name, what)
	}
	b := r.bindings.byKey[key]
	if b == nil {
		b = r.bindings.add(key, key.dialler)
		if old.kind == ofRemote {
			b.target = r.targets[key.to]
		} else if key.server != nil {
			key.server.holds.Add(1)
		}
	}
	return b, nil
}

func (r *restorer) handlerNamed(old *oldBinding) *Handler {
	if s := old.key.server; s != nil && s.closed { // and perhaps opened again
		for _, b := range r.bindings.byTag {
			if b != nil && b.listening && b.server.local == s.local && b.handler.Name == old.name {
				return b.handler
			}
		}
	}
	if old.name == streamName && r.named[old.name] == nil {
		r.named[old.name] = r.leftoverStreams()
	}
	if find := r.engine.cfg.Takeover.Handler; r.named[old.name] == nil && find != nil {
		r.named[old.name] = find(r.Worker, old.name)
	}
	return r.named[old.name]
}

// moved is [tcb.Move.Moved], for both stacks.
func (r *restorer) moved(old, now tcb.Handle, tag tcb.Tag) (_ tcb.Tag, err error) {
	if uint(tag) >= uint(len(r.old)) || r.old[tag].kind == noBinding {
		return 0, fmt.Errorf("%w: a connection has no handler", takeover.ErrDamaged)
	}
	b := &r.old[tag]
	if b.now == nil {
		if b.now, err = r.bind(b); err != nil {
			return 0, err
		}
	}
	if !r.moves.add(old, now, b.now.tag) {
		return 0, fmt.Errorf("%w: a connection comes twice", takeover.ErrDamaged)
	}
	if r.opened(b.now); b.now.target != nil {
		b.now.target.open++
	}
	if r.open > r.maxOpen {
		return 0, fmt.Errorf("worker %d would have more than its %d connections: raise the limit on connections: %w", r.index, r.maxOpen, tcb.ErrResources)
	}
	return b.now.tag, nil
}

// dialler returns the worker that may now dial from the port of a flow without a
// connection. That is r's own unless the flow was dialled.
func (r *restorer) dialler(f *seg.Flow) int {
	if t := r.targets[link.Remote{Local: f.Dst, Addr: f.Src, Port: f.SrcPort}]; t != nil {
		return t.division(f.DstPort)
	}
	return r.index
}

// knownLink keeps a damaged state's link among those there are. The routes correct it.
func (r *restorer) knownLink(l seg.Link) seg.Link { return min(l, seg.Link(len(r.links)-1)) }

func (r *restorer) readTCP(piece []byte) error {
	move, keep := tcb.Move{Moved: r.moved, Link: r.knownLink, Draft: &r.draft}, r.sheds && r.shed == nil
	if r.sheds && len(r.targets) > 0 {
		move.Take = func(old tcb.Handle, f *seg.Flow) bool {
			stays := old != 0 || f == nil || r.dialler(f) == r.index
			keep = keep || !stays
			return stays
		}
	}
	var err error
	r.directory.Gather(func() { err = r.stack.Restore(r.engine.now(), piece, move) })
	if keep {
		r.shed = append(r.shed, slices.Clone(piece))
	}
	return err
}

// shedTo gives another worker what readTCP has left for it. It only reads r.
func (r *restorer) shedTo(w *Worker) (err error) {
	take := func(old tcb.Handle, f *seg.Flow) bool { return old == 0 && f != nil && r.dialler(f) == w.index }
	for _, piece := range r.shed {
		err = cmp.Or(err, w.stack.Restore(w.engine.now(), piece, tcb.Move{Take: take, Link: r.knownLink}))
	}
	return err
}

func (r *restorer) readHandlers(in *takeover.Reader) {
	for in.More() {
		m := r.moves.find(readHandle(in))
		if !in.Check(m != nil && m.tag != restoredTag, "a handler's state has no connection") {
			return
		}
		h := r.bindings.byTag[m.tag].handler
		m.tag = restoredTag
		if r.restored++; in.Bool() {
			r.readCarry(in, r.needCarry(Conn{r.Worker, m.now}), h)
		}
		switch state := in.Bytes(); {
		case in.Err() != nil:
		case h.OnRestore != nil:
			r.state.in = *takeover.NewReader(state)
			in.Fail(h.OnRestore(Conn{r.Worker, m.now}, &r.state))
			in.Fail(r.state.in.Err())
		case len(state) > 0:
			in.Fail(fmt.Errorf("the handler named %q would lose the state of its connections: give it an OnRestore", h.Name))
		}
	}
}

func (r *restorer) readCarry(in *takeover.Reader, k *carry, h *Handler) {
	in.Flags(&k.closed, &k.overfull, &k.withheld)
	k.err, k.charged = framingErrors[in.UpTo(len(framingErrors)-1)], r.reserve(in.UpTo(math.MaxInt32))
	if kept := in.Bytes(); len(kept) > 0 {
		m, size := r.usePartials(), bufferFor(len(kept))
		switch {
		case h.OnMessage == nil:
			in.Fail(fmt.Errorf("the handler named %q would lose the beginning of a message: give it an OnMessage", h.Name))
		case size > m.limit || r.reserve(size) < size:
			in.Fail(fmt.Errorf("the messages that have come in part do not fit Limits.Memory: raise it: %w", tcb.ErrResources))
		default:
			k.partial, m.used = partial{buffer: append(m.get(size), kept...), grownAt: r.now}, m.used+size
		}
	}
	r.settle(k)
}

// reserve charges as much of size as the stack grants, one share at a time.
func (r *restorer) reserve(size int) (granted int) {
	for more := 1; more > 0 && granted < size; granted += more {
		more = r.stack.Reserve(0, size-granted)
	}
	return granted
}

func (r *restorer) readEnd(in *takeover.Reader) {
	in.Check(r.draft.Settled(), "a connection that came ahead has no verdict")
	in.Check(r.restored == r.moves.count, "a connection lacks its handler's state")
	for in.More() {
		if m := r.moves.find(readHandle(in)); m != nil {
			in.Fail(Conn{r.Worker, m.now}.Wake())
		}
	}
}

// noteMovedDials has all workers look for a flow at the others before they dial it.
func (w *Worker) noteMovedDials() {
	if w.movedUntil = w.now.Add(targetLife); !w.dialsMoved {
		w.dialsMoved = true
		w.engine.succession.dialsMoved.Add(1)
	}
}

// reviewMovedDials ends that once the last inherited dial's TIME-WAIT is over.
func (w *Worker) reviewMovedDials() {
	switch {
	case !w.dialsMoved:
	case slices.ContainsFunc(w.bindings.byTag, func(b *binding) bool { return b != nil && b.inherited }):
		w.noteMovedDials()
	case w.now >= w.movedUntil:
		w.dialsMoved = false
		w.engine.succession.dialsMoved.Add(-1)
	}
}
