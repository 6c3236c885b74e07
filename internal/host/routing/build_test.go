package routing

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/seg"
)

// madeUp is a host with devices that the running kernel may lack. Device 2 is Ethernet.
type madeUp struct {
	snapshot
	parser routeParser
}

func newMadeUp() *madeUp {
	h := &madeUp{snapshot: snapshot{links: map[int]link{}, rules: slices.Concat(defaultRules(unix.AF_INET), defaultRules(unix.AF_INET6))}}
	h.parser = routeParser{wanted: h.reachedTables(), actions: map[string]*routeAction{}}
	h.addLink(2, "", 1500, nil)
	return h
}

func attr(kind int, parts ...[]byte) []byte {
	return nl.NewRtAttr(kind, slices.Concat(parts...)).Serialize()
}

func word(n int) []byte { return native.AppendUint32(nil, uint32(n)) }

func (h *madeUp) addLink(index int, kind string, mtu int, data []byte, more ...[]byte) {
	header := nl.NewIfInfomsg(unix.AF_UNSPEC)
	header.Index = int32(index)
	info := attr(unix.IFLA_LINKINFO, attr(unix.IFLA_INFO_KIND, nl.ZeroTerminated(kind)), attr(unix.IFLA_INFO_DATA, data))
	h.links[index], _ = parseLink(slices.Concat(header.Serialize(), attr(unix.IFLA_MTU, word(mtu)), info, slices.Concat(more...)))
}

// addVLAN gives the device the subnet 198.18.index.0/24.
func (h *madeUp) addVLAN(index, parent int, tpid, id uint16, more ...[]byte) {
	data := slices.Concat(attr(unix.IFLA_VLAN_PROTOCOL, binary.BigEndian.AppendUint16(nil, tpid)), attr(unix.IFLA_VLAN_ID, native.AppendUint16(nil, id)))
	h.addLink(index, "vlan", 1500-index, data, append(more, attr(unix.IFLA_LINK, word(parent)))...)
	h.addSubnet(index)
}

func inSubnet(index int, host byte) netip.Addr {
	return netip.AddrFrom4([4]byte{198, 18, byte(index), host})
}

func (h *madeUp) addSubnet(index int) {
	subnet := netip.PrefixFrom(inSubnet(index, 1), 24)
	h.addrs = append(h.addrs, address{index: index, ip: subnet.Addr(), subnet: subnet})
	h.addRoute(subnet, index, netip.Addr{})
}

func (h *madeUp) addRoute(p netip.Prefix, index int, gateway netip.Addr) {
	header := nl.RtMsg{RtMsg: unix.RtMsg{Family: unix.AF_INET, Dst_len: uint8(p.Bits()), Table: unix.RT_TABLE_MAIN, Type: unix.RTN_UNICAST}}
	e, _ := h.parser.parse(slices.Concat(header.Serialize(), attr(unix.RTA_DST, p.Addr().AsSlice()), attr(unix.RTA_OIF, word(index)), attr(unix.RTA_GATEWAY, gateway.AsSlice())))
	h.routes = append(h.routes, e)
}

func (h *madeUp) table(indexes ...int) *Table {
	h.interfaces = nil
	for _, index := range indexes {
		h.interfaces = append(h.interfaces, Interface{Index: index, Up: true})
	}
	h.listAddresses()
	return newTable(h.interfaces, compile(&h.snapshot))
}

func TestVLANs(t *testing.T) {
	h := newMadeUp()
	h.addLink(3, "", 1500, nil)
	h.addVLAN(10, 2, unix.ETH_P_8021AD, 100)
	h.addVLAN(11, 10, unix.ETH_P_8021Q, 7)
	h.addVLAN(12, 11, unix.ETH_P_8021Q, 8)
	h.addVLAN(13, 3, unix.ETH_P_8021Q, 9)
	h.addVLAN(14, 2, unix.ETH_P_8021Q, 9, attr(unix.IFLA_LINK_NETNSID, word(0)))
	for _, c := range []struct {
		why        string
		interfaces []int
		device     int
		outcome    Outcome
		link       seg.Link
		tags       [2]seg.Tag
	}{
		{"one tag", []int{3, 2}, 10, Routed, 1, [2]seg.Tag{0x88a8_0064}},
		{"two tags", []int{2}, 11, Routed, 0, [2]seg.Tag{0x88a8_0064, 0x8100_0007}},
		{"three tags", []int{2}, 12, Elsewhere, 0, [2]seg.Tag{}},
		{"on another interface", []int{2}, 13, Elsewhere, 0, [2]seg.Tag{}},
		{"its parent is in another namespace", []int{2}, 14, Elsewhere, 0, [2]seg.Tag{}},
		{"the engine's own", []int{2, 10}, 10, Routed, 1, [2]seg.Tag{}},
		{"on one that is the engine's own", []int{2, 10}, 11, Routed, 1, [2]seg.Tag{0x8100_0007}},
	} {
		table, peer := h.table(c.interfaces...), Hop{int32(c.device), seg.AddrFrom(inSubnet(c.device, 2))}
		var want Route
		if c.outcome == Routed {
			want = Route{Hop: peer, Link: c.link, Tags: c.tags, Source: seg.AddrFrom(inSubnet(c.device, 1)), MTU: 1500 - c.device}
		}
		if got, outcome := table.Route(&seg.Flow{Src: peer.Addr}, 0); got != want || outcome != c.outcome {
			t.Errorf("%s: %v %+v, want %v %+v", c.why, outcome, got, c.outcome, want)
		}
		if followed := table.canBeNeighbour(&peer); followed != (c.outcome == Routed) {
			t.Errorf("%s: neighbours followed: %v", c.why, followed)
		}
	}
}

func TestDummyDeviceHoldsServices(t *testing.T) {
	h := newMadeUp()
	h.addLink(3, "dummy", 1500, nil)
	h.addSubnet(2)
	h.addSubnet(3)
	if got := h.table(2).Service; !slices.Equal(got, []netip.Prefix{hostPrefix(inSubnet(3, 1))}) {
		t.Errorf("service is %v", got)
	}
}

// withRoutes has n random routes, of the lengths that the Internet's have.
func withRoutes(n int) *madeUp {
	h, random := newMadeUp(), rand.New(rand.NewPCG(1, 1))
	h.addSubnet(2)
	h.addRoute(netip.MustParsePrefix("0.0.0.0/0"), 2, inSubnet(2, 2))
	for range n {
		ip := netip.AddrFrom4([4]byte{byte(1 + random.IntN(126)), byte(random.Uint32()), byte(random.Uint32())})
		h.addRoute(netip.PrefixFrom(ip, 24-random.IntN(2)*random.IntN(6)), 2, inSubnet(2, byte(2+random.IntN(4))))
	}
	return h
}

func BenchmarkCompileAMillionRoutes(b *testing.B) {
	h := withRoutes(1_000_000)
	for b.Loop() {
		f := h.table(2).routes.fibs[0]
		b.ReportMetric(float64(len(f.spans)), "spans")
		b.ReportMetric(float64(len(f.entries)), "entries")
	}
}

func BenchmarkRoute(b *testing.B) {
	for name, n := range map[string]int{"small": 10, "million": 1_000_000} {
		b.Run(name, func(b *testing.B) {
			table, flow := withRoutes(n).table(2), to("1.0.0.1")
			for i := uint32(0); b.Loop(); i += 0x9e3779b9 {
				flow.Src[12], flow.Src[13], flow.Src[14] = byte(1+i>>26), byte(i>>16), byte(i>>8)
				if _, outcome := table.Route(flow, 0); outcome != Routed {
					b.Fatal(outcome)
				}
			}
		})
	}
}
