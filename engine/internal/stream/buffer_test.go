package stream

import (
	"bytes"
	"math/rand/v2"
	"testing"
)

func TestBufferIsABoundedQueueThatHoldsNothingWhenEmpty(t *testing.T) {
	source := rand.NewChaCha8([32]byte{})
	random := rand.New(source)
	var b Buffer
	var model []byte
	for range 5000 {
		p := make([]byte, random.IntN(1<<random.IntN(19)+1))
		switch random.IntN(5) {
		case 0, 1:
			_, _ = source.Read(p)
			if n := b.Write(p); n != min(len(p), Limit-len(model)) {
				t.Fatalf("took %d of %d bytes beside %d", n, len(p), len(model))
			} else {
				model = append(model, p[:n]...)
			}
		case 2, 3:
			n := b.Read(p)
			if !bytes.Equal(p[:n], model[:min(len(p), len(model))]) {
				t.Fatal("read other bytes than were written")
			}
			model = model[n:]
		default:
			b.Truncate(len(p))
			model = model[:min(len(p), len(model))]
		}
		if b.len != len(model) || (b.ring == nil) != (b.len == 0) {
			t.Fatalf("holds %d bytes in %p, want %d", b.len, b.ring, len(model))
		}
	}
}
