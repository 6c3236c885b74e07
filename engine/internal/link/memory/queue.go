package memory

import (
	"encoding/binary"
	"math"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// queueBytes holds a whole window of the largest default size.
	queueBytes = 20 << 20

	recordHeader = 10 // when the frame is due, and its length
	never        = math.MaxInt64
)

// queue implements [link.Queue]. Senders append to one buffer while the worker
// reads the other.
type queue struct {
	network *Network
	wake    func()
	alarm   *time.Timer // wakes the worker when a delayed frame is due
	dropped atomic.Uint64

	waiting   atomic.Bool // filling is not empty
	mu        sync.Mutex
	filling   []byte
	closed    bool
	successor *queue

	// The worker's alone.
	taken          []byte
	read           int
	alarmAt        time.Duration
	packets, bytes uint64
}

func (q *queue) init(n *Network, wake func()) {
	q.network, q.wake, q.alarm = n, wake, time.AfterFunc(never, wake)
}

func (q *queue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed, q.filling, q.taken = true, nil, nil
	q.alarm.Stop()
}

func (q *queue) put(frames [][]byte) {
	var due time.Duration
	q.mu.Lock()
	if to := q.successor; to != nil {
		q.mu.Unlock()
		to.put(frames)
		return
	}
	if delay := q.network.conditions.Delay; delay > 0 {
		due = q.network.now() + delay
	}
	for _, frame := range frames {
		if q.closed || len(q.filling)+recordHeader+len(frame) > queueBytes {
			q.dropped.Add(1)
			continue
		}
		q.filling = binary.LittleEndian.AppendUint64(q.filling, uint64(due))
		q.filling = binary.LittleEndian.AppendUint16(q.filling, uint16(len(frame)))
		q.filling = append(q.filling, frame...)
	}
	q.waiting.Store(len(q.filling) > 0)
	q.mu.Unlock()
	q.wake()
}

// Ready also sets the alarm, since the worker asks last thing before it sleeps.
func (q *queue) Ready() bool {
	if q.read == len(q.taken) {
		if !q.waiting.Load() {
			return false
		}
		q.mu.Lock()
		q.taken, q.filling, q.read = q.filling, q.taken[:0], 0
		q.waiting.Store(false)
		q.mu.Unlock()
	}
	return q.isDue()
}

func (q *queue) isDue() bool {
	due := time.Duration(binary.LittleEndian.Uint64(q.taken[q.read:]))
	if due == 0 {
		return true
	}
	left := due - q.network.now()
	if left > 0 && due != q.alarmAt {
		q.alarmAt = due
		q.alarm.Reset(left)
	}
	return left <= 0
}

// Receive exchanges the buffers only before its first frame, so all stay valid.
func (q *queue) Receive(frames [][]byte) (n int) {
	for due := q.Ready(); due && n < len(frames); due = q.read < len(q.taken) && q.isDue() {
		record := q.taken[q.read:]
		size := int(binary.LittleEndian.Uint16(record[8:]))
		frames[n] = record[recordHeader:][:size:size]
		q.read, q.packets, q.bytes, n = q.read+recordHeader+size, q.packets+1, q.bytes+uint64(size), n+1
	}
	return n
}

func (*queue) Release() {}

// Waiting is zero, because a backlog is as safe here as in the stack.
func (*queue) Waiting() int { return 0 }
