package routing

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/host/namespace"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
	"github.com/xdptcp/xdptcp/seg"
)

// fixture is a Follower on the server's end of a pair, and of any further links.
type fixture struct {
	*Follower
	*lab.Pair
	t       *testing.T
	changes atomic.Int64
}

func newFixture(t *testing.T, tuning tuning) *fixture {
	t.Helper()
	f := newLab(t)
	f.start(tuning, f.Server.Index)
	return f
}

func newLab(t *testing.T) *fixture {
	t.Helper()
	labtest.Need(t, "ip")
	return &fixture{t: t, Pair: labtest.Pair(t, lab.Options{})}
}

// newUplinks follows server0 and link1, and returns the far end of link1.
func newUplinks(t *testing.T) (*fixture, *lab.Host) {
	t.Helper()
	f := newLab(t)
	near, far, err := lab.Connect(f.Server.Namespace, f.Client.Namespace, 1, lab.Options{})
	check(t, err)
	f.start(defaultTuning, f.Server.Index, near.Index)
	f.await("both are up", func(t *Table) bool { return !t.degraded })
	return f, far
}

func (f *fixture) start(tuning tuning, interfaces ...int) {
	f.t.Helper()
	check(f.t, f.Server.Do(func() (err error) {
		f.Follower, err = followHere(Config{Interfaces: interfaces, Changed: func() { f.changes.Add(1) }}, tuning)
		return err
	}))
	f.t.Cleanup(f.Follower.Close)
}

func followHere(cfg Config, tuning tuning) (*Follower, error) {
	ns, err := namespace.Current()
	if err != nil {
		return nil, err
	}
	defer ns.Close()
	return follow(ns, cfg, tuning)
}

func (f *fixture) hop(ip string) Hop { return Hop{int32(f.Server.Index), *addr(ip)} }

func to(dst string) *seg.Flow { return &seg.Flow{Src: *addr(dst)} }

func outcome(t *Table, dst string) Outcome {
	_, o := t.Route(to(dst), 0)
	return o
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func addr(s string) *seg.Addr { return new(seg.AddrFrom(netip.MustParseAddr(s))) }

// ip runs ip(8) commands in the server's namespace.
func (f *fixture) ip(commands ...string) { f.t.Helper(); f.batch(commands) }

// ipv6 is ip for commands that would otherwise mean IPv4.
func (f *fixture) ipv6(commands ...string) { f.t.Helper(); f.batch(commands, "-6") }

func (f *fixture) batch(commands []string, options ...string) {
	f.t.Helper()
	p := f.Server.Command(f.t.Context(), "ip", append(options, "-batch", "-")...)
	p.Cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
	_, err := p.CombinedOutput()
	check(f.t, err)
}

// addOtherLink gives the server a second link, 198.19.255.1/24 and 2001:db8:ff::1/64.
func (f *fixture) addOtherLink() {
	f.t.Helper()
	check(f.t, f.Server.Sysctl("net.ipv6.conf.default.accept_dad", "0"))
	f.ip("link add other0 type veth peer name other1", "link set other0 up", "link set other1 up",
		"address add 198.19.255.1/24 dev other0", "address add 2001:db8:ff::1/64 dev other0 nodad")
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for start := time.Now(); !holds(); time.Sleep(time.Millisecond) {
		if time.Since(start) > 20*time.Second {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func (f *fixture) await(what string, holds func(*Table) bool) {
	f.t.Helper()
	eventually(f.t, what, func() bool { return holds(f.Table()) })
}

func TestFollowsTheLink(t *testing.T) {
	f := newFixture(t, defaultTuning)
	if got := f.Table().Interfaces[0]; got.Index != f.Server.Index || got.MAC != seg.MAC(f.Server.MAC) || got.MTU != 1500 || !got.Up || got.Gone {
		t.Fatalf("first table: %+v", got)
	}
	f.ip("link set server0 mtu 1400 address 02:00:00:00:00:77")
	f.await("MTU and MAC follow", func(t *Table) bool {
		route, _ := t.Route(to("2001:db8::2"), 0)
		return t.Interfaces[0].MTU == 1400 && route.MTU == 1400 && t.Interfaces[0].MAC[5] == 0x77
	})
	check(t, f.Client.Netlink.LinkSetDown(f.Client.Link()))
	f.await("the carrier is lost", func(t *Table) bool { return !t.Interfaces[0].Up })
	check(t, f.Client.Netlink.LinkSetUp(f.Client.Link()))
	f.await("the carrier is back", func(t *Table) bool { return t.Interfaces[0].Up })

	f.ip("link add bridge0 type bridge", "link set server0 master bridge0", "link set server0 nomaster", "link set server0 down")
	f.await("unannounced route removal is noticed", func(t *Table) bool {
		return !t.Interfaces[0].Up && outcome(t, "198.18.0.2") == NoRoute
	})
	if f.Table().Interfaces[0].Gone {
		t.Error("leaving a bridge counted as deletion")
	}
}

func TestGone(t *testing.T) {
	for name, remove := range map[string]func(*fixture) error{
		"deleted": func(f *fixture) error { return f.Server.Netlink.LinkDel(f.Server.Link()) },
		"moved":   func(f *fixture) error { return f.Server.Netlink.LinkSetNsFd(f.Server.Link(), f.Client.Fd()) },
	} {
		t.Run(name, func(t *testing.T) {
			f, _ := newUplinks(t)
			check(t, remove(f))
			f.await("it is gone", func(t *Table) bool { i := t.Interfaces[0]; return i.Gone && !i.Up && len(i.Addrs) == 0 })
			f.configure(fmt.Sprint("link add again0 index ", f.Server.Index, " type veth peer name again1"), "link set again0 up", "link set again1 up",
				"address add 198.18.0.1/24 dev again0", "route add default via 198.18.1.2")
			f.wantRoutes(map[string]string{"198.18.0.2": "elsewhere", "198.19.0.1": "via 198.18.1.2 from 198.18.1.1 mtu 1500 link 1"})
			if table := f.Table(); !table.Interfaces[0].Gone || table.HasAddr(0, addr("198.18.0.1")) {
				t.Errorf("a new device with its index brought back %+v", table.Interfaces[0])
			}
		})
	}
}

func TestFollowsAddresses(t *testing.T) {
	f := newFixture(t, defaultTuning)
	f.addOtherLink()
	check(t, f.Server.Sysctl("net.ipv6.conf.server0.accept_dad", "1"))
	check(t, f.Server.Sysctl("net.ipv6.conf.server0.dad_transmits", "100"))
	f.configure("address add 2001:db8::bad/64 dev server0", "route add local 198.19.7.0/24 dev lo",
		"address add 198.18.2.0/31 dev server0", "address add 198.18.3.1 peer 198.18.3.2 dev server0",
		"address add 198.18.1.1/25 broadcast 198.18.1.100 dev server0")
	for ip, want := range map[string]struct{ has, local, broadcast bool }{
		"198.18.0.1":      {has: true, local: true},
		"2001:db8::1":     {has: true, local: true},
		"fe80::ff:fe00:1": {has: true, local: true},
		"198.18.3.1":      {has: true, local: true},
		"198.19.255.1":    {local: true},
		"198.19.7.7":      {local: true},
		"127.0.0.9":       {local: true},
		"198.18.0.255":    {broadcast: true},
		"198.18.1.127":    {broadcast: true},
		"198.18.1.100":    {broadcast: true},
		"255.255.255.255": {broadcast: true},
		"2001:db8::bad":   {}, // tentative
		"198.18.2.1":      {}, // the other half of a /31
		"198.18.3.2":      {},
	} {
		table, a := f.Table(), addr(ip)
		if table.HasAddr(0, a) != want.has || slices.Contains(table.Interfaces[0].Addrs, a.IP()) != want.has ||
			table.IsLocal(a) != want.local || (outcome(table, ip) == Invalid) != want.broadcast {
			t.Errorf("%s: has %v, local %v, broadcast %v; want %+v", ip, table.HasAddr(0, a), table.IsLocal(a), (outcome(table, ip) == Invalid), want)
		}
	}
	f.ip("address del 198.18.1.1/25 dev server0")
	f.await("the address is out", func(t *Table) bool { return !t.HasAddr(0, addr("198.18.1.1")) && outcome(t, "198.18.1.127") != Invalid })
}

func TestPublishesOnlyWhatMatters(t *testing.T) {
	f := newLab(t)
	f.ip("rule add fwmark 2 table 7")
	f.start(defaultTuning, f.Server.Index)
	f.ip("neighbour add 198.18.0.9 lladdr 02:00:00:00:00:09 nud reachable dev server0")
	f.awaitState("198.18.0.9", Resolved)
	eventually(t, "Changed is called", func() bool { return f.changes.Load() == 1 })
	before := f.Table()

	f.ip("neighbour change 198.18.0.9 lladdr 02:00:00:00:00:09 nud stale dev server0",
		"rule add fwmark 1 table 7", "route add 198.19.1.0/24 dev server0 table 7", "link set server0 alias new")
	time.Sleep(20 * settle) // only makes the test keener
	f.ip("neighbour change 198.18.0.9 lladdr 02:00:00:00:00:0a nud stale dev server0")
	f.await("the new MAC is in", func(t *Table) bool { mac, _ := t.Neighbour(new(f.hop("198.18.0.9"))); return mac[5] == 0x0a })
	f.Follower.Close()
	if n := f.changes.Load(); n != 2 || f.Table().routes != before.routes {
		t.Errorf("%d changes, want 2; routes rebuilt: %v", n, f.Table().routes != before.routes)
	}
	if mac, _ := before.Neighbour(new(f.hop("198.18.0.9"))); mac[5] != 9 {
		t.Error("a published table was altered")
	}
}

func TestCatchesUpAfterOverrun(t *testing.T) {
	f := newFixture(t, defaultTuning)
	// With the watcher held up, notifications of no interest fill its
	// socket, and the two that matter are lost.
	f.watcher.mu.Lock()
	for i := range 5000 {
		dst := &net.IPNet{IP: net.IPv4(198, 19, byte(i>>8), byte(i)), Mask: net.CIDRMask(32, 32)}
		if err := f.Server.Netlink.RouteAdd(&netlink.Route{Dst: dst, LinkIndex: f.Server.Index, Table: 7}); err != nil {
			t.Error(err)
			break
		}
	}
	func() {
		defer f.watcher.mu.Unlock()
		f.ip("route add default via 198.18.0.2", "neighbour add 198.18.0.9 lladdr 02:00:00:00:00:09 dev server0")
	}()
	f.await("the lost route is in", func(t *Table) bool { return outcome(t, "198.19.0.1") == Routed })
	f.awaitState("198.18.0.9", Resolved)
}

func TestWorkersAllocateNothing(t *testing.T) {
	f := newFixture(t, defaultTuning)
	f.addOtherLink()
	f.configure("address add 2001:db8:1::1/64 dev server0 nodad", "route add default nexthop via 198.18.0.2 nexthop via 198.18.0.3",
		"route add ::/0 via 2001:db8:ff::2", "route add ::/0 via 2001:db8::2 table 101", "address add 198.19.9.9/32 dev lo")
	f.ipv6("rule add from 2001:db8::1 table 101")
	f.configure()
	f.Follower.Close() // its goroutines' allocations would be counted
	for _, dst := range []*seg.Addr{addr("198.19.0.1"), addr("2001:db8::2"), addr("2001:db8:9::2"), addr("fe80::2")} {
		if n := testing.AllocsPerRun(2*requestBacklog, func() {
			table := f.Table()
			route, outcome := table.Route(&seg.Flow{Src: *dst}, 0)
			if _, state := table.Neighbour(&route.Hop); outcome != Routed || state == Failed || table.IsLocal(dst) || table.IsService(dst) || table.HasAddr(0, dst) {
				t.Fatal("wrong answer")
			}
			f.Use(route.Hop)
			f.Suspect(route.Hop)
		}); n != 0 {
			t.Errorf("%v: %v allocations", dst.IP(), n)
		}
	}
}

func TestCloseLeavesNothing(t *testing.T) {
	p := labtest.Pair(t, lab.Options{})
	descriptors := func() int {
		entries, err := os.ReadDir("/proc/self/fd")
		check(t, err)
		return len(entries)
	}
	fds, goroutines := descriptors(), runtime.NumGoroutine()
	check(t, p.Server.Do(func() error {
		if _, err := followHere(Config{Interfaces: []int{p.Server.Index, 9999}}, defaultTuning); !errors.Is(err, unix.ENODEV) {
			t.Errorf("a missing interface gave %v", err)
		}
		f, err := followHere(Config{Interfaces: []int{p.Server.Index}}, defaultTuning)
		if err != nil {
			return err
		}
		f.Use(Hop{int32(p.Server.Index), seg.AddrFrom(p.Client.IPv4)})
		f.Close()
		f.Close()
		return nil
	}))
	if got := descriptors(); got > fds {
		t.Errorf("%d descriptors, had %d", got, fds)
	}
	eventually(t, "the goroutines end", func() bool { return runtime.NumGoroutine() <= goroutines })
}

func TestWaitingEarnsNoRest(t *testing.T) {
	const wait = 100 * time.Millisecond
	j := job{due: time.Now(), read: func() error { time.Sleep(wait); return nil }}
	if err := j.runIfDue(); err != nil {
		t.Fatal(err)
	}
	if rest := time.Until(j.restUntil); rest > wait {
		t.Errorf("a read that only waited is followed by a rest of %v", rest)
	}
}
