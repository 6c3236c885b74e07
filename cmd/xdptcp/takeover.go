package main

import (
	"errors"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/systemd"
	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/tcb"
)

// registerTakeover lets later runs of the same command take over from this one. The
// command sets the hooks of f.config.Takeover, and takes over before node.ready.
func (f *engineFlags) registerTakeover(cmd *cobra.Command) {
	f.config.Takeover.Program = "xdptcp " + cmd.Name()
	cmd.Flags().BoolVar(&f.config.Takeover.Inherit, "takeover", false,
		"take the connections over from the "+cmd.Name()+" that runs on the interface, if there is one")
}

// stopBeforeTakeover is for a signal, and reports whether the predecessor still serves. It
// then goes on doing so: to take over and drain would leave nobody serving.
func (n *node) stopBeforeTakeover() bool {
	waiting := errors.Is(n.engine.Ready(), syscall.EAGAIN)
	if waiting {
		n.stoppedEarly.Store(true)
		n.engine.Close()
	}
	return waiting
}

var errStoppedEarly = errors.New("stopped by a signal before the takeover: the running process goes on")

var limitFlags = strings.NewReplacer(
	"Limits.Connections", "--max-connections", "Limits.HalfOpen", "--max-half-open", "Limits.TimeWait", "--max-time-wait",
	"Limits.Orphans", "--max-orphans", "Limits.Memory", "--max-memory", "Limits.OutOfOrder", "--max-out-of-order",
	"Limits.ReceiveBuffer", "--max-receive-buffer")

// startFailure puts an error from before node.ready in the command's terms.
func (n *node) startFailure(err error) error {
	switch {
	case n.stoppedEarly.Load():
		return errStoppedEarly
	case errors.Is(err, tcb.ErrResources):
		return errors.New(limitFlags.Replace(err.Error()))
	}
	return err
}

// successor returns nil unless another process has taken over.
func (n *node) successor() *engine.TakenOverError {
	by, _ := errors.AsType[*engine.TakenOverError](n.engine.Err())
	return by
}

// leaveToSuccessor reports whether there is one. Under NotifyAccess=main only this
// process can name the next, whose own word that it is ready may have come too early.
func (n *node) leaveToSuccessor() bool {
	by := n.successor()
	if by != nil && by.PID != 0 {
		n.nameSuccessor.Do(func() { n.notify(systemd.MainProcess(by.PID)) })
	}
	return by != nil
}
