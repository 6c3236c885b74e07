package sim

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

// patience is how long a failed connection must wait for a reader that has not
// called KeepUnread.
const patience = 20 * time.Second

// fate is what befalls an end at random moments, and the evidence for the rule
// that no acknowledged or accepted octet is lost.
type fate struct {
	due []twist // earliest first

	paused, aborted, released, delivered bool
	failedAt, readAt                     tcb.Time // zero until then

	iss          seg.Seq
	acknowledged int // the most of the peer's stream, with its FIN, that the wire has shown
}

type twist struct {
	at tcb.Time
	do func()
}

func (e *end) planFate() {
	plan := func(after time.Duration, do func()) {
		if after > 0 {
			e.due = append(e.due, twist{e.w.now.Add(after), do})
		}
	}
	plan(e.AbortAfter, e.abort)
	plan(e.ReleaseAfter, e.release)
	plan(e.PauseAfter, e.pause)
	slices.SortStableFunc(e.due, func(a, b twist) int { return cmp.Compare(a.at, b.at) })
	if e.KeepsUnread {
		e.usable(e.host.stack.KeepUnread(e.handle))
	}
}

func (e *end) nextTwist() tcb.Time {
	if len(e.due) == 0 {
		return tcb.Never
	}
	return e.due[0].at
}

func (e *end) meetFate() {
	for e.nextTwist() <= e.w.now {
		do := e.due[0].do
		e.due = e.due[1:]
		e.w.activity++
		do()
	}
}

func (e *end) abort() {
	e.w.logf("%v aborts", e)
	e.aborted = true
	e.w.must(e.host.stack.Abort(e.handle))
}

func (e *end) release() {
	e.w.logf("%v releases", e)
	e.released, e.closing = true, true
	e.usable(e.host.stack.Release(e.handle))
	e.usable(e.host.stack.AwaitDelivery(e.handle))
}

func (e *end) pause() {
	if stack := e.host.stack; !e.released && !e.peerClosed && stack.Pause(e.handle) == nil {
		e.w.logf("%v pauses", e)
		e.paused = true
		e.w.must(stack.SetTimer(e.handle, e.w.now.Add(e.PauseFor)))
	}
}

func (e *end) resume() {
	if e.paused = false; !e.released && !e.peerClosed {
		e.usable(e.host.stack.Receive(e.handle))
	}
}

// noticeFailure looks, after every turn, for a failure that unread data holds back.
func (e *end) noticeFailure() {
	if !e.paused || e.failedAt != 0 {
		return
	}
	if st, _ := e.host.stack.Status(e.handle); st.Err != nil {
		e.failed(st.Err)
	}
}

func (e *end) failed(err error) {
	e.failedAt = e.w.now
	if _, got := e.host.stack.Send(e.handle, nil); !errors.Is(got, err) {
		e.w.fail("%v has failed with %v, but Send returns %v", e, err, got)
	}
	e.usable(err)
	e.peer.watchPeer() // the reset may be lost
}

func (e *end) noteAcknowledged(out *seg.Segment) {
	if out.Flags&seg.SYN != 0 && !e.established {
		e.iss = out.Seq
	}
	if !e.established || out.Flags&(seg.SYN|seg.ACK) != seg.ACK {
		return
	}
	// Counting on from the last number allows for streams of any length.
	if last := e.peer.iss.Add(uint32(1 + e.acknowledged)); out.Ack.After(last) && int(out.Ack.Sub(last)) <= e.peer.sent+1-e.acknowledged {
		e.acknowledged += int(out.Ack.Sub(last))
	}
}

func (e *end) checkDelivered() {
	if e.delivered = true; e.peer.acknowledged < e.sent {
		e.w.fail("%v: told that %d octets are delivered, of which the peer has acknowledged %d", e, e.sent, e.peer.acknowledged)
	}
}

// checkNothingLost applies the rule at the last event.
func (e *end) checkNothingLost(err error) {
	w, stats := e.w, e.host.stack.Stats()
	st, _ := e.host.stack.Status(e.handle)
	if unread := min(e.acknowledged, e.peer.sent) - e.received; unread > 0 && !e.aborted && !e.released {
		overslept := !e.KeepsUnread && e.failedAt != 0 && w.now.Sub(max(e.failedAt, e.readAt)) >= patience-e.host.Batch
		if !overslept || err == nil || stats.UnreadDropped == 0 {
			w.fail("%v ended with %v, and never got %d octets that were acknowledged", e, err, unread)
		}
	}
	if missing := e.sent - e.peer.acknowledged; missing > 0 && !e.aborted {
		if err == nil || errors.Is(err, tcb.ErrAborted) || stats.Undelivered == 0 || st.Undelivered < missing {
			w.fail("%v ended with %v, and the peer never got %d octets that were accepted", e, err, missing)
		}
	}
	if e.released && !e.aborted && e.sent > 0 && errors.Is(err, tcb.ErrAborted) {
		w.result.Seen.DelayedResets++
	}
}
