package tcb

import "github.com/xdptcp/xdptcp/seg"

const (
	// crowded is the number of flows from which their state no longer stays in
	// a core's own cache.
	crowded = 4096

	prefetchAtOnce = 64
)

// Prefetch loads the state that a batch of frames is about to need, and has no
// other effect. With many connections each segment misses the cache on its table
// slot and then on its TCB; in these short loops the misses overlap.
func (s *Stack) Prefetch(frames [][]byte) {
	if len(frames) < 4 || s.conns.used()+s.stubs.used() < crowded {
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
	for i, h := range hashes[:n] {
		owners[i] = s.table.bucket(h).slots[h%bucketSlots].owner
	}
	for i, h := range hashes[:n] {
		slots := s.table.bucket(h).slots
		for at := h % bucketSlots; owners[i] != 0 && slots[at].hash != h; owners[i] = slots[at].owner {
			at = (at + 1) % bucketSlots
		}
	}
	s.touch(owners[:n])
}

// prefetchReady does the same for the connections that Output comes to next,
// which have left the cache again if they waited behind many others.
func (s *Stack) prefetchReady() {
	var owners [prefetchAtOnce]owner
	for i := range owners {
		owners[i] = owner(connRef(*s.ready.slot(s.ready.head + uint32(i))))
	}
	s.touch(owners[:])
}

// touch loads TCBs and stubs, and then the start of each send queue. On input that
// is the chunk which the ACK frees, and which the reply then takes.
func (s *Stack) touch(owners []owner) {
	var sum uint32
	for _, o := range owners {
		if o.isStub() {
			sum += uint32(s.stubs.at(o.stub()).sndNxt)
		} else if o != 0 {
			c := s.conns.at(o.conn()) // one field from each line
			sum += c.generation + c.cwnd + c.sndQueue.len + uint32(c.heardAt) + c.ssthresh
		}
	}
	for _, o := range owners {
		if o != 0 && !o.isStub() {
			if head := s.conns.at(o.conn()).sndQueue.head; head != 0 {
				sum += uint32(s.pool.at(head).end()) + s.pool.blocks.at(head.block()).vacant
			}
		}
	}
	s.prefetched += sum
}
