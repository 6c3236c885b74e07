package nic

import (
	"encoding/binary"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/seg"
)

// RSS predicts the queue on which a device receives a TCP flow. Flow steering,
// hashing of other fields and drivers' quirks can all prove it wrong, so only
// speed may depend on it.
type RSS struct {
	Key       []byte
	Table     []uint32 // queues, indexed by the hash
	Transform Transform

	// sums holds the hash of each value of each input byte. Toeplitz is
	// linear, so an input's hash is the XOR of those of its bytes.
	sums [maxHashInput][256]uint32
}

// Transform is applied to the addresses and ports before hashing, to give both
// directions of a flow one queue.
type Transform uint8

// The values of input_xfrm in linux/ethtool.h.
const (
	NoTransform Transform = iota
	SymmetricXOR
	SymmetricORXOR
)

const maxHashInput = 2*16 + 2*2

// NewRSS prepares Toeplitz hashing with a key and a table that is not empty.
func NewRSS(key []byte, table []uint32, transform Transform) *RSS {
	r := &RSS{Key: key, Table: table, Transform: transform}
	var padded [maxHashInput + 8]byte
	copy(padded[:], key)
	for i := range r.sums {
		window := binary.BigEndian.Uint64(padded[i:])
		for bit := range 8 {
			// The input's lowest bit takes the key from 7 bits in.
			part := uint32(window >> (25 + bit))
			for lower := range 1 << bit {
				r.sums[i][1<<bit|lower] = part ^ r.sums[i][lower]
			}
		}
	}
	return r
}

// Queue returns the queue for an incoming flow, whose source is the peer.
func (r *RSS) Queue(flow *seg.Flow) int {
	return int(r.Table[r.hash(flow)%uint32(len(r.Table))])
}

func (r *RSS) hash(flow *seg.Flow) uint32 {
	src, dst := flow.Src[:], flow.Dst[:]
	if flow.Src.Is4() {
		src, dst = src[12:], dst[12:]
	}
	var ports [4]byte
	binary.BigEndian.PutUint16(ports[:], flow.SrcPort)
	binary.BigEndian.PutUint16(ports[2:], flow.DstPort)
	return r.hashPair(0, src, dst) ^ r.hashPair(2*len(src), ports[:2], ports[2:])
}

// hashPair hashes a source and a destination field that start at offset.
func (r *RSS) hashPair(offset int, src, dst []byte) (sum uint32) {
	for i, s := range src {
		d := dst[i]
		switch r.Transform {
		case SymmetricXOR:
			s, d = s^d, s^d
		case SymmetricORXOR:
			s, d = s|d, s^d
		case NoTransform:
		}
		sum ^= r.sums[offset+i][s] ^ r.sums[offset+len(src)+i][d]
	}
	return sum
}

// Offsets in struct ethtool_rxfh, which the table and then the key follow.
const (
	rxfhTableSize = 8
	rxfhKeySize   = 12
	rxfhFunction  = 16
	rxfhTransform = 17
	rxfhLen       = 24

	hashToeplitz = 1
)

// readRSS asks for the sizes, and then for that much.
func readRSS(ethtool func([]byte) error) (*RSS, error) {
	sizes := make([]byte, rxfhLen)
	native.PutUint32(sizes, unix.ETHTOOL_GRSSH)
	if err := ethtool(sizes); err != nil {
		return nil, err
	}
	entries, keyLen := int(native.Uint32(sizes[rxfhTableSize:])), int(native.Uint32(sizes[rxfhKeySize:]))
	if entries == 0 || keyLen == 0 {
		return nil, errors.New("the driver reports no RSS key or table")
	}
	reply := make([]byte, rxfhLen+4*entries+keyLen)
	copy(reply, sizes[:rxfhFunction])
	if err := ethtool(reply); err != nil {
		return nil, err
	}
	function, transform := reply[rxfhFunction], Transform(reply[rxfhTransform])
	if function != hashToeplitz || transform > SymmetricORXOR {
		return nil, fmt.Errorf("unknown RSS hash function %#x or transform %#x", function, transform)
	}
	table := make([]uint32, entries)
	for i := range table {
		table[i] = native.Uint32(reply[rxfhLen+4*i:])
	}
	return NewRSS(reply[rxfhLen+4*entries:], table, transform), nil
}
