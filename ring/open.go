package ring

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

const (
	defaultBudget = 32 // TX_BATCH_SIZE in net/xdp/xsk.c

	busyPollMicroseconds = 20
	busyPollBudget       = 64

	// joinBytes holds the longest packet several times over, and a batch of jumbo
	// frames that still fits the L2 cache.
	joinBytes = 256 << 10
)

// releaseWait bounds the wait for a closed socket's queue and locked memory, which
// the kernel gives back from a work queue some time after close or exit.
var releaseWait = 3 * time.Second

// Open creates a socket and binds it to a queue. It needs CAP_NET_RAW, and either
// CAP_IPC_LOCK or room under RLIMIT_MEMLOCK. If the queue or that room is taken, it
// waits up to three seconds for an earlier owner to finish closing.
func Open(c Config) (*Socket, error) {
	if err := c.check(); err != nil {
		return nil, err
	}
	whyCopy := errCopyChosen
	if !c.Copy {
		// Left to choose, the kernel would fall back without a word, and to
		// chunks twice as large as copy mode needs.
		s, err := open(c, true)
		var why *noZeroCopyError
		if c.ZeroCopy || !errors.As(err, &why) {
			return s, err
		}
		// EBUSY has been waited for already. Only copy mode can tell whether
		// it means another socket, or something that bars just zero-copy.
		whyCopy, c.impatient = err, errors.Is(err, unix.EBUSY)
	}
	s, err := open(c, false)
	if err != nil {
		return nil, err
	}
	s.whyCopy = whyCopy
	return s, nil
}

func (c *Config) check() error {
	switch {
	case c.Ifindex <= 0 || c.Ifindex != int(int32(c.Ifindex)) || c.Queue != int(uint32(c.Queue)):
		return fmt.Errorf("interface %d, queue %d is not possible: count interfaces from 1 and queues from 0: %w",
			c.Ifindex, c.Queue, unix.EINVAL)
	case c.Copy && c.ZeroCopy:
		return fmt.Errorf("both copy mode and zero-copy are asked for: choose one: %w", unix.EINVAL)
	case min(c.DeviceRing, c.DeviceTxRing, c.MaxLocked) < 0:
		return fmt.Errorf("DeviceRing %d, DeviceTxRing %d, MaxLocked %d is not possible: give zero or more: %w",
			c.DeviceRing, c.DeviceTxRing, c.MaxLocked, unix.EINVAL)
	}
	return nil
}

// open makes a socket in one mode.
func open(c Config, zeroCopy bool) (*Socket, error) {
	l, err := newLayout(c, zeroCopy)
	if err != nil {
		return nil, err
	}
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, socketError(err)
	}
	s := &Socket{layout: l, fd: fd, txFD: fd, syscall: nonblocking, napiID: napiID, unbound: unbound}
	s.mode = Mode{ZeroCopy: zeroCopy, MultiBuffer: NeedsMultiBuffer(l.maxFrame)}
	for _, step := range []func(Config) error{s.mapUMEM, s.lockUMEM, s.mapRings, s.bind, s.sendApart, s.tune} {
		if err := step(c); err != nil {
			_ = s.Close() // the first error is the one to report
			return nil, err
		}
	}
	return s, nil
}

func (s *Socket) mapRings(Config) error {
	size := func(option, entries int) error { return unix.SetsockoptInt(s.fd, unix.SOL_XDP, option, entries) }
	err := cmp.Or(size(unix.XDP_RX_RING, s.ringSize), size(unix.XDP_UMEM_FILL_RING, s.fillSize()),
		size(unix.XDP_TX_RING, s.txSize()), size(unix.XDP_UMEM_COMPLETION_RING, s.txSize()))
	if err == nil {
		err = s.viewRings(s.fd)
	}
	if err != nil {
		return fmt.Errorf("cannot create AF_XDP rings of %d entries: try smaller ones: %w", s.ringSize, err)
	}
	s.stock() // before bind, when a zero-copy driver takes its first frames
	return nil
}

func (s *Socket) viewRings(txFD int) error {
	var off unix.XDPMmapOffsets
	if err := getOption(s.fd, unix.XDP_MMAP_OFFSETS, &off); err != nil {
		return err
	}
	return cmp.Or(
		mapRing(s, s.fd, &s.rx, unix.XDP_PGOFF_RX_RING, off.Rx, s.ringSize),
		mapRing(s, s.fd, &s.fill, unix.XDP_UMEM_PGOFF_FILL_RING, off.Fr, s.fillSize()),
		mapRing(s, txFD, &s.tx, unix.XDP_PGOFF_TX_RING, off.Tx, s.txSize()),
		mapRing(s, s.fd, &s.completion, unix.XDP_UMEM_PGOFF_COMPLETION_RING, off.Cr, s.txSize()))
}

func mapRing[T uint64 | unix.XDPDesc](s *Socket, fd int, r *ring[T], page int64, off unix.XDPRingOffset, size int) error {
	mem, err := unix.Mmap(fd, page, ringBytes[T](off, size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
	if err != nil {
		return err
	}
	s.mappings = append(s.mappings, mem)
	r.view(mem, off, size, page == unix.XDP_PGOFF_TX_RING || page == unix.XDP_UMEM_PGOFF_FILL_RING)
	return nil
}

// stock puts every frame in its first place.
func (s *Socket) stock() {
	s.free = make([]uint32, s.txFrames)
	for i := range s.free {
		s.free[i] = uint32(s.txFrames - 1 - i)
	}
	for i := range s.rxFrames {
		s.fill.push(uint64(s.txFrames+i) << s.chunkShift)
	}
	s.fill.publish()
	s.makeBuffers()
}

func (s *Socket) makeBuffers() {
	// In zero-copy mode the driver chooses where to split, asked or not: ice
	// does so short of a chunk's end.
	if s.mode.MultiBuffer || s.zeroCopy {
		s.joined = make([]byte, 0, joinBytes)
	}
	if s.mode.MultiBuffer {
		s.unsplit = make([]byte, s.maxFrame)
	}
}

func (s *Socket) bind(c Config) error {
	addr := unix.SockaddrXDP{Flags: unix.XDP_USE_NEED_WAKEUP, Ifindex: uint32(c.Ifindex), QueueID: uint32(c.Queue)}
	if s.zeroCopy {
		addr.Flags |= unix.XDP_ZEROCOPY
	} else {
		addr.Flags |= unix.XDP_COPY
	}
	if s.mode.MultiBuffer {
		// Flags are checked before the interface, so no interface probes them.
		if err := unix.Bind(s.fd, &unix.SockaddrXDP{Flags: unix.XDP_USE_SG}); errors.Is(err, unix.EINVAL) {
			return fmt.Errorf("frames of %d bytes need multi-buffer AF_XDP: use Linux 6.6 or later, or an MTU that gives at most %d: %w",
				s.maxFrame, maxPiece, err)
		}
		addr.Flags |= unix.XDP_USE_SG
	}
	wait := releaseWait
	if c.impatient {
		wait = 0
	}
	// Intel's drivers give the last two in the middle of a reset.
	err := retry(wait, func() error { return unix.Bind(s.fd, &addr) }, unix.EBUSY, unix.EAGAIN, unix.ENETDOWN)
	switch {
	case err == nil:
		return nil
	case s.zeroCopy:
		return zeroCopyError(err, c)
	}
	return bindError(err, c)
}

// sendApart moves copy-mode sending to a second socket on the same UMEM. The core
// that receives writes to the kernel's socket for every frame, in a cache line
// that sending reads for every frame, and both would keep waiting for it.
func (s *Socket) sendApart(c Config) error {
	if s.mode.ZeroCopy {
		return nil
	}
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return socketError(err)
	}
	s.txFD = fd
	var off unix.XDPMmapOffsets
	if err = cmp.Or(getOption(fd, unix.XDP_MMAP_OFFSETS, &off), unix.SetsockoptInt(fd, unix.SOL_XDP, unix.XDP_TX_RING, s.txSize())); err == nil {
		err = mapRing(s, fd, &s.tx, unix.XDP_PGOFF_TX_RING, off.Tx, s.txSize())
	}
	if err == nil {
		err = unix.Bind(fd, &unix.SockaddrXDP{Flags: unix.XDP_SHARED_UMEM, Ifindex: uint32(c.Ifindex), QueueID: uint32(c.Queue), SharedUmemFD: uint32(s.fd)})
	}
	if err != nil {
		return bindError(err, c)
	}
	return nil
}

func (s *Socket) tune(c Config) error {
	// Let one kick take the whole ring (Linux 6.17).
	s.budget = defaultBudget
	if unix.SetsockoptInt(s.txFD, unix.SOL_XDP, unix.XDP_MAX_TX_SKB_BUDGET, s.txFrames) == nil {
		s.budget = uint32(s.txFrames)
	}
	// Copies count against the send buffer until the device frees them. Without
	// CAP_NET_ADMIN wmem_max caps it, which costs only more kicks.
	room := 2 * s.txFrames * s.chunkSize()
	if unix.SetsockoptInt(s.txFD, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, room) != nil {
		_ = unix.SetsockoptInt(s.txFD, unix.SOL_SOCKET, unix.SO_SNDBUF, room)
	}
	if !c.BusyPoll {
		return nil
	}
	for _, o := range []struct{ name, value int }{
		{unix.SO_PREFER_BUSY_POLL, s.preferBusyPoll()},
		{unix.SO_BUSY_POLL, busyPollMicroseconds},
		{unix.SO_BUSY_POLL_BUDGET, busyPollBudget},
	} {
		if err := unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, o.name, o.value); err != nil {
			return busyPollError(err)
		}
	}
	s.mode.BusyPoll = true
	return nil
}

// preferBusyPoll is the value for SO_PREFER_BUSY_POLL. In zero-copy mode that has
// sendto poll the receive queue instead of waking the driver, so nothing would
// leave where sending has a poll function of its own, as in igb and virtio-net.
func (s *Socket) preferBusyPoll() int {
	if s.zeroCopy {
		return 0
	}
	return 1
}

// retry repeats try while it fails with one of the errnos, for at most wait.
func retry(wait time.Duration, try func() error, errnos ...error) error {
	deadline := time.Now().Add(wait)
	for pause := time.Millisecond; ; pause = min(2*pause, 16*time.Millisecond) {
		if err := try(); !slices.Contains(errnos, err) || !time.Now().Before(deadline) {
			return err
		}
		time.Sleep(pause)
	}
}

// nonblocking calls sendto or recvfrom without data. Neither sleeps, so the Go
// scheduler needn't hear of them and hand the thread's processor away.
func nonblocking(trap uintptr, fd int) unix.Errno {
	_, _, errno := unix.RawSyscall6(trap, uintptr(fd), 0, 0, unix.MSG_DONTWAIT, 0, 0)
	return errno
}

// napiID names the driver's poll function for the socket's queue, or is zero.
func napiID(fd int) int {
	id, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_INCOMING_NAPI_ID) // zero after an error
	return id
}

// unbound reports, once, that the socket's interface has been removed.
func unbound(fd int) bool {
	pending, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_ERROR)
	return err != nil || pending != 0
}
