package engine

import "time"

// Carried counts what the first worker keeps for OnMessage and SendAll.
func (e *Engine) Carried() (conns, charged int) {
	w := e.workers[0]
	_ = w.call(func() error {
		if conns = len(w.carries); w.partials != nil {
			charged = w.partials.used
		}
		return nil
	})
	return conns, charged
}

// AgePartials has the messages that wait for their peers look older.
func (e *Engine) AgePartials(by time.Duration) {
	w := e.workers[0]
	_ = w.call(func() error {
		for _, k := range w.carries {
			if cap(k.partial.buffer) > 64<<10 {
				k.partial.grownAt = w.now.Add(-by)
			}
		}
		return nil
	})
}

// Deliver pretends that data has arrived.
func (c Conn) Deliver(data []byte) int {
	tag, _ := c.stack().Tag(c.handle)
	return (*application)(c.worker).Deliver(c.handle, tag, data)
}

// Reserve takes or gives back memory, as TCPConns' buffers do.
func (w *Worker) Reserve(held, want int) int { return w.stack.Reserve(held, want) }

// HasLeader reports whether some message has the memory that is set aside.
func (w *Worker) HasLeader() bool { return w.partials.leader != nil }
