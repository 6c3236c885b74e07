// Command compare measures xdptcp beside its peers in alternating rounds, with
// the server on one CPU and the generator on another, and prints medians,
// spreads and ratios. It is what make bench runs.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net/netip"
	"os"
	"os/signal"
	"regexp"
	"syscall"
	"time"
)

type options struct {
	scenarios, contenders *regexp.Regexp
	rounds                int
	duration              time.Duration
	xdptcp, baseline      string
	serverCPU, clientCPU  int
	chart, perf           string

	// Between two machines.
	iface, remote, remoteIface string
	target                     netip.Addr
	locals                     []string
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	var err error
	switch command := append(os.Args, "")[1]; command {
	case "serve":
		err = serve(ctx, os.Args[2:])
	case busyRole:
		err = loadBusy(ctx, os.Args[2:])
	case "stream":
		err = stream(ctx, os.Args[2:])
	default:
		err = compare(ctx, parseOptions())
	}
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "compare:", err)
		os.Exit(1)
	}
}

func parseOptions() *options {
	everything := regexp.MustCompile("")
	o := &options{scenarios: everything, contenders: everything}
	pattern := func(to **regexp.Regexp) func(string) error {
		return func(text string) (err error) { *to, err = regexp.Compile("^(" + text + ")$"); return err }
	}
	flag.Func("run", "only the scenarios that match this `pattern`", pattern(&o.scenarios))
	flag.Func("only", "only the contenders that match this `pattern`", pattern(&o.contenders))
	flag.IntVar(&o.rounds, "rounds", 5, "rounds in which each contender runs once")
	flag.DurationVar(&o.duration, "duration", 2*time.Second, "measured time of each run")
	flag.StringVar(&o.xdptcp, "xdptcp", "bin/xdptcp", "the `binary` to measure, and the generator")
	flag.StringVar(&o.baseline, "baseline", "", "another xdptcp `binary` to serve beside it; with a compare of that version in its directory, also as a library")
	flag.IntVar(&o.serverCPU, "server-cpu", 0, "the server's CPU")
	flag.IntVar(&o.clientCPU, "client-cpu", 1, "the generator's CPU")
	flag.StringVar(&o.chart, "chart", "", "write a bar chart to this SVG `file`")
	flag.StringVar(&o.perf, "perf", "", "record both CPUs with perf during each run, into this `directory`")
	flag.StringVar(&o.iface, "iface", "", "generate on this `interface`, instead of in private namespaces")
	flag.TextVar(&o.target, "target", netip.Addr{}, "with -iface: the other machine's `address`")
	flag.StringVar(&o.remote, "remote", "", "with -iface: the `command` that runs a program there as root, such as \"ssh root@server\"")
	flag.StringVar(&o.remoteIface, "remote-iface", "", "with -iface: the other machine's `interface`")
	flag.Func("local", "with -iface: an `address` of this machine; give the main one first, and four for 100,000 connections",
		func(text string) error { o.locals = append(o.locals, text); return nil })
	flag.Parse()
	return o
}

func compare(ctx context.Context, o *options) error {
	if o.rounds < 1 {
		return errors.New("no rounds to run: give -rounds of 1 or more")
	}
	bed, err := newTestbed(o)
	if err != nil {
		return err
	}
	defer bed.close()
	var outcomes []*outcome
	for _, s := range allScenarios() {
		if !o.scenarios.MatchString(s.name) {
			continue
		}
		out, err := bed.play(ctx, s)
		if err != nil {
			return fmt.Errorf("%s: %w", s.name, err)
		}
		out.print(os.Stdout)
		outcomes = append(outcomes, out)
	}
	if len(outcomes) == 0 {
		return errors.New("no scenario matches: see docs/performance.md for their names")
	}
	if o.chart == "" {
		return nil
	}
	return os.WriteFile(o.chart, chart(outcomes), 0o644)
}
