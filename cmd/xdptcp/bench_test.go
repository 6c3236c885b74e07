package main

import (
	"encoding/json"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

func benchCommand(t *testing.T, h *lab.Host, mode, target string, args ...string) *process {
	return command(t, h.Namespace, append([]string{"bench", mode, "--iface", h.Interface, "--target", target, "--connections", "4", "--wait", "0"}, args...)...)
}

func TestBenchStandsOnBothSidesOfAProxy(t *testing.T) {
	t.Parallel()
	pair := labtest.Pair(t, lab.Options{})
	command(t, pair.Server.Namespace, "proxy", "--iface", pair.Server.Interface, "--listen", ":80",
		"--backend", at(pair.Client.IPv4, 8080)).startUntil("listening")
	report := filepath.Join(t.TempDir(), "report.html")
	out := benchCommand(t, pair.Client, "cps", at(pair.Server.IPv6, 80), "--serve-http", ":8080", "--rate", "100",
		"--duration", "500ms", "--timeout", "1m", "--json", "--report", report).wantExit(0)
	var result struct{ Version, Requests, Errors int }
	if must(t, json.Unmarshal([]byte(out), &result)); result.Version != 1 || result.Requests != 50 || result.Errors != 0 {
		t.Errorf("got %s", out)
	}
	page, err := os.ReadFile(report)
	must(t, err)
	wantWords(t, string(page), "<svg", "Latency")
}

func TestBenchWaitsUntilTheProxyFindsItsBackend(t *testing.T) {
	t.Parallel()
	pair := labtest.Pair(t, lab.Options{})
	balancer := &proxyNode{host: pair.Server, file: filepath.Join(t.TempDir(), "xdptcp.toml")}
	balancer.process = command(t, pair.Server.Namespace, "proxy", "--config", balancer.file)
	balancer.write(route(80, "", "check = {interval = '100ms', timeout = '1m', fall = 1, rise = 5}", at(pair.Client.IPv4, 8080)))
	balancer.startUntil("backend is down")
	out := command(t, pair.Client.Namespace, "bench", "rr", "--iface", pair.Client.Interface, "--target", "http://me:hunter2@"+at(pair.Server.IPv4, 80),
		"--local", netip.PrefixFrom(pair.Client.IPv4, 24).String(), "--serve-http", ":8080", "-c4", "-R100", "-d200ms", "--timeout", "1m", "--json").wantExit(0)
	wantWords(t, out, `"requests":20,"errors":0`, `"probes":1`, `"statuses":{"200":20}`, `"--connections","4"`)
	if strings.Contains(out, "hunter2") {
		t.Errorf("the password is in %s", out)
	}
}

func TestBenchSummarisesAfterAnInterrupt(t *testing.T) {
	t.Parallel()
	pair := labtest.Pair(t, lab.Options{})
	startServe(t, pair.Server)
	p := benchCommand(t, pair.Client, "rr", at(pair.Server.IPv4, 80), "--rate", "200", "--duration", "1h",
		"--metrics", "127.0.0.1:9464").startUntil("4 open")
	wantWords(t, wantStatus(t, pair.Client.Namespace, "http://127.0.0.1:9464/metrics", http.StatusOK), "xdptcp_connections_dialed_total")
	must(t, p.Signal(syscall.SIGINT))
	wantWords(t, p.wantExit(0), "interrupted", "requests", "p99.9")
}

func TestBenchFailsIfTheTargetNeverAnswers(t *testing.T) {
	t.Parallel()
	pair := labtest.Pair(t, lab.Options{})
	p := benchCommand(t, pair.Client, "rr", at(pair.Server.IPv4, 80), "--duration", "1h")
	wantWords(t, p.wantExit(exitFailure), "refused")
	wantWords(t, p.stderr.String(), "never answered: connection refused")
	benchCommand(t, pair.Client, "flood", at(pair.Server.IPv4, 80)).wantExit(exitUsage)
}

func TestBenchWaitsForTheCarrier(t *testing.T) {
	t.Parallel()
	pair := labtest.Pair(t, lab.Options{})
	far := pair.Server
	startServe(t, far)
	must(t, far.Netlink.LinkSetDown(far.Link()))
	start := func() *process {
		return benchCommand(t, pair.Client, "rr", at(far.IPv4, 80), "--rate", "100", "--duration", "200ms", "--timeout", "1m", "--json").
			startUntil("waiting to be ready")
	}
	p := start()
	must(t, p.Signal(syscall.SIGINT))
	p.wantFailure("nothing was measured", "no carrier")

	p = start()
	must(t, far.Netlink.LinkSetUp(far.Link()))
	wantWords(t, p.wantExit(0), `"errors":0`)
}
