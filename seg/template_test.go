package seg

import (
	"bytes"
	"testing"

	"pgregory.net/rapid"
)

func TestTemplateBuildsWhatBuildDoes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := drawSegment(t)
		var template Template
		template.Set(&s)
		flags := s.Flags
		for left := rapid.IntRange(0, 3).Draw(t, "segments"); left >= 0; left-- {
			s.Payload, s.Flags, s.Unfinished = drawBytes(t, 0, 300), flags, rapid.Bool().Draw(t, "unfinished")
			if left > 0 {
				s.Flags &^= PSH | FIN
			}
			got := append(bytes.Repeat([]byte{0xa5}, template.Len()), s.Payload...)
			if n, want := template.Next(got, len(s.Payload), left == 0, s.Unfinished), build(s); !bytes.Equal(got[:n], want) {
				t.Fatalf("\n got %x\nwant %x", got[:n], want)
			}
			s.Seq = s.Seq.Add(uint32(len(s.Payload)))
		}
	})
}
