//go:build linux

package bpf

import (
	"errors"
	"fmt"
	"time"

	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Attachment describes how a program was attached.
type Attachment struct {
	Mode      Mode  // Native or Generic
	NativeErr error // why Auto fell back to Generic, or nil
}

// A killed process keeps its link until the kernel has freed its memory.
const (
	busyWait = 2 * time.Second
	busyPoll = 10 * time.Millisecond
)

// Attach attaches the program to an interface in the calling thread's network
// namespace, until Close or the end of the process, however it ends.
//
// It never displaces another program. If one is there and does not go within
// two seconds, the error names it and wraps EBUSY.
func (p *Program) Attach(ifindex int, mode Mode) (Attachment, error) {
	var a Attachment
	err := p.whileOpen(func() (err error) {
		if mode > Generic {
			return fmt.Errorf("attach XDP program: unknown %v: use auto, native or generic", mode)
		}
		if p.link != nil {
			return errors.New("attach XDP program: already attached: load one program for each interface")
		}
		deadline := time.Now().Add(busyWait)
		for {
			a, err = p.attach(ifindex, mode)
			if !errors.Is(err, unix.EBUSY) || time.Now().After(deadline) {
				return err
			}
			time.Sleep(busyPoll)
		}
	})
	return a, err
}

func (p *Program) attach(ifindex int, mode Mode) (Attachment, error) {
	dev, err := netlink.LinkByIndex(ifindex)
	if _, gone := errors.AsType[netlink.LinkNotFoundError](err); gone || ifindex <= 0 {
		return Attachment{}, fmt.Errorf("attach XDP program to interface %d: %w: see `ip link` for those that exist", ifindex, unix.ENODEV)
	}
	if err != nil {
		return Attachment{}, fmt.Errorf("attach XDP program to interface %d: %w", ifindex, err)
	}
	var nativeErr error
	if mode != Generic {
		nativeErr = p.attachIn(dev.Attrs(), Native)
		if nativeErr == nil {
			return Attachment{Mode: Native}, nil
		}
		if mode == Native || errors.Is(nativeErr, unix.EBUSY) {
			return Attachment{}, nativeErr
		}
	}
	if err := p.attachIn(dev.Attrs(), Generic); err != nil {
		return Attachment{}, err
	}
	return Attachment{Mode: Generic, NativeErr: nativeErr}, nil
}

// attachIn relies on the kernel to refuse a link while the interface has a
// program in the same mode (EBUSY) or the other (EEXIST), so there is no race.
func (p *Program) attachIn(dev *netlink.LinkAttrs, mode Mode) error {
	flags := link.XDPGenericMode
	if mode == Native {
		flags = link.XDPDriverMode
	}
	l, err := link.AttachXDP(link.XDPOptions{Program: p.prog, Interface: dev.Index, Flags: flags})
	if errors.Is(err, unix.EBUSY) || errors.Is(err, unix.EEXIST) {
		return busyError(dev)
	}
	if err != nil {
		return fmt.Errorf("attach XDP program to %s in %v mode: %w: %s", dev.Name, mode, errnoOf(err), attachCure(dev, err))
	}
	p.link = l
	p.tc.countPassed(false)
	return nil
}

// Detach undoes Attach or Adopt, also for other processes that have the attachment.
func (p *Program) Detach() error {
	return p.whileOpen(func() error {
		if p.link == nil {
			return errNotAttached
		}
		if err := p.link.Detach(); err != nil {
			return fmt.Errorf("detach XDP program: %w", err)
		}
		p.link.Close()
		p.link = nil
		p.tc.countPassed(true)
		return nil
	})
}

func busyError(dev *netlink.LinkAttrs) error {
	const prefix = "attach XDP program to %s: %w: "
	if dev.Xdp == nil || dev.Xdp.ProgId == 0 {
		return fmt.Errorf(prefix+"it or a device above it has an XDP program; find that with `bpftool net` and stop its owner", dev.Name, unix.EBUSY)
	}
	keyword := "xdpdrv"
	if dev.Xdp.AttachMode == xdpAttachedGeneric {
		keyword = "xdpgeneric"
	}
	return fmt.Errorf(prefix+"it has XDP program id %d; stop that program's owner, or if it has none run `ip link set dev %s %s off`",
		dev.Name, unix.EBUSY, dev.Xdp.ProgId, dev.Name, keyword)
}

const xdpAttachedGeneric = 2 // XDP_ATTACHED_SKB in linux/if_link.h

// attachCure guesses from the errno, as a link carries no message from the driver.
func attachCure(dev *netlink.LinkAttrs, err error) string {
	switch {
	case errors.Is(err, unix.EPERM):
		return "run as root, or grant CAP_BPF and CAP_NET_ADMIN"
	case errors.Is(err, unix.EOPNOTSUPP):
		return "the driver lacks XDP, or refuses it with the present offloads (`ethtool -k`); generic mode works anywhere"
	case errors.Is(err, unix.ERANGE):
		return fmt.Sprintf("the MTU (%d here) is too large for the driver's XDP; lower it, on veth at both ends", dev.MTU)
	case errors.Is(err, unix.ENOSPC):
		return "the driver has too few queues for XDP; change their number with `ethtool -L`"
	}
	return fmt.Sprintf("drivers limit the MTU (%d here), queue count and offloads under XDP; see `dmesg`", dev.MTU)
}
