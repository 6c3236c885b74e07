package tcb

import (
	"math"
	"time"
)

const (
	r1 = 3 // retransmissions before anyone is told (SHLD-10)

	// A SYN that met an older connection is repeated after 2, 4 and 8 ms.
	hurriedSynDelay = 2 * time.Millisecond
	maxHurriedSyns  = 3

	maxBackoff    = 16
	swsOverride   = time.Second      // at most; RFC 9293 §3.8.6.2.1
	orphanFinWait = time.Minute      // as in Linux
	stallLimit    = 30 * time.Second // without progress while a limit presses
	longStall     = 100 * time.Millisecond
)

// timeout is a thing that the sending side waits for.
type timeout uint8

const (
	noTimeout timeout = iota
	retransmitTimeout
	tailProbeTimeout
	reorderTimeout
	paceTimeout
	persistTimeout
	idleTimeout
	keepAliveTimeout
	giveUpTimeout
	unreadTimeout
)

// nextTimeout follows from the state alone, so no code path can forget to start
// or stop a timer.
func (s *Stack) nextTimeout(c *conn) (timeout, Time) {
	if c.state.ended() {
		if c.outlivesFailure() && !c.is(keepsUnread) {
			return unreadTimeout, c.progressAt.Add(unreadPatience)
		}
		return noTimeout, Never
	}
	if c.flight() == 0 && c.sndQueue.len == 0 {
		return c.quietTimeout()
	}
	kind, at := s.sendTimeout(c)
	if c.sender != 0 {
		if release := s.senders.at(c.sender).pacer.releaseAt; release != 0 && release <= at {
			kind, at = paceTimeout, release
		}
	}
	if end := c.giveUpAt(); end <= at {
		return giveUpTimeout, end
	}
	return kind, at
}

func (s *Stack) sendTimeout(c *conn) (timeout, Time) {
	rto := c.rto()
	at := c.timerFrom.Add(rto)
	switch {
	case c.has(synHurried):
		return retransmitTimeout, c.timerFrom.Add(hurriedSynDelay << c.retransmits)
	case c.state.opening():
		return retransmitTimeout, at
	case c.sndWnd == 0:
		return persistTimeout, at // SHLD-29, SHLD-30
	case c.flight() == 0:
		return persistTimeout, c.timerFrom.Add(min(rto, swsOverride))
	}
	probe := c.has(sackOK)
	if c.sender != 0 {
		x := s.senders.at(c.sender)
		if x.reorderAt < at {
			return reorderTimeout, x.reorderAt
		}
		probe = probe && x.mayProbeTail()
	}
	if probe {
		return tailProbeTimeout, min(at, max(c.sentAt, c.timerFrom).Add(c.probeTimeout()))
	}
	return retransmitTimeout, at
}

// quietTimeout is the timeout of a connection with nothing to send.
func (c *conn) quietTimeout() (timeout, Time) {
	kind, at := c.watchTimeout()
	if c.keepProbes == 0 && (c.sender != 0 || c.windowDecays()) {
		if idle := c.timerFrom.Add(c.rto()); idle <= at {
			return idleTimeout, idle
		}
	}
	return kind, at
}

// watchTimeout is the wait for a sign of life from the peer.
func (c *conn) watchTimeout() (timeout, Time) {
	switch {
	case c.has(orphan) && c.state == FinWait2:
		return giveUpTimeout, c.progressAt.Add(orphanFinWait)
	case !c.keepAlive: // MUST-25
		return noTimeout, Never
	case c.keepProbes == 0:
		return keepAliveTimeout, c.heardAt.Add(c.keepIdle.duration()) // MUST-26
	}
	return keepAliveTimeout, c.timerFrom.Add(c.keepEvery.duration())
}

// giveUpAt is R2 and the user timeout (MUST-20, MUST-21).
func (c *conn) giveUpAt() Time {
	switch {
	case c.is(surplus):
		return c.progressAt.Add(stallLimit)
	case c.userTimeout == forever && !c.has(orphan):
		return Never
	case c.userTimeout != 0 && c.userTimeout != forever:
		return c.progressAt.Add(c.userTimeout.duration())
	case c.sndWnd == 0 && !c.has(orphan):
		return max(c.progressAt, c.heardAt).Add(defaultUserTimeout) // MUST-37, SHLD-17
	}
	return c.progressAt.Add(defaultUserTimeout)
}

// arm makes sure that the wheel looks at c in time. Deadlines that move later
// leave the wheel alone, so a busy connection touches it once per RTO.
func (s *Stack) arm(c *conn) {
	if c.awaitsOneACK() && c.armedAt <= min(c.timerFrom+Time(min(minVariance, worstAckDelay)), c.ackAt, c.appAt) {
		return // neither a retransmission nor a probe comes sooner
	}
	_, at := s.nextTimeout(c)
	if at = min(at, c.ackAt, c.appAt); at < c.armedAt {
		c.armedAt, c.timer = at, s.wheel.set(c.timer, owner(c.ref), at)
	}
}

// awaitsOneACK reports the state after a short reply, in which only its
// retransmission is timed.
func (c *conn) awaitsOneACK() bool {
	return c.state == Established && c.sender == 0 && c.flight()-1 < uint32(c.mss) &&
		c.userTimeout == 0 && c.progressAt == c.timerFrom
}

func (s *Stack) expire(c *conn) {
	c.timer, c.armedAt = 0, Never
	if c.appAt <= s.now {
		c.appAt = Never
		s.post(c, EventTimer)
	}
	if c.ackAt <= s.now {
		c.ackAt = Never
		c.unset(interactive)
		c.set(ackNow)
		s.schedule(c)
	}
	if kind, at := s.nextTimeout(c); at <= s.now {
		if kind == retransmitTimeout || kind == tailProbeTimeout {
			c.discountStall(at, s.now)
		}
		s.timeOut(c, kind)
		s.schedule(c)
	}
	s.arm(c)
}

// discountStall is for a first retransmission that is long overdue. The stack stood still, perhaps
// before the segment had left, so that time does not count towards giving up on the peer.
func (c *conn) discountStall(due, now Time) {
	if late := now.Sub(due); late > longStall && c.retries == 0 {
		c.progressAt = min(c.progressAt.Add(late), now)
	}
}

func (s *Stack) timeOut(c *conn, kind timeout) {
	switch kind {
	case retransmitTimeout:
		s.retransmitTimeout(c)
	case persistTimeout:
		s.persistTimeout(c)
	case tailProbeTimeout:
		s.senderOf(c).tailProbe.owed = true
		c.timerFrom = s.now
	case reorderTimeout:
		if x := s.senderOf(c); s.detectLoss(c, x) {
			s.beginFastRecovery(c, x)
		}
	case idleTimeout:
		c.timerFrom = s.now
		s.fallIdle(c, c.cwnd/2)
	case paceTimeout:
		s.refill(c, s.senderOf(c))
	case keepAliveTimeout:
		if c.keepProbes >= c.keepCount {
			s.giveUp(c)
			return
		}
		c.keepProbes++
		c.timerFrom = s.now
		c.set(keepAliveOwed)
	case giveUpTimeout:
		s.giveUp(c)
	case unreadTimeout:
		s.abandonUnread(c)
	}
}

// giveUp names the ICMP error that explains the silence, if there was one.
func (s *Stack) giveUp(c *conn) {
	err := c.softErr
	if err == 0 || err == ErrRetransmitting {
		err = ErrTimeout
	}
	s.stats.TimedOut++
	s.abort(c, err)
}

func (c *conn) backOff() {
	c.backoff, c.retries = min(c.backoff+1, maxBackoff), min(c.retries, math.MaxUint8-1)+1
}

// retransmitTimeout treats SYNs like data (MUST-22).
func (s *Stack) retransmitTimeout(c *conn) {
	c.timerFrom = s.now
	if c.state == SynSent && !c.has(synWasSent) {
		return // Output asks for the next hop again
	}
	if c.has(synHurried) {
		c.unset(synHurried)
		c.set(synOwed)
		c.retransmits++
		return
	}
	if s.evictStalled(c) {
		return
	}
	c.backOff()
	if c.retries >= r1 {
		s.suspectPath(&c.flow, &c.hop, c.route)
	}
	if c.retries == r1 {
		s.reportSoft(c, ErrRetransmitting) // SHLD-9
	}
	if c.state.opening() {
		c.set(synOwed)
		return
	}
	s.stats.RetransmitTimeouts++
	s.suspectBlackHole(c)
	s.respondToTimeout(c, s.senderOf(c))
}

// persistTimeout probes a zero window (MUST-35, MUST-36) or overrides
// silly-window avoidance. Neither is a sign of congestion.
func (s *Stack) persistTimeout(c *conn) {
	c.timerFrom = s.now
	if c.sndWnd == 0 {
		if s.evictStalled(c) {
			return
		}
		c.backOff()
	}
	if c.flight() == 0 {
		c.set(probeOwed)
		return
	}
	x := s.senderOf(c)
	s.markAllLost(c, x, causeWindowProbe)
	x.mustResend = true
}
