package lab

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

// arrivals sends 1,000 octets on the wire, or a bare ACK, each millisecond, and
// returns the millisecond in which each that got through arrived.
func arrivals(path WAN, way, frames int) (at []int, _ WANStats) {
	var w wan
	start, ip := time.Unix(1000, 0), seg.AddrFrom(netip.MustParseAddr("198.18.0.1"))
	w.reset(path, start)
	for ms := range 1000 {
		now := start.Add(time.Duration(ms) * time.Millisecond)
		if s := (seg.Segment{Flow: seg.Flow{Src: ip, Dst: ip, SrcPort: 1, DstPort: 2}, Flags: seg.ACK, TTL: 64, Ack: seg.Seq(ms)}); ms < frames {
			if way == toClient {
				s.Payload = make([]byte, 1000-framing-s.HeaderLen())
				s.Seq = seg.Seq(ms * len(s.Payload))
			}
			frame := make([]byte, 1000)
			w.carry(way, frame[:seg.Build(frame, &s)], now)
		}
		for w.take(way, now) != nil {
			at = append(at, ms)
		}
	}
	return at, w.WANStats
}

func TestWANShapesTraffic(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		path WAN
		way  int
		want []int
	}{
		"delay":      {WAN{RTT: 20 * ms}, toClient, []int{10, 11, 12, 13, 14, 15}},
		"queue":      {WAN{Rate: 2e6, Queue: 1500}, toClient, []int{4, 8, 12}},
		"policer":    {WAN{PolicedRate: 2e6, Bucket: 1500}, toClient, []int{0, 1, 2}},
		"outage":     {WAN{OutageAt: ms, Outage: 3 * ms}, toServer, []int{0, 4, 5}},
		"loss":       {WAN{Loss: 1}, toClient, nil},
		"reordering": {WAN{Reorder: 1, LateBy: 30 * ms}, toClient, []int{30, 31, 32, 33, 34, 35}},
		"slots":      {WAN{ACKSlot: 4 * ms}, toServer, []int{4, 8}},
	} {
		got, st := arrivals(c.path, c.way, 6)
		if !slices.Equal(got, c.want) || c.way == toClient && (st.Segments != 6 || st.Dropped != 6-len(got) || st.Repeated != 0) {
			t.Errorf("%s: frames came at %v ms with %+v, want them at %v", name, got, st, c.want)
		}
	}
}

func TestWANLosesBurstsByItsSeed(t *testing.T) {
	path := WAN{Seed: 1, Loss: 0.02, LossBurst: 5}
	first, st := arrivals(path, toClient, 1000)
	again, _ := arrivals(path, toClient, 1000)
	path.Seed++
	other, _ := arrivals(path, toClient, 1000)
	if st.Dropped < 50 || st.Dropped > 150 || !slices.Equal(first, again) || slices.Equal(first, other) {
		t.Errorf("%d of 1,000 were lost, or not as the seed says", st.Dropped)
	}
}
