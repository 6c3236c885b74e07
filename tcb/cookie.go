package tcb

import (
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

// A SYN cookie (RFC 4987 §3.6) is an ISS of 28 keyed bits, the parity of the
// period in which it was made, and three bits of MSS. With timestamps, the six
// low bits of TSval carry the window scale, SACK and ECN.
const (
	cookiePeriod = 64 * time.Second

	cookieMSSBits = 0x07
	cookieParity  = 0x08

	cookieNoScale = 0x0f
	cookieSACK    = 0x10
	cookieECN     = 0x20
	cookieOptions = 0x3f
)

var cookieMSS = [cookieMSSBits + 1]uint16{minMSS, 536, 1220, 1360, 1440, 1460, 8940, 8960}

func (s *Stack) cookie(f *seg.Flow, irs seg.Seq, period, mssIndex uint32) seg.Seq {
	sum := s.prf.of(f, forCookie, uint64(irs)<<32|uint64(period<<3|mssIndex))
	return seg.Seq(uint32(sum)<<4 | period%2*cookieParity | mssIndex)
}

func (s *Stack) cookiePeriod() uint32 { return uint32(s.now / Time(cookiePeriod)) }

// sendCookie answers a SYN without keeping st.
func (s *Stack) sendCookie(st *stub, l *listener, p *Path) {
	index := uint32(cookieMSSBits)
	for cookieMSS[index] > st.peerMSS {
		index--
	}
	st.sndNxt = s.cookie(&st.flow, st.irs(), s.cookiePeriod(), index).Add(1)
	if st.flags&timestampsOK == 0 {
		st.flags &^= agreed
	}
	st.scales = scalesOf(st.scales.snd(), s.cookieShift)
	out := s.sendSynAck(st, l, p)
	if out == nil {
		return
	}
	bits := seg.Timestamp(cookieNoScale)
	if st.flags&scaleOK != 0 {
		bits = seg.Timestamp(st.scales.snd())
	}
	if st.flags&sackOK != 0 {
		bits |= cookieSACK
	}
	if st.flags&ecnOK != 0 {
		bits |= cookieECN
	}
	// Round down, or the peer's PAWS would reject what follows.
	out.TSVal -= (out.TSVal - bits) & cookieOptions
	s.cookiesUntil = s.now.Add(2 * cookiePeriod)
	s.stats.CookiesSent++
}

// ShareCookies is for stacks with one Secret and clock, where a cookie may come
// back to any of them. It has this one accept cookies at least until the given
// time, and returns until when it does, which the others should be told.
func (s *Stack) ShareCookies(until Time) Time {
	s.cookiesUntil = max(s.cookiesUntil, until)
	return s.cookiesUntil
}

// refuseUnlessEarly spares a segment that may have overtaken the one with the
// cookie, which alone can be checked. Its echo of a fresh timestamp tells; a peer
// whose connection is really gone is reset once that has aged.
func (s *Stack) refuseUnlessEarly(in *seg.Segment) {
	const freshTicks = 3000 // either way, as the stack that sent the cookie may have read the clock later
	if s.now < s.cookiesUntil && in.Flags&seg.SYN == 0 && in.Len() > 0 && in.Options&seg.OptTimestamps != 0 {
		if _, offset := s.initialNumbers(&in.Flow); s.now.timestamp(offset)-in.TSEcr+freshTicks < 2*freshTicks {
			s.drop(dropNoConnection)
			return
		}
	}
	s.refuse(in, dropNoConnection)
}

// readCookie rebuilds the half-open state from the ACK that returns a cookie.
func (s *Stack) readCookie(st *stub, in *seg.Segment) bool {
	if s.now >= s.cookiesUntil {
		return false // no guesses are taken unless cookies are in use
	}
	cookie, period := in.Ack-1, s.cookiePeriod()
	if period%2*cookieParity != uint32(cookie&cookieParity) {
		period--
	}
	index := uint32(cookie & cookieMSSBits)
	if cookie != s.cookie(&in.Flow, in.Seq-1, period, index) {
		return false
	}
	*st = stub{flow: in.Flow, peerMSS: cookieMSS[index], sentAt: Never, scales: scalesOf(0, s.cookieShift)}
	st.sndNxt, st.rcvNxt = in.Ack, in.Seq
	_, st.tsOffset = s.initialNumbers(&in.Flow)
	if in.Options&seg.OptTimestamps != 0 {
		st.flags, st.tsRecent = timestampsOK, in.TSVal
		if shift := uint8(in.TSEcr & cookieNoScale); shift != cookieNoScale {
			st.flags, st.scales = st.flags|scaleOK, scalesOf(shift, s.cookieShift)
		}
		if in.TSEcr&cookieSACK != 0 {
			st.flags |= sackOK
		}
		if in.TSEcr&cookieECN != 0 {
			st.flags |= ecnOK
		}
	}
	return true
}
