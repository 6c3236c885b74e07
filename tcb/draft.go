package tcb

import (
	"hash/maphash"
	"time"
	"unsafe"

	"github.com/xdptcp/xdptcp/seg"
)

const (
	// A connection that has been silent this long will likely stay so until Save.
	quietFor = 100 * time.Millisecond

	draftedAtOnce = 256 // places in the slab
)

// Draft lets quiet connections move while their stack still runs, so that [Stack.Save]
// has only to confirm those that have not changed since. The stack that saves and the one
// that restores have a Draft each. The zero value is ready to use.
type Draft struct {
	// For saving: the hash of the TCB as it was sent, by place, or zero. Such a connection has
	// no state elsewhere, so no code that changes one need know of drafts.
	seed maphash.Seed
	sums []uint64
	room []byte // for a piece

	// For restoring: those that await their verdict, which come in the same order.
	waiting []drafted
}

type drafted struct{ old, now Handle }

// Settled reports whether every connection that was restored ahead has been confirmed
// or withdrawn. Until then the stack must not be given anything but more pieces.
func (d *Draft) Settled() bool { return len(d.waiting) == 0 }

// sum reads c as bytes, which takes half the time of maphash.Comparable. A TCB has no
// pointers, and if only its padding differs it is merely saved again.
func (d *Draft) sum(c *conn) uint64 {
	return maphash.Bytes(d.seed, (*[unsafe.Sizeof(*c)]byte)(unsafe.Pointer(c))[:]) | 1
}

// sent returns the hash of the TCB that was sent for a place, or zero.
func (d *Draft) sent(r connRef) uint64 {
	if d == nil || int(r) >= len(d.sums) {
		return 0
	}
	return d.sums[r]
}

// SaveAhead returns the next piece of a draft, which is nil if it would be empty, and
// reports whether more follow. The piece is valid until the next call. It takes little
// time and changes nothing in the stack, which may run between the calls.
func (s *Stack) SaveAhead(d *Draft) (piece []byte, more bool) {
	if len(d.sums) == 0 {
		d.seed, d.sums, d.room = maphash.MakeSeed(), make([]uint64, 1, s.conns.top+1), roomForPiece()
	}
	w := s.newSaver(d.room, func(whole []byte, _ int) error { piece = whole; return nil })
	for range min(draftedAtOnce, int(s.conns.top)+1-len(d.sums)) {
		var sum uint64
		if c := s.conns.at(connRef(len(d.sums))); c.generation&1 == 1 && s.now.Sub(c.heardAt) >= quietFor && mayDraft(c, c.parts()) {
			w.writeConn(draftRecord, c)
			w.finish()
			sum = d.sum(c)
		}
		d.sums = append(d.sums, sum)
	}
	w.flush()
	return piece, len(d.sums) <= int(s.conns.top)
}

// mayDraft reports whether c holds nothing but its TCB and its timer.
func mayDraft(c *conn, has parts) bool { return has&^busyPart == 0 && !c.state.ended() }

// saveDrafted saves a place for which a record was sent ahead.
func (w *saver) saveDrafted(c *conn, unchanged bool) {
	if unchanged {
		if w.confirmed++; w.conns+int(w.confirmed) >= pieceConns {
			w.endRun()
		}
		return
	}
	w.endRun()
	w.begin(withdrawnRecord)
	if w.end(); c.generation&1 == 1 {
		w.saveConn(c)
	}
}

// endRun writes the confirmations that have gathered. They must come before the next record.
func (w *saver) endRun() {
	if w.confirmed > 0 {
		w.begin(confirmedRecord)
		w.conns, w.confirmed = w.conns+int(w.number(w.confirmed)), 0
		w.end()
	}
}

func (r *restorer) restoreDraft(flow *seg.Flow, hash flowHash) {
	if !r.require(r.Draft != nil, "a connection comes ahead where none can") {
		return
	}
	if old, c, has := r.readConn(flow, hash, false); c != nil && r.require(mayDraft(c, has), "a busy connection comes ahead") {
		c.queued |= inDraft
		r.Draft.waiting = append(r.Draft.waiting, drafted{old, c.handle()})
	}
}

func (r *restorer) restoreVerdicts(n uint32, confirmed bool) {
	d := r.Draft
	if d == nil && r.Take != nil { // the draft went to another of the stacks that share the pieces
		return
	}
	if r.require(d != nil && uint(n) <= uint(len(d.waiting)), "a verdict has no connection") {
		for ; n > 0 && r.err == nil; n-- {
			r.restoreVerdict(d, confirmed)
		}
	}
}

func (r *restorer) restoreVerdict(d *Draft, confirmed bool) {
	if len(d.waiting)%prefetchAtOnce == 0 {
		r.s.prefetchDrafted(d.waiting[:prefetchAtOnce])
	}
	next := d.waiting[0]
	d.waiting = d.waiting[1:]
	switch c := r.s.lookup(next.now); {
	case !confirmed && c != nil:
		r.s.dropDrafted(c)
	case confirmed && r.require(c != nil, "a flow is there twice"):
		c.queued &^= inDraft
		r.announce(next.old, c)
	}
}

// displace reports whether a flow's owner was only a draft. The flow has then ended and
// come again, and the draft's verdict is yet to be read.
func (s *Stack) displace(o owner) bool {
	if o.isStub() || s.conns.at(o.conn()).queued&inDraft == 0 {
		return false
	}
	s.dropDrafted(s.conns.at(o.conn()))
	return true
}

func (s *Stack) dropDrafted(c *conn) {
	s.rekey(&c.flow, owner(c.ref), 0)
	s.setState(c, Closed)
	s.freeConn(c)
}
