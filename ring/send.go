package ring

import (
	"encoding/binary"

	"golang.org/x/sys/unix"
)

const (
	metadataLen       = 24 // struct xsk_tx_metadata
	tcpChecksumOffset = 16
)

// Next returns a buffer of MaxFrame bytes for the next outgoing packet, or nil if
// all frames are on their way out. It returns the same bytes until Send.
func (s *Socket) Next() []byte {
	if len(s.free) < s.pieces {
		if s.reap(); len(s.free) < s.pieces {
			s.stats.TxFull++
			return nil
		}
	}
	return s.outgoing()
}

// Sending returns how many frames have been queued and not yet come back. In copy
// mode they come back when the device has finished with them.
func (s *Socket) Sending() int {
	s.reap()
	return s.txFrames - len(s.free)
}

func (s *Socket) outgoing() []byte {
	if s.mode.MultiBuffer {
		return s.unsplit
	}
	return s.umem[s.txAddr(s.free[len(s.free)-1]):][:s.maxFrame:s.maxFrame]
}

// Send queues the first n bytes of the buffer from [Socket.Next], to leave at the
// next Flush. A packet shorter than an Ethernet header or longer than the buffer
// is dropped and counted in [Stats.TxInvalid]. Zero-copy pads packets to 60 bytes.
func (s *Socket) Send(n int) {
	if s.admit(n) {
		s.mixed = s.zeroCopy
		s.queue(n, 0)
	}
}

// SendUnfinished is like Send for a TCP segment whose header starts at tcpOffset
// and whose checksum field holds only the pseudo-header sum. The device finishes
// it if [Mode.TxChecksum] is set, and slow software otherwise. Software also
// takes over for good once a zero-copy socket has used Send, because mlx5 treats
// a run of packets as the first of them asks.
func (s *Socket) SendUnfinished(n, tcpOffset int) {
	if tcpOffset < minFrame || tcpOffset > min(n, maxPiece)-tcpChecksumOffset-2 {
		s.stats.TxInvalid++
		return
	}
	if !s.admit(n) {
		return
	}
	if !s.mode.TxChecksum || s.mixed {
		finishChecksum(s.outgoing()[tcpOffset:n])
		tcpOffset = 0
	}
	s.queue(n, tcpOffset)
}

// admit keeps out what the kernel would consume without ever completing, since
// the frame would then be lost for good.
func (s *Socket) admit(n int) bool {
	if n < minFrame || n > s.maxFrame || len(s.free) < s.pieces {
		s.stats.TxInvalid++
		return false
	}
	s.stats.TxPackets++
	s.stats.TxBytes += uint64(n)
	return true
}

// queue writes a packet's descriptors. A non-zero tcpOffset asks for offload.
func (s *Socket) queue(n, tcpOffset int) {
	for done := 0; done < n; done += maxPiece {
		top := len(s.free) - 1
		d := unix.XDPDesc{Addr: s.txAddr(s.free[top]), Len: uint32(min(n-done, maxPiece))}
		s.free = s.free[:top]
		if s.mode.MultiBuffer {
			copy(s.umem[d.Addr:], s.unsplit[done:][:d.Len])
			if done+maxPiece < n {
				d.Options = unix.XDP_PKT_CONTD
			}
		}
		if n < paddedFrame && s.zeroCopy {
			// No driver pads these, and devices differ in how short a frame they take.
			clear(s.umem[d.Addr:][n:paddedFrame])
			d.Len = paddedFrame
		}
		if s.mode.TxChecksum {
			d.Options |= s.writeMetadata(d.Addr, tcpOffset)
			tcpOffset = 0 // only the first piece carries the request
		}
		s.tx.push(d)
	}
}

// writeMetadata fills in the room before a frame and returns the descriptor option
// to go with it. It writes even when there is no request, because mlx5 reads the
// flags whatever the descriptor says.
func (s *Socket) writeMetadata(addr uint64, tcpOffset int) (option uint32) {
	meta := s.umem[addr-metadataLen : addr]
	if tcpOffset == 0 {
		binary.NativeEndian.PutUint64(meta, 0)
		return 0
	}
	binary.NativeEndian.PutUint64(meta, unix.XDP_TXMD_FLAGS_CHECKSUM)
	binary.NativeEndian.PutUint16(meta[8:], uint16(tcpOffset))
	binary.NativeEndian.PutUint16(meta[10:], tcpChecksumOffset)
	return unix.XDP_TX_METADATA
}

// finishChecksum does what the device would (RFC 1071).
func finishChecksum(tcp []byte) {
	var sum uint64
	for i, b := range tcp {
		sum += uint64(b) << (8 * (^i & 1))
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	binary.BigEndian.PutUint16(tcp[tcpChecksumOffset:], ^uint16(sum))
}
