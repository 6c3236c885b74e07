package ring

import "golang.org/x/sys/unix"

// Stats are a socket's counters since Open.
type Stats struct {
	RxPackets, RxBytes uint64 // returned by Receive
	TxPackets, TxBytes uint64 // queued by Send

	// Packets lost, each counted once.
	RxDropped  uint64 // too long for a frame or, in copy mode, no frame free
	RxRingFull uint64 // the caller was too slow
	RxTooLong  uint64 // too long to join
	TxDropped  uint64 // discarded by the device in copy mode: no carrier, or no room
	TxInvalid  uint64 // refused by Send

	// Descriptors that the kernel found invalid, which would be a fault in this package.
	RxBadDescriptors, TxBadDescriptors uint64

	// Times that something was lacking. These count no packets.
	FillEmpty uint64 // the kernel found no frame to receive into
	TxFull    uint64 // Next returned nil

	// Calls of sendto, and those that left packets queued, by cause.
	Kicks         uint64
	KicksAgain    uint64 // budget spent, send buffer full or driver busy
	KicksNoMemory uint64
	KicksLinkDown uint64 // or a zero-copy driver is resetting, or has no native XDP program
	KicksFailed   uint64 // for good: Flush returns the error

	// Calls of recvfrom, to wake the driver or to busy-poll.
	Wakeups, WakeupsFailed uint64
}

// Stats returns the counters, making one system call for those the kernel keeps.
// After Close it returns their last values.
func (s *Socket) Stats() Stats {
	var k unix.XDPStatistics
	if s.fd >= 0 && getOption(s.fd, unix.XDP_STATISTICS, &k) == nil {
		s.stats.RxDropped, s.stats.RxRingFull = k.Rx_dropped-s.before.RxDropped, k.Rx_ring_full-s.before.RxRingFull
		s.stats.RxBadDescriptors, s.stats.FillEmpty = k.Rx_invalid_descs-s.before.RxBadDescriptors, k.Rx_fill_ring_empty_descs-s.before.FillEmpty
	}
	if s.fd >= 0 && getOption(s.txFD, unix.XDP_STATISTICS, &k) == nil {
		s.stats.TxBadDescriptors = k.Tx_invalid_descs - s.before.TxBadDescriptors
	}
	return s.stats
}

// Frames returns the number of frames in the UMEM, and how many of them are
// neither free for sending nor waiting in the fill ring. A quiet socket has none
// in use, but for those that a zero-copy driver keeps ready to receive into
// or is slow to return.
func (s *Socket) Frames() (inUse, total int) {
	if s.fd < 0 {
		return 0, 0
	}
	total = s.txFrames + s.rxFrames
	returned := int(s.completion.refresh() - s.completion.next) // since the last Flush
	return total - len(s.free) - returned - int(s.fill.published-s.fill.refresh()), total
}
