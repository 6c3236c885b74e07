// Package sim runs two TCP stacks against each other in virtual time, over a
// link that misbehaves. A [Scenario] determines the whole run, so a failure can
// be replayed.
package sim

import (
	"time"

	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

// Side is one of the two hosts, and indexes all that there are two of.
type Side uint8

// The sides.
const (
	Client Side = iota
	Server
)

func (s Side) other() Side { return 1 - s }

func (s Side) String() string { return [...]string{"client", "server"}[s] }

// Scenario describes a run.
type Scenario struct {
	Seed  uint64 // of the link's and the applications' choices
	Start tcb.Time
	IPv6  bool
	Hosts [2]Host
	Links [2]Link // by the side that sends
	Conns []Conn

	// Strip and ClampMSS are what a middlebox does to SYNs.
	Strip    seg.Options
	ClampMSS uint16

	// If Measure is set, goodput is taken over that long after Warmup, and the
	// streams then end.
	Warmup, Measure time.Duration
}

// Host is a stack and the way it is driven.
type Host struct {
	Limits  tcb.Limits
	Options tcb.Options
	MTU     int           // zero means 1500
	Batch   time.Duration // the least time between turns; arrivals pile up meanwhile
	Output  int           // the most segments sent in a turn; zero means all
	Merges  bool          // segments that arrive together become one packet, which is lent to the stack

	// If MoveGap is set, the stack is saved at random moments, at first about so many steps
	// apart, and is mostly replaced by a new one into which that is restored.
	MoveGap int
}

// Link is one direction of the path: a queue, a bottleneck and a delay.
type Link struct {
	Rate  int64 // bits per second, counting Ethernet's framing
	Delay time.Duration
	Queue int // octets
	Mark  int // octets queued beyond which ECN-capable packets are marked; zero means never

	// If set, frames arrive in slots this far apart, and an ACK takes the place of a
	// bare one before it in its slot.
	Slot time.Duration

	MTU       int  // zero means no limit
	BlackHole bool // larger packets vanish without an ICMP error

	// The chance of each fault, for each frame in the first [FaultPeriod].
	Loss, Reorder, Duplicate, Corrupt float64

	Jitter  time.Duration // the most by which a reordered or duplicated frame is late
	LateBy  time.Duration // the least by which a reordered frame is
	Outages []Outage

	// What is sent during Detour takes DetourBy longer, and is not overtaken.
	Detour   Outage
	DetourBy time.Duration
}

// FaultPeriod is how long random faults go on. It is less than the time that
// TCP persists, so bad luck is no excuse for a connection that fails.
const FaultPeriod = 2 * time.Minute

// Outage is a time, counted from the start, in which every frame is lost.
type Outage struct{ From, Length time.Duration }

// Conn is a connection and the two applications that use it.
type Conn struct {
	At           time.Duration
	Simultaneous bool // both sides open actively
	Rival        bool // it is opened with CUBIC, whatever the host's options say
	Apps         [2]App
}

// App is what one end of a connection does.
type App struct {
	Bytes      int           // to send
	WriteSize  int           // the most in one call; zero means all
	WritePause time.Duration // the most between calls
	Lead       int           // if set, it sends no more than this beyond what it has received
	Urgent     bool          // some writes are urgent

	// If Message is set, it sends so many octets at a time, and rests once they have arrived.
	Message int
	Rest    time.Duration

	StallEvery int           // if set, the most octets read between stalls
	Stall      time.Duration // the longest stall

	Close   Closing
	AbortAt int // if set, it aborts on having received this much

	// If set, it aborts, releases the connection or pauses so long after the
	// connection is established. That pause lasts for PauseFor.
	AbortAfter, ReleaseAfter, PauseAfter, PauseFor time.Duration

	KeepsUnread bool // it calls KeepUnread, and so may stall for any time
}

// Closing says when an application closes.
type Closing uint8

// The moments. Each also waits for the application's own data to be queued.
const (
	HalfClose Closing = iota // at once
	WhenDone                 // on receiving the last octet
	AfterPeer                // on receiving the FIN
)

// Endless is a stream length that lasts until the measurement is over.
const Endless = 1 << 50

// Result is what happened in a run.
type Result struct {
	Elapsed time.Duration // until the last connection closed
	Digest  uint64        // of every frame's time and headers
	Stats   [2]tcb.Stats
	Links   [2]LinkStats

	// Goodput is each connection's bits per second from client to server.
	Goodput []float64

	// Messages has the time from the first write of each to its arrival.
	Messages []time.Duration

	// Connections that ended early for a reason that the scenario explains.
	Excused int

	// Seen counts the situations that a scenario can only make likely.
	Seen Seen
}

// LinkStats counts frames.
type LinkStats struct {
	Sent, Lost, Overflowed, TooBig, Marked, Reordered, Duplicated, Corrupted int

	DataSent    int // frames that carry data
	DataDropped int // of those, the ones that never arrived intact
}

// Seen counts notable moments.
type Seen struct {
	SequenceWraps, TimestampWraps, SimultaneousOpens, SimultaneousCloses, ZeroWindows int

	ReadsAfterFailure int // deliveries by a connection that had failed
	DelayedResets     int // released connections that delivered their data and then reset
	LongestRun        int // octets
	PacketsKept       int // merged packets that a stack kept in place of a copy
	Moves             int // stacks that a restored one replaced
}
