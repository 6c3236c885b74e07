package tcb

import (
	"math"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

// A delayed ACK (SHLD-18, MUST-40) waits long only where replies have been
// carrying it. Elsewhere waiting would just stall a peer that uses Nagle's
// algorithm or has a window of one segment.
const (
	longAckDelay  = 40 * time.Millisecond
	shortAckDelay = time.Millisecond
)

// While the stack is backlogged, a receive buffer is sized for the least round trip,
// but no smaller than these make it.
const (
	busyBuffer   = 256 << 10
	shortestPath = 50 * time.Microsecond
)

func (s *Stack) startReceiving(c *conn, irs seg.Seq) {
	c.rcvNxt = irs.Add(1)
	c.lastAckSent, c.rcvMark = c.rcvNxt, c.rcvNxt
	c.rcvEdge = c.rcvNxt.Add(uint32(s.synWindow(c.flags)))
	if c.has(narrowStart) {
		c.rcvBuf = c.rcvWnd()
	}
}

// processText is the seventh and eighth steps of RFC 9293 §3.10.7.4.
func (s *Stack) processText(c *conn, in *seg.Segment) {
	seq, text, fin := in.Seq, in.Payload, in.Flags&seg.FIN != 0
	if len(text) == 0 && !fin {
		return
	}
	if c.has(finReceived) {
		s.drop(dropAfterFIN)
		return
	}
	if in.Flags&seg.SYN != 0 {
		seq++
	}
	if seq != c.rcvNxt {
		s.flushDSACK(c, seq)
	}
	if seq.Before(c.rcvNxt) {
		c.reportDuplicate(seg.Block{Start: seq, End: c.rcvNxt})
		c.set(ackNow)
		seq, text = c.rcvNxt, text[c.rcvNxt.Sub(seq):]
	}
	if room := c.rcvEdge.Sub(seq); uint32(len(text)) > room {
		text, fin = text[:room], false
		c.set(ackNow)
		if room == 0 {
			s.drop(dropWindowClosed)
			return
		}
	}
	if c.events != 0 {
		s.signal(c) // ESTABLISHED and URG come before the data
	}
	if c.has(orphan) && len(text) > 0 && !c.state.ended() {
		s.orphanLosesData(c)
	}
	switch {
	case c.state.ended():
		c.raise(eventReadable) // signal has taken the one that would end it
	case seq != c.rcvNxt:
		s.holdOutOfOrder(c, seq, text, fin)
	default:
		s.receiveInOrder(c, text, fin)
		if c.rcvNxt.Sub(c.rcvMark) >= c.rcvBuf/2 {
			s.tuneReceiveBuffer(c, in)
		}
	}
}

// flushDSACK sends a waiting D-SACK before a segment at seq can displace it. An
// ACK holds only one, and the peer needs them all to undo its recovery.
func (s *Stack) flushDSACK(c *conn, seq seg.Seq) {
	if c.dsack.Len() > 0 && c.dsack.End != seq {
		s.sendAckApart(c)
	}
}

func (s *Stack) receiveInOrder(c *conn, text []byte, fin bool) {
	if len(text) > 0 {
		fin = s.acceptText(c, text) && fin
		if c.state.ended() {
			return
		}
	}
	if c.reassembly != 0 {
		c.set(ackNow) // RFC 5681 §4.2
		fin = fin || s.reassemble(c)
	}
	if fin {
		s.receiveFIN(c)
	}
}

// acceptText hands text to the application straight from the frame if it can,
// and queues the rest. It reports whether all of it found a place; what did
// not is left unacknowledged.
func (s *Stack) acceptText(c *conn, text []byte) bool {
	if c.has(ackPending) || len(text) >= 2*int(c.mss) { // the second is a merged packet
		c.set(ackNow) // SHLD-19
	}
	c.set(ackPending)
	n := 0
	switch {
	case c.rcvQueue.len > 0 || c.has(paused|orphan):
	case s.lent == nil:
		n = s.deliver(c, text)
	default:
		n = s.deliverLoan(c, loan{text, s.lent})
	}
	if n < len(text) && c.has(orphan) {
		s.orphanLosesData(c)
		n = len(text) // so that a peer that writes before it reads gets to read
	}
	if c.state.ended() {
		return false
	}
	if n < len(text) {
		n += s.keepText(c, text[n:])
		s.squeeze(c)
		c.raise(eventReadable)
	}
	c.rcvNxt = c.rcvNxt.Add(uint32(n))
	s.stats.BytesIn += uint64(n)
	if c.has(recvUrgent) || c.rcvWnd() <= c.rcvBuf/2 { // spares most segments the call
		s.consumed(c)
	}
	if n < len(text) {
		s.drop(dropMemory)
		c.withdrawWindow()
	}
	return n == len(text)
}

// withdrawWindow takes back a window that there is no memory for, despite
// SHLD-14. Otherwise every few segments of it would cost the peer a timeout.
func (c *conn) withdrawWindow() {
	if c.reassembly == 0 {
		c.rcvBuf, c.rcvEdge = min(c.rcvBuf, max(c.rcvQueue.len, c.leastBuffer())), c.rcvNxt
		c.set(ackNow | withdrew)
	}
}

func (s *Stack) receiveFIN(c *conn) {
	s.releaseReassembly(c)
	if c.has(recvUrgent) && c.rcvUp.After(c.rcvNxt) { // it points past the stream's end
		if c.rcvUp = c.rcvNxt; c.rcvQueue.len == 0 {
			c.unset(recvUrgent)
		}
	}
	c.rcvNxt++
	c.rcvEdge = later(c.rcvEdge, c.rcvNxt)
	c.set(finReceived | ackNow)
	c.raise(eventReadable)
	switch c.state {
	case Established:
		s.setState(c, CloseWait)
	case FinWait1:
		s.setState(c, Closing)
	case FinWait2:
		s.enterTimeWait(c)
	}
}

// consumedUpTo returns the number of the next octet for the application.
func (c *conn) consumedUpTo() seg.Seq {
	next := c.rcvNxt - seg.Seq(c.rcvQueue.len)
	if c.has(finReceived) {
		next--
	}
	return next
}

// consumed leaves urgent mode when that is over, and sends a window update when
// the peer may be waiting for one and it would at least double the window.
func (s *Stack) consumed(c *conn) {
	if c.has(recvUrgent) && !c.rcvUp.After(c.consumedUpTo()) {
		c.unset(recvUrgent)
	}
	if offered := c.rcvWnd(); offered <= c.rcvBuf/2 && !c.has(finReceived) {
		if w := c.openWindow(s.receiveRoom(c)); w > offered && w >= 2*offered {
			c.set(ackNow)
			s.schedule(c)
		}
	}
}

// receiveRoom returns how much of the buffer is free. A reader that lags has no
// more than its share of memory.
func (s *Stack) receiveRoom(c *conn) uint32 {
	if c.rcvQueue.len == 0 {
		return c.rcvBuf
	}
	return s.roomForLagging(c)
}

func (s *Stack) roomForLagging(c *conn) uint32 {
	if s.pool.exhausted() {
		return 0
	}
	return excess(min(c.rcvBuf, s.receiveShare(c)), c.rcvQueue.len)
}

// openWindow returns the window to offer: the receiver's silly-window avoidance
// of RFC 9293 §3.8.6.2.2 (MUST-39).
func (c *conn) openWindow(free uint32) uint32 {
	if offered := c.rcvWnd(); free < offered+min(c.rcvBuf/2, uint32(c.mss)) {
		return offered
	}
	return free
}

// advertise returns the window field and moves the right edge.
func (s *Stack) advertise(c *conn) uint16 {
	var shift uint8
	if c.has(scaleOK) {
		shift = c.scales.rcv()
	}
	shift &= 15 // spares the checks for a shift of any size
	field := c.openWindow(s.receiveRoom(c)) >> shift
	// Scaling rounds the window down, which would pull the edge back (SHLD-14).
	// Rounding up lets a peer creep past the buffer, so that has a limit, beyond
	// which the retraction of RFC 7323 §2.4 applies.
	if field<<shift < c.rcvWnd() && c.rcvQueue.len+(field+1)<<shift <= c.rcvBuf+c.rcvBuf/4 {
		field++
	}
	field = min(field, math.MaxUint16)
	c.rcvEdge = later(c.rcvEdge, c.rcvNxt.Add(field<<shift))
	return uint16(field)
}

// tuneReceiveBuffer doubles the buffer when half of it arrives within two round
// trips and the application keeps up. It settles at four to eight times what the
// path delivers in one, which leaves room for slow start and recovery.
func (s *Stack) tuneReceiveBuffer(c *conn, in *seg.Segment) {
	took, tight := s.now.Sub(c.rcvMarkAt), s.tight()
	if tight && took < proofTime {
		return
	}
	echoed, _ := s.echoAge(c, in)
	rtt := max(c.rtt.smoothed.duration(), echoed, time.Millisecond)
	c.unset(keptUp)
	grown := c.rcvBuf
	if tight {
		took /= time.Duration(c.rcvNxt.Sub(c.rcvMark) / (c.rcvBuf / 2)) // for each half
		if took <= 8*rtt {
			c.set(keptUp)
		}
	} else {
		grown = max(grown, s.initialBuffer) // what pressure had taken comes back
	}
	c.rcvMark, c.rcvMarkAt = c.rcvNxt, s.now
	if c.rcvBuf >= busyBuffer && s.cfg.Backlogged != nil && s.cfg.Backlogged() {
		// The wait at our own door is then part of the round trip. A buffer that grew
		// with it would lengthen it, until data is out of the cache and the ring overflows.
		if rtt = max(c.rtt.least.duration(), shortestPath); c.rtt.least > 0 && took > rtt {
			if took > 2*rtt {
				c.rcvBuf = max(c.rcvBuf/2, busyBuffer)
			}
			return
		}
	}
	if took <= 2*rtt {
		grown = max(grown, 2*c.rcvBuf)
	}
	most := s.initialBuffer
	if c.has(scaleOK) {
		most = uint32(s.cfg.Limits.ReceiveBuffer)
	}
	if !c.has(paused) {
		c.rcvBuf = max(c.rcvBuf, min(grown, most, s.receiveShare(c)))
	}
}

// delayACK starts the timer for an ACK that no segment has carried.
func (s *Stack) delayACK(c *conn) {
	if c.ackAt != Never {
		return
	}
	c.ackAt = s.now.Add(shortAckDelay)
	if c.has(interactive) {
		c.ackAt = s.now.Add(longAckDelay)
	}
}
