//go:build linux

package engine_test

import (
	"errors"
	"io"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

// Every test that takes in 16 MiB on a veth meets the bypass, however slow the machine is.
func init() { link.AnyRateIsBulk.Store(true) }

func bypassPair(t *testing.T, queues int) *lab.Pair {
	t.Parallel()
	labtest.NeedLinux(t, 6, 6)
	return labtest.Pair(t, lab.Options{Queues: queues})
}

// total sums a counter or gauge.
func total(t *testing.T, registry *prometheus.Registry, name string) (sum float64) {
	families, err := registry.Gather()
	noError(t, err)
	for _, f := range families {
		for _, m := range f.GetMetric() {
			if f.GetName() == "xdptcp_"+name {
				sum += m.GetCounter().GetValue() + m.GetGauge().GetValue()
			}
		}
	}
	return sum
}

func TestTakeoversMeetABypass(t *testing.T) {
	pair, cpus := bypassPair(t, 2), twoCPUs(t)
	backend, err := pair.Client.Listen("tcp", ":7")
	noError(t, err)
	t.Cleanup(func() { backend.Close() })
	go echoAll(backend)
	var registry *prometheus.Registry
	next := func(cpus ...int) *engine.Engine {
		r := &movingRelay{backends: map[uint16]netip.AddrPort{80: netip.AddrPortFrom(pair.Client.IPv4, 7)}}
		cfg := r.config(cpus...)
		registry = prometheus.NewRegistry()
		cfg.Metrics = registry
		e := enginetest.Open(t, pair.Server, cfg)
		noError(t, r.start(e))
		return e
	}
	e := next(cpus...)
	tr := newTraffic(t)
	for _, ip := range pair.Server.IPs() {
		tr.add(pair.Client.DialContext, netip.AddrPortFrom(ip, 80).String())
	}
	for _, cpus := range [][]int{cpus[:1], cpus, cpus} {
		before := total(t, registry, "large_receives_total")
		enginetest.Eventually(t, "packets arrive whole", func() bool {
			return total(t, registry, "xdp_bypassed") == 1 && total(t, registry, "large_receives_total") > before+20
		})
		old := e
		e = next(cpus...)
		wantTakenOver(t, old, os.Getpid())
		if total(t, registry, "large_receives_total") < before+20 {
			t.Error("the count has gone back")
		}
		tr.flows()
	}
	tr.stop()
	if counters, err := pair.Server.TCPCounters(); err != nil || counters["InSegs"] > 0 || total(t, registry, "deaf") > 0 {
		t.Errorf("the kernel got %d segments: %v", counters["InSegs"], err)
	}
}

func TestFlowsKeepTheirWorkersInABypass(t *testing.T) {
	pair, registry := bypassPair(t, 2), prometheus.NewRegistry()
	noError(t, pair.Client.Sysctl("net.core.txrehash", "0")) // or a timeout would move a flow
	r := &rig{pair, enginetest.Open(t, pair.Server, engine.Config{CPUs: twoCPUs(t), Metrics: registry}), t}
	_, err := r.Serve("tcp", ":7", enginetest.Echo)
	r.must(err)
	var conns []io.ReadWriter
	for range 12 { // the peer's kernel chooses their queues
		conns = append(conns, r.kernelDial(7))
	}
	enginetest.Eventually(t, "packets arrive whole", func() bool {
		r.echoOnce(conns[0])
		return total(t, registry, "large_receives_total") > 0
	})
	for _, c := range conns {
		r.echoOnce(c)
	}
	if n := total(t, registry, "hand_overs_total"); n > 0 {
		t.Errorf("%v frames went to the wrong worker", n)
	}
}

// Each engine's program takes the offload from the other, which must notice its return.
func TestEnginesAtBothEndsGetToLargePackets(t *testing.T) {
	pair := bypassPair(t, 1)
	near, far := prometheus.NewRegistry(), prometheus.NewRegistry()
	r := &rig{pair, enginetest.Open(t, pair.Server, engine.Config{Metrics: near}), t}
	accepted, dialled := r.between(enginetest.Open(t, pair.Client, engine.Config{Metrics: far}))
	go func() { _, _ = io.Copy(accepted, accepted) }()
	enginetest.Eventually(t, "packets arrive whole at both ends", func() bool {
		r.echoOnce(dialled)
		return total(t, near, "large_receives_total") > 10 && total(t, far, "large_receives_total") > 10
	})
}

func (r *rig) echoOnce(c io.ReadWriter) {
	const size = 4 << 20
	go func() { _, _ = io.Copy(c, enginetest.Stream(size)) }()
	r.must(enginetest.CheckStream(io.LimitReader(c, size), size))
}

func TestStreamsAndTheKernelGoOnDuringABypass(t *testing.T) {
	pair, registry := bypassPair(t, 1), prometheus.NewRegistry()
	r := &rig{pair, enginetest.Open(t, pair.Server, engine.Config{Metrics: registry}), t}
	ours, theirs := r.accepted()
	go func() { _, _ = io.Copy(ours, ours) }()
	enginetest.Eventually(t, "packets arrive whole", func() bool {
		r.echoOnce(theirs)
		return total(t, registry, "large_receives_total") > 100
	})

	kernel, err := pair.Server.Listen("tcp", ":22")
	r.must(err)
	defer kernel.Close()
	go echoAll(kernel)
	passed := total(t, registry, "xdp_frames_total") - total(t, registry, "frames_received_total")
	enginetest.VerifyEcho(t, r.kernelDial(22), 1<<20)
	if total(t, registry, "xdp_frames_total")-total(t, registry, "frames_received_total") <= passed {
		t.Error("the kernel's frames were not counted")
	}

	// The interface is not free, even while it has no XDP program.
	bypassed := total(t, registry, "xdp_bypassed") == 1
	err = pair.Server.Do(func() error { _, err := engine.Open(engine.Config{Interface: pair.Server.Interface}); return err })
	bypassed = bypassed && total(t, registry, "xdp_bypassed") == 1
	if !errors.Is(err, syscall.EBUSY) || bypassed && !strings.Contains(err.Error(), "another") {
		t.Errorf("a second engine opens with %v", err)
	}
	exchange(t, theirs, "still there", "still there")
}
