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
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/service"
	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

// growthBound is what the manual lets buffers and connections add to the resident size
// of the command, when queues stop growing at 7/8 of the limit and nothing is lost.
// Its other terms are left out, as they would hide a fault.
func growthBound(l engine.Limits) int {
	return (l.Memory*7/8 + 2300*l.Connections) * 125 / 100 * 11 / 10
}

// bypassMemory is what the manual allows a worker once it has bypassed XDP.
const bypassMemory = 12 << 20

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
	downloads, each, memory := 300, int64(256<<10), 48<<20
	if os.Getenv("XDPTCP_SCALE") != "" {
		downloads, each, memory = 600, 2<<20, 256<<20
	}
	limits := engine.Limits{Memory: memory, Connections: 2 * downloads}
	pair := labtest.Pair(t, lab.Options{})
	peers := enginetest.Open(t, pair.Client, engine.Config{Limits: engine.Limits{Memory: 1 << 30, ReceiveBuffer: 128 << 10}})
	_, err := peers.Serve("tcp", ":19", service.Source)
	must(t, err)
	p := &proxyNode{host: pair.Server, process: command(t, pair.Server.Namespace, "proxy", "--iface", pair.Server.Interface,
		"--listen", ":80", "--backend", at(pair.Client.IPv4, 19), "--metrics", proxyMetrics,
		"--max-memory", fmt.Sprint(memory))}
	p.startUntil("msg=listening")
	const allocated = "go_memstats_alloc_bytes_total"
	p.sum(allocated) // the first scrape maps more of the program
	idle := p.peakResident()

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
	// How much waits in a pause depends on where the downloads were. A further one only adds to the peak.
	var held float64
	for pauses := 0; pauses < 6 && int(held) < memory/2; pauses++ {
		for end := p.sum(allocated) + 100<<20; p.sum(allocated) < end; { // scrapes make garbage, enough for a whole cycle
			held = max(held, p.sum("xdptcp_pool_used_bytes"))
		}
		download()
	}
	peak, bound := p.peakResident(), idle+growthBound(limits)
	if strings.Contains(p.stderr.String(), "a tc program steers") {
		bound += bypassMemory
	}
	t.Logf("buffers held %.0f MiB, and the process grew from %d to %d of %d MiB", held/(1<<20), idle>>20, peak>>20, bound>>20)
	if peak > bound || int(held) < memory/2 || p.sum("xdptcp_proxy_frontend_errors_total") != 0 {
		t.Fail()
	}
}
