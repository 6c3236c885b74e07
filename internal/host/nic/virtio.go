package nic

import (
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Virtio is what decides whether a virtio-net device has zero-copy, which its
// driver declares in any case.
type Virtio struct {
	AccessPlatform bool // the device uses the DMA API, as AF_XDP's frames must
	RingReset      bool // one queue can be emptied without the others
	BigPackets     bool // it receives into chains of pages
	TxNAPI         bool // sending has the poll function that a kick schedules
}

// Virtio returns nil for another driver, or if sysfs does not show the device.
func (v *Inventory) Virtio(d *Device, driver *Driver) *Virtio {
	if driver.Name != "virtio_net" {
		return nil
	}
	virtio := readVirtio("/sys/bus", driver.Bus)
	if virtio != nil {
		// The driver shows its TX NAPI as a nonzero tx-frames.
		const size, txFrames = 23 * 4, 6 * 4 // struct ethtool_coalesce
		var coalesce [size]byte
		native.PutUint32(coalesce[:], unix.ETHTOOL_GCOALESCE)
		virtio.TxNAPI = v.call(d.Index, coalesce[:]) != nil || native.Uint32(coalesce[txFrames:]) != 0
	}
	return virtio
}

// readVirtio goes by bus address for the same reason as nodeCPUs.
func readVirtio(buses, address string) *Virtio {
	const guestTSO4, guestTSO6, guestUFO, mergeable, accessPlatform, ringReset = 7, 8, 10, 15, 33, 40
	files, _ := filepath.Glob(filepath.Join(buses, "*/devices", address, "virtio*/features"))
	if len(files) == 0 || !filepath.IsLocal(address) {
		return nil
	}
	bits, err := os.ReadFile(files[0]) // a digit for each, from bit 0
	if err != nil {
		return nil
	}
	has := func(bit int) bool { return bit < len(bits) && bits[bit] == '1' }
	return &Virtio{
		AccessPlatform: has(accessPlatform), RingReset: has(ringReset),
		BigPackets: !has(mergeable) && (has(guestTSO4) || has(guestTSO6) || has(guestUFO)),
	}
}
