package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/xdptcp/xdptcp/bench"
	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/service"
)

type benchFlags struct {
	engineFlags
	load      bench.Config
	serveHTTP []string
	bodySize  int
	asJSON    bool
	report    string
}

func newBenchCommand() *cobra.Command {
	f := benchFlags{bodySize: service.DefaultBodySize}
	cmd := &cobra.Command{
		Use:   "bench rr|cps|stream|hold --iface IF --target ADDR [--connections N] [--duration D] [--json]",
		Short: "Drive a TCP server with real connections",
		Long: "Generate load, print a line a second on stderr and then a summary on stdout.\n\n" +
			"  rr      requests on connections that are kept: HTTP/1.1, or echoes with --echo-size\n" +
			"  cps     connect, request, close\n" +
			"  stream  bulk data in either or both directions\n" +
			"  hold    open connections and keep them",
		Example:               "  xdptcp bench rr --iface eth0 --target 192.0.2.1:80 --connections 128 --duration 10s",
		ValidArgs:             []string{string(bench.RR), string(bench.CPS), string(bench.Stream), string(bench.Hold)},
		DisableFlagsInUseLine: true,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) != 1 {
				return usage("give one mode: rr, cps, stream or hold")
			}
			f.load.Mode = bench.Mode(args[0])
			return f.run(cmd)
		},
	}
	flags, load := cmd.Flags(), &f.load
	flags.Var(appending(&load.Targets, "ADDR", parseTarget), "target", "the server's host and port; may be repeated")
	flags.Var(value(&load.Connections, "N", "128", parseCount), "connections", "connections open at once")
	flags.Var(value(&load.Duration, "D", "10s", parsePeriod), "duration", "how long to measure, after the ramp")
	flags.Var(value(&load.Ramp, "D", "", parsePeriod), "ramp", "first raise the rate, or else the connections, over this time")
	flags.Float64Var(&load.Rate, "rate", 0, "send `N` requests a second and count latency from when each was due (default: closed loop)")
	flags.Var(value(&load.InFlight, "N", "", parseCount), "in-flight", "rr: limit outstanding requests and spread them over the connections")
	flags.Var(value(&load.Timeout, "D", "5s", parsePeriod), "timeout", "for a connect or a reply")
	flags.Var(value(&load.EchoSize, "SIZE", "", parsePositiveSize), "echo-size", "send messages of this size to an echo server, instead of HTTP")
	flags.StringVar(&load.Path, "path", "/", "the `PATH` to request")
	flags.StringVar(&load.Host, "host", "", "the `NAME` in the Host header (default: the target's address)")
	flags.Var(value(&load.Direction, "WAY", "receive", oneOf(bench.Receive, bench.Send, bench.Both)), "direction", "stream: receive, send or both")
	flags.Var(appending(&load.LocalAddresses, "IP", netip.ParseAddr), "local", "one of this host's addresses to dial from; repeat it for more ports")
	flags.Var(appending(&f.serveHTTP, "ADDR", parseListenAddress), "serve-http", "also be the backend, on this address")
	flags.Var(value(&f.bodySize, "SIZE", "2", parseSize), "http-size", "size of the backend's HTTP body")
	flags.BoolVar(&f.asJSON, "json", false, "write the result as one JSON object")
	flags.StringVar(&f.report, "report", "", "write an HTML page with plots to `FILE`")
	f.register(cmd)
	return cmd
}

func parsePeriod(text string) (time.Duration, error) {
	d, err := time.ParseDuration(text)
	if err != nil || d <= 0 {
		return 0, errors.New("give a duration such as 500ms, 30s or 5m")
	}
	return d, nil
}

func parseTarget(text string) (netip.AddrPort, error) {
	resolved, err := net.ResolveTCPAddr("tcp", text)
	if err != nil || resolved.IP == nil || resolved.Port == 0 {
		return netip.AddrPort{}, errors.New("give a host that resolves and a port, such as 192.0.2.1:80 or [2001:db8::1]:80")
	}
	return netip.AddrPortFrom(resolved.AddrPort().Addr().Unmap(), uint16(resolved.Port)), nil
}

func (f *benchFlags) run(cmd *cobra.Command) error {
	if err := f.load.Check(); err != nil {
		return usageError{err}
	}
	if f.config.Limits.Connections == 0 {
		f.config.Limits.Connections = max(2*f.load.Connections, 1<<20)
	}
	// Even the shortest request takes a chunk of 2 KiB, as does the backend's reply.
	if f.config.Limits.Memory == 0 && f.load.Mode == bench.RR {
		f.config.Limits.Memory = max(f.load.Connections*6<<10, 256<<20)
	}
	n, err := f.start(cmd)
	if err != nil {
		return err
	}
	defer n.close()
	for _, address := range f.serveHTTP {
		if _, err := n.engine.Serve("tcp", address, f.configured(service.HTTP(int64(f.bodySize)))); err != nil {
			return err
		}
	}
	var report *os.File
	if f.report != "" { // before the run, which a wrong path would waste
		if report, err = os.Create(f.report); err != nil {
			return fmt.Errorf("cannot write the report: %w: give --report a path that this user can write", err)
		}
		defer report.Close()
	}
	if err := n.awaitEngine(readyWithin); err != nil {
		return fmt.Errorf("nothing was measured, as the engine did not become ready: %w", err)
	}
	n.ready()
	f.load.Congestion = f.congestion
	f.load.Progress = func(i bench.Interval) { fmt.Fprintln(cmd.ErrOrStderr(), i) }
	result, err := bench.Run(n.stopping, n.engine, f.load)
	if result == nil {
		return err
	}
	var printErr, reportErr error
	if f.asJSON {
		printErr = json.NewEncoder(cmd.OutOrStdout()).Encode(result)
	} else {
		_, printErr = fmt.Fprint(cmd.OutOrStdout(), result)
	}
	if report != nil {
		reportErr = errors.Join(result.WriteHTML(report), report.Close())
	}
	return errors.Join(err, printErr, reportErr)
}
