package nic

import (
	"cmp"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/host/nlattr"
)

// Abilities are what a driver offers and has turned on. What could not be
// learnt is zero.
type Abilities struct {
	XDPKnown                         bool // the next three, since Linux 6.3
	NativeXDP, ZeroCopy, MultiBuffer bool
	ZeroCopyPieces                   int // the buffers that one frame may span in zero-copy mode, since Linux 6.6

	BondMode, BondHash string // as ip link names them
	VRFTable           int

	Offloads map[string]bool // those that are on, by the kernel's names
	PeerMTU  int             // of a veth; needs CAP_NET_ADMIN if the peer is in another namespace
}

// From linux/netdev.h.
const (
	netdevCmdDevGet       = 1
	netdevCmdQueueGet     = 10 // since Linux 6.8
	netdevAttrQueueDevice = 2
	netdevAttrQueueType   = 3
	queueTypeTX           = 1

	netdevAttrIfindex     = 1
	netdevAttrXDPFeatures = 3
	netdevAttrZCMaxSegs   = 4
	netdevAttrXSKFeatures = 6 // since Linux 6.8

	xdpNative      = 1<<0 | 1<<1 // basic and redirect
	xdpZeroCopy    = 1 << 3
	xdpMultiBuffer = 1 << 5
	xskTxChecksum  = 1 << 1
)

// Abilities asks the kernel what the device can do.
func (v *Inventory) Abilities(d *Device) (a Abilities) {
	_ = v.namespace.Do(func() error {
		var features uint64
		features, a.XDPKnown = netdevFeatures(d.Index, netdevAttrXDPFeatures)
		a.NativeXDP, a.ZeroCopy, a.MultiBuffer = features&xdpNative == xdpNative, features&xdpZeroCopy != 0, features&xdpMultiBuffer != 0
		a.Offloads = offloads(d.Index)
		a.ZeroCopyPieces = int(netdevAttr(d.Index, netdevAttrZCMaxSegs).Word(0))
		link, _ := v.netlink.LinkByIndex(d.Index)
		switch link := link.(type) {
		case *netlink.Veth:
			a.PeerMTU = peerMTU(link.Attrs())
		case *netlink.Bond:
			a.BondMode, a.BondHash = link.Mode.String(), link.XmitHashPolicy.String()
		case *netlink.Vrf:
			a.VRFTable = int(link.Table)
		}
		return nil
	})
	return a
}

// SendingQueues returns how many of the receive queues have a transmit queue of the
// same number. Under XDP virtio-net counts among its channels some that have none.
func (v *Inventory) SendingQueues(d *Device) int {
	q, inUse := v.Queues(d), 0
	_ = v.namespace.Do(func() error {
		req := request("netdev", netdevCmdQueueGet, unix.NLM_F_DUMP, nl.NewRtAttr(netdevAttrQueueDevice, nl.Uint32Attr(uint32(d.Index))))
		for _, queue := range replies(req, unix.NETLINK_GENERIC, nl.SizeofGenlmsg) { // none while the device is down
			if queue.Get(netdevAttrQueueType).Word(0) == queueTypeTX {
				inUse++
			}
		}
		return nil
	})
	return min(q.RX, q.TX, cmp.Or(inUse, q.TX))
}

func offloads(index int) map[string]bool {
	header := nl.NewRtAttr(unix.ETHTOOL_A_FEATURES_HEADER|unix.NLA_F_NESTED, nil)
	header.AddRtAttr(unix.ETHTOOL_A_HEADER_DEV_INDEX, nl.Uint32Attr(uint32(index)))
	on := map[string]bool{}
	active := askFamily("ethtool", unix.ETHTOOL_MSG_FEATURES_GET, header).Get(unix.ETHTOOL_A_FEATURES_ACTIVE)
	for _, bit := range active.Get(unix.ETHTOOL_A_BITSET_BITS).All() {
		on[bit.Get(unix.ETHTOOL_A_BITSET_BIT_NAME).Text()] = true
	}
	return on
}

// netdevFeatures returns one of the netdev family's bit sets, if the kernel has it.
func netdevFeatures(index int, kind uint16) (features uint64, known bool) {
	value := netdevAttr(index, kind)
	if len(value) != 8 {
		return 0, false
	}
	return native.Uint64(value), true
}

func netdevAttr(index int, kind uint16) nlattr.Value {
	return askFamily("netdev", netdevCmdDevGet, nl.NewRtAttr(netdevAttrIfindex, nl.Uint32Attr(uint32(index)))).Get(kind)
}

// request makes a request to a generic netlink family, or nil if there is none.
// The library's GenlFamilyGet would send two bytes from beyond its own header.
func request(name string, command uint8, flags int, attr *nl.RtAttr) *nl.NetlinkRequest {
	lookUp := requestByID(unix.GENL_ID_CTRL, unix.CTRL_CMD_GETFAMILY, 0, nl.NewRtAttr(unix.CTRL_ATTR_FAMILY_NAME, nl.ZeroTerminated(name)))
	family := firstReply(lookUp, unix.NETLINK_GENERIC, nl.SizeofGenlmsg).Get(unix.CTRL_ATTR_FAMILY_ID).Half(0)
	if family == 0 {
		return nil
	}
	return requestByID(family, command, flags, attr)
}

func requestByID(family uint16, command uint8, flags int, attr *nl.RtAttr) *nl.NetlinkRequest {
	const version = 1
	req := nl.NewNetlinkRequest(int(family), flags)
	req.AddRawData(append([]byte{command, version, 0, 0}, attr.Serialize()...))
	return req
}

func askFamily(name string, command uint8, attr *nl.RtAttr) nlattr.Value {
	return firstReply(request(name, command, 0, attr), unix.NETLINK_GENERIC, nl.SizeofGenlmsg)
}

func firstReply(req *nl.NetlinkRequest, protocol, headerLen int) nlattr.Value {
	return append(replies(req, protocol, headerLen), nil)[0]
}

// replies returns the attributes of each reply, or none if the request failed.
func replies(req *nl.NetlinkRequest, protocol, headerLen int) (values []nlattr.Value) {
	if req == nil {
		return nil
	}
	messages, _ := req.Execute(protocol, 0)
	for _, m := range messages {
		if len(m) >= headerLen {
			values = append(values, m[headerLen:])
		}
	}
	return values
}
