package link

import (
	"sync/atomic"
	"time"

	"github.com/xdptcp/xdptcp/tcb"
)

// Bulk is so much text in so little time, which is a gigabit a second.
const (
	bulkBytes  = 16 << 20
	bulkWithin = 134 * time.Millisecond
)

// AnyRateIsBulk is for tests, which cannot count on a speed.
var AnyRateIsBulk atomic.Bool

// Gauge watches one worker's input from one link for bulk.
type Gauge struct {
	Bulk func() // is called, on the worker, for each 16 MiB of it

	since tcb.Time
	bytes int
}

// Add counts text that has arrived.
func (g *Gauge) Add(now tcb.Time, bytes int) {
	if now.Sub(g.since) > bulkWithin && !AnyRateIsBulk.Load() {
		g.since, g.bytes = now, 0
	}
	if g.bytes += bytes; g.bytes >= bulkBytes {
		g.since, g.bytes = now, 0
		g.Bulk()
	}
}
