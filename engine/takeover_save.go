package engine

import (
	"io"
	"runtime"
	"slices"

	"github.com/xdptcp/xdptcp/engine/internal/takeover"
	"github.com/xdptcp/xdptcp/tcb"
)

const (
	// stateAtOnce is about the length of a message of the handlers' state, and
	// stateAhead how many may be made before it is their turn.
	stateAtOnce, stateAhead = 64 << 10, 256
	// savedAtOnce connections are saved before their messages are sent.
	savedAtOnce = 512
	// mostlyDrafted bytes for each connection show that a piece has little to restore.
	mostlyDrafted = 64
)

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
func (w *Worker) save(servers map[*Server]int, d *draft, send func(takeover.Kind, *takeover.Writer) error, sendText func(takeover.Kind, []byte) error) error {
	var out takeover.Writer
	w.saveCounters(&out)
	w.saveBindings(&out, servers)
	err := send(takeover.Worker, &out)
	// The handlers' state is made along with TCP's, whose connections are then in the cache. But
	// if the successor has a processor and nothing to restore, it should get TCP's end soon.
	spareProcessors := runtime.GOMAXPROCS(0) >= 2*len(w.engine.workers)
	handlers := handlerSaver{at: w.next(0), state: StateWriter{worker: w}, out: &d.room}
	if err == nil {
		err = w.stack.Save(&d.tcp, func(piece []byte, conns int) error {
			err := sendText(takeover.TCP, piece)
			if drafted := len(piece) < conns*mostlyDrafted; err != nil || len(handlers.made) >= stateAhead || drafted && spareProcessors {
				return err
			}
			return handlers.advance(conns)
		})
	}
	if err == nil {
		err = w.local.Save(&out, func() error { return send(takeover.Local, &out) })
	}
	for err == nil && (handlers.at != 0 || len(handlers.made) > 0) {
		if len(handlers.made) == 0 {
			err = handlers.advance(savedAtOnce)
			continue
		}
		err, handlers.made = sendText(takeover.Handlers, handlers.made[0]), handlers.made[1:]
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

// handlerSaver makes messages with a record for each connection.
type handlerSaver struct {
	at    tcb.Handle // the next to save, or zero
	state StateWriter
	out   *takeover.Writer
	made  [][]byte // parts of out
	begun int      // where the next starts
}

// advance saves up to n connections.
func (s *handlerSaver) advance(n int) error {
	if len(s.made) == 0 && s.begun > 0 { // all that was made has been sent
		rest := s.out.Text()[s.begun:]
		s.out.Reset()
		s.out.Append(rest)
		s.begun = 0
	}
	for w := s.state.worker; n > 0 && s.at != 0 && s.state.err == nil; n-- {
		c := Conn{w, s.at}
		if onSave := w.handlerOf(c).OnSave; onSave != nil {
			onSave(c, &s.state)
		}
		writeHandle(s.out, s.at)
		saveCarry(s.out, w.carryOf(c))
		s.out.Bytes(s.state.out.Text())
		s.state.out.Reset()
		if s.at = w.next(s.at); s.at == 0 || len(s.out.Text())-s.begun >= stateAtOnce {
			s.made, s.begun = append(s.made, s.out.Text()[s.begun:]), len(s.out.Text())
		}
	}
	return s.state.err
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
