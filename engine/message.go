package engine

import (
	"fmt"
	"io"
	"syscall"
)

// The engine keeps only bytes that OnMessage has seen. Whenever it has to stop offering,
// it leaves the newest ones to TCP, which then does as it does for OnData: it closes the
// window, offers them again after a pause, and holds back the end of the stream.

const defaultMaxMessage = 4 << 20

var (
	errLongMessage     = fmt.Errorf("the peer's message does not fit Handler.MaxMessage, which may be raised: %w", syscall.EMSGSIZE)
	errMessageNoMemory = fmt.Errorf("the peer's message is too long for Limits.Memory, which may be raised: %w", syscall.ENOBUFS)
	errStalledMessage  = fmt.Errorf("a message stayed incomplete while others waited for Limits.Memory, which may be raised: %w", syscall.ENOBUFS)
)

func (h *Handler) maxMessage() int {
	if h.MaxMessage <= 0 {
		return defaultMaxMessage
	}
	return min(h.MaxMessage, 1<<29)
}

// offerMessages returns how much of data has been consumed or kept.
func (w *Worker) offerMessages(c Conn, h *Handler, data []byte) int {
	w.offering, w.offerEnded = c, false
	taken := 0
	for taken < len(data) && w.mayOffer(c) {
		if k := w.carryOf(c); k != nil && k.partial.buffer != nil {
			taken += w.offerJoined(k, h, data[taken:])
		} else {
			taken += w.offerInPlace(c, h, data[taken:])
		}
	}
	w.offering = Conn{}
	if k := w.carryOf(c); k != nil {
		k.withheld = taken < len(data) && !w.offerEnded
		w.settle(k)
	}
	return taken
}

func (w *Worker) mayOffer(c Conn) bool {
	k := w.carryOf(c)
	return !w.offerEnded && (k == nil || !k.overfull && !k.starved)
}

func (w *Worker) offerInPlace(c Conn, h *Handler, data []byte) int {
	data = data[:min(len(data), h.maxMessage())]
	if n := c.offer(h, data); n > 0 || w.offerEnded || !w.keep(w.needCarry(c), h, data) {
		return n
	}
	return len(data)
}

// offerJoined offers the kept bytes and data together, until the kept ones are consumed.
func (w *Worker) offerJoined(k *carry, h *Handler, data []byte) (taken int) {
	p := &k.partial
	data = data[:min(len(data), max(h.maxMessage()-len(p.bytes()), 0))]
	if !w.extendPartial(k, h, data) {
		return 0
	}
	for {
		n := k.conn.offer(h, p.bytes())
		p.start += n
		left := len(p.bytes())
		switch {
		case left <= len(data):
			w.dropPartial(k)
			return len(data) - left
		case n == 0 && !w.offerEnded && w.mayGrow(k, h, left):
			return len(data)
		case !w.mayOffer(k.conn):
			p.buffer = p.buffer[:len(p.buffer)-len(data)]
			return 0
		}
	}
}

// keep starts a partial message.
func (w *Worker) keep(k *carry, h *Handler, data []byte) bool {
	return w.mayGrow(k, h, len(data)) && w.extendPartial(k, h, data)
}

// mayGrow ends the connection if a message of which so much has come is too long.
func (w *Worker) mayGrow(k *carry, h *Handler, length int) bool {
	if length >= h.maxMessage() {
		k.refuse(errLongMessage)
	}
	return k.err == nil
}

// refuse ends the connection during an offer. Since data is left unread, a reset
// follows the replies to the messages before.
func (k *carry) refuse(err error) {
	k.err = err
	_ = k.conn.Close() // it may have failed already
}

func (c Conn) offer(h *Handler, data []byte) int {
	defer c.survivePanic()
	return min(max(h.OnMessage(c, data[:len(data):len(data)]), 0), len(data))
}

// endOffer notes that the handler wants no more for now, or for good.
func (c Conn) endOffer() {
	if w := c.worker; w != nil && w.offering == c {
		w.offerEnded = true
	}
}

// endOfStream calls OnEOF, or does what a handler without one wants.
func (w *Worker) endOfStream(c Conn, h *Handler) {
	if h.OnEOF == nil {
		if len(c.Partial()) > 0 {
			w.carryOf(c).err = io.ErrUnexpectedEOF
		}
		_ = c.Close() // the handler may have done so
	}
	c.call(h.OnEOF)
	if k := w.carryOf(c); k != nil {
		w.dropPartial(k)
		w.settle(k)
	}
}

// Partial returns the bytes that [Handler.OnMessage] has left to be joined with what
// follows. In OnEOF they are all that came of the last message, and after OnEOF or
// Close they are gone. They are valid until the present callback returns.
func (c Conn) Partial() []byte {
	if k := c.worker.carryOf(c); k != nil && c.worker.offering != c {
		return k.partial.bytes()
	}
	return nil
}
