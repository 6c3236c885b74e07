package memory

import (
	"errors"
	"slices"

	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/engine/internal/takeover"
)

// Doors implements [link.Movable].
func (l *Layer) Doors() []takeover.Door {
	return []takeover.Door{{Name: l.network.id + "/" + l.addrs[0].IP().String()}}
}

// Offer implements [link.Movable].
func (l *Layer) Offer(w *takeover.Writer, listeners []link.Listener) link.Bequest {
	w.Size(len(l.addrs))
	for _, a := range l.addrs {
		w.Addr(a.IP())
	}
	w.Size(len(listeners))
	for _, n := range listeners {
		w.AddrPort(n.(*listener).local)
	}
	return bequest{l}
}

// bequest implements [link.Bequest]. The successor finds the frames by itself.
type bequest struct{ layer *Layer }

func (bequest) Hold() error                                    { return nil }
func (bequest) Switch(*takeover.Reader, *takeover.Writer) bool { return false }
func (bequest) Unbind()                                        {}
func (bequest) Resume()                                        {}
func (b bequest) Commit()                                      { b.layer.bequeathed = true }
func (b bequest) End()                                         {}

// Save puts the frames that the workers have yet to read where the successor may.
func (b bequest) Save(*takeover.Writer) {
	for _, p := range b.layer.ports {
		q := &p.queue
		q.mu.Lock()
		q.filling, q.taken, q.read = slices.Concat(q.taken[q.read:], q.filling), q.taken[:0], 0
		q.waiting.Store(len(q.filling) > 0)
		q.mu.Unlock()
	}
}

// inheritance implements [link.Inheritance].
type inheritance struct {
	layer     *Layer
	listeners []link.InheritedListener
	unclaimed []*listener // guarded by Layer.mu
}

// Inheritance implements [link.Movable].
func (l *Layer) Inheritance() link.Inheritance {
	if l.heir == nil {
		return nil
	}
	return l.heir
}

func (l *Layer) inherit() error {
	if l.owner.Inherit == nil {
		return nil
	}
	r, err := l.owner.Inherit(l.Doors()[0])
	if r == nil {
		return err
	}
	same := r.Count() == len(l.addrs)
	for _, a := range l.addrs {
		same = same && r.Addr() == a.IP()
	}
	if !same {
		return errors.New("the addresses cannot change in a takeover: give those of the running engine")
	}
	h := &inheritance{layer: l}
	for range r.Count() {
		n := &listener{l, r.AddrPort()}
		h.unclaimed, h.listeners = append(h.unclaimed, n), append(h.listeners, link.InheritedListener{Listener: n, Local: n.local})
	}
	l.heir = h
	return r.Err()
}

// claim returns the inherited listener in place of a new one for the same address.
func (h *inheritance) claim(n *listener) *listener {
	if h == nil {
		return n
	}
	if i := slices.IndexFunc(h.unclaimed, func(old *listener) bool { return *old == *n }); i >= 0 {
		n = h.unclaimed[i]
		h.unclaimed = slices.Delete(h.unclaimed, i, i+1)
	}
	return n
}

func (h *inheritance) Listeners() []link.InheritedListener { return h.listeners }
func (*inheritance) Files() int                            { return 0 }
func (*inheritance) Restore(*takeover.Reader)              {}
func (*inheritance) Request(*takeover.Writer) bool         { return false }
func (*inheritance) Switched(*takeover.Reader)             {}

func (h *inheritance) Commit() {
	l, n := h.layer, h.layer.network
	l.mu.Lock()
	h.unclaimed = nil
	l.mu.Unlock()
	n.mu.Lock()
	defer n.mu.Unlock()
	if old := n.hosts[l.addrs[0]]; old != nil {
		for i, p := range old.ports {
			p.queue.forward(&l.ports[i%len(l.ports)].queue)
		}
	}
	l.started.Store(true)
	for _, a := range l.addrs {
		n.hosts[a] = l
	}
}

// forward gives q's frames to its successor, and those of senders that have yet to notice.
func (q *queue) forward(to *queue) {
	q.mu.Lock()
	defer q.mu.Unlock()
	to.mu.Lock()
	defer to.mu.Unlock()
	to.filling, q.filling, q.successor = append(to.filling, q.filling...), nil, to
	to.waiting.Store(len(to.filling) > 0)
}
