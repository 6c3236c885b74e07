// Package schedule says when the requests of an open loop are due.
package schedule

import (
	"math"
	"sort"
	"time"
)

type step struct {
	rate  float64
	from  time.Duration
	first float64 // how many requests come before it
}

// Schedule is a ramp from zero to the first step's rate, and then the steps.
type Schedule struct {
	ramp, end time.Duration
	steps     []step
	total     float64
}

// New returns a schedule that needs at least one [Schedule.Add].
func New(ramp time.Duration) *Schedule { return &Schedule{ramp: ramp, end: ramp} }

// Add appends a step of so many requests a second.
func (s *Schedule) Add(rate float64, d time.Duration) {
	if len(s.steps) == 0 {
		s.total = rate * s.ramp.Seconds() / 2
	}
	s.steps = append(s.steps, step{rate, s.end, s.total})
	s.end, s.total = s.end+d, s.total+rate*d.Seconds()
}

// Due returns when request n is due. The first is request 0.
func (s *Schedule) Due(n uint64) time.Duration {
	count := float64(n)
	at := &s.steps[sort.Search(len(s.steps)-1, func(i int) bool { return s.steps[i+1].first > count })]
	if count < at.first {
		return duration(math.Sqrt(2 * count / at.rate * s.ramp.Seconds()))
	}
	return at.from + duration((count-at.first)/at.rate)
}

func duration(seconds float64) time.Duration {
	return time.Duration(min(seconds, 1e9) * float64(time.Second))
}

// Before returns the number of requests that are due before a time.
func (s *Schedule) Before(t time.Duration) uint64 {
	t = min(t, s.end)
	// Searching agrees with Due whatever the rounding.
	return uint64(sort.Search(int(min(s.total+2, 1<<62)), func(n int) bool { return s.Due(uint64(n)) >= t }))
}

// Step returns the step that a time lies in. For the ramp it returns -1, and
// for the time after the end the number of steps.
func (s *Schedule) Step(t time.Duration) int {
	if t >= s.end {
		return len(s.steps)
	}
	return sort.Search(len(s.steps), func(i int) bool { return s.steps[i].from > t }) - 1
}

// End returns when a step ends, or the ramp for -1.
func (s *Schedule) End(index int) time.Duration {
	if index+1 < len(s.steps) {
		return s.steps[index+1].from
	}
	return s.end
}
