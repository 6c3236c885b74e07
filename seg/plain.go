package seg

// Nearly every frame is plain: TCP straight after an IP header that has no options,
// on Ethernet without tags. Parse and Build handle those in one piece and at fixed
// offsets, and leave all others, and all faults, to parseAny and buildAny. The tests
// hold each pair to the same results.

const (
	plain4 = ethernetLen + ipv4Len // where TCP starts
	plain6 = ethernetLen + ipv6Len

	// The EtherType and the octet or the version that follows it.
	plain4Start = etherIPv4<<8 | 0x45
	plain6Start = etherIPv6<<4 | 6
)

// Parse reads an Ethernet frame into s, whose Payload then aliases the frame.
//
// When the result is [OK], nothing of an earlier segment remains in s but Link and
// the unused entries of SACK and Route.Hops. Otherwise s holds nothing of use.
func Parse(frame []byte, s *Segment, c Checksums) Drop {
	if len(frame) < plain4+tcpLen || (frame[0]|frame[6])&macGroupBit != 0 {
		return parseAny(frame, s, c)
	}
	var (
		b     []byte // the TCP segment
		addrs partial
	)
	switch start := get32(frame, macsLen); {
	case start>>8 == plain4Start:
		ip := frame[ethernetLen:plain4]
		w0, w1, w2, src, dst := get32(ip, 0), get32(ip, 4), get32(ip, 8), get32(ip, 12), get32(ip, 16)
		end := ethernetLen + int(uint16(w0))
		addrs = partial(src) + partial(dst)
		if end < plain4+tcpLen || end > len(frame) || w1&(moreFragments|fragmentOffset) != 0 || ip[9] != protoTCP ||
			!(addrs + partial(w0) + partial(w1) + partial(w2)).valid() || !ordinary4(src) || !ordinary4(dst) {
			return parseAny(frame, s, c)
		}
		s.Src.set4(src)
		s.Dst.set4(dst)
		s.TTL = ip[8]
		s.setTrafficClass(ip[1])
		b = frame[plain4:end]
	case start>>12 == plain6Start:
		ip := frame[ethernetLen:plain6]
		end := plain6 + int(get16(ip, 4))
		srcHi, srcLo, dstHi, dstLo := get64(ip, 8), get64(ip, 16), get64(ip, 24), get64(ip, 32)
		if end < plain6+tcpLen || end > len(frame) || ip[6] != protoTCP || !unicast6(srcHi, srcLo) || !unicast6(dstHi, dstLo) {
			return parseAny(frame, s, c)
		}
		addrs = halves(addAround(addAround(srcHi, srcLo), addAround(dstHi, dstLo)))
		s.Src = Addr(ip[8:24])
		s.Dst = Addr(ip[24:40])
		s.TTL = ip[7]
		s.setTrafficClass(uint8(start >> 4))
		b = frame[plain6:end]
	default:
		return parseAny(frame, s, c)
	}
	s.DstMAC = MAC(frame[0:6])
	s.SrcMAC = MAC(frame[6:12])
	s.Tags, s.ICMP = [2]Tag{}, ICMP{}
	s.Route.Len, s.Route.Strict = 0, false
	return s.parseTCP(b, addrs, c)
}

// ordinary4 is a quicker unicast4 that also refuses the reserved 240.0.0.0/4.
func ordinary4(a uint32) bool { return a>>24-1 < 223 && a>>24 != 127 }

// PeekFlow reads the flow of a frame that looks like TCP, and reports whether it
// did. It checks nothing else, so the flow is only a hint of what [Parse] will find.
func PeekFlow(frame []byte, f *Flow) bool {
	for range len(Segment{}.Tags) + 1 {
		if len(frame) < plain4+tcpLen {
			break
		}
		switch start := get32(frame, macsLen); {
		case start>>8 == plain4Start:
			f.Src.set4(get32(frame, plain4-8))
			f.Dst.set4(get32(frame, plain4-4))
			f.SrcPort, f.DstPort = get16(frame, plain4), get16(frame, plain4+2)
			return true
		case start>>12 == plain6Start && len(frame) >= plain6+tcpLen:
			f.Src, f.Dst = Addr(frame[plain6-32:]), Addr(frame[plain6-16:])
			f.SrcPort, f.DstPort = get16(frame, plain6), get16(frame, plain6+2)
			return true
		case start>>16 != etherDot1Q && start>>16 != etherQinQ:
			return false
		}
		frame = frame[tagLen:]
	}
	return false
}

// Build writes s as an Ethernet frame and returns its length, which is
// s.HeaderLen()+len(s.Payload). The caller sees to it that this fits the path's
// MTU; Build panics if it does not fit frame.
//
// The payload may lie anywhere, even in frame, and is not copied if it starts
// at frame[s.HeaderLen()]. SACK blocks that the other options leave no room for
// are omitted, last first.
//
// If s.ICMP.Type is set, the frame is that error, sent from s.Src and quoting
// the start of a segment from s.Dst. It carries no payload, options or route.
func Build(frame []byte, s *Segment) int {
	if uint32(s.ICMP.Type|s.Route.Len|s.NumSACK)|uint32(s.Tags[0]) != 0 {
		return buildAny(frame, s)
	}
	at, header := plain6, tcpLen+int(fixedLens[s.Options&0xf])
	if s.Src.Is4() {
		at = plain4
	}
	var check partial
	if len(s.Payload) > 0 {
		if &frame[at+header] != &s.Payload[0] {
			return buildAny(frame, s)
		}
		if !s.Unfinished {
			check = sum(s.Payload)
		}
	}
	n := header + len(s.Payload)
	_, _ = frame[at+n-1], frame[plain4+tcpLen-1]
	*(*MAC)(frame) = s.DstMAC
	*(*MAC)(frame[6:12]) = s.SrcMAC

	var pseudo partial
	var b *[tcpLen]byte
	if at == plain4 {
		src, dst := s.Src.get4(), s.Dst.get4()
		w0, w2 := 0x45<<24|uint32(s.trafficClass())<<16|uint32(ipv4Len+n), uint32(s.TTL)<<24|protoTCP<<16
		addrs := partial(src) + partial(dst)
		put16(frame, macsLen, etherIPv4)
		put64(frame, ethernetLen, uint64(w0)<<32|dontFragment)
		put32(frame, ethernetLen+8, w2|uint32((addrs+partial(w0)+dontFragment+partial(w2)).checksum()))
		put64(frame, ethernetLen+12, uint64(src)<<32|uint64(dst))
		pseudo, b = pseudoHeader(addrs, protoTCP, n), (*[tcpLen]byte)(frame[plain4:])
	} else {
		put16(frame, macsLen, etherIPv6)
		pseudo = pseudoHeader(s.putIPv6(frame[ethernetLen:], protoTCP, n), protoTCP, n)
		b = (*[tcpLen]byte)(frame[plain6:])
	}

	ports := uint32(s.SrcPort)<<16 | uint32(s.DstPort)
	control := uint32(header)<<26 | uint32(s.Flags)<<16 | uint32(s.Window)
	check += pseudo + partial(ports) + partial(s.Seq) + partial(s.Ack) + partial(control) + partial(s.Urgent)
	put32(b[:], 0, ports)
	put32(b[:], 4, uint32(s.Seq))
	put32(b[:], 8, uint32(s.Ack))
	put32(b[:], 12, control)
	if s.Options == OptTimestamps {
		option := (*[timestampsLen]byte)(frame[at+tcpLen:])[:]
		check += timestampsWord + partial(s.TSVal) + partial(s.TSEcr)
		put32(option, 0, timestampsWord)
		put32(option, 4, uint32(s.TSVal))
		put32(option, 8, uint32(s.TSEcr))
	} else if header > tcpLen {
		check += s.putOptions(frame[at+tcpLen : at+header])
	}
	field := check.checksum() // RFC 9293 §3.1, MUST-2
	if s.Unfinished {
		field = pseudo.fold()
	}
	put32(b[:], ChecksumOffset, uint32(field)<<16|uint32(s.Urgent))
	return at + n
}
