package main

import (
	"bufio"
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"math/big"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
)

var scenarios = []scenario{
	{"Patroni", `
listen postgres
  bind *:5000
  option httpchk OPTIONS /primary
  http-check expect status 200
  default-server on-marked-down shutdown-sessions
  server one 198.18.0.11:5432 maxconn 100 check port 8008
  server two 198.18.0.12:5432 maxconn 100 check port 8008
`, patroniScenario},
	{"Redis", `
listen redis
  bind :6379
  timeout check 300
  option tcp-check
  tcp-check connect
  tcp-check send PING\r\n
  tcp-check expect string +PONG
  tcp-check send info\ replication\r\n
  tcp-check expect string role:master
  tcp-check send QUIT\r\n
  tcp-check expect string +OK
  server one 198.18.0.11:6379 check
  server two 198.18.0.12:6379 check
listen any-redis
  bind :6380
  timeout check 300
  option redis-check
  server one 198.18.0.11:6379 check
  server other 198.18.0.11:5432 check
`, redisScenario},
	{"MySQL", `
listen mysql
  bind :3306
  option mysql-check user probe
  server one 198.18.0.11:3306 check port 3307 on-marked-up shutdown-backup-sessions
  server two 198.18.0.12:3306 check port 3307 backup
  server three 198.18.0.13:3306 check port 3307 backup
`, mysqlScenario},
	{"API servers", `
frontend api
  bind :6443
  default_backend api
backend api
  timeout check 500
  default-server inter 300 fall 1
  option httpchk
  http-check connect ssl
  http-check send meth GET uri /readyz
  http-check expect rstring ^ok$
  server one 198.18.0.11:6443 check port 6444 verify none
  server two 198.18.0.12:6443 check port 6444 verify none
listen verified
  bind :6444
  default-server check check-ssl port 6444 inter 300 ca-file CA-FILE
  server one 198.18.0.11:6443
  server two 198.18.0.12:6443 verifyhost other.example
  server three 198.18.0.13:6443
listen hello
  bind :6445
  timeout check 300
  option ssl-hello-chk
  server one 198.18.0.11:6443 check port 6444
  server two 198.18.0.12:6443 check
`, apiScenario},
	{"mail and LDAP", `
listen smtp
  bind :25
  option smtpchk EHLO lb.example
  server one 198.18.0.11:25 check send-proxy
  server two 198.18.0.12:25 check send-proxy
listen ldap
  bind :389
  option ldap-check
  server one 198.18.0.11:389 check port 390
  server two 198.18.0.12:389 check port 390
`, mailScenario},
	{"server names", `
frontend tls
  bind :443
  tcp-request inspect-delay 1s
  tcp-request content reject if { req.ssl_sni -i admin.example } !{ src 198.18.0.100 }
  tcp-request content accept if { req_ssl_hello_type 1 }
  use_backend shell unless { req_ssl_hello_type 1 }
  use_backend dead if { req.ssl_sni -i new.example } { nbsrv(dead) gt 0 }
  use_backend sites if { req.ssl_sni,lower -m end .example }
backend dead
  retries 0
  server gone 198.18.0.11:444 check
backend shell
  server shell 198.18.0.13:443
backend sites
  use-server shop if { req.ssl_sni -i shop.example } || { req.ssl_sni -i -m beg store. }
  server shop 198.18.0.11:443 weight 0
  server site 198.18.0.12:443
`, namesScenario},
	{"access", `
listen guarded
  bind *:2201
  tcp-request connection accept if { src 198.18.0.101 }
  tcp-request connection reject if { src 198.18.0.96/28 }
  server s 198.18.0.11:22
frontend dual
  bind :::2202 v4v6
  default_backend staff
backend staff
  acl staff src 198.18.0.100
  acl staff src 2001:db8::/32
  tcp-request content reject if ! staff
  server s 198.18.0.11:22
listen behind
  bind :2203 accept-proxy
  tcp-request connection reject unless { src 198.18.0.200 }
  tcp-request session reject if { src 203.0.113.0/24 }
  server s 198.18.0.11:22
`, accessScenario},
	{"queue and timeouts", `
listen patient
  bind :7001
  timeout queue 1m
  server one 198.18.0.11:7001 maxconn 1
  server two 198.18.0.12:7001 backup
listen impatient
  bind :7002
  timeout queue 200
  server one 198.18.0.11:7001 maxconn 1
listen first
  bind :7003
  balance first
  server one 198.18.0.11:7001 maxconn 2
  server two 198.18.0.12:7001 maxconn 2
listen idle
  bind :7004
  timeout client 1h
  timeout server 500
  server one 198.18.0.11:7001
`, queueScenario},
	{"restart and limit", `
listen restarting
  bind :7101
  retries 30
  server one 198.18.0.11:7101
  server two 198.18.0.12:7101 backup
listen limited
  bind :7102
  maxconn 1
  server two 198.18.0.12:7101
`, restartScenario},
	{"half-close", `
listen slow
  bind :7201
  timeout client-fin 50
  server one 198.18.0.11:7201
`, halfCloseScenario},
	{"port ranges", `
listen same
  bind :9000-9002
  server s 198.18.0.11
listen shifted
  bind 198.18.0.1:9010-9012
  server s 198.18.0.11:-10
`, rangeScenario},
}

var quietLog = log.New(io.Discard, "", 0)

func patroniScenario(s *stage) func(*stage) {
	var leader atomic.Int64
	leader.Store(11)
	for host, name := range map[int]string{11: "one", 12: "two"} {
		s.named(host, 5432, name)
		s.web(s.listen(host, 8008), func(w http.ResponseWriter, r *http.Request) {
			if r.Method+r.RequestURI+r.Proto != "OPTIONS/primaryHTTP/1.0" || leader.Load() != int64(host) {
				w.WriteHeader(http.StatusServiceUnavailable)
			}
		})
	}
	return func(s *stage) {
		db := visit{port: 5000}
		s.settle(db, "one")
		old := s.expect(s.open(db), "one")
		leader.Store(12)
		s.expect(old, turnedAway)
		s.settle(db, "two")
		leader.Store(0)
		s.settle(db, turnedAway)
	}
}

func redisScenario(s *stage) func(*stage) {
	for host, role := range map[int]string{11: "", 12: "replicaof 198.18.0.13 1"} {
		startPeer(s.T, s.Client, serverAt(host, 6379),
			fmt.Sprintf("bind 198.18.0.%d\nprotected-mode no\nsave ''\ndir DIR\n%s\n", host, role), "redis-server")
	}
	return func(s *stage) {
		tell := func(host int, command string) {
			c, err := s.Client.Dial("tcp", serverAt(host, 6379))
			must(s, err)
			defer c.Close()
			fmt.Fprintf(c, "%s\r\n", command)
			s.expect(session{c, bufio.NewReader(c)}, "+OK")
		}
		tell(11, "SET marker 1")
		marked := visit{port: 6379, send: "EXISTS marker\r\n"}
		s.settle(marked, ":1")
		tell(11, "REPLICAOF 198.18.0.13 1")
		tell(12, "REPLICAOF NO ONE")
		s.settle(marked, ":0")
		s.settle(visit{port: 6380, send: "PING\r\n"}, "+PONG")
	}
}

func mysqlScenario(s *stage) func(*stage) {
	packet := func(number byte, body string) []byte { return append([]byte{byte(len(body)), 0, 0, number}, body...) }
	var locked [3]atomic.Bool
	for i, name := range []string{"one", "two", "three"} {
		s.named(11+i, 3306, name)
		s.serve(11+i, 3307, func(c net.Conn, in *bufio.Reader) {
			_, _ = c.Write(packet(0, "\x0a8.0.0\x00\x01\x00\x00\x00saltsalt\x00\xff\xf7\x21\x02\x00\x00\x00\x15"+strings.Repeat("\x00", 10)+"saltsaltsalt\x00"))
			login := make([]byte, 512)
			if n, _ := in.Read(login); locked[i].Load() || !bytes.Contains(login[:n], []byte("probe\x00")) {
				_, _ = c.Write(packet(2, "\xff\x15\x04#28000Access denied"))
			} else {
				_, _ = c.Write(packet(2, "\x00\x00\x00\x02\x00\x00\x00"))
			}
			_, _ = io.Copy(io.Discard, in)
		})
	}
	return func(s *stage) {
		db := visit{port: 3306}
		s.settle(db, "one")
		onPrimary := s.expect(s.open(db), "one")
		locked[0].Store(true)
		s.settle(db, "two")
		fmt.Fprintln(onPrimary, "still here")
		s.expect(onPrimary, "still here")
		locked[1].Store(true)
		s.settle(db, "three")
		onBackup := s.expect(s.open(db), "three")
		locked[0].Store(false)
		s.expect(onBackup, turnedAway)
		s.settle(db, "one")
	}
}

func selfSigned(name string) tls.Certificate {
	key, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), Subject: pkix.Name{CommonName: name}, DNSNames: []string{name},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour), IsCA: true, BasicConstraintsValid: true,
	}
	der, _ := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}
}

var trustedCertificate = sync.OnceValue(func() tls.Certificate { return selfSigned("api.example") })

func testAuthority() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: trustedCertificate().Certificate[0]})
}

func apiScenario(s *stage) func(*stage) {
	var failing atomic.Int64
	for i, name := range []string{"one", "two", "three"} {
		certificate := trustedCertificate()
		if name == "three" {
			certificate = selfSigned("stranger.example")
		}
		s.named(11+i, 6443, name)
		s.web(tls.NewListener(s.listen(11+i, 6444), &tls.Config{Certificates: []tls.Certificate{certificate}}), func(w http.ResponseWriter, r *http.Request) {
			if r.Method+r.RequestURI == "GET/readyz" && failing.Load() != int64(11+i) {
				fmt.Fprintln(w, "ok")
			} else {
				fmt.Fprint(w, "etcd failed")
			}
		})
	}
	return func(s *stage) {
		s.settle(visit{port: 6443}, "one", "two")
		failing.Store(11)
		s.settle(visit{port: 6443}, "two")
		s.settle(visit{port: 6444}, "one")
		s.settle(visit{port: 6445}, "one")
	}
}

func mailScenario(s *stage) func(*stage) {
	for host, name := range map[int]string{11: "one", 12: "two"} {
		s.serve(host, 25, func(c net.Conn, in *bufio.Reader) {
			header, _ := in.ReadString('\n')
			fields := strings.Fields(header)
			if len(fields) != 6 {
				return
			}
			fmt.Fprintf(c, "220 %s greets %s\r\n", name, fields[2])
			if greeting, _ := in.ReadString('\n'); greeting != "EHLO lb.example\r\n" || name == "two" {
				fmt.Fprint(c, "421 not now\r\n")
				return
			}
			fmt.Fprint(c, "250-one\r\n250 SIZE\r\n")
			_, _ = in.ReadString('\n')
			fmt.Fprint(c, "221 bye\r\n")
		})
		s.named(host, 389, name)
		s.serve(host, 390, func(c net.Conn, in *bufio.Reader) {
			_, _ = in.Discard(14)
			code := map[string]string{"one": "\x34", "two": "\x00"}[name]
			fmt.Fprint(c, "\x30\x0c\x02\x01\x01\x61\x07\x0a\x01"+code+"\x04\x00\x04\x00")
		})
	}
	return func(s *stage) {
		s.settle(visit{port: 25, from: 100}, "220 one greets 198.18.0.100")
		s.settle(visit{port: 389}, "two")
	}
}

func namesScenario(s *stage) func(*stage) {
	for i, name := range []string{"shop", "site", "shell"} {
		s.named(11+i, 443, name)
	}
	return func(s *stage) {
		s.settle(visit{port: 443, send: clientHello("new.example")}, "site")
		for name, want := range map[string]string{
			"shop.example": "shop", "SHOP.Example": "shop", "store.a.example": "shop", "a.b.EXAMPLE": "site",
			"example": turnedAway, "store.test": turnedAway, "Admin.example": turnedAway,
		} {
			if got := s.ask(visit{port: 443, send: clientHello(name)}); got != want {
				s.Errorf("%s: got %q, want %q", name, got, want)
			}
		}
		s.want(visit{443, 100, clientHello("admin.example")}, "site")
		s.want(visit{port: 443, send: "SSH-2.0-test\r\n"}, "shell")
		hello := clientHello("shop.example")
		split := s.open(visit{port: 443, send: hello[:20]})
		time.Sleep(20 * time.Millisecond)
		fmt.Fprint(split, hello[20:])
		s.expect(split, "shop")
		s.want(visit{port: 443}, "shell")
	}
}

func accessScenario(s *stage) func(*stage) {
	s.named(11, 22, "in")
	return func(s *stage) {
		const (
			friend   = "PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n"
			friend6  = "PROXY TCP6 2001:db8::7 2001:db8::8 1 2\r\n"
			stranger = "PROXY TCP4 203.0.113.1 192.0.2.2 1 2\r\n"
		)
		s.settle(visit{port: 2203, from: 200, send: friend}, "in")
		for v, admitted := range map[visit]bool{
			{2201, 101, ""}: true, {2201, 100, ""}: false, {2201, 200, ""}: true, {2201, 6, ""}: false,
			{2202, 100, ""}: true, {2202, 101, ""}: false, {2202, 6, ""}: true,
			{2203, 200, friend6}: true, {2203, 200, stranger}: false, {2203, 100, friend}: false, {2203, 6, friend}: false,
			{2203, 200, "this is no header at all\r\n"}: false,
		} {
			if v.from != 6 || s.Server.IPv6.IsValid() {
				s.want(v, map[bool]string{true: "in", false: turnedAway}[admitted])
			}
		}
	}
}

// quiet fails if the session says anything, or ends, for a while.
func (s *stage) quiet(c session) {
	s.Helper()
	must(s, c.SetReadDeadline(time.Now().Add(200*time.Millisecond)))
	s.expect(c, "(no answer)")
	must(s, c.SetReadDeadline(time.Now().Add(enginetest.Patience)))
}

func queueScenario(s *stage) func(*stage) {
	s.named(11, 7001, "one")
	s.named(12, 7001, "two")
	return func(s *stage) {
		s.settle(visit{port: 7004}, "one")
		served, queued := s.expect(s.open(visit{port: 7001}), "one"), s.open(visit{port: 7001})
		s.quiet(queued)
		served.Close()
		s.expect(queued, "one")

		s.expect(s.open(visit{port: 7002}), "one")
		s.want(visit{port: 7002}, turnedAway)

		for _, want := range []string{"one", "one", "two"} {
			s.expect(s.open(visit{port: 7003}), want)
		}
		s.expect(s.expect(s.open(visit{port: 7004}), "one"), turnedAway)
	}
}

func restartScenario(s *stage) func(*stage) {
	s.named(12, 7101, "two")
	return func(s *stage) {
		first := s.expect(s.open(visit{port: 7102}), "two")
		time.AfterFunc(300*time.Millisecond, func() { first.Close() })
		early := s.open(visit{port: 7101})
		s.quiet(early)
		s.named(11, 7101, "one")
		s.want(visit{port: 7102}, "two")
		s.expect(early, "one")
	}
}

func halfCloseScenario(s *stage) func(*stage) {
	s.serve(11, 7201, func(c net.Conn, in *bufio.Reader) {
		_, _ = io.Copy(io.Discard, in)
		time.Sleep(300 * time.Millisecond)
		fmt.Fprintln(c, "late")
	})
	return func(s *stage) {
		c := s.open(visit{port: 7201, send: "question"})
		must(s, c.Conn.(*net.TCPConn).CloseWrite())
		s.expect(c, "late")
	}
}

func rangeScenario(s *stage) func(*stage) {
	for port := 9000; port <= 9002; port++ {
		s.named(11, port, fmt.Sprint(port))
	}
	return func(s *stage) {
		s.settle(visit{port: 9012}, "9002")
		for port, want := range map[int]string{9000: "9000", 9002: "9002", 9003: turnedAway, 9010: "9000", 9011: "9001"} {
			s.want(visit{port: port}, want)
		}
	}
}
