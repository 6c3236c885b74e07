package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

func dialHost(t *testing.T, from *lab.Host, address string) net.Conn {
	t.Helper()
	c, err := from.Dial("tcp", address)
	must(t, err)
	t.Cleanup(func() { c.Close() })
	must(t, c.SetDeadline(time.Now().Add(enginetest.Patience)))
	return c
}

// openEcho returns a connection that the server is known to have accepted.
func openEcho(t *testing.T, from *lab.Host, address string) net.Conn {
	t.Helper()
	c := dialHost(t, from, address)
	_, err := io.WriteString(c, "ping")
	must(t, err)
	_, err = io.CopyN(io.Discard, c, 4)
	must(t, err)
	return c
}

func wantKernelUntouched(t *testing.T, h *lab.Host) {
	t.Helper()
	counters, err := h.TCPCounters()
	if n, found := counters["InSegs"]; n != 0 || !found {
		t.Errorf("the server's kernel saw %d segments: %v", n, err)
	}
}

func TestServeKernelClients(t *testing.T) {
	t.Parallel()
	labtest.Need(t, "curl", "wrk")
	pair := labtest.Pair(t, lab.Options{})
	server := startServe(t, pair.Server)
	wantWords(t, server.stderr.String(), "xdp_mode=native", "zero_copy=false")
	for _, ip := range pair.Server.IPs() {
		url := "http://" + at(ip, 80) + "/"
		out, err := pair.Client.Run("curl", "-q", "--noproxy", "*", "-sSi", "-m", "60", url, url)
		if want := strings.Repeat("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok", 2); err != nil || out != want {
			t.Errorf("curl %s: %q, %v", url, out, err)
		}
		out, err = pair.Client.Run("wrk", "-t1", "-c16", "-d1s", "--timeout", "60s", url)
		if err != nil || !regexp.MustCompile(` [1-9]\d* requests in`).MatchString(out) || strings.Contains(out, "errors") || strings.Contains(out, "Non-2xx") {
			t.Errorf("wrk %s: %v\n%s", url, err, out)
		}
		size := int64(64 << 20)
		if testing.Short() {
			size /= 16
		}
		enginetest.VerifyEcho(t, dialHost(t, pair.Client, at(ip, 7)), size)
	}
	wantKernelUntouched(t, pair.Server)

	kernel, err := pair.Server.Listen("tcp", ":22")
	must(t, err)
	defer kernel.Close()
	go func() { _ = http.Serve(kernel, http.NotFoundHandler()) }()
	for _, ip := range pair.Server.IPs() {
		wantStatus(t, pair.Client.Namespace, "http://"+at(ip, 22), http.StatusNotFound)
	}
}

func TestSignalsCloseConnections(t *testing.T) {
	t.Parallel()
	for _, sig := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM} {
		pair := labtest.Pair(t, lab.Options{})
		server := startServe(t, pair.Server)
		var conns []net.Conn
		for _, port := range []uint16{9, 80} {
			conns = append(conns, dialHost(t, pair.Client, at(pair.Server.IPv4, port)))
		}
		conns = append(conns, openEcho(t, pair.Client, at(pair.Server.IPv4, 7)))
		dialHost(t, pair.Client, at(pair.Server.IPv4, 19)) // never read, and must not hold up the exit
		must(t, server.Signal(sig))
		for _, c := range conns {
			if n, err := c.Read(make([]byte, 1)); err != io.EOF {
				t.Errorf("after %v, %v gave %d bytes and %v, want a FIN", sig, c.RemoteAddr(), n, err)
			}
			c.Close()
		}
		if out := server.wantExit(0); out != "" {
			t.Errorf("printed %q as a result", out)
		}
		link, err := pair.Server.Netlink.LinkByIndex(pair.Server.Index)
		if must(t, err); link.Attrs().Xdp != nil && link.Attrs().Xdp.Attached {
			t.Error("the program is still attached")
		}
	}
}

func cpuTime(t *testing.T, pid int) (total time.Duration) {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", pid))
	for _, path := range threads {
		stat, err := os.ReadFile(path)
		must(t, err)
		var user, system int // in ticks of 10 ms
		_, err = fmt.Sscan(strings.Join(strings.Fields(string(stat))[13:15], " "), &user, &system)
		must(t, err)
		total += time.Duration(user+system) * 10 * time.Millisecond
	}
	return total
}

// A loaded machine gives a process less time, never more, so only the control
// with --busy-poll has to wait for its condition.
func TestIdleEngineSleeps(t *testing.T) {
	t.Parallel()
	const window = 3 * time.Second
	pair := labtest.Pair(t, lab.Options{Queues: 2})
	server := startServe(t, pair.Server, "--metrics", metricsAddr)
	openEcho(t, pair.Client, at(pair.Server.IPv4, 7))
	before, began := cpuTime(t, server.Cmd.Process.Pid), time.Now()
	time.Sleep(window)
	if used, took := cpuTime(t, server.Cmd.Process.Pid)-before, time.Since(began); used >= took/50 {
		t.Errorf("used %v of CPU in %v", used, took)
	}

	poller := startServe(t, pair.Client, "--busy-poll")
	before = cpuTime(t, poller.Cmd.Process.Pid)
	enginetest.Eventually(t, "a busy poller uses more", func() bool { return cpuTime(t, poller.Cmd.Process.Pid)-before > window/25 })
}

func TestGenericMode(t *testing.T) {
	t.Parallel()
	pair := labtest.Pair(t, lab.Options{})
	server := startServe(t, pair.Server, "--xdp-mode", "generic", "--http-size", "1M")
	wantWords(t, server.stderr.String(), "xdp_mode=generic")
	if body := wantStatus(t, pair.Client.Namespace, "http://"+at(pair.Server.IPv4, 80), http.StatusOK); body != strings.Repeat("ok", 1<<19) {
		t.Errorf("a wrong body of %d bytes", len(body))
	}
	enginetest.VerifyEcho(t, dialHost(t, pair.Client, at(pair.Server.IPv4, 7)), 4<<20)
	wantKernelUntouched(t, pair.Server)
}

// withoutNativeXDP returns a link on which veth refuses native XDP, since the
// peer may send more than fits a page.
func withoutNativeXDP(t *testing.T) *lab.Pair {
	pair := labtest.Pair(t, lab.Options{})
	must(t, pair.Client.Netlink.LinkSetMTU(pair.Client.Link(), 65535))
	return pair
}

func TestFallbackIsLogged(t *testing.T) {
	t.Parallel()
	pair := withoutNativeXDP(t)
	server := serveCommand(t, pair.Server, "--log-format", "json").startUntil(`"service":"http"`)
	var first struct{ Level, Msg, Reason string }
	must(t, json.NewDecoder(strings.NewReader(server.stderr.String())).Decode(&first))
	wantWords(t, fmt.Sprint(first), "WARN", "generic", "MTU")
	wantStatus(t, pair.Client.Namespace, "http://"+at(pair.Server.IPv4, 80), http.StatusOK)
}

func TestHealthAndReadiness(t *testing.T) {
	t.Parallel()
	pair := labtest.Pair(t, lab.Options{})
	manager, err := net.ListenPacket("unixgram", filepath.Join(t.TempDir(), "notify"))
	must(t, err)
	defer manager.Close()
	wantState := func(want string) {
		t.Helper()
		must(t, manager.SetDeadline(time.Now().Add(enginetest.Patience)))
		got := make([]byte, 64)
		if n, _, err := manager.ReadFrom(got); err != nil || string(got[:n]) != want {
			t.Fatalf("systemd got %q and %v, want %s", got[:n], err, want)
		}
	}
	server := serveCommand(t, pair.Server, "--metrics", metricsAddr)
	server.Cmd.Env = append(server.Cmd.Env, "NOTIFY_SOCKET="+manager.LocalAddr().String())
	far := pair.Client
	must(t, far.Netlink.LinkSetDown(far.Link()))
	server.startUntil("waiting to be ready")
	wantWords(t, wantStatus(t, pair.Server.Namespace, "http://"+metricsAddr+"/readyz", http.StatusServiceUnavailable), "no carrier")
	must(t, far.Netlink.LinkSetUp(far.Link()))
	wantState("READY=1")
	for path, want := range map[string]int{"/healthz": 200, "/readyz": 200, "/metrics": 200, "/debug/pprof/": 404} {
		wantStatus(t, pair.Server.Namespace, "http://"+metricsAddr+path, want)
	}

	openEcho(t, pair.Client, at(pair.Server.IPv4, 7))
	must(t, server.Signal(syscall.SIGTERM))
	wantState("STOPPING=1")
	if status, _ := fetch(pair.Server.Namespace, "http://"+metricsAddr+"/readyz"); status == http.StatusOK {
		t.Error("ready while stopping")
	}
	server.wantExit(0)

	startServe(t, pair.Server, "--metrics", metricsAddr, "--pprof")
	wantStatus(t, pair.Server.Namespace, "http://"+metricsAddr+"/debug/pprof/heap", http.StatusOK)
}
