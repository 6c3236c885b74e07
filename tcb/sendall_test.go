package tcb

import "testing"

func TestStalledBacklogsMakeWayForAnotherAsLong(t *testing.T) {
	const memory = 4 << 20
	for _, size := range []int{memory / 16, memory * 5 / 8} {
		d := startIn(t, Established, limitedTo(Limits{Memory: memory}))
		stall := func() error {
			h := d.another()
			h.reach(Established).send("<WND=0>")
			_, err := d.s.SendAll(h.h, h.nextOctets(size))
			h.written += size
			h.drain()
			t.Cleanup(func() { h.drain(); h.events = nil })
			return err
		}
		for stall() == nil {
		}
		d.pass(stallLimit)
		wantEqual(t, "evicted before their time", d.s.Stats().Evicted, 0)
		d.pass(3 * stallLimit)
		wantEqual(t, "evicted", d.s.Stats().Evicted, 1)
		wantEqual(t, "another reply", stall(), nil)
	}
}
