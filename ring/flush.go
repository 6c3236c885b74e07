package ring

import "golang.org/x/sys/unix"

// lingerFlushes is how many calls of Flush go on reminding a zero-copy driver of
// frames that it has taken and not returned. mlx5 asks for such kicks, whereas
// idpf keeps its frames for a second however often it is kicked.
const lingerFlushes = 8

// Flush hands the queued packets to the kernel and takes back the frames it has
// finished with. It never blocks: what the kernel can't take yet stays queued, and
// [Socket.Backlog] says so. An error is final; [ErrGone] is the one to expect.
//
// A removed interface is noticed only when there is something to send.
func (s *Socket) Flush() error {
	if s.err != nil || len(s.free) == s.txFrames {
		return s.err
	}
	if s.tx.publish() {
		s.quiet = 0
	}
	if !s.mode.ZeroCopy {
		s.drain()
	} else if s.kickIsDue() && (s.mode.BusyPoll || s.tx.needsWakeup()) {
		s.kick() // the driver works on its own time, so one is all that helps
	}
	s.reap()
	return s.err
}

// kickIsDue says yes while output waits for a zero-copy driver, and otherwise at
// growing intervals until lingerFlushes have passed.
func (s *Socket) kickIsDue() bool {
	if s.quiet == 0 { // the usual case, which needn't load the kernel's index
		s.quiet++
		return true
	}
	if s.outputWaits() {
		return true
	}
	if s.quiet == lingerFlushes {
		return false
	}
	s.quiet++
	return s.quiet&(s.quiet-1) == 0
}

// outputWaits reports whether the kernel has yet to take a descriptor, or to
// return a frame that the next packet needs.
func (s *Socket) outputWaits() bool {
	return len(s.free) < s.pieces || s.tx.kernel != s.tx.next && s.tx.refresh() != s.tx.next
}

// Backlog reports whether output depends on another Flush. No event on the
// descriptor announces when that would succeed, so sleep only briefly. Frames
// that a driver has sent and keeps count as a backlog for a few calls only.
func (s *Socket) Backlog() bool {
	if s.mode.ZeroCopy {
		return len(s.free) != s.txFrames && (s.quiet < lingerFlushes || s.outputWaits())
	}
	return s.tx.kernel != s.tx.next || len(s.free) < s.pieces
}

// drain kicks in copy mode, where the kick itself transmits, until the TX ring is
// empty or the kernel gets no further.
//
// The consumer index alone can't tell which. The kernel may hold it back until it
// has been through all the descriptors that it saw, so neither a dropped packet
// nor, before Linux 6.17, a spent budget need move it. Hence the limits: a kick
// for each descriptor that could be dropped, and one for each budget's worth.
func (s *Socket) drain() {
	waiting := s.tx.next - s.tx.kernel
	drops, stalls := waiting, (waiting+s.budget-1)/s.budget
	for s.tx.kernel != s.tx.next {
		before := s.tx.kernel
		errno := s.kick()
		moved := s.tx.refresh() != before
		switch {
		case errno == unix.EBUSY && drops > 0:
			drops--
		case (errno == 0 || errno == unix.EAGAIN) && moved:
		case errno == unix.EAGAIN && stalls > 1:
			stalls--
		default:
			return
		}
	}
}

// kick calls sendto once and counts the result.
func (s *Socket) kick() unix.Errno {
	s.stats.Kicks++
	errno := s.syscall(unix.SYS_SENDTO, s.txFD)
	switch errno {
	case 0:
	case unix.EAGAIN, unix.EINTR:
		s.stats.KicksAgain++
	case unix.EBUSY:
		if s.mode.ZeroCopy { // a driver in the middle of a reset, which keeps the frames
			s.stats.KicksAgain++
		} else {
			s.stats.TxDropped++
		}
	case unix.ENOBUFS, unix.ENOMEM:
		s.stats.KicksNoMemory++
	case unix.ENETDOWN:
		s.stats.KicksLinkDown++
	default:
		if s.driverNotReady(errno) {
			s.stats.KicksLinkDown++
			break
		}
		s.stats.KicksFailed++
		s.err = kickError(errno)
	}
	return errno
}

// driverNotReady reports whether errno is a zero-copy driver's word for a queue
// that it is rebuilding or that has no XDP program at present. The kernel gives
// ENXIO for a removed interface too, but then also sets the socket's error.
func (s *Socket) driverNotReady(errno unix.Errno) bool {
	return s.mode.ZeroCopy && (errno == unix.EINVAL || errno == unix.ENXIO && !s.unbound(s.fd))
}

// reap moves completed frames to the free stack, under the one that Next may
// have handed out.
func (s *Socket) reap() {
	c := &s.completion
	top := len(s.free) - 1
	for end := c.refresh(); c.next != end; c.next++ {
		s.free = append(s.free, uint32(*c.at(c.next)>>s.chunkShift))
	}
	if !c.publish() {
		return
	}
	s.quiet = min(s.quiet, 1) // there may be more where these came from
	if top >= 0 {
		last := len(s.free) - 1
		s.free[top], s.free[last] = s.free[last], s.free[top]
	}
}
