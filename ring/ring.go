package ring

import (
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// ring is this side of a single-producer, single-consumer queue shared with the
// kernel. Indexes run freely and wrap at 2^32.
//
// Go's atomics are sequentially consistent, which covers the acquire loads and
// release stores that net/xdp/xsk_queue.h asks for. The shared indexes bounce
// between cores, so each is read or written once a batch and copies serve in
// between.
type ring[T uint64 | unix.XDPDesc] struct {
	entries []T

	next      uint32 // the entry that this side writes or reads next
	published uint32 // this side's index as the kernel last got it
	kernel    uint32 // the kernel's index as last seen

	ours, theirs *atomic.Uint32 // producer and consumer, or the reverse
	flags        *atomic.Uint32
}

func (r *ring[T]) at(index uint32) *T { return &r.entries[index&uint32(len(r.entries)-1)] }

// push writes an entry, which the kernel sees only after publish.
func (r *ring[T]) push(entry T) {
	*r.at(r.next) = entry
	r.next++
}

// publish stores this side's index if it has moved, and reports whether it had.
// The store releases: a producer's entries and frames are written before the
// kernel can see the index, and a consumer's are read before the kernel can
// reuse their slots.
func (r *ring[T]) publish() bool {
	if r.next == r.published {
		return false
	}
	r.ours.Store(r.next)
	r.published = r.next
	return true
}

// refresh loads the kernel's index. The load acquires: entries and frames read
// after it are at least as new as the index.
func (r *ring[T]) refresh() uint32 {
	r.kernel = r.theirs.Load()
	return r.kernel
}

// resume takes up the indexes that another process has left.
func (r *ring[T]) resume() {
	r.next = r.ours.Load()
	r.published = r.next
	r.refresh()
}

// needsWakeup reports whether the driver has stopped watching the ring. Ask after
// publish, and never before: a driver that fell asleep between the question and
// the store would miss the entries. Only sequential consistency, not release and
// acquire, keeps that store ahead of this load.
func (r *ring[T]) needsWakeup() bool { return r.flags.Load()&unix.XDP_RING_NEED_WAKEUP != 0 }
