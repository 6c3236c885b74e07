package kernel

import (
	"math"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/tcb"
)

// set has no error, as the values are in range and the socket works without them.
func (s socket) set(level, name, value int) { _ = unix.SetsockoptInt(int(s), level, name, value) }

func (s socket) prepare(sendBuffer int) {
	s.set(unix.IPPROTO_TCP, unix.TCP_NODELAY, 1)
	s.limitUnsent(min(maxUnsent, sendBuffer))
	s.set(unix.SOL_SOCKET, unix.SO_OOBINLINE, 1)
}

func (s socket) limitUnsent(bytes int) { s.set(unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, bytes) }

// change sets the options that differ.
func (s socket) change(old, o *tcb.Options, is4 bool) {
	if o.Nagle != old.Nagle {
		s.set(unix.IPPROTO_TCP, unix.TCP_NODELAY, oneIf(!o.Nagle))
	}
	if o.UserTimeout != old.UserTimeout {
		s.set(unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, inUnits(o.UserTimeout, time.Millisecond, math.MaxInt32))
	}
	if k := o.KeepAlive; k != old.KeepAlive {
		s.set(unix.IPPROTO_TCP, unix.TCP_KEEPIDLE, inUnits(k.Idle, time.Second, math.MaxInt16))
		s.set(unix.IPPROTO_TCP, unix.TCP_KEEPINTVL, inUnits(k.Interval, time.Second, math.MaxInt16))
		s.set(unix.IPPROTO_TCP, unix.TCP_KEEPCNT, k.Count)
		s.set(unix.SOL_SOCKET, unix.SO_KEEPALIVE, oneIf(k.Enable))
	}
	level, hops, class := unix.IPPROTO_IPV6, unix.IPV6_UNICAST_HOPS, unix.IPV6_TCLASS
	if is4 {
		level, hops, class = unix.IPPROTO_IP, unix.IP_TTL, unix.IP_TOS
	}
	if o.TTL != old.TTL {
		s.set(level, hops, int(o.TTL))
	}
	if o.DSCP != old.DSCP {
		s.set(level, class, int(o.DSCP)<<2)
	}
	if o.Congestion != old.Congestion {
		_ = unix.SetsockoptString(int(s), unix.IPPROTO_TCP, unix.TCP_CONGESTION, o.Congestion.String()) // the host may lack or forbid it
	}
}

func oneIf(on bool) int {
	if on {
		return 1
	}
	return 0
}

// inUnits rounds up, and makes zero of what is negative.
func inUnits(d, unit time.Duration, most int) int {
	return int((min(max(d, 0), time.Duration(most)*unit) + unit - 1) / unit)
}
