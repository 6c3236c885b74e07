package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/internal/control"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

func connsCommand(t *testing.T, h *lab.Host, args ...string) *process {
	return command(t, h.Namespace, append([]string{"conns", "--iface", h.Interface}, args...)...)
}

func listConns(t *testing.T, h *lab.Host, filter string) (rows []string) {
	t.Helper()
	for line := range strings.Lines(connsCommand(t, h, strings.Fields("--json "+filter)...).wantExit(0)) {
		var c control.Conn
		must(t, json.Unmarshal([]byte(line), &c))
		rows = append(rows, strings.TrimSpace(c.State+" "+c.Local+" "+c.Remote))
	}
	slices.Sort(rows)
	return rows
}

func TestConnsListsEveryKindOfEntry(t *testing.T) {
	t.Parallel()
	labtest.Need(t, "nft")
	pair := labtest.Pair(t, lab.Options{Queues: 2})
	server, client := pair.Server, pair.Client
	startServe(t, server)
	row := func(state string, c net.Conn) string {
		return fmt.Sprint(state, " ", c.RemoteAddr(), " ", c.LocalAddr())
	}

	v4, v6 := openEcho(t, client, at(server.IPv4, 7)), openEcho(t, client, at(server.IPv6, 7))
	closed := dialHost(t, client, at(server.IPv4, 80))
	_, err := io.WriteString(closed, "GET / HTTP/1.0\r\n\r\n")
	must(t, err)
	_, err = io.ReadAll(closed)
	must(t, err)
	closed.Close()
	_, err = client.Run("nft", "add table inet t; add chain inet t out { type filter hook output priority 0; }; add rule inet t out tcp dport 9 tcp flags & syn == 0 drop")
	must(t, err)
	unacknowledged := dialHost(t, client, at(server.IPv4, 9))
	enginetest.Eventually(t, "TIME-WAIT begins", func() bool { return len(listConns(t, server, "--state time-wait")) > 0 })

	all := []string{
		row("ESTABLISHED", v4), row("ESTABLISHED", v6), "LISTEN *:19", "LISTEN *:7", "LISTEN *:80", "LISTEN *:9",
		row("SYN-RECEIVED", unacknowledged), row("TIME-WAIT", closed),
	}
	for filter, want := range map[string][]string{
		"":                                       all,
		"--state listen":                         all[2:6],
		"--state time-wait --state SYN-RECEIVED": all[6:],
		"--host 2001:db8::/32":                   all[1:2],
		"--port 7 --host 198.18.0.2":             all[:1],
		"--port 1":                               nil,
	} {
		if got := listConns(t, server, filter); !slices.Equal(got, want) {
			t.Errorf("conns %s:\n got %q\nwant %q", filter, got, want)
		}
	}
	text := connsCommand(t, server).wantExit(0)
	t.Log(text)
	wantWords(t, text, "Recv-Q", v6.LocalAddr().String(), "ts sack wscale cubic", "mss:1448 pmtu:1500", "pacing_rate:")
}

// algorithmAt returns the congestion control of the connection with a port at either end.
func algorithmAt(t *testing.T, h *lab.Host, port int) string {
	t.Helper()
	var c control.Conn
	must(t, json.Unmarshal([]byte(connsCommand(t, h, "--json", "--state", "established", "--port", fmt.Sprint(port)).wantExit(0)), &c))
	if c.PacingRate <= 0 {
		t.Errorf("no pacing rate in %+v", c)
	}
	return c.Congestion
}

func TestFlagAndKeysChooseCongestionControl(t *testing.T) {
	t.Parallel()
	pair := labtest.Pair(t, lab.Options{})
	server, client := pair.Server, pair.Client
	serve := startServe(t, server, "--congestion", "bbr")
	openEcho(t, client, at(server.IPv4, 7))
	got := []string{algorithmAt(t, server, 7)}
	serve.Kill()

	file, text := filepath.Join(t.TempDir(), "xdptcp.toml"), "version = 1\n"
	for i, key := range []string{"", ", congestion = 'bbr'", ", congestion = 'cubic'"} {
		port := i + 1 // and each frontend has the pool with another key than its own
		ln, err := client.Listen("tcp", fmt.Sprint(":", 10+port))
		must(t, err)
		defer ln.Close()
		go func() {
			if c, err := ln.Accept(); err == nil {
				defer c.Close()
				_, _ = io.Copy(struct{ io.Writer }{c}, struct{ io.Reader }{c})
			}
		}()
		text += fmt.Sprintf("frontend.f%d = {listen = ':%[1]d', pool = 'p%[1]d'%s}\n", port, key)
		text += fmt.Sprintf("pool.p%d = {backends = '%v:%d', check = {type = 'none'}%s}\n", port%3+1, client.IPv4, 10+port, key)
	}
	must(t, os.WriteFile(file, []byte(text), 0o600))
	command(t, server.Namespace, "proxy", "--iface", server.Interface, "--config", file, "--congestion", "reno").startUntil("msg=listening")
	for port := range uint16(3) {
		openEcho(t, client, at(server.IPv4, 1+port))
	}
	for _, port := range []int{1, 2, 3, 11, 12, 13} {
		got = append(got, algorithmAt(t, server, port))
	}
	if want := strings.Fields("bbr reno bbr cubic reno bbr cubic"); !slices.Equal(got, want) {
		t.Errorf("the service, frontends and pools have %v, want %v", got, want)
	}
}

func TestOnlyRootAndTheEnginesUserMayInspect(t *testing.T) {
	t.Parallel()
	const other = nobody - 1
	h := labtest.Pair(t, lab.Options{}).Server
	connsCommand(t, h).wantFailure("no engine", h.Interface)

	server := serveCommand(t, h).asUser(nobody, enoughCapabilities...).startUntil(serving)
	wantWords(t, connsCommand(t, h).wantExit(0), "LISTEN")
	wantWords(t, connsCommand(t, h).asUser(nobody).wantExit(0), "LISTEN")
	connsCommand(t, h).asUser(other).wantFailure("as root or as the engine's user")
	server.Kill()
	connsCommand(t, h).wantFailure("no engine")

	// Any user trusts root's engine, so here it is the engine that refuses.
	server = startServe(t, h)
	connsCommand(t, h).asUser(other).wantFailure("only root and the engine's own user")
	command(t, h.Namespace, "capture", "--iface", h.Interface, "-w", "-").asUser(other).wantFailure("only root")
	server.Kill()

	startServe(t, h, "--no-inspection")
	connsCommand(t, h).wantFailure("no engine", "inspection on")
}

func TestConnsListsAMillionWhileRequestsAreServed(t *testing.T) {
	if os.Getenv("XDPTCP_SCALE") == "" {
		t.Skip("opens a million connections: make scale runs it")
	}
	const connections = 1_000_000
	pair := labtest.Pair(t, lab.Options{})
	startServe(t, pair.Server)
	probe := openEcho(t, pair.Client, at(pair.Server.IPv4, 7))
	args := []string{"--connections", fmt.Sprint(connections), "--duration", "1h", "--timeout", "1m"}
	for i := range byte(30) {
		args = append(args, "--local", addAddress(t, pair.Client, 10+i))
	}
	benchCommand(t, pair.Client, "hold", at(pair.Server.IPv4, 80), args...).startUntil(fmt.Sprint(connections, " open"))
	must(t, probe.SetDeadline(time.Now().Add(enginetest.Patience)))

	list := command(t, pair.Server.Namespace, "conns", "--iface", pair.Server.Interface, "--brief", "--port", "80")
	listed, err := os.Create(filepath.Join(t.TempDir(), "list")) // a buffer here would stall the probe
	must(t, err)
	defer listed.Close()
	list.Cmd.Stdout = listed
	must(t, list.Start())
	var trips []time.Duration
	for listing := true; listing; {
		began := time.Now()
		_, err := probe.Write([]byte{0})
		must(t, err)
		_, err = probe.Read(make([]byte, 1))
		must(t, err)
		trips = append(trips, time.Since(began))
		select {
		case <-list.Done():
			listing = false
		case <-time.After(time.Millisecond):
		}
	}
	list.wantExit(0)
	text, err := os.ReadFile(listed.Name())
	must(t, err)
	if n := strings.Count(string(text), "ESTABLISHED"); n != connections || len(trips) < 100 {
		t.Errorf("listed %d connections, with %d echoes meanwhile", n, len(trips))
	}
	slices.Sort(trips)
	t.Logf("%d echoes: median %v, longest %v", len(trips), trips[len(trips)/2], trips[len(trips)-1])
}
