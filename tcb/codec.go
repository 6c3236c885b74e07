package tcb

import (
	"encoding/binary"
	"math"
	"slices"
)

// codec writes or reads a record, so that one list of fields serves both directions.
type codec struct {
	saving bool
	buf    []byte // the piece so far, or what is left of the record
	short  bool   // the record ended before its fields did
	padded [groupRoom]byte
}

// groupRoom is more than any group of fields takes.
const groupRoom = 320

// group is a place in a run of fields. It is passed by value and starts with a constant
// length, which lets the compiler turn a list of fields into moves at fixed offsets.
type group struct {
	b      []byte
	saving bool
}

func (k *codec) open() group { return group{k.window()[:], k.saving} }

func (k *codec) window() *[groupRoom]byte {
	if k.saving {
		k.buf = slices.Grow(k.buf, groupRoom)
		return (*[groupRoom]byte)(k.buf[len(k.buf):cap(k.buf)])
	}
	if cap(k.buf) >= groupRoom { // close finds out if the record's end was passed
		return (*[groupRoom]byte)(k.buf[:groupRoom])
	}
	copy(k.padded[:], k.buf)
	return &k.padded
}

func (k *codec) close(g group) {
	if n := groupRoom - len(g.b); k.saving {
		k.buf = k.buf[:len(k.buf)+n]
	} else {
		k.take(n)
	}
}

// take returns the next n octets of the record, or none if it has fewer.
func (k *codec) take(n int) (b []byte) {
	if uint(n) > uint(len(k.buf)) {
		k.short, n = true, 0
	}
	b, k.buf = k.buf[:n], k.buf[n:]
	return b
}

// number is a group of one field. It returns what it wrote or read.
func (k *codec) number(n uint32) uint32 {
	k.close(u32(k.open(), &n))
	return n
}

// text reads a length and as many octets.
func (k *codec) text() []byte { return k.take(int(k.number(0))) }

func u8[T ~uint8](g group, v *T) group {
	if g.saving {
		g.b[0] = uint8(*v)
	} else {
		*v = T(g.b[0])
	}
	return group{g.b[1:], g.saving}
}

func u16[T ~uint16](g group, v *T) group {
	if g.saving {
		binary.LittleEndian.PutUint16(g.b, uint16(*v))
	} else {
		*v = T(binary.LittleEndian.Uint16(g.b))
	}
	return group{g.b[2:], g.saving}
}

func u32[T ~uint32](g group, v *T) group {
	if g.saving {
		binary.LittleEndian.PutUint32(g.b, uint32(*v))
	} else {
		*v = T(binary.LittleEndian.Uint32(g.b))
	}
	return group{g.b[4:], g.saving}
}

func u64[T ~uint64 | ~int64](g group, v *T) group {
	if g.saving {
		binary.LittleEndian.PutUint64(g.b, uint64(*v))
	} else {
		*v = T(binary.LittleEndian.Uint64(g.b))
	}
	return group{g.b[8:], g.saving}
}

func boolean(g group, v *bool) group {
	if !g.saving {
		*v = g.b[0] != 0
	} else if g.b[0] = 0; *v {
		g.b[0] = 1
	}
	return group{g.b[1:], g.saving}
}

// float writes either size of number as an IEEE 754 double.
func float[T ~float32 | ~float64](g group, v *T) group {
	bits := math.Float64bits(float64(*v))
	if g = u64(g, &bits); !g.saving {
		*v = T(math.Float64frombits(bits))
	}
	return g
}

func octets(g group, v []byte) group {
	if g.saving {
		copy(g.b[:len(v)], v)
	} else {
		copy(v, g.b[:len(v)])
	}
	return group{g.b[len(v):], g.saving}
}
