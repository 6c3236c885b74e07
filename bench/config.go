// Package bench is a load generator on the engine's handler API. It drives any
// TCP server with complete, real connections.
package bench

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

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
	Mode    Mode // default RR
	Targets []netip.AddrPort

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

	// InFlight limits RR's outstanding requests, which then go round the
	// connections. Zero means one on each.
	InFlight int

	Timeout time.Duration // for a connect or a reply; default 5 s

	// EchoSize replaces HTTP by a message of this size that must come back.
	EchoSize   int
	Path, Host string // of the HTTP request; default "/" and the target

	Direction Direction // default Receive

	Congestion engine.Congestion // for what the generator sends

	// Progress, if set, is called once a second.
	Progress func(Interval)
}

const maxEchoSize = 16 << 20

// Check returns what [Run] would refuse in the configuration.
func (c Config) Check() error {
	c.applyDefaults()
	requests := c.Mode == RR || c.Mode == CPS
	switch {
	case !slices.Contains([]Mode{RR, CPS, Stream, Hold}, c.Mode):
		return fmt.Errorf("unknown mode %q: choose rr, cps, stream or hold", c.Mode)
	case !slices.Contains([]Direction{Receive, Send, Both}, c.Direction):
		return fmt.Errorf("unknown direction %q: choose receive, send or both", c.Direction)
	case len(c.Targets) == 0:
		return errors.New("no target: give an address such as 192.0.2.1:80")
	case min(c.Connections, c.InFlight, c.EchoSize) < 0 || min(c.Duration, c.Ramp, c.Timeout) < 0:
		return errors.New("a count or duration is negative: give one above zero")
	case !(c.Rate >= 0) || math.IsInf(c.Rate, 0):
		return errors.New("the rate is not possible: give requests a second, or zero for a closed loop")
	case c.Connections < len(c.Targets):
		return fmt.Errorf("%d connections cannot reach %d targets: give at least one for each", c.Connections, len(c.Targets))
	case c.EchoSize > maxEchoSize:
		return errors.New("the echo size is above 16 MiB: use stream mode for bulk data")
	case !requests && (c.Rate > 0 || c.EchoSize > 0):
		return fmt.Errorf("%s makes no requests: leave out the rate and echo size, and pace it with a ramp", c.Mode)
	case c.Mode != RR && c.InFlight > 0:
		return errors.New("only rr limits requests in flight: leave that out, and set the connections")
	case !strings.HasPrefix(c.Path, "/") || strings.ContainsFunc(c.Path+c.Host, func(r rune) bool { return r <= ' ' || r > '~' }):
		return errors.New("the path or host cannot go in a request: start the path with /, and percent-encode spaces")
	}
	for _, t := range c.Targets {
		if len(c.LocalAddresses) > 0 && len(c.localsFor(t)) == 0 {
			return fmt.Errorf("no local address is of the family of %v: add one", t)
		}
	}
	return nil
}

func (c *Config) applyDefaults() {
	c.Mode, c.Direction, c.Path = cmp.Or(c.Mode, RR), cmp.Or(c.Direction, Receive), cmp.Or(c.Path, "/")
	c.Connections = cmp.Or(c.Connections, 128)
	c.Duration, c.Timeout = cmp.Or(c.Duration, 10*time.Second), cmp.Or(c.Timeout, 5*time.Second)
}

func (c *Config) localsFor(target netip.AddrPort) []netip.Addr {
	return slices.DeleteFunc(slices.Clone(c.LocalAddresses), func(a netip.Addr) bool {
		return a.Unmap().Is4() != target.Addr().Unmap().Is4()
	})
}

// request returns what is sent to a target, or nil if nothing is.
func (c *Config) request(target netip.AddrPort) []byte {
	switch {
	case c.Mode == Stream || c.Mode == Hold:
		return nil
	case c.EchoSize > 0:
		message := make([]byte, c.EchoSize)
		for i := range message {
			message[i] = byte(i % 251)
		}
		return message
	}
	closing := ""
	if c.Mode == CPS {
		closing = "Connection: close\r\n" // the server closes first, so no local port waits in TIME-WAIT
	}
	return fmt.Appendf(nil, "GET %s HTTP/1.1\r\nHost: %s\r\n%s\r\n", c.Path, cmp.Or(c.Host, target.String()), closing)
}

// dueAfter returns when the nth request of the run is due.
func (c *Config) dueAfter(n uint64) time.Duration {
	seconds, ramp := float64(n)/c.Rate, c.Ramp.Seconds()
	if seconds < ramp/2 {
		seconds = math.Sqrt(2 * seconds * ramp)
	} else {
		seconds += ramp / 2
	}
	return time.Duration(min(seconds, 1e9) * float64(time.Second))
}

// dueBefore returns the number of requests that are due before a time.
func (c *Config) dueBefore(t time.Duration) uint64 {
	seconds, ramp := t.Seconds(), c.Ramp.Seconds()
	if seconds < ramp {
		return uint64(math.Ceil(c.Rate * seconds * seconds / (2 * ramp)))
	}
	return uint64(math.Ceil(c.Rate * (seconds - ramp/2)))
}
