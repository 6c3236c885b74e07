package tcb

import (
	"hash/maphash"
	"testing"
)

var historySeed = maphash.MakeSeed()

// History is a digest of the states that stacks have gone through. It must not
// depend on General, which has them take no shortcuts.
type History struct {
	General          bool
	Digest           uint64
	Predicted, Whole uint64 // the most shortcuts that a stack has taken
}

// Record adds the state of s.
func (h *History) Record(s *Stack) {
	s.noShortcuts = h.General
	h.Predicted, h.Whole = max(h.Predicted, s.shortcuts.in), max(h.Whole, s.shortcuts.out)
	h.add(maphash.Comparable(historySeed, s.stats))
	h.add(maphash.Comparable(historySeed, [...]int{
		s.pool.used, s.pool.chunked, s.unread, s.burst, s.ready.len(), s.pending.len(), int(s.Deadline()),
	}))
	for c := s.Next(0); c != 0; c = s.Next(c) {
		h.add(maphash.Comparable(historySeed, *s.lookup(c)))
	}
}

func (h *History) add(v uint64) { h.Digest = maphash.Comparable(historySeed, [2]uint64{h.Digest, v}) }

func TestRequestsAndRepliesTakeTheShortcuts(t *testing.T) {
	w := newMemoryWorker(t, 2*speedBatch)
	w.s.shortcuts.in = 0 // the handshakes
	w.serve(10 * speedBatch)
	wantEqual(t, "predicted requests", w.s.shortcuts.in, 10*speedBatch)
	wantEqual(t, "replies sent whole", w.s.shortcuts.out, 10*speedBatch)
}

func TestRoutesThatChangeDuringAHandshakeAreFollowed(t *testing.T) {
	d := newDialogue(t, fixture{})
	d.reach(Listen).send("<SEQ=0><CTL=SYN>")
	d.expect("SYN", "<CTL=SYN,ACK>")
	d.path.MAC[5]++
	d.s.RoutesChanged()
	d.send("<SEQ=1><ACK=1>")
	c := d.s.lookup(d.s.Next(0))
	wantEqual(t, "next hop", c.hop.mac, d.path.MAC)
}
