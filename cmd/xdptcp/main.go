// Command xdptcp serves, balances and generates TCP traffic on AF_XDP.
package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/relaunch"
	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/status"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

func main() { os.Exit(run(os.Args[1:], os.Stdout, os.Stderr)) }

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "xdptcp",
		Short:         "TCP on AF_XDP: servers, a load balancer and a load generator",
		Version:       readBuild().String(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetVersionTemplate("{{.Version}}\n")
	root.AddCommand(
		newBenchCommand(),
		newDemoCommand(),
		newProxyCommand(),
		newImportCommand(),
		newServeCommand(),
		newDoctorCommand(),
		newStatusCommand(),
		newBackendCommand(),
		newUpgradeCommand(),
		newConnsCommand(),
		newCaptureCommand(),
		newVersionCommand(),
	)
	return root
}

// run returns the exit status.
func run(args []string, stdout, stderr io.Writer) int {
	root := newRootCommand()
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)
	began := false
	onRun(root, func() { began = true })

	cmd, err := root.ExecuteC()
	if err == nil {
		return 0
	}
	line := status.Printable(strings.Join(strings.Fields(err.Error()), " "))
	relaunch.Fail(line)
	if _, wrongUsage := errors.AsType[usageError](err); began && !wrongUsage {
		fmt.Fprintf(stderr, "xdptcp: %s\n", line)
		return exitFailure
	}
	fmt.Fprintf(stderr, "xdptcp: %s (see %s --help)\n", line, cmd.CommandPath())
	return exitUsage
}

// onRun has f called before any command's own code. Errors until then are cobra's
// complaints about the command line.
func onRun(cmd *cobra.Command, f func()) {
	if runE := cmd.RunE; runE != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			f()
			return runE(cmd, args)
		}
	}
	for _, sub := range cmd.Commands() {
		onRun(sub, f)
	}
}

// usageError is a mistake on the command line that a command finds itself.
type usageError struct{ error }

func usage(text string) error { return usageError{errors.New(text)} }
