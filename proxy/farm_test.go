package proxy

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/xdptcp/xdptcp/engine"
	inmemory "github.com/xdptcp/xdptcp/engine/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
)

// farm is a proxy with two workers at 198.18.0.1 and .5, on a link in memory. Its
// backends are at FAR4, and its clients there or at 198.18.0.3.
type farm struct {
	*rig
	peers *engine.Engine
}

func newFarm(t *testing.T) *farm {
	t.Helper()
	return newFarmOn(t, new(inmemory.Network))
}

func newFarmOn(t *testing.T, link *inmemory.Network) *farm {
	t.Helper()
	t.Parallel()
	f := &farm{rig: &rig{t: t, registry: prometheus.NewRegistry()}}
	f.engine = link.Open(t, engine.Config{CPUs: []int{0, 1}}, "198.18.0.1", "198.18.0.5")
	f.peers = link.Open(t, engine.Config{}, "198.18.0.2", "198.18.0.3")
	return f
}

func (f *farm) serve(port int, handle func(net.Conn)) (stop func()) {
	f.t.Helper()
	ln, err := f.peers.Listen("tcp", fmt.Sprint(":", port))
	f.must(err)
	go func() {
		for c, err := ln.Accept(); err == nil; c, err = ln.Accept() {
			go func() { defer c.Close(); handle(c) }()
		}
	}()
	return func() { ln.Close() }
}

// letter starts the backend a, b or c at port 1, 2 or 3. It says its name and then echoes.
func (f *farm) letter(port int) (stop func()) {
	return f.serve(port, func(c net.Conn) {
		fmt.Fprintf(c, "%c", 'a'+port-1)
		_, _ = io.Copy(c, c)
	})
}

func (f *farm) letters(n int) {
	for i := range n {
		f.letter(i + 1)
	}
}

// health answers HTTP checks with a status that the test sets.
func (f *farm) health(port int, first int32) *atomic.Int32 {
	status := new(atomic.Int32)
	status.Store(first)
	f.serve(port, func(c net.Conn) {
		_, _ = c.Read(make([]byte, 1000))
		fmt.Fprintf(c, "HTTP/1.1 %d X\r\n\r\n", status.Load())
	})
	return status
}

// connect returns nil if the client is turned away in or right after the handshake.
func (f *farm) connect(from, to string) *engine.TCPConn {
	local := engine.DialOptions{Local: netip.AddrPortFrom(netip.MustParseAddr(from), 0)}
	c, err := f.peers.DialWith(f.t.Context(), "tcp", to, engine.DialConfig{DialOptions: local})
	if err != nil {
		return nil
	}
	_ = c.SetDeadline(time.Now().Add(enginetest.Patience))
	return c.(*engine.TCPConn)
}

func (f *farm) client() *engine.TCPConn { return f.connect("198.18.0.2", "198.18.0.1:80") }

// reached returns the name of the backend, or "-" if the client was turned away.
func reached(c *engine.TCPConn) string {
	if c == nil {
		return "-"
	}
	name := make([]byte, 1)
	if _, err := c.Read(name); errors.Is(err, syscall.ECONNRESET) {
		return "-"
	} else if err != nil {
		return err.Error()
	}
	return string(name)
}

// want opens a client for each letter, and leaves them open.
func (f *farm) want(letters string) (open []*engine.TCPConn) {
	f.t.Helper()
	var got strings.Builder
	for range letters {
		open = append(open, f.client())
		got.WriteString(reached(open[len(open)-1]))
	}
	if got.String() != letters {
		f.t.Fatalf("clients reached %s, want %s", &got, letters)
	}
	return open
}

func (f *farm) backends() []BackendStatus {
	f.t.Helper()
	var s Status
	enginetest.Eventually(f.t, "there is a status", func() bool {
		var err error
		s, err = f.proxy.Status()
		return err == nil
	})
	return s.Pools[0].Backends
}

// awaitHealth waits for states that checks have confirmed.
func (f *farm) awaitHealth(states ...string) {
	f.t.Helper()
	enginetest.Eventually(f.t, fmt.Sprint("the backends are ", states), func() bool {
		for i, b := range f.backends() {
			if b.Health != states[i] || b.LastCheck == nil && (b.Health == healthUp || b.Health == healthDown) {
				return false
			}
		}
		return true
	})
}
