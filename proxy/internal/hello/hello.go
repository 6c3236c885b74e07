// Package hello finds the server name in a TLS ClientHello, without allocating.
package hello

import "bytes"

// MaxSize is how far into a stream a hello must have ended.
const MaxSize = 32 << 10

const (
	recordHeader    = 5       // RFC 8446 §5.1
	maxRecord       = 1 << 14 // likewise
	handshakeRecord = 22
	messageHeader   = 4 // RFC 8446 §4
	clientHello     = 1
	serverName      = 0 // RFC 6066 §3
	hostName        = 0
)

// Result is what the start of a stream says. The zero value is a stream without a hello.
type Result struct {
	// Need, if not zero, is the least length at which the stream can hold the whole hello.
	Need int

	Hello bool
	Name  []byte // in lower case and without a final dot; valid until the next Parse
}

// Parser has room to join a hello's records. It keeps no state between calls, so
// one serves all connections of a thread.
type Parser struct{ message [MaxSize]byte }

// Parse looks at all that a client has sent so far.
func (p *Parser) Parse(stream []byte) Result {
	stream = stream[:min(len(stream), MaxSize)]
	message, size := p.message[:0], messageHeader
	for rest := stream; ; {
		if len(rest) > 0 && rest[0] != handshakeRecord || len(rest) > 1 && rest[1] != 3 {
			return Result{}
		}
		if len(rest) < recordHeader {
			break
		}
		length := number(rest[3:recordHeader])
		if length == 0 || length > maxRecord {
			return Result{}
		}
		end := min(len(rest), recordHeader+length)
		message, rest = append(message, rest[recordHeader:end]...), rest[end:]
		if len(message) > 0 && message[0] != clientHello {
			return Result{}
		}
		if len(message) >= messageHeader {
			size = messageHeader + number(message[1:messageHeader])
		}
		if len(message) >= size {
			return parseBody(message[messageHeader:size])
		}
	}
	need := len(stream) + size - len(message)
	switch {
	case need > MaxSize:
		return Result{}
	case len(message) == 0: // any byte may yet show that this is another protocol
		return Result{Need: len(stream) + 1}
	}
	return Result{Need: need}
}

func number(b []byte) (n int) {
	for _, digit := range b {
		n = n<<8 | int(digit)
	}
	return n
}

// fields reads a structure. Once it has run out, everything is empty.
type fields struct {
	rest  []byte
	short bool
}

func (f *fields) take(n int) (b []byte) {
	if n > len(f.rest) {
		f.rest, f.short = nil, true
		return nil
	}
	b, f.rest = f.rest[:n], f.rest[n:]
	return b
}

// vector takes a length of the given width, and that many bytes (RFC 8446 §3.4).
func (f *fields) vector(width int) []byte { return f.take(number(f.take(width))) }

// parseBody follows RFC 8446 §4.1.2.
func parseBody(body []byte) Result {
	f := fields{rest: body}
	f.take(2 + 32) // legacy_version, random
	f.vector(1)    // legacy_session_id
	f.vector(2)    // cipher_suites
	f.vector(1)    // legacy_compression_methods
	var extensions fields
	if len(f.rest) > 0 {
		extensions.rest = f.vector(2)
	}
	var name []byte
	for len(extensions.rest) > 0 {
		if kind, data := number(extensions.take(2)), extensions.vector(2); kind == serverName {
			// With two names, we and the backend could each believe another.
			if name != nil {
				return Result{}
			}
			if name = parseName(data); name == nil {
				return Result{}
			}
		}
	}
	if f.short || extensions.short {
		return Result{}
	}
	for i, c := range name {
		if 'A' <= c && c <= 'Z' {
			name[i] += 'a' - 'A'
		}
	}
	return Result{Hello: true, Name: bytes.TrimSuffix(name, []byte("."))}
}

// parseName returns nil unless the list has exactly one host name.
func parseName(extension []byte) (name []byte) {
	f := fields{rest: extension}
	for f.rest = f.vector(2); len(f.rest) > 0; {
		if kind, entry := number(f.take(1)), f.vector(2); kind == hostName {
			if name != nil || len(entry) == 0 {
				return nil
			}
			name = entry
		}
	}
	if f.short {
		return nil
	}
	return name
}
