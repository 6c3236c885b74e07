// Package balance builds the tables from which backends are chosen in one step.
package balance

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"math/bits"
	"net/netip"
	"slices"
)

// Member is a backend with a weight above zero.
type Member struct {
	Addr   netip.AddrPort
	Weight int
}

// Cycle holds indexes of members.
type Cycle []uint32

// RoundRobin returns one cycle, in which each member's turns are evenly spaced.
func RoundRobin(members []Member) Cycle {
	unit := 0
	for _, m := range members {
		for rest := m.Weight; rest != 0; {
			unit, rest = rest, unit%rest
		}
	}
	type turn struct {
		at     float64
		member uint32
	}
	var turns []turn
	for i, m := range members {
		for k := 0; k < m.Weight; k += unit {
			turns = append(turns, turn{(float64(k) + float64(unit)/2) / float64(m.Weight), uint32(i)})
		}
	}
	slices.SortStableFunc(turns, func(a, b turn) int { return cmp.Compare(a.at, b.at) })
	table := make(Cycle, len(turns))
	for i, t := range turns {
		table[i] = t.member
	}
	return table
}

// maglevSize is prime. Like the hashes below it must never change, or nodes of
// different releases would disagree.
const maglevSize = 65537

// Lookup is a Maglev table. Its entries have no more bits than the members' indexes need.
type Lookup struct {
	width  int
	packed []byte // with room to read a word at the last entry
}

func (t *Lookup) set(entry, member int) {
	word := t.packed[entry*t.width/8:]
	binary.LittleEndian.PutUint32(word, binary.LittleEndian.Uint32(word)|uint32(member)<<(entry*t.width%8))
}

func (t *Lookup) at(entry int) int {
	return int(binary.LittleEndian.Uint32(t.packed[entry*t.width/8:])>>(entry*t.width%8)) & (1<<t.width - 1)
}

// Maglev returns the lookup table of Maglev hashing (Eisenbud et al., NSDI 2016).
// It depends on the members' order, so they must be sorted.
func Maglev(members []Member) *Lookup {
	width := bits.Len(uint(max(len(members), 1) - 1))
	table := &Lookup{width, make([]byte, maglevSize*width/8+4)}
	if width == 0 {
		return table
	}
	type walk struct{ at, skip, credit int }
	walks, heaviest := make([]walk, len(members)), 0
	for i, m := range members {
		sum := sha256.Sum256([]byte(m.Addr.String()))
		walks[i].at = int(binary.BigEndian.Uint64(sum[:]) % maglevSize)
		walks[i].skip = int(binary.BigEndian.Uint64(sum[8:])%(maglevSize-1)) + 1
		heaviest = max(heaviest, m.Weight)
	}
	var taken [maglevSize]bool
	for filled, i := 0, 0; filled < maglevSize; i++ {
		if i == len(members) {
			i = 0
		}
		w := &walks[i]
		if w.credit += members[i].Weight; w.credit < heaviest {
			continue
		}
		w.credit -= heaviest
		for taken[w.at] {
			if w.at += w.skip; w.at >= maglevSize {
				w.at -= maglevSize
			}
		}
		taken[w.at] = true
		table.set(w.at, i)
		filled++
	}
	return table
}

// For returns a client's member in a Maglev table.
func (t *Lookup) For(client netip.Addr) int {
	b := client.As16()
	return t.at(int(mix(mix(binary.BigEndian.Uint64(b[:]))^binary.BigEndian.Uint64(b[8:])) % maglevSize))
}

// mix is the output function of SplitMix64.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
