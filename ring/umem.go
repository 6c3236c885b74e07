package ring

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const hugePage = 2 << 20

// memlock is what this process knows of its user's locked memory, so that it
// doesn't wait, queue after queue, for room that won't come.
var memlock struct {
	held   atomic.Int64              // bytes, by its open sockets
	gaveUp atomic.Pointer[time.Time] // when a wait last ended in vain
}

func (s *Socket) mapUMEM(c Config) error {
	if c.Movable {
		s.shareUMEM()
	}
	if err := s.mapFrames(); err != nil || s.memory == nil {
		return err
	}
	// Hosts seldom give shared memory huge pages of their own accord, but Linux 6.1
	// and later do so on request, wherever there is a page to start from.
	huge := s.umem[:min(len(s.umem), cmp.Or(c.MaxLocked, len(s.umem)))/hugePage*hugePage]
	for i := 0; i < len(huge); i += hugePage {
		huge[i] = 0
	}
	_ = unix.Madvise(huge, unix.MADV_COLLAPSE) // small pages work too
	return nil
}

// shareUMEM makes a file for the frames. Without one the socket works, but cannot move.
func (s *Socket) shareUMEM() {
	fd, err := unix.MemfdCreate("xdptcp-umem", unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	if err != nil {
		return
	}
	if err = unix.Ftruncate(fd, int64(s.umemSize())); err == nil {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_SHRINK|unix.F_SEAL_GROW|unix.F_SEAL_SEAL)
	}
	if err != nil {
		_ = unix.Close(fd)
		return
	}
	s.memory = &fd
}

// mapFrames asks for transparent huge pages, which take the UMEM from some 1,800
// TLB entries to a few. Aligning costs only address space.
func (s *Socket) mapFrames() error {
	size := s.umemSize()
	mem, err := unix.Mmap(-1, 0, size+hugePage, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err == nil {
		s.mappings = append(s.mappings, mem)
		if s.umem = mem[-address(mem)%hugePage:][:size:size]; s.memory != nil {
			err = mapOver(s.umem, *s.memory)
		}
	}
	if err != nil {
		return fmt.Errorf("no memory for %d KiB of frames: use a smaller ring: %w", size>>10, err)
	}
	_ = unix.Madvise(s.umem, unix.MADV_HUGEPAGE) // small pages work too
	return nil
}

// lockUMEM settles on the largest layout that there is room for.
func (s *Socket) lockUMEM(c Config) error {
	var limit unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit); err != nil {
		return fmt.Errorf("read the memlock limit: %w", err)
	}
	waited := false
	for _, l := range s.choices(c) {
		size := l.umemSize()
		s.layout, s.umem = l, s.umem[:size:size]
		if c.MaxLocked != 0 && size > c.MaxLocked {
			continue
		}
		err := s.register(c)
		if errors.Is(err, unix.ENOBUFS) && !waited && uint64(memlock.held.Load())+uint64(size) <= limit.Cur {
			waited, err = true, s.awaitRoom(c)
		}
		if err == nil {
			s.locked = int64(size)
			memlock.held.Add(s.locked)
			return nil
		}
		if !errors.Is(err, unix.ENOBUFS) {
			return fmt.Errorf("register %d KiB of frames: %w", size>>10, err)
		}
	}
	return memlockError(&s.layout, c.MaxLocked, limit.Cur)
}

// awaitRoom registers the UMEM once a closed socket's memory has come back.
func (s *Socket) awaitRoom(c Config) error {
	wait := releaseWait
	if at := memlock.gaveUp.Load(); at != nil && time.Since(*at) < wait {
		wait /= 8 // another process is keeping it
	}
	err := retry(wait, func() error { return s.register(c) }, unix.ENOBUFS)
	if err != nil {
		now := time.Now()
		memlock.gaveUp.Store(&now)
	}
	return err
}

func (s *Socket) register(c Config) error {
	plain := unix.XDPUmemReg{Addr: uint64(address(s.umem)), Len: uint64(len(s.umem)), Size: uint32(s.chunkSize())}
	reg := plain
	// Copy mode would only mark the packet, and veth never finishes it.
	if c.TxChecksum && (s.zeroCopy || c.kernelChecksum) {
		reg.Flags, reg.Tx_metadata_len = unix.XDP_UMEM_TX_METADATA_LEN, metadataLen
		if c.kernelChecksum {
			reg.Flags |= unix.XDP_UMEM_TX_SW_CSUM
		}
	}
	err := registerUMEM(s.fd, &reg)
	if errors.Is(err, unix.EINVAL) && reg != plain { // this kernel has no TX metadata
		reg = plain
		err = registerUMEM(s.fd, &reg)
	}
	s.mode.TxChecksum = reg != plain
	return err
}
