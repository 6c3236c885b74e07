// Package nlattr reads netlink attributes in place.
package nlattr

import (
	"encoding/binary"
	"iter"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/seg"
)

// Value is the value of an attribute. One that is missing or too short reads as zero.
type Value []byte

// All yields the attributes nested in v.
func (v Value) All() iter.Seq2[uint16, Value] {
	return func(yield func(uint16, Value) bool) {
		for record := range Records(v, unix.SizeofRtAttr) {
			if !yield(binary.NativeEndian.Uint16(record[2:])&nl.NLA_TYPE_MASK, record[unix.SizeofRtAttr:]) {
				return
			}
		}
	}
}

// Records splits b into aligned records that begin with a 16-bit length.
func Records(b []byte, headerLen int) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for rest := b; len(rest) >= headerLen; {
			n := int(binary.NativeEndian.Uint16(rest))
			if n < headerLen || n > len(rest) || !yield(rest[:n]) {
				return
			}
			rest = rest[min((n+3)&^3, len(rest)):]
		}
	}
}

// Get returns the first nested attribute of a kind.
func (v Value) Get(kind uint16) Value {
	for k, value := range v.All() {
		if k == kind {
			return value
		}
	}
	return nil
}

// Word returns the i-th 32-bit number in v.
func (v Value) Word(i int) uint32 {
	if len(v) < 4*i+4 {
		return 0
	}
	return binary.NativeEndian.Uint32(v[4*i:])
}

// Text returns v up to its first NUL.
func (v Value) Text() string { return unix.ByteSliceToString(v) }

// Half returns the i-th 16-bit number in v.
func (v Value) Half(i int) uint16 {
	if len(v) < 2*i+2 {
		return 0
	}
	return binary.NativeEndian.Uint16(v[2*i:])
}

// IsSet reports whether v is present and not zero.
func (v Value) IsSet() bool { return slices.ContainsFunc(v, func(b byte) bool { return b != 0 }) }

// IP returns an invalid address unless v is one.
func (v Value) IP() netip.Addr {
	ip, _ := netip.AddrFromSlice(v)
	return ip
}

// Prefix returns an invalid prefix for one that covers everything.
func (v Value) Prefix(bits uint8) netip.Prefix {
	if bits == 0 {
		return netip.Prefix{}
	}
	return netip.PrefixFrom(v.IP(), int(bits)).Masked()
}

// MAC returns v as an Ethernet address.
func (v Value) MAC() (mac seg.MAC) {
	copy(mac[:], v)
	return mac
}
