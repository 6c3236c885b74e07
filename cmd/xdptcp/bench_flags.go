package main

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/xdptcp/xdptcp/bench"
	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/service"
)

// backendWait gives a balancer's health checks time to find the backend of --serve-http.
const backendWait = 30 * time.Second

type benchFlags struct {
	engineFlags
	load         bench.Config
	targets      []string
	locals       []netip.Prefix
	request      requestFlags
	requestsFile string
	serveHTTP    []string
	bodySize     int
	output       benchOutput

	given    givenFlags
	notes    []string // for the log
	warnings []string // for the result too
}

func (f *benchFlags) addFlags(cmd *cobra.Command) {
	f.bodySize = service.DefaultBodySize
	flags, load := cmd.Flags(), &f.load
	flags.Var(appending(&f.targets, "ADDR|URL", parseText), "target", "the server's host and port, or an http:// URL; may be repeated")
	flags.VarP(value(&load.Connections, "N", "128", parseScaledCount), "connections", "c", "connections open at once")
	flags.VarP(value(&load.Duration, "D", "10s", parsePeriod), "duration", "d", "how long to measure after the ramp, or each step or trial")
	flags.Var(value(&load.Ramp, "D", "", parsePeriod), "ramp", "first raise the rate, or else the connections, over this time")
	flags.VarP(value(&load.Rate, "N", "", parseRate), "rate", "R", "requests a second, with latency from when each was due (default: closed loop)")
	flags.Var(value(&load.Steps, "LIST", "", parseSteps), "steps", "rates in turn, as in 1k,2k,5k:30s or 10k..50k+10k")
	flags.Var(value(&load.SearchP99, "D", "", parseLatency), "search-p99", "search for the highest rate, up to --rate, whose p99 is within this")
	flags.Var(value(&load.SearchErrors, "SHARE", "", parseShare), "search-errors", "the errors that the search allows, as in 0.1% (default: none)")
	flags.Var(value(&load.InFlight, "N", "", parseScaledCount), "in-flight", "rr: limit outstanding requests and spread them over the connections")
	flags.Var(value(&load.Pipeline, "N", "1", parseScaledCount), "pipeline", "rr: requests outstanding on each connection")
	flags.Var(value(&load.PerConnection, "N", "", parseScaledCount), "requests-per-connection", "rr: replace a connection after so many requests")
	flags.Var(value(&load.Think, "D", "", parseLatency), "think", "rr: a connection pauses this long after its replies")
	flags.Var(value(&load.Timeout, "D", "5s", parsePeriod), "timeout", "for a connect or a reply")
	flags.StringVar(&load.Path, "path", "", "the `PATH` to request (default: the URL's, or /)")
	flags.StringVar(&load.Host, "host", "", "the `NAME` in the Host header (default: the target's)")
	f.request.register(flags)
	flags.Var(value(&f.requestsFile, "FILE", "", parseText), "requests", "weighted requests, one a line, as in: 70 GET /cart -H 'Accept: */*'")
	flags.Var(value(&load.EchoSize, "SIZE", "", parsePositiveSize), "echo-size", "send messages of this size to an echo server, instead of HTTP")
	flags.Var(value(&load.Direction, "WAY", "receive", oneOf(bench.Receive, bench.Send, bench.Both)), "direction", "stream: receive, send or both")
	flags.Var(appending(&f.locals, "IP|PREFIX", parseLocal), "local", "this host's addresses to dial from, for more ports; may be repeated")
	flags.Var(appending(&f.serveHTTP, "ADDR", parseListenAddress), "serve-http", "also be the backend, on this address")
	flags.Var(value(&f.bodySize, "SIZE", "2", parseSize), "http-size", "size of the backend's HTTP body")
	flags.Var(value(&load.Wait, "D", "", parseWait), "wait", "first wait up to this long for the targets to answer (default: 30s with --serve-http)")
	flags.Var(value(&load.StartAt, "TIME", "", parseStart), "start-at", "begin at a time such as 14:30:00 or 2030-01-02T14:30:00Z, with other hosts")
	f.output.register(cmd)
	f.register(cmd)
	f.given.follow(flags)
}

var (
	httpFlags = []string{"path", "host", "method", "header", "body", "body-file"}
	rawFlags  = []string{"raw", "reply-length", "reply-until", "reply-prefix"}
	sentFlags = slices.Concat(httpFlags, rawFlags, []string{"requests"})

	// flagModes has the flags that some modes have no use for.
	flagModes = []struct {
		flags []string
		modes []bench.Mode
	}{
		{[]string{"rate", "steps", "search-p99", "search-errors", "echo-size"}, []bench.Mode{bench.RR, bench.CPS}},
		{[]string{"in-flight", "pipeline", "requests-per-connection", "think"}, []bench.Mode{bench.RR}},
		{[]string{"direction"}, []bench.Mode{bench.Stream}},
		{sentFlags, []bench.Mode{bench.RR, bench.CPS, bench.Stream}},
	}

	// flagExcludes has the flags that leave others without effect.
	flagExcludes = []struct {
		flag   string
		others []string
	}{
		{"echo-size", sentFlags},
		{"requests", append([]string{"path", "method", "body", "body-file"}, rawFlags...)},
		{"raw", httpFlags},
		{"steps", []string{"rate", "search-p99"}},
	}

	// flagNeeds has the flags that have no effect without another.
	flagNeeds = [][2]string{
		{"search-errors", "search-p99"}, {"reply-length", "raw"}, {"reply-until", "raw"}, {"reply-prefix", "raw"},
		{"http-size", "serve-http"}, {"listen-on-all", "serve-http"}, {"max-half-open", "serve-http"},
	}
)

// findIgnored finds a flag that would have no effect.
func (f *benchFlags) findIgnored(given givenFlags) error {
	mode := f.load.Mode
	for _, rule := range flagModes {
		if name := given.first(rule.flags...); name != "" && !slices.Contains(rule.modes, mode) {
			modes := strings.ReplaceAll(strings.Trim(fmt.Sprint(rule.modes), "[]"), " ", " or ")
			return fmt.Errorf("--%s has no effect in %s: leave it out, or use %s", name, mode, modes)
		}
	}
	for _, rule := range flagExcludes {
		if name := given.first(rule.others...); name != "" && given.has(rule.flag) {
			return fmt.Errorf("--%s has no effect with --%s: leave one of them out", name, rule.flag)
		}
	}
	for _, rule := range flagNeeds {
		if given.has(rule[0]) && !given.has(rule[1]) {
			return fmt.Errorf("--%s has no effect without --%s: add that, or leave it out", rule[0], rule[1])
		}
	}
	if name := given.first(sentFlags...); name != "" && cmp.Or(f.load.Direction, bench.Receive) != bench.Receive {
		return fmt.Errorf("--%s has no effect with --direction %s, which sends plain data: leave the direction out, and upload with --body-file", name, f.load.Direction)
	}
	if steps := f.load.Steps; given.has("duration") && len(steps) > 0 && !slices.ContainsFunc(steps, func(s bench.Step) bool { return s.Duration == 0 }) {
		return errors.New("--duration has no effect, as each of the --steps has its own: leave it out")
	}
	return nil
}

// configure turns the flags into the run's configuration, and checks it.
func (f *benchFlags) configure(mode bench.Mode) (err error) {
	load := &f.load
	if load.Mode = mode; !slices.Contains([]bench.Mode{bench.RR, bench.CPS, bench.Stream, bench.Hold}, mode) {
		return fmt.Errorf("unknown mode %q: choose rr, cps, stream or hold, or merge", mode)
	}
	if err := f.findIgnored(f.given.withoutDefaults()); err != nil {
		return err
	}
	if err := f.findIgnored(f.given); err != nil {
		f.notes = append(f.notes, err.Error())
	}
	if load.Requests, err = f.requests(); err != nil {
		return err
	}
	if load.LocalAddresses, err = localAddresses(f.locals); err != nil {
		return err
	}
	if err := f.resolveTargets(); err != nil {
		return err
	}
	for _, ip := range load.LocalAddresses {
		if len(load.Targets) > 0 && !slices.ContainsFunc(load.Targets, func(t netip.AddrPort) bool { return t.Addr().Is4() == ip.Is4() }) {
			f.notes = append(f.notes, fmt.Sprintf("--local %v has no effect, as no target is of its family", ip))
			break
		}
	}
	if len(f.serveHTTP) > 0 && !f.given.has("wait") {
		load.Wait = backendWait
	}
	return load.Check()
}

func (f *benchFlags) requests() ([]bench.Request, error) {
	switch {
	case f.requestsFile != "":
		requests, err := readRequests(f.requestsFile, f.request.Header)
		if err == nil && requests[0].Raw != nil && f.given.has("host") {
			err = errors.New("--host has no effect on raw requests: leave it out")
		}
		return requests, err
	case f.given.without("path", "host").first(sentFlags...) == "": // those two are in the configuration
		return nil, nil
	}
	r, err := f.request.finish("")
	return []bench.Request{r}, err
}
