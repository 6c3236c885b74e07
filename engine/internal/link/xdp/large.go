package xdp

import (
	"encoding/binary"
	"fmt"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

const (
	// Fewer segments than this cost less in the ring, which sends a batch in one call.
	leastSegments = 3

	// leastMSS keeps clear of the sizes that hang some devices.
	leastMSS = 256

	// largeBuffer, which the kernel doubles, bounds what waits in the device as
	// the ring's frames do.
	largeBuffer = 768 << 10

	// After a refusal up to so many runs are cut before the next try.
	longestPause = 1 << 14

	// patience is how long a run waits for a device that gets no further. The ring
	// then takes over, and it is the ring that the supervisor watches.
	patience = time.Second

	// Text in more pieces than this is gathered first. The kernel's copy of each
	// costs more than that saves, and it would allocate for them (UIO_FASTIOV).
	mostPieces = 8

	virtioHeaderLen = 10 // struct virtio_net_hdr
)

// largeSocket sends a run as one packet, which the device cuts up or a virtual
// link delivers whole. AF_XDP has no way to ask for that, but a packet socket has.
//
// It bypasses the qdisc, as the ring does. The kernel then drops what the device
// cannot take, but says so, and the run goes by the ring instead.
type largeSocket struct {
	fd int

	// What the device takes in one packet, as the supervisor last saw. Both are
	// zero without the offload.
	maxBytes, maxSegments atomic.Int32

	// A device may cut only one IP version, or only untagged packets.
	pauses [2][2]pause

	waitBelow int // the bytes in the device, while a run waits for fewer
	waitUntil time.Time
	jammed    int // the same, once it has waited in vain

	frames, bytes  uint64 // of all that it has sent
	large, refused uint64

	packets  [runPackets]packet
	messages [runPackets]message
}

// message is a struct mmsghdr.
type message struct {
	unix.Msghdr
	len uint32
}

type pause struct{ left, last int }

func openLarge(index int) (*largeSocket, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0) // with no protocol, it receives nothing
	if err != nil {
		return nil, fmt.Errorf("no packet socket: allow AF_PACKET: %w", err)
	}
	for _, option := range []int{unix.PACKET_VNET_HDR, unix.PACKET_QDISC_BYPASS} {
		if err == nil {
			err = unix.SetsockoptInt(fd, unix.SOL_PACKET, option, 1)
		}
	}
	if err == nil {
		err = unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: index})
	}
	if err != nil {
		unix.Close(fd)
		return nil, fmt.Errorf("set up a packet socket: %w", err)
	}
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, largeBuffer) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, largeBuffer) // less only means more waiting
	}
	return &largeSocket{fd: fd}, nil
}

func (l *largeSocket) pauseOf(head *seg.Segment) *pause {
	var v6, tagged int
	if !head.Src.Is4() {
		v6 = 1
	}
	if head.Tags[0] != 0 {
		tagged = 1
	}
	return &l.pauses[v6][tagged]
}

// takes returns how many segments of r fit one packet, or 1 if that is not worth it.
func (l *largeSocket) takes(r *run) int {
	n, room := min(r.segments, int(l.maxSegments.Load())), int(l.maxBytes.Load())-r.template.Len()
	if r.len() > room {
		n = min(n, room/r.mss)
	}
	if n < leastSegments || r.mss < leastMSS || r.head.Tags[1] != 0 { // Linux offloads nothing under two tags
		return 1
	}
	if p := l.pauseOf(&r.head); p.left > 0 {
		p.left--
		return 1
	}
	return n
}

// send reports whether the device has taken the next segments of r, in packets of at
// most so many. If not, they are to wait or be cut.
func (l *largeSocket) send(r *run, most int, tap link.Tap) bool {
	n := 0
	if most > 1 && tap == nil { // otherwise it must be in one piece, to be summed or shown
		for at := &r.place; n < runPackets && at.segments > 1 && l.packets[n].inPieces(r, at, most); n++ {
			at = &l.packets[n].after
		}
	}
	var whole []byte
	if n == 0 {
		whole, n = l.packets[0].inOnePiece(r, most), 1
	}
	sent, errno := l.sendPackets(n)
	if errno != 0 {
		l.noteRefusal(r, errno)
		return false
	}
	if tap != nil {
		tap(whole, &r.head)
	}
	if most > 1 {
		l.large += uint64(sent)
		l.pauseOf(&r.head).last = 0
	}
	last := &l.packets[sent-1].after
	l.frames, l.bytes = l.frames+uint64(sent), l.bytes+uint64(sent*r.template.Len()+r.len()-last.len())
	r.place = *last
	return true
}

// sendPackets makes one call, which never sleeps, so Go's scheduler need not hear of it.
func (l *largeSocket) sendPackets(n int) (sent int, errno unix.Errno) {
	for i := range n {
		p := &l.packets[i]
		l.messages[i].Iov = &p.pieces[0]
		l.messages[i].SetIovlen(p.used)
	}
	taken, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, uintptr(l.fd), uintptr(unsafe.Pointer(&l.messages[0])), uintptr(n), unix.MSG_DONTWAIT, 0, 0)
	for i := range n {
		clear(l.packets[i].pieces[:]) // they may be the program's memory
	}
	return int(taken), errno
}

// packet is one message to the socket.
type packet struct {
	header [headerRoom]byte
	pieces [mostPieces]unix.Iovec
	used   int
	after  place
}

// share returns the segments and the text of the next packet. It leaves no stray
// segment, which would take a call of its own.
func (p *place) share(mss, most int) (segments, n int) {
	if segments = min(p.segments, most); p.segments == most+1 && most > 1 {
		segments--
	}
	return segments, min(p.len(), segments*mss)
}

// inPieces points at the text where it lies in the stack's queue, if that takes few pieces.
func (p *packet) inPieces(r *run, at *place, most int) bool {
	segments, n := at.share(r.mss, most)
	p.after = *at
	if p.used = len(pointAt(p.pieces[:1], &p.after.queued, n)); p.used == 1 {
		return false
	}
	p.head(r, p.header[:virtioHeaderLen+at.template.Len()], segments, n)
	return true
}

// inOnePiece writes the header before the kept text, and returns the frame.
func (p *packet) inOnePiece(r *run, most int) []byte {
	r.keep()
	segments, n := r.share(r.mss, most)
	b := r.store[r.kept-virtioHeaderLen-r.template.Len() : r.kept+n]
	p.after, p.used = r.place, 1
	p.after.kept += n
	p.head(r, b, segments, n)
	return b[virtioHeaderLen:]
}

// head writes the headers for so many segments with n octets at the start of the first piece.
func (p *packet) head(r *run, first []byte, segments, n int) {
	p.after.segments -= segments
	p.after.template.Next(first[virtioHeaderLen:], n, p.after.segments == 0, segments > 1)
	if clear(first[:virtioHeaderLen]); segments > 1 {
		askToCut(first, r)
	}
	p.pieces[0] = iovec(first)
}

// pointAt adds the next n octets of the text to pieces, if there is room for all.
func pointAt(pieces []unix.Iovec, text *tcb.Run, n int) []unix.Iovec {
	all := pieces
	for ; n > 0; n -= int(all[len(all)-1].Len) {
		if len(all) == cap(all) || text.Len() == 0 {
			clear(all)
			return pieces
		}
		all = append(all, iovec(text.Next(n)))
	}
	return all
}

func iovec(b []byte) unix.Iovec {
	v := unix.Iovec{Base: &b[0]}
	v.SetLen(len(b))
	return v
}

// askToCut writes a struct virtio_net_hdr, which packet sockets take in the host's byte order.
func askToCut(b []byte, r *run) {
	b[0], b[1] = unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, unix.VIRTIO_NET_HDR_GSO_TCPV6
	if r.head.Src.Is4() {
		b[1] = unix.VIRTIO_NET_HDR_GSO_TCPV4
	}
	for i, field := range [...]int{r.template.Len(), r.mss, r.head.TCPOffset(), seg.ChecksumOffset} {
		binary.NativeEndian.PutUint16(b[2+2*i:], uint16(field))
	}
}

// noteRefusal tells a device that is full from one that will not cut, for which
// the kernel has the same error: only the first has packets of ours.
func (l *largeSocket) noteRefusal(r *run, errno unix.Errno) {
	if l.wait() {
		return
	}
	if r.cutting = true; errno == unix.EAGAIN { // it was full a moment ago
		return
	}
	l.refused++
	p := l.pauseOf(&r.head)
	p.last = min(2*p.last+1, longestPause)
	p.left = p.last
}

// wait makes the socket busy until the device has finished with another packet,
// and reports whether it has any.
func (l *largeSocket) wait() bool {
	l.waitBelow, l.waitUntil = l.inDevice(), time.Now().Add(patience)
	return l.waitBelow > 0
}

func (l *largeSocket) busy() bool {
	switch {
	case l.waitBelow == 0:
	case l.inDevice() < l.waitBelow:
		l.waitBelow = 0
	case time.Now().After(l.waitUntil):
		l.waitBelow, l.jammed = 0, l.waitBelow
	}
	return l.waitBelow > 0
}

// isJammed reports whether the device has got no further since patience ran out.
func (l *largeSocket) isJammed() bool {
	if l.jammed > 0 && l.inDevice() < l.jammed {
		l.jammed = 0
	}
	return l.jammed > 0
}

// inDevice returns the memory of the packets that the device has not finished
// with, which is more than their length.
func (l *largeSocket) inDevice() int {
	var n int32
	_, _, _ = unix.RawSyscall(unix.SYS_IOCTL, uintptr(l.fd), unix.SIOCOUTQ, uintptr(unsafe.Pointer(&n))) // it cannot fail
	return int(n)
}
