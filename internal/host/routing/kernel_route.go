package routing

import (
	"cmp"
	"errors"
	"net/netip"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/host/nlattr"
)

// tableID names one of the kernel's routing tables.
type tableID struct {
	family uint8
	number uint32
}

// routeEntry is a route. A large table has few different actions, so they are shared.
type routeEntry struct {
	prefix netip.Prefix
	table  tableID
	metric uint64 // the kernel's, and then the router preference
	action *routeAction
}

// routeAction is what a route does, and for which sources.
type routeAction struct {
	from     netip.Prefix // invalid unless the route is source-specific
	kind     kind
	ipv6     bool
	implied  bool // made by the kernel for an address
	scope    uint8
	source   netip.Addr
	mtu      int
	object   uint32 // the nexthop object, if it has one
	nextHops []nextHop
}

type nextHop struct {
	index   int
	gateway netip.Addr
	weight  uint32
	encap   bool // a plain frame will not do
}

const rtaNexthopID = 30 // RTA_NH_ID, linux/rtnetlink.h

func (k *kernel) routes(wanted map[tableID]bool) ([]routeEntry, error) {
	p := routeParser{wanted: wanted, actions: map[string]*routeAction{}}
	return dump(k, unix.RTM_GETROUTE, unix.SizeofRtMsg, p.parse)
}

// tableOf returns the table of a route message, unless the route is a cached
// one or applies to some TOS values only.
func tableOf(b []byte) (tableID, bool) {
	if len(b) < unix.SizeofRtMsg {
		return tableID{}, false
	}
	h := nl.DeserializeRtMsg(b)
	number := cmp.Or(nlattr.Value(b[unix.SizeofRtMsg:]).Get(unix.RTA_TABLE).Word(0), uint32(h.Table))
	return tableID{h.Family, number}, h.Flags&unix.RTM_F_CLONED == 0 && h.Tos == 0
}

type routeParser struct {
	wanted  map[tableID]bool
	actions map[string]*routeAction // by the parts of the message that they come from
	key     []byte
}

func (p *routeParser) parse(b []byte) (routeEntry, bool) {
	table, ok := tableOf(b)
	if !ok || !p.wanted[table] {
		return routeEntry{}, false
	}
	h, attrs := nl.DeserializeRtMsg(b), nlattr.Value(b[unix.SizeofRtMsg:])
	p.key = append(p.key[:0], h.Family, h.Src_len, h.Protocol, h.Scope, h.Type, byte(h.Flags&unix.RTNH_F_DEAD))
	dst := netip.IPv6Unspecified()
	if h.Family == unix.AF_INET {
		dst = netip.IPv4Unspecified()
	}
	var metric uint32
	var preference nlattr.Value
	for kind, value := range attrs.All() {
		switch kind {
		case unix.RTA_DST:
			dst = value.IP()
		case unix.RTA_PRIORITY:
			metric = value.Word(0)
		case unix.RTA_PREF:
			preference = value
		case unix.RTA_TABLE, unix.RTA_CACHEINFO, unix.RTA_EXPIRES:
		default:
			p.key = append(native.AppendUint32(p.key, uint32(kind)<<16|uint32(len(value))), value...)
		}
	}
	action := p.actions[string(p.key)]
	if action == nil {
		action = parseAction(h, attrs)
		p.actions[string(p.key)] = action
	}
	prefix := netip.PrefixFrom(dst, int(h.Dst_len)).Masked()
	return routeEntry{prefix, table, uint64(metric)<<2 | preferenceOrder(preference), action}, prefix.IsValid()
}

func parseAction(h *nl.RtMsg, attrs nlattr.Value) *routeAction {
	a := &routeAction{
		from:    attrs.Get(unix.RTA_SRC).Prefix(h.Src_len),
		kind:    kindOfType(h.Type),
		ipv6:    h.Family == unix.AF_INET6,
		implied: h.Protocol == unix.RTPROT_KERNEL,
		scope:   h.Scope,
		source:  attrs.Get(unix.RTA_PREFSRC).IP(),
		mtu:     int(attrs.Get(unix.RTA_METRICS).Get(unix.RTAX_MTU).Word(0)),
		object:  attrs.Get(rtaNexthopID).Word(0),
	}
	if index := attrs.Get(unix.RTA_OIF).Word(0); index != 0 && h.Flags&unix.RTNH_F_DEAD == 0 {
		a.nextHops = []nextHop{parseNextHop(int(index), 1, attrs)}
	}
	for record := range nlattr.Records(attrs.Get(unix.RTA_MULTIPATH), unix.SizeofRtNexthop) {
		if n := nl.DeserializeRtNexthop(record); n.Flags&unix.RTNH_F_DEAD == 0 {
			a.nextHops = append(a.nextHops, parseNextHop(int(n.Ifindex), uint32(n.Hops)+1, record[unix.SizeofRtNexthop:]))
		}
	}
	return a
}

func kindOfType(routeType uint8) kind {
	switch routeType {
	case unix.RTN_UNICAST:
		return unicast
	case unix.RTN_LOCAL:
		return local
	case unix.RTN_BROADCAST, unix.RTN_ANYCAST, unix.RTN_MULTICAST:
		return notUnicast
	case unix.RTN_THROW:
		return missing
	}
	return refused
}

func parseNextHop(index int, weight uint32, attrs nlattr.Value) nextHop {
	gateway := attrs.Get(unix.RTA_GATEWAY)
	if via := attrs.Get(unix.RTA_VIA); len(via) > 2 {
		gateway = via[2:] // after the address family
	}
	return nextHop{index, gateway.IP(), weight, attrs.Get(unix.RTA_ENCAP) != nil}
}

// preferenceOrder turns a router preference, a signed two-bit number
// (RFC 4191 §2.1), into an order with the best first.
func preferenceOrder(preference nlattr.Value) uint64 {
	if len(preference) == 0 {
		return 1
	}
	return uint64((1 - preference[0]) & 3)
}

// nexthopObject is what `ip nexthop` shows: one next hop, or a group of them.
type nexthopObject struct {
	id      uint32
	hop     nextHop // without an index if it is a group or a blackhole
	members []groupMember
}

type groupMember struct{ id, weight uint32 }

const sizeofNhmsg, sizeofNexthopGrp = 8, 8

func (k *kernel) nexthopObjects() (map[uint32]nexthopObject, error) {
	list, err := dump(k, unix.RTM_GETNEXTHOP, sizeofNhmsg, parseNexthopObject)
	if err != nil && !errors.Is(err, unix.EOPNOTSUPP) {
		return nil, err
	}
	objects := make(map[uint32]nexthopObject, len(list))
	for _, o := range list {
		objects[o.id] = o
	}
	return objects, nil
}

func parseNexthopObject(b []byte) (nexthopObject, bool) {
	if len(b) < sizeofNhmsg {
		return nexthopObject{}, false
	}
	attrs := nlattr.Value(b[sizeofNhmsg:])
	o := nexthopObject{
		id:  attrs.Get(unix.NHA_ID).Word(0),
		hop: nextHop{int(attrs.Get(unix.NHA_OIF).Word(0)), attrs.Get(unix.NHA_GATEWAY).IP(), 1, attrs.Get(unix.NHA_ENCAP) != nil},
	}
	for group := attrs.Get(unix.NHA_GROUP); len(group) >= sizeofNexthopGrp; group = group[sizeofNexthopGrp:] {
		o.members = append(o.members, groupMember{group.Word(0), uint32(group[5])<<8 + uint32(group[4]) + 1})
	}
	return o, true
}
