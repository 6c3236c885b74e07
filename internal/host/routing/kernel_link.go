package routing

import (
	"encoding/binary"
	"net/netip"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/host/nlattr"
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
	header, attrs := nl.DeserializeIfInfomsg(b), nlattr.Value(b[unix.SizeofIfInfomsg:])
	conf6 := attrs.Get(unix.IFLA_AF_SPEC).Get(unix.AF_INET6).Get(unix.IFLA_INET6_CONF)
	l := link{
		index:           int(header.Index),
		names:           []string{attrs.Get(unix.IFLA_IFNAME).Text()},
		kind:            attrs.Get(unix.IFLA_LINKINFO).Get(unix.IFLA_INFO_KIND).Text(),
		loopback:        header.Flags&unix.IFF_LOOPBACK != 0,
		up:              header.Flags&unix.IFF_RUNNING != 0,
		mac:             attrs.Get(unix.IFLA_ADDRESS).MAC(),
		mtu:             int(attrs.Get(unix.IFLA_MTU).Word(0)),
		mtu6:            int(conf6.Word(devconfMTU6)),
		group:           int32(attrs.Get(unix.IFLA_GROUP).Word(0)),
		preferTemporary: int32(conf6.Word(devconfUseTempaddr)) >= 2,
	}
	if l.kind == "vlan" && attrs.Get(unix.IFLA_LINK_NETNSID) == nil {
		vlan := attrs.Get(unix.IFLA_LINKINFO).Get(unix.IFLA_INFO_DATA)
		tpid := uint16(unix.ETH_P_8021Q)
		if protocol := vlan.Get(unix.IFLA_VLAN_PROTOCOL); len(protocol) >= 2 {
			tpid = binary.BigEndian.Uint16(protocol)
		}
		l.parent = int(attrs.Get(unix.IFLA_LINK).Word(0))
		l.tag = seg.Tag(tpid)<<16 | seg.Tag(vlan.Get(unix.IFLA_VLAN_ID).Half(0))
	}
	for _, name := range attrs.Get(unix.IFLA_PROP_LIST).All() {
		l.names = append(l.names, name.Text())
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
	header, attrs := nl.DeserializeIfAddrmsg(b), nlattr.Value(b[unix.SizeofIfAddrmsg:])
	a := address{
		index:  int(header.Index),
		ip:     attrs.Get(unix.IFA_LOCAL).IP(),
		subnet: netip.PrefixFrom(attrs.Get(unix.IFA_ADDRESS).IP(), int(header.Prefixlen)),
		scope:  header.Scope,
		flags:  header.Flags,
	}
	if !a.ip.IsValid() {
		a.ip = a.subnet.Addr()
	}
	tentative := a.flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_OPTIMISTIC) == unix.IFA_F_TENTATIVE
	return a, a.subnet.IsValid() && !a.ip.IsMulticast() && !tentative && a.flags&unix.IFA_F_DADFAILED == 0
}
