package link

import (
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

var payload = make([]byte, bulkBytes)

func TestBulkIsALastingRate(t *testing.T) {
	for _, c := range []struct {
		megabits int
		lasts    time.Duration
		bulk     bool
	}{{230, time.Minute, false}, {270, time.Second, true}, {10000, 10 * time.Millisecond, false}, {10000, 20 * time.Millisecond, true}} {
		bulk := false
		g := Gauge{Bulk: func() { bulk = true }}
		for at := time.Hour; at < time.Hour+c.lasts; at += time.Millisecond {
			g.Add(tcb.Time(at), &seg.Segment{Unfinished: true, Payload: payload[:c.megabits*1000/8]})
		}
		if bulk != c.bulk {
			t.Errorf("%d Mbit/s for %v: bulk is %v", c.megabits, c.lasts, bulk)
		}
	}
}

func TestWhatXDPRedirectsFromANICIsNotBulk(t *testing.T) {
	peer, router := seg.MAC{2, 1}, seg.MAC{2, 2}
	for name, c := range map[string]struct {
		in   seg.Segment
		bulk bool
	}{
		"from a kernel, through a router": {seg.Segment{Unfinished: true, SrcMAC: router, TTL: 60}, true},
		"from an engine at the other end": {seg.Segment{SrcMAC: peer, TTL: 64}, true},
		"routed by XDP":                   {seg.Segment{SrcMAC: peer, TTL: 63}, false},
		"switched by XDP":                 {seg.Segment{SrcMAC: router, TTL: 64}, false},
	} {
		bulk := false
		g := Gauge{Peer: peer, Bulk: func() { bulk = true }}
		c.in.Payload = payload
		if g.Add(0, &c.in); bulk != c.bulk {
			t.Errorf("%s: bulk is %v", name, bulk)
		}
	}
}
