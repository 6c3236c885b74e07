package handover

import (
	"encoding/binary"
	"sync"
	"sync/atomic"

	"github.com/xdptcp/xdptcp/seg"
)

const (
	inboxBytes   = 4 << 20
	recordHeader = 8
)

// Parcel is a frame on its way to another worker.
type Parcel struct {
	Frame []byte
	Link  seg.Link // that it arrived on
	Range int      // how many more workers it may pass
}

// Inbox holds copies of frames that arrived on another worker's queue. Each record
// is the frame's length, its range and link, and the frame.
type Inbox struct {
	waiting atomic.Bool
	mu      sync.Mutex
	filling []byte

	// The owner's alone.
	taken []byte
	read  int
}

// Waiting reports whether Next may have a parcel.
func (b *Inbox) Waiting() bool { return b.waiting.Load() }

// Put copies the parcel, and reports whether there was room.
func (b *Inbox) Put(p Parcel) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.filling)+recordHeader+len(p.Frame) > inboxBytes {
		return false
	}
	b.filling = binary.LittleEndian.AppendUint32(b.filling, uint32(len(p.Frame)))
	b.filling = binary.LittleEndian.AppendUint32(b.filling, uint32(max(p.Range, 0))<<8|uint32(p.Link))
	b.filling = append(b.filling, p.Frame...)
	b.waiting.Store(true)
	return true
}

// Next returns the oldest parcel, which is valid until the next call. If there is
// none, its Frame is nil.
func (b *Inbox) Next() Parcel {
	if b.read == len(b.taken) {
		b.mu.Lock()
		b.taken, b.filling, b.read = b.filling, b.taken[:0], 0
		b.waiting.Store(len(b.taken) > 0)
		b.mu.Unlock()
		if len(b.taken) == 0 {
			return Parcel{}
		}
	}
	record := b.taken[b.read:]
	n, way := int(binary.LittleEndian.Uint32(record)), binary.LittleEndian.Uint32(record[4:])
	b.read += recordHeader + n
	return Parcel{Frame: record[recordHeader:][:n], Link: seg.Link(way), Range: int(way >> 8)}
}
