package engine

// callbacks is what a worker keeps for its handlers between their calls.
type callbacks struct {
	wirePages, localPages pagesInUse // of Stores

	carried    Store[*carry]
	carries    []*carry // the same, as a list
	freeCarry  []*carry
	partials   *partials // nil until a message arrives in pieces
	offering   Conn      // whose OnMessage is running
	offerEnded bool      // it has paused, closed or aborted
}

// carry is what is left over from a connection's calls of OnMessage and SendAll.
// Most connections have none, and an idle one never has.
type carry struct {
	conn  Conn
	place int // in callbacks.carries

	partial partial
	closed  bool  // by the handler, so partial is of no more use
	err     error // for OnClose, if the framing ended the connection

	overfull bool // SendAll holds input back until the queue has room
	starved  bool // partial waits for memory
	withheld bool // one of the two has paused the connection, and the handler has not
	charged  int  // for what SendAll keeps for a local peer
}

// carryOf returns nil if c has none.
func (w *Worker) carryOf(c Conn) *carry {
	if w == nil || len(w.carries) == 0 {
		return nil
	}
	return w.findCarry(c)
}

func (w *Worker) findCarry(c Conn) *carry {
	if k := w.carried.find(c); k != nil {
		return *k
	}
	return nil
}

// needCarry is for a connection that exists.
func (w *Worker) needCarry(c Conn) *carry {
	slot := w.carried.Of(c)
	if *slot == nil {
		if n := len(w.freeCarry); n > 0 {
			*slot, w.freeCarry = w.freeCarry[n-1], w.freeCarry[:n-1]
		} else {
			*slot = new(carry)
		}
		**slot = carry{conn: c, place: len(w.carries)}
		w.carries = append(w.carries, *slot)
	}
	return *slot
}

// settle resumes what was withheld if it can go on, and drops k if it is empty.
func (w *Worker) settle(k *carry) {
	// An offer that is under way uses k, and settles it afterwards.
	if w.offering == k.conn {
		return
	}
	if k.closed {
		w.dropPartial(k)
	}
	if k.overfull || k.starved {
		return
	}
	if k.withheld {
		k.withheld = false
		_ = k.conn.stack().Receive(k.conn.handle) // fails only if there is no more to read
	}
	if k.partial.buffer == nil && k.err == nil && k.charged == 0 {
		last := w.carries[len(w.carries)-1]
		w.carries[k.place], last.place = last, k.place
		w.carries = w.carries[:len(w.carries)-1]
		*w.carried.Of(k.conn), w.freeCarry = nil, append(w.freeCarry, k)
	}
}

// forget lets go of all that was kept for a connection whose OnClose has returned.
func (w *Worker) forget(c Conn) {
	if k := w.carryOf(c); k != nil {
		w.dropPartial(k)
		w.stack.Reserve(k.charged, 0)
		*k = carry{conn: c, place: k.place}
		w.settle(k)
	}
	w.pagesOf(c).release(c)
}
