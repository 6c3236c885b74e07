package ring

import "golang.org/x/sys/unix"

// Ready reports whether frames wait to be received. It is cheap enough to spin
// on, and makes a system call only to busy-poll or to wake the driver.
func (s *Socket) Ready() bool {
	if s.rx.kernel != s.rx.next || s.rx.refresh() != s.rx.next {
		return true
	}
	// A driver may have run out of frames and gone to sleep just after Release looked.
	if !s.polls() && !s.fill.needsWakeup() {
		return false
	}
	s.wake()
	return s.rx.refresh() != s.rx.next
}

// Waiting returns how many frames the last Receive left in the ring.
func (s *Socket) Waiting() int { return int(s.rx.kernel - s.rx.next) }

// polls reports whether a system call would run the driver's poll function. In
// copy mode that takes a NAPI ID, which the socket gets when it is bound, or on
// some kernels with its first frames, and with drivers such as veth never. The
// call would then only delay the next frame.
func (s *Socket) polls() bool {
	if s.mode.BusyPoll && !s.polling && s.stats.RxPackets >= s.askNAPIAt {
		s.polling, s.askNAPIAt = s.mode.ZeroCopy || s.napiID(s.fd) != 0, 2*s.stats.RxPackets+1
	}
	return s.polling
}

// Receive stores up to len(frames) whole packets in frames and returns how many.
// It never blocks. The caller may read and write them until [Socket.Release].
func (s *Socket) Receive(frames [][]byte) int {
	if s.rx.refresh() == s.rx.next && !s.Ready() {
		return 0
	}
	n := 0
	for n < len(frames) && s.rx.next != s.rx.kernel {
		d := *s.rx.at(s.rx.next)
		if d.Options&unix.XDP_PKT_CONTD == 0 {
			frames[n] = s.take(d)
			n++
			continue
		}
		packet, ok := s.join()
		if !ok {
			break
		}
		if packet != nil {
			frames[n] = packet
			n++
		}
	}
	s.rx.publish() // frees the slots; the frames stay ours
	s.touch(frames[:n])
	s.stats.RxPackets += uint64(n)
	return n
}

// take consumes d, the next descriptor, and returns its bytes. The frame is
// written to the fill ring at once, but stays ours until Release publishes it.
func (s *Socket) take(d unix.XDPDesc) []byte {
	s.rx.next++
	s.fill.push(d.Addr >> s.chunkShift << s.chunkShift)
	s.stats.RxBytes += uint64(d.Len)
	end := d.Addr + uint64(d.Len)
	return s.umem[d.Addr:end:end]
}

// join consumes a multi-buffer packet and returns a copy in one piece, or nil if
// it had to be dropped. It reports false, and consumes nothing, if the packet must
// wait for its last piece or for Release to make room.
func (s *Socket) join() (packet []byte, ok bool) {
	size, end := 0, s.rx.next
	for more := true; more; end++ {
		if end == s.rx.kernel {
			return nil, false
		}
		d := s.rx.at(end)
		size += int(d.Len)
		more = d.Options&unix.XDP_PKT_CONTD != 0
	}
	if size <= cap(s.joined) && len(s.joined)+size > cap(s.joined) {
		return nil, false
	}
	s.continued.Add(uint64(end - s.rx.next - 1))
	if size > cap(s.joined) {
		for s.rx.next != end {
			s.take(*s.rx.at(s.rx.next))
		}
		s.stats.RxBytes -= uint64(size)
		s.stats.RxTooLong++
		return nil, true
	}
	start := len(s.joined)
	for s.rx.next != end {
		s.joined = append(s.joined, s.take(*s.rx.at(s.rx.next))...)
	}
	return s.joined[start : start+size : start+size], true
}

// touch loads the two cache lines that hold each packet's headers. Another core
// or the device wrote them, so each is a miss: in this short loop the misses
// overlap, whereas the parser would meet them one after another.
func (s *Socket) touch(frames [][]byte) {
	var sum byte
	for _, f := range frames {
		if len(f) > 0 {
			sum += f[0] + f[min(len(f)-1, cacheLine)]
		}
	}
	s.touched = sum
}

// Release gives the kernel back every frame received since the last Release.
func (s *Socket) Release() {
	if !s.fill.publish() {
		return
	}
	s.joined = s.joined[:0]
	if s.fill.needsWakeup() {
		s.wake()
	}
}

// wake runs the driver's receive side. A failure means that the link is down or
// not ready; the driver keeps asking, so the call is repeated later.
func (s *Socket) wake() {
	s.stats.Wakeups++
	if s.syscall(unix.SYS_RECVFROM, s.fd) != 0 {
		s.stats.WakeupsFailed++
	}
}
