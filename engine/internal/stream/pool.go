package stream

import (
	"math/bits"
	"sync"
	"sync/atomic"
)

const (
	smallestBuffer = 2 << 10
	bufferSizes    = 7

	// Limit is the most that a connection holds in each direction, beside TCP's own queues.
	Limit = smallestBuffer << (bufferSizes - 1)

	// earnRatio is how many bytes a buffer must have passed on for each byte of its
	// ring, once half of the pool is taken. Filling a slow peer's window earns nothing.
	earnRatio = 64
)

// Every buffer can have a ring of the smallest size, so none has to wait for another.
// Those count as part of their connections, and not of a Pool.
var smallestRings = sync.Pool{New: func() any { return new(make([]byte, smallestBuffer)) }}

// Pool bounds the larger rings of one worker's buffers, in use and spare together.
// Half of it is for any buffer, and the rest for those whose data moves.
type Pool struct {
	limit int
	used  atomic.Int64

	mu         sync.Mutex
	spare      [bufferSizes][]*[]byte
	spareBytes int
}

// NewPool returns a pool of up to limit bytes.
func NewPool(limit int) *Pool { return &Pool{limit: limit} }

// Used returns the bytes that buffers hold.
func (p *Pool) Used() int { return int(p.used.Load()) }

func classOf(size int) int { return bits.Len(uint(size-1) / smallestBuffer) }

// get returns a ring of more than have bytes, and as close to want as is allowed
// for a buffer that has passed on moved bytes. It returns nil if there is none.
func (p *Pool) get(have, want, moved int) *[]byte {
	if want > smallestBuffer {
		if ring := p.getLarger(max(have, smallestBuffer), want, moved); ring != nil {
			return ring
		}
	}
	if have > 0 {
		return nil
	}
	return smallestRings.Get().(*[]byte)
}

func (p *Pool) getLarger(than, want, moved int) *[]byte {
	p.mu.Lock()
	defer p.mu.Unlock()
	used := p.Used()
	allowed := max(p.limit/2-used, min(moved/earnRatio, (p.limit-used)/2))
	for class := classOf(want); smallestBuffer<<class > than; class-- {
		if size := smallestBuffer << class; size <= allowed {
			p.used.Add(int64(size))
			return p.take(class)
		}
	}
	return nil
}

func (p *Pool) take(class int) *[]byte {
	if len(p.spare[class]) > 0 {
		return p.takeSpare(class)
	}
	for other := range p.spare {
		for len(p.spare[other]) > 0 && p.Used()+p.spareBytes > p.limit {
			p.takeSpare(other)
		}
	}
	return new(make([]byte, smallestBuffer<<class))
}

func (p *Pool) takeSpare(class int) *[]byte {
	list := p.spare[class]
	last := len(list) - 1
	ring := list[last]
	list[last], p.spare[class] = nil, list[:last]
	p.spareBytes -= len(*ring)
	return ring
}

func (p *Pool) put(ring *[]byte) {
	size := len(*ring)
	if size == smallestBuffer {
		smallestRings.Put(ring)
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.spare[classOf(size)] = append(p.spare[classOf(size)], ring)
	p.spareBytes += size
	p.forget(size)
}

func (p *Pool) forget(size int) { p.used.Add(-int64(size)) }
