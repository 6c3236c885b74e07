package doctor

import (
	"cmp"
	"fmt"

	"golang.org/x/sys/unix"
)

// memory is the bytes that a socket locks with the smallest rings and by default.
// Package ring decides that, and a test holds these figures to it.
type memory struct{ least, usual int }

const (
	smallChunk, largeChunk = 2 << 10, 4 << 10
	smallestRing           = 64
	smallChunkFrame        = 1788
)

// frames returns how many a socket has for rings of that size and the NIC's own.
func frames(size, nicRx, nicTx int) int { return nicRx + size + size/4 + max(size/2, nicTx) }

func copyMemory(maxFrame int) memory {
	chunk := largeChunk
	if maxFrame <= smallChunkFrame {
		chunk = smallChunk
	}
	return memory{frames(smallestRing, 0, 0) * chunk, 7 << 20}
}

func zeroCopyMemory(nicRx, nicTx int) memory {
	size, nicTx := 2048, cmp.Or(nicTx, nicRx)
	if nicRx == 0 {
		size = 1024
	}
	return memory{frames(smallestRing, nicRx, nicTx) * largeChunk, frames(size, nicRx, nicTx) * largeChunk}
}

// memoryOf returns what each socket of a carrier locks: in copy mode, and in the
// mode that it gets without a limit.
func (f *facts) memoryOf(a *adapter) (copying, best memory) {
	copying = copyMemory(f.maxFrame())
	if f.native().answer == no && f.stacked && f.hasMultiBuffer() { // for the packets that GRO merges
		copying = copyMemory(1 << 16)
	}
	if f.wantsZeroCopy(a).answer == yes {
		return copying, zeroCopyMemory(a.rxRing, a.txRing)
	}
	return copying, copying
}

func (h *machine) sockets() (n int) {
	for _, f := range h.free() {
		for _, a := range f.carriers() {
			n += f.queuesOf(a)
		}
	}
	return max(n, 1)
}

// lockedShare returns how much each socket may lock, or zero if there is no limit.
func (h *machine) lockedShare() int {
	if h.has(unix.CAP_IPC_LOCK) || h.memlock == unix.RLIM_INFINITY {
		return 0
	}
	return max(int(h.memlock)/h.sockets(), 1)
}

// limits returns the memlock limits at which the engine starts, and at which no
// ring shrinks. Sockets get equal shares, so the largest one decides.
func (h *machine) limits() (m memory) {
	for _, f := range h.free() {
		for _, a := range f.carriers() {
			copying, best := f.memoryOf(a)
			m = memory{max(m.least, copying.least), max(m.usual, best.usual)}
		}
	}
	return memory{m.least * h.sockets(), m.usual * h.sockets()}
}

func (h *machine) memlockCommand() string {
	return fmt.Sprint("sudo prlimit --pid $$ --memlock=", h.limits().usual)
}

func (h *machine) checkMemlock() Finding {
	need, limit := h.limits(), h.memlock>>10
	switch {
	case h.lockedShare() == 0:
		return found(OK, "%d KiB needed, and no limit applies", need.usual>>10)
	case h.memlock < uint64(need.least):
		return found(Fail, "at least %d KiB needed, and the limit is %d KiB", need.least>>10, limit).fix("%s", h.memlockCommand())
	case h.memlock < uint64(need.usual):
		return found(Warn, "%d KiB wanted, and the limit is %d KiB: the rings will shrink to fit, and hold shorter bursts", need.usual>>10, limit).
			fix("%s", h.memlockCommand())
	}
	return found(OK, "%d KiB needed, of %d KiB for all of this user's programs", need.usual>>10, limit)
}
