package ports

import "sync/atomic"

// Set is a set of ports. Its methods are safe for concurrent use.
type Set [1 << 16 / 64]atomic.Uint64

// Has reports whether the port is in the set.
func (s *Set) Has(port uint16) bool { return s[port/64].Load()>>(port%64)&1 != 0 }

// Add puts the port in the set.
func (s *Set) Add(port uint16) { s[port/64].Or(1 << (port % 64)) }

// Remove takes the port out of the set.
func (s *Set) Remove(port uint16) { s[port/64].And(^(1 << (port % 64))) }
