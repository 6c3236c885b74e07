package nic

import (
	"cmp"
	"encoding/binary"
	"unsafe"

	"golang.org/x/sys/unix"
)

var native = binary.NativeEndian

// control calls f with the ethtool socket and the device's present name.
func (v *Inventory) control(index int, f func(fd int, name string) error) error {
	raw, err := v.ethtool.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) {
		var req unix.Ifreq
		req.SetUint32(uint32(index))
		if err = unix.IoctlIfreq(int(fd), unix.SIOCGIFNAME, &req); err == nil {
			err = f(int(fd), req.Name())
		}
	})
	return cmp.Or(closed, err)
}

// call runs the command at the start of buf, which the reply overwrites.
func (v *Inventory) call(index int, buf []byte) error {
	return v.control(index, func(fd int, name string) error {
		// struct ifreq with ifr_data, which unix.Ifreq cannot hold.
		req := struct {
			name [unix.IFNAMSIZ]byte
			data *byte
			_    [16]byte
		}{data: &buf[0]}
		copy(req.name[:], name)
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&req))); errno != 0 {
			return errno
		}
		return nil
	})
}

// words runs a command whose structure is nine numbers. They are zero if it fails.
func (v *Inventory) words(index int, command uint32) (words [9]int) {
	var buf [4 * len(words)]byte
	native.PutUint32(buf[:], command)
	if v.call(index, buf[:]) == nil {
		for i := range words {
			words[i] = int(native.Uint32(buf[4*i:]))
		}
	}
	return words
}

// Queues are a device's numbers of queues.
type Queues struct {
	RX, TX int
	MaxRX  int // zero if they cannot be changed
}

// Queues returns the queues in use, which attaching an XDP program can change.
func (v *Inventory) Queues(d *Device) Queues {
	const maxRX, maxCombined, rx, tx, combined = 1, 4, 5, 6, 8 // struct ethtool_channels
	c := v.words(d.Index, unix.ETHTOOL_GCHANNELS)
	return Queues{
		RX: cmp.Or(c[rx]+c[combined], d.rxQueues, 1), TX: cmp.Or(c[tx]+c[combined], d.txQueues, 1),
		MaxRX: max(c[maxRX], c[maxCombined]),
	}
}

// Rings returns the number of entries in each of the device's receive and transmit
// rings, or zero if it does not say.
func (v *Inventory) Rings(d *Device) (rx, tx int) {
	const rxPending, txPending = 5, 8 // struct ethtool_ringparam
	rings := v.words(d.Index, unix.ETHTOOL_GRINGPARAM)
	return rings[rxPending], rings[txPending]
}

// CutsTCP reports whether the device has TCP segmentation offload on at present,
// for either IP version.
func (v *Inventory) CutsTCP(d *Device) bool { return v.words(d.Index, unix.ETHTOOL_GTSO)[1] != 0 }

// RSS returns the device's receive-side scaling, or why it cannot be predicted.
func (v *Inventory) RSS(d *Device) (*RSS, error) {
	return readRSS(func(buf []byte) error { return v.call(d.Index, buf) })
}
