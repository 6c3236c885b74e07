package xdp

import (
	"errors"
	"fmt"
	"slices"

	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/ring"
	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

// outlet is a worker's way out through one interface.
type outlet struct {
	mac     seg.MAC
	senders []*socket // one for each member that is active
}

// senderOf keeps a flow to one member, so that its frames stay in order.
func (o *outlet) senderOf(f *seg.Flow) *socket {
	switch len(o.senders) {
	case 0:
		return nil
	case 1:
		return o.senders[0]
	}
	return o.senders[uint64(hashOf(f))*uint64(len(o.senders))>>32]
}

func hashOf(f *seg.Flow) uint32 {
	const golden = 0x9e3779b1
	return (uint32(f.SrcPort)<<16 | uint32(f.DstPort) ^ uint32(f.Dst[14])<<8 ^ uint32(f.Dst[15])) * golden
}

// Transmit implements [link.Port].
func (p *port) Transmit(stack *tcb.Stack, tap link.Tap) (sent int) {
	for _, s := range p.senders {
		if kept := s.run.segments; kept > 0 {
			s.continueRun(tap)
			sent += kept - s.run.segments
		}
	}
	if p.sole != nil {
		sent += p.fillSole(stack, tap)
	} else {
		sent += p.fillAny(stack, tap)
	}
	for _, s := range p.senders {
		if err := s.Flush(); err != nil {
			p.fail(s, err)
			break
		}
	}
	return sent
}

// fillSole has the stack write straight into the frames of the only sender.
func (p *port) fillSole(stack *tcb.Stack, tap link.Tap) (sent int) {
	p.full = 0
	stack.HoldLinks(0)
	for s := p.sole; sent < link.TxBatch; {
		frame := s.room()
		if frame == nil {
			p.full = 1
			break
		}
		out, text := stack.OutputRun(frame, s.longestRun())
		if out == nil {
			break
		}
		out.SrcMAC = p.outlets[0].mac
		sent += s.send(frame, out, text, tap)
	}
	return sent
}

// fillAny cannot know a segment's way before it has the segment. It guesses the
// way of the last, which is right for all but the first of a burst; otherwise
// seg.Build moves the payload.
func (p *port) fillAny(stack *tcb.Stack, tap link.Tap) (sent int) {
	var usable, full uint64
	longest := 0
	for _, s := range p.senders {
		longest = max(longest, s.longestRun())
		if usable |= 1 << s.link; s.room() == nil {
			full |= 1 << s.link
		}
	}
	// Without any sender the stack is still asked, since that also sets its timers.
	for stack.HoldLinks(full | ^usable); sent < link.TxBatch && (full != usable || usable == 0); {
		frame := p.scratch
		if s := p.guess; s != nil && s.maxFrame >= len(frame) && full>>s.link&1 == 0 {
			frame = s.Next()
		}
		out, text := stack.OutputRun(frame, longest)
		if out == nil {
			break
		}
		o := &p.outlets[out.Link]
		s := o.senderOf(&out.Flow)
		if frame = nil; s != nil {
			frame = s.room()
		}
		if len(frame) < out.HeaderLen()+len(out.Payload) { // a reply, which the stack does not hold back
			p.past[out.Link].TxNoRoom++
			sent++
			continue
		}
		out.SrcMAC = o.mac
		sent += s.send(frame, out, text, tap)
		if p.guess = s; s.room() == nil {
			full |= 1 << s.link
			stack.HoldLinks(full | ^usable)
		}
	}
	p.full = full
	return sent
}

// room returns a frame to write in, or nil if the socket takes nothing now.
func (s *socket) room() []byte {
	if s.run.segments > 0 {
		return nil
	}
	return s.Next()
}

// send takes a segment, or a run if text is not nil, and returns how many frames it counts for.
func (s *socket) send(frame []byte, out *seg.Segment, text *tcb.Run, tap link.Tap) int {
	switch {
	case text != nil:
		return s.sendRun(out, text, tap)
	case s.order != nil && s.order.laneOf(&out.Flow).way == byPacket:
		s.sendAsRun(out, tap)
	default:
		out.Unfinished = s.mode.TxChecksum
		s.queue(frame[:seg.Build(frame, out)], out, tap)
	}
	return 1
}

// queue puts the frame from Next in the ring.
func (s *socket) queue(frame []byte, out *seg.Segment, tap link.Tap) {
	if tap != nil {
		tap(frame, out)
	}
	if s.order != nil {
		s.order.noteFrame(&out.Flow)
	}
	if s.mode.TxChecksum {
		s.SendUnfinished(len(frame), out.TCPOffset())
	} else {
		s.Send(len(frame))
	}
}

// fail leaves it to the supervisor whether the engine can do without a device
// that has been removed. Any other failure is the end.
func (p *port) fail(s *socket, err error) {
	if !errors.Is(err, ring.ErrGone) {
		p.layer.owner.Fail(fmt.Errorf("%s: %w", p.layer.devices[s.link].Name, err))
	}
	failed := func(other *socket) bool { return other == s }
	o := &p.outlets[s.link]
	p.senders, o.senders = slices.DeleteFunc(p.senders, failed), slices.DeleteFunc(o.senders, failed)
	p.sole, p.guess = nil, nil
	p.layer.supervisor.devicesChanged()
}

// Backlog implements [link.Port]. A link that is down announces its return.
func (p *port) Backlog() bool {
	for _, s := range p.senders {
		if (p.full>>s.link&1 != 0 || s.run.segments > 0 || s.Backlog()) && p.table.Interfaces[s.link].Up {
			return true
		}
	}
	return false
}
