package tcb

import (
	"net/netip"
	"testing"

	"github.com/xdptcp/xdptcp/seg"
)

// nearFlows returns a flow of each family, and all that differ from one in one bit.
func nearFlows() []seg.Flow {
	var flows []seg.Flow
	for _, pair := range [][2]string{{"198.18.0.1", "198.18.0.2"}, {"2001:db8::1", "2001:db8::2"}} {
		f := seg.Flow{Src: seg.AddrFrom(netip.MustParseAddr(pair[0])), Dst: seg.AddrFrom(netip.MustParseAddr(pair[1])), SrcPort: 1, DstPort: 2}
		flows = append(flows, f, f.Reverse())
		for bit := range 128 {
			src, dst := f, f
			src.Src[bit/8] ^= 1 << (bit % 8)
			dst.Dst[bit/8] ^= 1 << (bit % 8)
			flows = append(flows, src, dst)
		}
		for bit := range 16 {
			src, dst := f, f
			src.SrcPort ^= 1 << bit
			dst.DstPort ^= 1 << bit
			flows = append(flows, src, dst)
		}
	}
	return flows
}

func TestEveryInputOfTheKeyedFunctionCounts(t *testing.T) {
	seen := map[uint64]bool{}
	for _, secret := range [][16]byte{{1}, {15: 1}} {
		var p prf
		p.init(&secret)
		for _, f := range nearFlows() {
			for _, v := range [...]uint64{p.of(&f, forNumbers, 0), p.of(&f, forCookie, 0), p.of(&f, forCookie, 1), p.of(&f, forCookie, 1<<63)} {
				if seen[v] {
					t.Fatalf("%v gives a value that other input gave", f)
				}
				seen[v] = true
			}
		}
	}
}
