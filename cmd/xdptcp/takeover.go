package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/systemd"
	"github.com/xdptcp/xdptcp/engine"
)

// registerTakeover lets later runs of the same command take over from this one. The
// command sets the hooks of f.config.Takeover, and takes over before node.ready.
func (f *engineFlags) registerTakeover(cmd *cobra.Command) {
	f.config.Takeover.Program = "xdptcp " + cmd.Name()
	cmd.Flags().BoolVar(&f.config.Takeover.Inherit, "takeover", false,
		"take the connections over from the "+cmd.Name()+" that runs on the interface, if there is one")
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
