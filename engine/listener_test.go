package engine_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

func TestPortsAreSharedWithTheKernelAsBetweenSockets(t *testing.T) {
	r := newRig(t)
	ln := r.listen()
	address := fmt.Sprint(":", portOf(ln))
	_, err := r.Listen("tcp4", address)
	r.wantOpError(err, "listen", syscall.EADDRINUSE)
	_, err = r.Server.Listen("tcp", address)
	r.wantOpError(err, "listen", syscall.EADDRINUSE)

	r.must(ln.Close())
	_, err = ln.Accept()
	r.wantOpError(err, "accept", net.ErrClosed)
	r.wantOpError(ln.Close(), "close", net.ErrClosed)
	kernel, err := r.Server.Listen("tcp", address)
	r.must(err)
	defer kernel.Close()
	_, err = r.Listen("tcp", address)
	r.wantOpError(err, "listen", syscall.EADDRINUSE)
	go echoAll(kernel)
	enginetest.VerifyEcho(t, r.kernelDial(portOf(ln)), 1000)
}

func TestListenersComeAndGoUnderTheirConnections(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		var open []net.Conn
		for range 10 {
			ln, err := r.Listen("tcp", ":7")
			r.must(err)
			go echoAll(ln)
			open = append(open, r.kernelDial(7))
			for _, c := range open {
				r.write(c, "ping")
				r.expect(c, "ping")
			}
			r.must(ln.Close())
			_, err = r.Client.Dial("tcp", r.near(7))
			r.wantOpError(err, "dial", syscall.ECONNREFUSED)
		}
	})
}

func TestFullAcceptQueueIsCountedAndRecovers(t *testing.T) {
	r := newRig(t)
	ln, err := r.ListenWith("tcp", ":0", engine.ListenConfig{Backlog: 2})
	r.must(err)
	r.kernelDial(portOf(ln))
	second := r.kernelDial(portOf(ln))
	enginetest.Eventually(t, "the queue is full", func() bool { return r.Stats().Accepted == 2 })
	third := make(chan error)
	go func() {
		c, err := r.Client.Dial("tcp", r.near(portOf(ln)))
		if third <- err; err == nil {
			c.Close()
		}
	}()
	enginetest.Eventually(t, "a SYN is dropped", func() bool { return r.Stats().Dropped > 0 })
	r.keep(ln.Accept())
	r.must(<-third, ln.Close())
	r.wantOpError(readError(second), "read", syscall.ECONNRESET)
}

func resolverOf(ips ...netip.Addr) *net.Resolver {
	return labtest.Resolver(func() ([]netip.Addr, bool) { return ips, true })
}

func TestDialFallsBackThroughANamesAddresses(t *testing.T) {
	r := newRig(t)
	ln, err := r.Client.Listen("tcp", ":80")
	r.must(err)
	defer ln.Close()
	go echoAll(ln)
	silent4, silent6 := r.Client.IPv4.Next(), r.Client.IPv6.Next()
	for _, c := range []struct {
		network string
		ips     []netip.Addr
		want    netip.Addr
	}{
		{"tcp", []netip.Addr{silent4, silent4.Next(), r.Client.IPv6}, r.Client.IPv6},
		{"tcp", []netip.Addr{silent6, r.Client.IPv4}, r.Client.IPv4},
		{"tcp4", r.Client.IPs(), r.Client.IPv4},
		{"tcp6", r.Client.IPs(), r.Client.IPv6},
	} {
		conn := r.keep(r.DialWith(t.Context(), c.network, "app.test.:http", engine.DialConfig{Resolver: resolverOf(c.ips...)}))
		if got := conn.RemoteAddr().(*net.TCPAddr).AddrPort(); got != netip.AddrPortFrom(c.want, 80) {
			t.Errorf("%s to %v: reached %v", c.network, c.ips, got)
		}
		enginetest.VerifyEcho(t, conn, 1000)
	}
	_, err = r.DialWith(t.Context(), "tcp", "app.test.:80", engine.DialConfig{Resolver: resolverOf()})
	if dnsErr, ok := errors.AsType[*net.DNSError](err); !ok || !dnsErr.IsNotFound {
		t.Errorf("a name without addresses: %v", err)
	}
}

func TestDialChoosesItsLocalAddressAndOptions(t *testing.T) {
	r := newRig(t)
	ln := r.kernelListen()
	go func() {
		for c, err := ln.Accept(); err == nil; c, err = ln.Accept() {
			_, _ = io.WriteString(c, c.RemoteAddr().String())
		}
	}()
	local := netip.MustParseAddrPort("198.18.0.9:2000")
	cfg := engine.DialConfig{DialOptions: engine.DialOptions{Local: local}, Options: engine.Options{RequestECN: true}}
	dial := func() (net.Conn, error) { return r.DialWith(t.Context(), "tcp", r.far(portOf(ln)), cfg) }
	_, err := dial()
	r.wantOpError(err, "dial", syscall.EADDRNOTAVAIL)

	r.must(r.Server.Netlink.AddrAdd(r.Server.Link(), &netlink.Addr{IPNet: netlink.NewIPNet(local.Addr().AsSlice())}))
	var c net.Conn
	enginetest.Eventually(t, "the engine has the address", func() bool { c, err = dial(); return err == nil })
	r.expect(r.keep(c, err), local.String())
	if st, _ := c.(*engine.TCPConn).Status(); !st.ECN {
		t.Error("ECN was not agreed")
	}
	_, err = dial()
	r.wantOpError(err, "dial", syscall.EADDRINUSE)
}

func TestRemovedAddressKeepsItsConnectionsAndTakesNoMore(t *testing.T) {
	r := newRig(t)
	ln := r.listen()
	go echoAll(ln)
	open := r.kernelDial(portOf(ln))
	r.write(open, "before")
	r.expect(open, "before")
	r.must(r.Server.Netlink.AddrDel(r.Server.Link(), &netlink.Addr{IPNet: &net.IPNet{IP: r.Server.IPv4.AsSlice(), Mask: net.CIDRMask(24, 32)}}),
		r.Client.Netlink.NeighSet(&netlink.Neigh{LinkIndex: r.Client.Index, IP: r.Server.IPv4.AsSlice(), HardwareAddr: r.Server.MAC, State: netlink.NUD_PERMANENT}))
	enginetest.Eventually(t, "SYNs are steered and dropped", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
		defer cancel()
		before := r.Stats().Dropped
		c, err := r.Client.DialContext(ctx, "tcp", r.near(portOf(ln)))
		if err == nil {
			c.Close()
		}
		return err != nil && r.Stats().Dropped > before
	})
	enginetest.VerifyEcho(t, open, 1000)
}
