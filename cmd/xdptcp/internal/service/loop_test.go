package service_test

import (
	"flag"
	"log/slog"
	"net/netip"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/bench"
	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/service"
	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/engine/enginetest"
	"github.com/xdptcp/xdptcp/proxy"
)

var (
	loopFor       = flag.Duration("loop-for", time.Second, "the measured time of BenchmarkWorkerLoop")
	loopServerCPU = flag.Int("loop-server-cpu", 0, "the CPU of the worker that it measures")
	loopClientCPU = flag.Int("loop-client-cpu", 1, "the CPU of its generator and backend")
)

// BenchmarkWorkerLoop reports how long a worker is busy for each small request on the
// in-memory link: parsing, TCP, the handlers, building frames and copying them to the peer.
func BenchmarkWorkerLoop(b *testing.B) {
	const front, backend = "198.18.0.1:80", "198.18.0.2:8080"
	quiet := slog.New(slog.DiscardHandler)
	serve := func(e *engine.Engine, address string) error {
		_, err := e.Serve("tcp", address, service.HTTP(service.DefaultBodySize))
		return err
	}
	measure := func(name string, start func(b *testing.B, server, client *engine.Engine) error) {
		b.Run(name, func(b *testing.B) {
			var network enginetest.Network
			server := network.Open(b, engine.Config{CPUs: []int{*loopServerCPU}, Logger: quiet}, "198.18.0.1")
			client := network.Open(b, engine.Config{CPUs: []int{*loopClientCPU}, Logger: quiet}, "198.18.0.2")
			if err := start(b, server, client); err != nil {
				b.Fatal(err)
			}
			r, err := bench.Run(b.Context(), client, bench.Config{Targets: []netip.AddrPort{netip.MustParseAddrPort(front)}, Duration: *loopFor})
			if err != nil || r.Errors > 0 {
				b.Fatal(err, r)
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(server.Stats().Busy[0])/float64(r.Requests), "busy-ns/request")
			b.ReportMetric(r.Rates.Requests, "requests/s")
		})
	}
	measure("serve", func(_ *testing.B, server, _ *engine.Engine) error { return serve(server, front) })
	measure("proxy", func(b *testing.B, server, client *engine.Engine) error {
		cfg, err := proxy.Simple([]string{front}, []string{backend})
		if err == nil {
			err = serve(client, backend)
		}
		if err == nil {
			_, err = proxy.Start(server, cfg, proxy.Options{Logger: quiet})
		}
		return err
	})
}
