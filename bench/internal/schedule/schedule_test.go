package schedule

import (
	"testing"
	"time"
)

func TestRequestsFallDueAtEachStepsRate(t *testing.T) {
	s := New(2 * time.Second)
	s.Add(100, time.Second)
	s.Add(1000, 500*time.Millisecond)
	s.Add(10, time.Second)
	for _, c := range []struct {
		ms     int
		before uint64
		step   int
	}{{0, 0, -1}, {1000, 25, -1}, {2000, 100, 0}, {3000, 200, 1}, {3250, 450, 1}, {3500, 700, 2}, {4500, 710, 3}, {9000, 710, 3}} {
		if at := time.Duration(c.ms) * time.Millisecond; s.Before(at) != c.before || s.Step(at) != c.step {
			t.Errorf("at %v: %d requests and step %d, want %d and %d", at, s.Before(at), s.Step(at), c.before, c.step)
		}
	}
	for n := range uint64(710) {
		if due := s.Due(n); s.Before(due) != n || due >= s.End(s.Step(due)) {
			t.Fatalf("request %d is due at %v, after %d others", n, due, s.Before(due))
		}
	}
}
