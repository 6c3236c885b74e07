package link

import (
	"sync/atomic"
	"time"

	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

// Bulk is so much text in so little time, which is 250 Mbit/s. A busy machine gets
// little more than twice that through XDP.
const (
	bulkBytes  = 16 << 20
	bulkWithin = 536 * time.Millisecond
)

// AnyRateIsBulk is for tests, which cannot count on a speed.
var AnyRateIsBulk atomic.Bool

// LongFrame is the least length of a frame that a [Gauge] is told of.
const LongFrame = 1024

// usualTTL is what Linux and the engine send with.
const usualTTL = 64

// Gauge watches one worker's input from a veth for bulk that could have come in large packets.
type Gauge struct {
	Peer seg.MAC // the other end's, if it is known
	Bulk func()  // is called, on the worker, for each 16 MiB of it

	since tcb.Time
	bytes int
}

// Add counts a segment if a kernel has left its checksum unfinished, or the other end has
// sent it itself. What XDP redirects from a NIC is neither, and needs our XDP program.
func (g *Gauge) Add(now tcb.Time, in *seg.Segment) {
	if !in.Unfinished && (in.SrcMAC != g.Peer || in.TTL != usualTTL) {
		return
	}
	if now.Sub(g.since) > bulkWithin && !AnyRateIsBulk.Load() {
		g.since, g.bytes = now, 0
	}
	if g.bytes += len(in.Payload); g.bytes >= bulkBytes {
		g.since, g.bytes = now, 0
		g.Bulk()
	}
}
