package tcb

import (
	"cmp"
	"crypto/rand"
	"math"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

// Config holds the settings of a [Stack]. The zero value works.
type Config struct {
	Limits Limits

	// Secret keys initial sequence numbers, timestamp offsets and SYN cookies.
	// Zero chooses a random one.
	Secret [16]byte

	// MSL is the maximum segment lifetime; TIME-WAIT lasts twice as long. The
	// default is 30 seconds, as in Linux.
	MSL time.Duration

	// QuietTime keeps the stack silent for one MSL after its start
	// (RFC 9293 §3.4.3).
	QuietTime bool

	// SourceRoutes allows IPv4 source routes, in both directions.
	SourceRoutes bool

	// Track, if set, learns when the stack starts and stops holding state for
	// an incoming flow.
	Track func(flow *seg.Flow, held bool)

	// Backlogged, if set, reports that segments are queueing for Input. Receive
	// windows then do not grow with that delay.
	Backlogged func() bool

	// Starved, if set, reports that the caller gets a processor only now and then.
	// The pacer then makes up for up to 20 ms that it has lost, in a burst.
	Starved func() bool
}

// Limits bound the memory of a [Stack]. At a limit new work is refused and
// counted. A field that is not positive takes its default.
//
// Whatever peers do, the stack and the grants of [Stack.Reserve] together stay below
//
//	1.4 × Memory + OutOfOrder/4 + 1,800 × Connections + 256 × (HalfOpen + TimeWait) + 12 MiB
//
// octets. An idle connection takes a fifth of its term. Using [BBR] adds up to
// Memory/40 + OutOfOrder/10 + 550 × Connections, and nothing while a connection is idle.
type Limits struct {
	Connections   int // default 1,048,576
	HalfOpen      int // handshakes held before SYN cookies take over; default 16,384
	TimeWait      int // default 262,144
	Orphans       int // closed by the application, still finishing; default 65,536
	Memory        int // octets in all buffers; default 256 MiB
	OutOfOrder    int // of those, octets awaiting reassembly; default a quarter
	SendBuffer    int // octets one connection may hold for sending; default 16 MiB
	ReceiveBuffer int // how far one receive window may grow; default 16 MiB
}

const (
	maxShift  = 14 // RFC 7323 §2.3
	maxWindow = math.MaxUint16 << maxShift
	minBuffer = 1024

	mostConnections = 1 << 29
)

func (cfg *Config) applyDefaults() {
	l := &cfg.Limits
	limit := func(v *int, byDefault, least, most int) {
		*v = min(max(cmp.Or(max(*v, 0), byDefault), least), most)
	}
	limit(&l.Connections, 1<<20, 1, mostConnections)
	limit(&l.HalfOpen, 1<<14, 1, 1<<29)
	limit(&l.TimeWait, 1<<18, 1, 1<<29)
	limit(&l.Orphans, 1<<16, 1, 1<<29)
	limit(&l.Memory, 256<<20, 8*blockBytes, math.MaxInt)
	limit(&l.OutOfOrder, l.Memory/4, 1, l.Memory)
	limit(&l.SendBuffer, 16<<20, minBuffer, maxWindow)
	limit(&l.ReceiveBuffer, 16<<20, minBuffer, maxWindow)
	cfg.MSL = cmp.Or(max(cfg.MSL, 0), 30*time.Second)
	if cfg.Secret == [16]byte{} {
		_, _ = rand.Read(cfg.Secret[:]) // documented never to fail
	}
}
