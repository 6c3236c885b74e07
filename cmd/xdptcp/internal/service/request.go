package service

import (
	"bytes"
)

const (
	// maxHead bounds a request line with its headers, and likewise a chunk's
	// size line and the trailers.
	maxHead = 8 << 10

	// Of a line longer than lineKept, only the start and the last lineTail
	// bytes count. That is all that matters of a long target or a cookie, so a
	// line that arrives in pieces needs no more room.
	lineKept = 96
	lineTail = len(" HTTP/1.1\r")
)

// verdict is what the parser has found.
type verdict uint8

const (
	incomplete verdict = iota
	complete
	wantsContinue // the client awaits 100 Continue before it sends the body
	malformed
	tooLarge
)

type phase uint8

const (
	inRequestLine phase = iota
	inHeaders
	inBody
	inChunkSize
	inChunk
	inChunkEnd
	inTrailers
)

// traits are what a request's head says about its body and its reply.
type traits uint8

const (
	isHead traits = 1 << iota
	isHTTP10
	asksClose
	asksKeepAlive
	expectsContinue
	hasLength
	hasCoding
	isChunked
)

// parser finds where HTTP/1 requests end (RFC 9112). It reads whole lines in
// place, and gives the same results however the stream is cut.
type parser struct {
	bodyLeft uint64
	headSize uint16
	phase    phase
	traits   traits // of the request in progress or just completed

	kept       uint8 // bytes of an unfinished line
	abridged   bool
	unfinished [lineKept]byte
}

// idle reports whether the parser is between requests.
func (p *parser) idle() bool { return p.phase == inRequestLine && p.headSize == 0 }

// parse consumes data up to the next verdict and returns how much that was.
// After malformed or tooLarge the parser is of no more use.
func (p *parser) parse(data []byte) (n int, v verdict) {
	for n < len(data) && v == incomplete {
		rest := data[n:]
		if p.phase == inBody || p.phase == inChunk {
			skip := min(uint64(len(rest)), p.bodyLeft)
			n, v = n+int(skip), p.skipBody(skip)
			continue
		}
		room := maxHead - int(p.headSize)
		end := bytes.IndexByte(rest, '\n')
		switch {
		case end >= room, end < 0 && len(rest) > room:
			return n + room, tooLarge
		case end < 0:
			p.keep(rest)
			p.headSize += uint16(len(rest))
			return len(data), incomplete
		}
		line := rest[:end]
		if p.kept > 0 || end > lineKept {
			p.keep(line)
			line, p.kept = p.unfinished[:p.kept], 0
		}
		if last := len(line) - 1; last >= 0 && line[last] == '\r' {
			line = line[:last]
		}
		p.headSize += uint16(end + 1)
		n, v = n+end+1, p.readLine(line)
		p.abridged = false
	}
	return n, v
}

func (p *parser) keep(part []byte) {
	n := copy(p.unfinished[p.kept:], part)
	p.kept += uint8(n)
	if part = part[n:]; len(part) > 0 {
		p.abridged = true
		tail := p.unfinished[lineKept-lineTail:]
		part = part[max(len(part)-lineTail, 0):]
		copy(tail[copy(tail, tail[len(part):]):], part)
	}
}

func (p *parser) enter(next phase) { p.phase, p.headSize = next, 0 }

func (p *parser) finish() verdict {
	p.enter(inRequestLine)
	return complete
}

func (p *parser) skipBody(n uint64) verdict {
	if p.bodyLeft -= n; p.bodyLeft > 0 {
		return incomplete
	}
	if p.phase == inBody {
		return p.finish()
	}
	p.enter(inChunkEnd)
	return incomplete
}

func (p *parser) readLine(line []byte) verdict {
	switch p.phase {
	case inRequestLine:
		return p.readRequestLine(line)
	case inHeaders:
		if len(line) == 0 {
			return p.endHead()
		}
		return p.readHeader(line)
	case inChunkSize:
		return p.readChunkSize(line)
	case inChunkEnd:
		if len(line) > 0 {
			return malformed
		}
		p.enter(inChunkSize)
	case inTrailers:
		if len(line) == 0 {
			return p.finish()
		}
	}
	return incomplete
}

func (p *parser) readRequestLine(line []byte) verdict {
	const version = " HTTP/1."
	if len(line) == 0 {
		return incomplete // RFC 9112 §2.2
	}
	last := len(line) - 1
	if len(line) < len("M /"+version+"1") || string(line[last-len(version):last]) != version || line[last]-'0' > 9 {
		return malformed
	}
	p.phase, p.traits = inHeaders, 0
	if line[last] == '0' {
		p.traits = isHTTP10
	}
	switch {
	case string(line[:4]) == "GET ":
	case string(line[:5]) == "HEAD ":
		p.traits |= isHead
	case bytes.IndexByte(line[:last-len(version)-1], ' ') < 1:
		return malformed
	}
	return incomplete
}

func isBlank(b byte) bool { return b == ' ' || b == '\t' }

func (p *parser) readHeader(line []byte) verdict {
	colon := bytes.IndexByte(line, ':')
	switch {
	case colon < 0 && p.abridged:
		return incomplete
	case colon < 1 || isBlank(line[0]) || isBlank(line[colon-1]): // RFC 9112 §5.1, §5.2
		return malformed
	}
	v := incomplete
	switch name, value := line[:colon], line[colon+1:]; {
	case is(name, "connection"):
		p.readConnection(value)
	case is(name, "content-length"):
		v = p.readLength(trim(value))
	case is(name, "transfer-encoding"):
		p.traits = p.traits&^isChunked | hasCoding
		if is(trim(value[bytes.LastIndexByte(value, ',')+1:]), "chunked") {
			p.traits |= isChunked
		}
	case is(name, "expect"):
		if is(trim(value), "100-continue") {
			p.traits |= expectsContinue
		}
	default:
		return incomplete
	}
	if p.abridged {
		return tooLarge
	}
	return v
}

// is compares text with a word in lower case.
func is(text []byte, word string) bool {
	if len(text) != len(word) {
		return false
	}
	for i, b := range text {
		if b-'A' < 26 {
			b += 'a' - 'A'
		}
		if b != word[i] {
			return false
		}
	}
	return true
}

func trim(text []byte) []byte {
	for len(text) > 0 && isBlank(text[0]) {
		text = text[1:]
	}
	for len(text) > 0 && isBlank(text[len(text)-1]) {
		text = text[:len(text)-1]
	}
	return text
}

func (p *parser) readConnection(options []byte) {
	for more := true; more; {
		var option []byte
		option, options, more = bytes.Cut(options, []byte{','})
		if option = trim(option); is(option, "close") {
			p.traits |= asksClose
		} else if is(option, "keep-alive") {
			p.traits |= asksKeepAlive
		}
	}
}

// number is strconv.ParseUint without the error, which would be allocated.
func number(digits []byte, base uint64) (n uint64, ok bool) {
	for _, b := range digits {
		digit := uint64(b - '0')
		if letter := b | 0x20 - 'a'; letter < 6 {
			digit = 10 + uint64(letter)
		} else if digit > 9 {
			return 0, false
		}
		if digit >= base || n >= 1<<59 {
			return 0, false
		}
		n = n*base + digit
	}
	return n, len(digits) > 0
}

func (p *parser) readLength(value []byte) verdict {
	n, ok := number(value, 10)
	if !ok || p.traits&hasLength != 0 && n != p.bodyLeft {
		return malformed
	}
	p.traits |= hasLength
	p.bodyLeft = n
	return incomplete
}

// endHead decides how the body is framed (RFC 9112 §6.1, §6.3).
func (p *parser) endHead() verdict {
	switch {
	case p.traits&hasCoding != 0:
		if p.traits&(isChunked|hasLength|isHTTP10) != isChunked {
			return malformed
		}
		p.enter(inChunkSize)
	case p.bodyLeft > 0:
		p.enter(inBody)
	default:
		return p.finish()
	}
	if p.traits&(expectsContinue|isHTTP10) == expectsContinue {
		return wantsContinue
	}
	return incomplete
}

func (p *parser) readChunkSize(line []byte) verdict {
	digits, _, _ := bytes.Cut(line, []byte{';'})
	size, ok := number(trim(digits), 16)
	switch p.bodyLeft = size; {
	case !ok:
		return malformed
	case size == 0:
		p.enter(inTrailers)
	default:
		p.enter(inChunk)
	}
	return incomplete
}
