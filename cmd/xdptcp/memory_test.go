package main

import (
	"fmt"
	"io"
	"net"
	"os"
	"regexp"
	"runtime/debug"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/service"
	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

// residentBound is the manual's formula, for one worker and one queue.
func residentBound(l engine.Limits) int {
	heap := l.Memory*14/10 + l.OutOfOrder/4 + 2300*l.Connections + 264*(l.HalfOpen+l.TimeWait) + 28<<20
	return heap*11/10*(100+gcPercent)/100 + 7<<20 + 40<<20
}

func (p *process) peakResident() int {
	p.t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Cmd.Process.Pid))
	must(p.t, err)
	kiB, err := strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1]))
	must(p.t, err)
	return kiB << 10
}

// The backend never stops sending, so only the limits keep the proxy from growing.
func TestPausedDownloadsStayWithinTheLimitsAndSurvive(t *testing.T) {
	if info, _ := debug.ReadBuildInfo(); testing.Short() || slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("measures the resident size of an ordinary build under load")
	}
	t.Parallel()
	const downloads, each, pause = 300, 256 << 10, time.Second
	limits := engine.Limits{Memory: 16 << 20, OutOfOrder: 4 << 20, Connections: 2 * downloads, HalfOpen: 1000, TimeWait: 1000}
	pair := labtest.Pair(t, lab.Options{})
	peers := enginetest.Open(t, pair.Client, engine.Config{Limits: engine.Limits{Memory: 1 << 30, ReceiveBuffer: 128 << 10}})
	_, err := peers.Serve("tcp", ":19", service.Source)
	must(t, err)
	p := &proxyNode{host: pair.Server, process: command(t, pair.Server.Namespace, "proxy", "--iface", pair.Server.Interface,
		"--listen", ":80", "--backend", at(pair.Client.IPv4, 19), "--metrics", proxyMetrics,
		"--max-memory", fmt.Sprint(limits.Memory), "--max-connections", fmt.Sprint(limits.Connections+10),
		"--max-half-open", fmt.Sprint(limits.HalfOpen), "--max-time-wait", fmt.Sprint(limits.TimeWait))}
	p.startUntil("msg=listening")

	clients := make([]net.Conn, downloads)
	for i := range clients {
		clients[i], err = peers.DialContext(t.Context(), "tcp", at(pair.Server.IPv4, 80))
		must(t, err)
		must(t, clients[i].SetDeadline(time.Now().Add(enginetest.Patience)))
	}
	download := func() {
		var all sync.WaitGroup
		for _, c := range clients {
			all.Go(func() {
				if n, err := io.CopyN(io.Discard, c, each); err != nil {
					t.Errorf("after %d bytes: %v", n, err)
				}
			})
		}
		all.Wait()
	}
	download()
	var held float64
	for end := time.Now().Add(pause); time.Now().Before(end); { // scrapes make garbage
		held = max(held, p.sum("xdptcp_pool_used_bytes"))
	}
	download()
	peak, bound := p.peakResident(), residentBound(limits)
	t.Logf("buffers held %.0f MiB, and the process %d of %d MiB", held/(1<<20), peak>>20, bound>>20)
	if peak > bound || int(held) < limits.Memory/4 || p.sum("xdptcp_proxy_frontend_errors_total") != 0 {
		t.Fail()
	}
}
