package nic

import (
	"encoding/hex"
	"errors"
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/seg"
)

// The key and vectors of Microsoft's "Verifying the RSS Hash Calculation".
var (
	verificationKey, _ = hex.DecodeString("6d5a56da255b0ec24167253d43a38fb0d0ca2bcbae7b30b477cb2da38030f20c6a42b73bbeac01fa")

	verificationHashes = map[seg.Flow]uint32{
		flow("66.9.149.187:2794", "161.142.100.80:1766"):                                        0x51ccc178,
		flow("199.92.111.2:14230", "65.69.140.83:4739"):                                         0xc626b0ea,
		flow("24.19.198.95:12898", "12.22.207.184:38024"):                                       0x5c2b394a,
		flow("38.27.205.30:48228", "209.142.163.6:2217"):                                        0xafc7327f,
		flow("153.39.163.191:44251", "202.188.127.2:1303"):                                      0x10e828a2,
		flow("[3ffe:2501:200:1fff::7]:2794", "[3ffe:2501:200:3::1]:1766"):                       0x40207d3d,
		flow("[3ffe:501:8::260:97ff:fe40:efab]:14230", "[ff02::1]:4739"):                        0xdde51bbf,
		flow("[3ffe:1900:4545:3:200:f8ff:fe21:67cf]:44251", "[fe80::200:f8ff:fe21:67cf]:38024"): 0x02d1feef,
	}
)

func flow(from, to string) seg.Flow {
	src, dst := netip.MustParseAddrPort(from), netip.MustParseAddrPort(to)
	return seg.Flow{Src: seg.AddrFrom(src.Addr()), Dst: seg.AddrFrom(dst.Addr()), SrcPort: src.Port(), DstPort: dst.Port()}
}

func TestToeplitzVectors(t *testing.T) {
	table := []uint32{7, 6, 5, 4, 3, 2, 1, 0}
	r := NewRSS(verificationKey, table, NoTransform)
	for flow, want := range verificationHashes {
		if got := r.hash(&flow); got != want || r.Queue(&flow) != int(table[want%8]) {
			t.Errorf("from %v: hash %#x and queue %d, want hash %#x", flow.Src.IP(), got, r.Queue(&flow), want)
		}
		if n := testing.AllocsPerRun(10, func() { r.Queue(&flow) }); n != 0 {
			t.Errorf("%v allocations", n)
		}
	}
}

func TestSymmetricTransforms(t *testing.T) {
	plain := NewRSS(verificationKey, []uint32{0}, NoTransform)
	for transform, first := range map[Transform]func(a, b uint16) uint16{
		SymmetricXOR:   func(a, b uint16) uint16 { return a ^ b },
		SymmetricORXOR: func(a, b uint16) uint16 { return a | b },
	} {
		r := NewRSS(verificationKey, []uint32{0}, transform)
		for flow := range verificationHashes {
			want, back := flow, flow.Reverse()
			want.SrcPort, want.DstPort = first(flow.SrcPort, flow.DstPort), flow.SrcPort^flow.DstPort
			for i := 16 - flow.Src.IP().BitLen()/8; i < 16; i++ {
				want.Src[i], want.Dst[i] = byte(first(uint16(flow.Src[i]), uint16(flow.Dst[i]))), flow.Src[i]^flow.Dst[i]
			}
			if got := r.hash(&flow); got != plain.hash(&want) || got != r.hash(&back) {
				t.Errorf("transform %d from %v: %#x, back %#x, want %#x", transform, flow.Src.IP(), got, r.hash(&back), plain.hash(&want))
			}
		}
	}
}

// rssDriver answers ETHTOOL_GRSSH as the kernel does.
func rssDriver(table []uint32, function, transform byte) func([]byte) error {
	return func(b []byte) error {
		entries, keyLen := int(native.Uint32(b[8:])), int(native.Uint32(b[12:]))
		sizesOnly := entries == 0 && keyLen == 0
		if native.Uint32(b) != unix.ETHTOOL_GRSSH || !sizesOnly && (entries != len(table) || keyLen != len(verificationKey)) ||
			!slices.Equal(b[18:24], make([]byte, 6)) {
			return unix.EINVAL
		}
		native.PutUint32(b[8:], uint32(len(table)))
		native.PutUint32(b[12:], uint32(len(verificationKey)))
		b[16], b[17] = function, transform
		if !sizesOnly {
			for i, queue := range table {
				native.PutUint32(b[24+4*i:], queue)
			}
			copy(b[24+4*len(table):], verificationKey)
		}
		return nil
	}
}

func TestReadRSS(t *testing.T) {
	table := []uint32{0, 1, 2, 300}
	r, err := readRSS(rssDriver(table, 1, 2))
	check(t, err)
	if !slices.Equal(r.Table, table) || !slices.Equal(r.Key, verificationKey) || r.Transform != SymmetricORXOR {
		t.Errorf("table %v, key %x, transform %d", r.Table, r.Key, r.Transform)
	}
	for name, driver := range map[string]func([]byte) error{
		"another hash":      rssDriver(table, 2, 0),
		"another transform": rssDriver(table, 1, 4),
		"no table":          rssDriver(nil, 1, 0),
		"no support":        func([]byte) error { return errors.ErrUnsupported },
	} {
		if r, err := readRSS(driver); r != nil || err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
}
