package bpf

import "fmt"

// This file alone builds on every system, for engine.XDPMode.

// Mode says where in the receive path the program runs.
type Mode uint8

// The modes of attachment.
const (
	Auto    Mode = iota // Native if the driver allows, otherwise Generic
	Native              // in the driver
	Generic             // in the kernel's stack: slower, but on any interface
)

// String returns "auto", "native" or "generic".
func (m Mode) String() string {
	switch m {
	case Auto:
		return "auto"
	case Native:
		return "native"
	case Generic:
		return "generic"
	}
	return fmt.Sprintf("Mode(%d)", uint8(m))
}
