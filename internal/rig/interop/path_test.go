package interop

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

// path has the engine, beside a kernel, on one side of the router and a kernel
// alone on the other.
type path struct {
	*lab.Routed
	engine *engine.Engine
}

func newPath(t testing.TB) *path {
	t.Helper()
	labtest.Need(t, "nft")
	r := labtest.Routed(t, lab.Options{})
	return &path{r, enginetest.Open(t, r.Server, engine.Config{})}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// using has a kernel socket use Linux's version of the algorithm.
func using(a engine.Congestion) func(_, _ string, c syscall.RawConn) error {
	return func(_, _ string, c syscall.RawConn) (err error) {
		if err := c.Control(func(fd uintptr) {
			err = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, a.String())
		}); err != nil {
			return err
		}
		return err
	}
}

func kernelDial(h *lab.Host, to netip.AddrPort) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(context.Background(), enginetest.Patience)
	defer cancel()
	return h.DialWith(ctx, net.Dialer{Control: using(engine.CUBIC)}, "tcp", to.String())
}

// kernelServe runs serve for each connection until the test ends.
func kernelServe(t testing.TB, h *lab.Host, a engine.Congestion, serve func(net.Conn)) (port uint16) {
	t.Helper()
	var ln net.Listener
	must(t, h.Do(func() (err error) {
		config := net.ListenConfig{Control: using(a)}
		config.SetMultipathTCP(false)
		ln, err = config.Listen(context.Background(), "tcp", ":0")
		return err
	}))
	t.Cleanup(func() { ln.Close() })
	go func() {
		for c, err := ln.Accept(); err == nil; c, err = ln.Accept() {
			go func() { defer c.Close(); serve(c) }()
		}
	}()
	return uint16(ln.Addr().(*net.TCPAddr).Port)
}

// echoAsServer has a kernel client check the engine's echo.
func (p *path) echoAsServer(t *testing.T, family int, size int64) {
	s, err := p.engine.Serve("tcp", ":0", enginetest.Echo)
	must(t, err)
	c, err := kernelDial(p.Client, netip.AddrPortFrom(p.Server.IPs()[family], s.Addr().Port()))
	must(t, err)
	enginetest.VerifyEcho(t, c, size)
}

// echoAsClient has the engine check a kernel server's echo.
func (p *path) echoAsClient(t *testing.T, family int, size int64) {
	port := kernelServe(t, p.Client, engine.CUBIC, func(c net.Conn) { _, _ = io.Copy(c, c) })
	stream, err := io.ReadAll(enginetest.Stream(size))
	must(t, err)
	unsent, done := stream, make(chan error, 2)
	var echoed []byte
	send := func(c engine.Conn) {
		n, _ := c.Send(unsent)
		if unsent = unsent[n:]; len(unsent) == 0 {
			_ = c.CloseWrite()
		}
	}
	h := &engine.Handler{
		// The handshake's last ACK goes alone, or a black hole would swallow it and
		// leave the kernel with a timeout of seconds.
		OnOpen:  func(c engine.Conn) { _ = c.SetTimer(time.Millisecond) },
		OnTimer: send, OnWritable: send,
		OnData:  func(_ engine.Conn, data []byte) int { echoed = append(echoed, data...); return len(data) },
		OnClose: func(_ engine.Conn, err error) { done <- err },
	}
	w := p.engine.Workers()[0]
	must(t, w.Do(func() {
		if _, err := w.Dial(netip.AddrPortFrom(p.Client.IPs()[family], port), h, engine.DialOptions{}); err != nil {
			done <- err
		}
	}))
	select {
	case err := <-done:
		must(t, err)
	case <-time.After(enginetest.Patience):
		t.Fatal("the transfer has stalled")
	}
	if !bytes.Equal(echoed, stream) {
		t.Fatalf("the %d bytes echoed are not the %d sent", len(echoed), size)
	}
}

// inEachRole runs a transfer as client and as server, over IPv4 and IPv6.
func inEachRole(t *testing.T, size int64, prepare, check func(*testing.T, *path)) {
	for role, transfer := range map[string]func(*path, *testing.T, int, int64){
		"server": (*path).echoAsServer, "client": (*path).echoAsClient,
	} {
		for family, name := range []string{"IPv4", "IPv6"} {
			t.Run(fmt.Sprintf("%s,%s", role, name), func(t *testing.T) {
				t.Parallel()
				p := newPath(t)
				prepare(t, p)
				transfer(p, t, family, size)
				check(t, p)
			})
		}
	}
}
