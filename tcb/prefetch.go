package tcb

import "github.com/xdptcp/xdptcp/seg"

const (
	// crowded is the number of flows from which their state no longer stays in
	// a core's own cache.
	crowded = 4096

	prefetchAtOnce = 64
	timersAtOnce   = 32
	savedAtOnce    = 32 // divides a slab's page
)

// lookahead has the TCBs that Prefetch found for a batch, in order. They are only
// hints, since any segment may be dropped or may end a connection.
type lookahead struct {
	conns     [prefetchAtOnce]connRef
	next, end uint32
	sum       uint32 // keeps loads from being optimised away
}

func (s *Stack) isCrowded() bool { return s.conns.used()+s.stubs.used() >= crowded }

// Prefetch loads the state that a batch of frames is about to need, and has no
// other effect. With many connections each segment misses the cache on its table
// slot and then on its TCB; in these short loops the misses overlap.
func (s *Stack) Prefetch(frames [][]byte) {
	a := &s.ahead
	if a.next, a.end = 0, 0; len(frames) < 4 || !s.isCrowded() {
		return
	}
	var (
		flow   seg.Flow
		hashes [prefetchAtOnce]flowHash
		owners [prefetchAtOnce]owner
		n      int
	)
	for _, frame := range frames[:min(len(frames), prefetchAtOnce)] {
		if seg.PeekFlow(frame, &flow) {
			hashes[n] = s.table.hash(&flow)
			n++
		}
	}
	s.touchSlots(hashes[:n])
	for i, h := range hashes[:n] {
		slots, at := s.table.bucket(h).slots, h%bucketSlots
		for slots[at].hash != h && slots[at].owner != 0 {
			at = (at + 1) % bucketSlots
		}
		if owners[i] = slots[at].owner; owners[i] != 0 && !owners[i].isStub() {
			a.conns[a.end] = owners[i].conn()
			a.end++
		}
	}
	s.touch(owners[:n])
	s.touchQueues(a.conns[:a.end])
}

// foreseen returns the owner of a flow if it is the next that Prefetch found, which
// spares a second search of the table, and otherwise zero.
func (s *Stack) foreseen(f *seg.Flow) owner {
	c := s.conns.at(s.ahead.conns[s.ahead.next%prefetchAtOnce])
	if !sameFlow(&c.flow, f) {
		return 0
	}
	if s.ahead.next++; c.state.ended() { // so is one that has been freed
		return 0
	}
	return owner(c.ref)
}

// prefetchReady is for the connections that Output comes to next, which have left
// the cache again if they waited behind many others.
func (s *Stack) prefetchReady() {
	var (
		owners [prefetchAtOnce]owner
		conns  [prefetchAtOnce]connRef
	)
	for i := range owners {
		conns[i] = connRef(*s.ready.slot(s.ready.head + uint32(i)))
		owners[i] = owner(conns[i])
	}
	s.touch(owners[:])
	s.touchQueues(conns[:])
}

// prefetchDue is for the timers that fire next. The end of TIME-WAIT also needs
// the stub's slot in the table.
func (s *Stack) prefetchDue() {
	var (
		owners     [timersAtOnce]owner
		hashes     [timersAtOnce]flowHash
		due, stubs int
	)
	w := &s.wheel
	for i, r := 0, w.timers.at(dueList).next; i < timersAtOnce && r != dueList; i++ {
		t := w.timers.at(r)
		if r = t.next; t.at <= w.now {
			owners[due] = t.owner
			due++
		}
	}
	s.touch(owners[:due])
	for _, o := range owners[:due] {
		if o.isStub() {
			hashes[stubs] = s.table.hash(s.flowOf(o))
			stubs++
		}
	}
	s.touchSlots(hashes[:stubs])
}

// prefetchFrom is for the TCBs that Save comes to next.
func (s *Stack) prefetchFrom(first connRef) {
	var owners [savedAtOnce]owner
	for i := range owners {
		owners[i] = owner(first) + owner(i)
	}
	s.touch(owners[:])
}

// prefetchDrafted loads only the first line, which is all that a confirmation needs.
func (s *Stack) prefetchDrafted(next []drafted) {
	var sum uint32
	for _, d := range next {
		sum += s.conns.at(connRef(d.now)).generation
	}
	s.ahead.sum += sum
}

func (s *Stack) touchSlots(hashes []flowHash) {
	var sum flowHash
	for _, h := range hashes {
		sum += s.table.bucket(h).slots[h%bucketSlots].hash
	}
	s.ahead.sum += uint32(sum)
}

// touch loads TCBs and stubs. The first pass is the shorter, so that more of the
// misses in the TLB overlap.
func (s *Stack) touch(owners []owner) {
	var sum uint32
	for _, o := range owners {
		if o.isStub() {
			sum += uint32(s.stubs.at(o.stub()).flow.Src[0])
		} else if o != 0 {
			sum += s.conns.at(o.conn()).generation
		}
	}
	for _, o := range owners {
		if o.isStub() {
			st := s.stubs.at(o.stub())
			sum += uint32(st.timer) + uint32(st.sentAt)
		} else if o != 0 {
			c := s.conns.at(o.conn()) // one field from each further line
			sum += c.cwnd + c.sndQueue.len + uint32(c.heardAt) + c.ssthresh
		}
	}
	s.ahead.sum += sum
}

// touchQueues loads the start of each send queue. On input that is the chunk which
// the ACK frees, and which the reply then takes.
func (s *Stack) touchQueues(conns []connRef) {
	var sum uint32
	for _, r := range conns {
		if head := s.conns.at(r).sndQueue.head; head != 0 {
			b := s.pool.blocks.at(head.block())
			sum += uint32(b.bytes[extents[head.place()].from]) + b.vacant
		}
	}
	s.ahead.sum += sum
}
