package tcb

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

// purpose keeps the uses of one secret apart.
type purpose uint8

const (
	forNumbers purpose = iota
	forCookie
)

// prf is F() of RFC 9293 §3.4.1 (MUST-9): AES under the secret, chained as in CBC-MAC
// where one block is too little. That is a pseudorandom function as long as no message
// is the start of another, and here the first block tells how many follow.
type prf struct {
	aes   cipher.Block
	block [aes.BlockSize]byte // a local one would escape to the heap
}

func (p *prf) init(secret *[16]byte) {
	p.aes, _ = aes.NewCipher(secret[:]) // it fails only for a wrong length
}

func (p *prf) chain(a, b uint64) {
	first, second := p.block[:8], p.block[8:]
	binary.LittleEndian.PutUint64(first, binary.LittleEndian.Uint64(first)^a)
	binary.LittleEndian.PutUint64(second, binary.LittleEndian.Uint64(second)^b)
	p.aes.Encrypt(p.block[:], p.block[:])
}

// of returns 64 bits for a flow. Only a cookie has anything extra.
func (p *prf) of(f *seg.Flow, why purpose, extra uint64) uint64 {
	const ipv6 = 1 << 40
	head := uint64(why)<<32 | uint64(portsOf(f))
	p.block = [aes.BlockSize]byte{}
	if f.Src.Is4() && f.Dst.Is4() {
		p.chain(head, lower(&f.Src)>>32|lower(&f.Dst)>>32<<32)
	} else {
		p.chain(head|ipv6, 0)
		p.chain(upper(&f.Src), lower(&f.Src))
		p.chain(upper(&f.Dst), lower(&f.Dst))
	}
	if why == forCookie {
		p.chain(extra, 0)
	}
	return binary.LittleEndian.Uint64(p.block[:])
}

// initialNumbers returns the ISS (MUST-8, SHLD-1) and the offset that hides the
// timestamp clock (RFC 7323 §7.1). Both only grow for one flow, which lets the
// peer tell its incarnations apart.
func (s *Stack) initialNumbers(f *seg.Flow) (seg.Seq, seg.Timestamp) {
	sum := s.prf.of(f, forNumbers, 0)
	clock := uint32(s.now / Time(4*time.Microsecond))
	return seg.Seq(sum).Add(clock), seg.Timestamp(sum >> 32)
}

// timestamp reads the timestamp clock, which ticks once a millisecond.
func (t Time) timestamp(offset seg.Timestamp) seg.Timestamp {
	return seg.Timestamp(uint64(t)/uint64(time.Millisecond)) + offset
}
