package sim

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/xdptcp/xdptcp/tcb"
)

// gone stands for the handle of a connection that ended before a move.
const gone = ^tcb.Handle(0)

func (h *host) newStack() *tcb.Stack {
	s := tcb.New(h.w.now, h, h, h.w.config(h.side))
	if h.side == Server {
		h.w.must(s.Listen(tcb.Passive{Local: netip.AddrPortFrom(h.w.addr(Server), listenPort), Options: h.Options}))
	}
	return s
}

// mayMove is called between the steps of a turn. The gaps grow, so that a long run has not
// many more moves than a short one. They have dice of their own, and change nothing else.
func (h *host) mayMove() {
	if h.MoveGap == 0 || h.moveDice.IntN(h.MoveGap*(1+h.moves*h.moves)) != 0 {
		return
	}
	if h.successor == nil {
		h.successor = &successor{stack: h.newStack()}
		if h.moveDice.IntN(2) == 0 {
			h.draft()
			return
		}
	}
	h.moves++
	h.move(h.moveDice.IntN(5) == 0)
}

// successor is a stack that is about to take over.
type successor struct {
	stack          *tcb.Stack
	sent, received tcb.Draft
}

// draft gives the successor the quiet connections, some time before the move.
func (h *host) draft() {
	for s, more := h.successor, true; more; {
		var piece []byte
		if piece, more = h.stack.SaveAhead(&s.sent); piece != nil {
			h.w.must(s.stack.Restore(h.w.now, piece, tcb.Move{Draft: &s.received}))
		}
	}
}

// move saves the stack and restores it into the successor, which takes over unless it fails.
func (h *host) move(fails bool) {
	w, s, next := h.w, h.successor, h.successor.stack
	h.successor = nil
	byHandle := map[tcb.Handle]*end{}
	m := tcb.Move{Draft: &s.received, Moved: func(old, now tcb.Handle, tag tcb.Tag) (tcb.Tag, error) {
		if e := h.byHandle[old]; e != nil {
			byHandle[now] = e
		}
		return tag, nil
	}}
	err := h.stack.Save(&s.sent, func(piece []byte, _ int) error { return next.Restore(w.now, slices.Clone(piece), m) })
	if st := h.stack.Stats(); errors.Is(err, tcb.ErrResources) && st.Used.Memory > st.Limits.Memory/8*7 {
		return // copies can take a little more than what they were made from
	}
	if w.must(err); err != nil || fails {
		return
	}
	if !s.received.Settled() {
		w.must(errors.New("a drafted connection has no verdict"))
	}
	for _, e := range h.ends {
		if e.handle != 0 {
			e.handle = gone
		}
	}
	for handle, e := range byHandle {
		e.handle = handle
	}
	h.stack, h.byHandle = next, byHandle
	h.forgetLoans()
	w.result.Seen.Moves++
	w.logf("%v has moved to a new stack", h.side)
	w.inspect(h, w.Check)
}
