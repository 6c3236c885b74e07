package sim

import (
	"slices"
	"time"

	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

const (
	ethernetHeader = 14
	framing        = 24 // preamble, frame check sequence and gap
)

type frame struct {
	at      tcb.Time
	data    []byte
	damaged bool
}

// inbox holds the frames on their way to a host, earliest first.
type inbox []*frame

func (q *inbox) add(f *frame) {
	i := len(*q)
	for i > 0 && (*q)[i-1].at > f.at {
		i--
	}
	*q = slices.Insert(*q, i, f)
}

func (q *inbox) take() *frame {
	f := (*q)[0]
	*q = (*q)[1:]
	return f
}

func (q inbox) next() tcb.Time {
	if len(q) == 0 {
		return tcb.Never
	}
	return q[0].at
}

type link struct {
	Link
	LinkStats
	w         *world
	from, to  *host
	busyUntil tcb.Time
	detourEnd tcb.Time    // when the last frame that took it arrives
	bareACK   seg.Segment // if it is the last frame under way
}

// carry takes a segment through the link and returns what became of it.
func (l *link) carry(out *seg.Segment) string {
	l.Sent++
	if out.Flags&seg.SYN != 0 {
		out.Options &^= l.w.Strip
		if l.w.ClampMSS != 0 {
			out.MSS = min(out.MSS, l.w.ClampMSS)
		}
	}
	fate, arrives := l.forward(out)
	if len(out.Payload) > 0 {
		if l.DataSent++; !arrives {
			l.DataDropped++
		}
	}
	return fate
}

func (l *link) forward(out *seg.Segment) (fate string, arrives bool) {
	w, size := l.w, out.HeaderLen()+len(out.Payload)
	l.busyUntil = max(l.busyUntil, w.now)
	queued := int(l.busyUntil.Sub(w.now).Seconds() * float64(l.Rate) / 8)
	switch {
	case l.isDown() || l.strikes(l.Loss):
		l.Lost++
		return "lost", false
	case l.MTU != 0 && size-ethernetHeader > l.MTU:
		if l.TooBig++; !l.BlackHole {
			l.reportTooBig(out)
		}
		return "too big", false
	case queued > l.Queue:
		l.Overflowed++
		return "queue full", false
	case l.Mark != 0 && queued > l.Mark && out.ECN != seg.NotECT:
		l.Marked++
		out.ECN = seg.CE
	}
	l.busyUntil += tcb.Time(int64(size+framing) * 8 * int64(time.Second) / l.Rate)
	at := max(l.busyUntil.Add(l.Delay), l.detourEnd)
	if l.Detour.covers(w.elapsed()) {
		at = l.busyUntil.Add(l.Delay + l.DetourBy)
		l.detourEnd = at
	}
	if l.Slot > 0 {
		at += tcb.Time(l.Slot) - at%tcb.Time(l.Slot)
		l.thin(out, at)
	}
	switch {
	case l.strikes(l.Corrupt):
		l.Corrupted++
		// Every checksum catches one flipped bit in what it covers.
		f, tcp := l.to.expect(out, at), out.TCPOffset()
		f.data[tcp+w.rand.IntN(size-tcp)] ^= 1 << w.rand.IntN(8)
		f.damaged = true
		return "corrupted", false
	case l.strikes(l.Duplicate):
		l.Duplicated++
		l.to.expect(out, at.Add(w.upTo(l.Jitter)))
		fate = "duplicated"
	case l.strikes(l.Reorder):
		l.Reordered++
		at, fate = at.Add(l.LateBy+w.upTo(l.Jitter)), "late"
	}
	l.to.expect(out, at)
	return fate, true
}

func (l *link) thin(out *seg.Segment, at tcb.Time) {
	q, last := l.to.inbox, &l.bareACK
	if n := len(q) - 1; n >= 0 && q[n].at == at && last.Flow == out.Flow && last.Ack.Before(out.Ack) {
		l.to.inbox = q[:n]
	}
	if *last = (seg.Segment{}); out.Flags == seg.ACK && len(out.Payload) == 0 {
		*last = *out
	}
}

func (l *link) strikes(chance float64) bool {
	return chance > 0 && l.w.elapsed() < FaultPeriod && l.w.rand.Float64() < chance
}

func (o Outage) covers(t time.Duration) bool { return o.From <= t && t-o.From < o.Length }

func (l *link) isDown() bool {
	for _, o := range l.Outages {
		if o.covers(l.w.elapsed()) {
			return true
		}
	}
	return false
}

// reportTooBig answers as a router half way along the path would.
func (l *link) reportTooBig(out *seg.Segment) {
	report := seg.Segment{Flow: out.Reverse(), Seq: out.Seq, TTL: 64, SrcMAC: l.to.mac, DstMAC: l.from.mac}
	report.ICMP = seg.ICMP{Type: 3, Code: 4, MTU: uint32(l.MTU)}
	if l.w.IPv6 {
		report.ICMP.Type, report.ICMP.Code = 2, 0
	}
	l.from.expect(&report, l.w.now.Add(l.Delay))
}

// expect builds a frame that reaches h at the given time.
func (h *host) expect(s *seg.Segment, at tcb.Time) *frame {
	w := h.w
	if len(w.spare) == 0 {
		w.spare = append(w.spare, &frame{data: make([]byte, w.frameSize)})
	}
	f := w.spare[len(w.spare)-1]
	w.spare = w.spare[:len(w.spare)-1]
	data := f.data[:w.frameSize]
	*f = frame{at: at, data: data[:seg.Build(data, s)]}
	h.inbox.add(f)
	return f
}
