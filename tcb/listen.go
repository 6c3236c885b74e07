package tcb

import (
	"net/netip"
	"slices"

	"github.com/xdptcp/xdptcp/seg"
)

// Admission is a listener's answer to a peer.
type Admission uint8

// The answers.
const (
	Accept Admission = iota
	Ignore           // stay silent, so that the peer tries again
	Refuse           // send a reset
)

// Passive holds the parameters of a passive OPEN.
type Passive struct {
	// Local is the address and port to listen on. 0.0.0.0 and :: stand for
	// every address of their family, and the zero Addr for both.
	Local   netip.AddrPort
	Tag     Tag
	Options Options

	// Admit, if set, is asked when a SYN arrives and again before the connection
	// is established. It must not call the stack.
	Admit func(local, remote netip.AddrPort) Admission
}

type listener struct {
	Passive
	settings settings
}

// Listen is the passive OPEN. It affects no existing connection (MUST-41, MUST-42).
func (s *Stack) Listen(p Passive) error {
	set, err := p.Options.pack()
	if err != nil {
		return err
	}
	p.Local = canonical(p.Local)
	port := p.Local.Port()
	if port == 0 || p.Local.Addr().IsMulticast() {
		return ErrInvalidAddress
	}
	if s.listenerIndex(p.Local) >= 0 {
		return ErrExists
	}
	// The most specific come first.
	s.listeners[port] = append(s.listeners[port], &listener{p, set})
	slices.SortStableFunc(s.listeners[port], func(a, b *listener) int { return a.breadth() - b.breadth() })
	s.stats.states[Listen]++
	return nil
}

// Unlisten closes a listener. Its established connections go on, and its
// unfinished handshakes are reset when they continue.
func (s *Stack) Unlisten(local netip.AddrPort) error {
	i, port := s.listenerIndex(canonical(local)), local.Port()
	if i < 0 {
		return ErrNoConnection
	}
	if s.listeners[port] = slices.Delete(s.listeners[port], i, i+1); len(s.listeners[port]) == 0 {
		delete(s.listeners, port)
	}
	s.stats.states[Listen]--
	return nil
}

func canonical(a netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(a.Addr().Unmap().WithZone(""), a.Port())
}

func (s *Stack) listenerIndex(local netip.AddrPort) int {
	return slices.IndexFunc(s.listeners[local.Port()], func(l *listener) bool { return l.Local == local })
}

func (l *listener) breadth() int {
	switch a := l.Local.Addr(); {
	case !a.IsValid():
		return 2
	case a.IsUnspecified():
		return 1
	}
	return 0
}

func (s *Stack) listenerFor(f *seg.Flow) *listener {
	for _, l := range s.listeners[f.DstPort] {
		a := l.Local.Addr()
		if !a.IsValid() || a.IsUnspecified() && a.Is4() == f.Dst.Is4() || a == f.Dst.IP() {
			return l
		}
	}
	return nil
}

func localOf(f *seg.Flow) netip.AddrPort  { return netip.AddrPortFrom(f.Dst.IP(), f.DstPort) }
func remoteOf(f *seg.Flow) netip.AddrPort { return netip.AddrPortFrom(f.Src.IP(), f.SrcPort) }

// admit decides whether the handshake that in belongs to may go on, and
// answers in if not.
func (s *Stack) admit(l *listener, in *seg.Segment) Admission {
	if l == nil {
		s.refuse(in, dropNoConnection)
		return Refuse
	}
	if why, full := s.lacksRoom(); full {
		s.drop(why)
		return Ignore
	}
	if l.Admit == nil {
		return Accept
	}
	answer := l.Admit(localOf(&in.Flow), remoteOf(&in.Flow))
	switch answer {
	case Accept:
	case Refuse:
		s.refuse(in, dropNotAdmitted)
	default:
		s.drop(dropNotAdmitted)
	}
	return answer
}

// arrivesUnknown is RFC 9293 §3.10.7.1 and §3.10.7.2: CLOSED and LISTEN.
func (s *Stack) arrivesUnknown(in *seg.Segment) {
	l := s.listenerFor(&in.Flow)
	switch {
	case in.Flags&seg.RST != 0:
		s.drop(dropNoConnection)
	case l == nil:
		s.refuse(in, dropNoConnection)
	case in.Flags&seg.ACK != 0:
		var st stub
		if in.Flags&seg.SYN != 0 || !s.readCookie(&st, in) {
			s.refuseUnlessEarly(in)
		} else if s.admit(l, in) == Accept {
			s.stats.CookiesAccepted++
			c := s.promote(&st, l, in)
			s.rekey(&c.flow, 0, owner(c.ref))
			s.arrivesAt(c, in)
		}
	case in.Flags&seg.SYN != 0:
		s.synArrives(l, in, 0)
	default:
		s.drop(dropNoConnection)
	}
}
