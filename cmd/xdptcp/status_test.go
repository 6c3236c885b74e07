package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/status"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
	"github.com/xdptcp/xdptcp/proxy"
)

func commandLine(t *testing.T, h *lab.Host, line string) *process {
	return command(t, h.Namespace, strings.Fields(line)...)
}

func reportOn(t *testing.T, h *lab.Host) (r status.Report) {
	t.Helper()
	must(t, json.Unmarshal([]byte(commandLine(t, h, "status --json").wantExit(0)), &r))
	return r
}

func TestCommandsFindTheEngine(t *testing.T) {
	t.Parallel()
	pair := labtest.Pair(t, lab.Options{})
	h := pair.Server
	second, _, err := lab.Connect(h.Namespace, labtest.Namespace(t), 1, lab.Options{})
	must(t, err)
	third, _, err := lab.Connect(h.Namespace, labtest.Namespace(t), 2, lab.Options{})
	must(t, err)
	commandLine(t, h, "status").wantFailure("no engine")

	startServe(t, h, "--iface", second.Interface+","+h.Interface, "--listen-on-all")
	openEcho(t, pair.Client, at(h.IPv4, 7))
	for _, line := range []string{"status", "status --iface " + h.Interface} {
		wantWords(t, commandLine(t, h, line).wantExit(0), " ready\n", second.Interface+", up", h.Interface+", up", "*:7, ", "1 open, 1 accepted")
	}
	if r := reportOn(t, h); !r.Ready || r.Proxy != nil || r.Engine.Connections != 1 {
		t.Errorf("got %+v", r)
	}
	wantWords(t, commandLine(t, h, "conns").wantExit(0), "ESTABLISHED")
	commandLine(t, h, "capture -w -").startUntil("capturing on " + second.Interface)
	commandLine(t, h, "backend drain a/b").wantFailure("not xdptcp proxy")
	commandLine(t, h, "status --iface "+third.Interface).wantFailure("choose from", second.Interface)

	commandLine(t, third, "serve --http :180 --iface "+third.Interface).startUntil(serving)
	commandLine(t, h, "status").wantFailure("--iface", third.Interface)
}

func TestBackendsAreSteeredAndSeen(t *testing.T) {
	t.Parallel()
	pair := labtest.Pair(t, lab.Options{})
	h, far := pair.Server, pair.Client
	for _, port := range []string{":8001", ":8002"} {
		ln, err := far.Listen("tcp", port)
		must(t, err)
		t.Cleanup(func() { ln.Close() })
		go func() {
			for c, err := ln.Accept(); err == nil; c, err = ln.Accept() {
				go func() { _, _ = io.Copy(c, c); c.Close() }()
			}
		}()
	}
	first, second, dead := at(far.IPv4, 8001), at(far.IPv6, 8002), at(far.IPv4, 8003)
	config := route(80, "", "", first, second) + route(81, "", "check = {interval = '50ms', fall = 1}", first, dead)
	p := startProxy(t, h, config)
	run := func(line string) string { return commandLine(t, h, "backend "+line).wantExit(0) }
	wantOpen := func(want string) {
		t.Helper()
		if b := reportOn(t, h).Proxy.Pools[0].Backends; fmt.Sprint(b[0].Open, b[1].Open) != want {
			t.Fatalf("the backends have %d and %d connections, want %s", b[0].Open, b[1].Open, want)
		}
	}
	connect := func() io.Closer { return openEcho(t, far, at(h.IPv4, 80)) }

	commandLine(t, h, "backend drain "+first).wantFailure("80/"+first, "81/"+first)
	commandLine(t, h, "backend drain 80/"+dead).wantFailure("80/"+first, "80/"+second)
	commandLine(t, h, "backend drain 82/"+first).wantFailure("no pool", "81/"+dead)
	commandLine(t, h, "backend disable "+second).asUser(65534).wantFailure("only root")

	wantWords(t, run("disable "+second), "80/"+second+": disabled")
	held := connect()
	run("enable 80 " + second)
	impatient := commandLine(t, h, "backend drain --wait --timeout 1ms 80/"+first)
	impatient.wantExit(exitFailure)
	wantErrorLine(t, impatient.stderr.String(), "still number 1")
	p.reload(config)
	connect()
	connect()
	wantOpen("1 2")
	waiting := commandLine(t, h, "backend drain --wait 80/"+first)
	must(t, waiting.Start())
	enginetest.Eventually(t, "the wait begins", func() bool { return strings.Contains(waiting.stdout.String(), "draining") })
	held.Close()
	wantWords(t, waiting.wantExit(0), "drained, weight 1, 0 open connections")

	run("enable 80/" + first)
	wantWords(t, run("weight "+second+" 0"), "standby, weight 0 (file: 1)")
	connect()
	connect()
	wantOpen("2 2")
	wantWords(t, run("weight "+second+" 300%"), "weight 3 ")
	wantWords(t, run("weight "+second+" reset"), "up, weight 1,")
	p.awaitLog("action=weight pool=80")

	run("drain 81/" + first)
	p.awaitLog("backend=" + dead)
	wantWords(t, commandLine(t, h, "status").wantExit(0), "81/"+dead, "down", "refused", "drained *")
	wantWords(t, wantStatus(t, h.Namespace, "http://"+proxyMetrics+"/", http.StatusOK), dead, "down</span>", "refused", "drained</span>")
	wantStatus(t, h.Namespace, "http://"+proxyMetrics+"/other", http.StatusNotFound)
	web := http.Client{Transport: &http.Transport{DialContext: h.DialContext, DisableKeepAlives: true}}
	for method, want := range map[string]int{http.MethodHead: http.StatusOK, http.MethodPost: http.StatusMethodNotAllowed} {
		req, err := http.NewRequestWithContext(t.Context(), method, "http://"+proxyMetrics+"/", nil)
		must(t, err)
		resp, err := web.Do(req)
		must(t, err)
		if resp.Body.Close(); resp.StatusCode != want {
			t.Errorf("%s: status %d, want %d", method, resp.StatusCode, want)
		}
	}
}

func TestOrderChoosesBackends(t *testing.T) {
	pools := []proxy.PoolStatus{{Name: "a/b", Unresolved: []string{"new.example"}, Backends: []proxy.BackendStatus{
		{Name: "one", Address: "[2001:db8::1]:80"},
		{Address: "192.0.2.1:80", Host: "app.example"},
		{Address: "192.0.2.2:80", Host: "app.example"},
		{Address: "192.0.2.1:81", Host: "app.example"},
	}}}
	for text, want := range map[string]int{"a/b/one": 1, "/one": 1, "[2001:DB8:0::1]:80": 1, "App.Example": 3, "new.example:80": 0, "app.example:80": 2, "a/b 192.0.2.1:81": 1, "a/one": -1, ":80": -1} {
		o, err := parseOrder(drain, strings.Fields(text))
		must(t, err)
		if c, err := o.choose(pools); (err != nil) != (want < 0) || err == nil && len(c.Backends) != want {
			t.Errorf("%s: got %+v, %v, want %d backends", text, c, err, want)
		}
	}
}

func TestWrongUsageOfBackend(t *testing.T) {
	for args, want := range map[string]string{
		"":                       "drain, disable, enable or weight",
		"drian a/b":              "drain, disable, enable or weight",
		"drain":                  "POOL/BACKEND",
		"drain a/":               "POOL/BACKEND",
		"enable a b c":           "POOL/BACKEND",
		"weight a/b":             "its weight",
		"weight a/b 257":         "0 to 256",
		"weight a/b 1.5":         "0 to 256",
		"weight a/b -1":          "0 to 256",
		"drain a/b --timeout 1s": "--wait",
	} {
		var stdout, stderr strings.Builder
		if status := run(strings.Fields("backend --iface nosuch0 "+args), &stdout, &stderr); status != exitUsage || stdout.Len() > 0 {
			t.Errorf("%s: exit status %d and output %q", args, status, &stdout)
		}
		wantErrorLine(t, stderr.String(), want)
	}
}
