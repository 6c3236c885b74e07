package lab

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

// WAN describes the path of a [Relayed] network. The bottleneck, the losses and the
// reordering are on the way to the client.
type WAN struct {
	RTT   time.Duration
	Rate  int64 // bits per second, counting Ethernet's framing; zero means no limit
	Queue int   // octets

	// Seed chooses which segments with data are lost or late, by their order. So two
	// senders can be given the same luck.
	Seed      uint64
	Loss      float64 // the chance that a segment starts a burst of losses
	LossBurst int     // its length; 1 if zero
	Reorder   float64 // the chance that a segment is late
	LateBy    time.Duration

	// A policer drops what exceeds this rate once its bucket of octets is empty.
	PolicedRate int64
	Bucket      int

	// If set, the client's ACKs travel in slots this far apart, and one that a later
	// one in its slot makes redundant is dropped, as by a cable modem.
	ACKSlot time.Duration

	// Nothing passes for Outage, from OutageAt after the call of SetWAN.
	OutageAt, Outage time.Duration
}

// WANStats counts what has happened since the call of SetWAN.
type WANStats struct {
	Segments int // with data, from the server
	Dropped  int // of those
	Repeated int // of those, the ones that began with octets sent before

	// Late is the longest that the relay held a frame beyond its time, and Missed
	// counts frames that it was too slow to read. Either means a disturbed run.
	Late   time.Duration
	Missed int
}

const (
	toClient = iota
	toServer

	framing = 24 // preamble, frame check sequence and gap
)

// parcel is a frame on its way.
type parcel struct {
	due   time.Time
	frame []byte

	// Set if it is a bare ACK.
	flow seg.Flow
	ack  seg.Seq
}

// wan decides what becomes of each frame. It has no clock of its own.
type wan struct {
	WAN
	WANStats
	began        time.Time
	random       *rand.Rand
	losing       int
	busyUntil    time.Time
	bucketFullAt time.Time
	sentUpTo     map[seg.Flow]seg.Seq
	parsed       seg.Segment
	underWay     [2][]parcel // earliest first
}

func (w *wan) reset(to WAN, now time.Time) {
	*w = wan{
		WAN: to, began: now, random: rand.New(rand.NewPCG(to.Seed, 0)),
		sentUpTo: map[seg.Flow]seg.Seq{}, underWay: w.underWay,
	}
}

func transmission(octets int, rate int64) time.Duration {
	return time.Duration(int64(octets) * 8e9 / rate)
}

// carry takes a frame that arrived at the given time. All but TCP passes at once.
func (w *wan) carry(way int, frame []byte, at time.Time) {
	s, p := &w.parsed, parcel{due: at, frame: frame}
	if seg.Parse(frame, s, seg.Strict) != seg.OK || s.ICMP.Type != 0 {
		w.post(way, p)
		return
	}
	since := at.Sub(w.began) - w.OutageAt
	passes := since < 0 || since >= w.Outage
	if way == toClient && len(s.Payload) > 0 {
		w.count(s)
		if passes = passes && w.crossBottleneck(&p); !passes {
			w.Dropped++
		}
	} else if way == toClient && w.busyUntil.After(at) {
		p.due = w.busyUntil
	}
	if p.due = p.due.Add(w.RTT / 2); way == toServer && w.ACKSlot > 0 && passes {
		w.thin(&p, s)
	}
	if passes {
		w.post(way, p)
	}
}

func (w *wan) count(s *seg.Segment) {
	w.Segments++
	if end, known := w.sentUpTo[s.Flow]; known && s.Seq.Before(end) {
		w.Repeated++
	} else {
		w.sentUpTo[s.Flow] = s.Seq.Add(s.Len())
	}
}

// crossBottleneck delays a segment with data, and reports whether it gets through.
func (w *wan) crossBottleneck(p *parcel) bool {
	size, lost, late := len(p.frame)+framing, w.random.Float64() < w.Loss, w.random.Float64() < w.Reorder
	if lost {
		w.losing = max(w.LossBurst, 1)
	}
	if w.losing > 0 {
		w.losing--
		return false
	}
	if w.PolicedRate > 0 && !admit(&w.bucketFullAt, p.due, size, w.Bucket, w.PolicedRate) {
		return false
	}
	if w.Rate > 0 {
		if !admit(&w.busyUntil, p.due, size, w.Queue, w.Rate) {
			return false
		}
		p.due = w.busyUntil
	}
	if late {
		p.due = p.due.Add(w.LateBy)
	}
	return true
}

// admit adds a frame to a backlog that drains at the rate and ends at *until, unless
// that holds more than limit octets.
func admit(until *time.Time, now time.Time, size, limit int, rate int64) bool {
	backlog := max(until.Sub(now), 0)
	if backlog > transmission(limit, rate) {
		return false
	}
	*until = now.Add(backlog + transmission(size, rate))
	return true
}

func (w *wan) thin(p *parcel, s *seg.Segment) {
	p.due = p.due.Truncate(w.ACKSlot).Add(w.ACKSlot)
	if s.Flags != seg.ACK || len(s.Payload) > 0 {
		return
	}
	p.flow, p.ack = s.Flow, s.Ack
	q := w.underWay[toServer]
	if n := len(q) - 1; n >= 0 && q[n].due.Equal(p.due) && q[n].flow == p.flow && q[n].ack.Before(p.ack) {
		w.underWay[toServer] = q[:n]
	}
}

func (w *wan) post(way int, p parcel) {
	q := w.underWay[way]
	i := len(q)
	for i > 0 && q[i-1].due.After(p.due) {
		i--
	}
	w.underWay[way] = slices.Insert(q, i, p)
}

// take returns a frame that is due, or nil.
func (w *wan) take(way int, now time.Time) []byte {
	q := w.underWay[way]
	if len(q) == 0 || q[0].due.After(now) {
		return nil
	}
	w.underWay[way], w.Late = q[1:], max(w.Late, now.Sub(q[0].due))
	return q[0].frame
}

// next returns when the next frame is due, if there is one.
func (w *wan) next() (due time.Time, found bool) {
	for _, q := range w.underWay {
		if len(q) > 0 && (!found || q[0].due.Before(due)) {
			due, found = q[0].due, true
		}
	}
	return due, found
}
