package xdp

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

const (
	// A slot holds an ACK or a short message. The kernel fills it for any longer packet
	// too, on the sender's core.
	slotBytes = 512
	slots     = 8192

	usualFrame = 1514

	// socketBuffer, which the kernel doubles, bounds the large packets that wait.
	socketBuffer = 8 << 20

	macsLen, tagLen = 12, 4
)

// packetQueue is a worker's input while the XDP program is bypassed: a packet socket
// with a ring (TPACKET_V2). A frame that fits a slot is read there. A longer packet has
// a slot for its place in the order, and itself waits in the socket, so that it is
// copied once, and by the worker's core.
type packetQueue struct {
	fd     int
	link   seg.Link
	worker int
	bypass *bypass
	ring   []byte

	// When a bypass begins, the worker's AF_XDP rings may still have earlier frames.
	follows atomic.Bool
	rings   []*socket

	next, released uint32 // slots
	landings       landings
	lent           [link.RxBatch]*tcb.Holds

	maxFrame                              int
	frames, bytes, large, noRoom, tooLong uint64

	// The kernel forgets these as they are read, by the worker or the supervisor.
	arrived, dropped atomic.Uint64

	_ [4096]byte // keeps another worker's out of this page, in which the CPU prefetches
}

// open binds the socket, which receives what the filter accepts.
func (q *packetQueue) open(index, filter int) (err error) {
	if q.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0); err != nil {
		return fmt.Errorf("no packet socket: allow AF_PACKET: %w", err)
	}
	const blockBytes = 32 << 10
	err = cmp.Or(
		unix.SetsockoptInt(q.fd, unix.SOL_SOCKET, unix.SO_ATTACH_BPF, filter),
		unix.SetsockoptInt(q.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer),
		unix.SetsockoptInt(q.fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
		unix.SetsockoptInt(q.fd, unix.SOL_PACKET, unix.PACKET_COPY_THRESH, 1),
		unix.SetsockoptInt(q.fd, unix.SOL_PACKET, unix.PACKET_VERSION, unix.TPACKET_V2),
		unix.SetsockoptTpacketReq(q.fd, unix.SOL_PACKET, unix.PACKET_RX_RING,
			&unix.TpacketReq{Block_size: blockBytes, Block_nr: slots * slotBytes / blockBytes, Frame_size: slotBytes, Frame_nr: slots}),
	)
	if err == nil {
		q.ring, err = unix.Mmap(q.fd, 0, slots*slotBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	}
	if err == nil {
		err = q.landings.open()
	}
	if err == nil {
		everything := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL}) // only such a socket comes before tc
		err = unix.Bind(q.fd, &unix.SockaddrLinklayer{Ifindex: index, Protocol: everything})
	}
	if err != nil {
		q.Close()
		return fmt.Errorf("set up a packet socket: %w", err)
	}
	return nil
}

func (q *packetQueue) Close() {
	if q.ring != nil {
		_ = unix.Munmap(q.ring) // it is a whole mapping
	}
	q.landings.close()
	unix.Close(q.fd)
	q.ring, q.fd = nil, -1
}

func (q *packetQueue) slot(n uint32) []byte { return q.ring[n%slots*slotBytes:][:slotBytes] }

// header returns what the kernel writes at the start of a slot. Its status passes
// the slot between the two sides.
func (q *packetQueue) header(n uint32) *unix.Tpacket2Hdr {
	return (*unix.Tpacket2Hdr)(unsafe.Pointer(&q.slot(n)[0]))
}

func (q *packetQueue) filled(n uint32) bool {
	return atomic.LoadUint32(&q.header(n).Status)&unix.TP_STATUS_USER != 0
}

// Ready implements [link.Queue].
func (q *packetQueue) Ready() bool { return q.filled(q.next) }

// Waiting implements [link.Queue]. The ring has no index to read, so this is an estimate
// from the first few packets. A large one counts for the frames that it would be cut into.
func (q *packetQueue) Waiting() int {
	const sample = 8
	var seen, frames uint32
	for ; seen < sample && q.filled(q.next+seen); seen++ {
		frames += 1 + q.header(q.next+seen).Len/usualFrame
	}
	for ; seen >= sample && frames <= link.TxBatch && q.filled(q.next+2*seen-1); seen *= 2 {
		frames *= 2
	}
	return int(frames)
}

// Receive implements [link.Queue].
func (q *packetQueue) Receive(frames [][]byte) (n int) {
	if !q.Ready() || q.follows.Load() && !q.hasTurn() {
		return 0
	}
	first := q.next
	for q.next-first < uint32(min(len(frames), len(q.lent))) && !q.landings.full() && q.filled(q.next) {
		if h := q.header(q.next); h.Status&unix.TP_STATUS_COPY != 0 {
			q.landings.expect(h.Len)
		}
		q.next++
	}
	landed := q.landings.read(q.fd)
	for at := first; at != q.next; at++ {
		h := q.header(at)
		memory, start := q.slot(at), int(h.Mac)
		q.lent[n] = nil
		switch {
		case h.Snaplen == h.Len:
		case h.Status&unix.TP_STATUS_COPY == 0:
			q.noRoom++
			continue
		default:
			l := landed[0]
			if landed = landed[1:]; !q.judgeLarge(h, l) {
				continue
			}
			memory, start, q.lent[n] = l.memory, landingStart, l.lend()
		}
		frames[n] = withTag(memory, start, h)
		q.bytes += uint64(len(frames[n]))
		n++
	}
	if q.frames += uint64(n); n == 0 {
		q.Release()
	}
	return n
}

func (q *packetQueue) hasTurn() bool {
	if slices.ContainsFunc(q.rings, func(s *socket) bool { return s.link == q.link && s.Ready() }) {
		return false
	}
	q.follows.Store(false)
	return true
}

// judgeLarge counts a packet that did not fit its slot, and reports whether it has come whole.
func (q *packetQueue) judgeLarge(h *unix.Tpacket2Hdr, l *landing) (whole bool) {
	whole = l.len == h.Len
	if int(h.Len) > q.maxFrame {
		// BIG TCP's packets are too long, and one that a NIC has merged may have any checksum.
		q.bypass.noteMerged(whole && h.Status&unix.TP_STATUS_CSUMNOTREADY != 0)
	}
	switch {
	case !whole:
		q.tooLong++
	case int(h.Len) > q.maxFrame:
		q.large++
	}
	return whole
}

// withTag returns the frame at start, with the VLAN tag put back if the kernel has taken one out.
func withTag(memory []byte, start int, h *unix.Tpacket2Hdr) []byte {
	end := start + int(h.Len)
	if h.Status&unix.TP_STATUS_VLAN_VALID != 0 {
		start -= tagLen
		copy(memory[start:][:macsLen], memory[start+tagLen:])
		binary.BigEndian.PutUint32(memory[start+macsLen:], uint32(h.Vlan_tpid)<<16|uint32(h.Vlan_tci))
	}
	return memory[start:end:end]
}

// Release implements [link.Queue].
func (q *packetQueue) Release() {
	for ; q.released != q.next; q.released++ {
		atomic.StoreUint32(&q.header(q.released).Status, unix.TP_STATUS_KERNEL)
	}
	q.landings.release()
}

// clearError takes the error that a link leaves when it goes down, which would
// keep the worker from sleeping.
func (q *packetQueue) clearError() { _, _ = unix.GetsockoptInt(q.fd, unix.SOL_SOCKET, unix.SO_ERROR) }

// readTotals returns how many packets the filter has accepted, and how many of
// those found the ring full. Any goroutine may call it.
func (q *packetQueue) readTotals() (arrived, dropped uint64) {
	var news unix.TpacketStats
	if s, err := unix.GetsockoptTpacketStats(q.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil {
		news = *s
	}
	return q.arrived.Add(uint64(news.Packets)), q.dropped.Add(uint64(news.Drops))
}

func (q *packetQueue) count(c *link.Counters) {
	_, dropped := q.readTotals()
	c.RxPackets, c.RxBytes, c.LargeReceives = c.RxPackets+q.frames, c.RxBytes+q.bytes, c.LargeReceives+q.large
	c.RxRingFull, c.RxNoFrame, c.RxTooLong = c.RxRingFull+dropped, c.RxNoFrame+q.noRoom, c.RxTooLong+q.tooLong
}
