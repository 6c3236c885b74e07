package tcb

import "slices"

const (
	pageShift = 8
	pageSize  = 1 << pageShift

	// memoryPage is how far a CPU's prefetcher reads ahead. What two stacks write
	// must not share one, or their cores keep taking cache lines from each other.
	memoryPage = 4096
)

// slab stores values of a pointer-free type, which the garbage collector
// never scans, in pages that never move. The zero reference means none. It
// allocates only on reaching a new high-water mark.
type slab[R ~uint32, T any] struct {
	// A pointer to an array would be checked for nil by loading from its start, which
	// costs a cache line and a TLB entry of its own.
	pages [][]T

	free []R // last in, first out, so that reused values are still in cache
	top  R   // the highest reference ever given out
}

func (s *slab[R, T]) at(r R) *T { return &s.pages[r>>pageShift][r%pageSize] }

// alloc returns a value with whatever its last user left in it.
func (s *slab[R, T]) alloc() (R, *T) {
	if n := len(s.free); n > 0 {
		r := s.free[n-1]
		s.free = s.free[:n-1]
		return r, s.at(r)
	}
	s.top++
	if int(s.top>>pageShift) == len(s.pages) {
		s.grow()
	}
	return s.top, s.at(s.top)
}

// grow also makes room to release every value. The free list is empty now, so
// there is nothing to copy.
func (s *slab[R, T]) grow() {
	s.pages = append(s.pages, make([]T, pageSize))
	if values := len(s.pages) * pageSize; values > cap(s.free) {
		s.free = make([]R, 0, max(values+values/8, memoryPage/4))
	}
}

// reserve makes pages for n values, and writes to them so that the system has to map them.
func (s *slab[R, T]) reserve(n int) {
	for n > 0 && len(s.pages) <= n>>pageShift {
		page := make([]T, pageSize)
		s.pages = append(s.pages, page)
		clear(page)
	}
	s.free = slices.Grow(s.free, len(s.pages)*pageSize-len(s.free))
}

func (s *slab[R, T]) release(r R) { s.free = append(s.free, r) }

func (s *slab[R, T]) used() int { return int(s.top) - len(s.free) }

// fifo is a queue that grows to its high-water mark.
type fifo[T any] struct {
	ring       []T
	head, tail uint32
}

func (f *fifo[T]) len() int { return int(f.tail - f.head) }

func (f *fifo[T]) slot(i uint32) *T { return &f.ring[i&uint32(len(f.ring)-1)] }

// push returns the new last slot, with its old contents.
func (f *fifo[T]) push() *T {
	if f.len() == len(f.ring) {
		f.grow()
	}
	f.tail++
	return f.slot(f.tail - 1)
}

func (f *fifo[T]) front() *T { return f.slot(f.head) }

// pop returns the first slot, which is valid until the next push.
func (f *fifo[T]) pop() *T {
	f.head++
	return f.slot(f.head - 1)
}

func (f *fifo[T]) grow() {
	ring := make([]T, max(2*len(f.ring), memoryPage/8))
	n := f.len()
	for i := range n {
		ring[i] = *f.pop()
	}
	f.ring, f.head, f.tail = ring, 0, uint32(n)
}
