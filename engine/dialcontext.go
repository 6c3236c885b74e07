package engine

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"
)

// fallbackDelay is how long one address has before the next is tried beside it,
// as in package net (RFC 8305 §5).
const fallbackDelay = 300 * time.Millisecond

// DialConfig holds the options of [Engine.DialWith]. The zero value works.
type DialConfig struct {
	DialOptions

	// Options are what the connection starts with. If KeepAlive is zero it is
	// on, every 15 seconds, as in package net; a negative Idle keeps it off.
	Options Options

	// Resolver looks names up, through the kernel's stack. Nil is
	// [net.DefaultResolver].
	Resolver *net.Resolver
}

// DialContext is [net.Dialer.DialContext] on the engine, for "tcp", "tcp4" or
// "tcp6". It returns a [*TCPConn], and fires the DNS and connect events of an
// [net/http/httptrace.ClientTrace] in ctx.
func (e *Engine) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	return e.DialWith(ctx, network, address, DialConfig{})
}

// DialWith is DialContext with options.
func (e *Engine) DialWith(ctx context.Context, network, address string, cfg DialConfig) (net.Conn, error) {
	remotes, err := cfg.resolve(lookupContext(ctx), network, address)
	if err != nil {
		return nil, &net.OpError{Op: "dial", Net: network, Err: err}
	}
	return e.race(ctx, network, remotes, &cfg)
}

// resolve returns the addresses in the resolver's order, but with the families
// taking turns.
func (cfg *DialConfig) resolve(ctx context.Context, network, address string) ([]netip.AddrPort, error) {
	if _, err := familyOf(network); err != nil {
		return nil, err
	}
	if address == "" {
		return nil, errors.New("missing address")
	}
	resolver := cmp.Or(cfg.Resolver, net.DefaultResolver)
	host, service, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	port, err := resolver.LookupPort(ctx, network, service)
	if err != nil {
		return nil, err
	}
	if host == "" { // this machine, as in package net
		if host = "127.0.0.1"; network == "tcp6" || cfg.Local.Addr().Unmap().Is6() {
			host = "::1"
		}
	}
	ips, err := lookUp(ctx, resolver, network, host)
	if err != nil {
		return nil, err
	}
	var families [2][]netip.AddrPort
	for _, ip := range ips {
		local, family := cfg.Local.Addr().Unmap(), 0
		if ip = ip.Unmap(); ip.Is4() != ips[0].Unmap().Is4() {
			family = 1
		}
		if network == "tcp4" && !ip.Is4() || network == "tcp6" && ip.Is4() {
			continue
		}
		if !local.IsValid() || local.IsUnspecified() || local.Is4() == ip.Is4() {
			families[family] = append(families[family], netip.AddrPortFrom(ip, uint16(port)))
		}
	}
	remotes := families[0]
	for i, remote := range families[1] {
		remotes = slices.Insert(remotes, min(2*i+1, len(remotes)), remote)
	}
	if len(remotes) == 0 {
		return nil, &net.AddrError{Err: "no suitable address found", Addr: host}
	}
	return remotes, nil
}

// lookUp keeps zones, which LookupNetIP drops, unless that would ask a name server
// about a family that is not wanted.
func lookUp(ctx context.Context, r *net.Resolver, network, host string) ([]netip.Addr, error) {
	if network != "tcp" && !strings.Contains(host, "%") {
		return r.LookupNetIP(ctx, strings.Replace(network, "tcp", "ip", 1), host)
	}
	found, err := r.LookupIPAddr(ctx, host)
	var ips []netip.Addr
	for _, a := range found {
		ip, _ := netip.AddrFromSlice(a.IP) // it has 4 or 16 bytes
		ips = append(ips, ip.WithZone(a.Zone))
	}
	return ips, err
}

// race starts the next address when one fails or has had its time, and returns
// the first connection, or the first error if there is none.
func (e *Engine) race(ctx context.Context, network string, remotes []netip.AddrPort, cfg *DialConfig) (net.Conn, error) {
	if len(remotes) == 1 {
		return e.dialTraced(ctx, network, remotes[0], cfg)
	}
	type outcome struct {
		conn net.Conn
		err  error
	}
	ctx, cancel := context.WithCancel(ctx)
	outcomes, running := make(chan outcome), 0
	defer func() {
		for cancel(); running > 0; running-- {
			if loser := <-outcomes; loser.err == nil {
				loser.conn.Close()
			}
		}
	}()
	var firstErr error
	for len(remotes) > 0 || running > 0 {
		var fallback <-chan time.Time
		if len(remotes) > 0 {
			go func(remote netip.AddrPort) {
				conn, err := e.dialTraced(ctx, network, remote, cfg)
				outcomes <- outcome{conn, err}
			}(remotes[0])
			remotes, running, fallback = remotes[1:], running+1, time.After(fallbackDelay)
		}
		select {
		case <-fallback:
		case o := <-outcomes:
			if running--; o.err == nil {
				return o.conn, nil
			}
			firstErr = cmp.Or(firstErr, o.err)
		}
	}
	return nil, firstErr
}

// dialAddr takes the workers in turn. Each has its own share of the local ports.
func (e *Engine) dialAddr(ctx context.Context, network string, remote netip.AddrPort, cfg *DialConfig) (net.Conn, error) {
	first := e.dials.Add(1)
	err := cmp.Or(e.checkZone(cfg.Local.Addr(), syscall.EADDRNOTAVAIL), e.checkZone(remote.Addr(), syscall.ENETUNREACH), errNoPorts)
	for i := uint32(0); int(i) < len(e.workers) && err == errNoPorts; i++ {
		c := newTCPConn(e.workers[(first+i)%uint32(len(e.workers))], network)
		if err = c.dial(ctx, remote, cfg); err == nil {
			return c, nil
		}
	}
	opErr := &net.OpError{Op: "dial", Net: network, Addr: net.TCPAddrFromAddrPort(remote), Err: asKernelError("connect", err)}
	if cfg.Local.IsValid() {
		opErr.Source = net.TCPAddrFromAddrPort(cfg.Local)
	}
	return nil, opErr
}

func (c *TCPConn) dial(ctx context.Context, remote netip.AddrPort, cfg *DialConfig) error {
	if ctx.Err() != nil {
		return contextError(ctx)
	}
	outcome := make(chan error, 1)
	c.dialling = outcome
	if err := c.worker.Do(func() { c.beginDial(remote, cfg) }); err != nil {
		return err
	}
	select {
	case err := <-outcome:
		return err
	case <-ctx.Done():
		_ = c.worker.Do(func() { _ = c.conn.Abort() }) // a stopping worker does so by itself
		return contextError(ctx)
	}
}

func (c *TCPConn) beginDial(remote netip.AddrPort, cfg *DialConfig) {
	s := c.worker.useStreams()
	h := &s.dialler[0]
	if cfg.Options.RequestECN {
		h = &s.dialler[1]
	}
	conn, err := c.worker.Dial(remote, h, cfg.DialOptions)
	if err == nil {
		s.adopt(c, conn, 0)
		err = conn.SetOptions(withGoKeepAlive(cfg.Options))
	}
	if err != nil {
		c.reportDial(err)
		_ = conn.Abort() // if there is one
	}
}

// dialTimeout matches both errors that callers test for, as package net's does.
type dialTimeout struct{}

func (dialTimeout) Error() string   { return "i/o timeout" }
func (dialTimeout) Timeout() bool   { return true }
func (dialTimeout) Temporary() bool { return true }

func (dialTimeout) Is(err error) bool {
	return err == context.DeadlineExceeded || err == os.ErrDeadlineExceeded
}

// dialCanceled has the text of package net's.
type dialCanceled struct{}

func (dialCanceled) Error() string     { return "operation was canceled" }
func (dialCanceled) Is(err error) bool { return err == context.Canceled }

func contextError(ctx context.Context) error {
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return dialTimeout{}
	}
	return dialCanceled{}
}
