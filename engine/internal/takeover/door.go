package takeover

import (
	"errors"
	"net"
	"sync/atomic"
)

// Door is where a successor finds an engine: an abstract unix socket, which belongs
// to the network namespace and goes with the process. Anyone may take any name, so
// the name ends in a random part and both sides check who the other is.
type Door struct {
	Name      string // the same for an engine and its successors
	Interface string // if the kernel has it
	Index     int
}

func (d Door) prefix() string { return "@xdptcp-takeover/" + d.Name + "/" }

// ErrNotOffered follows the name of something that has an interface but no door.
var ErrNotOffered = errors.New("is of a release from before takeovers, or has not opted in to them, and keeps running")

// UnverifiedError says that a process of another user claims to be the engine. As
// anybody can, that explains an interface that is busy, but must not keep one from use.
type UnverifiedError struct{ error }

// Listener is an open door.
type Listener struct{ socket *net.UnixListener }

// Close ends Accept.
func (l *Listener) Close() { l.socket.Close() }

// Step names a point in a takeover, for the tests that fail there.
type Step string

// AtStep is called, if a test has set it, when a process comes to a step.
var AtStep atomic.Pointer[func(Step)]

// Reach says that the process has come to a step.
func Reach(step Step) {
	if f := AtStep.Load(); f != nil {
		(*f)(step)
	}
}

// BindAnew has a successor behave as before Linux 6.4, if a test has set it.
var BindAnew atomic.Bool
