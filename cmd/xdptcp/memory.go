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
