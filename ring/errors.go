package ring

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// Each of these turns an errno into one line with the cause and the cure.

func socketError(err error) error {
	switch {
	case errors.Is(err, unix.EPERM), errors.Is(err, unix.EACCES):
		return fmt.Errorf("not allowed to open an AF_XDP socket: run as root or grant CAP_NET_RAW: %w", err)
	case errors.Is(err, unix.EAFNOSUPPORT):
		return fmt.Errorf("AF_XDP is not available: use a kernel with CONFIG_XDP_SOCKETS, and allow the address family in any sandbox: %w", err)
	}
	return fmt.Errorf("open an AF_XDP socket: %w", err)
}

var errCopyChosen = errors.New("copy mode was asked for")

// noZeroCopyError is a failure that copy mode may not share.
type noZeroCopyError struct{ error }

func (e *noZeroCopyError) Unwrap() error { return e.error }

// memlockError explains why not even l, the smallest layout, could be locked.
func memlockError(l *layout, maxLocked int, limit uint64) error {
	room := fmt.Sprintf("the memlock limit is %d KiB for all of this user's", limit>>10)
	if maxLocked != 0 && l.umemSize() > maxLocked {
		room = fmt.Sprintf("its share of the memlock limit is %d KiB", maxLocked>>10)
	}
	cure := "raise it (ulimit -l, LimitMEMLOCK=) or grant CAP_IPC_LOCK"
	if l.deviceRx+l.deviceTx > 0 {
		cure += fmt.Sprintf(", or shorten the NIC's rings of %d and %d entries (ethtool -G)", l.deviceRx, l.deviceTx)
	}
	err := fmt.Errorf("each queue locks at least %d KiB and %s: %s: %w", l.umemSize()>>10, room, cure, unix.ENOBUFS)
	if l.zeroCopy {
		return &noZeroCopyError{fmt.Errorf("for zero-copy, if the driver has it, %w", err)}
	}
	return err
}

// zeroCopyError explains a refusal to bind in zero-copy mode.
func zeroCopyError(err error, c Config) error {
	var why string
	switch {
	case errors.Is(err, unix.ENODEV), errors.Is(err, unix.EBUSY) && c.ZeroCopy:
		return bindError(err, c)
	case errors.Is(err, unix.EOPNOTSUPP) && NeedsMultiBuffer(c.MaxFrame):
		why = fmt.Sprintf("the driver has no zero-copy, or none for frames of %d bytes, which span several buffers: lower the MTU to 3000 or use copy mode", c.MaxFrame)
	case errors.Is(err, unix.EOPNOTSUPP):
		why = "the driver has no zero-copy: use copy mode, or a NIC and kernel that have it"
	case errors.Is(err, unix.EBUSY), errors.Is(err, unix.EAGAIN), errors.Is(err, unix.ENETDOWN):
		why = "the driver is resetting, or has lent its queues to io_uring or devmem, and refuses zero-copy: see dmesg and start again"
	case errors.Is(err, unix.ENOENT):
		why = "the driver refuses zero-copy, as virtio-net does on a device that lacks a feature: give it queue_reset=on and mrg_rxbuf=on, or use copy mode"
	case errors.Is(err, unix.ENOMEM):
		why = "the driver cannot map the frames for zero-copy: see dmesg for a full swiotlb or IOMMU, or use copy mode"
	case errors.Is(err, unix.EINVAL) && c.MaxFrame > safePiece:
		why = fmt.Sprintf("the driver refuses zero-copy, most likely for frames of %d bytes: lower the MTU to 3000 or use copy mode", c.MaxFrame)
	default:
		why = fmt.Sprintf("the driver refuses zero-copy on queue %d: give virtio-net iommu_platform=on, "+
			"and otherwise see dmesg and check that ethtool -l counts the queue as combined, or use copy mode", c.Queue)
	}
	return &noZeroCopyError{fmt.Errorf("%s: %w", why, err)}
}

func bindError(err error, c Config) error {
	switch {
	case errors.Is(err, unix.EBUSY):
		return fmt.Errorf("queue %d of interface %d has another AF_XDP socket: stop the program that holds it (ss --xdp -p): %w", c.Queue, c.Ifindex, err)
	case errors.Is(err, unix.ENODEV):
		return fmt.Errorf("no interface %d in this network namespace: choose one from ip link: %w", c.Ifindex, err)
	case errors.Is(err, unix.EINVAL):
		return fmt.Errorf("interface %d has no queue %d: choose one that ethtool -l counts: %w", c.Ifindex, c.Queue, err)
	}
	return fmt.Errorf("bind to queue %d of interface %d: %w", c.Queue, c.Ifindex, err)
}

func busyPollError(err error) error {
	if errors.Is(err, unix.EPERM) {
		return fmt.Errorf("not allowed to busy-poll: run as root or grant CAP_NET_ADMIN: %w", err)
	}
	return fmt.Errorf("busy polling is not available: turn it off or use a kernel with CONFIG_NET_RX_BUSY_POLL: %w", err)
}

func kickError(errno unix.Errno) error {
	if errno == unix.ENXIO {
		return fmt.Errorf("%w: %w", ErrGone, errno)
	}
	return fmt.Errorf("transmit on an AF_XDP socket: %w", errno)
}
