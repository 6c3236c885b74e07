package check

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/xdptcp/xdptcp/proxy/internal/config"
)

func newProbe(t *testing.T, pool string, dial func(netip.AddrPort) (Conn, error)) *Probe {
	t.Helper()
	c, err := config.Parse("f", []byte("version = 1\n[frontend.f]\nlisten = ':80'\npool = 'p'\n[pool.p]\nbackends = '192.0.2.2:7'\n"+pool))
	if err != nil {
		t.Fatal(err)
	}
	b := &c.Pools[0].Backends[0]
	trust, err := LoadTrust(&b.Check.Trust)
	if err != nil {
		t.Fatal(err)
	}
	return &Probe{Backend: b, Addr: netip.AddrPortFrom(b.IP, b.Port), Trust: trust, Dial: dial}
}

func verdict(p *Probe) string {
	if _, err := p.Run(); err != nil {
		return err.Error()
	}
	return "pass"
}

// script is a server that has one reply at the start and one for each write, which
// arrive a byte at a time. A reply ends with a timeout, or with $ for a FIN.
type script struct {
	net.Conn
	to      netip.AddrPort
	replies []string
	heard   *strings.Builder
}

func (s *script) Read(b []byte) (int, error) {
	switch s.replies[0] {
	case "":
		return 0, os.ErrDeadlineExceeded
	case "$":
		return 0, io.EOF
	}
	n, err := iotest.OneByteReader(strings.NewReader(s.replies[0])).Read(b)
	s.replies[0] = s.replies[0][n:]
	return n, err
}

func (s *script) Write(b []byte) (int, error) {
	s.replies = append(s.replies[1:], "")
	return s.heard.Write(b)
}

func (s *script) Close() error         { s.heard.WriteString("<RST>"); return nil }
func (s *script) Finish()              { s.heard.WriteString("<FIN>") }
func (s *script) LocalAddr() net.Addr  { return &net.TCPAddr{IP: net.IP{192, 0, 2, 1}, Port: 999} }
func (s *script) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(s.to) }

// burst is a script whose replies each arrive at once, after what is still unread.
type burst struct{ script }

func (s *burst) Read(b []byte) (int, error) {
	n, err := strings.NewReader(s.replies[0]).Read(b)
	s.replies[0] = s.replies[0][n:]
	return n, err
}

func (s *burst) Write(b []byte) (int, error) {
	s.replies = append([]string{s.replies[0] + s.replies[1]}, s.replies[2:]...)
	return len(b), nil
}

func TestLongReplyIsJudgedAsOne(t *testing.T) {
	long := "hello" + strings.Repeat(".", 3000)
	for steps, replies := range map[string][]string{
		"{expect = 'hello'}, {send = '?'}, {expect = 'OK'}": {long + "OK", "ERR"},
		"{expect = 'ERR', negate = true, min_bytes = 1}":    {long + "ERR"},
	} {
		p := newProbe(t, "check.steps = ["+steps+"]", func(netip.AddrPort) (Conn, error) {
			return &burst{script{replies: replies, heard: new(strings.Builder)}}, nil
		})
		if verdict(p) == "pass" {
			t.Errorf("%s passes", steps)
		}
	}
}

func TestConversations(t *testing.T) {
	const (
		master   = `check.steps = [{send = "INFO\n"}, {expect = "role:master"}, {expect_regex = 'slaves:[1-9]'}]`
		noError  = `check.steps = [{expect = "ERR", negate = true}]`
		common   = "User-Agent: xdptcp-check\r\nConnection: close\r\n"
		mysql    = "check = {type = 'mysql', user = 'lb'}"
		greeting = "\x04\x00\x00\x00\x0a8.0"
		postgres = "check = {type = 'postgresql', user = 'lb'}"
		body     = "check = {type = 'http', expect_body = [{text = 'synced'}, {regex = '^not', negate = true}]}"
	)
	login := "\x00\x00\x01\x00\x82\x08\x00\x00\x00\x00\x01!" + strings.Repeat("\x00", 23) + "lb\x00\x00mysql_native_password\x00"
	for _, c := range []struct{ pool, replies, want, heard string }{
		{"send_proxy = 'v1'", "", "pass", "<RST>"},
		{"check = {send_proxy = 'v1', address = '192.0.2.3', port = 8}", "", "pass", "PROXY TCP4 192.0.2.1 192.0.2.3 999 8\r\n<FIN>"},
		{"send_proxy = 'v2'\ncheck.type = 'redis'", "||+PONG\r\n", "pass", "\r\n\r\n\x00\r\nQUIT\n \x00\x00\x00*1\r\n$4\r\nPING\r\n<FIN>"},
		{"send_proxy = 'v2'\ncheck = {type = 'redis', send_proxy = 'none'}", "|-LOADING\r\n", `the reply starts "-LOADING"`, "*1\r\n$4\r\nPING\r\n<RST>"},
		{"check = {type = 'redis', password = 'a b'}", "|+OK\r\n|+PONG\r\n", "pass", "*2\r\n$4\r\nAUTH\r\n$3\r\na b\r\n*1\r\n$4\r\nPING\r\n<FIN>"},

		{master, "|role:master slaves:2", "pass", "INFO\n<FIN>"},
		{master, "|role:slave", `step 2: looking for "role:master": i/o timeout after "role:slave"`, ""},
		{master, "|role:master slaves:0$", `step 3: no "slaves:[1-9]" in`, ""},
		{master, "|" + strings.Repeat("x", config.MaxReply) + "role:master", `step 2: no "role:master"`, ""},
		{`check.steps = [{expect = "a"}, {send = "?"}, {expect = "a"}]`, "a|b$", `step 3: no "a" in "b"`, ""},
		{noError, "fine$", "pass", ""},
		{noError, "fine, ERR", `step 1: found "ERR"`, ""},
		{noError, "$", "step 1: looking for \"ERR\": the backend closed", ""},
		{`check.steps = [{expect = "ERR", negate = true, min_bytes = 2}]`, "OK", "pass", ""},
		{`check.steps = [{send_hex = "00 ff"}, {expect_hex = "FE01"}, {expect_hex_regex = '^..FE'}]`, "|\x00\xfe\x01", "pass", "\x00\xff<FIN>"},
		{`check.steps = [{connect = {port = 8, send_proxy = "v1"}}, {connect = true}, {expect = "a"}]`, "a", "pass", "PROXY TCP4 192.0.2.1 192.0.2.2 999 8\r\n<FIN><RST>"},

		{"check.type = 'http'", "|HTTP/1.0 302", "pass", "GET / HTTP/1.1\r\nHost: 192.0.2.2:7\r\n" + common + "\r\n<RST>"},
		{"check = {type = 'http', method = 'OPTIONS', path = '*', version = '1.0', expect_status = [200, '400-404']}", "|HTTP/1.1 403", "pass", "OPTIONS * HTTP/1.0\r\n" + common + "\r\n<RST>"},
		{"check = {type = 'http', method = 'POST', headers = ['host: a'], body = 'hi', expect_status = 200}", "|HTTP/1.1 204", "HTTP status 204",
			"POST / HTTP/1.1\r\n" + common + "Content-Length: 2\r\nhost: a\r\n\r\nhi<RST>"},
		{"check.type = 'http'", "|HTTP/1.1 103 Early\r\nLink: x\r\n\r\nHTTP/1.1 503", "HTTP status 503", ""},
		{"check.type = 'http'", "|SSH-2.0-Server", "the reply starts", ""},
		{body, "|HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nsyn\r\n3\r\nced\r\n0\r\n\r\n", "pass", ""},
		{body, "|HTTP/1.1 200 OK\r\nContent-Length: 40\r\n\r\nsynced$", "pass", ""},
		{body, "|HTTP/1.0 200 OK\n\nnot synced$", `HTTP body: found "^not"`, ""},
		{body, "|HTTP/1.1 200 OK\r\nX: synced\r\nContent-Length: 0\r\n\r\n", "HTTP body: looking for", ""},
		{"check = {type = 'http', expect_body = {text = 'bad', negate = true}}", "|HTTP/1.1 204 None\r\n\r\n", "pass", ""},

		{"check = {type = 'smtp', greeting = 'EHLO lb'}", "220-a\r\n220 b\r\n|250-c\r\n250 d\r\n", "pass", "EHLO lb\r\nQUIT\r\n<FIN>"},
		{"check.type = 'smtp'", "220 a\r\n|421 busy\r\n", `the reply starts "421 busy"`, "HELO localhost\r\n<RST>"},

		{"check.type = 'mysql'", greeting, "pass", "<RST>"},
		{"check.type = 'mysql'", "\x07\x00\x00\x00\xff\x10\x04full", `MySQL says "full"`, ""},
		{"check.type = 'mysql'", "HTTP/1.1 400", "the reply starts", ""},
		{mysql, greeting + "|\x01\x00\x00\x02\x00", "pass", ":" + login + "\x01\x00\x00\x00\x01<FIN>"},
		{mysql, greeting + "|\x02\x00\x00\x02\xfex|\x01\x00\x00\x04\x00", "pass", ":" + login + "\x00\x00\x00\x03\x01\x00\x00\x00\x01<FIN>"},
		{mysql, greeting + "|\x09\x00\x00\x02\xff\x15\x04denied", `MySQL says "denied"`, ""},

		{postgres, "|R\x00\x00\x00\x08\x00\x00\x00\x00", "pass", "\x00\x00\x00\x11\x00\x03\x00\x00user\x00lb\x00\x00X\x00\x00\x00\x04<FIN>"},
		{postgres, "|R\x00\x00\x00\x0c\x00\x00\x00\x05salt", "pass", ""},
		{postgres, "|E\x00\x00\x00\x16SFATAL\x00Mstarting\x00\x00", `PostgreSQL says "starting"`, ""},
		{postgres, "|R\xff\xff\xff\xff", "the reply starts", ""},

		{"check.type = 'tls-hello'", "|\x15\x03\x03\x00\x02", "pass", ""},
		{"check.type = 'tls-hello'", "|HTTP/1.1 400", "the reply starts", ""},
	} {
		var heard strings.Builder
		got := verdict(newProbe(t, c.pool, func(to netip.AddrPort) (Conn, error) {
			return &script{to: to, replies: strings.Split(c.replies, "|"), heard: &heard}, nil
		}))
		if !strings.HasPrefix(got, c.want) || c.heard != "" && heard.String() != c.heard {
			t.Errorf("%s, answered %.80q:\n got %s after %q\nwant %s after %q", c.pool, c.replies, got, heard.String(), c.want, c.heard)
		}
	}
}

// selfSigned returns a file with a certificate and its key.
func selfSigned(t *testing.T, name string) (string, tls.Certificate) {
	public, private, _ := ed25519.GenerateKey(nil)
	template := &x509.Certificate{DNSNames: []string{name}, NotAfter: time.Now().Add(time.Hour)}
	der, _ := x509.CreateCertificate(rand.Reader, template, template, public, private)
	key, _ := x509.MarshalPKCS8PrivateKey(private)
	text := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...)
	path := filepath.Join(t.TempDir(), name)
	pair, err := tls.X509KeyPair(text, text)
	if err != nil || os.WriteFile(path, text, 0o600) != nil {
		t.Fatal("cannot make a certificate: ", err)
	}
	return path, pair
}

type socket struct{ net.Conn }

func (s socket) Finish() { s.Close() }

func TestTLS(t *testing.T) {
	ca, certificate := selfSigned(t, "app.example")
	other, _ := selfSigned(t, "other.example")
	ln, err := tls.Listen("tcp", "127.0.0.1:0", &tls.Config{Certificates: []tls.Certificate{certificate}, ClientAuth: tls.RequestClientCert})
	if err != nil {
		t.Fatal(err)
	}
	defer ln.Close()
	go func() {
		for c, err := ln.Accept(); err == nil; c, err = ln.Accept() {
			_ = c.(*tls.Conn).Handshake()
			state := c.(*tls.Conn).ConnectionState()
			fmt.Fprintf(c, "name=%s, certificates=%d", state.ServerName, len(state.PeerCertificates))
			c.Close()
		}
	}()
	for keys, want := range map[string]string{
		"verify = false":                               "pass",
		"server_name = 'app.example'":                  "unknown authority",
		"server_name = 'app.example', ca_file = OTHER": "unknown authority",
		"verify_name = '*', ca_file = OTHER":           "unknown authority",
		"verify_name = '*', ca_file = CA":              "pass",
		"ca_file = CA":                                 "cannot validate certificate for 192.0.2.2",
		"server_name = 'b.example', ca_file = CA":      "not b.example",
		"server_name = 'app.example', ca_file = CA, steps = {expect = '=app.example,'}":                             "pass",
		"server_name = 'b', verify_name = 'app.example', ca_file = CA, steps = {expect = 'name=b, certificates=0'}": "pass",
		"verify = false, cert_file = OTHER, steps = {expect = 'certificates=1'}":                                    "pass",
		"type = 'tls-hello'": "pass",
	} {
		pool := "check = {tls = true, " + strings.NewReplacer("CA", "'"+ca+"'", "OTHER", "'"+other+"'").Replace(keys) + "}"
		if got := verdict(newProbe(t, pool, func(netip.AddrPort) (Conn, error) {
			c, err := net.Dial("tcp", ln.Addr().String())
			return socket{c}, err
		})); !strings.Contains(got, want) {
			t.Errorf("%s: got %s, want %s", keys, got, want)
		}
	}
}
