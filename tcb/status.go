package tcb

import (
	"net/netip"
	"time"
)

// Status is the answer to STATUS (RFC 9293 §3.9.1.5). Sizes are in octets.
type Status struct {
	State         State
	Local, Remote netip.AddrPort

	SendWindow, ReceiveWindow int
	CongestionWindow          int
	SlowStartThreshold        int // zero until there is one
	MSS, PathMTU              int

	RTT, RTTVariation, MinRTT, RTO time.Duration

	Unacknowledged int // sent, and awaiting acknowledgment
	Unsent         int
	Unread         int
	Urgent         int // still to be consumed before the urgent pointer (MUST-33)

	// Stalled is how long queued data has waited since the peer last acknowledged
	// any or opened its window. It is zero if nothing is queued.
	Stalled time.Duration

	Err         error // why the connection has failed, if it has
	Undelivered int   // what Send had taken and the peer had not acknowledged by then

	Retransmissions int   // segments, over the connection's life
	SoftError       error // the latest since the peer last acknowledged anything

	// What the handshake agreed on.
	WindowScaling, SACK, Timestamps, ECN bool

	Congestion Congestion

	// In octets a second, and zero while unknown. Bandwidth is BBR's estimate for the
	// path. With the other algorithms it is what the latest round trip carried.
	PacingRate, Bandwidth int64
}

// Status is STATUS (RFC 9293 §3.10.6).
func (s *Stack) Status(h Handle) (Status, error) {
	c := s.lookup(h)
	if c == nil {
		return Status{}, ErrNoConnection
	}
	st := Status{
		State: c.state, Local: localOf(&c.flow), Remote: remoteOf(&c.flow),
		SendWindow: int(c.sndWnd), ReceiveWindow: int(c.rcvWnd()), CongestionWindow: int(c.cwnd),
		MSS: int(c.mss), PathMTU: c.mtu(),
		RTT: c.rtt.smoothed.duration(), RTTVariation: c.rtt.variation.duration(),
		MinRTT: c.rtt.least.duration(), RTO: c.rto(),
		Unacknowledged: int(c.sndQueue.len - c.backlog()), Unsent: int(c.backlog()), Unread: int(c.rcvQueue.len),
		Retransmissions: int(c.retransmits), SoftError: c.softErr.orNil(),
	}
	if st.Congestion = c.congestion; c.rtt.smoothed != 0 && !c.state.ended() {
		var x *sender
		if c.sender != 0 {
			x = s.senders.at(c.sender)
		}
		st.PacingRate, st.Bandwidth = int64(c.algorithm().pacingRate(s, c, x)), int64(c.algorithm().bandwidth(s, c, x))
	}
	if c.sndQueue.len > 0 {
		st.Stalled = s.now.Sub(c.progressAt)
	}
	if c.err != 0 {
		st.Err, st.Undelivered = c.err, int(c.flight())
	}
	if c.state != SynSent {
		st.WindowScaling, st.SACK, st.Timestamps, st.ECN = c.has(scaleOK), c.has(sackOK), c.has(timestampsOK), c.has(ecnOK)
	}
	if c.ssthresh != maxWindow {
		st.SlowStartThreshold = int(c.ssthresh)
	}
	if c.has(recvUrgent) {
		st.Urgent = int(c.rcvUp.Sub(c.consumedUpTo()))
	}
	return st, nil
}

// Addrs returns the two sockets of a connection, or zero values if it does not exist.
func (s *Stack) Addrs(h Handle) (local, remote netip.AddrPort) {
	if c := s.lookup(h); c != nil {
		local, remote = localOf(&c.flow), remoteOf(&c.flow)
	}
	return local, remote
}

// Next returns the connection with the lowest index above that of h, or zero.
// Starting from zero it visits them all, in as many turns as the caller likes.
func (s *Stack) Next(h Handle) Handle {
	for r := connRef(h); r < s.conns.top; {
		r++
		if c := s.conns.at(r); c.generation&1 == 1 {
			return c.handle()
		}
	}
	return 0
}

// Tag returns the connection's tag, and whether the connection exists.
func (s *Stack) Tag(h Handle) (Tag, bool) {
	if c := s.lookup(h); c != nil {
		return c.tag, true
	}
	return 0, false
}
