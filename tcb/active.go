package tcb

import (
	"net/netip"

	"github.com/xdptcp/xdptcp/seg"
)

// Active holds the parameters of an active OPEN.
type Active struct {
	// Local needs a port. Without an address the [Network] chooses (MUST-43, MUST-44).
	Local, Remote netip.AddrPort
	Tag           Tag
	Options       Options

	// SourceRoute needs Config.SourceRoutes (MUST-51).
	SourceRoute seg.SourceRoute

	// ReuseTimeWait allows the open although the pair of sockets is in
	// TIME-WAIT, if timestamps can tell the old connection's segments apart.
	ReuseTimeWait bool
}

// Connect is the active OPEN (RFC 9293 §3.10.1). [EventEstablished] or
// [EventClosed] tells how it went.
func (s *Stack) Connect(a Active) (Handle, error) {
	set, err := a.Options.pack()
	if err != nil {
		return 0, err
	}
	flow, p, refusal := s.checkActive(&a)
	if refusal != 0 {
		return 0, refusal
	}
	old := s.find(&flow)
	reuse := a.ReuseTimeWait && old.isStub() && s.mayReuse(s.stubs.at(old.stub()))
	if old != 0 && !reuse {
		return 0, ErrExists
	}
	if why, full := s.lacksRoom(); full {
		if s.stats.OpensRefused++; why == dropMemory {
			s.stats.OpensRefusedForMemory++
		}
		return 0, ErrResources
	}
	iss, tsOffset := s.initialNumbers(&flow)
	if old != 0 {
		iss = issAfter(iss, s.stubs.at(old.stub()).sndNxt)
	}
	c := s.newConn(&flow, SynSent, iss)
	if old != 0 {
		s.freeStub(old.stub(), owner(c.ref))
	} else {
		s.rekey(&c.flow, 0, owner(c.ref))
	}
	c.settings, c.tag, c.tsOffset = set, a.Tag, tsOffset
	c.set(scaleOK | sackOK | timestampsOK | synOwed | s.openingFlags())
	if set.requestECN {
		c.set(ecnOK)
	}
	if a.SourceRoute.Len > 0 {
		s.storeRoute(&c.route, a.SourceRoute)
		c.set(routeFromApp)
	}
	if s.takePath(c, &p); p.Reach != Reachable {
		c.routeEpoch-- // Output asks again, and waits
	}
	s.schedule(c)
	return c.handle(), nil
}

func (s *Stack) checkActive(a *Active) (seg.Flow, Path, Error) {
	remote, local := a.Remote.Addr().Unmap(), a.Local.Addr().Unmap()
	f := seg.Flow{Src: seg.AddrFrom(remote), Dst: seg.AddrFrom(local), SrcPort: a.Remote.Port(), DstPort: a.Local.Port()}
	route := &a.SourceRoute
	switch {
	case !remote.IsValid() || remote.IsUnspecified() || f.SrcPort == 0:
		return f, Path{}, ErrRemoteUnspecified
	case !f.Src.IsUnicast() || f.DstPort == 0:
		return f, Path{}, ErrInvalidAddress // MUST-46
	case route.Len > 0 && (!s.cfg.SourceRoutes || !remote.Is4() || int(route.Len) > len(route.Hops)):
		return f, Path{}, ErrInvalidOption
	case s.now < s.quietUntil:
		return f, Path{}, ErrQuietTime
	}
	p := s.pathTo(&f, 0, route)
	if err := p.Reach.failure(); err != 0 {
		return f, p, err
	}
	if !local.IsValid() || local.IsUnspecified() {
		f.Dst = p.Source
	}
	if !f.Dst.IsUnicast() || f.Dst.Is4() != f.Src.Is4() {
		return f, p, ErrInvalidAddress
	}
	return f, p, 0
}

// emitSyn writes the SYN of SYN-SENT or the SYN-ACK of a simultaneous open.
func (s *Stack) emitSyn(c *conn) {
	out := &s.out
	s.header(out, c)
	if c.state == SynSent {
		out.Flags, out.Ack = 0, 0
		if c.retries > 0 {
			c.unset(ecnOK) // RFC 3168 §6.1.1.1
		}
	}
	s.makeSyn(out, c.sndUna, c.flags, c.scales, int(c.linkMTU))
	out.Window -= uint16(c.rcvQueue.len) // text on the peer's SYN
	c.unset(synOwed)
	c.timerFrom = s.now
	if c.has(synWasSent) {
		c.sentAt = Never // Karn's algorithm
		s.stats.retransmits[causeHandshake]++
	} else {
		c.set(synWasSent)
		c.sentAt = s.now
	}
}

// arrivesSynSent is RFC 9293 §3.10.7.3.
func (s *Stack) arrivesSynSent(c *conn, in *seg.Segment) {
	acks := in.Flags&seg.ACK != 0
	switch {
	case acks && in.Ack != c.sndNxt: // our SYN carries no data
		s.refuse(in, dropACK)
		if in.Flags&seg.RST == 0 {
			s.hurrySyn(c)
		}
	case in.Flags&seg.RST != 0 && acks:
		s.stats.ResetsReceived++
		s.fail(c, ErrRefused)
	case in.Flags&seg.RST != 0:
		s.drop(dropReset)
	case in.Flags&seg.SYN == 0:
		s.drop(dropSequence)
	default:
		s.takeSyn(c, in)
		if acks {
			s.establish(c, in)
			s.stats.Connected++
			c.set(ackNow)
			s.checkDelivery(c)
			s.checkURG(c, in)
			s.processText(c, in)
			return
		}
		s.setState(c, SynReceived) // MUST-10
		c.set(synOwed)
		text := s.holdSynText(in)
		s.keepQueue(c, &text)
		c.rcvNxt = c.rcvNxt.Add(c.rcvQueue.len)
	}
}

// hurrySyn has the SYN repeated soon: the peer's answer shows that it arrived, and
// that our reset is about to clear the way. This is no sign of loss.
func (s *Stack) hurrySyn(c *conn) {
	if c.flags&(synWasSent|synHurried|synOwed) == synWasSent && c.retransmits < maxHurriedSyns {
		c.set(synHurried)
		c.timerFrom = s.now
	}
}

func (s *Stack) takeSyn(c *conn, in *seg.Segment) {
	theirs, shift := offers(in)
	c.unset(agreed&^theirs | synHurried)
	c.scales, c.peerMSS, c.tsRecent, c.heardAt = scalesOf(shift, c.scales.rcv()), offeredMSS(in), in.TSVal, s.now
	s.startReceiving(c, in.Seq)
	s.learnPath(c, in)
	s.updateMSS(c)
}

// establish enters ESTABLISHED on the segment that acknowledges our SYN.
func (s *Stack) establish(c *conn, in *seg.Segment) {
	s.setState(c, Established)
	c.unset(synOwed)
	c.sndUna = c.sndNxt
	c.setSendWindow(in)
	c.cwnd = initialWindow(c.mss)
	if c.retries > 1 {
		// RFC 5681 §3.1. Like Linux, forgive one timeout: it is often spurious.
		c.cwnd = uint32(c.mss)
	}
	c.backoff = 0
	if c.sentAt != Never {
		s.sampleRTT(c, s.now.Sub(c.sentAt))
	} else if (c.retries > 0 || c.retransmits > 0) && !s.sampleEcho(c, in) && c.retries > 0 {
		c.set(synWasLost)
	}
	c.sentAt = s.now
	s.madeProgress(c)
	c.raise(EventEstablished)
	if c.rcvQueue.len > 0 {
		s.stats.BytesIn += uint64(c.rcvQueue.len)
		c.raise(eventReadable)
	}
	if c.has(finQueued) {
		s.setState(c, FinWait1)
	}
}
