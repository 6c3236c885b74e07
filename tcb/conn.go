package tcb

import "github.com/xdptcp/xdptcp/seg"

// State is a connection state of RFC 9293 §3.3.2.
type State uint8

// The states.
const (
	Closed State = iota
	Listen
	SynSent
	SynReceived
	Established
	FinWait1
	FinWait2
	CloseWait
	Closing
	LastAck
	TimeWait

	numStates = iota
)

var stateNames = [numStates]string{
	"CLOSED", "LISTEN", "SYN-SENT", "SYN-RECEIVED", "ESTABLISHED",
	"FIN-WAIT-1", "FIN-WAIT-2", "CLOSE-WAIT", "CLOSING", "LAST-ACK", "TIME-WAIT",
}

func (st State) String() string {
	if st >= numStates {
		return "UNKNOWN"
	}
	return stateNames[st]
}

func (st State) opening() bool { return st == SynSent || st == SynReceived }

// ended reports whether a TCB in this state has left the table and remains
// only until the application has heard the last of it.
func (st State) ended() bool { return st == Closed || st == TimeWait }

// Handle names a connection until its [EventClosed] has been handled. After
// that every call with it returns [ErrNoConnection].
type Handle uint64

// Index returns a small number that no other open connection of the stack
// has, for keeping state in arrays.
func (h Handle) Index() int { return int(uint32(h)) }

// Tag is a value of the application's choice that comes back with every event.
type Tag uint32

type connRef uint32

type connFlags uint32

const (
	// Agreed in the handshake.
	scaleOK connFlags = 1 << iota
	sackOK
	timestampsOK
	ecnOK

	// Output that is owed.
	ackNow
	ackPending // one segment awaits a delayed ACK
	synOwed
	probeOwed // of a zero window, or overriding silly-window avoidance
	keepAliveOwed
	urgentOwed
	eceOwed
	cwrOwed

	synWasSent
	finQueued
	finSent
	finReceived
	probeOut     // an octet beyond SND.NXT went out as a window probe
	sendUrgent   // SND.UP is ahead of SND.UNA
	recvUrgent   // RCV.UP is ahead of what the application has consumed
	interactive  // the last delayed ACK left with data
	reordering   // RACK.reordering_seen
	synWasLost   // RFC 6298 §5.7
	hopFromPeer  // the next hop is where the peer's frames come from
	withdrew     // RCV.WND was once taken back
	routeFromApp // MUST-52
	synHurried   // the peer held an older connection, which we have just reset
	narrowStart  // the SYN offered only the guaranteed window
	keptUp       // the reader was draining its buffer at rcvMarkAt
	shortOut     // a short segment has been sent since all was last acknowledged

	// The application.
	paused
	wantsToWrite
	orphan

	agreed = scaleOK | sackOK | timestampsOK | ecnOK
)

// scales holds Snd.Wind.Shift and Rcv.Wind.Shift (RFC 7323 §2.3). Ours is kept too,
// since a restored connection may have agreed on another than its stack now offers.
type scales uint8

func scalesOf(snd, rcv uint8) scales { return scales(snd | rcv<<4) }

func (sc scales) snd() uint8 { return uint8(sc & 15) }
func (sc scales) rcv() uint8 { return uint8(sc >> 4) }

// queueSet says which of the stack's queues a connection is in.
type queueSet uint8

const (
	inReady queueSet = 1 << iota
	inPending
	inStarved
	inUnrouted
	inDraft // of a [Draft], and not yet confirmed
)

// conn is a transmission control block (RFC 9293 §3.3.1). It fills five cache
// lines, of which a request and its reply touch four. What only a busy or
// lossy connection needs is in a sender and a reassembly, held while needed.
type conn struct {
	flow       seg.Flow // incoming
	ref        connRef
	generation uint32 // odd while in use
	flags      connFlags
	state      State
	ending     endFlags
	queued     queueSet
	scales     scales
	events     eventSet
	mss        uint16 // Eff.snd.MSS
	tag        Tag
	tsOffset   seg.Timestamp

	sndUna, sndNxt seg.Seq
	sndWnd         uint32 // MUST-1, REC-1
	sndWl1         seg.Seq
	maxSndWnd      uint32
	cwnd           uint32
	rcvNxt         seg.Seq
	rcvEdge        seg.Seq // RCV.NXT + RCV.WND, the furthest ever offered
	lastAckSent    seg.Seq
	rcvBuf         uint32 // RCV.BUFF
	rcvMark        seg.Seq
	tsRecent       seg.Timestamp
	sender         senderRef
	reassembly     reassemblyRef
	dsack          seg.Block

	sndQueue   queue  // from SND.UNA on
	unsent     cursor // at SND.NXT while data is in flight
	rcvQueue   queue  // received in order and not yet consumed
	hop        hop
	routeEpoch uint32
	rtt        rttEstimator

	sentAt     Time // when new sequence space was last sent
	progressAt Time // when the wait for the present SND.UNA began
	timerFrom  Time // what the retransmission, persist and keep-alive intervals count from
	heardAt    Time
	ackAt      Time
	armedAt    Time // when the wheel will look at this TCB
	route      routeRef
	pathMTU    uint16 // zero unless lower than linkMTU
	linkMTU    uint16
	retries    uint8 // timeouts since progressAt
	backoff    uint8
	keepProbes uint8
	blackHoles uint8
	peerMSS    uint16
	softErr    Error
	err        Error

	settings
	ssthresh     uint32
	appAt        Time
	rcvMarkAt    Time
	timer        timerRef
	sndUp, rcvUp seg.Seq
	challengedAt coarseTime
	pathMTUAt    coarseTime
	retransmits  uint32
}

func (c *conn) has(f connFlags) bool { return c.flags&f != 0 }
func (c *conn) set(f connFlags)      { c.flags |= f }
func (c *conn) unset(f connFlags)    { c.flags &^= f }

func (c *conn) handle() Handle { return Handle(c.generation)<<32 | Handle(c.ref) }

// flight is FlightSize: the sequence space sent and not cumulatively acknowledged.
func (c *conn) flight() uint32 { return c.sndNxt.Sub(c.sndUna) }

// backlog returns the octets queued and never sent.
func (c *conn) backlog() uint32 {
	if c.state.opening() {
		return c.sndQueue.len
	}
	return excess(c.sndQueue.len, c.flight())
}

func (c *conn) sndEdge() seg.Seq { return c.sndUna.Add(c.sndWnd) }

func (c *conn) rcvWnd() uint32 { return c.rcvEdge.Sub(c.rcvNxt) }

func (s *Stack) lookup(h Handle) *conn {
	r := connRef(h)
	if r == 0 || r > s.conns.top {
		return nil
	}
	if c := s.conns.at(r); c.generation == uint32(h>>32) && c.generation&1 == 1 {
		return c
	}
	return nil
}

// lacksRoom reports whether a limit forbids another connection, and which.
func (s *Stack) lacksRoom() (drop, bool) {
	if s.conns.used() >= s.cfg.Limits.Connections {
		return dropConnectionLimit, true
	}
	return dropMemory, s.pool.exhausted()
}

func (s *Stack) newConn(flow *seg.Flow, state State, iss seg.Seq) *conn {
	r, c := s.conns.alloc()
	generation := c.generation + 1
	*c = conn{}
	c.flow, c.ref, c.generation, c.state = *flow, r, generation, state
	c.sndUna, c.sndNxt, c.scales = iss, iss.Add(1), scalesOf(0, s.rcvShift)
	c.rcvBuf, c.ssthresh = s.initialBuffer, maxWindow
	c.progressAt, c.timerFrom, c.heardAt, c.rcvMarkAt = s.now, s.now, s.now, s.now
	c.ackAt, c.appAt, c.armedAt = Never, Never, Never
	c.challengedAt = s.longAgo()
	s.stats.states[state]++
	return c
}

// setState keeps the count of each state. An ended TCB counts for none, since
// TIME-WAIT is counted by its stub.
func (s *Stack) setState(c *conn, state State) {
	s.stats.states[c.state]--
	if c.state = state; !state.ended() {
		s.stats.states[state]++
	}
}
