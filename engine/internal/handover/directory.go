// Package handover finds the worker that holds a flow, and carries frames to it.
package handover

import (
	"hash/maphash"
	"math/bits"
	"sync/atomic"

	"github.com/xdptcp/xdptcp/seg"
)

// Directory tells other workers which flows this one holds. Only its owner
// writes to it, and others read it only for a flow that they don't know, so
// opening and closing take no lock. It may claim a flow wrongly, which costs a
// hand-over, but never denies one that is held.
type Directory struct {
	seed    maphash.Seed
	buckets []directoryBucket

	gathering bool
	gathered  []Print
}

// directoryBucket is one cache line.
type directoryBucket struct {
	prints   [15]atomic.Uint32
	overflow atomic.Uint32 // flows for which there was no room
}

// Print is a flow's fingerprint.
type Print uint64

// MakeRoom sizes the directory so that under 1% of buckets overflow when full.
// Its pages cost nothing until they are touched.
func (d *Directory) MakeRoom(flows int) { d.buckets = make([]directoryBucket, flows/8+1) }

// Touch takes the page faults that so many flows would, if they are many.
func (d *Directory) Touch(flows int) {
	const bucketsInAPage = 64
	for i := 0; i < len(d.buckets) && flows > len(d.buckets)/bucketsInAPage; i += bucketsInAPage {
		d.buckets[i].overflow.Add(0)
	}
}

// Print is the same in every directory of a [Circle].
func (d *Directory) Print(f *seg.Flow) Print { return Print(maphash.Comparable(d.seed, *f)) }

func (d *Directory) locate(p Print) (*directoryBucket, uint32) {
	i, _ := bits.Mul64(uint64(p), uint64(len(d.buckets)))
	return &d.buckets[i], max(uint32(p), 1)
}

// Track suits tcb.Config.Track.
func (d *Directory) Track(f *seg.Flow, held bool) {
	switch p := d.Print(f); {
	case !held:
		d.Remove(p)
	case d.gathering:
		d.gathered = append(d.gathered, p)
	default:
		d.Add(p)
	}
}

// Gather runs open, and claims the flows that it has opened, none of which it may end,
// all together, so that their cache misses overlap. A nil directory only runs it.
func (d *Directory) Gather(open func()) {
	if d == nil {
		open()
		return
	}
	d.gathering, d.gathered = true, d.gathered[:0]
	open()
	d.gathering = false
	for _, p := range d.gathered {
		b, _ := d.locate(p)
		b.overflow.Load()
	}
	for _, p := range d.gathered {
		d.Add(p)
	}
}

// Add claims a flow, once for each call.
func (d *Directory) Add(p Print) {
	if b, short := d.locate(p); !b.replace(0, short) {
		b.overflow.Add(1)
	}
}

// Remove undoes one Add.
func (d *Directory) Remove(p Print) {
	if b, short := d.locate(p); !b.replace(short, 0) {
		b.overflow.Add(^uint32(0))
	}
}

func (b *directoryBucket) replace(from, to uint32) bool {
	for i := range b.prints {
		if b.prints[i].Load() == from {
			b.prints[i].Store(to)
			return true
		}
	}
	return false
}

func (d *Directory) claims(p Print) bool {
	b, short := d.locate(p)
	for i := range b.prints {
		if b.prints[i].Load() == short {
			return true
		}
	}
	return b.overflow.Load() != 0
}

// Circle is the directories of all workers, by index.
type Circle []Directory

// NewCircle returns directories that have no room yet.
func NewCircle(workers int) Circle {
	c, seed := make(Circle, workers), maphash.MakeSeed()
	for i := range c {
		c[i].seed = seed
	}
	return c
}

// FullRange is how many workers a frame may pass: twice round, so that one that
// lost a race to open its flow still reaches the winner. Only false claims can
// use it up.
func (c Circle) FullRange() int { return 2 * len(c) }

// Claimant returns the next worker round from this one that claims the flow, and
// how far away it is. The distance is zero if there is none.
func (c Circle) Claimant(from int, p Print) (worker, distance int) {
	for worker, distance = from, 1; distance < len(c); distance++ {
		if worker++; worker == len(c) {
			worker = 0
		}
		if c[worker].claims(p) {
			return worker, distance
		}
	}
	return from, 0
}
