package tcb

import (
	"hash/crc32"

	"github.com/xdptcp/xdptcp/seg"
)

// A saved stack is a series of pieces, each of which can be checked and restored alone.
// Numbers are little-endian and of fixed width, without padding.
//
//	piece  = "xTCB" version:2 crc:4 time:8 record...   the CRC-32C covers what follows it
//	record = kind:1 length:4 body
//	text   = length:4 octets
//
//	stack    = stack group
//	counters = four lists, each count:4 value:8...     a reader ignores those it does not know
//	reply    = flow, reply group, route
//	stub     = flow, stub group, route, [handshake group, text]   the last two in SYN-RECEIVED
//	conn     = flow, handle:8, parts:1, conn group, then what parts names, in its order
//	draft    = as conn, with no part but the busy group; in pieces that come before all others
//	confirmed = count:4, of the next drafts that hold
//	withdrawn = nothing; the next draft does not hold
//
// The functions of this file give the fields of each group. Flags, states, events, errors
// and the like are stored as the numbers that they have in this package, and a test pins those.
//
// Version 1 never changes, and every later release reads it. A release with more to say
// adds a kind or a part, which an older reader refuses by name, or a kind from
// firstOptionalRecord on, which it skips. Any other change needs a new version.
const (
	formatMagic   = "xTCB"
	formatVersion = 1

	crcAt        = len(formatMagic) + 2
	timeAt       = crcAt + 4
	pieceHeader  = timeAt + 8
	recordHeader = 5
)

func checksum(piece []byte) uint32 {
	return crc32.Checksum(piece[timeAt:], crc32.MakeTable(crc32.Castagnoli)) // the table is made once
}

type recordKind uint8

const (
	stackRecord recordKind = iota + 1
	countersRecord
	replyRecord
	stubRecord
	connRecord
	draftRecord
	confirmedRecord
	withdrawnRecord

	firstOptionalRecord recordKind = 128
)

// parts says what a connection's record has that an idle one lacks.
type parts uint8

const (
	busyPart       parts = 1 << iota // the busy group
	routePart                        // a route
	sendPart                         // the send queue, as text
	receivePart                      // the receive queue, as text
	senderPart                       // the sender group, BBR's groups if chosen, the scoreboard
	reassemblyPart                   // the reassembly group and its spans
	outputPart                       // nothing: it waits for Output

	knownParts = outputPart<<1 - 1
)

// shared is what a stack has for all its flows.
type shared struct {
	secret                   [16]byte
	quietUntil, cookiesUntil Time
	cookieShift              uint8
}

func (k *codec) stack(sh *shared) {
	g := octets(k.open(), sh.secret[:])
	g = u64(g, &sh.quietUntil)
	g = u64(g, &sh.cookiesUntil)
	k.close(u8(g, &sh.cookieShift))
}

// counters adds what it reads to st. Each list only ever grows at its end.
func (k *codec) counters(st *Stats) {
	rttSum := uint64(st.RTTSum)
	k.counterList([]*uint64{
		&st.SegmentsIn, &st.SegmentsOut, &st.BytesIn, &st.BytesOut, &st.OutOfOrder,
		&st.Accepted, &st.Connected, &st.HandshakesFailed, &st.TimedOut, &st.Undelivered, &st.UnreadDropped,
		&st.ResetsSent, &st.ResetsReceived, &st.CookiesSent, &st.CookiesAccepted, &st.ChallengeACKs,
		&st.WindowProbes, &st.KeepAlives, &st.ICMPErrors, &st.PathMTUReductions,
		&st.FastRecoveries, &st.RetransmitTimeouts, &st.ECNReductions, &st.Undone,
		&st.OpensRefused, &st.OpensRefusedForMemory, &st.OutOfOrderPruned, &st.TimeWaitSkipped,
		&st.OrphansReset, &st.Evicted, &st.RepliesSkipped, &rttSum,
	})
	if !k.saving {
		st.RTTSum = Time(rttSum).Sub(0)
	}
	for _, counts := range [][]uint64{st.drops[:], st.retransmits[:], st.rtts[:]} {
		list := make([]*uint64, len(counts))
		for i := range counts {
			list[i] = &counts[i]
		}
		k.counterList(list)
	}
}

func (k *codec) counterList(list []*uint64) {
	for i, n := uint32(0), k.number(uint32(len(list))); i < n && !k.short; i++ {
		var value uint64
		if k.saving {
			value = *list[i]
		}
		if k.close(u64(k.open(), &value)); !k.saving && i < uint32(len(list)) {
			*list[i] += value
		}
	}
}

func (k *codec) flow(f *seg.Flow) {
	ipv4 := k.saving && f.Src.Is4()
	g := boolean(k.open(), &ipv4)
	g = u16(g, &f.SrcPort)
	g = u16(g, &f.DstPort)
	if !ipv4 {
		k.close(octets(octets(g, f.Src[:]), f.Dst[:]))
		return
	}
	if !k.saving {
		f.Src, f.Dst = seg.Addr{10: 0xff, 0xff}, seg.Addr{10: 0xff, 0xff}
	}
	k.close(octets(octets(g, f.Src[12:]), f.Dst[12:]))
}

func (k *codec) route(r *seg.SourceRoute) {
	g := u8(k.open(), &r.Len)
	if r.Len > 0 {
		g = boolean(g, &r.Strict)
	}
	for i := range min(int(r.Len), len(r.Hops)) {
		g = octets(g, r.Hops[i][:])
	}
	k.close(g)
}

func (k *codec) reply(out *seg.Segment) {
	g := u32(k.open(), &out.Seq)
	g = u32(g, &out.Ack)
	g = u16(g, &out.Window)
	g = u16(g, &out.Urgent)
	g = u8(g, &out.Flags)
	g = u8(g, &out.Options)
	g = u8(g, &out.WindowScale)
	g = u16(g, &out.MSS)
	g = u32(g, &out.TSVal)
	g = u32(g, &out.TSEcr)
	g = u8(g, &out.TTL)
	g = u8(g, &out.DSCP)
	g = u8(g, &out.Link)
	g = octets(g, out.DstMAC[:])
	g = u32(g, &out.Tags[0])
	g = u32(g, &out.Tags[1])
	g = u8(g, &out.NumSACK)
	for i := range min(int(out.NumSACK), len(out.SACK)) {
		g = u32(g, &out.SACK[i].Start)
		g = u32(g, &out.SACK[i].End)
	}
	k.close(g)
}

// stub also has the time at which the stub's timer fires.
func (k *codec) stub(st *stub, due *Time) {
	g := u8(k.open(), &st.state)
	g = u32(g, &st.flags)
	g = u32(g, &st.sndNxt)
	g = u32(g, &st.rcvNxt)
	g = u32(g, &st.tsRecent)
	g = u32(g, &st.tsOffset)
	g = u8(g, &st.scales)
	g = u8(g, &st.ttl)
	g = u8(g, &st.dscp)
	g = u8(g, &st.retries)
	g = u32(g, &st.challengedAt)
	g = u64(g, &st.sentAt)
	g = u64(g, due)
	g = u32(g, &st.hop.tags[0])
	g = u32(g, &st.hop.tags[1])
	g = octets(g, st.hop.mac[:])
	g = u8(g, &st.hop.link)
	k.close(boolean(g, &st.hop.routed))
}

func (k *codec) handshake(st *stub) {
	g := u16(k.open(), &st.peerMSS)
	g = boolean(g, &st.reopened)
	g = u32(g, &st.prior.flags)
	g = u32(g, &st.prior.sndNxt)
	g = u32(g, &st.prior.rcvNxt)
	k.close(u32(g, &st.prior.tsRecent))
}

func (k *codec) handle(h *Handle, has *parts) { k.close(u8(u64(k.open(), h), has)) }

func connGroup[D direction](k *codec, c *conn) {
	var d D
	g := u8(group{k.window(), 0, len(d) == len(writing{})}, &c.state)
	g = u32(g, &c.flags)
	g = u8(g, &c.ending)
	g = u16(g, &c.events)
	g = u8(g, &c.scales)
	g = u32(g, &c.tag)

	g = u32(g, &c.sndUna)
	g = u32(g, &c.sndWnd)
	g = u32(g, &c.sndWl1)
	g = u32(g, &c.maxSndWnd)
	g = u32(g, &c.cwnd)
	g = u32(g, &c.ssthresh)
	g = u32(g, &c.rcvNxt)
	g = u32(g, &c.rcvEdge)
	g = u32(g, &c.rcvBuf)
	g = u32(g, &c.rcvMark)
	g = u32(g, &c.tsOffset)
	g = u32(g, &c.tsRecent)
	g = u32(g, &c.rtt.smoothed)
	g = u32(g, &c.rtt.variation)
	g = u32(g, &c.rtt.least)

	g = u64(g, &c.sentAt)
	g = u64(g, &c.progressAt)
	g = u64(g, &c.timerFrom)
	g = u64(g, &c.heardAt)
	g = u64(g, &c.rcvMarkAt)
	g = u64(g, &c.appAt)
	g = u32(g, &c.challengedAt)

	g = u16(g, &c.peerMSS)
	g = u16(g, &c.linkMTU)
	g = u32(g, &c.hop.tags[0])
	g = u32(g, &c.hop.tags[1])
	g = octets(g, c.hop.mac[:])
	g = u8(g, &c.hop.link)
	g = boolean(g, &c.hop.routed)

	g = u32(g, &c.userTimeout)
	g = u32(g, &c.keepIdle)
	g = u32(g, &c.keepEvery)
	g = u8(g, &c.keepCount)
	g = u8(g, &c.ttl)
	g = u8(g, &c.dscp)
	g = u8(g, &c.congestion)
	g = boolean(g, &c.nagle)
	g = boolean(g, &c.keepAlive)
	g = boolean(g, &c.requestECN)
	k.close(boolean(g, &c.noSoftErrors))
}

// isBusy reports whether any field of the busy group differs from what setAtRest gives it.
func (c *conn) isBusy() bool {
	return c.sndNxt != c.sndUna || c.lastAckSent != c.rcvNxt || c.ackAt != Never ||
		c.dsack.Start|c.dsack.End|c.sndUp|c.rcvUp != 0 || c.retransmits|uint32(c.pathMTU)|uint32(c.pathMTUAt) != 0 ||
		c.retries|c.backoff|c.keepProbes|c.blackHoles|uint8(c.softErr|c.err) != 0
}

func (c *conn) setAtRest() { c.sndNxt, c.lastAckSent, c.ackAt = c.sndUna, c.rcvNxt, Never }

func (k *codec) busy(c *conn) {
	g := u32(k.open(), &c.sndNxt)
	g = u32(g, &c.lastAckSent)
	g = u64(g, &c.ackAt)
	g = u32(g, &c.dsack.Start)
	g = u32(g, &c.dsack.End)
	g = u32(g, &c.sndUp)
	g = u32(g, &c.rcvUp)
	g = u32(g, &c.retransmits)
	g = u16(g, &c.pathMTU)
	g = u32(g, &c.pathMTUAt)
	g = u8(g, &c.retries)
	g = u8(g, &c.backoff)
	g = u8(g, &c.keepProbes)
	g = u8(g, &c.blackHoles)
	g = u8(g, &c.softErr)
	k.close(u8(g, &c.err))
}

func (k *codec) sender(x *sender) {
	g := u32(k.open(), &x.lastOrdinal)
	g = u32(g, &x.shortEnd)

	g = u32(g, &x.newest)
	g = u32(g, &x.newestEnd)
	g = u64(g, &x.newestRTT)
	g = u32(g, &x.fack)
	g = u64(g, &x.reorderAt)
	g = u32(g, &x.dsackRound)
	g = boolean(g, &x.inDSACKRound)
	g = u8(g, &x.reorderSteps)
	g = u8(g, &x.reorderLife)

	g = u32(g, &x.tailProbe.end)
	g = boolean(g, &x.tailProbe.owed)
	g = boolean(g, &x.tailProbe.out)
	g = boolean(g, &x.tailProbe.wasRetransmit)

	g = u64(g, &x.pacer.filledAt)
	g = u64(g, &x.pacer.releaseAt)
	g = float(g, &x.pacer.credit)
	g = float(g, &x.pacer.spare)
	k.close(u32(g, &x.pacer.quantum))

	k.recovery(&x.recovery)
	k.growth(&x.growth)
}

func (k *codec) recovery(r *recovery) {
	g := u8(k.open(), &r.phase)
	g = u8(g, &r.cause)
	g = u32(g, &r.point)
	g = boolean(g, &r.mustResend)
	g = u32(g, &r.recoverFS)
	g = u32(g, &r.prrDelivered)
	g = u32(g, &r.prrOut)
	g = u32(g, &r.duplicates)
	g = u32(g, &r.duplicateBytes)
	g = boolean(g, &r.afterTimeout)
	g = u64(g, &r.partialAt)
	g = u32(g, &r.noUndoUntil)

	u := &r.undo
	g = boolean(g, &u.possible)
	g = boolean(g, &u.judged)
	g = boolean(g, &u.duplicating)
	g = u32(g, &u.resent.Start)
	g = u32(g, &u.resent.End)
	g = u32(g, &u.firstResend)
	g = u32(g, &u.from)
	g = u32(g, &u.unrefuted)
	g = u32(g, &u.cwnd)
	k.close(u32(g, &u.ssthresh))
	k.cubic(&u.cubic)
}

func (k *codec) growth(w *growth) {
	g := u32(k.open(), &w.limitedUntil)
	g = u32(g, &w.peak)
	g = u32(g, &w.peakUntil)
	g = u32(g, &w.counted)

	h := &w.hystart
	g = u32(g, &h.roundEnd)
	g = u32(g, &h.lastMin)
	g = u32(g, &h.currentMin)
	g = u32(g, &h.baseline)
	g = u8(g, &h.samples)
	g = u8(g, &h.cautiousRounds)
	g = u8(g, &h.trainACKs)
	g = u32(g, &h.trainOctets)
	g = u32(g, &h.trainFrom)
	k.close(u32(g, &h.trainTo))
	k.cubic(&w.cubic)
}

func (k *codec) cubic(u *cubic) {
	g := float(k.open(), &u.wMax)
	g = float(g, &u.wEst)
	g = float(g, &u.cwndPrior)
	g = float(g, &u.k)
	g = float(g, &u.fraction)
	g = u64(g, &u.epoch)
	g = u64(g, &u.lastACK)
	k.close(boolean(g, &u.running))
}

func (k *codec) model(b *bbr) {
	g := u8(k.open(), &b.state)
	g = float(g, &b.pacing)
	g = float(g, &b.maxBW[0])
	g = float(g, &b.maxBW[1])
	g = u64(g, &b.minRTT)
	g = u64(g, &b.minRTTAt)
	g = boolean(g, &b.idleRestart)
	g = boolean(g, &b.measured)
	g = u32(g, &b.roundEnd)
	g = boolean(g, &b.roundStart)
	g = u8(g, &b.rounds)

	g = float(g, &b.plateau)
	g = u8(g, &b.plateauRounds)
	g = boolean(g, &b.onPlateau)
	g = boolean(g, &b.pipeFull)

	g = float(g, &b.bwLatest)
	g = u32(g, &b.inflightLatest)
	g = u32(g, &b.lossRoundEnd)
	g = u32(g, &b.lostUpTo)
	g = u8(g, &b.lostRanges)
	g = boolean(g, &b.lossInRound)

	g = u64(g, &b.probeAt)
	g = u32(g, &b.upAcked)
	g = u32(g, &b.upAckedPerMSS)
	g = u8(g, &b.upRounds)
	g = boolean(g, &b.probeSamples)
	g = boolean(g, &b.probeStopping)
	g = boolean(g, &b.wasTooHigh)
	g = boolean(g, &b.precaution)
	g = boolean(g, &b.yielding)
	g = u32(g, &b.yieldedAt)

	g = u64(g, &b.burstFrom)
	g = u32(g, &b.burstAcked)
	g = u32(g, &b.extraAcked[0])
	g = u32(g, &b.extraAcked[1])
	g = u8(g, &b.extraRounds)

	g = u64(g, &b.probeRTTMin)
	g = u64(g, &b.probeRTTMinAt)
	g = u64(g, &b.probeRTTEnd)
	g = u32(g, &b.probeRTTCwnd)
	g = boolean(g, &b.probeRTTRound)

	g = u32(g, &b.resumedCwnd)
	g = u32(g, &b.priorCwnd)
	g = u8(g, &b.undoState)
	for _, bounds := range [...]*bbrBounds{&b.bbrBounds, &b.undoBounds} {
		g = float(g, &bounds.bwShort)
		g = u32(g, &bounds.inflightShort)
		g = u32(g, &bounds.inflightLong)
	}

	d := &b.sampler
	g = u32(g, &d.limitedUntil)
	g = u32(g, &d.newestSentAt)
	k.close(boolean(g, &d.hasNewest))
	k.stamp(&d.stamp)
	k.stamp(&d.newest)
}

func (k *codec) stamp(p *stamp) {
	g := u32(k.open(), &p.delivered)
	g = u32(g, &p.lost)
	g = u32(g, &p.deliveredAt)
	g = u32(g, &p.firstSentAt)
	g = u32(g, &p.inFlight)
	k.close(boolean(g, &p.appLimited))
}

// sentSpan starts where the last one ended. A scoreboard is a count and its spans by
// sequence, each with its stamp under BBR, and then four lists of spans: those in flight,
// those lost, and the two hints. Such a list is a count and each span's start.
func (k *codec) sentSpan(sp *span) {
	g := u32(k.open(), &sp.End)
	g = u64(g, &sp.sentAt)
	g = u32(g, &sp.ordinal)
	g = u8(g, &sp.fate)
	g = boolean(g, &sp.resent)
	k.close(boolean(g, &sp.untimed))
}

// reassembly is followed by a count and the spans by sequence, each with its text, and
// then two lists of spans: all in the order to report them, and the hint.
func (k *codec) reassembly(q *reassembly) { k.close(u8(u64(k.open(), &q.movedAt), &q.unreported)) }

func (k *codec) heldSpan(sp *span) { k.close(boolean(u32(k.open(), &sp.Start), &sp.fin)) }
