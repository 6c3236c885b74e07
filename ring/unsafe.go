package ring

import (
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// All of the package's unsafe code is here: typed views of memory shared with the
// kernel, and socket options that x/sys/unix has no wrapper for.

// ringBytes returns the length of the mapping that holds a ring of size entries.
func ringBytes[T uint64 | unix.XDPDesc](off unix.XDPRingOffset, size int) int {
	var entry T
	return int(off.Desc) + size*int(unsafe.Sizeof(entry))
}

// view points r into mem, at the offsets that the kernel gave.
func (r *ring[T]) view(mem []byte, off unix.XDPRingOffset, size int, producer bool) {
	_ = mem[ringBytes[T](off, size)-1]
	word := func(offset uint64) *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&mem[offset])) }
	r.entries = unsafe.Slice((*T)(unsafe.Pointer(&mem[off.Desc])), size)
	r.ours, r.theirs, r.flags = word(off.Consumer), word(off.Producer), word(off.Flags)
	if producer {
		r.ours, r.theirs = r.theirs, r.ours
	}
}

// address returns where mem starts. It must be a mapping, which never moves.
func address(mem []byte) uintptr { return uintptr(unsafe.Pointer(unsafe.SliceData(mem))) }

// mapOver puts the start of a file in the place of mem, which is part of a mapping.
func mapOver(mem []byte, fd int) error {
	_, err := unix.MmapPtr(fd, 0, unsafe.Pointer(unsafe.SliceData(mem)), uintptr(len(mem)), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_FIXED)
	return err
}

func registerUMEM(fd int, reg *unix.XDPUmemReg) error {
	_, _, errno := unix.Syscall6(unix.SYS_SETSOCKOPT, uintptr(fd), unix.SOL_XDP, unix.XDP_UMEM_REG,
		uintptr(unsafe.Pointer(reg)), unsafe.Sizeof(*reg), 0)
	if errno != 0 {
		return errno
	}
	return nil
}

func getOption[T unix.XDPMmapOffsets | unix.XDPStatistics](fd, option int, value *T) error {
	size := uint32(unsafe.Sizeof(*value))
	_, _, errno := unix.RawSyscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_XDP, uintptr(option),
		uintptr(unsafe.Pointer(value)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return errno
	}
	return nil
}
