package routing

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/xdptcp/xdptcp/internal/host/nlattr"
	"github.com/xdptcp/xdptcp/seg"
)

func describe(r Route, o Outcome) string {
	if o != Routed {
		return o.String()
	}
	s := fmt.Sprintf("via %v from %v mtu %d", r.Hop.Addr.IP(), r.Source.IP(), r.MTU)
	if r.Link != 0 {
		s += fmt.Sprint(" link ", r.Link)
	}
	return s
}

// configure runs ip commands and waits until the table shows them.
func (f *fixture) configure(commands ...string) {
	f.t.Helper()
	f.ip(append(commands, "route add local 198.19.254.254 dev lo")...)
	f.await("the marker is in", func(t *Table) bool { return t.IsLocal(addr("198.19.254.254")) })
	f.ip("route del local 198.19.254.254 dev lo")
	f.await("the marker is out", func(t *Table) bool { return !t.IsLocal(addr("198.19.254.254")) })
}

// wantRoutes takes keys of the form "DST" or "DST from SRC".
func (f *fixture) wantRoutes(want map[string]string) { f.t.Helper(); f.wantRoutesAfter(0, want) }

func (f *fixture) wantRoutesAfter(last seg.Link, want map[string]string) {
	f.t.Helper()
	for key, want := range want {
		dst, src, bound := strings.Cut(key, " from ")
		flow := to(dst)
		if bound {
			flow.Dst = *addr(src)
		}
		if got := describe(f.Table().Route(flow, last)); got != want {
			f.t.Errorf("%s: %s, want %s", key, got, want)
		}
	}
}

func TestRoute(t *testing.T) {
	f := newFixture(t, defaultTuning)
	f.wantRoutes(map[string]string{"198.19.0.1": "no route", "2001:db8:9::1": "no route"})
	f.addOtherLink()
	check(t, f.Server.Sysctl("net.ipv6.conf.server0.mtu", "1480"))
	f.configure(
		"address add 198.18.0.50/24 dev server0",
		"route add default via 198.18.0.2 metric 10",
		"route add default via 198.19.255.2 metric 20",
		"route add 198.19.1.0/24 via inet6 fe80::9 dev server0",
		"route add 198.19.2.0/24 via 198.18.0.3 src 198.18.0.50 mtu 1300",
		"route add 198.19.3.0/24 via 198.18.0.3 mtu 9000",
		"route add prohibit 198.19.4.0/24",
		"route add 198.19.5.0/24 tos 0x10 via 198.18.0.4",
		"route add 198.19.6.0/24 nexthop via 198.19.255.2 nexthop via 198.18.0.5",
		"nexthop add id 1 via 198.18.0.6 dev server0",
		"route add 198.19.7.0/24 nhid 1",
		"route add ::/0 via fe80::1 dev server0 pref low",
		"route add unreachable ::ffff:0:0/96",
	)
	f.wantRoutes(map[string]string{
		"198.18.0.2":      "via 198.18.0.2 from 198.18.0.1 mtu 1500",
		"198.19.0.1":      "via 198.18.0.2 from 198.18.0.1 mtu 1500",
		"198.19.1.1":      "via fe80::9 from 198.18.0.1 mtu 1500",
		"198.19.2.1":      "via 198.18.0.3 from 198.18.0.50 mtu 1300",
		"198.19.3.1":      "via 198.18.0.3 from 198.18.0.1 mtu 1500",
		"198.19.5.1":      "via 198.18.0.2 from 198.18.0.1 mtu 1500",
		"198.19.6.1":      "via 198.18.0.5 from 198.18.0.1 mtu 1500",
		"198.19.7.1":      "via 198.18.0.6 from 198.18.0.1 mtu 1500",
		"2001:db8::2":     "via 2001:db8::2 from 2001:db8::1 mtu 1480",
		"2001:db8:9::1":   "via fe80::1 from 2001:db8::1 mtu 1480",
		"fe80::ff:fe00:2": "via fe80::ff:fe00:2 from fe80::ff:fe00:1 mtu 1480",
	})
	for want, list := range map[Outcome][]string{
		NoRoute:   {"198.19.4.1"},
		Elsewhere: {"198.19.255.2", "2001:db8:ff::2"},
		Local:     {"198.18.0.1", "198.18.0.50", "198.19.255.1", "2001:db8::1", "fe80::ff:fe00:1", "127.0.0.1", "::1"},
		Invalid:   {"0.0.0.0", "::", "198.18.0.255", "255.255.255.255", "224.0.0.1", "ff02::1"},
	} {
		for _, dst := range list {
			f.wantRoutes(map[string]string{dst: want.String()})
		}
	}

	f.ip("nexthop del id 1")
	f.await("the next hop's route goes with it", func(t *Table) bool {
		r, _ := t.Route(to("198.19.7.1"), 0)
		return r.Hop.Addr == *addr("198.18.0.2")
	})
}

func TestUnnumberedInterfaceBorrowsASource(t *testing.T) {
	f := newFixture(t, defaultTuning)
	f.configure("address flush dev server0 scope global", "address add 198.19.9.9/32 dev lo", "address add 2001:db8:9::9/128 dev lo",
		"route add 0.0.0.0/0 via inet6 fe80::9 dev server0", "route add ::/0 via fe80::9 dev server0")
	f.wantRoutes(map[string]string{
		"198.19.0.1":    "via fe80::9 from 198.19.9.9 mtu 1500",
		"2001:db8:1::1": "via fe80::9 from 2001:db8:9::9 mtu 1500",
	})
}

func TestMultipathIsStableAndWeighted(t *testing.T) {
	f := newFixture(t, defaultTuning)
	f.configure("route add default nexthop via 198.18.0.2 weight 3 nexthop via 198.18.0.3 weight 1")
	before := f.Table()
	f.configure("route add 198.18.9.0/24 via 198.18.0.9")
	heavy := 0
	for i := range 4000 {
		dst := to(fmt.Sprintf("198.19.%d.%d", i>>8, i&255))
		was, _ := before.Route(dst, 0)
		if is, o := f.Table().Route(dst, 0); o != Routed || is != was {
			t.Fatalf("%v moved from %v to %v", dst.Src.IP(), was, is)
		}
		heavy += bit(was.Hop.Addr == *addr("198.18.0.2"))
	}
	if heavy < 2800 || heavy > 3200 {
		t.Errorf("the hop with three quarters of the weight got %d of 4000", heavy)
	}
}

func TestRouterPreferenceBreaksTies(t *testing.T) {
	const high, medium, low = 1, 0, 3
	order := func(preference byte) uint64 { return preferenceOrder(nlattr.Value{preference}) }
	if order(high) >= order(medium) || order(medium) >= order(low) || preferenceOrder(nil) != order(medium) {
		t.Errorf("high %d, medium %d, low %d", order(high), order(medium), order(low))
	}
}

func TestSourceKeepsToItsLabel(t *testing.T) {
	var addrs []address
	for _, s := range []string{"fd00::1/64", "2001:db8::1/64"} {
		p := netip.MustParsePrefix(s)
		addrs = append(addrs, address{ip: p.Addr(), subnet: p})
	}
	sources := newSources6(link{}, addrs)
	// f000:: has more bits in common with fd00::, but is not unique-local.
	for dst, want := range map[string]string{"fc00::9": "fd00::1", "f000::9": "2001:db8::1"} {
		if got := sources.choose(addr(dst)); got != *addr(want) {
			t.Errorf("source for %s is %v, want %s", dst, got.IP(), want)
		}
	}
}
