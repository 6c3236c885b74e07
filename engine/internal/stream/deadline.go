package stream

import (
	"sync"
	"time"
)

// Deadline is one that any number of goroutines wait for. The zero value has none.
type Deadline struct {
	mu    sync.Mutex
	at    time.Time
	timer *time.Timer
	alarm chan struct{} // nil until it is watched
}

// Set takes the zero time for none.
func (d *Deadline) Set(at time.Time) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.timer != nil {
		d.timer.Stop()
	}
	if d.at = at; !at.IsZero() {
		d.at = time.Now().Add(time.Until(at)) // on the clock that the timer follows
		d.timer = time.AfterFunc(time.Until(d.at), d.ring)
	}
}

func (d *Deadline) ring() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.alarm != nil {
		close(d.alarm)
		d.alarm = nil
	}
}

// Watch reports whether the deadline has passed, and returns a channel that is closed
// when it may have.
func (d *Deadline) Watch() (alarm <-chan struct{}, expired bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.alarm == nil {
		d.alarm = make(chan struct{})
	}
	return d.alarm, !d.at.IsZero() && time.Until(d.at) <= 0
}
