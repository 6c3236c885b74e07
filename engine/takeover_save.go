package engine

import (
	"io"
	"slices"

	"github.com/xdptcp/xdptcp/engine/internal/takeover"
)

// stateAtOnce is about the length of a message of the handlers' state.
const stateAtOnce = 64 << 10

// The kinds of bindings, which are part of the format.
const (
	noBinding = iota
	ofListener
	ofRemote
	ofLocalDials
)

// totals are the worker's own counters. The list only grows, at its end.
func (w *Worker) totals() []*uint64 { return []*uint64{&w.dialsRefused, &w.panics.count} }

// save sends all of a held worker's state, and changes none of it. A restorer reads it.
func (w *Worker) save(servers map[*Server]int, send func(takeover.Kind, *takeover.Writer) error, sendText func(takeover.Kind, []byte) error) error {
	var out takeover.Writer
	w.saveCounters(&out)
	w.saveBindings(&out, servers)
	err := send(takeover.Worker, &out)
	if err == nil {
		err = w.stack.Save(func(piece []byte) error { return sendText(takeover.TCP, piece) })
	}
	if err == nil {
		err = w.local.Save(&out, func() error { return send(takeover.Local, &out) })
	}
	if err == nil {
		err = w.saveHandlers(&out, func() error { return send(takeover.Handlers, &out) })
	}
	if err != nil {
		return err
	}
	for _, h := range w.mail.dueWakes() {
		writeHandle(&out, h)
	}
	return send(takeover.End, &out)
}

func (w *Worker) saveCounters(out *takeover.Writer) {
	out.Int(int64(w.busy))
	out.Counters(w.totals()...)
	out.Counters(w.local.Totals()...)
	w.counters.Save(out)
	links := w.snapshot().Links
	out.Size(len(links))
	for i := range links {
		links[i].Save(out)
	}
}

func (w *Worker) saveBindings(out *takeover.Writer, servers map[*Server]int) {
	out.Size(len(w.targets))
	for remote := range w.targets {
		remote.Save(out)
	}
	out.Size(len(w.bindings.byTag))
	for _, b := range w.bindings.byTag {
		switch {
		case b == nil:
			out.Uint(noBinding)
			continue
		case b.server != nil:
			out.Uint(ofListener)
			out.Size(servers[b.server])
		case b.target != nil:
			out.Uint(ofRemote)
			b.to.Save(out)
		default:
			out.Uint(ofLocalDials)
		}
		out.String(b.handler.Name)
	}
}

// saveHandlers writes a record for each connection.
func (w *Worker) saveHandlers(out *takeover.Writer, send func() error) error {
	state := &StateWriter{worker: w}
	for h := w.next(0); h != 0; h = w.next(h) {
		c := Conn{w, h}
		if onSave := w.handlerOf(c).OnSave; onSave != nil {
			onSave(c, state)
		}
		if state.err != nil {
			return state.err
		}
		writeHandle(out, h)
		saveCarry(out, w.carryOf(c))
		out.Bytes(state.out.Text())
		if state.out.Reset(); len(out.Text()) >= stateAtOnce {
			if err := send(); err != nil {
				return err
			}
		}
	}
	return send()
}

// framingErrors are numbered by the format.
var framingErrors = [...]error{nil, errLongMessage, errMessageNoMemory, errStalledMessage, io.ErrUnexpectedEOF}

// saveCarry leaves out that a message waits for memory, which it will find again.
func saveCarry(out *takeover.Writer, k *carry) {
	if out.Bool(k != nil); k != nil {
		out.Flags(&k.closed, &k.overfull, &k.withheld)
		out.Size(max(slices.Index(framingErrors[:], k.err), 0))
		out.Size(k.charged)
		out.Bytes(k.partial.bytes())
	}
}
