package host

import (
	"errors"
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

	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
	"github.com/xdptcp/xdptcp/seg"
)

// fixture is a Host on the server's end of a pair.
type fixture struct {
	*Host
	*lab.Pair
	t       *testing.T
	changes atomic.Int64
}

func newFixture(t *testing.T, tuning tuning) *fixture {
	t.Helper()
	labtest.Need(t, "ip")
	f := &fixture{t: t, Pair: labtest.Pair(t, lab.Options{Queues: 3})}
	check(t, f.Server.Do(func() (err error) {
		f.Host, err = open(f.Server.Interface, Config{Changed: func() { f.changes.Add(1) }}, tuning)
		return err
	}))
	t.Cleanup(f.Host.Close)
	return f
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func addr(s string) *seg.Addr { return new(seg.AddrFrom(netip.MustParseAddr(s))) }

// ip runs ip(8) commands in the server's namespace.
func (f *fixture) ip(commands ...string) {
	f.t.Helper()
	p := f.Server.Command(f.t.Context(), "ip", "-batch", "-")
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

func wantLine(t *testing.T, err error, parts ...string) {
	t.Helper()
	if err == nil || strings.Contains(err.Error(), "\n") {
		t.Fatalf("got %v, want a one-line error", err)
	}
	for _, part := range parts {
		if !strings.Contains(err.Error(), part) {
			t.Errorf("%q does not say %q", err, part)
		}
	}
}

func TestOpenNamesTheCandidates(t *testing.T) {
	try := func(n *lab.Namespace, name string) error {
		return n.Do(func() error { _, err := Open(name, Config{}); return err })
	}
	server := labtest.Pair(t, lab.Options{}).Server.Namespace
	wantLine(t, try(server, "eth\n9"), `"eth\n9"`, "no such device", `one of "server0"`)
	wantLine(t, try(server, ""), "no such device")
	wantLine(t, try(server, "lo"), "not Ethernet", `one of "server0"`)
	wantLine(t, try(labtest.Namespace(t), "eth9"), "no Ethernet interface")
}

func TestFollowsTheLink(t *testing.T) {
	f := newFixture(t, defaultTuning)
	if got := f.Table(); got.Index != f.Server.Index || got.MAC != seg.MAC(f.Server.MAC) || got.MTU != 1500 || !got.Up || got.Gone {
		t.Fatalf("first table: %+v", got)
	}
	f.ip("link set server0 mtu 1400 address 02:00:00:00:00:77")
	f.await("MTU and MAC follow", func(t *Table) bool {
		route, _ := t.Route(addr("2001:db8::2"))
		return t.MTU == 1400 && route.MTU == 1400 && t.MAC[5] == 0x77
	})
	check(t, f.Client.Netlink.LinkSetDown(f.Client.Link()))
	f.await("the carrier is lost", func(t *Table) bool { return !t.Up })
	check(t, f.Client.Netlink.LinkSetUp(f.Client.Link()))
	f.await("the carrier is back", func(t *Table) bool { return t.Up })

	f.ip("link add bridge0 type bridge", "link set server0 master bridge0", "link set server0 nomaster", "link set server0 down")
	f.await("unannounced route removal is noticed", func(t *Table) bool {
		_, ok := t.Route(addr("198.18.0.2"))
		return !t.Up && !ok
	})
	if f.Table().Gone {
		t.Error("leaving a bridge counted as deletion")
	}
}

func TestGone(t *testing.T) {
	for name, remove := range map[string]func(*fixture) error{
		"deleted": func(f *fixture) error { return f.Server.Netlink.LinkDel(f.Server.Link()) },
		"moved":   func(f *fixture) error { return f.Server.Netlink.LinkSetNsFd(f.Server.Link(), f.Client.Fd()) },
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, defaultTuning)
			check(t, remove(f))
			f.await("it is gone", func(t *Table) bool { return t.Gone && !t.Up && len(t.Addrs) == 0 && f.changes.Load() > 0 })
			for range 2 * requestBacklog {
				f.Use(*addr("198.18.0.2")) // nobody is left to serve these
			}
			if _, err := f.RxQueues(); !errors.Is(err, unix.ENODEV) {
				t.Errorf("RxQueues gave %v", err)
			}
		})
	}
}

func TestFollowsAddresses(t *testing.T) {
	f := newFixture(t, defaultTuning)
	f.addOtherLink()
	check(t, f.Server.Sysctl("net.ipv6.conf.server0.accept_dad", "1"))
	check(t, f.Server.Sysctl("net.ipv6.conf.server0.dad_transmits", "100"))
	f.ip("address add 2001:db8::bad/64 dev server0", "route add local 198.19.7.0/24 dev lo",
		"address add 198.18.2.0/31 dev server0", "address add 198.18.3.1 peer 198.18.3.2 dev server0",
		"address add 198.18.1.1/25 broadcast 198.18.1.100 dev server0")
	f.await("the last address is in", func(t *Table) bool { return t.HasAddr(addr("198.18.1.1")) })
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
		if table.HasAddr(a) != want.has || slices.Contains(table.Addrs, a.IP()) != want.has ||
			table.IsLocal(a) != want.local || table.IsBroadcast(a) != want.broadcast {
			t.Errorf("%s: has %v, local %v, broadcast %v; want %+v", ip, table.HasAddr(a), table.IsLocal(a), table.IsBroadcast(a), want)
		}
	}
	f.ip("address del 198.18.1.1/25 dev server0")
	f.await("the address is out", func(t *Table) bool { return !t.HasAddr(addr("198.18.1.1")) && !t.IsBroadcast(addr("198.18.1.127")) })
}

func TestPublishesOnlyWhatMatters(t *testing.T) {
	f := newFixture(t, defaultTuning)
	f.ip("neighbour add 198.18.0.9 lladdr 02:00:00:00:00:09 nud reachable dev server0")
	f.awaitState("198.18.0.9", Resolved)
	eventually(t, "Changed is called", func() bool { return f.changes.Load() == 1 })
	before := f.Table()

	f.ip("neighbour change 198.18.0.9 lladdr 02:00:00:00:00:09 nud stale dev server0",
		"route add blackhole 198.19.0.0/24", "route add 198.19.1.0/24 dev server0 table 7", "link set server0 alias new")
	time.Sleep(20 * settle) // only makes the test keener
	f.ip("neighbour change 198.18.0.9 lladdr 02:00:00:00:00:0a nud stale dev server0")
	f.await("the new MAC is in", func(t *Table) bool { mac, _ := t.Neighbour(addr("198.18.0.9")); return mac[5] == 0x0a })
	f.Host.Close()
	if n := f.changes.Load(); n != 2 || f.Table().routes != before.routes {
		t.Errorf("%d changes, want 2; routes rebuilt: %v", n, f.Table().routes != before.routes)
	}
	if mac, _ := before.Neighbour(addr("198.18.0.9")); mac[5] != 9 {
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
		if err := f.Server.Netlink.RouteAdd(&netlink.Route{Dst: dst, LinkIndex: f.Index, Table: 7}); err != nil {
			t.Error(err)
			break
		}
	}
	func() {
		defer f.watcher.mu.Unlock()
		f.ip("route add default via 198.18.0.2", "neighbour add 198.18.0.9 lladdr 02:00:00:00:00:09 dev server0")
	}()
	f.await("the lost route is in", func(t *Table) bool { _, ok := t.Route(addr("198.19.0.1")); return ok })
	f.awaitState("198.18.0.9", Resolved)
}

func TestWorkersAllocateNothing(t *testing.T) {
	f := newFixture(t, defaultTuning)
	f.ip("address add 2001:db8:1::1/64 dev server0 nodad", "route add default nexthop via 198.18.0.2 nexthop via 198.18.0.3")
	f.await("the route is in", func(t *Table) bool { _, ok := t.Route(addr("198.19.0.1")); return ok })
	f.Host.Close() // its goroutines' allocations would be counted
	for _, dst := range []*seg.Addr{addr("198.19.0.1"), addr("2001:db8::2")} {
		if n := testing.AllocsPerRun(2*requestBacklog, func() {
			table := f.Table()
			route, ok := table.Route(dst)
			if _, state := table.Neighbour(&route.NextHop); !ok || state == Failed || table.IsLocal(dst) || table.IsBroadcast(dst) || table.HasAddr(dst) {
				t.Fatal("wrong answer")
			}
			f.Use(route.NextHop)
			f.Suspect(route.NextHop)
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
		if _, err := Open("missing", Config{}); err == nil {
			t.Error("opened a missing interface")
		}
		h, err := Open(p.Server.Interface, Config{})
		if err != nil {
			return err
		}
		h.Use(seg.AddrFrom(p.Client.IPv4))
		h.Close()
		h.Close()
		if _, err := h.RxQueues(); !errors.Is(err, os.ErrClosed) {
			t.Errorf("RxQueues after Close gave %v", err)
		}
		return nil
	}))
	if got := descriptors(); got > fds {
		t.Errorf("%d descriptors, had %d", got, fds)
	}
	eventually(t, "the goroutines end", func() bool { return runtime.NumGoroutine() <= goroutines })
}

func TestNeedsNoSysAdminInItsOwnNamespace(t *testing.T) {
	p := labtest.Pair(t, lab.Options{})
	check(t, p.Server.Do(func() error {
		return withoutCapabilities(func() error {
			h, err := Open(p.Server.Interface, Config{})
			if err != nil {
				return err
			}
			defer h.Close()
			r, err := h.Reserve(netip.AddrPort{}, DualStack)
			if err != nil {
				return err
			}
			r.Close()
			_, err = h.Reserve(netip.AddrPortFrom(p.Server.IPv4, 80), DualStack)
			wantLine(t, err, "permission denied", "CAP_NET_BIND_SERVICE")
			return nil
		})
	}))
}

// withoutCapabilities runs f with no effective capability on this locked thread.
func withoutCapabilities(f func() error) (err error) {
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var had [2]unix.CapUserData
	if err := unix.Capget(&header, &had[0]); err != nil {
		return err
	}
	none := had
	none[0].Effective, none[1].Effective = 0, 0
	if err := unix.Capset(&header, &none[0]); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, unix.Capset(&header, &had[0])) }()
	return f()
}
