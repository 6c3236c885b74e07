package main

import (
	"strings"
	"testing"

	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

func TestServeAnswersItsOwnMachineAgainAfterAKill(t *testing.T) {
	t.Parallel()
	labtest.Need(t, "curl")
	h := labtest.Pair(t, lab.Options{}).Server
	for range 2 {
		p := startServe(t, h)
		for _, host := range []string{"localhost", at(h.IPv4, 80), at(h.IPv6, 80)} {
			if got := curl(t, h, "-o", "/dev/null", "-w", "%{http_code}", "-H", "Connection: close", "http://"+host); got != "200" {
				t.Errorf("%s: status %s", host, got)
			}
		}
		open := openEcho(t, h, "127.0.0.1:7")
		wantWords(t, command(t, h.Namespace, "conns", "--iface", h.Interface).wantExit(0), open.LocalAddr().String(), "ESTAB")
		p.Kill()
	}
}

func TestProxyJoinsLocalAndRemotePeers(t *testing.T) {
	t.Parallel()
	labtest.Need(t, "curl", "nginx")
	pair := labtest.Pair(t, lab.Options{})
	near, far := pair.Server, pair.Client
	const tell = `server { listen 8080 proxy_protocol; listen [::]:8080 proxy_protocol; return 200 "$proxy_protocol_addr"; }`
	startNginx(t, near, 8080, tell)
	startNginx(t, far, 8080, tell)
	const v2 = "send_proxy = 'v2'"
	p := startProxy(t, near, route(81, "", v2, "localhost:8080")+route(82, "", v2, "[::1]:8080")+
		route(83, "", v2, at(near.IPv4, 8080))+route(84, "", v2, at(far.IPv4, 8080))+
		route(85, "deny = '127.0.0.0/8'", v2, "127.0.0.1:8080")+
		route(86, "", v2+"\ncheck = { interval = '50ms' }", "127.0.0.1:8080", "127.0.0.1:1"))
	for _, port := range []string{":81", ":82", ":83", ":84", ":86"} {
		if got := curl(t, near, "http://127.0.0.1"+port); got != "127.0.0.1" {
			t.Errorf("a local client of %s was seen as %q", port, got)
		}
		if got := curl(t, far, "http://"+near.IPv4.String()+port); got != far.IPv4.String() {
			t.Errorf("a remote client of %s was seen as %q", port, got)
		}
	}
	if status, body := fetch(near.Namespace, "http://127.0.0.1:85"); status != 0 || !strings.Contains(body, "reset") && !strings.Contains(body, "EOF") && !strings.Contains(body, "pipe") {
		t.Errorf("a denied client got %d %s", status, body)
	}
	p.awaitLog("backend=127.0.0.1:1 ")
	if n := p.sum("xdptcp_connections_accepted_total"); n != 10 {
		t.Errorf("%v connections were counted", n)
	}
	enginetest.Eventually(t, "all have ended", func() bool {
		return p.sum(`xdptcp_connections{interface="`+near.Interface+`",state="established"`) == 0
	})
}
