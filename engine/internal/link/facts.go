package link

// Interface describes an interface and the mode in force on it.
type Interface struct {
	Name   string
	Index  int // in the kernel, or zero if it is not there
	Driver string

	XDPMode                        string
	ZeroCopy, TxChecksum, BusyPoll bool
	WhyCopy                        string   // empty in zero-copy mode
	WhyNoLargeSends                string   // empty if runs leave as one packet
	Members                        []string // the devices that are served in its place
	Queues, MTU                    int

	Up       bool
	Bypassed bool // the XDP program is detached, and its twin at the tc hook steers
	// Deaf means that steered frames keep missing their sockets, and Stalled that a
	// TX ring does not move. Problem is one line about these or any other fault
	// that keeps peers from being served.
	Deaf, Stalled bool
	Problem       string

	Verdicts    map[string]uint64 // of the XDP program
	NotReceived uint64            // frames that it steered and no socket got
	TxStalls    uint64
	HopsRefused uint64 // requests to resolve a next hop
}

// Counters are one worker's totals for one link.
type Counters struct {
	RxPackets, RxBytes, TxPackets, TxBytes uint64

	// Frames lost, each counted once.
	RxNoFrame, RxRingFull, RxTooLong uint64
	TxDevice, TxNoRoom, Invalid      uint64

	TxFull, Kicks, KicksDeferred uint64
	FillEmpty, Wakeups           uint64

	// Runs that left as one packet, and those that had to be cut after all.
	LargeSends, LargeRefused uint64
	LargeReceives            uint64 // packets that came whole past a bypassed XDP program

	FramesInUse, Frames int
}
