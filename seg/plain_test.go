package seg

import (
	"bytes"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// wantSameParse holds Parse to parseAny, and the usual layouts of options to parseOptions.
func wantSameParse(t failer, frame []byte, policy Checksums) {
	got, want := used(), used()
	d, wantDrop := Parse(frame, &got, policy), parseAny(frame, &want, policy)
	if d != wantDrop {
		t.Fatalf("got %v, want %v: %x", d, wantDrop, frame)
	}
	var hint Flow
	peeked := PeekFlow(frame, &hint)
	if d != OK {
		return
	}
	wantEqual(t, got, want)
	ip := frame[got.linkLen():]
	if got.ICMP.Type != 0 || ip[0] != 0x45 && (got.Src.Is4() || ip[6] != protoTCP) {
		return
	}
	if !peeked || hint != got.Flow {
		t.Fatalf("peeked %v, want %v", hint, got.Flow)
	}
	tcp := frame[got.TCPOffset():]
	want.clearOptions()
	if d := want.parseOptions(tcp[tcpLen : tcp[12]>>4*4]); d != OK {
		t.Fatalf("accepted options that are %v: %x", d, frame)
	}
	wantEqual(t, got, want)
}

// wantSameBuild holds Build to buildAny, with the payload in its place.
func wantSameBuild(t failer, s Segment) {
	want := bytes.Repeat([]byte{0xa5}, s.HeaderLen()+len(s.Payload)+1)
	got := slices.Clone(want)
	wantLen := buildAny(want, &s)
	s.Payload = got[s.HeaderLen():][:copy(got[s.HeaderLen():], s.Payload)]
	if n := Build(got, &s); n != wantLen || !bytes.Equal(got, want) {
		t.Fatalf("\n got %d of %x\nwant %d of %x", n, got, wantLen, want)
	}
}

func TestPlainFramesAreBuiltLikeAny(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := drawSegment(t)
		s.Unfinished = rapid.Bool().Draw(t, "unfinished")
		wantSameBuild(t, s)
		s.Tags, s.NumSACK = [2]Tag{}, 0
		for s.Options = range Options(16) {
			wantSameBuild(t, s)
		}
	})
}

func TestPlainFramesAreParsedLikeAny(t *testing.T) {
	for _, c := range frameCases() {
		wantSameParse(t, c.frame, Strict)
	}
	for _, w := range workloads() {
		frame := build(w.Segment)
		for at := range w.HeaderLen() {
			wantSameParse(t, slices.Clip(frame[:at]), Strict)
			values := []byte{0, 1, 127, 223, 224, 240, 255}
			for bit := range 8 {
				values = append(values, frame[at]^1<<bit)
			}
			for _, value := range values {
				changed := slices.Clone(frame)
				changed[at] = value
				wantSameParse(t, changed, AllowUnfinished)
				wantSameParse(t, mend(changed), Strict)
			}
		}
	}
}
