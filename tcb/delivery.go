package tcb

import (
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

// tally counts octets. It wraps, so only differences mean anything.
type tally uint32

func (t tally) reached(mark tally) bool { return int32(t-mark) >= 0 }

// moment is a Time in the units of a roundTrip. It wraps after nine minutes.
type moment uint32

func (t Time) moment() moment { return moment(t >> 7) }

// stamp is the state of delivery when a span was sent: P of draft-ietf-ccwg-bbr.
type stamp struct {
	delivered, lost          tally
	deliveredAt, firstSentAt moment
	inFlight                 uint32
	appLimited               bool
}

// stampTable lies beside the spans, so that only BBR pays for it.
type stampTable struct{ slab[spanRef, stamp] }

// place is at for a span that may never have had a stamp.
func (t *stampTable) place(r spanRef) *stamp {
	for int(r>>pageShift) >= len(t.pages) {
		t.pages = append(t.pages, make([]stamp, pageSize))
	}
	return t.at(r)
}

// sampler measures the delivery rate: C of the draft's "Delivery Rate Samples".
type sampler struct {
	stamp               // what a span sent now would get
	limitedUntil tally  // the end of the application-limited phase
	newest       stamp  // of the latest transmission that this ACK has delivered
	newestSentAt moment // its time
	hasNewest    bool
}

// rateSample is RS. It is empty unless the ACK has delivered a later transmission
// than any before, and its rate is zero if it spans too short a time.
type rateSample struct {
	rate            rate
	prior           tally
	delivered, lost uint32
	inFlight        uint32
	valid           bool
	appLimited      bool
}

// markAppLimited has all that is sent in the next round trip say little about the path.
func (d *sampler) markAppLimited(pipe uint32) {
	d.appLimited, d.limitedUntil = true, d.delivered+tally(pipe)+1
}

func (d *sampler) noteNewest(p *stamp, sentAt Time) {
	d.newest, d.newestSentAt, d.hasNewest = *p, sentAt.moment(), true
}

// sample ends the processing of an ACK. The rate is the lower of those at which
// the data was sent and acknowledged, which bunched ACKs cannot inflate.
func (d *sampler) sample(now Time, delivered uint32, least time.Duration) (rs rateSample) {
	d.delivered, d.deliveredAt = d.delivered+tally(delivered), now.moment()
	d.appLimited = d.appLimited && !d.delivered.reached(d.limitedUntil)
	if !d.hasNewest {
		return rs
	}
	p := &d.newest
	d.hasNewest, d.firstSentAt = false, d.newestSentAt
	rs = rateSample{
		prior: p.delivered, delivered: uint32(d.delivered - p.delivered), lost: uint32(d.lost - p.lost),
		inFlight: p.inFlight, appLimited: p.appLimited, valid: true,
	}
	interval := roundTrip(max(d.newestSentAt-p.firstSentAt, d.deliveredAt-p.deliveredAt) + 1).duration()
	if interval >= least {
		rs.rate = rateOf(rs.delivered, interval)
	}
	return rs
}

// stampSent follows the transmission of a block that ends the span r. A span that
// has only grown keeps its older stamp, which makes for a longer sample.
func (s *Stack) stampSent(c *conn, x *sender, r spanRef, block seg.Block) {
	d, p, pipe := &s.models.at(x.model).sampler, s.stamps.place(r), x.pipe(c)
	if c.flight() == block.Len() {
		d.deliveredAt, d.firstSentAt = s.now.moment(), s.now.moment()
	}
	if s.spans.at(r).Start == block.Start {
		*p = d.stamp
	}
	p.inFlight = pipe
}

// emitSampled is emitNew for a sender that must know when the application, and not
// the path, leaves it nothing to send.
func (s *Stack) emitSampled(c *conn, x *sender, frame []byte) bool {
	b, pipe := s.models.at(x.model), x.pipe(c)
	if c.flight() == 0 && b.sampler.appLimited && c.sndQueue.len > 0 {
		b.restartFromIdle(c, s.now)
	}
	if s.emitNew(c, x, frame, pipe, false) {
		return true
	}
	moreComes := c.has(wantsToWrite) || c.events&(1<<EventWritable) != 0
	if c.backlog() < uint32(c.mss) && !moreComes && !c.windowIsFull(pipe) {
		b.sampler.markAppLimited(pipe)
	}
	return false
}
