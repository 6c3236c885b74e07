package routing

import (
	"fmt"
	"net"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/seg"
)

// small has limits that a test can reach.
var small = func() tuning {
	t := defaultTuning
	t.capacity = 16
	return t
}()

var peers = []string{"198.18.0.2", "2001:db8::2"}

// tune sets a neighbour sysctl of the server's interface for both IP versions.
func (f *fixture) tune(name, value string) {
	f.t.Helper()
	for _, version := range []string{"ipv4", "ipv6"} {
		check(f.t, f.Server.Sysctl("net."+version+".neigh.server0."+name, value))
	}
}

func (f *fixture) state(hop string) State {
	_, state := f.Table().Neighbour(new(f.hop(hop)))
	return state
}

func (f *fixture) awaitState(hop string, want State) {
	f.t.Helper()
	eventually(f.t, fmt.Sprint(hop, " is ", want), func() bool { return f.state(hop) == want })
}

func (f *fixture) awaitMAC(hop string, want net.HardwareAddr) {
	f.t.Helper()
	f.await(fmt.Sprint(hop, " is at ", want), func(t *Table) bool {
		mac, state := t.Neighbour(new(f.hop(hop)))
		if state == Failed {
			f.t.Fatalf("%s failed on the way", hop)
		}
		return state == Resolved && mac == seg.MAC(want)
	})
}

func (f *fixture) entry(hop string) neighbourEntry {
	f.t.Helper()
	e, err := f.kernel.neighbour(f.hop(hop))
	check(f.t, err)
	return e
}

// moveClient changes the client's MAC and keeps it from telling the server.
func (f *fixture) moveClient(last byte) net.HardwareAddr {
	f.t.Helper()
	mac := net.HardwareAddr{2, 0, 0, 0, 9, last}
	check(f.t, f.Client.Netlink.LinkSetHardwareAddr(f.Client.Link(), mac))
	return mac
}

func TestUseResolvesAndOutlastsAFlush(t *testing.T) {
	f := newFixture(t, defaultTuning)
	for _, hop := range peers {
		if f.state(hop) != Unknown {
			t.Errorf("%s is known too early", hop)
		}
		f.Use(f.hop(hop))
		f.awaitMAC(hop, f.Client.MAC)
	}
	mac := f.moveClient(1)
	for _, hop := range peers {
		// Not ip's flush, which gives up if entries keep coming back.
		f.ip("neighbour delete " + hop + " dev server0")
		f.awaitMAC(hop, mac)
	}
}

func TestSuspectFindsTheNewMAC(t *testing.T) {
	f := newFixture(t, defaultTuning)
	f.tune("base_reachable_time_ms", "600000")
	f.tune("retrans_time_ms", "50")
	for i, hop := range peers {
		f.Use(f.hop(hop))
		f.awaitState(hop, Resolved)
		mac := f.moveClient(byte(i))
		f.Suspect(f.hop(hop))
		f.awaitMAC(hop, mac)
	}
}

func TestKeepsFreshForAWhile(t *testing.T) {
	tuning := small
	tuning.keep, tuning.refresh = 1500*time.Millisecond, 20*time.Millisecond
	f := newFixture(t, tuning)
	f.tune("delay_first_probe_time", "0")
	f.tune("base_reachable_time_ms", "600000")
	goesFresh := func() bool {
		f.ip("neighbour change 198.18.0.2 dev server0 nud stale lladdr " + f.Client.MAC.String())
		time.Sleep(10 * tuning.refresh)
		return f.entry("198.18.0.2").state != unix.NUD_STALE
	}
	f.Use(f.hop("198.18.0.2"))
	f.awaitState("198.18.0.2", Resolved)
	eventually(t, "a stale entry is verified", func() bool { f.Use(f.hop("198.18.0.2")); return goesFresh() })
	eventually(t, "an unused entry is left stale", func() bool { return !goesFresh() })
	if e := f.entry("198.18.0.2"); e.static || f.state("198.18.0.2") != Resolved {
		t.Errorf("left behind %+v", e)
	}
}

func TestEveryUseOfADeadHopGetsItsOwnFailure(t *testing.T) {
	for name, sysctl := range map[string][2]string{
		"after Failed has aged": {"retrans_time_ms", "450"},
		"while Failed shows":    {"retrans_time_ms", "10"},
		"unannounced":           {"mcast_solicit", "0"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFixture(t, defaultTuning)
			f.tune(sysctl[0], sysctl[1])
			f.Use(f.hop("198.18.0.9"))
			f.awaitState("198.18.0.9", Failed)
			f.Use(f.hop("198.18.0.9"))
			eventually(t, "it has failed and aged twice", func() bool { return f.changes.Load() == 4 })
			eventually(t, "the kernel's entry is removed", func() bool { return !f.entry("198.18.0.9").exists })
			if state := f.state("198.18.0.9"); state != Unknown {
				t.Errorf("it ends up %v", state)
			}
		})
	}
}

func TestHopThatComesLate(t *testing.T) {
	f := newFixture(t, defaultTuning)
	f.tune("retrans_time_ms", "20")
	f.Use(f.hop("198.18.0.9"))
	f.awaitState("198.18.0.9", Failed)
	f.answerFor("198.18.0.9/32")
	f.Use(f.hop("198.18.0.9"))
	f.awaitState("198.18.0.9", Resolved)
}

// answerFor has the client answer ARP for a whole prefix.
func (f *fixture) answerFor(prefix string) {
	f.t.Helper()
	_, err := f.Client.Run("ip", "route", "add", "local", prefix, "dev", "lo")
	check(f.t, err)
}

func TestLeavesStaticEntriesAlone(t *testing.T) {
	f := newFixture(t, defaultTuning)
	kinds := map[string]string{"198.18.0.7": "nud permanent", "198.18.0.8": "nud noarp", "198.18.0.9": "nud stale extern_learn", "2001:db8::7": "nud permanent"}
	before := map[string]neighbourEntry{}
	for hop, kind := range kinds {
		f.ip("neighbour add " + hop + " lladdr 02:00:00:00:00:09 dev server0 " + kind)
		before[hop] = f.entry(hop)
		f.Use(f.hop(hop))
		f.Suspect(f.hop(hop))
	}
	nonsense := []string{"198.18.0.1", "198.18.0.255", "224.0.0.9", "0.0.0.0", "::"}
	for _, hop := range nonsense {
		f.Use(f.hop(hop))
	}
	f.Use(f.hop("198.18.0.2")) // served last
	f.awaitState("198.18.0.2", Resolved)
	for hop := range kinds {
		f.awaitState(hop, Resolved)
		if after := f.entry(hop); after != before[hop] || !after.static {
			t.Errorf("%s went from %+v to %+v", hop, before[hop], after)
		}
	}
	if n := f.countEntries(); n != 4 {
		t.Errorf("%d IPv4 entries, want 4: %v must be ignored", n, nonsense)
	}
}

func (f *fixture) countEntries() (n int) {
	f.t.Helper()
	entries, err := f.Server.Netlink.NeighList(f.Server.Index, netlink.FAMILY_V4)
	check(f.t, err)
	for _, e := range entries {
		n += bit(e.IP.To4()[0] != 224 || e.IP.To4()[3] != 22) // IGMP reports make one
	}
	return n
}

func TestSilentFloodLeavesRoomForRealHops(t *testing.T) {
	f := newFixture(t, small)
	f.tune("retrans_time_ms", "60000")
	f.configure("route add 198.19.0.0/16 dev server0", "route add default via 198.18.0.2")
	limit := small.capacity / 4
	for i := range 50_000 {
		f.Use(f.hop(fmt.Sprintf("198.19.%d.%d", i>>8, i&255)))
	}
	eventually(t, "the gateway resolves regardless", func() bool {
		f.Use(f.hop("198.18.0.2"))
		return f.state("198.18.0.2") == Resolved
	})
	if n := f.countEntries(); n != limit+1 || f.Refused() < uint64(50_000-limit) {
		t.Errorf("%d entries and %d refusals with a limit of %d", n, f.Refused(), limit)
	}
}

func TestAnsweringFloodIsPaced(t *testing.T) {
	f := newFixture(t, small)
	f.answerFor("198.18.0.128/25")
	r, start := newResolver(f.Follower, small), time.Now() // driven by hand, in virtual time
	r.table = f.Table()
	admitted := 0
	for i := range 100 {
		hop := fmt.Sprint("198.18.0.", 128+i)
		r.serve(request{hop: f.hop(hop)}, start.Add(time.Duration(i)*10*time.Millisecond))
		if r.inUse[f.hop(hop)] != nil {
			admitted++
			f.awaitState(hop, Resolved)
			check(t, r.reread(f.hop(hop), false, time.Now()))
		}
	}
	if admitted != 8+4 || len(r.inUse) != 8 || r.inUse[f.hop("198.18.0.131")] != nil || r.inUse[f.hop("198.18.0.132")] == nil {
		t.Errorf("admitted %d in a second and kept %d; want the limit of 8, then 4 in place of the oldest", admitted, len(r.inUse))
	}
}
