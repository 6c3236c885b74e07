package nic

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
)

func TestVirtioFeaturesAreFoundByBusAddress(t *testing.T) {
	buses := t.TempDir()
	for path, c := range map[string]struct {
		bits []int
		want Virtio
	}{
		"pci/devices/0000:00:03.0":             {[]int{7, 15, 32, 40}, Virtio{RingReset: true}},
		"pci/devices/0000:00:04.0":             {[]int{7, 15, 32, 33, 40}, Virtio{AccessPlatform: true, RingReset: true}},
		"platform/devices/a003e00.virtio_mmio": {[]int{7, 32}, Virtio{BigPackets: true}},
	} {
		dir, features := filepath.Join(buses, path, "virtio1"), bytes.Repeat([]byte("0"), 64)
		for _, bit := range c.bits {
			features[bit] = '1'
		}
		if os.MkdirAll(dir, 0o700) != nil || os.WriteFile(filepath.Join(dir, "features"), features, 0o600) != nil {
			t.Fatal("cannot write", dir)
		}
		if got := readVirtio(buses, filepath.Base(path)); got == nil || *got != c.want {
			t.Errorf("%s: got %+v, want %+v", path, got, c.want)
		}
	}
	if got := readVirtio(buses, "0000:00:05.0"); got != nil {
		t.Errorf("a device that is not there has %+v", got)
	}
}
