// Package stream has what a net.Conn needs between a worker and a goroutine.
package stream

import (
	"math/bits"
	"sync"
)

const (
	smallestBuffer = 2 << 10
	bufferSizes    = 7

	// Limit is what a connection holds in each direction, beside TCP's own queues.
	Limit = smallestBuffer << (bufferSizes - 1)
)

var bufferPools [bufferSizes]sync.Pool

// Buffer is a ring of bytes that takes its memory from a pool, and holds none
// while it is empty.
type Buffer struct {
	ring       *[]byte
	start, len int
}

func poolFor(size int) (*sync.Pool, int) {
	class := bits.Len(uint(size-1) / smallestBuffer)
	return &bufferPools[class], smallestBuffer << class
}

// Write returns how much of p there was room for.
func (b *Buffer) Write(p []byte) int {
	if p = p[:min(len(p), Limit-b.len)]; len(p) == 0 {
		return 0
	}
	if b.ring == nil || b.len+len(p) > len(*b.ring) {
		b.grow(b.len + len(p))
	}
	ring := *b.ring
	n := copy(ring[(b.start+b.len)&(len(ring)-1):], p)
	copy(ring, p[n:])
	b.len += len(p)
	return len(p)
}

func (b *Buffer) grow(size int) {
	pool, size := poolFor(size)
	ring, _ := pool.Get().(*[]byte)
	if ring == nil {
		ring = new(make([]byte, size))
	}
	*b = Buffer{ring: ring, len: b.Read(*ring)}
}

// Front returns the first contiguous bytes of a buffer that is not empty.
func (b *Buffer) Front() []byte { return (*b.ring)[b.start:min(b.start+b.len, len(*b.ring))] }

// Len returns the number of bytes held.
func (b *Buffer) Len() int { return b.len }

// Read moves bytes to p, and returns how many.
func (b *Buffer) Read(p []byte) (n int) {
	for n < len(p) && b.len > 0 {
		copied := copy(p[n:], b.Front())
		b.Discard(copied)
		n += copied
	}
	return n
}

// Discard drops the first n bytes of a buffer that is not empty.
func (b *Buffer) Discard(n int) {
	b.start = (b.start + n) & (len(*b.ring) - 1)
	b.Truncate(b.len - n)
}

// Truncate keeps the first n bytes, or all if there are fewer.
func (b *Buffer) Truncate(n int) {
	if b.len = min(b.len, n); b.len == 0 && b.ring != nil {
		pool, _ := poolFor(len(*b.ring))
		pool.Put(b.ring)
		*b = Buffer{}
	}
}
