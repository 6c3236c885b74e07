package hosttest

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/host"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
)

const echoPort = 7

var fourQueues = lab.Options{Queues: 4}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErrno(t testing.TB, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}

func await[T any](t testing.TB, what string, c <-chan T) (v T) {
	t.Helper()
	select {
	case v = <-c:
	case <-time.After(enginetest.Patience):
		t.Fatalf("gave up waiting for %s", what)
	}
	return v
}

// cpus returns n of the CPUs that the process may use.
func cpus(t testing.TB, n int) []int {
	t.Helper()
	allowed, err := host.AllowedCPUs()
	must(t, err)
	if len(allowed) < n {
		t.Skipf("needs %d CPUs", n)
	}
	return allowed[:n]
}

func liveHeap() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC() // the first only moves the contents of pools aside
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

// node is an engine that echoes on echoPort.
type node struct {
	*engine.Engine
	t        testing.TB
	host     *lab.Host
	registry *prometheus.Registry
}

func start(t testing.TB, h *lab.Host, cfg engine.Config) *node {
	t.Helper()
	n := open(t, h, cfg)
	n.serve(echoPort, enginetest.Echo)
	return n
}

// open is start without a listener.
func open(t testing.TB, h *lab.Host, cfg engine.Config) *node {
	t.Helper()
	registry := prometheus.NewRegistry()
	cfg.Metrics = registry
	return &node{enginetest.Open(t, h, cfg), t, h, registry}
}

func (n *node) serve(port uint16, handler func(*engine.Worker) *engine.Handler) {
	n.t.Helper()
	_, err := n.Serve("tcp", netip.AddrPortFrom(netip.IPv6Unspecified(), port).String(), handler)
	must(n.t, err)
}

// on runs f on a worker and waits for it.
func (n *node) on(worker int, f func(*engine.Worker)) {
	n.t.Helper()
	w, done := n.Workers()[worker], make(chan struct{})
	must(n.t, w.Do(func() { defer close(done); f(w) }))
	await(n.t, "the worker", done)
}

// hold keeps a worker from its queues until release is called and then has returned.
func (n *node) hold(worker int, then func()) (release func()) {
	held, released := make(chan struct{}), make(chan struct{})
	must(n.t, n.Workers()[worker].Do(func() {
		close(held)
		select {
		case <-released:
			then()
		case <-n.t.Context().Done():
		}
	}))
	await(n.t, "the worker to stop", held)
	return func() { close(released) }
}

func (n *node) dial(worker int, to netip.AddrPort, h *engine.Handler) (err error) {
	n.t.Helper()
	n.on(worker, func(w *engine.Worker) { _, err = w.Dial(to, h, engine.DialOptions{}) })
	return err
}

// metric sums the series of a counter or gauge that have all the label values.
func (n *node) metric(name string, values ...string) (sum int) {
	n.t.Helper()
	families, err := n.registry.Gather()
	must(n.t, err)
	found := false
	for _, f := range families {
		if f.GetName() != "xdptcp_"+name {
			continue
		}
		for _, m := range f.GetMetric() {
			missing := slices.Clone(values)
			for _, l := range m.GetLabel() {
				missing = slices.DeleteFunc(missing, func(v string) bool { return v == l.GetValue() })
			}
			if len(missing) == 0 {
				sum, found = sum+int(m.GetCounter().GetValue()+m.GetGauge().GetValue()), true
			}
		}
	}
	if !found {
		n.t.Fatalf("there is no metric %s with %q", name, values)
	}
	return sum
}

func (n *node) want(value int, name string, labels ...string) {
	n.t.Helper()
	if got := n.metric(name, labels...); got != value {
		n.t.Errorf("%s%q is %d, want %d", name, labels, got, value)
	}
}

// wantResetsOnlyForRepeats allows one for each retransmission. When a FIN is repeated, that or
// its second ACK can come after the connection has ended (RFC 9293 §3.10.7.1).
func (n *node) wantResetsOnlyForRepeats(peers ...*lab.Host) {
	n.t.Helper()
	resets, repeats := n.metric("resets_sent_total"), n.metric("retransmits_total")
	for _, peer := range peers {
		repeats += kernelCounter(n.t, peer, "RetransSegs")
		if lost := kernelCounter(n.t, peer, "EstabResets"); lost > 0 {
			n.t.Errorf("%d of a peer's connections were reset", lost)
		}
	}
	if resets > repeats {
		n.t.Errorf("%d resets were sent, and only %d segments were repeated", resets, repeats)
	}
}

// reach waits until a metric is at least value.
func (n *node) reach(value int, name string, labels ...string) {
	n.t.Helper()
	enginetest.Eventually(n.t, name+" has risen", func() bool { return n.metric(name, labels...) >= value })
}

// settle waits until a metric is exactly value.
func (n *node) settle(value int, name string, labels ...string) {
	n.t.Helper()
	enginetest.Eventually(n.t, name+" has settled", func() bool { return n.metric(name, labels...) == value })
}

// dialKernel connects the peer's kernel to a port of the engine until the test ends.
func dialKernel(t testing.TB, peer *lab.Host, ip netip.Addr, port uint16) net.Conn {
	t.Helper()
	c, err := peer.Dial("tcp", netip.AddrPortFrom(ip, port).String())
	must(t, err)
	t.Cleanup(func() { c.Close() })
	must(t, c.SetDeadline(time.Now().Add(enginetest.Patience)))
	return c
}

func listenKernel(t testing.TB, peer *lab.Host, ip netip.Addr) (*net.TCPListener, netip.AddrPort) {
	t.Helper()
	ln, err := peer.Listen("tcp", netip.AddrPortFrom(ip, 0).String())
	must(t, err)
	t.Cleanup(func() { ln.Close() })
	return ln.(*net.TCPListener), ln.Addr().(*net.TCPAddr).AddrPort()
}

func accept(t testing.TB, ln *net.TCPListener) net.Conn {
	t.Helper()
	must(t, ln.SetDeadline(time.Now().Add(enginetest.Patience)))
	c, err := ln.Accept()
	must(t, err)
	t.Cleanup(func() { c.Close() })
	must(t, c.SetDeadline(time.Now().Add(enginetest.Patience)))
	return c
}

// role says which end opens a connection. Either way the engine echoes and the
// peer's kernel checks.
type role string

const (
	server  role = "server"
	dialler role = "dialler"
)

var roles = []role{server, dialler}

// connect returns the peer's end of a new connection, over the IP version with
// the given index in [lab.Host.IPs].
func (n *node) connect(r role, peer *lab.Host, version int) net.Conn {
	n.t.Helper()
	if r == server {
		return dialKernel(n.t, peer, n.host.IPs()[version], echoPort)
	}
	ln, addr := listenKernel(n.t, peer, peer.IPs()[version])
	must(n.t, n.dial(version%len(n.Workers()), addr, enginetest.Echo(nil)))
	return accept(n.t, ln)
}

// verifyEveryWay echoes size bytes in both roles and IP versions.
func (n *node) verifyEveryWay(peer *lab.Host, size int64) {
	n.t.Helper()
	for _, r := range roles {
		for version := range peer.IPs() {
			enginetest.VerifyEcho(n.t, n.connect(r, peer, version), size)
		}
	}
}

// ping has one byte echoed.
func ping(c net.Conn) error {
	b := []byte{'p'}
	if _, err := c.Write(b); err != nil {
		return err
	}
	b[0] = 0
	if _, err := io.ReadFull(c, b); err != nil || b[0] == 'p' {
		return err
	}
	return errors.New("the echo differs")
}

func kernelCounter(t testing.TB, h *lab.Host, name string) int {
	t.Helper()
	counters, err := h.TCPCounters()
	must(t, err)
	value, ok := counters[name]
	if !ok {
		t.Fatalf("the kernel has no counter %s", name)
	}
	return int(value)
}
