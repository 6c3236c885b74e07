// Package takeover is how an engine and its successor talk: the encoding of their
// messages, and the sockets that carry those with their descriptors.
package takeover

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
)

// Version is that of the format which this release writes. A later release must go
// on reading every earlier one. Numbers are varints, and text follows its length.
const Version = 1

// Writer builds a message. The zero value is an empty one.
type Writer struct {
	text   []byte
	files  []int
	copies []int // those of files that are its own
	err    error
}

// Reserve gives an empty message room for n bytes that are [Mapped].
func (w *Writer) Reserve(n int) { w.text = Mapped(n)[:0] }

// Mapped returns n bytes whose page faults have been taken, so that the pause has none.
func Mapped(n int) []byte {
	const page = 4096
	room := make([]byte, n)
	for i := 0; i < n; i += page {
		room[i] = 1
	}
	return room
}

// Uint appends a number.
func (w *Writer) Uint(n uint64) { w.text = binary.AppendUvarint(w.text, n) }

// Int appends a number that may be negative.
func (w *Writer) Int(n int64) { w.text = binary.AppendVarint(w.text, n) }

// Size appends a length, an index or another int that is not negative.
func (w *Writer) Size(n int) { w.Uint(uint64(n)) }

// Bool appends a truth value.
func (w *Writer) Bool(b bool) { w.Flags(&b) }

// Flags appends up to 64 truth values as one number.
func (w *Writer) Flags(flags ...*bool) {
	var bits uint64
	for i, set := range flags {
		if *set {
			bits |= 1 << i
		}
	}
	w.Uint(bits)
}

// Bytes appends a copy of b.
func (w *Writer) Bytes(b []byte) {
	w.Size(len(b))
	w.text = append(w.text, b...)
}

// Append appends text that is encoded already.
func (w *Writer) Append(text []byte) { w.text = append(w.text, text...) }

// String appends text.
func (w *Writer) String(s string) { w.Bytes([]byte(s)) }

// Addr appends an address, which may be the zero value.
func (w *Writer) Addr(a netip.Addr) { w.Bytes(a.AsSlice()) }

// AddrPort appends an address and a port.
func (w *Writer) AddrPort(a netip.AddrPort) {
	w.Addr(a.Addr())
	w.Uint(uint64(a.Port()))
}

// Counters appends a list that later releases may lengthen.
func (w *Writer) Counters(counters ...*uint64) {
	w.Size(len(counters))
	for _, n := range counters {
		w.Uint(*n)
	}
}

// File attaches a descriptor, which must stay open until the message has been sent.
func (w *Writer) File(fd int) { w.files = append(w.files, fd) }

// CopyOf is File for a descriptor that may be closed meanwhile.
func (w *Writer) CopyOf(fd int) {
	fd, err := duplicate(fd, 0)
	if err != nil {
		w.Fail(fmt.Errorf("no descriptor is free: raise the limit on open files: %w", err))
		return
	}
	w.files, w.copies = append(w.files, fd), append(w.copies, fd)
}

// Fail keeps the message from being sent.
func (w *Writer) Fail(err error) { w.err = cmp.Or(w.err, err) }

// Text returns the message so far, which is valid until the next call.
func (w *Writer) Text() []byte { return w.text }

// Reset empties the message and closes its copies of descriptors.
func (w *Writer) Reset() {
	if w.text = w.text[:0]; len(w.files) > 0 || w.err != nil {
		closeAll(w.copies)
		*w = Writer{text: w.text, files: w.files[:0]}
	}
}

// ErrDamaged is the error of a message that makes no sense.
var ErrDamaged = errors.New("the state is damaged")

// Reader takes a message apart. After the first error all results are zero.
type Reader struct {
	text  []byte
	files []int
	err   error
}

// NewReader returns a reader of text, which owns the descriptors.
func NewReader(text []byte, files ...int) *Reader { return &Reader{text: text, files: files} }

// Err returns the first error.
func (r *Reader) Err() error { return r.err }

// Fail records an error, if it is one and the first.
func (r *Reader) Fail(err error) {
	if r.err == nil && err != nil {
		r.err, r.text = err, nil
	}
}

// Check fails unless ok, and reports whether there is no error so far.
func (r *Reader) Check(ok bool, what string) bool {
	if !ok {
		r.damaged(what)
	}
	return r.err == nil
}

func (r *Reader) damaged(what string) {
	if r.err == nil {
		r.Fail(fmt.Errorf("%w: %s", ErrDamaged, what))
	}
}

// More reports whether any text is left.
func (r *Reader) More() bool { return len(r.text) > 0 }

// Uint reads a number.
func (r *Reader) Uint() uint64 {
	if t := r.text; len(t) > 0 && t[0] < 0x80 { // most are small
		r.text = t[1:]
		return uint64(t[0])
	}
	n, size := binary.Uvarint(r.text)
	if size <= 0 {
		r.Check(false, "a number is cut short or too long")
		return 0
	}
	r.text = r.text[size:]
	return n
}

// Int reads a number that may be negative.
func (r *Reader) Int() int64 {
	n := r.Uint()
	return int64(n>>1) ^ -int64(n&1)
}

// UpTo reads a number from zero to most.
func (r *Reader) UpTo(most int) int {
	if n := r.Uint(); r.Check(most >= 0 && n <= uint64(most), "a number is out of range") {
		return int(n)
	}
	return 0
}

// Count reads the length of a list whose entries take at least a byte each.
func (r *Reader) Count() int {
	if n := r.Uint(); r.Check(n <= uint64(len(r.text)), "a list is cut short") {
		return int(n)
	}
	return 0
}

// Bool reads a truth value.
func (r *Reader) Bool() bool { return r.UpTo(1) == 1 }

// Flags undoes [Writer.Flags].
func (r *Reader) Flags(flags ...*bool) {
	bits := r.Uint()
	r.Check(bits>>len(flags) == 0, "a flag is unknown")
	for i, set := range flags {
		*set = bits>>i&1 != 0
	}
}

// Bytes returns a part of the message.
func (r *Reader) Bytes() []byte {
	n := r.Count()
	b := r.text[:n:n]
	r.text = r.text[n:]
	return b
}

// Rest returns all that is left of the message.
func (r *Reader) Rest() (text []byte) {
	text, r.text = r.text, nil
	return text
}

// Text reads what [Writer.String] has written.
func (r *Reader) Text() string { return string(r.Bytes()) }

// Addr reads an address, which may be the zero value.
func (r *Reader) Addr() netip.Addr {
	b := r.Bytes()
	a, ok := netip.AddrFromSlice(b)
	r.Check(ok || len(b) == 0, "an address has the wrong length")
	return a
}

// Port reads a port.
func (r *Reader) Port() uint16 { return uint16(r.UpTo(1<<16 - 1)) }

// AddrPort reads an address and a port.
func (r *Reader) AddrPort() netip.AddrPort { return netip.AddrPortFrom(r.Addr(), r.Port()) }

// AddTo adds what [Writer.Counters] has written, as far as both lists go.
func (r *Reader) AddTo(counters ...*uint64) {
	for i := range r.Count() {
		if n := r.Uint(); i < len(counters) {
			*counters[i] += n
		}
	}
}

// File returns the next descriptor, which becomes the caller's, or -1 after an error.
func (r *Reader) File() int {
	if !r.Check(len(r.files) > 0, "a descriptor is missing") {
		return -1
	}
	fd := r.files[0]
	r.files = r.files[1:]
	return fd
}

// Close closes the descriptors that have not been taken.
func (r *Reader) Close() {
	closeAll(r.files)
	r.files = nil
}
