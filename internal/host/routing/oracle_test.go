package routing

import (
	"encoding/binary"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/seg"
)

var seeds = flag.Uint64("seeds", 12, "how many generated hosts to compare with the kernel")

// generator makes up the routes and rules of one family.
type generator struct {
	*rand.Rand
	space   netip.Prefix
	sources []string // the host's addresses
	from    []string
	actions []string
}

// The host has two of the engine's interfaces, and other0.
var (
	generatedHost = []string{
		"address add 198.18.2.1/24 dev server0", "address add 198.18.2.7/24 dev server0", "address add 198.18.9.9/32 dev lo",
		"address add 2001:db8:8100::1/48 dev server0 nodad", "address add 2001:db8:c000::1/64 dev server0 nodad",
		"address add 2001:db8:c000::2/64 dev server0 nodad", "address add 2001:db8:a000::1/64 dev server0 nodad preferred_lft 0",
		"link set link1 mtu 1450 group 5",
		"nexthop add id 1 via 198.18.0.11 dev server0", "nexthop add id 2 via 198.18.1.12 dev link1", "nexthop add id 3 group 1,3/2",
		"nexthop add id 4 via fe80::14 dev server0", "nexthop add id 7 blackhole",
	}
	generate4 = generator{
		space:   netip.MustParsePrefix("198.19.0.0/17"),
		sources: []string{"198.18.0.1", "198.18.1.1", "198.18.2.7", "198.18.9.9"},
		from:    []string{"198.18.0.1", "198.18.1.0/24", "198.18.0.0/22", "198.18.9.9", "198.19.255.1"},
		actions: []string{
			"%v via 198.18.0.2", "%v via 198.18.2.2", "%v via 198.18.1.2", "%v via 198.18.0.3 src 198.18.2.7 mtu 1400", "%v dev server0",
			"%v via 198.18.1.3 src 198.18.9.9", "%v via 198.18.77.1 dev link1 onlink", "%v via inet6 fe80::9 dev link1",
			"%v via 198.18.0.4 tos 0x10", "%v nexthop via 198.18.0.5 nexthop via 198.18.0.6 weight 2", "%v via 198.18.0.1",
			"%v nhid 1", "%v nhid 2", "%v nhid 3", "%v nhid 4", "%v nhid 7",
			"%v via 198.19.255.2", "%v dev other0", "blackhole %v", "prohibit %v", "throw %v", "throw %v", "local %v dev lo",
		},
	}
	generate6 = generator{
		space:   netip.MustParsePrefix("2001:db8:8000::/33"),
		sources: []string{"2001:db8::1", "2001:db8:1::1", "2001:db8:c000::2"},
		from:    []string{"2001:db8::1", "2001:db8:1::/64", "2001:db8::/40", "2001:db8:c000::/36", "2001:db8:ff::1"},
		actions: []string{
			"%v via 2001:db8::2", "%v via fe80::2 dev server0", "%v via 2001:db8::3 src 2001:db8::1 mtu 1400", "%v dev server0",
			"%v via 2001:db8:1::2", "%v via 2001:db8:77::1 dev link1 onlink", "%v nexthop via 2001:db8::5 nexthop via 2001:db8::6",
			"%v from 2001:db8::/64 via 2001:db8::7", "%v from 2001:db8::/40 via 2001:db8:1::7", "%v from 2001:db8:c000::/36 via 2001:db8::8",
			"%v nhid single", "%v nhid group",
			"%v via 2001:db8:ff::2", "%v dev other0", "unreachable %v", "blackhole %v", "throw %v", "throw %v", "local %v dev lo",
		},
	}
)

func (g generator) oneOf(choices ...string) string { return choices[g.IntN(len(choices))] }

// prefix varies few bits, so that prefixes often nest and coincide.
func (g generator) prefix() netip.Prefix {
	b := g.space.Addr().AsSlice()
	b[g.space.Bits()/8] |= byte(g.IntN(128))
	b[len(b)-1] = byte(g.IntN(4))
	ip, _ := netip.AddrFromSlice(b)
	if g.IntN(4) == 0 {
		return netip.PrefixFrom(ip, ip.BitLen()-g.IntN(2)).Masked()
	}
	return netip.PrefixFrom(ip, g.space.Bits()+1+g.IntN(7)).Masked()
}

func (g generator) table() string { return g.oneOf("main", "main", "default", "101", "102", "70000") }

// routes returns commands, and the addresses at the edges of their prefixes.
func (g generator) routes(n int) (commands []string, probes []netip.Addr) {
	for i := range n {
		p, action := g.prefix(), g.oneOf(g.actions...)
		probes = append(probes, p.Addr(), p.Addr().Prev(), lastAddr(p), lastAddr(p).Next())
		if g.IntN(20) == 0 && !strings.HasPrefix(action, "local") {
			p = netip.PrefixFrom(p.Addr(), 0).Masked()
		}
		// IPv6 routes that share an object share the kernel's cached answers, so
		// each gets its own.
		if id := 100 + 3*i; action == "%v nhid single" || action == "%v nhid group" {
			commands = append(commands, fmt.Sprint("nexthop add id ", id, " via fe80::18 dev server0"),
				fmt.Sprint("nexthop add id ", id+1, " via 2001:db8:1::19 dev link1"), fmt.Sprintf("nexthop add id %d group %d/%d", id+2, id, id+1))
			action = strings.NewReplacer("single", fmt.Sprint(id+g.IntN(2)), "group", fmt.Sprint(id+2)).Replace(action)
		}
		commands = append(commands, fmt.Sprintf("route add "+action, fmt.Sprint(p, " table ", g.table(), " metric ", 2000+g.IntN(3)*1000+i)))
	}
	return commands, probes
}

func lastAddr(p netip.Prefix) netip.Addr {
	b := p.Addr().AsSlice()
	for i := range b {
		b[i] |= 0xff >> min(max(p.Bits()-8*i, 0), 8)
	}
	last, _ := netip.AddrFromSlice(b)
	return last
}

func (g generator) rules(n int) (commands []string) {
	for i := range n {
		selectors := []string{
			"from " + g.oneOf(g.from...), "from " + g.oneOf(g.from...), fmt.Sprint("to ", g.prefix()),
			"iif " + g.oneOf("lo", "lo", "server0", "absent0"), "oif " + g.oneOf("server0", "link1", "absent0"),
			"fwmark " + g.oneOf("1", "0/0xff", "0x100/0xff"), "uidrange " + g.oneOf("0-4000000000", "4000000000-4000000001"),
			"ipproto " + g.oneOf("6", "17"), "sport " + g.oneOf("80", "1000-2000"), "dport " + g.oneOf("443", "1-1024"), "tos 0x10",
		}
		rule := fmt.Sprint("rule add priority ", 10*(i+1), g.oneOf(" not", "", "", ""))
		for _, s := range g.Perm(len(selectors))[:g.IntN(3)] {
			rule += " " + selectors[s]
		}
		switch g.IntN(12) {
		case 0:
			rule += fmt.Sprint(" goto ", 10*(i+2)+5*g.IntN(6))
		case 1:
			rule += " nop"
		case 2:
			rule = fmt.Sprint("rule add priority ", 10*(i+1), " to ", g.prefix(), " ", g.oneOf("blackhole", "unreachable", "prohibit"))
		case 3, 4:
			rule += fmt.Sprint(" table ", g.table(), " suppress_prefixlength ", g.IntN(2)*(g.space.Bits()+g.IntN(5)))
		case 5:
			rule += " table " + g.table()
			if g.space.Addr().Is4() { // in IPv6 it depends on which hop the kernel picks
				rule += " suppress_ifgroup 5"
			}
		default:
			rule += " table " + g.table()
		}
		commands = append(commands, rule)
	}
	return commands
}

// answer is the kernel's reply to `ip route get`.
type answer struct {
	kind   kind // refused for any error
	hops   []Hop
	source seg.Addr
	mtu    int
}

// ask is `ip route get`. It asks again for the route itself, to learn all its hops.
func (f *fixture) ask(flow seg.Flow) (a answer) {
	family, dst := uint8(unix.AF_INET6), flow.Src.IP()
	if dst.Is4() {
		family = unix.AF_INET
	}
	request := func(flags uint32) []byte {
		header := nl.RtMsg{RtMsg: unix.RtMsg{Family: family, Dst_len: uint8(dst.BitLen()), Flags: flags}}
		attrs := slices.Concat(nl.NewRtAttr(unix.RTA_DST, dst.AsSlice()).Serialize(),
			nl.NewRtAttr(unix.RTA_IP_PROTO, []byte{unix.IPPROTO_TCP}).Serialize(),
			nl.NewRtAttr(unix.RTA_SPORT, binary.BigEndian.AppendUint16(nil, flow.DstPort)).Serialize(),
			nl.NewRtAttr(unix.RTA_DPORT, binary.BigEndian.AppendUint16(nil, flow.SrcPort)).Serialize())
		if flow.Dst != (seg.Addr{}) {
			header.Src_len = header.Dst_len
			attrs = append(attrs, nl.NewRtAttr(unix.RTA_SRC, flow.Dst.IP().AsSlice()).Serialize()...)
		}
		return slices.Concat(header.Serialize(), attrs)
	}
	get := func(flags uint32) (action *routeAction) {
		if f.kernel.call(unix.RTM_GETROUTE, 0, request(flags), func(b []byte) {
			action = parseAction(nl.DeserializeRtMsg(b), b[unix.SizeofRtMsg:])
		}) != nil {
			return &routeAction{kind: refused}
		}
		return action
	}
	got := get(0)
	a = answer{kind: got.kind, source: seg.AddrFrom(got.source), mtu: got.mtu}
	if got.kind != unicast {
		return a
	}
	hops, route := got.nextHops, get(unix.RTM_F_FIB_MATCH)
	objects, err := f.kernel.nexthopObjects()
	check(f.t, err)
	if all := (&snapshot{objects: objects}).nextHopsOf(route); len(all) > 1 {
		hops = append(hops, all...)
	}
	for _, h := range hops {
		if !h.gateway.IsValid() {
			h.gateway = dst
		}
		a.hops = append(a.hops, Hop{int32(h.index), seg.AddrFrom(h.gateway)})
	}
	return a
}

// disagreement compares one flow with the kernel. It returns the kernel's outcome.
func (f *fixture) disagreement(table *Table, flow seg.Flow) (Outcome, string) {
	got, outcome := table.Route(&flow, 0)
	want := f.ask(flow)
	if flow.Dst == (seg.Addr{}) {
		// As connect does, ask again with the source.
		switch {
		case want.kind == unicast && len(want.hops) > 1 && outcome == Routed && want.source != got.Source:
			flow.Dst = got.Source // it goes with the hop, which is anyone's choice
		case want.kind == unicast && len(want.hops) > 1 && outcome != Routed:
			return outcome, ""
		case want.kind == unicast:
			flow.Dst = want.source
		case want.kind == refused && !flow.Src.Is4():
			flow.Dst = table.routes.anySource.choose(&flow.Src) // the kernel does not reveal its own
		}
		want = f.ask(flow)
	}
	wanted := map[kind]Outcome{unicast: Routed, local: Local, notUnicast: Invalid, refused: NoRoute}[want.kind]
	if wanted == Routed && table.routes.ours[want.hops[0].Index] == nil {
		if outcome == Elsewhere || outcome == Routed { // by a detour, which has tests of its own
			return Elsewhere, ""
		}
		wanted = Elsewhere
	}
	agrees := outcome == wanted
	if agrees && outcome == Routed {
		i := table.Interfaces[got.Link]
		if want.mtu == 0 {
			want.mtu = i.MTU
		}
		agrees = slices.Contains(want.hops, got.Hop) && got.Source == flow.Dst && got.MTU == want.mtu && int32(i.Index) == got.Hop.Index
	}
	if agrees {
		return wanted, ""
	}
	return wanted, fmt.Sprintf("%s; the kernel says %v from %v: %+v", describe(got, outcome), wanted, flow.Dst.IP(), want)
}

// TestAgreesWithTheKernel compares lookups on generated hosts with the kernel's own.
func TestAgreesWithTheKernel(t *testing.T) {
	seen := map[Outcome]int{}
	for seed := range *seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			f, _ := newUplinks(t)
			f.addOtherLink()
			check(t, f.Server.Sysctl("net.ipv4.nexthop_compat_mode", fmt.Sprint(seed%2)))
			f.ip(generatedHost...)
			for i, g := range []generator{generate4, generate6} {
				g.Rand = rand.New(rand.NewPCG(seed, uint64(i)))
				if seed%8 == 0 { // nothing depends on the source
					g.actions = slices.DeleteFunc(slices.Clone(g.actions), func(a string) bool { return strings.Contains(a, " from ") })
				}
				commands, probes := g.routes(80)
				f.ip(commands...)
				rules := g.rules(int(seed%4) * 4)
				f.batch(rules, []string{"-4", "-6"}[i])
				f.configure()
				table := f.Table()
				for _, dst := range probes {
					for _, src := range []string{"::", g.oneOf(g.sources...)} {
						flow := seg.Flow{
							Src: seg.AddrFrom(dst), SrcPort: []uint16{443, 1024, 1025}[g.IntN(3)],
							Dst: *addr(src), DstPort: []uint16{0, 80, 1000, 2001}[g.IntN(4)],
						}
						outcome, difference := f.disagreement(table, flow)
						if seen[outcome]++; difference != "" {
							t.Fatalf("to %v port %d from %s port %d: %s\n%s", dst, flow.SrcPort, src, flow.DstPort, difference, strings.Join(slices.Concat(commands, rules), "\n"))
						}
					}
				}
			}
		})
	}
	t.Log(seen)
	if seen[Routed] < seen[NoRoute] || seen[NoRoute] == 0 || seen[Local] == 0 || seen[Elsewhere] == 0 {
		t.Errorf("the generated hosts are lopsided: %v", seen)
	}
}
