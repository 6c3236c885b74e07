package xdp

import (
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/seg"
)

const (
	laneBits = 10

	// changeAfter is how many times in a row a lane takes the way that suits it less,
	// before it changes. A lone ACK does not take a transfer off the packet socket,
	// and only a lasting transfer holds up the others to get there.
	changeAfter = 4

	// ringPatience bounds that delay. A device that takes longer is itself the limit.
	ringPatience = time.Millisecond
)

// order keeps each flow's frames in order on a device with several queues. There
// the kernel gives a packet socket the queue of its CPU, which need not be the
// ring's. So a flow changes between the two only once the device has finished with
// what it sent the other way. Flows are hashed to lanes, which change together.
//
// It is nil where both ways lead to the same queue.
type order struct {
	lanes  [1 << laneBits]lane
	queued uint64 // frames that the ring has been given
	cpu    uint32 // of the last large packet
}

type lane struct {
	way     way
	against uint8  // times in a row that it would have preferred the other
	end     uint64 // after its last frame: order.queued, or largeSocket.bytes
}

func (o *order) laneOf(f *seg.Flow) *lane { return &o.lanes[hashOf(f)>>(32-laneBits)] }

func (o *order) noteFrame(f *seg.Flow) {
	o.queued++
	l := o.laneOf(f)
	l.way, l.end = byRing, o.queued
}

func (o *order) noteLarge(f *seg.Flow, bytes uint64) {
	if o != nil {
		l := o.laneOf(f)
		l.way, l.end = byPacket, bytes
	}
}

// wayInOrder returns the way for the next segments of r, which may be a large packet.
func (s *socket) wayInOrder(r *run, large bool) way {
	l := s.order.laneOf(&r.head.Flow)
	if large == (l.way == byPacket) {
		if l.against = 0; !large {
			return byRing
		}
		return s.byPacketInOrder()
	}
	l.against = min(l.against+1, changeAfter)
	switch {
	case large && s.ringHasSent(l):
		l.against = 0
		return s.byPacketInOrder()
	case large && l.against == changeAfter && r.awaitsRing():
		return notYet
	case large:
		l.against %= changeAfter
		return byRing
	case l.against < changeAfter || s.large.bytes-l.end < uint64(s.large.inDevice()):
		return s.byPacketInOrder()
	}
	l.against = 0
	return byRing
}

func (s *socket) ringHasSent(l *lane) bool {
	after := s.order.queued - l.end
	return after >= uint64(s.Sending()) || s.flushed() && after >= uint64(s.Sending())
}

func (r *run) awaitsRing() bool {
	if r.waitFrom.IsZero() {
		r.waitFrom = time.Now()
	}
	return time.Since(r.waitFrom) < ringPatience
}

// byPacketInOrder has a worker that is not pinned, and has moved, wait for the
// queue of its last CPU to empty.
func (s *socket) byPacketInOrder() way {
	var cpu uint32
	_, _, _ = unix.RawSyscall(unix.SYS_GETCPU, uintptr(unsafe.Pointer(&cpu)), 0, 0) // if it is forbidden, no move is seen
	if cpu != s.order.cpu && s.large.wait() {
		return notYet
	}
	s.order.cpu = cpu
	return byPacket
}
