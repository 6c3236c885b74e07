package main

import (
	"os"
	"runtime/debug"
)

// gcPercent replaces Go's 100, at which garbage may double the resident size. The
// heap is mostly buffers without pointers, so collecting it more often costs little.
const gcPercent = 25

func limitGarbage() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
}

// keepGarbage turns the collector off. What a takeover restores would set it off, and it
// would find nothing and lengthen the pause.
func keepGarbage() (undo func()) {
	percent := debug.SetGCPercent(-1)
	return func() { debug.SetGCPercent(percent) }
}
