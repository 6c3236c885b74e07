package routing

import (
	"encoding/binary"
	"math"
	"net/netip"

	"github.com/xdptcp/xdptcp/seg"
)

// uint128 is a seg.Addr as a number.
type uint128 struct{ hi, lo uint64 }

func toUint128(a *seg.Addr) uint128 {
	return uint128{binary.BigEndian.Uint64(a[:8]), binary.BigEndian.Uint64(a[8:])}
}

func (a uint128) less(b uint128) bool { return a.hi < b.hi || a.hi == b.hi && a.lo < b.lo }

// block is a prefix in a form that is quick to match. The zero block holds
// every address.
type block struct{ first, mask uint128 }

func toBlock(p netip.Prefix) block {
	if !p.IsValid() {
		return block{}
	}
	addr, n := seg.AddrFrom(p.Masked().Addr()), p.Bits()+128-p.Addr().BitLen()
	const ones = uint64(math.MaxUint64)
	return block{toUint128(&addr), uint128{^(ones >> n), ^(ones >> max(n-64, 0))}}
}

func (b *block) contains(a uint128) bool {
	return a.hi&b.mask.hi == b.first.hi && a.lo&b.mask.lo == b.first.lo
}

// end returns the address after the block's last, if there is one.
func (b *block) end() (uint128, bool) {
	end := uint128{b.first.hi | ^b.mask.hi, (b.first.lo | ^b.mask.lo) + 1}
	if end.lo == 0 {
		end.hi++
	}
	return end, end != uint128{}
}

func hostPrefix(ip netip.Addr) netip.Prefix { return netip.PrefixFrom(ip, ip.BitLen()) }

func isLinkLocal(a *seg.Addr) bool { return a[0] == 0xfe && a[1]&0xc0 == 0x80 }

func isLinkLocal6(ip netip.Addr) bool { return ip.Is6() && ip.IsLinkLocalUnicast() }

// spans give a value to every address, so that a longest-prefix match is one
// binary search. They are sorted, and the first starts at zero.
type spans []span

// span covers the addresses from start up to the next span.
type span struct {
	start uint128
	value uint32
}

func (s spans) find(a uint128) uint32 {
	for len(s) > 1 {
		if half := len(s) / 2; a.less(s[half].start) {
			s = s[:half]
		} else {
			s = s[half:]
		}
	}
	return s[0].value
}

// flattener turns nested prefixes into spans. They must come sorted by address
// and then length, so that each is inside all that are still open.
type flattener struct {
	spans spans
	open  []openBlock
}

type openBlock struct {
	block
	value uint32
}

func newFlattener() *flattener { return &flattener{spans: spans{{}}, open: []openBlock{{}}} }

// add gives p a value, which may depend on that of the prefix around it.
func (f *flattener) add(p netip.Prefix, value func(outer uint32) uint32) {
	b := toBlock(p)
	for !f.innermost().contains(b.first) {
		f.closeInnermost()
	}
	f.open = append(f.open, openBlock{b, value(f.innermost().value)})
	f.begin(b.first)
}

func (f *flattener) finish() spans {
	for len(f.open) > 1 {
		f.closeInnermost()
	}
	return f.spans
}

func (f *flattener) innermost() *openBlock { return &f.open[len(f.open)-1] }

func (f *flattener) closeInnermost() {
	end, ok := f.innermost().end()
	if f.open = f.open[:len(f.open)-1]; ok {
		f.begin(end)
	}
}

// begin makes the innermost value apply from start on. Neighbouring spans with
// the same value merge.
func (f *flattener) begin(start uint128) {
	if last := len(f.spans) - 1; f.spans[last].start == start {
		f.spans = f.spans[:last]
	}
	if value := f.innermost().value; len(f.spans) == 0 || f.spans[len(f.spans)-1].value != value {
		f.spans = append(f.spans, span{start, value})
	}
}
