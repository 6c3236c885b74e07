package engine

import "github.com/xdptcp/xdptcp/tcb"

// These types are tcb's. go doc does not follow an alias, so each lists its fields.

// Limits bound one worker's connections and memory. At a limit new work is refused
// and counted. Each field is an int, and takes its default if it is not positive:
//
//	Connections    open at once; 1,048,576
//	HalfOpen       handshakes held before SYN cookies take over; 16,384
//	TimeWait       connections in TIME-WAIT; 262,144
//	Orphans        closed by the program and still finishing; 65,536
//	Memory         bytes in all buffers; 256 MiB
//	OutOfOrder     of those, bytes that await reassembly; a quarter
//	SendBuffer     bytes that Send queues for one connection; 16 MiB
//	ReceiveBuffer  how far one receive window may grow; 16 MiB
//
// For more, see [tcb.Limits], or run go doc github.com/xdptcp/xdptcp/tcb.Limits.
type Limits = tcb.Limits

// Options are the settings of one connection. The zero value works.
//
//	Nagle         bool           hold back short segments while data is unacknowledged
//	UserTimeout   time.Duration  how long data may go unacknowledged; 5 minutes, or never if negative
//	KeepAlive     KeepAlive      probes of an idle connection; off
//	TTL           uint8          64
//	DSCP          uint8          0 to 63
//	Congestion    Congestion     CUBIC, BBR or Reno
//	RequestECN    bool           ask for ECN when dialling; a peer's request is always accepted
//	NoSoftErrors  bool           do not report ICMP errors and repeated retransmissions
//
// For more, see [tcb.Options], or run go doc github.com/xdptcp/xdptcp/tcb.Options.
type Options = tcb.Options

// KeepAlive configures probes of an idle connection. It is [tcb.KeepAlive].
//
//	Enable    bool
//	Idle      time.Duration  before the first probe; two hours
//	Interval  time.Duration  between probes; 75 seconds
//	Count     int            unanswered probes that end the connection; 9, and at least 2
type KeepAlive = tcb.KeepAlive

// Status describes a connection: its state, addresses, round-trip time, windows and
// queues. For the fields, see [tcb.Status], or run go doc github.com/xdptcp/xdptcp/tcb.Status.
type Status = tcb.Status
