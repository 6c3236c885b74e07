package handover

import (
	"hash/maphash"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/xdptcp/xdptcp/seg"
)

func TestDirectoryNeverDeniesAFlow(t *testing.T) {
	const room = 20000
	random := rand.New(rand.NewPCG(1, 1))
	for _, flows := range []int{room, 3 * room} {
		d := Directory{seed: maphash.MakeSeed()}
		d.MakeRoom(room)
		held := make([]Print, flows)
		for i := range held {
			held[i] = Print(random.Uint64())
			d.Add(held[i])
		}
		wrong := 0
		for range flows {
			if d.claims(Print(random.Uint64())) {
				wrong++
			}
		}
		if flows == room && wrong > flows/50 {
			t.Errorf("when full it claims %d of %d strangers", wrong, flows)
		}
		for i, p := range held {
			if !d.claims(p) {
				t.Fatalf("flow %d of %d is denied", i, flows)
			}
			d.Remove(p)
		}
		if slices.ContainsFunc(held, d.claims) {
			t.Error("when empty it still claims a flow")
		}
	}
}

func TestGatheredFlowsAreClaimedOnce(t *testing.T) {
	d := &NewCircle(1)[0]
	d.MakeRoom(1000)
	first, second := &seg.Flow{SrcPort: 1}, &seg.Flow{SrcPort: 2}
	d.Gather(func() { d.Track(first, true) })
	d.Gather(func() { d.Track(second, true) })
	d.Track(first, false)
	if d.claims(d.Print(first)) || !d.claims(d.Print(second)) {
		t.Errorf("it claims the flow that has ended: %v, and the open one: %v", d.claims(d.Print(first)), d.claims(d.Print(second)))
	}
}

func TestClaimantIsTheNextOneRound(t *testing.T) {
	const workers, flow = 5, Print(42)
	c := NewCircle(workers)
	for i := range c {
		c[i].MakeRoom(1)
	}
	c[1].Add(flow)
	if _, distance := c.Claimant(1, flow); distance != 0 {
		t.Error("a worker found its own claim")
	}
	c[3].Add(flow)
	for from, want := range []int{1, 2, 1, 3, 2} {
		if worker, distance := c.Claimant(from, flow); distance != want || worker != (from+want)%workers {
			t.Errorf("from worker %d the claimant is %d away, want %d", from, distance, want)
		}
	}
}
