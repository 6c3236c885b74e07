package engine

import (
	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/tcb"
)

// binding is what a connection's tag stands for: its handler, and the listener
// it came from or the target it went to. Connections thus need no pointers.
type binding struct {
	bindingKey
	handler *Handler
	tag     tcb.Tag
	open    int // connections

	listening bool
	target    *target // nil for dials within this machine
}

type bindingKey struct {
	server *Server

	dialler   *Handler
	to        link.Remote
	fixedPort bool
	inherited bool // dialled by a predecessor
}

type bindings struct {
	byTag []*binding
	byKey map[bindingKey]*binding
	free  []tcb.Tag
}

func (bs *bindings) add(key bindingKey, h *Handler) *binding {
	b := &binding{bindingKey: key, handler: h, tag: tcb.Tag(len(bs.byTag))}
	if n := len(bs.free); n > 0 {
		b.tag, bs.free = bs.free[n-1], bs.free[:n-1]
		bs.byTag[b.tag] = b
	} else {
		bs.byTag = append(bs.byTag, b)
	}
	bs.byKey[key] = b
	return b
}

func (bs *bindings) remove(b *binding) {
	delete(bs.byKey, b.bindingKey)
	bs.byTag[b.tag] = nil
	bs.free = append(bs.free, b.tag)
}

func (w *Worker) opened(b *binding) {
	b.open++
	w.open++
}

func (w *Worker) closed(b *binding, c Conn) {
	b.open--
	w.open--
	if b.server != nil {
		w.releaseIfDrained(b)
	} else if b.target != nil {
		b.target.closed(c.LocalAddr().Port(), b.fixedPort, w.now)
	}
}
