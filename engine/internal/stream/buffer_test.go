package stream

import (
	"bytes"
	"math/rand/v2"
	"runtime"
	"testing"
	"time"
)

func TestBufferIsABoundedQueueThatHoldsNothingWhenEmpty(t *testing.T) {
	source := rand.NewChaCha8([32]byte{})
	random := rand.New(source)
	b := Buffer{Pool: NewPool(4 * Limit)}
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

func TestStalledBuffersLeaveRoomForOneThatMoves(t *testing.T) {
	pool, data := NewPool(16*Limit), make([]byte, Limit)
	for range 1000 {
		stalled := Buffer{Pool: pool}
		for moved := 0; moved < 128<<10; moved += stalled.Read(data) { // its peer's window
			stalled.Write(data)
		}
		if stalled.Write(data) == 0 {
			t.Fatal("an empty buffer took nothing")
		}
	}
	b := Buffer{Pool: pool}
	for moved := 0; moved < earnRatio*Limit; moved += b.Read(data) {
		b.Write(data)
	}
	if n := b.Write(data); n != Limit {
		t.Errorf("a buffer that moves took %d bytes", n)
	}
	b.Truncate(0)
	b.Touch(time.Minute)
	if n := b.Write(data); n != smallestBuffer {
		t.Errorf("after a rest it took %d bytes", n)
	}
}

func TestPoolKeepsToItsLimit(t *testing.T) {
	random, pool, data := rand.New(rand.NewPCG(1, 1)), NewPool(8*Limit), make([]byte, Limit)
	buffers := make([]Buffer, 100)
	for range 50_000 {
		b := &buffers[random.IntN(len(buffers))]
		b.Pool, b.moved = pool, random.IntN(earnRatio*Limit)
		if random.IntN(2) == 0 {
			b.Write(data[:Limit>>random.IntN(10)])
		} else {
			b.Truncate(0)
		}
		held := 0
		for _, b := range buffers {
			if b.size() > smallestBuffer {
				held += b.size()
			}
		}
		if held != pool.Used() || held+pool.spareBytes > pool.limit {
			t.Fatalf("buffers hold %d bytes, and the pool counts %d and keeps %d", held, pool.Used(), pool.spareBytes)
		}
	}
}

func TestDisownedBuffersAreCreditedOnce(t *testing.T) {
	pool := NewPool(16 * Limit)
	for i := range 4 {
		b := Buffer{Pool: pool}
		b.Write(make([]byte, Limit))
		if b.Disown(); i%2 == 0 {
			b.Truncate(0)
		}
	}
	for end := time.Now().Add(time.Minute); pool.Used() != 0; runtime.GC() {
		if time.Now().After(end) {
			t.Fatalf("%d bytes are still counted", pool.Used())
		}
	}
}
