package seg

// TCP option kinds.
const (
	kindEnd           = 0
	kindNOP           = 1
	kindMSS           = 2
	kindWindowScale   = 3
	kindSACKPermitted = 4
	kindSACK          = 5
	kindTimestamps    = 8
)

// The first word of each option, laid out as Linux does: NOPs in front make
// whole words, so no header needs padding at its end (RFC 9293 §3.1, MUST-69).
const (
	twoNOPs = kindNOP<<24 | kindNOP<<16

	mssWord            = kindMSS<<24 | 4<<16
	windowScaleWord    = kindNOP<<24 | kindWindowScale<<16 | 3<<8
	sackPermittedWord  = twoNOPs | kindSACKPermitted<<8 | 2
	sackWord           = twoNOPs | kindSACK<<8
	timestampsWord     = twoNOPs | kindTimestamps<<8 | 10
	sackTimestampsWord = kindSACKPermitted<<24 | 2<<16 | kindTimestamps<<8 | 10
)

const (
	maxOptionsLen = 40
	timestampsLen = 12
	blockLen      = 8
)

// The options of a SYN from Linux, or from putOptions.
const (
	usualSyn    = OptMSS | OptSACKPermitted | OptTimestamps | OptWindowScale
	usualSynLen = 20
)

func isUsualSyn(b *[usualSynLen]byte) bool {
	return get16(b[:], 0) == mssWord>>16 && get32(b[:], 4) == sackTimestampsWord && get32(b[:], 16)&^0xff == windowScaleWord
}

func (s *Segment) clearOptions() {
	s.Options, s.WindowScale, s.MSS, s.TSVal, s.TSEcr, s.NumSACK = 0, 0, 0, 0, 0, 0
}

// optionLen returns the length of the TCP or IPv4 option that starts b, and
// whether it covers its own two octets and ends within b.
func optionLen(b []byte) (n int, ok bool) {
	if len(b) < 2 {
		return 0, false
	}
	n = int(b[1])
	return n, 2 <= n && n <= len(b)
}

// parseOptions reads options in any segment and at any alignment
// (RFC 9293 §3.1, MUST-5 and MUST-64).
func (s *Segment) parseOptions(b []byte) Drop {
	for len(b) > 0 && b[0] != kindEnd {
		if b[0] == kindNOP {
			b = b[1:]
			continue
		}
		n, ok := optionLen(b) // every other kind has a length (MUST-68)
		if !ok || !s.setOption(b[0], b[2:n]) {
			return BadOptionLength
		}
		b = b[n:]
	}
	return OK
}

// setOption stores one option and reports whether its length suits its kind.
// It ignores unknown kinds (RFC 9293 §3.1, MUST-6).
func (s *Segment) setOption(kind uint8, data []byte) bool {
	switch n := len(data); {
	case kind == kindMSS && n == 2:
		s.Options |= OptMSS
		s.MSS = get16(data, 0)
	case kind == kindWindowScale && n == 1:
		s.Options |= OptWindowScale
		s.WindowScale = data[0]
	case kind == kindSACKPermitted && n == 0:
		s.Options |= OptSACKPermitted
	case kind == kindTimestamps && n == 8:
		s.Options |= OptTimestamps
		s.TSVal, s.TSEcr = Timestamp(get32(data, 0)), Timestamp(get32(data, 4))
	case kind == kindSACK && n > 0 && n%blockLen == 0:
		s.NumSACK = uint8(n / blockLen) // 40 bytes hold at most four
		for i := range n / blockLen {
			s.SACK[i] = Block{Seq(get32(data, i*blockLen)), Seq(get32(data, i*blockLen+4))}
		}
	default:
		return kind > kindSACK && kind != kindTimestamps
	}
	return true
}

// fixedLens gives the length of each set of [Options]. SACK-permitted is free
// beside timestamps, where it takes the place of the NOPs.
var fixedLens = [16]uint8{0, 4, 4, 8, 4, 8, 8, 12, 12, 16, 16, 20, 12, 16, 16, 20}

// optionsLen returns the length of the options, with the SACK blocks that fit.
func (s *Segment) optionsLen() int {
	n := int(fixedLens[s.Options&0xf])
	if s.NumSACK == 0 {
		return n
	}
	return n + 4 + min(int(s.NumSACK)*blockLen, (maxOptionsLen-4-n)&^(blockLen-1))
}

// putOptions fills b, which is optionsLen bytes long, and returns its sum.
func (s *Segment) putOptions(b []byte) (check partial) {
	at := 0
	put := func(w uint32) {
		put32(b, at, w)
		at += 4
		check += partial(w)
	}
	if s.Options&OptMSS != 0 {
		put(mssWord | uint32(s.MSS))
	}
	switch s.Options & (OptSACKPermitted | OptTimestamps) {
	case OptSACKPermitted:
		put(sackPermittedWord)
	case OptTimestamps:
		put(timestampsWord)
	case OptSACKPermitted | OptTimestamps:
		put(sackTimestampsWord)
	}
	if s.Options&OptTimestamps != 0 {
		put(uint32(s.TSVal))
		put(uint32(s.TSEcr))
	}
	if s.Options&OptWindowScale != 0 {
		put(windowScaleWord | uint32(s.WindowScale))
	}
	if blocks := (len(b) - at) / blockLen; blocks > 0 {
		put(sackWord | uint32(2+blocks*blockLen))
		for _, block := range s.SACK[:blocks] {
			put(uint32(block.Start))
			put(uint32(block.End))
		}
	}
	return check
}
