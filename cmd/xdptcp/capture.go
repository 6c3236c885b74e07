package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/outfile"
	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/pcapng"
	"github.com/xdptcp/xdptcp/internal/control"
)

type captureFlags struct {
	inspectFlags
	path              string
	count, snapLength int
}

func newCaptureCommand() *cobra.Command {
	var f captureFlags
	cmd := &cobra.Command{
		Use:   "capture -w FILE",
		Short: "Write a running engine's frames, in both directions, as pcapng",
		Long: "Capture until Ctrl-C, or until the engine stops. The engine never waits for the capture:\n" +
			"frames for which there was no room are counted as missed.",
		Example: "  xdptcp capture --iface eth0 --host 192.0.2.7 -w trouble.pcapng\n" +
			"  xdptcp capture --iface eth0 --port 80 -w - | tcpdump -nr -",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	f.register(cmd)
	cmd.Flags().StringVarP(&f.path, "write", "w", "", "the `FILE` to write, or - for standard output")
	cmd.Flags().VarP(value(&f.count, "N", "", parseCount), "count", "c", "stop after this many frames")
	cmd.Flags().VarP(value(&f.snapLength, "SIZE", "", parseSize), "snap-length", "s", "keep only so much of each frame (default: all)")
	return cmd
}

func isTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	if !ok {
		return false
	}
	_, err := unix.IoctlGetTermios(int(file.Fd()), unix.TCGETS)
	return err == nil
}

func (f *captureFlags) run(cmd *cobra.Command) error {
	out := cmd.OutOrStdout()
	if f.path == "" || f.path == "-" && isTerminal(out) {
		return usage("nowhere to write the capture: give -w FILE, or -w - and a pipe such as | tcpdump -nr -")
	}
	client, err := f.dial()
	if err != nil {
		return err
	}
	defer client.Close()
	if err := client.StartCapture(f.filter, f.snapLength); err != nil {
		return err
	}
	if f.path != "-" {
		file, err := outfile.Create(f.path, 0o600) // it will hold users' data
		if err != nil {
			return fmt.Errorf("cannot write the capture: choose another file: %w", err)
		}
		defer file.Close()
		out = file
	}
	ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal kills
	signal.Ignore(syscall.SIGPIPE)

	w, err := pcapng.NewWriter(out, f.iface, f.snapLength)
	if err != nil {
		return err
	}
	fmt.Fprintf(cmd.ErrOrStderr(), "capturing on %s\n", f.iface)
	err = client.ReadCapture(ctx, func(frames []control.Frame, missed uint64) error {
		if room := f.count - int(w.Written); f.count > 0 && len(frames) >= room {
			return cmp.Or(w.Write(frames[:room], missed), errEnough)
		}
		return w.Write(frames, missed)
	})
	if err == errEnough {
		err = nil
	}
	err = cmp.Or(err, w.Finish())
	fmt.Fprintf(cmd.ErrOrStderr(), "%d frames captured, %d missed\n", w.Written, w.Missed)
	if errors.Is(err, syscall.EPIPE) {
		return nil // the reader has seen what it wanted
	}
	return err
}

var errEnough = errors.New("the count is reached")
