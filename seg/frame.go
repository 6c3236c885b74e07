package seg

const (
	macsLen     = 12
	ethernetLen = 14
	tagLen      = 4

	etherIPv4  = 0x0800
	etherIPv6  = 0x86dd
	etherDot1Q = 0x8100
	etherQinQ  = 0x88a8

	macGroupBit = 1
)

// Checksums is a policy for verifying TCP checksums.
type Checksums uint8

const (
	// Strict verifies every checksum (RFC 9293 §3.1, MUST-3).
	Strict Checksums = iota

	// AllowUnfinished also accepts a field that holds exactly the pseudo-header
	// sum, which is what Linux sends on virtual links. Such a segment's
	// contents go unverified, so this policy does not suit a physical link.
	AllowUnfinished
)

// parseAny is [Parse] for every kind of frame.
func parseAny(frame []byte, s *Segment, c Checksums) Drop {
	if len(frame) < ethernetLen {
		return Truncated
	}
	s.DstMAC, s.SrcMAC = MAC(frame[0:6]), MAC(frame[6:12])
	s.Tags = [2]Tag{}
	s.Route.Len, s.Route.Strict = 0, false
	s.ICMP = ICMP{}
	group := (frame[0]|frame[6])&macGroupBit != 0

	rest := frame[macsLen:]
	for tags := 0; ; tags++ {
		switch kind := get16(rest, 0); {
		case group && (kind == etherIPv4 || kind == etherIPv6):
			return InvalidAddress // RFC 9293 §3.9.2.3, MUST-57
		case kind == etherIPv4:
			return s.parseIPv4(rest[2:], c)
		case kind == etherIPv6:
			return s.parseIPv6(rest[2:], c)
		case kind != etherDot1Q && kind != etherQinQ, tags >= len(s.Tags):
			return NotIP
		case len(rest) < tagLen+2:
			return Truncated
		}
		s.Tags[tags], rest = Tag(get32(rest, 0)), rest[tagLen:]
	}
}

// buildAny is [Build] for every kind of frame.
func buildAny(frame []byte, s *Segment) int {
	if s.ICMP.Type != 0 {
		return s.buildICMP(frame)
	}
	ip := s.linkLen()
	tcp := ip + s.ipLen()
	data := tcp + tcpLen + s.optionsLen()
	end := data + len(s.Payload)
	_ = frame[end-1] // slicing alone would allow writes up to the capacity

	// The payload goes first, because the headers may overwrite its source.
	var payload partial
	if len(s.Payload) > 0 {
		if !s.Unfinished {
			payload = sum(s.Payload)
		}
		if &frame[data] != &s.Payload[0] {
			copy(frame[data:], s.Payload)
		}
	}
	var addrs partial
	if s.Src.Is4() {
		s.putEthernet(frame, etherIPv4)
		addrs = s.putIPv4(frame[ip:tcp], protoTCP, end-tcp)
	} else {
		s.putEthernet(frame, etherIPv6)
		addrs = s.putIPv6(frame[ip:tcp], protoTCP, end-tcp)
	}
	s.putTCP(frame[tcp:data], pseudoHeader(addrs, protoTCP, end-tcp), payload)
	return end
}

// HeaderLen returns the number of bytes that [Build] writes before the payload,
// from Ethernet through the TCP options. For an ICMP error that is all of them.
func (s *Segment) HeaderLen() int {
	if s.ICMP.Type != 0 {
		return s.icmpFrameLen()
	}
	return s.TCPOffset() + tcpLen + s.optionsLen()
}

// TCPOffset returns where [Build] puts the TCP header. A device that finishes
// the checksum sums from there and stores the result [ChecksumOffset] further on.
func (s *Segment) TCPOffset() int { return s.linkLen() + s.ipLen() }

func (s *Segment) linkLen() int {
	switch {
	case s.Tags[0] == 0:
		return ethernetLen
	case s.Tags[1] == 0:
		return ethernetLen + tagLen
	}
	return ethernetLen + 2*tagLen
}

func (s *Segment) ipLen() int {
	if s.Src.Is4() {
		return ipv4Len + s.Route.OptionLen()
	}
	return ipv6Len
}

func (s *Segment) putEthernet(b []byte, kind uint16) {
	*(*MAC)(b), *(*MAC)(b[6:12]) = s.DstMAC, s.SrcMAC
	at := macsLen
	for i := 0; i < len(s.Tags) && s.Tags[i] != 0; i++ {
		put32(b, at, uint32(s.Tags[i]))
		at += tagLen
	}
	put16(b, at, kind)
}

// pseudoHeader sums the pseudo-header of either family (RFC 9293 §3.1,
// RFC 8200 §8.1), given the sum of its two addresses.
func pseudoHeader(addrs partial, proto uint8, length int) partial {
	return addrs + partial(proto) + partial(length)
}

// trafficClass returns the IPv4 type-of-service or IPv6 traffic-class octet.
func (s *Segment) trafficClass() uint8 { return s.DSCP<<2 | uint8(s.ECN&CE) }

func (s *Segment) setTrafficClass(class uint8) { s.DSCP, s.ECN = class>>2, ECN(class)&CE }
