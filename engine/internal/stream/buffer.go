// Package stream has what a net.Conn needs between a worker and a goroutine.
package stream

import (
	"runtime"
	"time"
)

// restAfter is the silence after which a buffer has to earn its size again.
const restAfter = time.Second

// Buffer is a ring of bytes that takes its memory from a pool, and holds none
// while it is empty.
type Buffer struct {
	Pool *Pool

	ring       *[]byte
	start, len int

	moved    int // bytes passed on since the last rest, as far as that matters
	activeAt time.Duration
	cleanup  *runtime.Cleanup
}

// Write returns how much of p there was room for. An empty buffer always has some.
func (b *Buffer) Write(p []byte) int {
	if want := min(b.len+len(p), Limit); want > b.size() {
		b.grow(want)
	}
	if p = p[:min(len(p), b.size()-b.len)]; len(p) == 0 {
		return 0
	}
	ring := *b.ring
	n := copy(ring[(b.start+b.len)&(len(ring)-1):], p)
	copy(ring, p[n:])
	b.len += len(p)
	return len(p)
}

func (b *Buffer) size() int {
	if b.ring == nil {
		return 0
	}
	return len(*b.ring)
}

func (b *Buffer) grow(want int) {
	if ring := b.Pool.get(b.size(), want, b.moved); ring != nil {
		moved := b.moved
		n := b.Read(*ring)
		b.ring, b.len, b.moved = ring, n, moved
	}
}

// Roomy reports whether enough is free to be worth waking the writer.
func (b *Buffer) Roomy() bool { return b.len <= b.size()/2 }

// Touch tells the buffer that its connection is active.
func (b *Buffer) Touch(now time.Duration) {
	if now-b.activeAt > restAfter {
		b.moved = 0
	}
	b.activeAt = now
}

// Disown is for a buffer that will only be read from now on, and may be dropped
// instead. Its pool is then credited when the garbage collector finds the ring.
func (b *Buffer) Disown() {
	if b.size() > smallestBuffer {
		b.cleanup = new(runtime.AddCleanup(b.ring, b.Pool.forget, b.size()))
	}
}

// Front returns the first contiguous bytes of a buffer that is not empty.
func (b *Buffer) Front() []byte { return (*b.ring)[b.start:min(b.start+b.len, len(*b.ring))] }

// Peek returns a copy of the first n bytes, or of all if there are fewer.
func (b *Buffer) Peek(n int) []byte {
	if b.len == 0 {
		return nil
	}
	p := make([]byte, min(n, b.len))
	copy(p[copy(p, b.Front()):], *b.ring)
	return p
}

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
	b.moved = min(b.moved+n, earnRatio*Limit)
	b.Truncate(b.len - n)
}

// Truncate keeps the first n bytes, or all if there are fewer.
func (b *Buffer) Truncate(n int) {
	if b.len = min(b.len, n); b.len == 0 && b.ring != nil {
		if b.cleanup != nil {
			b.cleanup.Stop()
			b.cleanup = nil
		}
		b.Pool.put(b.ring)
		b.ring, b.start = nil, 0
	}
}
