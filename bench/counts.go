package bench

import (
	"cmp"
	"errors"
	"syscall"

	"github.com/xdptcp/xdptcp/bench/internal/latency"
)

type cause uint8

const (
	refused cause = iota
	connectTimeout
	unreachable
	noLocalPort
	localLimit
	reset
	closedEarly
	replyTimeout
	badReply
	httpStatus
	notSent
	numCauses
)

var causeNames = [numCauses]string{
	"refused", "connect_timeout", "unreachable", "no_local_port", "local_limit",
	"reset", "closed_early", "reply_timeout", "bad_reply", "http_status", "not_sent",
}

func causeOf(err error) cause {
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		return refused
	case errors.Is(err, syscall.ECONNRESET):
		return reset
	case errors.Is(err, syscall.ETIMEDOUT):
		return replyTimeout
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		return noLocalPort
	case errors.Is(err, syscall.ENOBUFS):
		return localLimit
	}
	return unreachable
}

// counts are totals since the start of the run.
type counts struct {
	requests, opened uint64
	sent, received   int64 // bytes of the streams
	established      int   // now
	errors           [numCauses]uint64

	unanswered uint64            // latencies that are the waits of failures
	held       [numLimits]uint64 // requests that could not leave when they were due
	lingered   float64           // seconds that connections spent in that state
	yielded    float64           // seconds that lanes waited for slower ones
	kept       uint64            // connections that were held
}

func (c *counts) allErrors() (n uint64) {
	for _, e := range c.errors {
		n += e
	}
	return n
}

// contact is what a target has done so far.
type contact struct {
	index                    int32 // in Config.Targets
	answered                 bool
	served                   bool  // with a status below 400
	failure                  error // the latest
	requests, opened, errors uint64
	received                 int64
	latency                  *latency.Histogram // nil if it is the only target
}

// add leaves out the latency, which is wanted only at the end.
func (c *contact) add(other *contact) {
	c.answered, c.served, c.failure = c.answered || other.answered, c.served || other.served, cmp.Or(other.failure, c.failure)
	c.requests, c.opened, c.errors = c.requests+other.requests, c.opened+other.opened, c.errors+other.errors
	c.received += other.received
}

// tally is a generator's report, or the sum of all.
type tally struct {
	counts
	latency, ramp latency.Histogram // since the last tally: after the ramp, and during it
}

func (t *tally) add(other *tally) {
	t.requests, t.opened = t.requests+other.requests, t.opened+other.opened
	t.sent, t.received = t.sent+other.sent, t.received+other.received
	t.established += other.established
	t.unanswered, t.lingered, t.kept = t.unanswered+other.unanswered, t.lingered+other.lingered, t.kept+other.kept
	t.yielded += other.yielded
	for i, n := range other.errors {
		t.errors[i] += n
	}
	for i, n := range other.held {
		t.held[i] += n
	}
	t.latency.Add(&other.latency)
	t.ramp.Add(&other.ramp)
}

// stepTally is about the requests that were due in a step, whenever they ended.
type stepTally struct {
	requests, errors uint64
	latency          latency.Histogram
	replies          uint64 // that arrived during the step, whenever they were due
}

func (t *stepTally) add(other *stepTally) {
	t.requests, t.errors, t.replies = t.requests+other.requests, t.errors+other.errors, t.replies+other.replies
	t.latency.Add(&other.latency)
}
