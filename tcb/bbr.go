package tcb

import (
	"cmp"
	"math"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

// bbrAlgorithm is version 3 of BBR, from draft-ietf-ccwg-bbr. Comments in quotes
// name its sections.
type bbrAlgorithm struct{}

const (
	bbrLossThresh   = 0.02
	bbrBeta         = 0.7
	bbrHeadroom     = 0.15
	bbrPacingMargin = 0.99

	bbrMinPipe         = 4 // segments
	bbrStartupLosses   = 6
	bbrPlateauRounds   = 3
	bbrDrainRounds     = 3
	bbrRenoRounds      = 63
	bbrExtraAckedSlice = 5 // rounds; the filter has two

	bbrMinRTTLife       = 10 * time.Second
	bbrProbeRTTInterval = 5 * time.Second
	bbrLeastQueue       = 4 * time.Millisecond // hosts alone cause shorter waits
	bbrProbeRTTTime     = 200 * time.Millisecond

	unboundedRate   rate   = math.MaxFloat32
	unboundedOctets uint32 = math.MaxUint32
)

type bbrState uint8

const (
	bbrStartup bbrState = iota
	bbrDrain
	bbrProbeRTT
	bbrDown // this and the rest are ProbeBW
	bbrCruise
	bbrRefill
	bbrUp
)

var bbrGains = [...]struct{ pacing, cwnd rate }{
	bbrStartup: {2.77, 2}, bbrDrain: {0.5, 2}, bbrProbeRTT: {1, 0.5},
	bbrDown: {0.9, 2}, bbrCruise: {1, 2}, bbrRefill: {1, 2}, bbrUp: {1.25, 2.25},
}

// bbrBounds is what congestion has taught.
type bbrBounds struct {
	bwShort                     rate
	inflightShort, inflightLong uint32
}

type modelRef uint32

// bbr is the model of a path. It comes and goes with the sender.
type bbr struct {
	sampler sampler
	state   bbrState
	pacing  rate

	maxBW [2]rate // of the last cycle and this one
	bbrBounds
	minRTT      time.Duration
	minRTTAt    Time
	idleRestart bool
	measured    bool // there has been a sample that the application did not limit

	roundEnd   tally
	roundStart bool
	rounds     uint8 // since Drain or the wait for a probe began

	// The search for a plateau of the delivery rate.
	plateau             rate
	plateauRounds       uint8
	onPlateau, pipeFull bool // full_bw_now, full_bw_reached

	// The latest round of losses.
	bwLatest       rate
	inflightLatest uint32
	lossRoundEnd   tally
	lostUpTo       seg.Seq
	lostRanges     uint8
	lossInRound    bool

	// Probing for bandwidth.
	probeAt                Time
	upAcked, upAckedPerMSS uint32
	upRounds               uint8
	probeSamples           bool // ACKs are for what was sent while probing
	probeStopping          bool // the last of those are due in this round
	wasTooHigh, precaution bool

	// ACKs are still for what was sent before a loss in a queue lowered inflightLong.
	yielding  bool
	yieldedAt tally

	// Aggregation of ACKs.
	burstFrom   Time
	burstAcked  uint32
	extraAcked  [2]uint32
	extraRounds uint8

	probeRTTMin   time.Duration // the least round trip since probeRTTMinAt
	probeRTTMinAt Time
	probeRTTEnd   Time // zero until the pipe has drained
	probeRTTCwnd  uint32
	probeRTTRound bool

	resumedCwnd uint32 // what start found beside a bandwidth

	priorCwnd  uint32
	undoBounds bbrBounds
	undoState  bbrState // bbrStartup or bbrUp if a loss ended it
}

// start takes up what stop has left in the TCB, and probes from there.
func (bbrAlgorithm) start(s *Stack, c *conn, x *sender) {
	var b *bbr
	x.model, b = s.models.alloc()
	*b = bbr{minRTT: c.rtt.least.duration(), minRTTAt: s.now, burstFrom: s.now, undoState: bbrDrain}
	b.bbrBounds = bbrBounds{unboundedRate, unboundedOctets, unboundedOctets}
	b.undoBounds, b.pacing = b.bbrBounds, bbrAlgorithm{}.pacingRate(s, c, nil)
	if bw := (bbrAlgorithm{}).bandwidth(s, c, nil); bw > 0 {
		b.maxBW[0], b.pipeFull, b.resumedCwnd = bw, true, c.cwnd
		b.minRTTAt, b.idleRestart = s.now-Time(bbrMinRTTLife)-1, true // its age is not known
		if b.startRefill(); c.cwnd < 2*c.ssthresh {
			b.inflightLong = max(c.cwnd, c.ssthresh)
		}
	}
	b.probeRTTMin, b.probeRTTMinAt = b.minRTT, b.minRTTAt
	d := &b.sampler
	d.deliveredAt, d.firstSentAt, d.inFlight = c.sentAt.moment(), c.sentAt.moment(), c.flight()
	if c.flight() > 0 {
		d.markAppLimited(0)
	}
	for r := x.bySeq.first; r != 0; r = s.spans.next(r, bySeq) {
		*s.stamps.place(r) = d.stamp
		s.stamps.at(r).deliveredAt = s.spans.at(x.bySeq.first).sentAt.moment()
	}
}

// stop leaves the bandwidth in ssthresh, as what a round trip carries. A cwnd of less
// than twice that stands for inflightLong. Short messages cannot show that the path
// has grown longer, since the peer may have delayed every ACK.
func (bbrAlgorithm) stop(s *Stack, c *conn, x *sender) {
	b := s.models.at(x.model)
	if b.state == bbrProbeRTT {
		c.cwnd = max(c.cwnd, b.priorCwnd)
	}
	if b.minRTT != 0 && (b.measured || b.minRTT < c.rtt.least.duration()) {
		c.rtt.least = toRoundTrip(b.minRTT)
	}
	if b.pipeFull {
		c.ssthresh = min(max(b.peakBW().octetsIn(c.rtt.least.duration()), 2*uint32(c.mss)), maxWindow-1)
		c.cwnd = max(c.cwnd, min(b.inflightLong, 2*c.ssthresh, maxWindow))
	}
	if !b.measured && b.resumedCwnd != 0 {
		c.cwnd = min(c.cwnd, b.resumedCwnd)
	}
	s.models.release(x.model)
	x.model = 0
}

// shortenPath precedes a fall of the least round trip. It keeps the bandwidth that stop
// has left, which would otherwise rise by as much.
func (c *conn) shortenPath(to roundTrip) {
	if c.congestion != BBR || c.sender != 0 || c.ssthresh == maxWindow {
		return
	}
	scale := func(octets, segments uint32) uint32 {
		return min(octets, max(uint32(uint64(octets)*uint64(to)/uint64(c.rtt.least)), segments*uint32(c.mss)))
	}
	c.ssthresh, c.cwnd = scale(c.ssthresh, 2), scale(c.cwnd, bbrMinPipe)
}

func (bbrAlgorithm) pacingRate(s *Stack, c *conn, x *sender) rate {
	if x != nil {
		return s.models.at(x.model).pacing
	}
	if bw := (bbrAlgorithm{}).bandwidth(s, c, nil); bw > 0 {
		return bbrPacingMargin * bw
	}
	return startupRate(c)
}

// startupRate is InitPacingRate. A window from before a pause is twice what was delivered.
func startupRate(c *conn) rate {
	rtt := cmp.Or(c.rtt.smoothed.duration(), time.Millisecond)
	return bbrGains[bbrStartup].pacing * rateOf(max(initialWindow(c.mss), c.cwnd/2), rtt)
}

func (bbrAlgorithm) bandwidth(s *Stack, c *conn, x *sender) rate {
	switch {
	case x != nil:
		return s.models.at(x.model).bw()
	case c.ssthresh == maxWindow || c.rtt.least == 0:
		return 0
	}
	return rateOf(c.ssthresh, c.rtt.least.duration())
}

func (b *bbr) peakBW() rate { return max(b.maxBW[0], b.maxBW[1]) }
func (b *bbr) bw() rate     { return min(b.peakBW(), b.bwShort) }
func (b *bbr) bdp() uint32  { return b.bw().octetsIn(b.minRTT) }

func (b *bbr) inProbeBW() bool { return b.state >= bbrDown }
func (b *bbr) probing() bool   { return b.state == bbrStartup || b.state >= bbrRefill }

func (b *bbr) startRound() { b.roundEnd = b.sampler.delivered }

// acknowledged is "Per-ACK Steps".
func (bbrAlgorithm) acknowledged(s *Stack, c *conn, x *sender, a progress) {
	b := s.models.at(x.model)
	if a.delivered == 0 && !b.sampler.hasNewest {
		return
	}
	rs, pipe := b.sampler.sample(s.now, a.delivered, min(b.minRTT, c.rtt.least.duration())), x.pipe(c)
	if b.roundStart = rs.valid && rs.prior.reached(b.roundEnd); b.roundStart {
		b.startRound()
		b.rounds = min(b.rounds+1, bbrRenoRounds)
	}
	b.measured = b.measured || rs.valid && !rs.appLimited
	if !rs.appLimited || rs.rate >= b.peakBW() {
		b.maxBW[1] = max(b.maxBW[1], rs.rate)
	}
	b.bwLatest, b.inflightLatest = max(b.bwLatest, rs.rate), max(b.inflightLatest, rs.delivered)
	lossRoundOver := rs.valid && rs.prior.reached(b.lossRoundEnd)
	if lossRoundOver {
		b.endLossRound(c, x, &rs)
	}
	b.measureAggregation(c, s.now, a.delivered)
	b.seekPlateau(&rs)
	if b.state == bbrStartup && b.pipeFull {
		b.state, b.rounds = bbrDrain, 0
	}
	if b.state == bbrDrain && (pipe <= b.budget(c, b.bdp()) || b.rounds > bbrDrainRounds) {
		b.startDown(c, s.now)
	}
	if b.pipeFull && !b.adaptLongTerm(c, &rs, &a) {
		b.cycle(c, s.now, &rs, pipe, a.limited)
	}
	if b.trackMinRTT(c, x, s.now, &a); b.state == bbrProbeRTT {
		b.probeRTT(c, s.now, pipe)
	}
	if lossRoundOver {
		b.bwLatest, b.inflightLatest = rs.rate, rs.delivered
	}
	b.pace(bbrGains[b.state].pacing)
	b.setCwnd(c, a.delivered)
}

// endLossRound is "Exiting Startup Based on Packet Loss" and "When not Probing for
// Bandwidth".
func (b *bbr) endLossRound(c *conn, x *sender, rs *rateSample) {
	switch {
	case !b.lossInRound:
	case !b.probing():
		if b.bwShort == unboundedRate {
			b.bwShort = b.peakBW()
		}
		if b.inflightShort == unboundedOctets {
			b.inflightShort = max(c.cwnd, b.priorCwnd)
		}
		b.bwShort = max(b.bwLatest, bbrBeta*b.bwShort)
		b.inflightShort = max(b.inflightLatest, uint32(bbrBeta*float64(b.inflightShort)))
	case b.state != bbrStartup:
	case !c.has(sackOK), x.repairing() && b.lostRanges >= bbrStartupLosses && tooMuchLost(c, rs.lost, rs.inFlight):
		b.pipeFull, b.undoState, b.inflightLong = true, bbrStartup, max(b.bdp(), b.inflightLatest)
	}
	b.lossRoundEnd, b.lossInRound, b.lostRanges = b.sampler.delivered, false, 0
}

func tooMuchLost(c *conn, lost, inFlight uint32) bool {
	return float64(lost) > bbrLossThresh*float64(inFlight) || lost > 0 && !c.has(sackOK)
}

// measureAggregation is "BBR.extra_acked".
func (b *bbr) measureAggregation(c *conn, now Time, delivered uint32) {
	if b.roundStart {
		if b.extraRounds++; b.extraRounds >= bbrExtraAckedSlice || !b.pipeFull {
			b.extraAcked, b.extraRounds = [2]uint32{b.extraAcked[1]}, 0
		}
	}
	expected := b.bw().octetsIn(now.Sub(b.burstFrom))
	if b.burstAcked <= expected || b.burstAcked >= maxWindow {
		b.burstFrom, b.burstAcked, expected = now, 0, 0
	}
	b.burstAcked += delivered
	b.extraAcked[1] = max(b.extraAcked[1], min(b.burstAcked-expected, c.cwnd))
}

func (b *bbr) aggregation() uint32 { return max(b.extraAcked[0], b.extraAcked[1]) }

// seekPlateau is "Exiting Acceleration Based on Bandwidth Plateau".
func (b *bbr) seekPlateau(rs *rateSample) {
	switch {
	case b.onPlateau || !b.roundStart || rs.appLimited:
	case rs.rate >= 1.25*b.plateau:
		b.resetPlateau(rs.rate)
	default:
		b.plateauRounds++
		b.onPlateau = b.plateauRounds >= bbrPlateauRounds
		b.pipeFull = b.pipeFull || b.onPlateau
	}
}

func (b *bbr) resetPlateau(to rate) { b.plateau, b.plateauRounds, b.onPlateau = to, 0, false }

// startDown also draws the wait for the next probe, so that flows do not probe in step.
func (b *bbr) startDown(c *conn, now Time) {
	draw := (uint64(now) ^ uint64(c.tsOffset)) * 0x9e3779b97f4a7c15 >> 32
	b.probeAt, b.rounds = now.Add(2*time.Second+time.Duration(draw*1e9>>32)), uint8(draw&1)
	b.lossInRound, b.bwLatest, b.inflightLatest = false, 0, 0
	b.state, b.probeStopping = bbrDown, true
	b.startRound()
}

func (b *bbr) startRefill() {
	b.bwShort, b.inflightShort, b.upRounds, b.upAcked = unboundedRate, unboundedOctets, 0, 0
	b.state, b.probeStopping, b.precaution = bbrRefill, false, false
	b.startRound()
}

// steepen doubles what a round adds to inflightLong.
func (b *bbr) steepen(c *conn) {
	b.upAckedPerMSS, b.upRounds = max(c.cwnd>>b.upRounds, uint32(c.mss)), min(b.upRounds+1, 30)
}

// adaptLongTerm ages the bandwidth filter and raises inflightLong while little is
// lost. It reports whether it has changed the state.
func (b *bbr) adaptLongTerm(c *conn, rs *rateSample, a *progress) bool {
	if b.probeStopping && b.roundStart {
		b.probeStopping, b.probeSamples = false, false
		if b.inProbeBW() && !rs.appLimited && b.maxBW[1] > 0 {
			b.maxBW = [2]rate{b.maxBW[1]}
		}
		if b.inProbeBW() && b.precaution && !b.wasTooHigh {
			b.startRefill()
			return true
		}
	}
	b.yielding = b.yielding && (!rs.valid || !rs.prior.reached(b.yieldedAt))
	if b.inflightLong == unboundedOctets || b.yielding || tooMuchLost(c, rs.lost, rs.inFlight) {
		return false
	}
	b.inflightLong = max(b.inflightLong, rs.inFlight)
	if b.state == bbrUp && a.limited && c.cwnd >= b.inflightLong {
		b.upAcked += a.delivered
		b.inflightLong = min(b.inflightLong+b.upAcked/b.upAckedPerMSS*uint32(c.mss), maxWindow)
		if b.upAcked %= b.upAckedPerMSS; b.roundStart {
			b.steepen(c)
		}
	}
	return false
}

// cycle is "ProbeBW Algorithm Details".
func (b *bbr) cycle(c *conn, now Time, rs *rateSample, pipe uint32, limited bool) {
	switch b.state {
	case bbrDown, bbrCruise:
		renoRounds := min(min(b.bdp(), c.cwnd)/uint32(c.mss), bbrRenoRounds)
		if now > b.probeAt || uint32(b.rounds) >= max(renoRounds, bbrMinPipe) {
			b.startRefill()
		} else if b.state == bbrDown && pipe <= min(b.withHeadroom(c), b.budget(c, b.peakBW().octetsIn(b.minRTT))) {
			b.state = bbrCruise
		}
	case bbrRefill:
		if b.roundStart {
			b.state, b.probeSamples = bbrUp, true
			b.resetPlateau(rs.rate)
			b.steepen(c)
		}
	case bbrUp:
		b.precaution = b.wasTooHigh && pipe >= b.inflightLong
		if !b.precaution && limited && c.cwnd >= b.inflightLong && !b.seesQueue(c) {
			b.resetPlateau(rs.rate) // it is the bound that holds the rate down
		} else if b.precaution || b.onPlateau {
			b.wasTooHigh = false
			b.startDown(c, now)
		}
	}
}

// withHeadroom leaves other flows a part of what the path was found to hold.
func (b *bbr) withHeadroom(c *conn) uint32 {
	if b.inflightLong == unboundedOctets {
		return unboundedOctets
	}
	headroom := max(uint32(c.mss), uint32(bbrHeadroom*float64(b.inflightLong)))
	return max(excess(b.inflightLong, headroom), bbrMinPipe*uint32(c.mss))
}

// trackMinRTT enters ProbeRTT when no low round trip has been seen for an interval,
// unless a pause has just drained the path. minRTT lives for two intervals, so what
// replaces it is the result of a probe, and not a sample from the queue.
func (b *bbr) trackMinRTT(c *conn, x *sender, now Time, a *progress) {
	stale := now.Sub(b.probeRTTMinAt) > bbrProbeRTTInterval
	if stale && b.state != bbrProbeRTT && !b.idleRestart {
		b.saveCwnd(c, x)
		b.probeRTTCwnd = max(b.bdp()/2, bbrMinPipe*uint32(c.mss))
		b.state, b.probeRTTEnd, b.probeStopping = bbrProbeRTT, 0, true
		b.startRound()
	}
	if a.timed && b.minRTT == 0 {
		b.pacing = startupRate(c) // it was a guess, as the handshake could not be timed
	}
	if a.timed && (a.shortest < b.probeRTTMin || stale || b.minRTT == 0) {
		b.probeRTTMin, b.probeRTTMinAt = toRoundTrip(a.shortest).duration(), now
	}
	if b.probeRTTMin < b.minRTT || now.Sub(b.minRTTAt) > bbrMinRTTLife || b.minRTT == 0 {
		b.minRTT, b.minRTTAt = b.probeRTTMin, b.probeRTTMinAt
	}
	b.idleRestart = b.idleRestart && !a.timed
}

// probeRTT holds the pipe low for bbrProbeRTTTime and a round.
func (b *bbr) probeRTT(c *conn, now Time, pipe uint32) {
	b.sampler.markAppLimited(pipe)
	if b.probeRTTEnd == 0 && pipe <= b.probeRTTCwnd {
		b.probeRTTEnd, b.probeRTTRound = now.Add(bbrProbeRTTTime), false
		b.startRound()
	} else if b.probeRTTRound = b.probeRTTRound || b.roundStart; b.probeRTTRound {
		b.leaveProbeRTT(c, now)
	}
}

func (b *bbr) leaveProbeRTT(c *conn, now Time) {
	if b.probeRTTEnd == 0 || now <= b.probeRTTEnd {
		return
	}
	c.cwnd = max(c.cwnd, b.priorCwnd)
	b.state, b.probeRTTMinAt, b.bwShort, b.inflightShort = bbrStartup, now, unboundedRate, unboundedOctets
	if b.pipeFull {
		b.startDown(c, now)
		b.state = bbrCruise
	}
}

// restartFromIdle is "Restarting From Idle".
func (b *bbr) restartFromIdle(c *conn, now Time) {
	if b.idleRestart, b.burstFrom, b.burstAcked = true, now, 0; b.state == bbrProbeRTT {
		b.leaveProbeRTT(c, now)
	} else if b.inProbeBW() {
		b.pace(1)
	}
}

// pace lowers the rate only once the pipe has been full.
func (b *bbr) pace(gain rate) {
	if r := gain * b.bw() * bbrPacingMargin; r > b.pacing || b.pipeFull && r > 0 {
		b.pacing = r
	}
}

// budget adds to a volume what sending and receiving in large units needs.
func (b *bbr) budget(c *conn, octets uint32) uint32 {
	if octets = max(octets, 3*c.quantumAt(b.pacing)); b.state == bbrUp {
		octets += 2 * uint32(c.mss)
	}
	return octets
}

// setCwnd is "cwnd Adjustment Mechanism" and "Bounding cwnd Based on Recent Congestion".
func (b *bbr) setCwnd(c *conn, delivered uint32) {
	target := b.budget(c, (bbrGains[b.state].cwnd*b.bw()).octetsIn(b.minRTT)+b.aggregation())
	if b.pipeFull {
		c.cwnd = min(c.cwnd+delivered, target)
	} else if c.cwnd < target || uint32(b.sampler.delivered) < initialWindow(c.mss) {
		c.cwnd += delivered
	}
	bound := b.inflightShort
	switch b.state {
	case bbrProbeRTT:
		bound = min(bound, b.probeRTTCwnd, b.withHeadroom(c))
	case bbrCruise:
		bound = min(bound, b.withHeadroom(c))
	case bbrDrain, bbrDown, bbrRefill, bbrUp:
		bound = min(bound, b.inflightLong)
	}
	c.cwnd = max(min(c.cwnd, bound, maxWindow), bbrMinPipe*uint32(c.mss))
}

// saveCwnd remembers the last window that neither recovery nor ProbeRTT had lowered.
func (b *bbr) saveCwnd(c *conn, x *sender) {
	if !x.repairing() && b.state != bbrProbeRTT {
		b.priorCwnd = 0
	}
	b.priorCwnd = max(b.priorCwnd, c.cwnd)
}

// noteLoss is NoteLoss, with "Saving State Upon Loss Recovery".
func (b *bbr) noteLoss(c *conn, x *sender) {
	if !x.repairing() && x.lostBytes == 0 {
		b.saveCwnd(c, x)
		b.undoBounds, b.undoState = b.bbrBounds, bbrDrain
	}
	if !b.lossInRound {
		b.lossRoundEnd, b.lossInRound = b.sampler.delivered, true
	}
}

// lost is "Probing for Bandwidth In ProbeBW": it finds how much was in flight when
// the losses passed the threshold.
func (bbrAlgorithm) lost(s *Stack, c *conn, x *sender, r spanRef) {
	b, sp, p := s.models.at(x.model), s.spans.at(r), s.stamps.at(r)
	if b.noteLoss(c, x); sp.Start != b.lostUpTo {
		b.lostRanges = min(b.lostRanges+1, bbrStartupLosses)
	}
	lostBefore := uint32(b.sampler.lost - p.lost)
	b.lostUpTo, b.sampler.lost = sp.End, b.sampler.lost+tally(sp.Len())
	if b.pipeFull && !b.yielding && b.seesQueue(c) {
		b.yielding, b.yieldedAt = true, b.sampler.delivered+1
		b.stopProbe(c, s.now, max(uint32(bbrBeta*float64(p.inFlight)), b.bdp()+b.aggregation()), p.appLimited)
	} else if b.probeSamples && tooMuchLost(c, lostBefore+sp.Len(), p.inFlight) {
		before := float64(excess(p.inFlight, sp.Len()))
		prefix := max(bbrLossThresh*before-float64(lostBefore), 0) / (1 - bbrLossThresh)
		b.stopProbe(c, s.now, uint32(before+prefix), p.appLimited)
	}
}

// seesQueue reports a long standing queue, which is where this departs from the
// draft. A probe then ends with the plateau even if inflightLong holds it down, and
// any loss lowers that bound. Otherwise each probe fills the queue until 2% is lost,
// and a CUBIC flow, which yields to every loss, is left a seventh of the path.
func (b *bbr) seesQueue(c *conn) bool {
	return c.rtt.smoothed.duration()-b.minRTT > max(b.minRTT/2, bbrLeastQueue)
}

// stopProbe is HandleInflightTooHigh.
func (b *bbr) stopProbe(c *conn, now Time, inFlight uint32, appLimited bool) {
	if b.wasTooHigh, b.probeSamples = true, false; !appLimited {
		b.inflightLong = max(inFlight, uint32(bbrBeta*float64(min(b.bdp(), c.cwnd))))
	}
	if b.state == bbrUp {
		b.undoState = bbrUp
		b.startDown(c, now)
	}
}

// congested answers a mark as CUBIC would, since the draft asks for an answer and
// names none: it ends any probe, and lowers what is in flight until the next.
func (bbrAlgorithm) congested(s *Stack, c *conn, x *sender, why signal) {
	b, pipe := s.models.at(x.model), x.pipe(c)
	switch why {
	case signalMark:
		if b.pipeFull = true; b.probing() || b.probeSamples {
			b.stopProbe(c, s.now, pipe, b.sampler.appLimited)
			b.startDown(c, s.now)
		}
		b.inflightShort = uint32(bbrBeta * float64(min(max(pipe, b.bdp()), c.cwnd)))
	case signalRepaired:
		b.noteLoss(c, x)
	case signalTimeout:
		b.noteLoss(c, x)
		if b.sampler.lost += tally(pipe); b.probeSamples {
			b.stopProbe(c, s.now, pipe, b.sampler.appLimited)
		}
		b.resetPlateau(0)
		c.cwnd = uint32(c.mss)
	}
}

func (bbrAlgorithm) recovered(s *Stack, c *conn, x *sender) {
	if x.repairing() {
		c.cwnd = max(c.cwnd, s.models.at(x.model).priorCwnd)
	}
}

// undone is "Handling a Spurious Loss Recovery".
func (bbrAlgorithm) undone(s *Stack, _ *conn, x *sender) {
	b := s.models.at(x.model)
	u := &b.undoBounds
	b.bbrBounds = bbrBounds{max(b.bwShort, u.bwShort), max(b.inflightShort, u.inflightShort), max(b.inflightLong, u.inflightLong)}
	b.lossInRound, b.pipeFull = false, b.pipeFull && b.undoState != bbrStartup
	switch b.resetPlateau(0); {
	case b.state == bbrProbeRTT:
	case b.undoState == bbrStartup:
		b.state = bbrStartup
	case b.undoState == bbrUp && b.state != bbrUp:
		b.startRefill()
	}
	b.undoState = bbrDrain
}
