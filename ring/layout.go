package ring

import (
	"cmp"
	"fmt"
	"math/bits"

	"golang.org/x/sys/unix"
)

const (
	smallChunk = 2048
	largeChunk = 4096
	cacheLine  = 64
	fcsLen     = 4

	// maxPiece is what a chunk holds after the kernel's headroom.
	maxPiece = largeChunk - unix.XDP_PACKET_HEADROOM
	// safePiece is what every driver takes in one buffer.
	safePiece = 3072
	// maxPieces is MAX_SKB_FRAGS + 1 in the smallest kernel configuration.
	maxPieces = 18

	minFrame        = 14 // an Ethernet header
	paddedFrame     = 60 // the shortest on the wire, without the frame check sequence
	defaultMaxFrame = 1522

	minRingSize = 64
	maxRingSize = 1 << 16
	// maxDeviceRing bounds the memory that a wrong report of a ring can cost.
	maxDeviceRing = 1 << 16
	// defaultRingBytes makes a UMEM of 7 MiB, under the usual memlock limit of 8.
	defaultRingBytes = 4 << 20
)

// NeedsMultiBuffer reports whether frames of maxFrame bytes span several
// buffers. That takes Linux 6.6 and a program loaded with BPF_F_XDP_HAS_FRAGS.
// Most drivers want such a program sooner, some for frames beyond 3,072 bytes.
func NeedsMultiBuffer(maxFrame int) bool { return maxFrame > maxPiece }

// layout divides a UMEM into chunks: the transmit frames, then the receive frames.
type layout struct {
	zeroCopy   bool
	maxFrame   int
	pieces     int // chunks that the longest frame takes
	chunkShift uint8
	colours    uint32 // mask of the cache lines at which a transmit frame may start
	ringSize   int
	deviceRx   int // frames that the driver may keep
	deviceTx   int
	txFrames   int
	rxFrames   int
}

// newLayout returns the layout that c asks for, whatever memory it takes.
func newLayout(c Config, zeroCopy bool) (layout, error) {
	l := layout{zeroCopy: zeroCopy, maxFrame: cmp.Or(c.MaxFrame, defaultMaxFrame)}
	if l.maxFrame < minFrame || l.maxFrame > maxPieces*maxPiece {
		return l, fmt.Errorf("frames of %d bytes don't fit AF_XDP: choose an MTU that gives frames of %d to %d bytes: %w",
			l.maxFrame, minFrame, maxPieces*maxPiece, unix.EMSGSIZE)
	}
	// Intel's drivers round a small chunk down to 1 KiB, and then take no longer
	// frame on that queue, not even the kernel's.
	chunk := largeChunk
	if !zeroCopy && unix.XDP_PACKET_HEADROOM+l.maxFrame+fcsLen <= smallChunk {
		chunk = smallChunk
	}
	l.chunkShift = uint8(bits.TrailingZeros(uint(chunk)))
	l.pieces = (l.maxFrame + maxPiece - 1) / maxPiece
	spareLines := (chunk - min(l.maxFrame, maxPiece)) / cacheLine
	l.colours = 1<<(bits.Len(uint(spareLines))-1) - 1

	size := defaultRingBytes / chunk
	if zeroCopy && c.DeviceRing > 0 {
		l.deviceRx, size = min(c.DeviceRing, maxDeviceRing), defaultRingBytes/smallChunk
	}
	if zeroCopy {
		l.deviceTx = min(cmp.Or(c.DeviceTxRing, c.DeviceRing), maxDeviceRing)
	}
	size = cmp.Or(c.RingSize, size)
	if size < minRingSize || size > maxRingSize || size&(size-1) != 0 {
		return l, fmt.Errorf("ring size %d is not possible: choose a power of two from %d to %d: %w",
			size, minRingSize, maxRingSize, unix.EINVAL)
	}
	return l.resized(size), nil
}

func (l *layout) resized(ringSize int) layout {
	r := *l
	// Until its ring is nearly full, idpf returns frames only after a second's silence.
	r.ringSize, r.txFrames = ringSize, max(ringSize/2, l.deviceTx)
	// The surplus keeps the kernel supplied while the caller holds a batch.
	r.rxFrames = l.deviceRx + ringSize + ringSize/4
	return r
}

// choices returns l and the smaller layouts that will do in its place, largest first.
func (l *layout) choices(c Config) []layout {
	all := []layout{*l}
	for size := l.ringSize / 2; c.RingSize == 0 && size >= minRingSize; size /= 2 {
		all = append(all, l.resized(size))
	}
	return all
}

// fillSize and txSize give their rings room for every frame that could enter them.
func (l *layout) fillSize() int { return ceilPowerOfTwo(l.rxFrames) }
func (l *layout) txSize() int   { return ceilPowerOfTwo(l.txFrames) }

func ceilPowerOfTwo(n int) int { return 1 << bits.Len(uint(n-1)) }

func (l *layout) chunkSize() int { return 1 << l.chunkShift }

func (l *layout) umemSize() int { return (l.txFrames + l.rxFrames) << l.chunkShift }

// txAddr returns where transmit frame i starts. At equal offsets in their chunks
// all headers would compete for two sets of the L1 cache, so the frames are
// staggered over the chunk's spare room. The first line is left for metadata.
func (l *layout) txAddr(i uint32) uint64 {
	return uint64(i)<<l.chunkShift + uint64(1+i>>1&l.colours)*cacheLine
}
