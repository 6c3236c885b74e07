package proxy

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/vishvananda/netlink"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

// rig is a proxy with two workers, if there are two CPUs. Its clients and
// backends are kernel sockets in the other namespace.
type rig struct {
	*lab.Pair
	t        *testing.T
	engine   *engine.Engine
	proxy    *Proxy
	registry *prometheus.Registry
	resolver *net.Resolver
	log      labtest.Output
}

func newRig(t *testing.T) *rig {
	t.Helper()
	t.Parallel()
	return newRigAlone(t, 2)
}

func newRigAlone(t *testing.T, queues int) *rig {
	t.Helper()
	return &rig{Pair: labtest.Pair(t, lab.Options{Queues: queues}), t: t, registry: prometheus.NewRegistry()}
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// expand replaces FAR4 and FAR6 by the other namespace's addresses, and OWN4 by the proxy's.
func (r *rig) expand(text string) string {
	if r.Pair == nil {
		return strings.ReplaceAll(text, "FAR4", "198.18.0.2")
	}
	return strings.NewReplacer("FAR4", r.Client.IPv4.String(), "FAR6", "["+r.Client.IPv6.String()+"]", "OWN4", r.Server.IPv4.String()).Replace(text)
}

// file is a configuration with a frontend "f" on port 80 and its pool "p".
func file(frontend, pool string) string {
	return "[frontend.f]\nlisten = ':80'\npool = 'p'\n" + frontend + "\n[pool.p]\n" + pool + "\n"
}

func (r *rig) parse(text string) *Config {
	r.t.Helper()
	cfg, err := Parse("test.toml", []byte("version = 1\n"+r.expand(text)))
	r.must(err)
	return cfg
}

func (r *rig) start(text string) {
	r.t.Helper()
	if r.engine == nil {
		r.engine = enginetest.Open(r.t, r.Server, engine.Config{Metrics: r.registry})
	}
	var err error
	r.proxy, err = Start(r.engine, r.parse(text), Options{Logger: slog.New(slog.NewTextHandler(&r.log, nil)), Metrics: r.registry, Resolver: r.resolver})
	r.must(err)
	r.t.Cleanup(func() {
		if r.engine.Close(); r.t.Failed() {
			r.t.Log(r.log.String())
		}
		for _, f := range r.proxy.frontendStates() {
			if f.open() != 0 {
				r.t.Errorf("frontend %s counts %d connections after the engine has closed", f.name, f.open())
			}
		}
		r.proxy.Close()
	})
}

func (r *rig) reload(text string) {
	r.t.Helper()
	r.must(r.proxy.Reload(r.parse(text)))
}

func (r *rig) addAddress(h *lab.Host, last byte) netip.Addr {
	ip := h.IPv4.As4()
	ip[3] = last
	r.must(h.Netlink.AddrAdd(h.Link(), &netlink.Addr{IPNet: &net.IPNet{IP: ip[:], Mask: net.CIDRMask(24, 32)}}))
	return netip.AddrFrom4(ip)
}

func (r *rig) backend(port int, handle func(*net.TCPConn)) (stop func()) {
	return r.backendIn(r.Client.Namespace, port, handle)
}

func (r *rig) backendIn(ns *lab.Namespace, port int, handle func(*net.TCPConn)) (stop func()) {
	r.t.Helper()
	ln, err := ns.Listen("tcp", fmt.Sprint(":", port))
	r.must(err)
	go func() {
		for c, err := ln.Accept(); err == nil; c, err = ln.Accept() {
			go func() { defer c.Close(); handle(c.(*net.TCPConn)) }()
		}
	}()
	stop = func() { ln.Close() }
	r.t.Cleanup(stop)
	return stop
}

func echo(c *net.TCPConn) { _, _ = io.Copy(struct{ io.Writer }{c}, struct{ io.Reader }{c}) }

// named speaks first, with its one-letter name, and then echoes.
func named(name string) func(*net.TCPConn) {
	return func(c *net.TCPConn) {
		_, _ = io.WriteString(c, name)
		echo(c)
	}
}

// namedBackends starts a, b, c and so on at ports 1, 2, 3.
func (r *rig) namedBackends(n int) (stops []func()) {
	for i := range n {
		stops = append(stops, r.backend(i+1, named(string(rune('a'+i)))))
	}
	return stops
}

func (r *rig) dialFrom(from netip.Addr, to netip.AddrPort) (*net.TCPConn, error) {
	c, err := r.Client.DialWith(r.t.Context(), net.Dialer{Timeout: enginetest.Patience, LocalAddr: &net.TCPAddr{IP: from.AsSlice()}}, "tcp", to.String())
	if err != nil {
		return nil, err
	}
	r.t.Cleanup(func() { c.Close() })
	return c.(*net.TCPConn), c.SetDeadline(time.Now().Add(enginetest.Patience))
}

func (r *rig) front(port uint16) netip.AddrPort { return netip.AddrPortFrom(r.Server.IPv4, port) }

func (r *rig) dial() *net.TCPConn {
	r.t.Helper()
	c, err := r.dialFrom(r.Client.IPv4, r.front(80))
	r.must(err)
	return c
}

// visit returns the backend's name, "refused" or "reset", and leaves the connection open.
func (r *rig) visit(from netip.Addr, to netip.AddrPort) (string, *net.TCPConn) {
	r.t.Helper()
	c, err := r.dialFrom(from, to)
	name := make([]byte, 1)
	if err == nil {
		_, err = c.Read(name)
	}
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		return "refused", nil
	case errors.Is(err, syscall.ECONNRESET):
		return "reset", nil
	}
	r.must(err)
	return string(name), c
}

// visits counts where n clients end up.
func (r *rig) visits(n int) map[string]int {
	r.t.Helper()
	counts := map[string]int{}
	for range n {
		name, c := r.visit(r.Client.IPv4, r.front(80))
		if counts[name]++; c != nil {
			c.Close()
		}
	}
	return counts
}

func (r *rig) wantVisits(n int, want string) {
	r.t.Helper()
	if got := fmt.Sprint(r.visits(n)); got != "map["+want+"]" {
		r.t.Fatalf("clients went to %s, want %s", got, want)
	}
}

func (r *rig) wantAlive(c net.Conn) {
	r.t.Helper()
	_, err := io.WriteString(c, "?")
	r.must(err)
	_, err = c.Read(make([]byte, 1))
	r.must(err)
}

func (r *rig) wantReset(c net.Conn) {
	r.t.Helper()
	if _, err := io.Copy(io.Discard, c); !errors.Is(err, syscall.ECONNRESET) {
		r.t.Fatalf("got %v, want a reset", err)
	}
}

// metric sums the samples that have all the given label values.
func (r *rig) metric(name string, values ...string) (sum float64) {
	r.t.Helper()
	families, err := r.registry.Gather()
	r.must(err)
	for _, f := range families {
		for _, m := range f.Metric {
			matches := 0
			for _, value := range values {
				for _, l := range m.Label {
					if l.GetValue() == r.expand(value) {
						matches++
					}
				}
			}
			if f.GetName() == "xdptcp_proxy_"+name && matches == len(values) {
				sum += m.GetCounter().GetValue() + m.GetGauge().GetValue() + float64(m.GetHistogram().GetSampleCount())
			}
		}
	}
	return sum
}

func (r *rig) await(want float64, name string, values ...string) {
	r.t.Helper()
	enginetest.Eventually(r.t, fmt.Sprint(name, values, " is ", want), func() bool { return r.metric(name, values...) == want })
}

func (r *rig) awaitMembers(n int) {
	r.t.Helper()
	enginetest.Eventually(r.t, fmt.Sprint(n, " backends are in the view"), func() bool {
		r.proxy.mu.Lock()
		defer r.proxy.mu.Unlock()
		return len(r.proxy.pools["p"].view.Load().members) == n
	})
}

func (p *Proxy) frontendStates() (states []*frontendState) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, f := range p.frontends {
		states = append(states, f)
	}
	return states
}
