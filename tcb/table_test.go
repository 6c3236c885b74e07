package tcb

import (
	"encoding/binary"
	"math/rand/v2"
	"testing"

	"github.com/xdptcp/xdptcp/seg"
)

func keyedTable(seed uint64) *table {
	t, random := &table{buckets: []bucket{newBucket(0)}}, rand.New(rand.NewPCG(seed, 0))
	for i := range t.key {
		t.key[i] = random.Uint64()
	}
	return t
}

func TestEveryBitOfAFlowAndTheKeyCount(t *testing.T) {
	flows, seen := nearFlows(), map[flowHash]bool{}
	for _, table := range []*table{keyedTable(1), keyedTable(2)} {
		for i, f := range flows {
			if seen[table.hash(&f)] {
				t.Errorf("%v has the hash of another flow", f)
			}
			seen[table.hash(&f)] = true
			for j := range flows {
				if sameFlow(&f, &flows[j]) != (i == j) {
					t.Fatalf("%v and %v are compared wrongly", f, flows[j])
				}
			}
		}
	}
	cfg := Config{Secret: [16]byte{1}}
	if first, second := New(0, nil, nil, cfg), New(0, nil, nil, cfg); first.table.key == second.table.key {
		t.Error("two tables have one key")
	}
}

// Random hashes would lie 1.5 slots from home on average in the fullest of buckets.
func TestPatternsOfFlowsSpreadLikeRandomOnes(t *testing.T) {
	const flows = 20_000
	for name, vary := range map[string]func(f *seg.Flow, i uint32){
		"ports":      func(f *seg.Flow, i uint32) { f.SrcPort = uint16(i) },
		"hosts":      func(f *seg.Flow, i uint32) { binary.BigEndian.PutUint32(f.Src[12:], i) },
		"prefixes":   func(f *seg.Flow, i uint32) { binary.BigEndian.PutUint32(f.Src[4:], i) },
		"equal sums": func(f *seg.Flow, i uint32) { f.SrcPort, f.DstPort = uint16(i), -uint16(i) },
		"equal ends": func(f *seg.Flow, i uint32) { binary.BigEndian.PutUint32(f.Src[12:], i); f.Dst = f.Src },
	} {
		for seed := range uint64(20) {
			table, away := keyedTable(seed), flowHash(0)
			var f seg.Flow
			for i := range uint32(flows) {
				vary(&f, i)
				table.insert(table.hash(&f), owner(i+1))
			}
			for i := range uint32(flows) {
				vary(&f, i)
				h := table.hash(&f)
				away += (table.bucket(h).position(entry{h, owner(i + 1)}) - h) % bucketSlots
			}
			if away > flows*3/2 || table.depth > 6 {
				t.Errorf("%s, key %d: %d slots from home in all, at depth %d", name, seed, away, table.depth)
			}
		}
	}
}
