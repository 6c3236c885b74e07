package routing

import (
	"encoding/binary"
	"net/netip"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/seg"
)

type link struct {
	index           int
	names           []string // its name and the alternative names
	kind            string   // empty for hardware
	loopback        bool
	up              bool
	mac             seg.MAC
	mtu, mtu6       int
	group           int32
	preferTemporary bool

	// A VLAN has these, if its parent is in this namespace.
	parent int
	tag    seg.Tag
}

// Places in IFLA_INET6_CONF, from linux/ipv6.h.
const (
	devconfMTU6        = 2
	devconfUseTempaddr = 10
)

func (k *kernel) links() ([]link, error) {
	return dump(k, unix.RTM_GETLINK, unix.SizeofIfInfomsg, parseLink)
}

func (k *kernel) link(index int) (l link, err error) {
	header := nl.NewIfInfomsg(unix.AF_UNSPEC)
	header.Index = int32(index)
	err = k.call(unix.RTM_GETLINK, 0, header.Serialize(), func(reply []byte) { l, _ = parseLink(reply) })
	return l, err
}

func parseLink(b []byte) (link, bool) {
	if len(b) < unix.SizeofIfInfomsg {
		return link{}, false
	}
	header, attrs := nl.DeserializeIfInfomsg(b), attribute(b[unix.SizeofIfInfomsg:])
	conf6 := attrs.get(unix.IFLA_AF_SPEC).get(unix.AF_INET6).get(unix.IFLA_INET6_CONF)
	l := link{
		index:           int(header.Index),
		names:           []string{attrs.get(unix.IFLA_IFNAME).text()},
		kind:            attrs.get(unix.IFLA_LINKINFO).get(unix.IFLA_INFO_KIND).text(),
		loopback:        header.Flags&unix.IFF_LOOPBACK != 0,
		up:              header.Flags&unix.IFF_RUNNING != 0,
		mac:             attrs.get(unix.IFLA_ADDRESS).mac(),
		mtu:             int(attrs.get(unix.IFLA_MTU).word(0)),
		mtu6:            int(conf6.word(devconfMTU6)),
		group:           int32(attrs.get(unix.IFLA_GROUP).word(0)),
		preferTemporary: int32(conf6.word(devconfUseTempaddr)) >= 2,
	}
	if l.kind == "vlan" && attrs.get(unix.IFLA_LINK_NETNSID) == nil {
		vlan := attrs.get(unix.IFLA_LINKINFO).get(unix.IFLA_INFO_DATA)
		tpid := uint16(unix.ETH_P_8021Q)
		if protocol := vlan.get(unix.IFLA_VLAN_PROTOCOL); len(protocol) >= 2 {
			tpid = binary.BigEndian.Uint16(protocol)
		}
		l.parent = int(attrs.get(unix.IFLA_LINK).word(0))
		l.tag = seg.Tag(tpid)<<16 | seg.Tag(vlan.get(unix.IFLA_VLAN_ID).half(0))
	}
	for _, name := range attrs.get(unix.IFLA_PROP_LIST).all() {
		l.names = append(l.names, name.text())
	}
	return l, true
}

// address is a usable address of any interface.
type address struct {
	index  int
	ip     netip.Addr
	subnet netip.Prefix // the peer's, if the address has one
	scope  uint8
	flags  uint8
}

func (k *kernel) addresses() ([]address, error) {
	return dump(k, unix.RTM_GETADDR, unix.SizeofIfAddrmsg, parseAddress)
}

func parseAddress(b []byte) (address, bool) {
	if len(b) < unix.SizeofIfAddrmsg || !isIP(b[0]) {
		return address{}, false
	}
	header, attrs := nl.DeserializeIfAddrmsg(b), attribute(b[unix.SizeofIfAddrmsg:])
	a := address{
		index:  int(header.Index),
		ip:     attrs.get(unix.IFA_LOCAL).ip(),
		subnet: netip.PrefixFrom(attrs.get(unix.IFA_ADDRESS).ip(), int(header.Prefixlen)),
		scope:  header.Scope,
		flags:  header.Flags,
	}
	if !a.ip.IsValid() {
		a.ip = a.subnet.Addr()
	}
	tentative := a.flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_OPTIMISTIC) == unix.IFA_F_TENTATIVE
	return a, a.subnet.IsValid() && !a.ip.IsMulticast() && !tentative && a.flags&unix.IFA_F_DADFAILED == 0
}
