package doctor

import (
	"cmp"
	"fmt"
	"slices"
)

// The engine finds out what a driver does by trying, which resets the link. The
// doctor may not, so it goes by what the kernel declares and by these tables.

const (
	// pageMTU is about the most that drivers fit in a page with XDP's headroom.
	pageMTU = 3498

	// piecesAbove is the MTU beyond which the engine offers a driver that has
	// refused its program one that takes frames in pieces.
	piecesAbove = 3046
)

// oneBufferMTUs are the drivers' limits for XDP without pieces, if not pageMTU.
var oneBufferMTUs = map[string]int{
	"igc": 1500, "gve": 2032, "igb": 3046, "i40e": 3046, "ice": 3046, "ixgbe": 3050, "virtio_net": 3506, "veth": 3506,
}

// Before Linux 6.3 drivers declare nothing. These have had zero-copy, or native
// XDP without it, since 5.15.
var (
	oldZeroCopy = []string{"i40e", "ice", "igc", "ixgbe", "mlx5_core"}
	oldNative   = []string{"bnxt_en", "ena", "hv_netvsc", "igb", "mlx4_en", "tun", "veth", "virtio_net"}
	oldGeneric  = []string{"e1000", "e1000e", "gve", "iavf", "r8169", "vmxnet3"}
)

func (a *adapter) oneBufferMTU() int { return cmp.Or(oneBufferMTUs[a.driver.Name], pageMTU) }

// splitsFrames reports whether native XDP needs a program that takes pieces.
// A veth goes by what its peer may send.
func (a *adapter) splitsFrames() bool { return cmp.Or(a.PeerMTU, a.MTU) > a.oneBufferMTU() }

func (a *adapter) mtuCommand(mtu int) string {
	return fmt.Sprintf("ip link set dev %s mtu %d", word(a.Name), mtu)
}

// mostNativeQueues allows for drivers that need a second queue to send on for each.
func (a *adapter) mostNativeQueues() int {
	if (a.driver.Name == "ena" || a.driver.Name == "gve") && a.queues.MaxRX > 1 {
		return a.queues.MaxRX / 2
	}
	return a.queues.MaxRX
}

// driverNative says whether the driver will accept the program for the interface f.
func (a *adapter) driverNative(f *facts) forecast {
	name := a.driver.Name
	tooLarge := a.splitsFrames() && (!a.MultiBuffer || !a.hasMultiBuffer() || f.MTU <= piecesAbove)
	switch {
	case a.XDPKnown && !a.NativeXDP && name == "veth":
		return refused("the veth has fewer receive queues than its peer has to send on", "give both ends as many with ethtool -L")
	case a.XDPKnown && !a.NativeXDP, !a.XDPKnown && slices.Contains(oldGeneric, name):
		return refused("not offered by the driver", "use an interface whose driver has XDP")
	case !a.XDPKnown && !slices.Contains(oldNative, name) && !slices.Contains(oldZeroCopy, name):
		return forecast{}
	case tooLarge && a.PeerMTU > 0:
		return refused(fmt.Sprintf("the veth peer's MTU of %d is too large", a.PeerMTU), fmt.Sprint("ip link set dev PEER mtu ", min(a.MTU, pageMTU)))
	case tooLarge:
		return refused(fmt.Sprintf("%s has it only up to MTU %d", name, a.oneBufferMTU()), f.mtuCommand(a.oneBufferMTU()))
	case a.queues.MaxRX > a.mostNativeQueues() && a.queues.RX > a.mostNativeQueues():
		return refused(fmt.Sprintf("%s has it with at most %d of its %d queues", name, a.mostNativeQueues(), a.queues.MaxRX),
			a.queueCommand(a.mostNativeQueues()))
	}
	if slices.Contains([]string{"mlx5_core", "gve", "hv_netvsc"}, name) && (a.Offloads["rx-lro"] || a.Offloads["rx-gro-hw"]) {
		return refused(name+" refuses it while the device merges packets", a.checkOffloads().Fix)
	}
	return forecast{answer: yes}
}

// driverZeroCopy says whether sockets for the interface f will bind in zero-copy mode.
func (a *adapter) driverZeroCopy(f *facts) forecast {
	name := a.driver.Name
	switch {
	case a.XDPKnown && !a.ZeroCopy, !a.XDPKnown && (slices.Contains(oldNative, name) || slices.Contains(oldGeneric, name)):
		return refused("not offered by the driver", "")
	case !a.XDPKnown && !slices.Contains(oldZeroCopy, name):
		return forecast{}
	case f.inPieces() && a.ZeroCopyPieces <= 1:
		return refused(fmt.Sprintf("frames of MTU %d span several buffers, which %s takes only in copy mode", f.MTU, name), f.mtuCommand(a.oneBufferMTU()))
	case name != "virtio_net":
	case a.virtio == nil:
		return forecast{why: "it depends on features of the virtio device that /sys does not show"}
	case !a.virtio.AccessPlatform:
		return refused("virtio-net declares it, but binds so only on a device with ACCESS_PLATFORM", "give the device iommu_platform=on in the hypervisor")
	case !a.virtio.RingReset || a.virtio.BigPackets:
		return refused("virtio-net declares it, but needs a device that resets single queues and merges buffers",
			"give the device queue_reset=on and mrg_rxbuf=on in the hypervisor")
	}
	return forecast{answer: yes}
}

// addedQueues returns how many queues attaching in native mode adds.
func (a *adapter) addedQueues() int {
	if a.driver.Name == "virtio_net" && a.queues.RX+a.possibleCPUs <= a.queues.MaxRX {
		return a.possibleCPUs
	}
	return 0
}
