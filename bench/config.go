// Package bench is a load generator on the engine's handler API. It drives any
// TCP server with complete, real connections.
package bench

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"net/url"
	"slices"
	"time"

	"github.com/xdptcp/xdptcp/bench/internal/schedule"
	"github.com/xdptcp/xdptcp/engine"
)

// Mode is a kind of load.
type Mode string

// The modes.
const (
	RR     Mode = "rr"     // requests on connections that are kept
	CPS    Mode = "cps"    // connect, request, close
	Stream Mode = "stream" // bulk data
	Hold   Mode = "hold"   // open connections and keep them
)

// Direction says which way a [Stream] flows, as the generator sees it.
type Direction string

// The directions.
const (
	Receive Direction = "receive"
	Send    Direction = "send"
	Both    Direction = "both"
)

// Config describes a run. Only Targets is required.
type Config struct {
	Mode    Mode             // default RR
	Targets []netip.AddrPort // each gets the same share of the load

	// URLs is empty or has one for each target. It gives that target's HTTP
	// requests their host, their path, and a user for basic authentication.
	// What a URL leaves empty has its default.
	URLs []url.URL

	// LocalAddresses are dialled from in turn. Each allows some 36,000
	// connections to a target.
	LocalAddresses []netip.Addr

	Connections int           // open at once; default 128
	Duration    time.Duration // measured, after the ramp; default 10 s

	// Ramp is the time over which the rate rises or, without one, the
	// connections open. It is left out of rates and latencies.
	Ramp time.Duration

	// Rate fixes the requests a second, and latency then counts from when each
	// was due. Zero sends the next request when a reply is complete.
	Rate float64

	// Steps take the place of Rate and Duration. The ramp leads to the first.
	Steps []Step

	// SearchP99, if set, has Run make trials of Duration each, to find the highest
	// rate whose p99 is no longer and whose share of errors is at most
	// SearchErrors. Rate is then the highest to try.
	SearchP99    time.Duration
	SearchErrors float64

	// InFlight limits RR's outstanding requests, which then go round the
	// connections. Zero means as many as they can carry.
	InFlight int

	// These are for RR alone.
	Pipeline      int           // requests outstanding on a connection; default 1
	PerConnection int           // requests before a connection is replaced; default no limit
	Think         time.Duration // a connection's pause after its replies

	Timeout time.Duration // for a connect or a reply; default 5 s

	// EchoSize replaces HTTP by a message of this size that must come back.
	EchoSize   int
	Path, Host string // of the HTTP request; default "/" and the target

	// Requests are made in proportion to their weights; the default is one GET.
	// A Stream that receives repeats them if there are any, or a path or a host.
	Requests []Request

	Direction Direction // of a Stream; default Receive

	// Wait is how long the targets get to begin answering. They are probed until
	// then, and the probes are not measured.
	Wait time.Duration

	StartAt time.Time // default at once

	Congestion engine.Congestion // for what the generator sends

	// Progress, if set, is called once a second.
	Progress func(Interval)

	// Logger is told what Run waits for and how each trial went. Nil discards that.
	Logger *slog.Logger
}

// Step is a time at one fixed rate.
type Step struct {
	Rate     float64
	Duration time.Duration // default Config.Duration
}

const (
	maxEchoSize = 16 << 20
	maxRate     = 1e9
	maxSteps    = 256
	maxPipeline = 1 << 16
)

// Check returns what [Run] would refuse in the configuration.
func (c Config) Check() error {
	c.applyDefaults()
	switch {
	case !slices.Contains([]Mode{RR, CPS, Stream, Hold}, c.Mode):
		return fmt.Errorf("unknown mode %q: choose rr, cps, stream or hold", c.Mode)
	case !slices.Contains([]Direction{Receive, Send, Both}, c.Direction):
		return fmt.Errorf("unknown direction %q: choose receive, send or both", c.Direction)
	case len(c.Targets) == 0:
		return errors.New("no target: give an address such as 192.0.2.1:80")
	case len(c.URLs) > 0 && len(c.URLs) != len(c.Targets):
		return errors.New("the URLs do not match the targets: give one for each, or none")
	case min(c.Connections, c.InFlight, c.EchoSize, c.Pipeline, c.PerConnection) < 0 ||
		min(c.Duration, c.Ramp, c.Timeout, c.Think, c.Wait, c.SearchP99) < 0:
		return errors.New("a count or duration is negative: give one above zero")
	case !(c.Rate >= 0 && c.Rate <= maxRate):
		return errors.New("the rate is not possible: give requests a second, up to a billion, or zero for a closed loop")
	case c.Connections < len(c.Targets):
		return fmt.Errorf("%d connections cannot reach %d targets: give at least one for each", c.Connections, len(c.Targets))
	case c.EchoSize > maxEchoSize:
		return errors.New("the echo size is above 16 MiB: use stream mode for bulk data")
	case !c.Mode.timesRequests() && (c.fixedRate() || c.SearchP99 > 0 || c.EchoSize > 0):
		return fmt.Errorf("%s has no rate of requests: leave out the rate and echo size, and pace it with a ramp", c.Mode)
	case c.Mode != RR && c.InFlight > 0:
		return errors.New("only rr limits requests in flight: leave that out, and set the connections")
	case c.Mode != RR && (c.Pipeline > 1 || c.PerConnection > 0 || c.Think > 0):
		return errors.New("only rr has pipelining, think time and a number of requests for each connection: use rr")
	case c.Pipeline > maxPipeline:
		return fmt.Errorf("the pipeline is too deep: give at most %d", maxPipeline)
	case c.PerConnection > 0 && c.Pipeline > c.PerConnection:
		return errors.New("the pipeline is deeper than a connection has requests: shorten it, or allow more requests")
	}
	for _, t := range c.Targets {
		if len(c.LocalAddresses) > 0 && len(c.localsFor(t)) == 0 {
			return fmt.Errorf("no local address is of the family of %v: add one", t)
		}
	}
	return cmp.Or(c.checkPace(), c.checkRequests())
}

func (c *Config) checkPace() error {
	switch {
	case len(c.Steps) > 0 && (c.Rate > 0 || c.SearchP99 > 0):
		return errors.New("steps set the rates themselves: leave out the rate and the search")
	case len(c.Steps) > maxSteps:
		return fmt.Errorf("there are too many steps: give at most %d", maxSteps)
	case slices.ContainsFunc(c.Steps, func(s Step) bool { return !(s.Rate > 0 && s.Rate <= maxRate) || s.Duration < 0 }):
		return errors.New("a step is not possible: give it a rate and a duration above zero")
	case !(c.SearchErrors >= 0 && c.SearchErrors < 1) || c.SearchErrors > 0 && c.SearchP99 == 0:
		return errors.New("the search is not possible: give a p99, and a share of errors below 100%")
	}
	return nil
}

func (c *Config) applyDefaults() {
	c.Mode, c.Direction = cmp.Or(c.Mode, RR), cmp.Or(c.Direction, Receive)
	c.Connections, c.Pipeline = cmp.Or(c.Connections, 128), cmp.Or(c.Pipeline, 1)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	c.Duration, c.Timeout = cmp.Or(c.Duration, 10*time.Second), cmp.Or(c.Timeout, 5*time.Second)
}

func (c *Config) localsFor(target netip.AddrPort) []netip.Addr {
	return slices.DeleteFunc(slices.Clone(c.LocalAddresses), func(a netip.Addr) bool {
		return a.Unmap().Is4() != target.Addr().Unmap().Is4()
	})
}

func (c *Config) fixedRate() bool { return c.Rate > 0 || len(c.Steps) > 0 }

// timesRequests reports whether latencies are those of requests, and not of connects.
func (m Mode) timesRequests() bool { return m == RR || m == CPS }

// schedule returns nil for a closed loop.
func (c *Config) schedule() *schedule.Schedule {
	if !c.fixedRate() {
		return nil
	}
	s := schedule.New(c.Ramp)
	if c.Rate > 0 {
		s.Add(c.Rate, c.Duration)
	}
	for _, step := range c.Steps {
		s.Add(step.Rate, cmp.Or(step.Duration, c.Duration))
	}
	return s
}

// length returns the time from the start to the end, with the ramp.
func (c *Config) length() time.Duration {
	if len(c.Steps) > 0 {
		return c.schedule().End(len(c.Steps) - 1)
	}
	return c.Ramp + c.Duration
}
