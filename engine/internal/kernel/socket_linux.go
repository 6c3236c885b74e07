package kernel

import (
	"math"
	"net/netip"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/tcb"
)

func newSocket(is4 bool) (socket, error) {
	domain := unix.AF_INET6
	if is4 {
		domain = unix.AF_INET
	}
	fd, err := unix.Socket(domain, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.IPPROTO_TCP)
	return socket(fd), err
}

func sockaddr(a netip.AddrPort, is4 bool, zone int) unix.Sockaddr {
	ip := a.Addr().As16()
	if is4 {
		return &unix.SockaddrInet4{Addr: [4]byte(ip[12:]), Port: int(a.Port())}
	}
	return &unix.SockaddrInet6{Addr: ip, Port: int(a.Port()), ZoneId: uint32(zone)}
}

func addrOf(sa unix.Sockaddr) netip.AddrPort {
	switch sa := sa.(type) {
	case *unix.SockaddrInet4:
		return netip.AddrPortFrom(netip.AddrFrom4(sa.Addr), uint16(sa.Port))
	case *unix.SockaddrInet6:
		return netip.AddrPortFrom(netip.AddrFrom16(sa.Addr).Unmap(), uint16(sa.Port))
	}
	return netip.AddrPort{}
}

func (s socket) localAddr() netip.AddrPort {
	sa, _ := unix.Getsockname(int(s)) // cannot fail on a socket
	return addrOf(sa)
}

// connect returns the local address.
func (s socket) connect(local, remote netip.AddrPort, zone int) (netip.AddrPort, error) {
	is4 := remote.Addr().Is4()
	s.set(unix.SOL_SOCKET, unix.SO_REUSEADDR, 1) // or its TIME-WAIT would keep a listener off the port
	if local.Addr().IsValid() || local.Port() != 0 {
		s.set(unix.IPPROTO_IP, unix.IP_BIND_ADDRESS_NO_PORT, 1)
		s.set(unix.IPPROTO_IP, unix.IP_FREEBIND, 1) // for an IPv6 address in a local route
		if err := unix.Bind(int(s), sockaddr(local, is4, zone)); err != nil {
			return local, err
		}
	}
	if err := unix.Connect(int(s), sockaddr(remote, is4, zone)); err != nil && err != unix.EINPROGRESS {
		return local, err
	}
	return s.localAddr(), nil
}

func (s socket) accept() (peer, error) {
	fd, remote, err := unix.Accept4(int(s), unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC)
	if err != nil {
		return peer{}, err
	}
	return peer{socket: socket(fd), local: socket(fd).localAddr(), remote: addrOf(remote)}, nil
}

// hasPeer reports whether accept would find one.
func (s socket) hasPeer() bool {
	n, err := unix.Poll([]unix.PollFd{{Fd: int32(s), Events: unix.POLLIN}}, 0)
	return n > 0 || err != nil
}

// transfer is sendto or recvfrom. As they cannot block, Go's scheduler is not told.
func (s socket) transfer(call uintptr, data []byte, flags uintptr) (int, error) {
	n, _, errno := unix.RawSyscall6(call, uintptr(s), uintptr(unsafe.Pointer(unsafe.SliceData(data))), uintptr(len(data)), flags, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

// send has no error for a lack of room.
func (s socket) send(data []byte, urgent bool) (int, error) {
	n, err := s.transfer(unix.SYS_SENDTO, data, unix.MSG_NOSIGNAL|uintptr(oneIf(urgent)*unix.MSG_OOB))
	if err == unix.EAGAIN {
		return 0, nil
	}
	return n, err
}

// peek copies data and leaves it queued.
func (s socket) peek(into []byte) (n int, ended bool, err error) {
	if n, err = s.transfer(unix.SYS_RECVFROM, into, unix.MSG_PEEK); err == unix.EAGAIN {
		return 0, false, nil
	}
	return n, n == 0 && err == nil, err
}

// discard drops what peek has returned, without copying it again.
func (s socket) discard(peeked []byte) {
	for len(peeked) > 0 {
		n, _ := s.transfer(unix.SYS_RECVFROM, peeked, unix.MSG_TRUNC)
		if n == 0 {
			return
		}
		peeked = peeked[n:]
	}
}

// urgent returns how much lies before the urgent pointer, as far as scratch can
// measure. A read stops short of the last urgent byte.
func (s socket) urgent(scratch []byte) int {
	if s.ask(unix.SIOCATMARK) != 0 {
		return 1
	}
	n, _ := s.transfer(unix.SYS_RECVFROM, scratch[:min(len(scratch), s.unread())], unix.MSG_PEEK|unix.MSG_TRUNC)
	if n == s.unread() {
		return 0 // it has been consumed
	}
	return n + 1
}

func (s socket) ask(request uint) int {
	n, _ := unix.IoctlGetUint32(int(s), request) // fails only for a listener
	return int(n)
}

func (s socket) unread() int { return s.ask(unix.SIOCINQ) }

// undelivered returns the data that is not acknowledged. The kernel counts a FIN too.
func (s socket) undelivered(finSent bool) int { return max(s.ask(unix.SIOCOUTQ)-oneIf(finSent), 0) }

func (s socket) takeError() error {
	if errno, _ := unix.GetsockoptInt(int(s), unix.SOL_SOCKET, unix.SO_ERROR); errno != 0 {
		return unix.Errno(errno)
	}
	return nil
}

// closeWrite fails only if the connection has, which an event tells.
func (s socket) closeWrite() (ok bool) { return unix.Shutdown(int(s), unix.SHUT_WR) == nil }

func (s socket) close() { _ = unix.Close(int(s)) }

// reset disconnects, where a close with SO_LINGER would wait for a successor that
// was given up to close its descriptor too.
func (s socket) reset() {
	nowhere := unix.RawSockaddr{Family: unix.AF_UNSPEC}
	_, _, _ = unix.Syscall(unix.SYS_CONNECT, uintptr(s), uintptr(unsafe.Pointer(&nowhere)), unsafe.Sizeof(nowhere)) // it cannot fail
	s.close()
}

// hasGivenUp reports whether the peer has gone and left nothing to read.
func (s socket) hasGivenUp() bool {
	st := s.status(false)
	return st.State != tcb.Established && st.Unread == 0
}

var states = [math.MaxUint8 + 1]tcb.State{
	unix.BPF_TCP_ESTABLISHED: tcb.Established, unix.BPF_TCP_SYN_SENT: tcb.SynSent, unix.BPF_TCP_SYN_RECV: tcb.SynReceived,
	unix.BPF_TCP_FIN_WAIT1: tcb.FinWait1, unix.BPF_TCP_FIN_WAIT2: tcb.FinWait2, unix.BPF_TCP_CLOSE_WAIT: tcb.CloseWait,
	unix.BPF_TCP_LAST_ACK: tcb.LastAck, unix.BPF_TCP_CLOSING: tcb.Closing,
}

// The bits of tcpi_options, and tcpi_snd_ssthresh before there is one.
const (
	optTimestamps = 1 << iota
	optSACK
	optWindowScale
	optECN

	noThreshold = math.MaxInt32
)

func (s socket) status(finSent bool) tcb.Status {
	i, err := unix.GetsockoptTCPInfo(int(s), unix.IPPROTO_TCP, unix.TCP_INFO)
	if err != nil {
		return tcb.Status{}
	}
	micro := func(n uint32) time.Duration { return time.Duration(n) * time.Microsecond }
	mss, queued := int(i.Snd_mss), s.undelivered(finSent)
	st := tcb.Status{
		State: states[i.State], SendWindow: int(i.Snd_wnd), ReceiveWindow: int(i.Rcv_wnd),
		CongestionWindow: int(i.Snd_cwnd) * mss, MSS: mss, PathMTU: int(i.Pmtu),
		RTT: micro(i.Rtt), RTTVariation: micro(i.Rttvar), MinRTT: micro(min(i.Min_rtt, i.Rtt)), RTO: micro(i.Rto),
		Unsent: max(int(i.Notsent_bytes)-oneIf(finSent), 0), Unread: s.unread(), Retransmissions: int(i.Total_retrans),
		WindowScaling: i.Options&optWindowScale != 0, SACK: i.Options&optSACK != 0,
		Timestamps: i.Options&optTimestamps != 0, ECN: i.Options&optECN != 0,
		PacingRate: max(int64(i.Pacing_rate), 0), Bandwidth: int64(i.Delivery_rate),
	}
	if name, err := unix.GetsockoptString(int(s), unix.IPPROTO_TCP, unix.TCP_CONGESTION); err == nil {
		_ = st.Congestion.Set(name) // one that only the kernel has shows as the default
	}
	st.Unsent = min(st.Unsent, queued)
	if st.Unacknowledged = queued - st.Unsent; queued > 0 {
		st.Stalled = time.Duration(i.Last_data_sent) * time.Millisecond
	}
	if i.Snd_ssthresh < noThreshold {
		st.SlowStartThreshold = int(i.Snd_ssthresh) * mss
	}
	return st
}
