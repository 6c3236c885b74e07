package seg

import (
	"encoding/binary"
	"math/bits"
)

// partial is an Internet checksum (RFC 1071) in the making: a sum of big-endian
// words whose carries have not been folded in. Terms are about 32 bits wide, so
// plain addition cannot overflow it.
type partial uint64

// halves turns eight bytes into a term.
func halves(w uint64) partial { return partial(w>>32) + partial(uint32(w)) }

// fold returns the 16-bit one's complement sum. Adding a word to its own
// rotation leaves the sum of its halves, with the end-around carry, on top.
func (p partial) fold() uint16 {
	w := uint32((uint64(p) + bits.RotateLeft64(uint64(p), 32)) >> 32)
	return uint16((w + bits.RotateLeft32(w, 16)) >> 16)
}

// checksum returns the value for a checksum field that was summed as zero.
func (p partial) checksum() uint16 { return ^p.fold() }

// valid reports whether data summed together with its checksum is intact.
func (p partial) valid() bool { return p.fold() == 0xffff }

const (
	sumBlock = 64 // bytes in one turn of the summing loops
	sumEnd   = 32 // the last bytes, which are summed without a loop
)

// endMask[n:] keeps the last n of sumEnd bytes. Its spare third saves bounds checks.
var endMask = func() (m [3 * sumEnd]byte) {
	for i := range sumEnd {
		m[sumEnd+i] = 0xff
	}
	return m
}()

// sum adds up b, padded with a zero byte if its length is odd. It works on
// little-endian words and swaps once at the end (RFC 1071 §2(B)).
func sum(b []byte) partial {
	if len(b) < sumEnd {
		return sumShort(b)
	}
	if len(b) >= sumBlock && len(b) >= vectorMin {
		return sumLong(b)
	}
	end := (*[sumEnd]byte)(b[len(b)-sumEnd:])
	var acc, carry uint64
	for len(b) > sumBlock {
		acc, carry = bits.Add64(acc, little64(b, 0), 0)
		acc, carry = bits.Add64(acc, little64(b, 8), carry)
		acc, carry = bits.Add64(acc, little64(b, 16), carry)
		acc, carry = bits.Add64(acc, little64(b, 24), carry)
		acc, carry = bits.Add64(acc, little64(b, 32), carry)
		acc, carry = bits.Add64(acc, little64(b, 40), carry)
		acc, carry = bits.Add64(acc, little64(b, 48), carry)
		acc, carry = bits.Add64(acc, little64(b, 56), carry)
		acc, _ = bits.Add64(acc, 0, carry)
		b = b[sumBlock:]
	}
	left := len(b)
	if left > sumEnd {
		acc, carry = bits.Add64(acc, little64(b, 0), 0)
		acc, carry = bits.Add64(acc, little64(b, 8), carry)
		acc, carry = bits.Add64(acc, little64(b, 16), carry)
		acc, carry = bits.Add64(acc, little64(b, 24), carry)
		acc, _ = bits.Add64(acc, 0, carry)
		left -= sumEnd
	}
	// The end is read with what precedes it masked out. If it starts at an odd
	// offset its bytes count swapped, and turning the total by one byte does that.
	mask, turn := (*[sumEnd]byte)(endMask[left&(2*sumEnd-1):]), left&1*8
	acc, carry = bits.Add64(bits.RotateLeft64(acc, turn), little64(end[:], 0)&little64(mask[:], 0), 0)
	acc, carry = bits.Add64(acc, little64(end[:], 8)&little64(mask[:], 8), carry)
	acc, carry = bits.Add64(acc, little64(end[:], 16)&little64(mask[:], 16), carry)
	acc, carry = bits.Add64(acc, little64(end[:], 24)&little64(mask[:], 24), carry)
	acc, _ = bits.Add64(acc, 0, carry)
	return halves(bits.ReverseBytes64(bits.RotateLeft64(acc, turn)))
}

func sumLong(b []byte) partial {
	n := len(b) &^ (sumBlock - 1)
	return halves(bits.ReverseBytes64(sumVector(b[:n]))) + sum(b[n:])
}

func sumShort(b []byte) partial {
	var acc uint64
	for ; len(b) >= 8; b = b[8:] {
		acc += uint64(halves(little64(b, 0)))
	}
	if len(b) >= 4 {
		acc, b = acc+uint64(binary.LittleEndian.Uint32(b)), b[4:]
	}
	if len(b) >= 2 {
		acc, b = acc+uint64(binary.LittleEndian.Uint16(b)), b[2:]
	}
	if len(b) >= 1 {
		acc += uint64(b[0])
	}
	return halves(bits.ReverseBytes64(acc))
}

func little64(b []byte, i int) uint64 { return binary.LittleEndian.Uint64(b[i : i+8]) }

// addAround adds with an end-around carry.
func addAround(a, b uint64) uint64 {
	a, carry := bits.Add64(a, b, 0)
	a, _ = bits.Add64(a, 0, carry)
	return a
}
