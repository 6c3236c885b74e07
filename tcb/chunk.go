package tcb

import (
	"encoding/binary"
	"math/bits"
)

// All buffer memory is in blocks of one size. A block is one chunk, or is carved
// into 4 or 16 smaller ones and is whole again once they are all free. So a short
// message costs little, and no size can keep memory that another needs.
const (
	// blockBytes is an odd number of cache lines, so that the first lines of
	// many blocks spread over all cache sets.
	blockBytes = 33 * 64

	chunkHeader = 8
	smallChunk  = 128
	mediumChunk = 512
	wholeChunk  = blockBytes - 12

	chunkData = wholeChunk - chunkHeader // the most that a chunk holds

	placeBits = 5
	maxBlocks = 1<<(32-placeBits) - 1
)

type blockRef uint32

type block struct {
	bytes [wholeChunk]byte

	// Only if it is carved.
	vacant     uint32   // a bit for each place that is free
	prev, next blockRef // among the blocks of its carving that have such a place
}

// chunkRef is a blockRef and a place in that block: 1 for all of it, 4 to 7 for
// a medium chunk, 8 to 11 for one that stands for a loan, and 16 to 31 for a small one.
type chunkRef uint32

const wholePlace = 1

func (r chunkRef) block() blockRef { return blockRef(r >> placeBits) }
func (r chunkRef) place() uint32   { return uint32(r % (1 << placeBits)) }

// carving is a way to divide a block.
type carving uint8

const (
	intoMedium carving = iota
	intoSmall
)

var (
	placesOf = [...]uint32{intoMedium: 0xf << 4, intoSmall: 0xffff << 16}

	extents = func() (of [1 << placeBits]struct{ from, to uint16 }) {
		of[wholePlace].to = wholeChunk
		for _, size := range [...]uint16{smallChunk, mediumChunk} {
			n := wholeChunk / size
			for i := range n {
				of[n+i].from, of[n+i].to = i*size, (i+1)*size
			}
		}
		copy(of[4+loanPlaces:], of[4:8])
		return of
	}()
)

func (r chunkRef) carving() carving { return carving(r >> (placeBits - 1) & 1) }

func (r chunkRef) size() int { return int(extents[r.place()].to - extents[r.place()].from) }

// chunk is a header and then room for data. It holds the octets c[start:end] of a queue.
type chunk []byte

func (c chunk) next() chunkRef { return chunkRef(binary.LittleEndian.Uint32(c)) }
func (c chunk) start() int     { return int(binary.LittleEndian.Uint16(c[4:6])) }
func (c chunk) end() int       { return int(binary.LittleEndian.Uint16(c[6:8])) }
func (c chunk) text() []byte   { return c[c.start():c.end():c.end()] }

// begin makes c the last of a queue, with n octets.
func (c chunk) begin(n int) {
	binary.LittleEndian.PutUint64(c, uint64(chunkHeader+n)<<48|chunkHeader<<32)
}

func (c chunk) setNext(r chunkRef) { binary.LittleEndian.PutUint32(c, uint32(r)) }
func (c chunk) setStart(at int)    { binary.LittleEndian.PutUint16(c[4:6], uint16(at)) }
func (c chunk) setEnd(at int)      { binary.LittleEndian.PutUint16(c[6:8], uint16(at)) }

// pool is the bounded memory behind all queues.
type pool struct {
	blocks slab[blockRef, block]
	loans  loans
	roomy  [len(placesOf)]blockRef // the first carved block with a vacant place

	// In octets.
	limit    int
	used     int // by blocks, reserved and borrowed
	borrowed int // by loans
	reserved int // for the application's own buffers
	chunked  int // by chunks

	skips uint64 // lets tests bound the work for a segment
}

func (p *pool) at(r chunkRef) chunk {
	e := &extents[r%(1<<placeBits)]
	return p.blocks.pages[r>>(placeBits+pageShift)][r>>placeBits%pageSize].bytes[e.from:e.to]
}

// alloc returns the smallest chunk that holds n octets, or else the largest. Its
// header is for the caller to write. The pool must not be exhausted.
func (p *pool) alloc(n int) chunkRef {
	switch {
	case n <= smallChunk-chunkHeader:
		p.chunked += smallChunk
		return p.carve(intoSmall)
	case n <= mediumChunk-chunkHeader:
		p.chunked += mediumChunk
		return p.carve(intoMedium)
	}
	r, _ := p.blocks.alloc()
	p.used += blockBytes
	p.chunked += wholeChunk
	return chunkRef(r)<<placeBits | wholePlace
}

func (p *pool) carve(how carving) chunkRef {
	r := p.roomy[how]
	if r == 0 {
		var b *block
		r, b = p.blocks.alloc()
		b.vacant, b.prev, b.next, p.roomy[how] = placesOf[how], 0, 0, r
		p.used += blockBytes
	}
	b := p.blocks.at(r)
	place := bits.TrailingZeros32(b.vacant)
	if b.vacant &= b.vacant - 1; b.vacant == 0 {
		p.unlink(how, b)
	}
	return chunkRef(r)<<placeBits | chunkRef(place)
}

func (p *pool) release(r chunkRef) {
	if p.chunked -= r.size(); r.place() != wholePlace {
		if r.isLoan() {
			r = p.endLoan(r)
		}
		b, how := p.blocks.at(r.block()), r.carving()
		if b.vacant == 0 {
			b.prev, b.next, p.roomy[how] = 0, p.roomy[how], r.block()
			if b.next != 0 {
				p.blocks.at(b.next).prev = r.block()
			}
		}
		if b.vacant |= 1 << r.place(); b.vacant != placesOf[how] {
			return
		}
		p.unlink(how, b)
	}
	p.blocks.release(r.block())
	p.used -= blockBytes
}

func (p *pool) unlink(how carving, b *block) {
	if b.prev == 0 {
		p.roomy[how] = b.next
	} else {
		p.blocks.at(b.prev).next = b.next
	}
	if b.next != 0 {
		p.blocks.at(b.next).prev = b.prev
	}
}
