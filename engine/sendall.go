package engine

import "github.com/xdptcp/xdptcp/tcb"

// SendAll is Send that takes a copy of all the data, however full the queue is. It
// keeps its place among other sends, and Close, CloseWrite and AwaitDelivery wait for it.
//
// If it overfills the queue, [Handler.OnWritable] follows. Beyond [Handler.MaxUnsent] an
// accepted connection is offered no input until then, so a client that never reads
// cannot have replies pile up. If the data exceeds the connection's share of
// Limits.Memory, the connection is aborted with ENOBUFS. An error thus always means
// that the connection is ending, and may be left to OnClose.
func (c Conn) SendAll(data []byte) error {
	overfull, err := c.sendAll(data)
	switch {
	case overfull:
		c.holdInput()
	case err == tcb.ErrResources:
		c.endOffer()
	}
	return err
}

func (c Conn) sendAll(data []byte) (overfull bool, err error) {
	if !c.isLocal() {
		if overfull, err = c.wireStack().SendAll(c.handle, data); err == nil {
			c.worker.queued += len(data)
		}
		return overfull, err
	}
	w := c.worker
	n, err := w.local.Send(c.handle, data)
	if err != nil || n == len(data) {
		return false, err
	}
	err = w.local.Overfill(c.handle, data[n:], func(size int) bool {
		k := w.needCarry(c)
		k.charged = w.stack.Reserve(k.charged, size)
		return k.charged == size
	})
	return err == nil, err
}

// holdInput spares dialled connections: if both ends waited to be read, neither would be.
func (c Conn) holdInput() {
	w := c.worker
	tag, _ := c.stack().Tag(c.handle)
	b := w.bindings.byTag[tag]
	if b.server == nil {
		return
	}
	if st, _ := c.Status(); st.Unsent > w.maxUnsent(b.handler) {
		w.needCarry(c).overfull = true
	}
}

// maxUnsent by default lets replies pile up as they would in a socket's buffer, but only
// while memory is plentiful: many clients that do not read must be held back, not aborted.
func (w *Worker) maxUnsent(h *Handler) int {
	if h.MaxUnsent > 0 {
		return h.MaxUnsent
	}
	if st := w.stack.Stats(); h.MaxUnsent == 0 && st.Used.Memory < st.Limits.Memory/8 {
		return st.Limits.Memory / 64
	}
	return -1
}

// admitInput ends holdInput.
func (c Conn) admitInput() {
	if k := c.worker.carryOf(c); k != nil {
		k.overfull = false
		c.worker.settle(k)
	}
}

// becameWritable comes before OnWritable.
func (w *Worker) becameWritable(c Conn) {
	if k := w.carryOf(c); k != nil && k.charged > 0 {
		w.local.Trim(c.handle)
		k.charged = w.stack.Reserve(k.charged, 0)
	}
	c.admitInput()
}
