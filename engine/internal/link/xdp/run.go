package xdp

import (
	"time"

	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

const (
	// packetSegments fill 64 KiB at any usual MSS, and a run has up to runPackets of that.
	packetSegments, runPackets = 64, 9
	longestRun                 = runPackets * packetSegments

	// longestText is the most that [tcb.Stack.OutputRun] gives at once.
	longestText = 568 << 10

	// fairRun is the stack's own quantum, and what a large packet counts for in a turn.
	// Longer runs that must be cut would keep other connections waiting, and gain little.
	fairRun = 16

	// headerRoom holds the longest header with the kernel's own, in whole cache lines.
	headerRoom = 192
)

// run is segments of one flow on their way to a socket. Their text is read from the
// stack's own queue. What cannot leave at once is kept, and the socket then takes
// nothing else until it has left.
type run struct {
	place
	head     seg.Segment
	mss      int
	cutting  bool      // it has begun to leave by the ring
	waitFrom time.Time // since when it has waited for the ring to empty
	store    []byte
}

// place is how far a run has come.
type place struct {
	template  seg.Template
	segments  int     // that have yet to leave
	queued    tcb.Run // their text, unless it is
	kept, end int     // between these in the run's store
}

func (r *run) begin(head *seg.Segment, mss, n int) {
	r.head, r.mss, r.segments, r.cutting = *head, mss, max((n+mss-1)/mss, 1), false
	r.waitFrom = time.Time{}
	r.template.Set(head)
}

func (p *place) len() int { return p.queued.Len() + p.end - p.kept }

// keep makes the text outlast the next call to the stack.
func (r *run) keep() {
	if r.queued.Len() > 0 {
		r.kept, r.end = headerRoom, headerRoom+r.queued.Copy(r.store[headerRoom:])
	}
}

// take moves the next segment's text to b.
func (r *run) take(b []byte) (n int) {
	if b = b[:min(r.len(), r.mss)]; r.kept == r.end {
		return r.queued.Copy(b)
	}
	r.kept += copy(b, r.store[r.kept:])
	return len(b)
}

// abandon returns how many segments are lost.
func (r *run) abandon() (lost int) {
	lost, r.segments, r.queued, r.kept = r.segments, 0, tcb.Run{}, r.end
	return lost
}

// longestRun returns how many segments to ask the stack for at once.
func (s *socket) longestRun() int {
	if s.large == nil || s.large.maxSegments.Load() == 0 {
		return fairRun
	}
	return longestRun
}

// sendRun returns how many frames the run counts for, whether it has left or is kept.
func (s *socket) sendRun(head *seg.Segment, text *tcb.Run, tap link.Tap) int {
	r := &s.run
	r.begin(head, text.MSS(), text.Len())
	r.queued = *text
	segments := r.segments
	s.continueRun(tap)
	if r.keep(); !r.cutting {
		return min(segments, fairRun*(1+segments/packetSegments))
	}
	return segments
}

// sendAsRun is for a single segment that must follow its flow's large packets.
func (s *socket) sendAsRun(out *seg.Segment, tap link.Tap) {
	r, n := &s.run, len(out.Payload)
	r.begin(out, max(n, 1), n)
	r.kept, r.end = headerRoom, headerRoom+copy(r.store[headerRoom:], out.Payload)
	s.continueRun(tap)
}

// continueRun sends as much of the run as the socket takes now.
func (s *socket) continueRun(tap link.Tap) {
	r := &s.run
	for r.segments > 0 && !r.cutting {
		switch way, segments := s.wayOf(r); {
		case way == notYet:
			return
		case way == byRing:
			r.cutting = true
		case s.large.send(r, segments, tap):
			s.order.noteLarge(&r.head.Flow, s.large.bytes)
		}
	}
	for r.segments > 0 {
		frame := s.Next()
		if frame == nil {
			return
		}
		r.segments--
		n := r.template.Next(frame, r.take(frame[r.template.Len():]), r.segments == 0, s.mode.TxChecksum)
		s.queue(frame[:n], &r.head, tap)
	}
}

// way is how the next segments of a run leave.
type way uint8

const (
	byRing way = iota
	byPacket
	notYet
)

// wayOf also returns the most segments that go in one packet.
func (s *socket) wayOf(r *run) (way, int) {
	if s.large == nil {
		return byRing, 0
	}
	if s.large.busy() {
		return notYet, 0
	}
	if s.large.isJammed() {
		return byRing, 0
	}
	segments := s.large.takes(r)
	switch {
	case s.order != nil:
		return s.wayInOrder(r, segments > 1), segments
	case segments > 1 && s.flushed():
		return byPacket, segments
	}
	return byRing, 0
}

// flushed reports whether the device has been given all that is in the ring. A
// failure is final, so Transmit meets it too.
func (s *socket) flushed() bool { return s.Flush() == nil && !s.Backlog() }
