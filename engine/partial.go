package engine

import (
	"math/bits"
	"time"

	"github.com/xdptcp/xdptcp/tcb"
)

const (
	smallestPartial = 256
	// shortPartial is what Reserve grants to anyone while it has memory.
	shortPartial = 2 << 10

	// While messages wait for memory they try again at this interval, and those
	// that have not grown for partialPatience are evicted.
	retryPartialsEvery = 50 * time.Millisecond
	partialPatience    = 30 * time.Second

	// spareLife is how long buffers outlast the last message that came in pieces.
	spareLife = time.Second
)

// partial is the beginning of a message. Its buffer's capacity is a power of two,
// so that all growing copies no more than the message's length.
type partial struct {
	buffer  []byte // nil if there is none
	start   int
	grownAt tcb.Time
}

func (p *partial) bytes() []byte { return p.buffer[p.start:len(p.buffer):len(p.buffer)] }

// partials is the memory of one worker's partial messages. One that finds none waits,
// with its window closing. So that they cannot all wait for each other, some is set
// aside for one of them, the leader, to finish in.
type partials struct {
	stack  *tcb.Stack
	limit  int // for all but the short ones, and a little less than Reserve grants
	used   int
	leader *carry

	retry *Timer // runs while any waits

	spare      [bits.UintSize][][]byte // by the logarithm of their size
	spareBytes int
	wanted     bool // since expiry was started
	expiry     *Timer
}

func (w *Worker) usePartials() *partials {
	if w.partials == nil {
		m := &partials{stack: w.stack, limit: w.stack.Stats().Limits.Memory / 64 * 15, retry: w.NewTimer(w.retryPartials)}
		m.expiry = w.NewTimer(m.expireSpares)
		w.partials = m
	}
	return w.partials
}

func bufferFor(length int) int { return 1 << bits.Len(uint(max(length, smallestPartial)-1)) }

// extendPartial appends data, or else has the connection wait or end.
func (w *Worker) extendPartial(k *carry, h *Handler, data []byte) bool {
	m, p := w.usePartials(), &k.partial
	if len(p.buffer)+len(data) > cap(p.buffer) {
		length := len(p.bytes()) + len(data)
		if p.start > 0 && length < m.limit/4 {
			length += length / 4 // or a handler that consumes little would have it moved each time
		}
		switch size := bufferFor(length); {
		case size <= cap(p.buffer):
			p.buffer, p.start = append(p.buffer[:0], p.bytes()...), 0
		case size > m.limit:
			k.refuse(errMessageNoMemory)
			return false
		case m.grant(k, size, bufferFor(h.maxMessage())):
			larger := append(m.get(size), p.bytes()...)
			m.put(p.buffer)
			p.buffer, p.start = larger, 0
		default:
			w.starve(k)
			return false
		}
	}
	p.buffer, p.grownAt = append(p.buffer, data...), w.now
	return true
}

// grant charges a buffer of the size in place of k's present one.
func (m *partials) grant(k *carry, size, largest int) bool {
	held := cap(k.partial.buffer)
	granted := held
	if shared := max(m.limit-largest, m.limit/2); size <= shortPartial || m.used+size <= shared {
		granted = m.stack.Reserve(held, size)
	}
	if granted < size && size > shortPartial && (m.leader == nil || m.leader == k) {
		m.leader = k
		for more := 1; more > 0 && granted < size; granted += more {
			more = m.stack.Reserve(0, size-granted) // one share at a time
		}
	}
	if granted < size {
		m.stack.Reserve(granted, held)
		if held == 0 && m.leader == k { // k may be gone before it asks again
			m.leader = nil
		}
		return false
	}
	m.used += size - held
	return true
}

func (w *Worker) starve(k *carry) {
	k.starved = true
	if retry := w.partials.retry; !retry.running() {
		retry.Reset(retryPartialsEvery)
	}
}

func (w *Worker) dropPartial(k *carry) {
	m, size := w.partials, cap(k.partial.buffer)
	if m == nil {
		return
	}
	if m.leader == k {
		m.leader = nil
	}
	m.stack.Reserve(size, 0)
	m.used -= size
	m.put(k.partial.buffer)
	if k.partial = (partial{}); m.retry.running() && size > shortPartial {
		m.retry.Reset(0)
	}
}

func (w *Worker) retryPartials() {
	for i := len(w.carries) - 1; i >= 0; i-- { // settle moves the last one
		k := w.carries[i]
		// One that waited all along is not to blame, and outlasts those that are.
		patience := partialPatience
		if k.starved {
			patience *= 2
		}
		if k.partial.buffer != nil && w.now.Sub(k.partial.grownAt) > patience {
			if k.err == nil {
				k.err = errStalledMessage
			}
			_ = k.conn.Abort() // it exists
		}
		k.starved = false
		w.settle(k)
	}
}

func (m *partials) get(size int) []byte {
	m.wanted = true
	list := &m.spare[bits.Len(uint(size-1))]
	last := len(*list) - 1
	if last < 0 {
		return make([]byte, 0, size)
	}
	buffer := (*list)[last]
	(*list)[last], *list = nil, (*list)[:last]
	m.spareBytes -= size
	return buffer
}

func (m *partials) put(buffer []byte) {
	size := cap(buffer)
	if size == 0 || m.spareBytes+size > m.limit/4 {
		return
	}
	list := &m.spare[bits.Len(uint(size-1))]
	*list = append(*list, buffer[:0])
	if m.spareBytes += size; !m.expiry.running() {
		m.expiry.Reset(spareLife)
	}
}

func (m *partials) expireSpares() {
	if m.wanted {
		m.wanted = false
		m.expiry.Reset(spareLife)
		return
	}
	clear(m.spare[:])
	m.spareBytes = 0
}
