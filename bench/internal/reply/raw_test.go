package reply

import (
	"bytes"
	"math/rand/v2"
	"testing"
)

func TestRawRepliesEndWhereAPlainSearchSays(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	text := func(n int) (b []byte) {
		for range n {
			b = append(b, "ab"[random.IntN(2)])
		}
		return b
	}
	for range 20_000 {
		stream, prefix, delimiter := text(40), text(random.IntN(4)), text(random.IntN(6))
		length := len(prefix) + 1 + random.IntN(30)
		wantEnd, want := length, Done
		if from := max(len(prefix)-len(delimiter), 0); len(delimiter) > 0 {
			at := bytes.Index(stream[from:], delimiter)
			if wantEnd = from + at + len(delimiter); at < 0 {
				wantEnd, want = len(stream), More
			}
		}
		if !bytes.HasPrefix(stream, prefix) {
			want = Invalid
		}

		var m Matcher
		shape, end, got := NewShape(prefix, delimiter, length), 0, More
		for end < len(stream) && got == More {
			var n int
			n, got = m.Feed(stream[end:min(end+1+random.IntN(9), len(stream))], shape)
			end += n
		}
		if got != want || want != Invalid && end != wantEnd {
			t.Fatalf("%s, from %q until %q or %d: result %d at %d, want %d at %d", stream, prefix, delimiter, length, got, end, want, wantEnd)
		}
	}
}
