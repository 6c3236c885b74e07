package haproxy

import (
	"encoding/binary"
	"math/bits"
	"net/netip"
	"strconv"
	"strings"
)

// addresses is a set of IP addresses: a binary tree that branches first on the family
// and then on each bit. Nil is the empty set, and sets are never changed.
type addresses struct{ halves [2]*addresses }

var (
	everyone = &addresses{}
	allIPv4  = fork(everyone, nil)
	allIPv6  = fork(nil, everyone)
)

func fork(low, high *addresses) *addresses {
	if low == high && (low == nil || low == everyone) {
		return low
	}
	return &addresses{[2]*addresses{low, high}}
}

func network(p netip.Prefix) *addresses {
	set, b := everyone, p.Addr().AsSlice()
	for i := p.Bits() - 1; i >= 0; i-- {
		if b[i/8]&(0x80>>(i%8)) == 0 {
			set = fork(set, nil)
		} else {
			set = fork(nil, set)
		}
	}
	if p.Addr().Is4() {
		return fork(set, nil)
	}
	return fork(nil, set)
}

func (a *addresses) half(i int) *addresses {
	if a == nil || a == everyone {
		return a
	}
	return a.halves[i]
}

func (a *addresses) union(b *addresses) *addresses {
	switch {
	case a == nil || b == everyone || a == b:
		return b
	case b == nil || a == everyone:
		return a
	}
	return fork(a.half(0).union(b.half(0)), a.half(1).union(b.half(1)))
}

func (a *addresses) within(b *addresses) *addresses {
	switch {
	case a == nil || b == everyone || a == b:
		return a
	case b == nil || a == everyone:
		return b
	}
	return fork(a.half(0).within(b.half(0)), a.half(1).within(b.half(1)))
}

func (a *addresses) without(b *addresses) *addresses {
	switch {
	case a == nil || b == everyone || a == b:
		return nil
	case b == nil:
		return a
	}
	return fork(a.half(0).without(b.half(0)), a.half(1).without(b.half(1)))
}

// prefixes returns the shortest list of networks that is the set.
func (a *addresses) prefixes() (list []netip.Prefix) {
	var walk func(set *addresses, b []byte, depth int)
	walk = func(set *addresses, b []byte, depth int) {
		switch set {
		case nil:
		case everyone:
			ip, _ := netip.AddrFromSlice(b)
			list = append(list, netip.PrefixFrom(ip, depth))
		default:
			walk(set.halves[0], b, depth+1)
			b[depth/8] ^= 0x80 >> (depth % 8)
			walk(set.halves[1], b, depth+1)
			b[depth/8] ^= 0x80 >> (depth % 8)
		}
	}
	walk(a.half(0), make([]byte, 4), 0)
	walk(a.half(1), make([]byte, 16), 0)
	return list
}

func (a *addresses) texts() (list []string) {
	for _, p := range a.prefixes() {
		if p.IsSingleIP() {
			list = append(list, p.Addr().String())
		} else {
			list = append(list, p.String())
		}
	}
	return list
}

// mappedIPv4 holds the IPv6 addresses that HAProxy compares IPv4 clients with.
var mappedIPv4 = netip.MustParsePrefix("::ffff:0:0/96")

// parseNetwork reads an address with an optional length or dotted mask.
func parseNetwork(text string) (set *addresses, ok bool) {
	host, mask, masked := strings.Cut(text, "/")
	ip, err := netip.ParseAddr(host)
	if err != nil || ip.Zone() != "" {
		return nil, false
	}
	length := ip.BitLen()
	if dotted, err := netip.ParseAddr(mask); err == nil && dotted.Is4() && ip.Is4() {
		m := binary.BigEndian.Uint32(dotted.AsSlice())
		if length = bits.OnesCount32(m); m<<length != 0 {
			return nil, false
		}
	} else if masked {
		if length, err = strconv.Atoi(mask); err != nil {
			return nil, false
		}
	}
	p, err := ip.Prefix(length)
	switch {
	case err != nil:
		return nil, false
	case p.Addr().Is4In6():
		return network(netip.PrefixFrom(p.Addr().Unmap(), length-mappedIPv4.Bits())), true
	case p.Overlaps(mappedIPv4):
		return network(p).union(allIPv4), true
	}
	return network(p), true
}
