package routing

import (
	"math/bits"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/seg"
)

// source4 follows Linux's inet_select_addr: the interface's first primary
// address, preferably on the gateway's subnet, or else another interface's.
func source4(addrs []address, index int, gateway netip.Addr, scope uint8) netip.Addr {
	var own, other netip.Addr
	for _, a := range addrs {
		switch {
		case !a.ip.Is4() || a.flags&unix.IFA_F_SECONDARY != 0 || a.scope > scope:
		case a.index == index && a.subnet.Contains(gateway):
			return a.ip
		case a.index == index && !own.IsValid():
			own = a.ip
		case a.scope != unix.RT_SCOPE_LINK && !other.IsValid():
			other = a.ip
		}
	}
	if own.IsValid() {
		return own
	}
	return other
}

// sources6 selects IPv6 source addresses (RFC 6724 §5). The rules that depend
// only on the destination's scope are applied in advance.
type sources6 struct {
	global, linkLocal []candidate
}

type candidate struct {
	addr     seg.Addr
	bits     uint8
	label    uint8
	favoured bool // rule 7: temporary or public, as the interface is set
}

func newSources6(l link, addrs []address) sources6 {
	return sources6{global: candidates(l, addrs, false), linkLocal: candidates(l, addrs, true)}
}

// candidates returns the addresses that tie under rules 2, 3 and 5, leaving
// out those that an earlier one would always beat.
func candidates(l link, addrs []address, linkLocal bool) []candidate {
	type class struct {
		subnet   netip.Prefix
		favoured bool
	}
	var best []candidate
	var bestScore int
	seen := map[class]bool{}
	for _, a := range addrs {
		if !a.ip.Is6() || a.ip.IsLoopback() || a.index != l.index && (linkLocal || isLinkLocal6(a.ip)) {
			continue
		}
		score := bit(isLinkLocal6(a.ip) == linkLocal)<<2 |
			bit(a.flags&(unix.IFA_F_DEPRECATED|unix.IFA_F_OPTIMISTIC) == 0)<<1 |
			bit(a.index == l.index)
		if score > bestScore {
			best, bestScore = nil, score
			clear(seen)
		}
		c := class{netip.PrefixFrom(a.ip, a.subnet.Bits()).Masked(), (a.flags&unix.IFA_F_TEMPORARY != 0) == l.preferTemporary}
		if score == bestScore && !seen[c] {
			seen[c] = true
			best = append(best, candidate{seg.AddrFrom(a.ip), uint8(a.subnet.Bits()), label(a.ip), c.favoured})
		}
	}
	return slices.Clip(best)
}

// choose applies rules 6 to 8. It returns zero if there is no address.
func (s *sources6) choose(dst *seg.Addr) (source seg.Addr) {
	ip, list := netip.AddrFrom16(*dst), s.global
	if ip.IsLinkLocalUnicast() {
		list = s.linkLocal
	}
	if len(list) == 1 {
		return list[0].addr
	}
	want, bestScore := label(ip), -1
	for i := range list {
		c := &list[i]
		if score := bit(c.label == want)<<9 | bit(c.favoured)<<8 | min(commonBits(&c.addr, dst), int(c.bits)); score > bestScore {
			source, bestScore = c.addr, score
		}
	}
	return source
}

// labelled lists the prefixes that Linux's default policy table sets apart
// from ordinary addresses (RFC 6724 §2.1).
var labelled = [...]netip.Prefix{
	netip.MustParsePrefix("fc00::/7"),
	netip.MustParsePrefix("fec0::/10"),
	netip.MustParsePrefix("2002::/16"),
	netip.MustParsePrefix("3ffe::/16"),
	netip.MustParsePrefix("2001::/32"),
	netip.MustParsePrefix("2001:10::/28"),
	netip.MustParsePrefix("::/96"),
}

func label(ip netip.Addr) uint8 {
	return uint8(1 + slices.IndexFunc(labelled[:], func(p netip.Prefix) bool { return p.Contains(ip) }))
}

func commonBits(a, b *seg.Addr) int {
	x, y := toUint128(a), toUint128(b)
	if x.hi != y.hi {
		return bits.LeadingZeros64(x.hi ^ y.hi)
	}
	return 64 + bits.LeadingZeros64(x.lo^y.lo)
}

func bit(b bool) int {
	if b {
		return 1
	}
	return 0
}
