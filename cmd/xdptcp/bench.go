package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/xdptcp/xdptcp/bench"
	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/outfile"
	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/service"
)

func newBenchCommand() *cobra.Command { return new(benchFlags).command() }

func (f *benchFlags) command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "bench rr|cps|stream|hold --iface IF --target ADDR|URL [-c N] [-d D] [-R N] [--json]",
		Short: "Drive a TCP server with real connections",
		Long: "Generate load, print a line a second on stderr and then a summary on stdout.\n\n" +
			"  rr      requests on connections that are kept: HTTP/1.1, raw requests or echoes\n" +
			"  cps     connect, request, close\n" +
			"  stream  bulk data in either or both directions, or HTTP downloads\n" +
			"  hold    open connections and keep them",
		Example: "  xdptcp bench rr --iface eth0 --target 192.0.2.1:80 --connections 128 --duration 10s\n" +
			"  xdptcp bench rr --iface eth0 --target http://shop.example/cart -c 1k -R 50k -H 'Accept: text/html'\n" +
			"  xdptcp bench rr --iface eth0 --target 192.0.2.1:6379 --raw 'PING\\r\\n' --reply-until '\\r\\n' --pipeline 16\n" +
			"  xdptcp bench rr --iface eth0 --target 192.0.2.1:80 --search-p99 5ms --report search.html",
		ValidArgs:             []string{string(bench.RR), string(bench.CPS), string(bench.Stream), string(bench.Hold)},
		Args:                  cobra.ArbitraryArgs,
		DisableFlagsInUseLine: true,
		RunE: func(cmd *cobra.Command, args []string) error {
			if slices.ContainsFunc(args, func(arg string) bool { return strings.Contains(arg, ":") }) {
				return usage("a target needs its flag: give a mode, and --target before the address or URL")
			}
			if len(args) != 1 {
				return usage("give one mode: rr, cps, stream or hold")
			}
			if err := f.configure(bench.Mode(args[0])); err != nil {
				return usageError{err}
			}
			return f.run(cmd)
		},
	}
	f.addFlags(cmd)
	cmd.AddCommand(newMergeCommand())
	return cmd
}

func (f *benchFlags) run(cmd *cobra.Command) error {
	if f.config.Limits.Connections == 0 {
		f.config.Limits.Connections = max(2*f.load.Connections, 1<<20)
	}
	// Even the shortest request takes a chunk of 2 KiB, as does the backend's reply.
	if f.config.Limits.Memory == 0 && f.load.Mode == bench.RR {
		f.config.Limits.Memory = max(f.load.Connections*6<<10, 256<<20)
	}
	if err := f.output.check(); err != nil {
		return err
	}
	n, err := f.start(cmd)
	if err != nil {
		return err
	}
	defer n.close()
	for _, note := range slices.Concat(f.given.overridden(), f.notes, f.warnings) {
		n.log.Warn(note)
	}
	for _, address := range f.serveHTTP {
		if _, err := n.engine.Serve("tcp", address, f.configured(service.HTTP(int64(f.bodySize)))); err != nil {
			return err
		}
	}
	if err := n.awaitEngine(readyWithin); err != nil {
		return fmt.Errorf("nothing was measured, as the engine did not become ready: %w", err)
	}
	n.ready()
	f.load.Congestion, f.load.Logger = f.congestion, n.log
	f.load.Progress = func(i bench.Interval) { fmt.Fprintln(cmd.ErrOrStderr(), i) }
	result, err := bench.Run(n.stopping, n.engine, f.load)
	if result == nil {
		return err
	}
	result.Command = append([]string{"xdptcp", "bench", string(f.load.Mode)}, f.given.withoutSecrets()...)
	result.Host, _ = os.Hostname() // it is only a label
	result.Warnings = append(result.Warnings, f.warnings...)
	return errors.Join(err, f.output.write(cmd, result))
}

// benchOutput says how a result is written.
type benchOutput struct {
	asJSON bool
	report string
}

// reportMode lets a user's browser read what sudo wrote. A report holds no secrets.
const reportMode = 0o644

func (o *benchOutput) register(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&o.asJSON, "json", false, "write the result as one JSON object")
	cmd.Flags().StringVar(&o.report, "report", "", "write an HTML page with plots to `FILE`")
}

func cannotReport(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("cannot write the report: %w: give --report a path that this user can write", err)
}

// check comes before the run, which a wrong path would waste.
func (o *benchOutput) check() error {
	if o.report == "" {
		return nil
	}
	return cannotReport(outfile.Check(o.report))
}

func (o *benchOutput) write(cmd *cobra.Command, result *bench.Result) (err error) {
	if o.asJSON {
		err = json.NewEncoder(cmd.OutOrStdout()).Encode(result)
	} else {
		_, err = fmt.Fprint(cmd.OutOrStdout(), result)
	}
	if o.report == "" {
		return err
	}
	var page bytes.Buffer
	if pageErr := result.WriteHTML(&page); pageErr != nil {
		return errors.Join(err, pageErr)
	}
	return errors.Join(err, cannotReport(outfile.Write(o.report, reportMode, page.Bytes())))
}
