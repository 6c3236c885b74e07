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

// group is a place in a run of fields. It is passed by value and starts at a constant
// place, which lets the compiler turn a list of fields into moves at fixed offsets.
type group struct {
	b      *[groupRoom]byte
	at     int
	saving bool
}

// direction has a function compiled once for each, without a branch for every field.
type (
	direction interface{ reading | writing }
	reading   [0]byte
	writing   [1]byte
)

func (k *codec) open() group { return group{k.window(), 0, k.saving} }

func (k *codec) window() *[groupRoom]byte {
	if k.saving {
		if cap(k.buf)-len(k.buf) < groupRoom {
			k.buf = slices.Grow(k.buf, groupRoom)
		}
		return (*[groupRoom]byte)(k.buf[len(k.buf):cap(k.buf)])
	}
	if cap(k.buf) >= groupRoom { // close finds out if the record's end was passed
		return (*[groupRoom]byte)(k.buf[:groupRoom])
	}
	copy(k.padded[:], k.buf)
	return &k.padded
}

func (k *codec) close(g group) {
	if k.saving {
		k.buf = k.buf[:len(k.buf)+g.at]
	} else {
		k.take(g.at)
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
		g.b[g.at] = uint8(*v)
	} else {
		*v = T(g.b[g.at])
	}
	return group{g.b, g.at + 1, g.saving}
}

func u16[T ~uint16](g group, v *T) group {
	if g.saving {
		binary.LittleEndian.PutUint16(g.b[g.at:], uint16(*v))
	} else {
		*v = T(binary.LittleEndian.Uint16(g.b[g.at:]))
	}
	return group{g.b, g.at + 2, g.saving}
}

func u32[T ~uint32](g group, v *T) group {
	if g.saving {
		binary.LittleEndian.PutUint32(g.b[g.at:], uint32(*v))
	} else {
		*v = T(binary.LittleEndian.Uint32(g.b[g.at:]))
	}
	return group{g.b, g.at + 4, g.saving}
}

func u64[T ~uint64 | ~int64](g group, v *T) group {
	if g.saving {
		binary.LittleEndian.PutUint64(g.b[g.at:], uint64(*v))
	} else {
		*v = T(binary.LittleEndian.Uint64(g.b[g.at:]))
	}
	return group{g.b, g.at + 8, g.saving}
}

func boolean(g group, v *bool) group {
	if !g.saving {
		*v = g.b[g.at] != 0
	} else if g.b[g.at] = 0; *v {
		g.b[g.at] = 1
	}
	return group{g.b, g.at + 1, g.saving}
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
		copy(g.b[g.at:][:len(v)], v)
	} else {
		copy(v, g.b[g.at:][:len(v)])
	}
	return group{g.b, g.at + len(v), g.saving}
}
