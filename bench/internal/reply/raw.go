package reply

import "bytes"

// Shape describes the replies of a protocol other than HTTP.
type Shape struct {
	prefix, delimiter []byte
	length            int64
	fallback          []int32 // Knuth, Morris and Pratt's table for the delimiter
}

// NewShape describes replies that begin with prefix, and end with the delimiter
// or, if that is empty, after length bytes.
func NewShape(prefix, delimiter []byte, length int) *Shape {
	s := &Shape{prefix, delimiter, int64(length), make([]int32, len(delimiter))}
	for i := 1; i < len(delimiter); i++ {
		s.fallback[i] = s.advance(s.fallback[i-1], delimiter[i])
	}
	return s
}

// advance returns how much of the delimiter is matched after one more byte.
func (s *Shape) advance(matched int32, c byte) int32 {
	for matched > 0 && s.delimiter[matched] != c {
		matched = s.fallback[matched-1]
	}
	if s.delimiter[matched] == c {
		matched++
	}
	return matched
}

// Matcher reads one reply of a [Shape], however it is split. The zero value is ready to use.
type Matcher struct {
	heard   int32 // stops counting where no prefix or length can reach
	matched int32 // of the delimiter
}

// MaxLength bounds the length and the prefix of a shape.
const MaxLength = 1 << 30

// Feed returns how much of data belongs to the reply. A delimiter that lies
// within the prefix does not end it.
func (m *Matcher) Feed(data []byte, s *Shape) (int, Result) {
	expected := s.prefix[min(int(m.heard), len(s.prefix)):]
	if n := min(len(expected), len(data)); !bytes.Equal(expected[:n], data[:n]) {
		return 0, Invalid
	}
	if rest := s.length - int64(m.heard); len(s.delimiter) == 0 && rest <= int64(len(data)) {
		return int(rest), Done
	}
	for at := 0; at < len(data) && len(s.delimiter) > 0; at++ {
		if m.matched == 0 {
			skip := bytes.IndexByte(data[at:], s.delimiter[0])
			if skip < 0 {
				break
			}
			at += skip
		}
		if m.matched = s.advance(m.matched, data[at]); int(m.matched) == len(s.delimiter) {
			if at+1 >= len(expected) {
				return at + 1, Done
			}
			m.matched = s.fallback[m.matched-1]
		}
	}
	m.heard = int32(min(int(m.heard)+len(data), MaxLength))
	return len(data), More
}
