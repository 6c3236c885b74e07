package proxy

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/proxy/internal/config"
	"github.com/xdptcp/xdptcp/proxy/internal/hello"
)

const letterPools = `
[pool.a]
backends = 'FAR4:1'
check = false
[pool.b]
backends = 'FAR4:2'
check = false
[pool.c]
backends = 'FAR4:3'
check = false
`

type recorder struct {
	net.Conn
	out bytes.Buffer
}

func (r *recorder) Read([]byte) (int, error)    { return 0, io.EOF }
func (r *recorder) Write(b []byte) (int, error) { return r.out.Write(b) }

func helloFor(name string, protocols ...string) string {
	r := new(recorder)
	_ = tls.Client(r, &tls.Config{ServerName: name, NextProtos: protocols, InsecureSkipVerify: true}).Handshake()
	return r.out.String()
}

// exchange sends the parts in segments of their own and a FIN, and returns all that comes back.
func exchange(c *engine.TCPConn, parts ...string) string {
	if c == nil {
		return ""
	}
	defer c.Close()
	for _, part := range parts {
		_, _ = io.WriteString(c, part)
		time.Sleep(2 * time.Millisecond)
	}
	_ = c.CloseWrite()
	got, _ := io.ReadAll(c)
	return string(got)
}

func TestRoutesByServerNameAndRelaysEveryByte(t *testing.T) {
	f := newFarm(t)
	f.letters(3)
	f.start(`[frontend.f]
listen = '*:80'
hello_timeout = '1m'
routes = [
  { server_name = 'secret.example', reject = true },
  { server_name = ['App.Example', '*.app.example'], pool = 'a' },
  { server_name_suffix = 'shop.example', server_name_regex = '^db\d', unless = { server_name = 'db0' }, pool = 'b' },
  { tls = false, pool = 'c' },
]` + letterPools)
	long := helloFor("app.example", slices.Repeat([]string{strings.Repeat("x", 250)}, 80)...)
	for _, c := range []struct{ stream, want string }{
		{helloFor("APP.example"), "a"}, {helloFor("www.app.example"), "a"}, {long, "a"},
		{helloFor("myshop.example"), "b"}, {helloFor("DB1.example"), "b"},
		{"SSH-2.0-x\r\n", "c"}, {"\x16\x03", "c"}, {long[:18_000], "c"}, {"", "c"},
		{helloFor("a.b.app.example"), ""}, {helloFor("db0"), ""}, {helloFor(""), ""}, {helloFor("secret.example"), ""},
	} {
		if c.want != "" {
			c.want += c.stream
		}
		n := len(c.stream)
		for _, parts := range [][]string{{c.stream}, {c.stream[:min(n, 1)], c.stream[min(n, 1) : n-n/2], c.stream[n-n/2:]}} {
			if got := exchange(f.client(), parts...); got != c.want {
				t.Errorf("in %d parts: got %d bytes %.20q, want %d bytes %.20q", len(parts), len(got), got, len(c.want), c.want)
			}
		}
	}
	f.await(6, "frontend_errors_total", "no_route")
	f.await(2, "frontend_errors_total", "denied")
	f.await(0, "frontend_connections")
	for _, r := range f.proxy.relays {
		f.proxy.onWorker(r.worker, enginetest.Patience, func() {
			if r.held != 0 {
				t.Errorf("%d bytes are still counted as held", r.held)
			}
		})
	}
}

func TestHelloFollowsAHeaderOnBothSides(t *testing.T) {
	f := newFarm(t)
	f.letters(2)
	f.start(file("accept_proxy_from = 'FAR4'\naccess = {action = 'deny', peer = '198.18.0.3'}\n"+
		"routes = {server_name = 'b', client = '192.0.2.0/24', port = 443, pool = 'b'}", "backends = 'FAR4:1'"+unchecked) +
		"[pool.b]\nbackends = {address = 'FAR4:2', send_proxy = 'v1', check = false}")
	const header = "PROXY TCP4 192.0.2.1 192.0.2.2 3 443\r\n"
	stream := header + helloFor("b") + "more"
	for _, cut := range []int{5, len(header), len(header) + 9, len(stream)} {
		if got := exchange(f.client(), stream[:cut], stream[cut:]); got != "b"+stream {
			t.Errorf("cut at %d: got %d bytes %.60q", cut, len(got), got)
		}
	}
	if got := exchange(f.client(), strings.Replace(stream, "443", "444", 1)); got != "a"+stream[len(header):] {
		t.Errorf("to another port: got %.60q", got)
	}
	if f.connect("198.18.0.3", "198.18.0.1:80") != nil {
		t.Error("a denied peer got through the handshake")
	}
}

func TestSilentClientsWaitOnlyAsLongAsTheyMust(t *testing.T) {
	f := newFarm(t)
	f.letters(2)
	const routes = "routes = {client = '198.18.0.3', tls = true, pool = 'b'}\n"
	f.start(file(routes+"hello_timeout = '1h'", "backends = 'FAR4:1'"+unchecked) + letterPools)
	f.want("a") // no hello could change its pool
	f.reload(file(routes+"hello_timeout = '50ms'\naccept_proxy_from = 'FAR4'\nproxy_header_timeout = '50ms'", "backends = 'FAR4:1'"+unchecked) + letterPools)
	if got := reached(f.connect("198.18.0.3", "198.18.0.1:80")); got != "a" {
		t.Errorf("after the hello's timeout: %s", got)
	}
	f.want("-")
	f.await(1, "frontend_errors_total", "bad_proxy_header")
}

func TestLongHellosLeaveRoomForUsualOnes(t *testing.T) {
	r, long := new(relay), make([]byte, hello.MaxSize)
	for r.hold(new(setup), long) {
	}
	if r.held > longHellosHeld+len(long) || !r.hold(new(setup), long[:1460]) {
		t.Errorf("long hellos hold %d bytes", r.held)
	}
}

func TestSplitHellosAllocateNothing(t *testing.T) {
	r, stream := new(relay), []byte(helloFor("www.b"))
	deny := config.Rule{Condition: config.Condition{Names: []string{"b", "*.c"}, Suffixes: []string{".b"}}, Reject: true}
	s := &session{frontend: &frontend{access: newRules([]config.Rule{deny}, nil)}}
	if n := testing.AllocsPerRun(1000, func() {
		s.setup, s.phase = r.freeSetups.get(), readingHello
		r.readHello(s, stream[:1000])
		r.readHello(s, stream[1000:])
		r.releaseSetup(s)
	}); n != 0 || s.outcome != denied {
		t.Errorf("%v allocations, and the outcome is %s", n, outcomeNames[s.outcome])
	}
}

func TestOrderedAccessAndRoutesByPoolsThatAreUp(t *testing.T) {
	f := newFarm(t)
	f.letters(3)
	f.start(`[frontend.f]
listen = ':80-81'
pool = 'c'
access = [{ action = 'allow', client = '198.18.0.3', port = 81 }, { action = 'deny', unless = { client = 'FAR4' } }]
routes = [{ pool_up = 'votes', at_least = 2, pool = 'a' }, { pool_up = 'votes', destination = '198.18.0.1', pool = 'b' }]
[pool.votes]
backends = ['FAR4:1', 'FAR4:2']` + unchecked + letterPools)
	if got := reached(f.connect("198.18.0.3", "198.18.0.1:80")) + reached(f.connect("198.18.0.3", "198.18.0.1:81")); got != "-a" {
		t.Errorf("the other client reached %s", got)
	}
	for i, want := range []string{"b", "c"} {
		f.must(f.proxy.DisableBackend("votes", fmt.Sprint("198.18.0.2:", i+1)))
		f.want(want)
	}
}

func TestPortRangesAndOverlappingAddresses(t *testing.T) {
	f := newFarm(t)
	f.letters(3)
	f.start(`[frontend.f]
listen = ['*:81-83', '198.18.0.1:81', '[::]:81']
pool = 'offset'
[frontend.g]
listen = ['198.18.0.5:82', '198.18.0.5:3']
pool = 'a'
routes = { port = 3, pool = 'same' }
[pool.offset]
backends = 'FAR4:-80'
check.port = 1
[pool.same]
backends = 'FAR4:*'` + unchecked + letterPools)
	for to, want := range map[string]string{"1:81": "a", "1:82": "b", "5:83": "c", "5:82": "a", "5:3": "c", "1:84": "-"} {
		if got := reached(f.connect("198.18.0.2", "198.18.0."+to)); got != want {
			t.Errorf("%s leads to %s, want %s", to, got, want)
		}
	}
	if s, _ := f.proxy.Status(); fmt.Sprint(s.Frontends[0].Listen) != "[:81-83 198.18.0.1:81]" {
		t.Errorf("the status has %v", s.Frontends[0].Listen)
	}
	if err := f.proxy.Reload(f.parse(file("", "backends = '127.0.0.1:*'"+unchecked))); err == nil || !strings.Contains(err.Error(), "would loop") {
		t.Errorf("a loop through the client's port: %v", err)
	}
}
