package seg

const tcpLen = 20

// ChecksumOffset is the position of the checksum field in a TCP header.
const ChecksumOffset = 16

// parseTCP reads a segment (RFC 9293 §3.1), given the sum of its addresses.
func (s *Segment) parseTCP(b []byte, addrs partial, c Checksums) Drop {
	if len(b) < tcpLen {
		return Truncated
	}
	s.SrcPort, s.DstPort = get16(b, 0), get16(b, 2)
	s.Seq, s.Ack = Seq(get32(b, 4)), Seq(get32(b, 8))
	s.Flags, s.Window, s.Urgent = Flags(b[13]), get16(b, 14), get16(b, 18)
	pseudo := pseudoHeader(addrs, protoTCP, len(b))
	s.Unfinished = c == AllowUnfinished && get16(b, ChecksumOffset) == pseudo.fold()
	if !s.Unfinished && !(pseudo + sum(b)).valid() {
		return BadTCPChecksum
	}
	header := int(b[12]>>4) * 4
	if header < tcpLen || header > len(b) {
		return BadTCPHeader
	}
	s.Payload = b[header:]

	s.clearOptions()
	switch {
	case header == tcpLen+timestampsLen && get32(b, tcpLen) == timestampsWord:
		s.Options, s.TSVal, s.TSEcr = OptTimestamps, Timestamp(get32(b, 24)), Timestamp(get32(b, 28))
	case header == tcpLen+usualSynLen && isUsualSyn((*[usualSynLen]byte)(b[tcpLen:])):
		s.Options, s.MSS, s.WindowScale = usualSyn, get16(b, 22), b[39]
		s.TSVal, s.TSEcr = Timestamp(get32(b, 28)), Timestamp(get32(b, 32))
	case header > tcpLen:
		return s.parseOptions(b[tcpLen:header])
	}
	return OK
}

// putTCP fills b with the header and options. It sums the values rather than
// the bytes: a wide load of narrow stores would wait for them to reach the cache.
func (s *Segment) putTCP(b []byte, pseudo, payload partial) {
	_ = b[tcpLen-1]
	ports := uint32(s.SrcPort)<<16 | uint32(s.DstPort)
	control := uint32(len(b)/4)<<28 | uint32(s.Flags)<<16 | uint32(s.Window)
	put32(b, 0, ports)
	put32(b, 4, uint32(s.Seq))
	put32(b, 8, uint32(s.Ack))
	put32(b, 12, control)
	check := pseudo + partial(ports) + partial(s.Seq) + partial(s.Ack) + partial(control) + partial(s.Urgent)

	switch {
	case len(b) == tcpLen:
	case len(b) == tcpLen+timestampsLen && s.Options == OptTimestamps:
		put32(b, 20, timestampsWord)
		put32(b, 24, uint32(s.TSVal))
		put32(b, 28, uint32(s.TSEcr))
		check += timestampsWord + partial(s.TSVal) + partial(s.TSEcr)
	default:
		check += s.putOptions(b[tcpLen:])
	}

	field := (check + payload).checksum() // RFC 9293 §3.1, MUST-2
	if s.Unfinished {
		field = pseudo.fold()
	}
	put32(b, ChecksumOffset, uint32(field)<<16|uint32(s.Urgent))
}
