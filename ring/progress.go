package ring

import (
	"sync"

	"golang.org/x/sys/unix"
)

// Progress is how far the kernel has come with a socket since Open. No count
// ever goes back.
type Progress struct {
	// Arrived counts the packets that the kernel has put in the RX ring or has
	// counted as dropped for this socket. A multi-buffer packet may count once
	// for each piece while it waits in the ring, which later packets make up for.
	Arrived uint64

	// Descriptors published by Flush, and those that the kernel has consumed.
	txQueued, txTaken uint64

	txCompleted uint64
	txExhausted bool // the kernel has so many frames that no packet can be sent
}

// TxStuck reports whether output has waited for the kernel ever since an earlier
// reading, and nothing has moved. A driver may keep frames that it has sent for
// as long as it likes, provided that it leaves some to send in. A link that is
// down or has no carrier can be stuck.
func (p Progress) TxStuck(since Progress) bool {
	waited := since.txQueued > max(since.txTaken, since.txCompleted) || since.txExhausted
	return waited && p.txTaken == since.txTaken && p.txCompleted == since.txCompleted
}

// watch is the state of [Socket.Progress], which the socket's owner never touches.
type watch struct {
	sync.Mutex
	last     Progress
	received uint64 // descriptors
	dropped  uint64
}

// Progress reads the kernel's indexes and makes one system call. Any goroutine
// may call it at any time before Close. The indexes have 32 bits, so the counts
// are right if it is called at least once in 2^32 frames.
func (s *Socket) Progress() Progress {
	w := &s.watch
	w.Lock()
	defer w.Unlock()
	p := &w.last

	// Of two counts, the one that follows is read first, so that it is never ahead.
	continued := s.continued.Load()
	widen(&w.received, s.rx.theirs.Load())
	var k unix.XDPStatistics
	if getOption(s.fd, unix.XDP_STATISTICS, &k) == nil {
		w.dropped = k.Rx_dropped + k.Rx_ring_full
	}
	p.Arrived = max(p.Arrived, w.received-continued+w.dropped)

	widen(&p.txTaken, s.tx.theirs.Load())
	widen(&p.txQueued, s.tx.ours.Load())
	// This one is read last, so that the kernel never seems to have more than it has.
	widen(&p.txCompleted, s.completion.theirs.Load())
	p.txExhausted = p.txQueued+uint64(s.pieces) > p.txCompleted+uint64(s.txFrames)
	return *p
}

// widen moves count on to the next value whose low bits are index.
func widen(count *uint64, index uint32) { *count += uint64(index - uint32(*count)) }
