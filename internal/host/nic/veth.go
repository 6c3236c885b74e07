package nic

import (
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/host/nlattr"
	"github.com/xdptcp/xdptcp/seg"
)

// PeerMAC returns the address of a veth's other end, or zero if that cannot be learnt.
func (v *Inventory) PeerMAC(veth *Device) (mac seg.MAC) {
	if own, err := v.netlink.LinkByIndex(veth.Index); err == nil {
		_ = v.namespace.Do(func() error { mac = peerOf(own.Attrs()).Get(unix.IFLA_ADDRESS).MAC(); return nil })
	}
	return mac
}

func peerMTU(veth *netlink.LinkAttrs) int { return int(peerOf(veth).Get(unix.IFLA_MTU).Word(0)) }

// peerOf returns the attributes of a veth's other end, which may be in another namespace.
func peerOf(veth *netlink.LinkAttrs) nlattr.Value {
	req := nl.NewNetlinkRequest(unix.RTM_GETLINK, unix.NLM_F_ACK)
	peer := nl.NewIfInfomsg(unix.AF_UNSPEC)
	peer.Index = int32(veth.ParentIndex)
	req.AddData(peer)
	if veth.NetNsID >= 0 {
		req.AddData(nl.NewRtAttr(unix.IFLA_TARGET_NETNSID, nl.Uint32Attr(uint32(veth.NetNsID))))
	}
	return firstReply(req, unix.NETLINK_ROUTE, unix.SizeofIfInfomsg)
}
