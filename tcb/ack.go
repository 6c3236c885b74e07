package tcb

import (
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

type senderRef uint32

// sender is the state of a connection that has more than one burst in flight,
// fills its congestion window or meets loss. Without one, all in flight was
// sent once, at conn.sentAt. It is released when the connection falls idle or
// no longer needs it.
type sender struct {
	scoreboard
	rack
	recovery
	growth
	pacer     pacer
	tailProbe tailProbe
	shortEnd  seg.Seq // of the last short segment
}

func (s *Stack) senderOf(c *conn) *sender {
	if c.sender != 0 {
		return s.senders.at(c.sender)
	}
	var x *sender
	c.sender, x = s.senders.alloc()
	*x = sender{}
	x.fack, x.noUndoUntil, x.limitedUntil, x.hystart.roundEnd = c.sndUna, c.sndUna, c.sndUna, c.sndUna
	x.reorderAt, x.reorderSteps = Never, 1
	x.shortEnd, x.peak, x.peakUntil = c.sndUna, c.flight(), c.sndNxt
	if c.has(shortOut) {
		x.shortEnd = c.sndNxt
	}
	if c.flight() > 0 {
		s.recordSent(c, &x.scoreboard, seg.Block{Start: c.sndUna, End: c.sndNxt}, cursor{}, c.sentAt)
	}
	x.pacer.credit, x.pacer.filledAt = float32(excess(initialWindow(c.mss), c.flight())), min(c.sentAt, s.now)
	c.algorithm().start(s, c, x)
	return x
}

func (s *Stack) releaseSender(c *conn) {
	if c.sender == 0 {
		return
	}
	x := s.senders.at(c.sender)
	c.algorithm().stop(s, c, x)
	for r := x.bySeq.first; r != 0; r = s.spans.next(r, bySeq) {
		s.spans.release(r)
	}
	s.senders.release(c.sender)
	c.sender = 0
}

// pipe estimates the octets that are in the network (RFC 6675 §4).
func (x *sender) pipe(c *conn) uint32 {
	return excess(c.flight(), x.sackedBytes+x.lostBytes+x.duplicateBytes)
}

// feedback is what one ACK tells the sender.
type feedback struct {
	progress
	in        *seg.Segment
	duplicate bool // by the definition of RFC 5681 §2
	dsack     seg.Block
	highest   seg.Seq       // the end of the highest span delivered
	longest   time.Duration // the round trip of the oldest span that was sent only once
	ambiguous bool          // a retransmission was acknowledged
}

// processACK handles SND.UNA =< SEG.ACK =< SND.NXT.
func (s *Stack) processACK(c *conn, in *seg.Segment) {
	acked, oldWindow := in.Ack.Sub(c.sndUna), c.sndWnd
	// RFC 9293 §3.10.7.4. SND.WL2 =< SEG.ACK holds already. As in Linux, a new
	// acknowledgment always brings its window, or the right edge would drift.
	if acked > 0 || !in.Seq.Before(c.sndWl1) {
		c.setSendWindow(in)
	}
	if oldWindow == 0 && c.sndWnd > 0 {
		c.backoff = 0
		s.madeProgress(c)
	}
	duplicate := acked == 0 && in.Len() == 0 && c.sndWnd == oldWindow && c.sndWnd > 0
	congested := in.Flags&(seg.ECE|seg.SYN) == seg.ECE && c.has(ecnOK)
	if c.sender == 0 && in.NumSACK == 0 && !congested && (!duplicate || c.flight() == 0) {
		if acked > 0 {
			s.acknowledge(c, acked)
			s.sampleRTT(c, s.now.Sub(c.sentAt))
		}
		return
	}
	s.takeFeedback(c, &feedback{progress: progress{acked: acked}, in: in, duplicate: duplicate}, congested)
}

// processOldACK handles an ACK that a later one has overtaken. Its window and ECE
// are out of date, but it may be the only one to SACK a block or to report a duplicate.
func (s *Stack) processOldACK(c *conn, in *seg.Segment) {
	duplicate := in.Ack == c.sndUna && uint32(in.Window)<<c.scales.snd() == c.sndWnd && c.sndWnd > 0
	if (duplicate || in.NumSACK > 0 && c.has(sackOK)) && (c.sender != 0 || c.flight() > 0) {
		s.takeFeedback(c, &feedback{in: in, duplicate: duplicate}, false)
	}
}

// takeFeedback runs the scoreboard, loss recovery and congestion control for an ACK.
func (s *Stack) takeFeedback(c *conn, a *feedback, congested bool) {
	x, in, acked := s.senderOf(c), a.in, a.acked
	a.highest = x.fack
	a.limited, a.wasReducing = c.sndUna.Before(x.limitedUntil), x.reducingWindow()
	if acked > 0 {
		s.scoreCumulative(c, x, a, in.Ack)
		s.acknowledge(c, acked)
		// Keep these from falling half the sequence space behind.
		x.noUndoUntil, x.limitedUntil = later(x.noUndoUntil, c.sndUna), later(x.limitedUntil, c.sndUna)
		x.shortEnd = later(x.shortEnd, c.sndUna)
	}
	if c.has(sackOK) {
		s.readSACK(c, x, a)
	}
	x.fack = later(a.highest, c.sndUna)
	switch {
	case a.timed && !a.ambiguous: // Karn's algorithm (MUST-18)
		s.sampleRTT(c, a.longest)
	case acked > 0 && a.dsack.Len() == 0: // the answer to a duplicate echoes an earlier segment
		s.sampleEcho(c, in)
	}
	wasOpen := x.phase == open
	s.recover(c, x, a, congested)
	c.algorithm().acknowledged(s, c, x, a.progress)
	s.boundSpans(c, &x.scoreboard)
	if wasOpen && !a.limited && x.isNeedless(c, a) {
		s.releaseSender(c)
	}
}

// isNeedless reports whether an exchange has ended without incident, and left
// nothing worth remembering. Otherwise one loss would keep a connection of short
// messages on the slow path for as long as it stays busy.
func (x *sender) isNeedless(c *conn, a *feedback) bool {
	return c.sndQueue.len == 0 && c.flight() == 0 && a.timed && !a.ambiguous && a.in.NumSACK == 0 &&
		x.phase == open && !x.tailProbe.out && !c.has(reordering) && c.cwnd <= initialWindow(c.mss)
}

func (c *conn) setSendWindow(in *seg.Segment) {
	c.sndWnd, c.sndWl1 = uint32(in.Window), in.Seq
	if in.Flags&seg.SYN == 0 {
		c.sndWnd <<= c.scales.snd()
	}
	c.maxSndWnd = max(c.maxSndWnd, c.sndWnd)
}

// acknowledge advances SND.UNA by n, of which one may be our FIN.
func (s *Stack) acknowledge(c *conn, n uint32) {
	s.pool.discard(&c.sndQueue, min(n, c.sndQueue.len))
	c.sndUna = c.sndUna.Add(n)
	s.madeProgress(c)
	if c.has(sendUrgent) && !c.sndUp.After(c.sndUna) {
		c.unset(sendUrgent)
	}
	if s.becameWritable(c) {
		c.raise(EventWritable)
	}
}

func (s *Stack) madeProgress(c *conn) {
	c.progressAt, c.timerFrom, c.retries, c.softErr = s.now, s.now, 0, 0
}

// probeAccepted takes the octet of a window probe as sent and acknowledged.
func (s *Stack) probeAccepted(c *conn, in *seg.Segment) {
	c.unset(probeOut)
	c.sndNxt++
	s.stats.BytesOut++
	s.acknowledge(c, 1)
	c.backoff = 0
	c.setSendWindow(in)
}

func (s *Stack) readSACK(c *conn, x *sender, a *feedback) {
	blocks := a.in.SACK[:min(int(a.in.NumSACK), len(a.in.SACK))]
	for i, b := range blocks {
		switch {
		case b.Len() == 0 || b.Len() > maxWindow || c.sndNxt.Sub(b.End) > maxWindow:
		case i == 0 && isDSACK(blocks, a.in.Ack):
			a.dsack = b
		case b.End.After(c.sndUna):
			s.scoreSACK(c, x, a, seg.Block{Start: later(b.Start, c.sndUna), End: b.End})
		}
	}
}

// isDSACK is the test of RFC 2883 §5.
func isDSACK(blocks []seg.Block, ack seg.Seq) bool {
	first := blocks[0]
	return !first.End.After(ack) ||
		len(blocks) > 1 && !first.Start.Before(blocks[1].Start) && !first.End.After(blocks[1].End)
}
