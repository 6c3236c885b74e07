package routing

import (
	"fmt"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

func TestDefaultRouteOfHigherMetric(t *testing.T) {
	f, _ := newUplinks(t)
	f.addOtherLink()
	f.configure("route add default via 198.19.255.2 metric 1", "route add default via 198.18.1.2 metric 2", "route add default via 198.18.0.2 metric 3",
		"route add ::/0 via 2001:db8:ff::2 metric 1", "route add ::/0 via 2001:db8:1::2 metric 2",
		"route add 198.19.1.0/24 via 198.19.255.2", "route add blackhole 198.19.2.0/24",
		"route add 198.19.3.0/24 via 198.19.255.2", "route add 198.19.3.0/24 via 198.18.1.3 metric 9")
	f.wantRoutes(map[string]string{
		"198.19.0.1":                 "via 198.18.0.2 from 198.18.0.1 mtu 1500",
		"198.19.0.1 from 198.18.1.1": "via 198.18.0.2 from 198.18.1.1 mtu 1500",
		"2001:db8:9::1":              "via 2001:db8:1::2 from 2001:db8:1::1 mtu 1500 link 1",
		"198.19.3.1":                 "via 198.18.1.3 from 198.18.1.1 mtu 1500 link 1",
		"198.19.1.1":                 "elsewhere",
		"198.19.1.1 from 198.18.0.1": "elsewhere",
		"198.19.255.9":               "elsewhere",
		"2001:db8:ff::9":             "elsewhere",
		"198.19.2.1":                 "no route",
	})
	f.wantRoutesAfter(1, map[string]string{
		"198.19.0.1":                 "via 198.18.1.2 from 198.18.1.1 mtu 1500 link 1",
		"198.19.0.1 from 198.18.0.1": "via 198.18.1.2 from 198.18.0.1 mtu 1500 link 1",
	})
}

func TestSecondNICWithItsOwnTable(t *testing.T) {
	f := newFixture(t, defaultTuning)
	f.addOtherLink()
	f.configure("route add default via 198.19.255.2", "route add ::/0 via 2001:db8:ff::2", "address add 198.18.0.50/24 dev server0",
		"route add default via 198.18.0.2 table 101", "route add ::/0 via 2001:db8::2 table 101")
	f.wantRoutes(map[string]string{"198.19.0.1": "elsewhere", "2001:db8:9::1": "elsewhere"})

	f.ip("rule add from 198.18.0.50 table 101")
	f.await("the rule is followed", func(t *Table) bool { return outcome(t, "198.19.0.1") == Routed })
	f.ipv6("rule add from 2001:db8::1 table 101")
	f.await("the IPv6 rule is followed", func(t *Table) bool { return outcome(t, "2001:db8:9::1") == Routed })
	f.wantRoutes(map[string]string{
		"198.19.0.1":                    "via 198.18.0.2 from 198.18.0.50 mtu 1500",
		"198.19.0.1 from 198.18.0.50":   "via 198.18.0.2 from 198.18.0.50 mtu 1500",
		"198.19.255.9 from 198.18.0.50": "via 198.18.0.2 from 198.18.0.50 mtu 1500",
		"2001:db8:9::1":                 "via 2001:db8::2 from 2001:db8::1 mtu 1500",
		"198.19.0.1 from 198.18.0.1":    "elsewhere",
		"198.19.255.9":                  "elsewhere",
	})

	f.ip("route replace default via 198.18.0.3 table 101")
	f.await("the table is followed", func(t *Table) bool { r, _ := t.Route(to("198.19.0.1"), 0); return r.Hop == f.hop("198.18.0.3") })
	if f.Table().ByPort {
		t.Error("ByPort without a rule on ports")
	}
	f.ip("rule add dport 25 prohibit")
	f.await("ports count", func(t *Table) bool { return t.ByPort })
}

func TestRuleForAnInterface(t *testing.T) {
	f := newFixture(t, defaultTuning)
	f.addOtherLink()
	f.configure("route add default via 198.19.255.2", "route add default via 198.18.0.2 table 101", "rule add oif server0 table 101")
	f.wantRoutes(map[string]string{"198.19.0.1": "via 198.18.0.2 from 198.18.0.1 mtu 1500"})
}

func TestOutlivesAnUplink(t *testing.T) {
	f, far := newUplinks(t)
	f.configure("route add default via 198.18.1.2 table 101", "rule add from 198.18.1.1 table 101",
		"route add default via 198.18.1.2 metric 1", "route add default via 198.18.0.2 metric 2",
		"route add ::/0 nexthop via 2001:db8:1::2 weight 200 nexthop via 2001:db8::2", "route add 198.19.1.0/24 via 198.18.1.3")
	f.wantRoutes(map[string]string{"198.19.0.1 from 198.18.1.1": "via 198.18.1.2 from 198.18.1.1 mtu 1500 link 1"})

	check(t, far.Netlink.LinkSetDown(far.Link()))
	f.await("the carrier is lost", func(t *Table) bool { return !t.Interfaces[1].Up })
	f.wantRoutesAfter(1, map[string]string{
		"198.19.0.1":                       "via 198.18.0.2 from 198.18.0.1 mtu 1500",
		"198.19.0.1 from 198.18.1.1":       "via 198.18.0.2 from 198.18.1.1 mtu 1500",
		"2001:db8:9::1 from 2001:db8:1::1": "via 2001:db8::2 from 2001:db8:1::1 mtu 1500",
	})
	f.configure("route del default metric 2")
	f.wantRoutes(map[string]string{"198.19.1.1 from 198.18.0.1": "via 198.18.1.3 from 198.18.0.1 mtu 1500 link 1"})

	// The main table's last default route goes with the link.
	f.configure("route add default via 198.18.0.2 table 100", "rule add from 198.18.0.1 table 100", "link set link1 down")
	f.wantRoutes(map[string]string{"198.19.0.1": "via 198.18.0.2 from 198.18.0.1 mtu 1500"})
}

func TestMultipathKeepsToTheSourcesLink(t *testing.T) {
	f, _ := newUplinks(t)
	f.configure("route add default nexthop via 198.18.0.2 nexthop via 198.18.1.2", "address add 198.18.9.9/32 dev lo")
	var dials, replies [2]int
	for i := range 200 {
		flow := to(fmt.Sprint("198.19.0.", i))
		dial, _ := f.Table().Route(flow, 0)
		flow.Dst, flow.DstPort = dial.Source, 40000
		if later, _ := f.Table().Route(flow, 1); later != dial || !f.Table().HasAddr(dial.Link, &dial.Source) {
			t.Fatalf("dialled by %+v, and went on by %+v", dial, later)
		}
		flow.Dst = *addr("198.18.1.1")
		if reply, _ := f.Table().Route(flow, 0); reply.Link != 1 {
			t.Fatalf("link1's address left by %+v", reply)
		}
		flow.Dst = *addr("198.18.9.9")
		reply, _ := f.Table().Route(flow, 0)
		dials[dial.Link]++
		replies[reply.Link]++
	}
	if min(dials[0], dials[1], replies[0], replies[1]) < 70 {
		t.Errorf("dials were spread %v, and a service's replies %v", dials, replies)
	}
}

func TestAvoidsAGatewayUntilItAnswers(t *testing.T) {
	for name, commands := range map[string][]string{
		"multipath": {"route add default nexthop via 198.18.0.9 nexthop via 198.18.0.2 nexthop via 198.18.0.3"},
		"standby":   {"route add default via 198.18.0.9", "route append default via 198.18.0.2"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			tuning := defaultTuning
			tuning.failure, tuning.retry = 200*time.Millisecond, 50*time.Millisecond
			f := newFixture(t, tuning)
			f.tune("retrans_time_ms", "20")
			f.configure(commands...)
			dead := f.hop("198.18.0.9")
			hops := func(t *Table) (list [100]Hop) {
				for i := range list {
					r, _ := t.Route(to(fmt.Sprint("198.19.0.", i)), 0)
					list[i] = r.Hop
				}
				return list
			}
			before := hops(f.Table())
			f.Use(dead)
			f.await("the failure has aged", func(t *Table) bool { return t.neighbours[dead] == neighbour{shunned: true} })
			moved := 0
			for i, hop := range hops(f.Table()) {
				if moved += bit(hop != before[i]); hop == dead || hop == (Hop{}) || hop != before[i] && before[i] != dead {
					t.Fatalf("a flow went from %v to %v", before[i].Addr.IP(), hop.Addr.IP())
				}
			}
			if moved == 0 {
				t.Fatal("no flow used the dead gateway")
			}
			f.answerFor("198.18.0.9/32")
			f.await("its flows return", func(t *Table) bool { return hops(t) == before })
		})
	}
}

func TestFollowsNexthopObjects(t *testing.T) {
	f := newFixture(t, defaultTuning)
	check(t, f.Server.Sysctl("net.ipv4.nexthop_compat_mode", "0"))
	f.configure("nexthop add id 1 via 198.18.0.2 dev server0", "nexthop add id 2 group 1", "route add default nhid 2")
	f.wantRoutes(map[string]string{"198.19.0.1": "via 198.18.0.2 from 198.18.0.1 mtu 1500"})
	f.ip("nexthop replace id 1 via 198.18.0.3 dev server0")
	f.await("the member is replaced", func(t *Table) bool { r, _ := t.Route(to("198.19.0.1"), 0); return r.Hop == f.hop("198.18.0.3") })
}

func TestLinkLocalStaysOnItsLink(t *testing.T) {
	f, far := newUplinks(t)
	f.configure("address flush dev link1 scope link", "address add fe80::11/64 dev link1 nodad")
	f.wantRoutes(map[string]string{
		"fe80::9":               "via fe80::9 from fe80::ff:fe00:1 mtu 1500",
		"fe80::11":              "via fe80::11 from fe80::ff:fe00:1 mtu 1500", // another host, on this link
		"fe80::9 from fe80::11": "via fe80::9 from fe80::11 mtu 1500 link 1",
	})
	f.wantRoutesAfter(1, map[string]string{"fe80::9": "via fe80::9 from fe80::11 mtu 1500 link 1", "fe80::11": "local"})

	hop := Hop{int32(f.Table().Interfaces[1].Index), seg.AddrFrom(far.IPv6)}
	f.Use(hop)
	f.await("the second link resolves", func(t *Table) bool { mac, _ := t.Neighbour(&hop); return mac == seg.MAC(far.MAC) })
	if state := f.state(far.IPv6.String()); state != Unknown {
		t.Errorf("on the first link it is %v", state)
	}
}

func TestService(t *testing.T) {
	f := newFixture(t, defaultTuning)
	f.addOtherLink()
	if s := f.Table().Service; len(s) != 0 {
		t.Errorf("a plain host serves %v", s)
	}
	f.configure("address add 198.19.1.1/32 dev lo", "address add 198.19.2.1/24 dev lo", "address add 2001:db8:9::9/64 dev lo", "address add 127.0.1.1/32 dev lo",
		"route add local 198.19.3.0/24 dev server0", "route add local 198.19.3.128/25 dev lo", "route add local 2001:db8:7::/48 dev lo",
		"route add local default dev lo table 100", "rule add fwmark 1 table 100", "rule add dport 53 iif server0 table 100",
		"route add local default dev lo table 101", "rule add to 198.19.4.0/24 iif server0 table 101",
		"route add local 198.19.5.0/24 dev lo table 102",
		"route add local 198.19.6.0/24 dev lo table 103", "rule add from 198.19.255.0/24 table 103", "rule add iif other0 table 103")
	table := f.Table()
	if got, want := fmt.Sprint(table.Service), "[198.19.1.1/32 198.19.2.0/24 198.19.3.0/24 198.19.4.0/24 2001:db8:7::/48 2001:db8:9::9/128]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	for ip, want := range map[string]bool{
		"198.19.1.1": true, "198.19.2.255": true, "198.19.4.4": true, "2001:db8:7:1::1": true,
		"198.19.1.2": false, "198.19.5.1": false, "198.18.0.1": false, "198.19.255.1": false, "127.0.0.1": false, "::1": false,
	} {
		if table.IsService(addr(ip)) != want {
			t.Errorf("IsService(%s) is %v", ip, !want)
		}
	}
}
