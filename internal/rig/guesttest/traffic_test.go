package guesttest

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
)

// flows is enough connections to use every queue and every member, nearly always.
const flows = 8

func at(ip netip.Addr, port uint16) string { return netip.AddrPortFrom(ip, port).String() }

// dial connects the host's kernel to an address until the test ends.
func dial(t *testing.T, from *lab.Host, ip netip.Addr, port uint16) net.Conn {
	t.Helper()
	c, err := from.Dial("tcp", at(ip, port))
	must(t, err)
	t.Cleanup(func() { c.Close() })
	must(t, c.SetDeadline(time.Now().Add(enginetest.Patience)))
	return c
}

// verifyEcho has the client's kernel check an echo of size bytes over each IP version.
func verifyEcho(t *testing.T, p *lab.Pair, size int64) {
	t.Helper()
	for _, ip := range p.Server.IPs() {
		enginetest.VerifyEcho(t, dial(t, p.Client, ip, echoPort), size)
	}
}

// ping waits until an unfragmented packet with size bytes of data is answered.
func ping(t *testing.T, p *lab.Pair, size string) {
	t.Helper()
	eventually(t, "a ping is answered", func() bool {
		_, err := p.Client.Run("ping", "-c1", "-W1", "-Mdo", "-s", size, p.Server.IPv4.String())
		return err == nil
	})
}

// verifyFlows checks many echoes at once.
func verifyFlows(t *testing.T, p *lab.Pair) {
	t.Helper()
	errs := make([]error, flows)
	var running sync.WaitGroup
	for i := range flows {
		c := dial(t, p.Client, p.Server.IPs()[i%2], echoPort)
		running.Go(func() { errs[i] = enginetest.CheckEcho(c, 16<<10) })
	}
	running.Wait()
	must(t, errors.Join(errs...))
}

// kernelBackends has the host's kernel echo, and returns the proxy's flags for that.
func kernelBackends(t *testing.T, h *lab.Host) (flags string) {
	t.Helper()
	for _, ip := range h.IPs() {
		ln, err := h.Listen("tcp", at(ip, 0))
		must(t, err)
		t.Cleanup(func() { ln.Close() })
		go func() {
			for c, err := ln.Accept(); err == nil; c, err = ln.Accept() {
				go func() {
					defer c.Close()
					_, _ = io.Copy(struct{ io.Writer }{c}, struct{ io.Reader }{c}) // the client checks
				}()
			}
		}()
		flags += " --backend " + ln.Addr().String()
	}
	return flags
}

// load is connections that keep echoing verified data.
type load struct {
	t        *testing.T
	rounds   [flows / 2]atomic.Int64
	failure  atomic.Pointer[error]
	stopping atomic.Bool
	running  sync.WaitGroup
}

func startLoad(t *testing.T, p *lab.Pair) *load {
	t.Helper()
	l := &load{t: t}
	t.Cleanup(l.running.Wait) // after the connections have been closed
	for i := range l.rounds {
		c := dial(t, p.Client, p.Server.IPs()[i%2], echoPort)
		l.running.Go(func() {
			// The pause leaves the emulated CPUs time for the test's own commands.
			for ; !l.stopping.Load(); time.Sleep(50 * time.Millisecond) {
				if err := echoOnce(c); err != nil {
					l.failure.Store(&err)
					return
				}
				l.rounds[i].Add(1)
			}
			c.Close()
		})
	}
	l.survives("its start")
	return l
}

func echoOnce(c net.Conn) error {
	const size = 4000
	err := c.SetDeadline(time.Now().Add(enginetest.Patience))
	if err == nil {
		_, err = io.Copy(c, enginetest.Stream(size))
	}
	if err != nil {
		return err
	}
	return enginetest.CheckStream(io.LimitReader(c, size), size)
}

// survives waits until each connection has made a whole round that began after the event.
func (l *load) survives(event string) {
	l.t.Helper()
	defer func(began time.Time) { l.t.Logf("echoing %.1f s after %s", time.Since(began).Seconds(), event) }(time.Now())
	var before [len(l.rounds)]int64
	for i := range before {
		before[i] = l.rounds[i].Load()
	}
	for i := range before {
		eventually(l.t, fmt.Sprintf("connection %d echoes after %s", i, event), func() bool {
			if err := l.failure.Load(); err != nil {
				l.t.Fatalf("after %s: %v", event, *err)
			}
			return l.rounds[i].Load() >= before[i]+2
		})
	}
}

func (l *load) stop() {
	l.t.Helper()
	l.stopping.Store(true)
	l.running.Wait()
	if err := l.failure.Load(); err != nil {
		l.t.Fatal(*err)
	}
}

// upload sends size bytes to the discard service, and returns how long it took to have them all.
func upload(t *testing.T, p *lab.Pair, size int) time.Duration {
	t.Helper()
	c, began := dial(t, p.Client, p.Server.IPv4, discardPort).(*net.TCPConn), time.Now()
	_, err := c.Write(make([]byte, size))
	must(t, err)
	must(t, c.CloseWrite())
	_, err = io.Copy(io.Discard, c)
	must(t, err)
	return time.Since(began)
}
