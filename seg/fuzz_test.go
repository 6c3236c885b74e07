package seg

import (
	"bytes"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

// FuzzParse tries each input as it is and with its checksums mended, without
// which few mutations would get past them.
func FuzzParse(f *testing.F) {
	for _, c := range frameCases() {
		f.Add(c.frame)
	}
	for _, w := range workloads() {
		w.Unfinished = true
		f.Add(build(w.Segment))
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		checkFrame(t, slices.Clip(frame), AllowUnfinished)
		checkFrame(t, slices.Clip(mend(slices.Clone(frame))), Strict)
	})
}

func checkFrame(t *testing.T, frame []byte, policy Checksums) {
	wantSameParse(t, frame, policy)
	var s Segment
	d := Parse(frame, &s, policy)
	if d.String() == "" {
		t.Fatalf("undefined result %d", d)
	}
	if d != OK {
		return
	}
	if !s.Src.IsUnicast() || !s.Dst.IsUnicast() || s.Src.Is4() != s.Dst.Is4() {
		t.Fatalf("accepted %v to %v", s.Src.IP(), s.Dst.IP())
	}
	wantParsed(t, frame, s)
	checkAgainstGopacket(t, frame, s)
	checkRebuild(t, s)
}

// checkAgainstGopacket demands that gopacket agree. It may fail to read only IP
// options, extension headers and Multipath TCP options, where it refuses much
// that TCP must ignore.
func checkAgainstGopacket(t *testing.T, frame []byte, s Segment) {
	packet := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
	want, isTCP := fromPacket(packet)
	// It may also take a Multipath option, and all after it, for padding.
	const kindMultipath = 30
	if isTCP && !bytes.HasPrefix(packet.Layer(layers.LayerTypeTCP).(*layers.TCP).Padding, []byte{kindMultipath}) {
		want.Route, want.Unfinished = s.Route, s.Unfinished
		wantEqual(t, s, want)
	}
	ip := frame[s.linkLen():]
	plain := ip[0] == 0x45 || !s.Src.Is4() && ip[6] == protoTCP
	if !isTCP && plain && s.ICMP.Type == 0 && !slices.Contains(ip, kindMultipath) {
		t.Fatalf("accepted what gopacket refuses: %v", packet)
	}
	if icmp, ok := packet.Layer(layers.LayerTypeICMPv4).(*layers.ICMPv4); ok && icmp.TypeCode != layers.CreateICMPv4TypeCode(s.ICMP.Type, s.ICMP.Code) {
		t.Fatalf("got %v, want %v", &s, icmp.TypeCode)
	}
	if icmp, ok := packet.Layer(layers.LayerTypeICMPv6).(*layers.ICMPv6); ok && icmp.TypeCode != layers.CreateICMPv6TypeCode(s.ICMP.Type, s.ICMP.Code) {
		t.Fatalf("got %v, want %v", &s, icmp.TypeCode)
	}
}

func checkRebuild(t *testing.T, s Segment) {
	if s.HeaderLen()+len(s.Payload) > 0xffff {
		return // aligning the options may outgrow the length field
	}
	wantSameBuild(t, s)
	frame := build(s)
	for range s.Route.Len {
		forward(frame[s.linkLen()-ipAt:])
	}
	// Options packed without NOPs can hold one SACK block more than Build's layout.
	if s.NumSACK > 0 && int(fixedLens[s.Options])+4+8*int(s.NumSACK) > 40 {
		s.NumSACK--
	}
	wantParsed(t, frame, s)
}
