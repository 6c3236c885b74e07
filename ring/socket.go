// Package ring is an AF_XDP socket with its own UMEM and the four rings.
//
// A [Socket] serves one queue of one interface and belongs to one goroutine.
// Nothing allocates after [Open]. One turn of a packet loop is:
//
//	n := s.Receive(frames)
//	for _, frame := range frames[:n] {
//		if out := s.Next(); out != nil {
//			s.Send(answer(out, frame))
//		}
//	}
//	s.Release()
//	err := s.Flush()
//
// Frames arrive once an XDP program redirects them to [Socket.FD].
package ring

import (
	"errors"
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// ErrGone means that the interface was removed. The socket never recovers.
var ErrGone = errors.New("the interface was removed: open a new socket once it is back")

// Config describes a socket. Only Ifindex is required.
type Config struct {
	Ifindex int // in the network namespace of the thread that calls Open
	Queue   int

	// MaxFrame is the longest Ethernet frame, with tags and without the frame
	// check sequence. The default, 1522, suits MTU 1500. See [NeedsMultiBuffer].
	MaxFrame int

	// RingSize is the number of frames that can wait to be received, a power of
	// two from 64 to 65536. Half as many can be on their way out. The default
	// locks 7 MiB: 2048 in copy mode up to a MaxFrame of 1788, and otherwise 1024.
	// In zero-copy mode with a DeviceRing it is 2048. Open takes less than the
	// default where MaxLocked or the memlock limit leaves no room for it.
	RingSize int

	// DeviceRing and DeviceTxRing are the entries of the NIC's receive and transmit
	// rings, as ethtool -g shows them, or zero if unknown. A zero-copy driver may
	// keep a frame in each entry, so the socket gets DeviceRing more frames to
	// receive in and at least DeviceTxRing to send in, of 4 KiB each. DeviceTxRing
	// defaults to DeviceRing.
	DeviceRing, DeviceTxRing int

	// MaxLocked bounds the bytes that the socket locks. Zero means no bound.
	MaxLocked int

	// Copy forces copy mode, which generic XDP needs. ZeroCopy has Open fail
	// rather than copy. With neither, the socket uses zero-copy if it can, and
	// [Socket.WhyCopy] tells why not.
	Copy, ZeroCopy bool

	// BusyPoll has Ready and Receive run the driver's poll function themselves.
	BusyPoll bool

	// TxChecksum leaves the checksums of [Socket.SendUnfinished] to the device.
	// Set it only if the driver declares tx-checksum among its AF_XDP features,
	// as others ignore the request. [Mode] tells whether it took effect.
	TxChecksum bool

	// Movable keeps the frames in shared memory, so that another process can
	// [Adopt] the socket.
	Movable bool

	// kernelChecksum has copy mode stand in for a device that offloads checksums.
	kernelChecksum bool
	// impatient has bind try only once.
	impatient bool
}

// Mode is what the kernel and the driver granted.
type Mode struct {
	ZeroCopy    bool
	MultiBuffer bool
	TxChecksum  bool
	BusyPoll    bool
}

// Socket is an AF_XDP socket bound to one queue. It is not safe for concurrent
// use, except for [Socket.Progress].
//
// Every frame of the UMEM has one place. A receive frame is in the fill ring,
// the driver, the RX ring or the caller's hands; a transmit frame is in the free
// stack, the TX ring, the driver or the completion ring. Each ring has room for
// all the frames that could enter it, so producing never has to look at the
// kernel's consumer index.
type Socket struct {
	layout
	umem []byte
	mode Mode
	fd   int
	txFD int   // differs from fd in copy mode
	err  error // fatal, and returned by every later Flush

	whyCopy error

	rx        ring[unix.XDPDesc]
	fill      ring[uint64]
	joined    []byte        // multi-buffer packets received since the last Release
	continued atomic.Uint64 // their pieces other than the first, since Open
	touched   byte          // keeps the loads that warm the cache from being optimised away

	polling   bool
	askNAPIAt uint64 // a number of frames received

	tx         ring[unix.XDPDesc]
	completion ring[uint64]
	free       []uint32 // transmit frames; a stack, so that the warmest goes next
	unsplit    []byte   // the outgoing packet in multi-buffer mode
	budget     uint32   // descriptors that one kick takes in copy mode
	quiet      uint32   // calls of Flush, up to lingerFlushes, that found nothing new to send or reap
	mixed      bool     // Send has been used, in zero-copy mode

	stats    Stats
	syscall  func(trap uintptr, fd int) unix.Errno // replaced in tests
	napiID   func(fd int) int                      // likewise
	unbound  func(fd int) bool                     // likewise
	mappings [][]byte
	memory   *int  // the descriptor of the UMEM, if it is shared
	before   Stats // what the kernel had counted for another process
	locked   int64 // bytes

	_ [4096]byte // keeps another worker's out of this page, in which the CPU prefetches

	watch watch
}

// FD returns the socket's descriptor, to put in an XSKMAP and to poll for input.
func (s *Socket) FD() int { return s.fd }

// Mode returns the features in force.
func (s *Socket) Mode() Mode { return s.mode }

// WhyCopy returns nil in zero-copy mode, and otherwise one line with the reason
// for copying and its cure.
func (s *Socket) WhyCopy() error { return s.whyCopy }

// Close releases the socket and its memory, including every frame handed out.
// Afterwards only Close, Flush, Frames, Mode, Stats and WhyCopy may be called.
func (s *Socket) Close() error {
	if s.fd < 0 {
		return nil
	}
	stats := s.Stats()
	err := unix.Close(s.fd)
	if s.txFD != s.fd {
		err = errors.Join(err, unix.Close(s.txFD))
	}
	if s.memory != nil {
		err = errors.Join(err, unix.Close(*s.memory))
	}
	// A mapped ring would keep the socket alive, and the queue busy.
	for _, m := range s.mappings {
		err = errors.Join(err, unix.Munmap(m))
	}
	memlock.held.Add(-s.locked)
	*s = Socket{fd: -1, err: os.ErrClosed, mode: s.mode, whyCopy: s.whyCopy, stats: stats}
	return err
}
