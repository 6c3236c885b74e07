package nic

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/host"
)

// Driver holds the facts about a device that never change.
type Driver struct {
	Name string
	Bus  string // the device's address there
	// Virtual is set where frames can come from a kernel without crossing a
	// wire, and so with their checksums unfinished.
	Virtual bool
	// TxChecksum is set if the driver declares checksum offload for AF_XDP.
	TxChecksum bool
	// NodeCPUs are the CPUs of the device's NUMA node, or nil if unknown.
	NodeCPUs []int
}

var virtualDrivers = []string{"veth", "netkit", "tun", "bridge", "macvlan", "ipvlan", "virtio_net"}

// Driver asks about the device's driver. What could not be learnt is zero.
func (v *Inventory) Driver(d *Device) Driver {
	r := Driver{Name: d.Kind}
	_ = v.control(d.Index, func(fd int, name string) error {
		info, err := unix.IoctlGetEthtoolDrvinfo(fd, name)
		if err == nil {
			r.Name, r.Bus = unix.ByteSliceToString(info.Driver[:]), unix.ByteSliceToString(info.Bus_info[:])
		}
		return err
	})
	r.Virtual, r.NodeCPUs = slices.Contains(virtualDrivers, r.Name), nodeCPUs("/sys/bus/pci/devices", r.Bus)
	_ = v.namespace.Do(func() error {
		features, _ := netdevFeatures(d.Index, netdevAttrXSKFeatures)
		r.TxChecksum = features&xskTxChecksum != 0
		return nil
	})
	return r
}

// nodeCPUs goes by bus address, because /sys/class/net shows the namespace of
// whoever mounted it.
func nodeCPUs(devices, bus string) []int {
	if !filepath.IsLocal(bus) {
		return nil
	}
	node, err := os.ReadFile(filepath.Join(devices, bus, "numa_node"))
	if err != nil || strings.HasPrefix(string(node), "-") {
		return nil
	}
	list, err := os.ReadFile(filepath.Join(devices, bus, "local_cpulist"))
	if err != nil {
		return nil
	}
	cpus, _ := host.ParseCPUs(string(list))
	return cpus
}

// DefaultCPUs returns the allowed CPUs on the device's NUMA node, or all the
// allowed CPUs if there are none there.
func (r *Driver) DefaultCPUs() ([]int, error) {
	allowed, err := host.AllowedCPUs()
	near := slices.DeleteFunc(slices.Clone(allowed), func(cpu int) bool { return !slices.Contains(r.NodeCPUs, cpu) })
	if len(near) > 0 {
		return near, nil
	}
	return allowed, err
}
