//go:build !unix

package stream

import (
	"errors"
	"fmt"
)

// MostOffered is zero, as there is no socket to lend.
const MostOffered = 0

var errNoSocket = fmt.Errorf("the connection is xdptcp's and has no descriptor: use Read and Write: %w", errors.ErrUnsupported)

// Offer fails.
func Offer([]byte, bool, func(uintptr) bool) (int, bool, error) { return 0, false, errNoSocket }

// Collect fails.
func Collect(func(uintptr) bool, func([]byte) error) (bool, error) { return false, errNoSocket }
