package seg

// maxHeader is Ethernet with two tags, and IPv4 and TCP with all their options.
const maxHeader = ethernetLen + 2*tagLen + 60 + 60

// Template is the header of successive segments of one connection, built and
// summed once. They differ only in number and length, and in that PSH and FIN
// belong to the last.
type Template struct {
	header       [maxHeader]byte
	ip, tcp, end int
	is4          bool
	seq          Seq
	flags        Flags

	// Of all that does not change.
	ipSum, tcpSum, pseudo partial
}

// Set takes the header of s, which must not be an ICMP error. Its payload and
// Unfinished are ignored.
func (t *Template) Set(s *Segment) {
	bare := *s
	bare.Seq, bare.Flags, bare.Payload, bare.Unfinished = 0, 0, nil, true
	t.end = Build(t.header[:], &bare)
	t.ip, t.tcp, t.is4, t.seq, t.flags = s.linkLen(), s.TCPOffset(), s.Src.Is4(), s.Seq, s.Flags

	tcp := t.header[t.tcp:t.end]
	t.pseudo = partial(get16(tcp, ChecksumOffset))
	t.tcpSum = sum(tcp) // with the pseudo-header's, which is in the field
	if t.is4 {
		t.ipSum = partial(^get16(t.header[t.ip:], 10))
	}
}

// Len returns the length of the header.
func (t *Template) Len() int { return t.end }

// Next writes the header of the next segment, whose n octets of payload follow it
// in frame, and returns the length of both. If the checksum is to be left
// unfinished, frame need only hold the header.
func (t *Template) Next(frame []byte, n int, last, unfinished bool) int {
	copy(frame[:t.end], t.header[:])
	ip, tcp := frame[t.ip:t.tcp], frame[t.tcp:t.end]
	if t.is4 {
		put16(ip, 2, uint16(t.end-t.ip+n))
		put16(ip, 10, (t.ipSum + partial(n)).checksum())
	} else {
		put16(ip, 4, uint16(t.end-t.tcp+n))
	}
	flags := t.flags
	if !last {
		flags &^= PSH | FIN
	}
	put32(tcp, 4, uint32(t.seq))
	tcp[13] = byte(flags)
	field := (t.pseudo + partial(n)).fold()
	if !unfinished {
		field = (t.tcpSum + partial(n) + partial(t.seq) + partial(flags) + sum(frame[t.end:t.end+n])).checksum()
	}
	put16(tcp, ChecksumOffset, field)
	t.seq = t.seq.Add(uint32(n))
	return t.end + n
}
