package tcb

import (
	"crypto/rand"
	"encoding/binary"
	"math/bits"

	"github.com/xdptcp/xdptcp/seg"
)

// owner names a full TCB or, with stubBit, a stub. Zero is none.
type owner uint32

const stubBit owner = 1 << 31

func (o owner) isStub() bool  { return o&stubBit != 0 }
func (o owner) conn() connRef { return connRef(o) }
func (o owner) stub() stubRef { return stubRef(o &^ stubBit) }

type flowHash uint32

const (
	bucketSlots = 1024
	bucketFull  = bucketSlots * 3 / 4
)

type entry struct {
	hash  flowHash
	owner owner
}

// bucket is an open-addressed table with linear probing. Its two parts are
// allocated apart so that the slots fill a size class exactly.
type bucket struct {
	slots []entry // not a pointer to an array, for the reason given at slab
	*bucketLoad
}

type bucketLoad struct{ depth, count uint32 }

func newBucket(depth uint32) bucket {
	return bucket{make([]entry, bucketSlots), &bucketLoad{depth: depth}}
}

// table maps incoming flows to their owners by extendible hashing: the top
// bits of a keyed hash choose a bucket, and a full bucket splits alone, so
// growing never rehashes more than a few hundred entries at a time.
type table struct {
	key     [8]uint64
	depth   uint32
	buckets []bucket
}

func (t *table) init() {
	var random [8 * len(t.key)]byte
	_, _ = rand.Read(random[:]) // documented never to fail
	for i := range t.key {
		t.key[i] = binary.LittleEndian.Uint64(random[8*i:])
	}
	t.buckets = []bucket{newBucket(0)}
}

func upper(a *seg.Addr) uint64   { return binary.LittleEndian.Uint64(a[:8]) }
func lower(a *seg.Addr) uint64   { return binary.LittleEndian.Uint64(a[8:]) }
func portsOf(f *seg.Flow) uint32 { return uint32(f.SrcPort) | uint32(f.DstPort)<<16 }

// sameFlow is == without the call that the compiler makes for it.
func sameFlow(a, b *seg.Flow) bool {
	return a.SrcPort == b.SrcPort && a.DstPort == b.DstPort && a.Src == b.Src && a.Dst == b.Dst
}

// hash first takes the universal hash NH (RFC 4418 §5.2.2) with 64-bit words: whichever
// two flows a peer picks, their sums are equal for at most one key in 2^64. One more
// keyed product folds the sum, so that neighbouring ports do not fall into a pattern.
func (t *table) hash(f *seg.Flow) flowHash {
	k := &t.key
	hi, lo := bits.Mul64(upper(&f.Src)+k[0], lower(&f.Src)+k[1])
	h, l := bits.Mul64(upper(&f.Dst)+k[2], lower(&f.Dst)+k[3])
	lo, carry := bits.Add64(lo, l, 0)
	hi, _ = bits.Add64(hi, h, carry)
	h, l = bits.Mul64(uint64(portsOf(f))+k[4], k[5])
	lo, carry = bits.Add64(lo, l, 0)
	hi, _ = bits.Add64(hi, h, carry)
	hi, lo = bits.Mul64(hi^k[6], lo^k[7])
	return flowHash((hi ^ lo) >> 16)
}

func (t *table) index(h flowHash) int { return int(uint64(h) << (t.depth & 63) >> 32) }

func (t *table) bucket(h flowHash) bucket { return t.buckets[t.index(h)] }

func (b bucket) put(e entry) {
	i := e.hash % bucketSlots
	for b.slots[i].owner != 0 {
		i = (i + 1) % bucketSlots
	}
	b.slots[i] = e
	b.count++
}

func (b bucket) position(e entry) flowHash {
	i := e.hash % bucketSlots
	for b.slots[i] != e {
		i = (i + 1) % bucketSlots
	}
	return i
}

func (t *table) insert(h flowHash, o owner) {
	for t.bucket(h).count >= bucketFull {
		t.split(h)
	}
	t.bucket(h).put(entry{h, o})
}

func (t *table) replace(h flowHash, old, o owner) {
	b := t.bucket(h)
	b.slots[b.position(entry{h, old})].owner = o
}

// remove closes the gap by moving later entries back, so that churn leaves no
// tombstones.
func (t *table) remove(h flowHash, o owner) {
	b := t.bucket(h)
	gap := b.position(entry{h, o})
	for i := (gap + 1) % bucketSlots; b.slots[i].owner != 0; i = (i + 1) % bucketSlots {
		if (i-b.slots[i].hash)%bucketSlots >= (i-gap)%bucketSlots {
			b.slots[gap], gap = b.slots[i], i
		}
	}
	b.slots[gap] = entry{}
	b.count--
}

func (t *table) split(h flowHash) {
	low := t.bucket(h)
	if low.depth == t.depth {
		doubled := make([]bucket, 2*len(t.buckets))
		for i := range doubled {
			doubled[i] = t.buckets[i/2]
		}
		t.buckets, t.depth = doubled, t.depth+1
	}
	low.depth++
	high, n := newBucket(low.depth), 1<<(t.depth-low.depth)
	first := t.index(h)&^(n-1) | n
	for i := range n {
		t.buckets[first+i] = high
	}
	old := [bucketSlots]entry(low.slots)
	clear(low.slots)
	low.count = 0
	for _, e := range &old {
		if e.owner != 0 {
			t.bucket(e.hash).put(e)
		}
	}
}

// reserve splits the buckets until n flows leave them short of full.
func (t *table) reserve(n int) {
	for depth := uint32(0); n>>depth > bucketFull*7/8; depth++ {
		for i := range 1 << depth {
			if h := flowHash(uint64(i) << (32 - depth)); t.bucket(h).depth == depth {
				t.split(h)
			}
		}
	}
	for _, b := range t.buckets {
		if b.count == 0 {
			clear(b.slots) // has the system map it
		}
	}
}

func (s *Stack) find(f *seg.Flow) owner { return s.findHashed(s.table.hash(f), f) }

func (s *Stack) findHashed(h flowHash, f *seg.Flow) owner {
	slots := s.table.bucket(h).slots[:bucketSlots]
	for i := h % bucketSlots; ; i = (i + 1) % bucketSlots {
		if e := slots[i]; e.owner == 0 || e.hash == h && sameFlow(s.flowOf(e.owner), f) {
			return e.owner
		}
	}
}

func (s *Stack) flowOf(o owner) *seg.Flow {
	if o.isStub() {
		return &s.stubs.at(o.stub()).flow
	}
	return &s.conns.at(o.conn()).flow
}

// rekey passes a flow from one owner to another. Either may be zero.
func (s *Stack) rekey(f *seg.Flow, from, to owner) {
	h := s.table.hash(f)
	switch {
	case from == 0:
		s.table.insert(h, to)
	case to == 0:
		s.table.remove(h, from)
	default:
		s.table.replace(h, from, to)
		return
	}
	if s.cfg.Track != nil {
		s.cfg.Track(f, to != 0)
	}
}
