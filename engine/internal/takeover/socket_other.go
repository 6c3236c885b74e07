//go:build !linux

package takeover

import (
	"errors"
	"fmt"
	"net"
	"time"
)

var errNeedsLinux = fmt.Errorf("a takeover needs Linux: %w", errors.ErrUnsupported)

func duplicate(int, int) (int, error)                { return -1, errNeedsLinux }
func closeAll([]int)                                 {}
func sendFiles(*net.UnixConn, []int) error           { return errNeedsLinux }
func receiveFiles(*net.UnixConn, int) ([]int, error) { return nil, errNeedsLinux }

// Listen returns no listener, as no successor can come.
func (Door) Listen() (*Listener, error) { return nil, nil }

// Accept finds no caller.
func (*Listener) Accept() (*Channel, bool) { return nil, false }

// Knock fails.
func (Door) Knock() (*Channel, error) { return nil, errNeedsLinux }

// Branch fails.
func (*Channel) Branch(*Writer) (*Channel, error) { return nil, errNeedsLinux }

// TakeBranch fails.
func (*Channel) TakeBranch(*Reader) (*Channel, error) { return nil, errNeedsLinux }

// AwaitClose has nobody to wait for.
func (*Channel) AwaitClose(time.Duration) bool { return true }

// MakeRoom does nothing.
func (*Channel) MakeRoom(int) {}

// MachineTime is zero.
func MachineTime() time.Duration { return 0 }
