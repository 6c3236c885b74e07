package proxy

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

const unchecked = "\ncheck.type = 'none'"

func TestRelaysExactlyBetweenFamiliesAndCountsIt(t *testing.T) {
	const size = 2 << 20
	r := newRig(t)
	r.backend(7, echo)
	r.start(file("", "backends = ['FAR4:7', 'FAR6:7']"+unchecked))
	for i := range 8 {
		c, err := r.dialFrom(r.Client.IPs()[i/4], netip.AddrPortFrom(r.Server.IPs()[i/4], 80))
		r.must(err)
		enginetest.VerifyEcho(t, c, size)
	}
	r.await(0, "frontend_connections")
	r.await(0, "backend_connections")
	r.await(0, "frontend_errors_total")
	for _, name := range []string{"frontend_connections_total", "backend_connections_total", "backend_connect_seconds"} {
		r.await(8, name)
	}
	for _, from := range sideNames {
		r.await(8*size, "frontend_bytes_total", from)
		r.await(8*size, "backend_bytes_total", from)
	}
}

func TestBackendsMayBeOnAnotherInterface(t *testing.T) {
	r := newRig(t)
	near, far, err := lab.Connect(r.Server.Namespace, labtest.Namespace(t), 5, lab.Options{Queues: 2})
	r.must(err)
	r.backendIn(far.Namespace, 7, echo)
	r.engine = enginetest.Open(t, r.Server, engine.Config{MoreInterfaces: []string{near.Interface}})
	r.start(file("", "backends = '"+far.IPv4.String()+":7'"))
	enginetest.VerifyEcho(t, r.dial(), 4<<20)
}

func TestHalfCloseIsPassedOnBothWays(t *testing.T) {
	r := newRig(t)
	heard := make(chan string, 1)
	r.backend(1, func(c *net.TCPConn) {
		_ = c.CloseWrite()
		text, _ := io.ReadAll(c)
		heard <- string(text)
	})
	r.start(file("", "backends = 'FAR4:1'"+unchecked))
	c := r.dial()
	_, err := io.ReadAll(c)
	r.must(err)
	_, err = io.WriteString(c, "after your FIN")
	r.must(errors.Join(err, c.CloseWrite()))
	if got := <-heard; got != "after your FIN" {
		t.Errorf("the backend heard %q", got)
	}

	r.backend(2, func(c *net.TCPConn) {
		_, _ = io.ReadAll(c)
		_, _ = io.Copy(c, enginetest.Stream(1<<20))
	})
	r.reload(file("", "backends = 'FAR4:2'"+unchecked))
	c = r.dial()
	r.must(c.CloseWrite())
	r.must(enginetest.CheckStream(c, 1<<20))
}

func TestResetIsPassedOnAfterTheDataBeforeIt(t *testing.T) {
	r := newRig(t)
	ends := make(chan error, 1)
	r.backend(1, func(c *net.TCPConn) {
		order := make([]byte, 1)
		_, _ = c.Read(order)
		if _, _ = io.WriteString(c, "last words"); order[0] == 'R' {
			_ = c.SetLinger(0)
			return
		}
		_, err := c.Read(order)
		ends <- err
	})
	r.start(file("", "backends = 'FAR4:1'"+unchecked))
	for range 20 {
		c := r.dial()
		_, _ = io.WriteString(c, "R")
		if text, err := io.ReadAll(c); string(text) != "last words" || !errors.Is(err, syscall.ECONNRESET) {
			t.Fatalf("the client got %q and %v", text, err)
		}
	}
	c := r.dial()
	r.wantAlive(c)
	r.must(errors.Join(c.SetLinger(0), c.Close()))
	if err := <-ends; !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("the backend got %v", err)
	}
	r.await(20, "frontend_errors_total", "backend_failed")
	r.await(1, "frontend_errors_total", "client_failed")
}

func TestTimeoutsCountFromTheLastActivity(t *testing.T) {
	r := newRig(t)
	r.backend(1, func(c *net.TCPConn) { echo(c); <-t.Context().Done() })
	r.start(file("idle_timeout = '1s'", "backends = 'FAR4:1'"+unchecked))
	c := r.dial()
	for range 15 {
		time.Sleep(100 * time.Millisecond)
		r.wantAlive(c)
	}
	r.wantReset(c)
	r.await(1, "frontend_errors_total", "idle_timeout")

	r.reload(file("half_closed_timeout = '100ms'", "backends = 'FAR4:1'"+unchecked))
	c = r.dial()
	r.must(c.CloseWrite())
	r.wantReset(c)
	r.await(1, "frontend_errors_total", "half_closed_timeout")
}

func TestClientNeverNoticesDeadBackends(t *testing.T) {
	r := newRig(t)
	r.backend(7, echo)
	r.start(file("", "connect_timeout = '700ms'\nbackends = ['FAR4:8', '198.18.0.99:7', '198.19.0.1:7', {address = 'FAR4:7', backup = true}]"+unchecked))
	enginetest.VerifyEcho(t, r.dial(), 100_000)
	for _, why := range []string{"refused", "connect_timeout", "unreachable"} {
		r.await(1, "backend_errors_total", why)
	}
	r.await(3, "backend_retries_total")
	if log := r.log.String(); !strings.Contains(log, "backend=198.19.0.1:7 reason=\"no route") || strings.Count(log, "cannot reach") != 1 {
		t.Errorf("the start did not report the one backend without a route:\n%s", log)
	}
}

func TestAllowAndDenyLists(t *testing.T) {
	r := newRig(t)
	r.namedBackends(1)
	r.start(file("allow = ['198.18.0.0/28', '198.18.0.8/30', '198.18.0.40']\ndeny = '198.18.0.8/31'", "backends = 'FAR4:1'"))
	for last, want := range map[byte]string{7: "a", 8: "refused", 9: "refused", 15: "a", 16: "refused", 40: "a", 41: "refused"} {
		if got, _ := r.visit(r.addAddress(r.Client, last), r.front(80)); got != want {
			t.Errorf("client .%d: %s, want %s", last, got, want)
		}
	}
	if got, _ := r.visit(r.Client.IPv6, netip.AddrPortFrom(r.Server.IPv6, 80)); got != "refused" {
		t.Errorf("an IPv6 client: %s", got)
	}
	r.await(5, "frontend_errors_total", "denied")
}

func TestHeadersAreBelievedOnlyFromListedNetworks(t *testing.T) {
	r := newRig(t)
	r.backend(7, echo)
	r.start(file("accept_proxy_from = 'FAR4'\ndeny = '203.0.113.0/24'", "send_proxy = 'v1'\nbackends = 'FAR4:7'"+unchecked))
	exchange := func(from netip.Addr, text string) string {
		c, err := r.dialFrom(from, r.front(80))
		r.must(err)
		_, _ = io.WriteString(c, text)
		_ = c.CloseWrite()
		got, _ := io.ReadAll(c)
		return strings.Replace(string(got), strings.Replace(c.LocalAddr().String(), ":", " 198.18.0.1 ", 1), "ITSELF", 1)
	}
	const claim = "PROXY TCP4 192.0.2.1 192.0.2.2 3 4\r\ndata"
	for text, want := range map[string]string{
		claim: claim, "PROXY UNKNOWN\r\ndata": "PROXY TCP4 ITSELF 80\r\ndata",
		"PROXY TCP4 203.0.113.1 192.0.2.2 3 4\r\ndata": "", "data": "", "PROXY TCP4": "",
	} {
		if got := exchange(r.Client.IPv4, text); got != want {
			t.Errorf("%q reached the backend as %q, want %q", text, got, want)
		}
	}
	if got := exchange(r.addAddress(r.Client, 9), claim); got != "PROXY TCP4 ITSELF 80\r\n"+claim {
		t.Errorf("a stranger's header reached the backend as %q", got)
	}
	r.await(2, "frontend_errors_total", "bad_proxy_header")
	r.await(1, "frontend_errors_total", "denied")
}
