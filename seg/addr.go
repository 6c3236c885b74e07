package seg

import (
	"encoding/binary"
	"math/bits"
	"net/netip"
)

// MAC is an Ethernet address.
type MAC [6]byte

// Tag is a VLAN tag as on the wire: the TPID in the high half and the TCI in
// the low. Zero means no tag.
type Tag uint32

// Link numbers the interfaces of a host that has several, from 0 to 63.
type Link uint8

// Addr is an IPv6 or IPv4-mapped address. Unlike [netip.Addr] it holds no
// pointer, so the garbage collector need not scan tables of them.
type Addr [16]byte

// AddrFrom converts ip, dropping its zone.
func AddrFrom(ip netip.Addr) Addr { return ip.As16() }

// IP converts a, unmapping an IPv4 address.
func (a Addr) IP() netip.Addr { return netip.AddrFrom16(a).Unmap() }

// Is4 reports whether a is an IPv4 address.
func (a *Addr) Is4() bool {
	return binary.LittleEndian.Uint64(a[:8]) == 0 && binary.LittleEndian.Uint32(a[8:12]) == 0xffff0000
}

// IsUnicast reports whether a can name one end of a connection on a link. It is
// false for unspecified, loopback and multicast addresses, 0.0.0.0/8 and
// 255.255.255.255. It cannot recognise a subnet's broadcast address.
func (a *Addr) IsUnicast() bool {
	if a.Is4() {
		return unicast4(a.get4())
	}
	return unicast6(get64(a[:], 0), get64(a[:], 8))
}

func unicast4(a uint32) bool {
	first := a >> 24
	return first != 0 && first != 127 && first>>4 != 0xe && a != 0xffffffff
}

// unicast6 also refuses IPv4-mapped addresses, which would alias IPv4 flows.
func unicast6(hi, lo uint64) bool {
	if hi == 0 {
		return lo > 1 && lo>>32 != 0xffff
	}
	return hi>>56 != 0xff
}

func (a *Addr) get4() uint32 { return get32(a[:], 12) }

// set4 adds the prefix, because the compiler splits an OR with a constant into
// narrow stores, and a wide load of those waits for them to reach the cache.
func (a *Addr) set4(ip uint32) {
	binary.LittleEndian.PutUint64(a[:8], 0)
	binary.LittleEndian.PutUint64(a[8:], uint64(bits.ReverseBytes32(ip))<<32+0xffff0000)
}

// Flow is one direction of a connection.
type Flow struct {
	Src, Dst         Addr
	SrcPort, DstPort uint16
}

// Reverse returns the opposite direction.
func (f *Flow) Reverse() Flow {
	return Flow{Src: f.Dst, Dst: f.Src, SrcPort: f.DstPort, DstPort: f.SrcPort}
}

// SourceRoute is an IPv4 loose or strict source route (RFC 791 §3.1): the
// intermediate hops in the order a segment visits them, without either end.
type SourceRoute struct {
	Len    uint8 // hops in use; zero means no source route
	Strict bool
	Hops   [9][4]byte
}

// Reverse returns the return route.
func (r *SourceRoute) Reverse() SourceRoute {
	back := SourceRoute{Len: r.Len, Strict: r.Strict}
	for i := range r.Len {
		back.Hops[i] = r.Hops[r.Len-1-i]
	}
	return back
}
