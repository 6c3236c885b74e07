package sim

import (
	"slices"

	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

const longestPacket = 65000 // octets of text

// merger joins the segments of a turn that follow one another, as GRO does, and lends
// the packets to the stack.
type merger struct {
	packet seg.Segment // none if it has no payload
	lent   []*lentText
}

type lentText struct {
	text  []byte
	holds tcb.Holds
}

func (h *host) merge(in *seg.Segment) {
	p := &h.packet
	plain := in.Flags&^seg.PSH == seg.ACK && len(in.Payload) > 0 && in.NumSACK == 0 && in.ICMP.Type == 0
	follows := in.Flow == p.Flow && in.Seq == p.Seq.Add(p.Len()) && len(p.Payload)+len(in.Payload) <= longestPacket &&
		in.Ack == p.Ack && in.Window == p.Window && in.ECN == p.ECN && in.TSVal == p.TSVal && in.TSEcr == p.TSEcr
	if plain && follows && len(p.Payload) > 0 {
		p.Payload = append(p.Payload, in.Payload...)
		return
	}
	if h.flush(); plain {
		*p = *in
		p.Payload = slices.Clone(in.Payload)
	} else {
		h.stack.Input(h.w.now, in)
	}
}

func (h *host) flush() {
	if len(h.packet.Payload) == 0 {
		return
	}
	l := &lentText{text: h.packet.Payload}
	h.stack.Lend(&l.holds)
	h.stack.Input(h.w.now, &h.packet)
	h.stack.Lend(nil)
	if h.packet.Payload, h.lent = nil, append(h.lent, l); l.holds > 0 {
		h.w.result.Seen.PacketsKept++
	}
	h.reclaim()
}

// reclaim spoils what the stack has given back, so that any further use shows.
func (m *merger) reclaim() {
	m.lent = slices.DeleteFunc(m.lent, func(l *lentText) bool {
		if l.holds == 0 {
			clear(l.text)
		}
		return l.holds == 0
	})
}

// forgetLoans is for a stack that has been replaced by a copy.
func (m *merger) forgetLoans() {
	for _, l := range m.lent {
		l.holds = 0
	}
	m.reclaim()
}
