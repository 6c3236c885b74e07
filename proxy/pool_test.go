package proxy

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

const quickChecks = "\ncheck.interval = '10ms'\ncheck.timeout = '30s'"

func TestRoundRobinFollowsWeights(t *testing.T) {
	t.Parallel()
	r := newRigAlone(t, 1)
	r.namedBackends(4)
	r.start(file("", "backends = ['FAR4:1', {address = 'FAR4:2', weight = 3}, {address = 'FAR4:3', weight = 0}, {address = 'FAR4:4', backup = true}]"))
	r.wantVisits(20, "a:5 b:15")
}

func TestLeastConnectionsFillsTheEmptiest(t *testing.T) {
	r := newRig(t)
	r.namedBackends(2)
	r.start(file("", "balance = 'least-connections'\nbackends = ['FAR4:1', {address = 'FAR4:2', weight = 2}]"))
	open := map[string][]net.Conn{}
	fill := func(n int) {
		for range n {
			name, c := r.visit(r.Client.IPv4, r.front(80))
			open[name] = append(open[name], c)
		}
		if len(open["a"]) != 4 || len(open["b"]) != 8 {
			t.Fatalf("a has %d connections and b %d, want 4 and 8", len(open["a"]), len(open["b"]))
		}
	}
	fill(12)
	for _, c := range open["a"] {
		c.Close()
	}
	open["a"] = nil
	r.await(8, "backend_connections")
	fill(4)
}

func TestMaglevIgnoresTheOrderOfTheFile(t *testing.T) {
	r := newRig(t)
	r.namedBackends(3)
	var clients []netip.Addr
	for i := range byte(24) {
		clients = append(clients, r.addAddress(r.Client, 10+i))
	}
	choices := func() (all string) {
		for _, from := range clients {
			name, _ := r.visit(from, r.front(80))
			all += name
		}
		return all
	}
	r.start(file("", "balance = 'maglev'\nbackends = ['FAR4:1', 'FAR4:2', 'FAR4:3']"))
	first := choices()
	r.reload(file("", "balance = 'maglev'\nbackends = ['FAR4:3', 'FAR4:1', 'FAR4:2']"))
	if again := choices(); again != first || !strings.Contains(first, "a") || !strings.Contains(first, "b") || !strings.Contains(first, "c") {
		t.Errorf("chose %s and then %s", first, again)
	}
}

func TestHealthMovesClientsToBackupsAndBack(t *testing.T) {
	r := newRig(t)
	stops := r.namedBackends(2)
	r.start(file("", "backends = ['FAR4:1', {address = 'FAR4:2', backup = true}]"+quickChecks))
	r.wantVisits(4, "a:4")
	stops[0]()
	r.wantVisits(4, "b:4")
	r.await(0, "backend_up", "FAR4:1")
	stops[1]()
	enginetest.Eventually(t, "the proxy is not ready", func() bool { return r.proxy.Ready() != nil })
	r.wantVisits(2, "refused:2")
	r.await(2, "frontend_errors_total", "no_backend")
	r.namedBackends(2)
	r.awaitMembers(2)
	r.must(r.proxy.Ready())
	r.wantVisits(4, "a:4")
}

func TestHTTPChecksCountToRiseAndFall(t *testing.T) {
	r := newRig(t)
	statuses, asked := make(chan int), make(chan string)
	r.backend(9, func(c *net.TCPConn) {
		in := bufio.NewReader(c)
		line, _ := in.ReadString('\n')
		line = strings.TrimPrefix(line, r.expand(fmt.Sprintf("PROXY TCP4 OWN4 FAR4 %d 9\r\n", c.RemoteAddr().(*net.TCPAddr).Port)))
		if request, err := http.ReadRequest(in); err == nil {
			select {
			case asked <- line + request.Host + request.URL.Path:
				fmt.Fprintf(c, "HTTP/1.1 %d X\r\n\r\n", <-statuses)
			case <-t.Context().Done():
			}
		}
	})
	r.start(file("", "send_proxy = 'v1'\nbackends = 'FAR4:1'"+quickChecks+
		"\ncheck.type = 'http'\ncheck.port = 9\ncheck.path = '/health'\ncheck.host = 'app'\ncheck.rise = 2\ncheck.fall = 3"))
	// A probe is sent only when the last has been judged.
	var states string
	for _, status := range []int{200, 500, 404, 200, 500, 500, 500, 302, 500, 200, 200, 200} {
		if got := <-asked; got != "app/health" {
			t.Fatalf("the check asked %q", got)
		}
		states += fmt.Sprint(r.metric("backend_up"))
		statuses <- status
	}
	if states != "111111100001" {
		t.Errorf("before each probe the backend was up: %s", states)
	}
}

func TestSlowStartBeginsWithASmallShare(t *testing.T) {
	t.Parallel()
	r := newRigAlone(t, 1)
	r.namedBackends(3)
	r.start(file("", "slow_start = '1h'\nbackends = ['FAR4:1']"))
	r.reload(file("", "slow_start = '1h'\nbackends = ['FAR4:1', 'FAR4:2']"))
	r.wantVisits(21, "a:20 b:1")
	r.reload(file("", "slow_start = '200ms'\nbackends = ['FAR4:1', 'FAR4:3']"))
	enginetest.Eventually(t, "the new backend has its full share", func() bool { return r.visits(40)["c"] == 20 })
}

func TestConnectionLimits(t *testing.T) {
	r := newRig(t)
	r.namedBackends(2)
	backends := "backends = [{address = 'FAR4:1', max_connections = 1}, {address = 'FAR4:2', max_connections = 2}]"
	r.start(file("max_connections = 3", backends))
	var open []net.Conn
	for range 3 {
		_, c := r.visit(r.Client.IPv4, r.front(80))
		open = append(open, c)
	}
	r.await(1, "backend_connections", "FAR4:1")
	r.wantVisits(1, "refused:1")
	r.await(1, "frontend_errors_total", "connection_limit")
	r.reload(file("", backends))
	r.wantVisits(1, "reset:1")
	open[0].Close()
	r.await(2, "backend_connections")
	if got := r.visits(1); got["a"]+got["b"] != 1 {
		t.Errorf("with room again: %v", got)
	}
}

func TestLocalAddressesAreTakenInTurn(t *testing.T) {
	t.Parallel()
	r := newRigAlone(t, 1)
	r.backend(1, func(c *net.TCPConn) { _, _ = c.Write([]byte{'0' + c.RemoteAddr().(*net.TCPAddr).IP.To4()[3]}) })
	r.start(file("", fmt.Sprintf("backends = 'FAR4:1'\nlocal_addresses = ['%v', '%v']", r.addAddress(r.Server, 5), r.addAddress(r.Server, 6))))
	r.wantVisits(6, "5:3 6:3")
}

func TestNamesAreResolvedAgainAndOutliveAnOutage(t *testing.T) {
	r := newRig(t)
	var answer atomic.Pointer[netip.Addr]
	r.resolver = labtest.Resolver(func() ([]netip.Addr, bool) {
		if ip := answer.Load(); ip != nil {
			return []netip.Addr{*ip}, true
		}
		return nil, false
	})
	r.backend(1, func(c *net.TCPConn) { named(fmt.Sprint(c.LocalAddr().(*net.TCPAddr).IP.To4()[3]))(c) })
	r.start(file("", "resolve_interval = '20ms'\nbackends = 'app.test.:1'"))
	r.wantVisits(1, "refused:1")

	five, six := r.addAddress(r.Client, 5), r.addAddress(r.Client, 6)
	answer.Store(&five)
	r.awaitMembers(1)
	_, old := r.visit(r.Client.IPv4, r.front(80))
	answer.Store(&six)
	enginetest.Eventually(t, "clients go to the new address", func() bool { return r.visits(1)["6"] == 1 })
	r.wantAlive(old)

	answer.Store(nil)
	enginetest.Eventually(t, "the outage is logged", func() bool { return strings.Count(r.log.String(), "does not resolve") == 2 })
	r.wantVisits(2, "6:2")

	if err := r.proxy.Reload(r.parse(file("", "backends = 'mistyped.test.:1'"))); err == nil {
		t.Error("a reload emptied the pool")
	}
	r.wantVisits(2, "6:2")
}

func TestOwnLimitsDoNotMarkBackendsDown(t *testing.T) {
	t.Parallel()
	r := newRigAlone(t, 1)
	r.engine = enginetest.Open(t, r.Server, engine.Config{Limits: engine.Limits{Connections: 2}})
	r.namedBackends(1)
	r.start(file("", "backends = 'FAR4:1'"+unchecked))
	r.visit(r.Client.IPv4, r.front(80))
	r.reload(file("", "backends = 'FAR4:1'"+quickChecks))
	time.Sleep(200 * time.Millisecond) // some twenty probes find no room
	if r.metric("backend_up") != 1 || r.metric("backend_checks_total") != 0 {
		t.Error("probes that never left were counted against the backend")
	}
}
