package header

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"unsafe"
)

// Result says how far a [Parser] has come.
type Result uint8

// The results.
const (
	More Result = iota
	Done
	Invalid
)

// Parser reads one header of either version from a stream, however it is split.
// Version 2's extensions are skipped. The zero value is ready to use.
type Parser struct {
	Ends Ends // set when Done

	kept [MaxLen]byte
	seen int
}

// Feed returns how much of data belongs to the header.
func (p *Parser) Feed(data []byte) (int, Result) {
	before := p.seen
	if p.seen < MaxLen {
		copy(p.kept[p.seen:], data)
	}
	p.seen += len(data)
	b := p.kept[:min(p.seen, MaxLen)]
	var size int
	result := Invalid
	switch {
	case startsLike(b, v2Signature):
		size, result = p.parseV2(b)
	case startsLike(b, v1Prefix):
		size, result = p.parseV1(b)
	}
	if result == Done {
		return size - before, Done
	}
	return len(data), result
}

// Progress returns the start of what has been fed, and how much that was in all.
func (p *Parser) Progress() (kept []byte, seen int) { return p.kept[:min(p.seen, MaxLen)], p.seen }

// Resume brings a new parser to another's Progress.
func (p *Parser) Resume(kept []byte, seen int) Result {
	if len(kept) != min(seen, MaxLen) {
		return Invalid
	}
	p.seen = seen
	copy(p.kept[:], kept)
	_, result := p.Feed(nil)
	return result
}

func startsLike(b []byte, prefix string) bool {
	n := min(len(b), len(prefix))
	return string(b[:n]) == prefix[:n]
}

func (p *Parser) parseV2(b []byte) (int, Result) {
	if len(b) < v2Fixed {
		return 0, More
	}
	command, family, length := b[12], b[13], int(binary.BigEndian.Uint16(b[14:]))
	size := 0 // of an address; other families leave the connection's own
	switch {
	case command == v2Local:
	case command != v2Proxy || family>>4 > 3 || family&0xf > 2:
		return 0, Invalid
	case family == v2TCP4:
		size = 4
	case family == v2TCP6:
		size = 16
	}
	switch {
	case size > 0 && length < 2*size+4:
		return 0, Invalid
	case p.seen < v2Fixed+length:
		return 0, More
	case size > 0:
		body := b[v2Fixed:]
		source, _ := netip.AddrFromSlice(body[:size])
		destination, _ := netip.AddrFromSlice(body[size : 2*size])
		p.Ends.Source = netip.AddrPortFrom(source.Unmap(), binary.BigEndian.Uint16(body[2*size:]))
		p.Ends.Destination = netip.AddrPortFrom(destination.Unmap(), binary.BigEndian.Uint16(body[2*size+2:]))
	}
	return v2Fixed + length, Done
}

func (p *Parser) parseV1(b []byte) (int, Result) {
	end := bytes.IndexByte(b, '\n')
	switch {
	case end < 0 && len(b) < MaxLen:
		return 0, More
	case end < 0 || b[end-1] != '\r':
		return 0, Invalid
	}
	var fields [5][]byte
	rest := b[len(v1Prefix) : end-1]
	for i := range fields[:4] {
		fields[i], rest, _ = bytes.Cut(rest, []byte(" "))
	}
	fields[4] = rest
	if string(fields[0]) == "UNKNOWN" {
		return end + 1, Done
	}
	is4 := string(fields[0]) == "TCP4"
	p.Ends = Ends{parseEnd(fields[1], fields[3], is4), parseEnd(fields[2], fields[4], is4)}
	if !is4 && string(fields[0]) != "TCP6" || !p.Ends.Source.IsValid() || !p.Ends.Destination.IsValid() {
		return 0, Invalid
	}
	return end + 1, Done
}

// parseEnd returns the zero value for anything malformed.
func parseEnd(address, digits []byte, is4 bool) netip.AddrPort {
	if len(digits) == 0 || len(digits) > 5 || len(digits) > 1 && digits[0] == '0' || bytes.IndexByte(address, '%') >= 0 {
		return netip.AddrPort{}
	}
	port := 0
	for _, d := range digits {
		if d < '0' || d > '9' {
			return netip.AddrPort{}
		}
		port = 10*port + int(d-'0')
	}
	// A conversion would allocate. Only a zone or the error could keep the
	// string, and there is no zone and the error is dropped.
	ip, err := netip.ParseAddr(unsafe.String(unsafe.SliceData(address), len(address)))
	if err != nil || ip.Is4() != is4 || port > 0xffff {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(ip.Unmap(), uint16(port))
}
