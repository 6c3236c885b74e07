package engine

import (
	"fmt"

	"github.com/xdptcp/xdptcp/engine/internal/takeover"
	"github.com/xdptcp/xdptcp/tcb"
)

// Most of a large engine's connections are quiet. Their TCP state moves before the
// pause, in which it then needs only to be confirmed.

// draft is what a worker has done ahead of the pause, for one successor.
type draft struct {
	tcp  tcb.Draft
	room takeover.Writer // for the handlers' state, with its page faults taken
}

// usualState is a guess at the bytes that the handlers save for a connection.
const usualState = 64

// awaitFreeze sends drafts if the successor asks for them first.
func (s *successor) awaitFreeze() error {
	s.drafts = make([]draft, len(s.workers))
	kind, _, err := s.channel.Next()
	switch {
	case err != nil, kind == takeover.Freeze:
		return err
	case kind != takeover.Draft:
		return fmt.Errorf("%w: a message is out of place", takeover.ErrDamaged)
	}
	for _, w := range s.workers {
		if err := s.sendDraft(w); err != nil {
			return err
		}
	}
	if err = s.channel.Send(takeover.Draft, &s.out); err == nil {
		_, err = s.channel.Expect(takeover.Freeze)
	}
	return err
}

// sendDraft has the worker make a piece at a time, between its turns.
func (s *successor) sendDraft(w *Worker) (err error) {
	var piece []byte
	d, conns := &s.drafts[w.index], 0
	for more := true; more && err == nil; {
		err = w.call(func() error {
			piece, more = w.stack.SaveAhead(&d.tcp)
			conns = w.open
			return nil
		})
		if err == nil { // an empty piece too, as a sign of progress
			s.out.Size(w.index)
			s.out.Append(piece)
			err = s.channel.Send(takeover.Draft, &s.out)
		}
	}
	d.room.Reserve(min(conns*usualState, (stateAhead+2)*stateAtOnce))
	return err
}

// receiveDrafts runs while these workers are held and the predecessor's serve.
func (h *heir) receiveDrafts() error {
	defer h.watchPredecessor()()
	if err := h.channel.SendText(takeover.Draft, nil); err != nil {
		return err
	}
	for {
		in, err := h.channel.Expect(takeover.Draft)
		if err != nil || !in.More() {
			return err
		}
		if r := h.restorers[in.UpTo(len(h.restorers)-1)]; in.More() {
			in.Fail(r.readDraft(in.Rest()))
		}
		if takeover.Reach("drafting"); in.Err() != nil {
			return in.Err()
		}
	}
}

func (r *restorer) readDraft(piece []byte) (err error) {
	move := tcb.Move{Draft: &r.draft, Link: r.knownLink, Moved: func(_, _ tcb.Handle, _ tcb.Tag) (tcb.Tag, error) {
		return 0, fmt.Errorf("%w: a connection comes before its handler", takeover.ErrDamaged)
	}}
	r.directory.Gather(func() { err = r.stack.Restore(r.engine.now(), piece, move) })
	return err
}
