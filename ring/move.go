package ring

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"
)

// ErrImmovable means that a socket cannot pass to another process, which must
// bind one of its own once this one is closed.
var ErrImmovable = errors.New("the AF_XDP socket cannot move: that takes Config.Movable and Linux 6.4")

var errDescription = fmt.Errorf("the description of an AF_XDP socket is damaged: %w", unix.EINVAL)

// description is what a socket's descriptors do not tell. Its encoding, which the
// reason for copying follows, never changes. Each ring is the smallest that holds
// all frames of its direction, and the transmit frames come first.
type description struct {
	ZeroCopy, TxChecksum, BusyPoll, Unsupported    bool
	MaxFrame, RingSize, TxFrames, RxFrames, Budget uint32
	ChunkSize                                      uint32
}

// inheritedError is a predecessor's reason for copying.
type inheritedError struct {
	text        string
	unsupported bool
}

func (e *inheritedError) Error() string     { return e.text }
func (e *inheritedError) Is(err error) bool { return e.unsupported && err == errors.ErrUnsupported }

// Describe returns what another process needs for [Adopt]. The descriptors stay the
// socket's, and there are none if it cannot move. Any goroutine may call it at any time before Close.
func (s *Socket) Describe() (text []byte, fds []int) {
	text, _ = binary.Append(nil, binary.LittleEndian, description{ // its size is fixed
		ZeroCopy: s.zeroCopy, TxChecksum: s.mode.TxChecksum, BusyPoll: s.mode.BusyPoll, Unsupported: errors.Is(s.whyCopy, errors.ErrUnsupported),
		MaxFrame: uint32(s.maxFrame), RingSize: uint32(s.ringSize), TxFrames: uint32(s.txFrames), RxFrames: uint32(s.rxFrames),
		Budget: s.budget, ChunkSize: uint32(s.chunkSize()),
	})
	if s.whyCopy != nil {
		text = append(text, s.whyCopy.Error()...)
	}
	if s.memory == nil || !s.mapsWhenBound() { // a process that hangs with them would keep the queue from everyone
		return text, nil
	}
	return text, slices.Compact([]int{*s.memory, s.fd, s.txFD})
}

func (s *Socket) mapsWhenBound() bool {
	mem, err := unix.Mmap(s.fd, unix.XDP_PGOFF_RX_RING, 1, unix.PROT_READ, unix.MAP_SHARED)
	if err == nil {
		_ = unix.Munmap(mem) // it is mapped
	}
	return !errors.Is(err, unix.EBUSY)
}

// Adopt maps a socket that another process has described and may still be using.
// The descriptors become the socket's, or are closed. Until [Socket.Resume] it must
// not receive or send, and closing it does not disturb the other process.
func Adopt(text []byte, fds []int) (*Socket, error) {
	s, err := described(text, len(fds))
	if err != nil {
		for _, fd := range fds {
			_ = unix.Close(fd)
		}
		return nil, err
	}
	s.memory, s.fd, s.txFD = &fds[0], fds[1], fds[len(fds)-1]
	if err = s.mapBoundRings(); err == nil {
		err = s.adoptUMEM()
	}
	if err != nil {
		_ = s.Close() // the first error is the one to report
		return nil, err
	}
	s.makeBuffers()
	// The other indexes are ahead of this one, by less than a wrap.
	from := uint64(s.completion.ours.Load())
	s.watch.last = Progress{txQueued: from, txTaken: from, txCompleted: from}
	return s, nil
}

func described(text []byte, fds int) (*Socket, error) {
	var d description
	n, err := binary.Decode(text, binary.LittleEndian, &d)
	if err != nil {
		return nil, errDescription
	}
	if fds == 0 {
		return nil, ErrImmovable
	}
	l, err := newLayout(Config{MaxFrame: int(d.MaxFrame), RingSize: int(d.RingSize)}, d.ZeroCopy)
	const mostFrames = maxDeviceRing + 2*maxRingSize
	if err != nil || l.chunkSize() != int(d.ChunkSize) || d.Budget == 0 || fds != 2 && d.ZeroCopy || fds != 3 && !d.ZeroCopy ||
		int(d.TxFrames) < l.txFrames || int(d.RxFrames) < l.rxFrames || max(d.TxFrames, d.RxFrames) > mostFrames {
		return nil, errDescription
	}
	l.txFrames, l.rxFrames = int(d.TxFrames), int(d.RxFrames)
	s := &Socket{layout: l, budget: d.Budget, syscall: nonblocking, napiID: napiID, unbound: unbound}
	s.mode = Mode{ZeroCopy: d.ZeroCopy, MultiBuffer: NeedsMultiBuffer(l.maxFrame), TxChecksum: d.TxChecksum, BusyPoll: d.BusyPoll}
	if !d.ZeroCopy {
		s.whyCopy = &inheritedError{string(text[n:]), d.Unsupported}
	}
	return s, nil
}

func (s *Socket) mapBoundRings() error {
	switch err := s.viewRings(s.txFD); {
	case errors.Is(err, unix.EBUSY):
		return ErrImmovable
	case err != nil:
		return fmt.Errorf("map the rings of another process's AF_XDP socket: %w", err)
	}
	return nil
}

func (s *Socket) adoptUMEM() error {
	var file unix.Stat_t
	seals, err := unix.FcntlInt(uintptr(*s.memory), unix.F_GET_SEALS, 0)
	if err != nil || seals&unix.F_SEAL_SHRINK == 0 || unix.Fstat(*s.memory, &file) != nil || file.Size < int64(s.umemSize()) {
		return errDescription
	}
	if err := s.mapFrames(); err != nil {
		return err
	}
	_ = unix.Madvise(s.umem, unix.MADV_POPULATE_WRITE) // or the first frames take the faults
	s.locked = int64(len(s.umem))
	memlock.held.Add(s.locked)
	return nil
}

// Position returns which frames are whose, for [Socket.Resume] in another process.
// It follows Release and Flush. The socket can go on if the other has not used its own.
func (s *Socket) Position() []byte {
	position := make([]byte, 1, 1+4*len(s.free))
	if s.mixed {
		position[0] = 1
	}
	for _, frame := range s.free {
		position = binary.LittleEndian.AppendUint32(position, frame)
	}
	return position
}

// Resume has an adopted socket go on from where the other process has stopped. It
// writes nothing that is shared. [Socket.Stats] counts from here.
func (s *Socket) Resume(position []byte) error {
	s.rx.resume()
	s.fill.resume()
	s.tx.resume()
	s.completion.resume()
	free, sending := len(position)/4, int(s.tx.next-s.completion.next)
	if len(position)%4 != 1 || position[0] > 1 || free+sending > s.txFrames {
		return errDescription
	}
	s.mixed, s.free = position[0] == 1, make([]uint32, free, s.txFrames)
	seen := make([]bool, s.txFrames)
	for i := range s.free {
		frame := binary.LittleEndian.Uint32(position[1+4*i:])
		if frame >= uint32(s.txFrames) || seen[frame] {
			return errDescription
		}
		s.free[i], seen[frame] = frame, true
	}
	s.before = Stats{}
	s.before = s.Stats()
	return nil
}
