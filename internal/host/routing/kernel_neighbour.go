package routing

import (
	"errors"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/host/nlattr"
	"github.com/xdptcp/xdptcp/seg"
)

// neighbourEntry is an entry of the kernel's ARP or neighbour-discovery table.
type neighbourEntry struct {
	exists bool
	hop    Hop
	mac    seg.MAC
	state  uint16
	// static entries belong to an administrator or a control plane. NTF_USE
	// would turn them into ordinary ones.
	static bool
}

const (
	nudStatic = unix.NUD_PERMANENT | unix.NUD_NOARP
	nudValid  = nudStatic | unix.NUD_REACHABLE | unix.NUD_STALE | unix.NUD_DELAY | unix.NUD_PROBE

	ndtaThresh3 = 4 // linux/neighbour.h
)

func (e neighbourEntry) valid() bool  { return e.state&nudValid != 0 }
func (e neighbourEntry) failed() bool { return e.state&unix.NUD_FAILED != 0 }

func parseNeighbour(b []byte) (neighbourEntry, bool) {
	if len(b) < unix.SizeofNdMsg || !isIP(b[0]) {
		return neighbourEntry{}, false
	}
	state, flags, attrs := native.Uint16(b[8:]), b[10], nlattr.Value(b[unix.SizeofNdMsg:])
	ip := attrs.Get(unix.NDA_DST).IP()
	return neighbourEntry{
		exists: true,
		hop:    Hop{int32(native.Uint32(b[4:])), seg.AddrFrom(ip)},
		mac:    attrs.Get(unix.NDA_LLADDR).MAC(),
		state:  state,
		static: state&nudStatic != 0 || flags&unix.NTF_EXT_LEARNED != 0 || attrs.Get(netlink.NDA_FLAGS_EXT).Word(0) != 0,
	}, flags&unix.NTF_PROXY == 0 && !ip.Is4In6() && !ip.IsMulticast() && !ip.IsUnspecified()
}

func (k *kernel) neighbours(devices map[int32]*device) ([]neighbourEntry, error) {
	return dump(k, unix.RTM_GETNEIGH, unix.SizeofNdMsg, func(b []byte) (neighbourEntry, bool) {
		e, ok := parseNeighbour(b)
		return e, ok && devices[e.hop.Index] != nil
	})
}

func (k *kernel) neighbour(hop Hop) (e neighbourEntry, err error) {
	err = k.call(unix.RTM_GETNEIGH, 0, neighbourMessage(hop, 0, 0), func(reply []byte) { e, _ = parseNeighbour(reply) })
	if errors.Is(err, unix.ENOENT) {
		err = nil
	}
	return e, err
}

// useNeighbour acts as if the kernel had a packet for hop. If the caller saw
// no entry, one that has appeared since is left alone: it may be static.
func (k *kernel) useNeighbour(hop Hop, exists bool) error {
	flags := unix.NLM_F_CREATE
	if !exists {
		flags |= unix.NLM_F_EXCL
	}
	err := k.change(unix.RTM_NEWNEIGH, flags, neighbourMessage(hop, unix.NUD_NONE, unix.NTF_USE))
	if errors.Is(err, unix.EEXIST) {
		return nil
	}
	return err
}

// probeNeighbour has the kernel verify a valid entry, which stays in use meanwhile.
func (k *kernel) probeNeighbour(hop Hop) error {
	return k.change(unix.RTM_NEWNEIGH, 0, neighbourMessage(hop, unix.NUD_PROBE, 0))
}

func (k *kernel) deleteNeighbour(hop Hop) error {
	return k.change(unix.RTM_DELNEIGH, 0, neighbourMessage(hop, 0, 0))
}

func (k *kernel) change(kind, flags int, body []byte) error {
	return k.call(kind, flags|unix.NLM_F_ACK, body, func([]byte) {})
}

func neighbourMessage(hop Hop, state uint16, flags uint8) []byte {
	header := netlink.Ndmsg{Family: unix.AF_INET6, Index: uint32(hop.Index), State: state, Flags: flags}
	if hop.Addr.Is4() {
		header.Family = unix.AF_INET
	}
	// The kernel refuses a lookup whose padding is not zero.
	b := slices.Concat(header.Serialize(), nl.NewRtAttr(unix.NDA_DST, hop.Addr.IP().AsSlice()).Serialize())
	clear(b[1:4])
	return b
}

// neighbourCapacity returns gc_thresh3 of the smaller neighbour table. The
// sysctl is visible in the first namespace only.
func (k *kernel) neighbourCapacity() int {
	const headerLen, kernelDefault = 4, 1024
	limits, err := dump(k, unix.RTM_GETNEIGHTBL, headerLen, func(b []byte) (int, bool) {
		limit := int(nlattr.Value(b[min(headerLen, len(b)):]).Get(ndtaThresh3).Word(0))
		return limit, limit > 0
	})
	if err != nil || len(limits) == 0 {
		return kernelDefault
	}
	return slices.Min(limits)
}
