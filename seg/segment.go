// Package seg parses and builds the Ethernet frames that carry TCP segments
// and the ICMP errors that quote them. It allocates nothing.
package seg

// Flags are the control bits of RFC 9293 §3.1.
type Flags uint8

// The control bits, as on the wire.
const (
	FIN Flags = 1 << iota
	SYN
	RST
	PSH
	ACK
	URG
	ECE
	CWR
)

// Options is a set of TCP options.
type Options uint8

// The options that this package understands. Others are skipped.
const (
	OptMSS           Options = 1 << iota // RFC 9293 §3.2
	OptWindowScale                       // RFC 7323 §2
	OptSACKPermitted                     // RFC 2018 §2
	OptTimestamps                        // RFC 7323 §3
)

// Timestamp is a reading of a timestamp clock (RFC 7323 §3), modulo 2^32.
type Timestamp uint32

// Before reports whether t is older than u.
func (t Timestamp) Before(u Timestamp) bool { return int32(t-u) < 0 }

// ECN is the congestion field of an IP header (RFC 3168 §5).
type ECN uint8

// The ECN codepoints.
const (
	NotECT ECN = iota
	ECT1
	ECT0
	CE
)

// ICMP describes an ICMP or ICMPv6 error, according to the flow's family.
type ICMP struct {
	Type, Code uint8
	MTU        uint32 // of "fragmentation needed" and "packet too big"
}

// Segment holds the values of one frame, from Ethernet up to TCP.
type Segment struct {
	Flow
	Seq, Ack Seq
	Window   uint16
	Urgent   uint16
	Flags    Flags

	// Options says which of the next four fields are present. SACK blocks
	// are present when NumSACK is not zero.
	Options      Options
	WindowScale  uint8
	MSS          uint16
	TSVal, TSEcr Timestamp
	NumSACK      uint8

	TTL  uint8
	DSCP uint8
	ECN  ECN

	// Unfinished means that the checksum field holds only the pseudo-header
	// sum, left for a device to finish.
	Unfinished bool

	// Link is where the frame arrived or is to leave. It is not on the wire, so
	// Parse and Build leave it alone.
	Link Link

	SrcMAC, DstMAC MAC
	Tags           [2]Tag // outermost first

	// ICMP has a non-zero Type when the frame is an error that quotes a
	// segment. Flow is then the reverse of the quoted one, so that it names the
	// connection as its other incoming segments do, and Seq is the quoted number.
	ICMP ICMP

	Payload []byte
	Route   SourceRoute
	SACK    [4]Block
}

// Len returns SEG.LEN: the sequence space the segment occupies, counting SYN
// and FIN.
func (s *Segment) Len() uint32 {
	return uint32(len(s.Payload)) + uint32(s.Flags&FIN) + uint32(s.Flags&SYN>>1)
}
