// Package latency is a histogram of durations with a constant relative error.
package latency

import (
	"iter"
	"math"
	"math/bits"
	"time"
)

const (
	// Each power of two has 64 buckets, so a value is known to within 1.6%.
	subBits = 6
	longest = 1<<44 - 1 // about five hours
	buckets = (44 - subBits + 1) << subBits
)

// Histogram counts durations. The zero value is empty.
type Histogram struct {
	Count  uint64
	Max    time.Duration
	Sum    float64 // in nanoseconds
	counts [buckets]uint64
}

func bucketOf(d time.Duration) uint64 {
	v := uint64(min(max(d, 0), longest))
	shift := max(bits.Len64(v)-subBits-1, 0)
	return uint64(shift)<<subBits + v>>shift
}

func endOf(bucket int) time.Duration {
	shift := max(bucket>>subBits-1, 0)
	return time.Duration(bucket-shift<<subBits+1)<<shift - 1
}

// Bounds returns the least and the greatest duration that share a bucket with d.
func Bounds(d time.Duration) (least, greatest time.Duration) {
	bucket := int(bucketOf(d))
	if bucket > 0 {
		least = endOf(bucket-1) + 1
	}
	return least, endOf(bucket)
}

// Record adds one duration.
func (h *Histogram) Record(d time.Duration) {
	h.counts[bucketOf(d)]++
	h.Count++
	h.Sum += float64(d)
	h.Max = max(h.Max, d)
}

// RecordSpread adds n durations that lie evenly between two of the same bucket.
func (h *Histogram) RecordSpread(least, greatest time.Duration, n uint64) {
	h.counts[bucketOf(greatest)] += n
	h.Count += n
	h.Sum += float64(n) * float64(least+greatest) / 2
	h.Max = max(h.Max, greatest)
}

// Buckets yields the end and the count of each bucket that is not empty.
func (h *Histogram) Buckets() iter.Seq2[time.Duration, uint64] {
	return func(yield func(time.Duration, uint64) bool) {
		for i, n := range &h.counts {
			if n > 0 && !yield(endOf(i), n) {
				return
			}
		}
	}
}

// Add merges another histogram into h.
func (h *Histogram) Add(other *Histogram) {
	for i, n := range &other.counts {
		h.counts[i] += n
	}
	h.Count += other.Count
	h.Sum += other.Sum
	h.Max = max(h.Max, other.Max)
}

// Quantile returns the duration that the given share does not exceed, rounded up
// to its bucket's end.
func (h *Histogram) Quantile(share float64) time.Duration {
	rank, seen := max(uint64(math.Ceil(share*float64(h.Count))), 1), uint64(0)
	for i, n := range &h.counts {
		if seen += n; seen >= rank {
			return min(endOf(i), h.Max)
		}
	}
	return 0
}
