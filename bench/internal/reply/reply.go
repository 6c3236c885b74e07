// Package reply finds where HTTP/1.1 responses (RFC 9112 §6.3) and the replies
// of other protocols end, without allocating or keeping more than the start of one line.
package reply

import "bytes"

// Result says how far a [Parser] has come.
type Result uint8

// The results.
const (
	More Result = iota
	Done
	Invalid
)

type step uint8

const (
	statusLine step = iota
	headerLine
	body
	bodyUntilEOF
	chunkSize
	chunkData
	chunkEnd
	trailerLine
	done
	invalid
)

// Head is what a response's header says.
type Head struct {
	length  int64 // -1 if not given
	Status  uint16
	Close   bool // the connection ends with this response
	chunked bool
}

// Parser reads one response, however it is split. The zero value is ready to use.
type Parser struct {
	Head
	step     step
	used     uint8
	bodiless bool     // it answers a HEAD request
	line     [45]byte // enough for every header that matters
}

// Memo holds the last header that came in one piece. A server under load sends
// the same one again and again, and comparing is much cheaper than parsing.
type Memo struct {
	text []byte
	head Head
}

// Feed returns how much of data belongs to the response.
func (p *Parser) Feed(data []byte, memo *Memo) (int, Result) {
	at, fresh := 0, p.step == statusLine && p.used == 0
	if fresh && len(memo.text) > 0 && bytes.HasPrefix(data, memo.text) {
		p.Head, at = memo.head, len(memo.text)
		p.endHeader()
	}
	for at < len(data) && p.step < done {
		switch p.step {
		case bodyUntilEOF:
			at = len(data)
		case body, chunkData:
			n := min(p.length, int64(len(data)-at))
			at += int(n)
			if p.length -= n; p.length == 0 {
				p.endData()
			}
		default:
			was, head := p.step, p.Head
			at += p.readLine(data[at:])
			if fresh && was == headerLine && p.step != headerLine && p.step != statusLine && p.step != invalid {
				memo.text, memo.head = append(memo.text[:0], data[:at]...), head
			}
		}
	}
	switch p.step {
	case done:
		return at, Done
	case invalid:
		return at, Invalid
	}
	return at, More
}

// Reset readies the parser for the next response, which is bodiless if it answers HEAD.
func (p *Parser) Reset(bodiless bool) { p.step, p.used, p.bodiless = statusLine, 0, bodiless }

// EndsAtEOF reports whether the response is complete if the stream ends here.
func (p *Parser) EndsAtEOF() bool { return p.step == bodyUntilEOF }

func (p *Parser) endData() {
	if p.step == chunkData {
		p.step = chunkEnd
	} else {
		p.step = done
	}
}

func (p *Parser) readLine(data []byte) int {
	text, _, whole := bytes.Cut(data, []byte("\n"))
	p.used += uint8(copy(p.line[p.used:], text))
	if !whole {
		if n := min(p.used, 7); p.step == statusLine && string(p.line[:n]) != "HTTP/1."[:n] {
			p.step = invalid
		}
		return len(data)
	}
	line := bytes.TrimSuffix(p.line[:p.used], []byte("\r"))
	p.used = 0
	switch {
	case p.step == statusLine:
		p.readStatus(line)
	case p.step == chunkSize:
		p.readChunkSize(line)
	case p.step == headerLine && len(line) > 0:
		p.readHeader(line)
	case p.step == headerLine:
		p.endHeader()
	case p.step == chunkEnd && len(line) > 0:
		p.step = invalid
	case p.step == chunkEnd:
		p.step = chunkSize
	case len(line) == 0:
		p.step = done
	}
	return len(text) + 1
}

func (p *Parser) readStatus(line []byte) {
	p.step = invalid
	if len(line) >= 12 && string(line[:7]) == "HTTP/1." && line[8] == ' ' {
		if status := number(line[9:12], 10); status >= 100 {
			p.step, p.Head = headerLine, Head{length: -1, Status: uint16(status), Close: line[7] == '0'}
		}
	}
}

func (p *Parser) readHeader(line []byte) {
	for i, c := range line {
		if c >= 'A' && c <= 'Z' {
			line[i] += 'a' - 'A'
		}
	}
	name, value, _ := bytes.Cut(line, []byte(":"))
	switch value = bytes.TrimSpace(value); string(name) {
	case "content-length":
		if p.length = number(value, 10); p.length < 0 {
			p.step = invalid
		}
	case "transfer-encoding":
		p.chunked = bytes.HasSuffix(value, []byte("chunked"))
	case "connection":
		p.Close = bytes.Contains(value, []byte("close")) || p.Close && !bytes.Contains(value, []byte("keep-alive"))
	}
}

func (p *Parser) endHeader() {
	switch {
	case p.Status == 101:
		p.step, p.Close = done, true // what follows is no longer HTTP
	case p.Status < 200:
		p.step = statusLine // an interim response
	case p.bodiless || p.Status == 204 || p.Status == 304 || p.length == 0 && !p.chunked:
		p.step = done
	case p.chunked:
		p.step = chunkSize
	case p.length > 0:
		p.step = body
	default:
		p.step, p.Close = bodyUntilEOF, true
	}
}

func (p *Parser) readChunkSize(line []byte) {
	size, _, _ := bytes.Cut(line, []byte(";"))
	switch p.length = number(bytes.TrimSpace(size), 16); {
	case p.length < 0:
		p.step = invalid
	case p.length == 0:
		p.step = trailerLine
	default:
		p.step = chunkData
	}
}

// number returns -1 for anything but up to 15 digits.
func number(digits []byte, base int64) (n int64) {
	if len(digits) == 0 || len(digits) > 15 {
		return -1
	}
	for _, c := range digits {
		d := base
		if c >= '0' && c <= '9' {
			d = int64(c - '0')
		} else if c |= 0x20; c >= 'a' && c <= 'f' {
			d = int64(c-'a') + 10
		}
		if d >= base {
			return -1
		}
		n = n*base + d
	}
	return n
}
