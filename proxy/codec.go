package proxy

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"
)

// codec writes or reads saved state, so that one list of fields serves for both.
// Writing changes none of the values. Reading leaves even a damaged one within its bounds.
type codec struct {
	*catalogue
	reading bool
	text    []byte // what has been written, or is yet to be read
	err     error
}

func (c *codec) check(ok bool, what string) bool {
	if !ok {
		c.refuse(what)
	}
	return ok
}

func (c *codec) refuse(what string) {
	if c.reading && c.err == nil {
		c.err, c.text = fmt.Errorf("the proxy's state is damaged, as %s: restart instead", what), nil
	}
}

// finish returns the result of reading.
func (c *codec) finish() error {
	c.check(len(c.text) == 0, "it goes on beyond its end")
	return c.err
}

type integer interface {
	~uint8 | ~uint16 | ~int32 | ~int | ~uint | ~int64 | ~uint64
}

// number is for one from zero to most.
func number[T integer](c *codec, v *T, most T) {
	if !c.reading {
		c.text = binary.AppendUvarint(c.text, uint64(*v))
		return
	}
	n, size := binary.Uvarint(c.text)
	if *v = 0; c.check(size > 0 && n <= uint64(most), "a number is missing or too large") {
		*v, c.text = T(n), c.text[size:]
	}
}

func (c *codec) amounts(all ...*int) {
	for _, v := range all {
		number(c, v, math.MaxInt)
	}
}

func (c *codec) durations(all ...*time.Duration) {
	for _, v := range all {
		number(c, v, math.MaxInt64)
	}
}

func (c *codec) signed(v *int64) {
	n := uint64(*v<<1 ^ *v>>63)
	if number(c, &n, math.MaxUint64); c.reading {
		*v = int64(n>>1) ^ -int64(n&1)
	}
}

// counters has their number, so that a later version can add some at the end.
func (c *codec) counters(all []uint64) {
	n := len(all)
	number(c, &n, n)
	for i := range all[:n] {
		number(c, &all[i], math.MaxUint64)
	}
}

func (c *codec) flags(all ...*bool) {
	var bits uint64
	for i, v := range all {
		if !c.reading && *v {
			bits |= 1 << i
		}
	}
	if number(c, &bits, 1<<len(all)-1); c.reading {
		for i, v := range all {
			*v = bits>>i&1 != 0
		}
	}
}

// has writes whether a part is there, and returns whether it is.
func (c *codec) has(there bool) bool {
	c.flags(&there)
	return there
}

// count is for things that take a byte or more each.
func (c *codec) count(n int) int {
	if number(c, &n, math.MaxInt); c.reading && !c.check(n <= len(c.text), "a list is longer than the rest") {
		return 0
	}
	return n
}

// bytes returns what it has read, which is part of the state, or else b.
func (c *codec) bytes(b []byte) []byte {
	if n := c.count(len(b)); c.reading {
		b, c.text = c.text[:n], c.text[n:]
	} else {
		c.text = append(c.text, b...)
	}
	return b
}

func (c *codec) string(v *string) {
	if b := c.bytes([]byte(*v)); c.reading {
		*v = string(b)
	}
}

// oneOf numbers the choices, whose order is thus part of the format.
func oneOf[T comparable](c *codec, v *T, choices ...T) {
	i := slices.Index(choices, *v)
	if number(c, &i, len(choices)-1); c.reading {
		*v = choices[i]
	}
}

// past is for a moment on the wall clock, and gives it a monotonic reading again.
func (c *codec) past(v *time.Time) {
	var at int64
	if !v.IsZero() {
		at = v.UnixNano()
	}
	switch c.signed(&at); {
	case !c.reading:
	case at == 0:
		*v = time.Time{}
	default:
		now := time.Now()
		*v = now.Add(min(time.Unix(0, at).Sub(now), 0))
	}
}

func (c *codec) addr(v *netip.Addr) {
	if !c.reading {
		whole, size := v.As16(), v.BitLen()/8
		c.text = append(append(c.text, byte(size)), whole[len(whole)-size:]...)
		return
	}
	b := c.bytes(nil)
	*v, _ = netip.AddrFromSlice(b)
	c.check(v.IsValid() || len(b) == 0, "an address has the wrong length")
}

func (c *codec) addrPort(v *netip.AddrPort) {
	ip, port := v.Addr(), v.Port()
	c.addr(&ip)
	if number(c, &port, math.MaxUint16); c.reading {
		*v = netip.AddrPortFrom(ip, port)
	}
}

func optional[T any](c *codec, v **T, code func(*T)) {
	switch there := c.has(*v != nil); {
	case !there && c.reading:
		*v = nil
	case c.reading:
		*v = new(T)
		fallthrough
	case there:
		code(*v)
	}
}

func list[S ~[]T, T any](c *codec, v *S, code func(*T)) {
	n := c.count(len(*v))
	for i := 0; i < n && c.err == nil; i++ {
		if c.reading {
			*v = append((*v)[:i], *new(T))
		}
		code(&(*v)[i])
	}
}

// byName adds what it reads to the map.
func byName[T any](c *codec, m map[string]T, code func(*T)) {
	var names []string
	if !c.reading {
		names = slices.Sorted(maps.Keys(m))
	}
	list(c, &names, func(name *string) {
		v := m[*name]
		c.string(name)
		if code(&v); c.reading {
			m[*name] = v
		}
	})
}

// table numbers the things that sessions and other things share, from 1.
type table[T any] struct {
	all     []*T
	numbers map[*T]int // only for writing
	latest  *T         // given to add, which sessions mostly repeat
}

// add reports whether v is new.
func (t *table[T]) add(v *T) bool {
	if v == t.latest {
		return false
	}
	if t.latest = v; v == nil || t.numbers[v] != 0 {
		return false
	}
	if t.numbers == nil {
		t.numbers = map[*T]int{}
	}
	t.all = append(t.all, v)
	t.numbers[v] = len(t.all)
	return true
}

// each gives code a zero value to read into, in place of which it may return another.
func (t *table[T]) each(c *codec, code func(*T) *T) {
	list(c, &t.all, func(v **T) { *v = code(cmp.Or(*v, new(T))) })
}

// ref is for a pointer that may be nil.
func (t *table[T]) ref(c *codec, v **T) {
	var n int
	if !c.reading {
		n = t.numbers[*v]
	}
	if number(c, &n, len(t.all)); c.reading {
		*v = t.at(uint32(n))
	}
}

// at returns nil for a number that nothing has.
func (t *table[T]) at(n uint32) *T {
	if i := uint(n) - 1; i < uint(len(t.all)) {
		return t.all[i]
	}
	return nil
}

// need is ref, and reports whether the pointer is set.
func (t *table[T]) need(c *codec, v **T) bool {
	t.ref(c, v)
	return c.check(*v != nil, "a part is missing")
}
