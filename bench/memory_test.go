package bench

import (
	"bufio"
	"io"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	memory "github.com/xdptcp/xdptcp/engine/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
)

const moment = 100 * time.Millisecond

// pair is a generator with two workers and a server, joined in memory.
type pair struct {
	t                 *testing.T
	generator, server *engine.Engine
}

func newPairAlone(t *testing.T, cfg engine.Config) *pair {
	network := new(memory.Network)
	return &pair{t, network.Open(t, cfg, "198.18.0.2"), network.Open(t, engine.Config{}, "198.18.0.1")}
}

func newPair(t *testing.T) *pair {
	t.Parallel()
	return newPairAlone(t, engine.Config{CPUs: []int{0, 1}})
}

func (p *pair) listen() (net.Listener, []netip.AddrPort) {
	ln, err := p.server.Listen("tcp", "198.18.0.1:0")
	if err != nil {
		p.t.Fatal(err)
	}
	return ln, []netip.AddrPort{netip.MustParseAddrPort(ln.Addr().String())}
}

func (p *pair) serve(handle func(net.Conn)) []netip.AddrPort {
	ln, targets := p.listen()
	go func() {
		for c, err := ln.Accept(); err == nil; c, err = ln.Accept() {
			go func() { defer c.Close(); handle(c) }()
		}
	}()
	return targets
}

var closedPort = []netip.AddrPort{netip.MustParseAddrPort("198.18.0.1:1")}

const (
	okReply      = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
	closingReply = "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 2\r\n\r\nok"
)

// replying answers a connection's nth request, counted from 1, and closes only after the client.
func replying(reply func(n int) string) func(net.Conn) {
	return func(c net.Conn) {
		for n, lines := 0, bufio.NewScanner(c); lines.Scan(); {
			if lines.Text() != "" {
				continue
			}
			n++
			text := reply(n)
			if _, _ = io.WriteString(c, text); text == closingReply {
				_ = c.(*engine.TCPConn).CloseWrite()
				_, _ = io.Copy(io.Discard, c)
				return
			}
		}
	}
}

func after(delay time.Duration, text string) func(net.Conn) {
	return replying(func(int) string { time.Sleep(delay); return text })
}

func (p *pair) try(cfg Config) (*Result, error) {
	p.t.Helper()
	if cfg.Timeout == 0 {
		cfg.Timeout = enginetest.Patience
	}
	result, err := Run(p.t.Context(), p.generator, cfg)
	if result == nil {
		p.t.Fatal(err)
	}
	if wrong := result.check(); wrong != nil {
		p.t.Errorf("%v:\n%v", wrong, result)
	}
	return result, err
}

// run expects a run without errors.
func (p *pair) run(cfg Config) *Result {
	p.t.Helper()
	result, err := p.try(cfg)
	if err != nil || result.Errors > 0 {
		p.t.Fatalf("%v:\n%v", err, result)
	}
	return result
}

func wantLimit(t *testing.T, result *Result, why limit) {
	t.Helper()
	if !slices.Contains(result.LimitedBy, limitNames[why]) {
		t.Errorf("%s is not named as a limit:\n%v", limitNames[why], result)
	}
}
