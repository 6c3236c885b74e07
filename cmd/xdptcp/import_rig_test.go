package main

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

// scenario is sections of an HAProxy file, with ports of their own, and what they must do.
// It starts its servers, and returns the test to run once the balancer is up.
type scenario struct {
	name, config string
	prepare      func(s *stage) func(s *stage)
}

// stage has the balancer at 198.18.0.1, and clients and servers on the link's other end.
type stage struct {
	*testing.T
	*lab.Pair
}

const scenarioDefaults = `
defaults
  timeout connect 5s
  timeout check 5s
  default-server inter 50 rise 1 fall 2
`

// Each scenario runs on HAProxy too, which shows that its expectations are HAProxy's behaviour.
func TestImportedFilesBehaveLikeHAProxy(t *testing.T) {
	t.Parallel()
	labtest.Need(t, "haproxy", "redis-server")
	var wg sync.WaitGroup
	for _, balancer := range []string{"haproxy", "xdptcp"} {
		if balancer == "xdptcp" || !testing.Short() {
			wg.Go(func() { t.Run(balancer, func(t *testing.T) { playScenarios(t, balancer) }) })
		}
	}
	wg.Wait()
}

func playScenarios(t *testing.T, balancer string) {
	s := &stage{t, labtest.Pair(t, lab.Options{})}
	for _, host := range []int{11, 12, 13, 100, 101, 200} {
		address, err := netlink.ParseAddr(fmt.Sprintf("198.18.0.%d/24", host))
		must(t, err)
		must(t, s.Client.Netlink.AddrAdd(s.Client.Link(), address))
	}
	config := ""
	var plays []func(*stage)
	for _, sc := range scenarios {
		config, plays = config+scenarioDefaults+sc.config, append(plays, sc.prepare(s))
	}
	config = strings.ReplaceAll(config, "CA-FILE", writeTemp(t, "ca.pem", string(testAuthority())))
	if balancer == "haproxy" {
		startPeer(t, s.Server, "127.0.0.1:7", config+"frontend started\n bind :7\n", "haproxy", "-db", "-f")
	} else {
		converted, _ := wantRun(t, 0, "import", "haproxy", writeTemp(t, "haproxy.cfg", config))
		file := writeTemp(t, "xdptcp.toml", converted)
		p := command(t, s.Server.Namespace, "proxy", "--iface", s.Server.Interface, "--metrics", proxyMetrics, "--config", file)
		(&proxyNode{process: p.startUntil("msg=listening"), host: s.Server}).awaitReadiness(http.StatusOK)
	}
	var wg sync.WaitGroup
	for i, sc := range scenarios {
		wg.Go(func() { t.Run(sc.name, func(t *testing.T) { plays[i](&stage{t, s.Pair}) }) })
	}
	wg.Wait()
}

func serverAt(host, port int) string { return fmt.Sprintf("198.18.0.%d:%d", host, port) }

func (s *stage) listen(host, port int) net.Listener {
	s.Helper()
	ln, err := s.Client.Listen("tcp", serverAt(host, port))
	must(s, err)
	s.Cleanup(func() { ln.Close() })
	return ln
}

func (s *stage) serve(host, port int, talk func(c net.Conn, in *bufio.Reader)) {
	ln := s.listen(host, port)
	go func() {
		for c, err := ln.Accept(); err == nil; c, err = ln.Accept() {
			go func() {
				defer c.Close()
				talk(c, bufio.NewReader(c))
			}()
		}
	}()
}

// named starts a server that says its name and then echoes.
func (s *stage) named(host, port int, name string) {
	s.serve(host, port, func(c net.Conn, in *bufio.Reader) {
		fmt.Fprintln(c, name)
		_, _ = io.Copy(c, in)
	})
}

func (s *stage) web(ln net.Listener, handler http.HandlerFunc) {
	server := &http.Server{Handler: handler, ReadHeaderTimeout: enginetest.Patience, ErrorLog: quietLog}
	go func() { _ = server.Serve(ln) }()
	s.Cleanup(func() { server.Close() })
}

// visit describes a client.
type visit struct {
	port int
	from int // the last byte of its address; 6 for IPv6
	send string
}

// session is a client's connection. One that was refused has no Conn.
type session struct {
	net.Conn
	in *bufio.Reader
}

func (s *stage) open(v visit) session {
	to, dialer := s.Server.IPv4, net.Dialer{}
	if v.from == 6 {
		to = s.Server.IPv6
	} else if v.from != 0 {
		dialer.LocalAddr = net.TCPAddrFromAddrPort(netip.MustParseAddrPort(serverAt(v.from, 0)))
	}
	ctx, cancel := context.WithTimeout(s.Context(), enginetest.Patience)
	defer cancel()
	c, err := s.Client.DialWith(ctx, dialer, "tcp", at(to, uint16(v.port)))
	if err != nil {
		return session{}
	}
	s.Cleanup(func() { c.Close() })
	must(s, c.SetDeadline(time.Now().Add(enginetest.Patience)))
	_, _ = io.WriteString(c, v.send) // a refusal shows when reading
	return session{c, bufio.NewReader(c)}
}

const turnedAway = "(turned away)"

func (c session) line() string {
	if c.Conn == nil {
		return turnedAway
	}
	text, err := c.in.ReadString('\n')
	if timeout, ok := err.(net.Error); ok && timeout.Timeout() { //nolint:errorlint // bufio passes it on as it is
		return "(no answer)"
	} else if err != nil {
		return turnedAway
	}
	return strings.TrimSpace(text)
}

func (s *stage) expect(c session, want string) session {
	s.Helper()
	if got := c.line(); got != want {
		s.Fatalf("got %q, want %q", got, want)
	}
	return c
}

func (s *stage) ask(v visit) string {
	c := s.open(v)
	if c.Conn != nil {
		defer c.Close()
	}
	return c.line()
}

func (s *stage) want(v visit, want string) {
	s.Helper()
	if got := s.ask(v); got != want {
		s.Errorf("%+v: got %q, want %q", v, got, want)
	}
}

// settle waits until six clients in a row get the wanted answers and no others.
func (s *stage) settle(v visit, want ...string) {
	s.Helper()
	var got []string
	for end := time.Now().Add(enginetest.Patience); !slices.Equal(got, want); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(end) {
			s.Fatalf("%+v: got %q, want %q", v, got, want)
		}
		for got = nil; len(got) < 6; {
			got = append(got, s.ask(v))
		}
		got = slices.Compact(slices.Sorted(slices.Values(got)))
	}
}

func clientHello(name string) string {
	near, far := net.Pipe()
	defer far.Close()
	go func() { _ = tls.Client(near, &tls.Config{ServerName: name}).Handshake() }()
	hello := make([]byte, 16<<10)
	n, _ := far.Read(hello)
	return string(hello[:n])
}
