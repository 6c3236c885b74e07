package xdp

import (
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/tcb"
)

const (
	// landingStart leaves room for a VLAN tag, and puts the text of the usual packet
	// (IPv4 with timestamps) at the start of a cache line.
	landingStart = 62

	// A packet that fits shortLanding is not worth lending.
	shortLanding, longLanding = 4 << 10, 64<<10 + 128

	// landingMemory is whole huge pages.
	landingMemory = 8 << 20
	longLandings  = (landingMemory - link.RxBatch*shortLanding) / longLanding

	// longAtOnce packets are in a batch. Fewer would take more ACKs and system calls,
	// and more would no longer be in the cache when they are passed on.
	longAtOnce = 8
)

// landing is memory for one packet.
type landing struct {
	memory []byte
	len    uint32 // zero if the packet is lost
	holds  tcb.Holds
	lends  bool // the stack may go on holding it
}

func (l *landing) lend() *tcb.Holds {
	if !l.lends {
		return nil
	}
	return &l.holds
}

// landings is where the packets that do not fit a slot are read to.
type landings struct {
	mapping []byte
	short   [link.RxBatch]landing
	long    [longLandings]landing // the last are never lent, so that stalled peers only bring the copy back

	// Those of the batch.
	n, longs int
	inHand   [link.RxBatch]*landing
	pieces   [link.RxBatch]unix.Iovec
	messages [link.RxBatch]message
}

func (ls *landings) open() (err error) {
	if ls.mapping, err = unix.Mmap(-1, 0, landingMemory, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS); err != nil {
		return err
	}
	_ = unix.Madvise(ls.mapping, unix.MADV_HUGEPAGE) // small pages only make the copy slower
	rest := ls.mapping
	for i := range ls.short {
		ls.short[i].memory, rest = rest[:shortLanding], rest[shortLanding:]
		ls.messages[i].Iov = &ls.pieces[i]
		ls.messages[i].SetIovlen(1)
	}
	for i := range ls.long {
		ls.long[i].memory, rest = rest[:longLanding], rest[longLanding:]
		ls.long[i].lends = i < longLandings-longAtOnce
	}
	return nil
}

func (ls *landings) close() {
	if ls.mapping != nil {
		_ = unix.Munmap(ls.mapping) // it is a whole mapping
	}
	ls.mapping = nil
}

func (ls *landings) full() bool { return ls.longs == longAtOnce }

// expect adds a landing for a packet of that length to the batch.
func (ls *landings) expect(length uint32) {
	l := &ls.short[ls.n]
	if landingStart+length > shortLanding {
		i := 0
		for ls.long[i].holds != 0 { // the first that is free is the likeliest to be in the cache
			i++
		}
		l = &ls.long[i]
		ls.longs++
	}
	l.len, l.holds = 0, 1
	ls.inHand[ls.n], ls.pieces[ls.n] = l, iovec(l.memory[landingStart:])
	ls.n++
}

// read fills the batch from the socket. A packet that is too long gets no length. The
// call never sleeps, so Go's scheduler need not hear of it.
func (ls *landings) read(fd int) []*landing {
	for done := 0; done < ls.n; {
		n, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, uintptr(fd), uintptr(unsafe.Pointer(&ls.messages[done])), uintptr(ls.n-done), unix.MSG_DONTWAIT, 0, 0)
		if errno == unix.ENETDOWN { // said once for each time that the link went down
			continue
		} else if errno != 0 {
			break
		}
		for end := done + int(n); done < end; done++ {
			if m := &ls.messages[done]; m.Flags&unix.MSG_TRUNC == 0 {
				ls.inHand[done].len = m.len
			}
		}
	}
	return ls.inHand[:ls.n]
}

func (ls *landings) release() {
	for _, l := range ls.inHand[:ls.n] {
		l.holds--
	}
	ls.n, ls.longs = 0, 0
}
