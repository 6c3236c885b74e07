package main

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

const proxyMetrics = "127.0.0.1:9464"

// proxyNode is a proxy that runs from a file.
type proxyNode struct {
	*process
	host *lab.Host
	file string
}

func startProxy(t *testing.T, h *lab.Host, config string) *proxyNode {
	t.Helper()
	p := &proxyNode{host: h, file: filepath.Join(t.TempDir(), "xdptcp.toml")}
	p.process = command(t, h.Namespace, "proxy", "--config", p.file)
	p.write(config)
	p.startUntil("msg=listening")
	p.awaitReadiness(http.StatusOK)
	return p
}

func (p *proxyNode) write(config string) {
	p.t.Helper()
	text := fmt.Sprintf("version = 1\ninterfaces = %q\nmetrics = %q\n%s", p.host.Interface, proxyMetrics, config)
	must(p.t, os.WriteFile(p.file, []byte(text), 0o600))
}

func (p *proxyNode) awaitReadiness(want int) {
	p.t.Helper()
	enginetest.Eventually(p.t, fmt.Sprint("/readyz gives ", want), func() bool {
		status, _ := fetch(p.host.Namespace, "http://"+proxyMetrics+"/readyz")
		return status == want
	})
}

// sum adds the samples whose lines start with prefix.
func (p *proxyNode) sum(prefix string) (sum float64) {
	p.t.Helper()
	for line := range strings.Lines(wantStatus(p.t, p.host.Namespace, "http://"+proxyMetrics+"/metrics", http.StatusOK)) {
		if fields := strings.Fields(line); strings.HasPrefix(line, prefix) {
			v, err := strconv.ParseFloat(fields[len(fields)-1], 64)
			must(p.t, err)
			sum += v
		}
	}
	return sum
}

func (p *proxyNode) reload(config string) {
	p.t.Helper()
	count := func() int { return strings.Count(p.stderr.String(), "reload") }
	before := count()
	p.write(config)
	must(p.t, p.Signal(syscall.SIGHUP))
	enginetest.Eventually(p.t, "the reload is logged", func() bool { return count() > before })
}

// route is a frontend and a pool that are named after the port.
func route(port int, frontend, pool string, backends ...string) string {
	return fmt.Sprintf("[frontend.%d]\nlisten = ':%[1]d'\npool = '%[1]d'\n%s\n[pool.%[1]d]\n%[3]s\nbackends = ['%s']\n",
		port, frontend, pool, strings.Join(backends, "', '"))
}

// startPeer runs a program on a configuration file, in which DIR stands for a
// directory, and waits until it listens on the address.
func startPeer(t *testing.T, h *lab.Host, address, config string, program ...string) *lab.Process {
	t.Helper()
	dir := t.TempDir()
	path := filepath.Join(dir, "config")
	must(t, os.WriteFile(path, []byte(strings.ReplaceAll(config, "DIR", dir)), 0o600))
	p := h.Command(t.Context(), program[0], append(program[1:], path)...)
	must(t, p.Start())
	t.Cleanup(p.Kill)
	enginetest.Eventually(t, program[0]+" listens", func() bool {
		c, err := h.Dial("tcp", address)
		return err == nil && c.Close() == nil
	})
	return p
}

func startNginx(t *testing.T, h *lab.Host, port uint16, servers string) *lab.Process {
	t.Helper()
	return startPeer(t, h, at(h.IPv4, port), "daemon off; master_process off; pid DIR/pid; error_log DIR/errors;\n"+
		"events {}\nhttp { access_log off; keepalive_requests 2000000000;\n"+servers+"}", "nginx", "-e", "stderr", "-c")
}

func curl(t *testing.T, h *lab.Host, args ...string) string {
	t.Helper()
	out, err := h.Run("curl", append([]string{"-q", "--noproxy", "*", "-sS", "-m", "60"}, args...)...)
	must(t, err)
	return out
}

func TestProxyPassesTLSAndSpeaksPROXYWithRealPeers(t *testing.T) {
	t.Parallel()
	labtest.Need(t, "curl", "nginx", "haproxy", "openssl")
	pair := labtest.Pair(t, lab.Options{})
	far, pem := pair.Client, filepath.Join(t.TempDir(), "pem")
	_, err := far.Run("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-subj", "/CN=test",
		"-addext", "subjectAltName=IP:"+pair.Server.IPv4.String(), "-keyout", pem+".key", "-out", pem)
	must(t, err)
	startNginx(t, far, 8443, fmt.Sprintf(`server { listen 8443 ssl; ssl_certificate %s; ssl_certificate_key %[1]s.key; return 200 secret; }
server { listen 8080 proxy_protocol; return 200 "$proxy_protocol_addr $proxy_protocol_port $proxy_protocol_server_port"; }`, pem))
	// HAProxy stands before the proxy on ports 91 and 92, and behind it on 8081.
	startPeer(t, far, at(far.IPv4, 8081), fmt.Sprintf(`global
	maxconn 100
defaults
	timeout connect 1m
	timeout client 1m
	timeout server 1m
listen before1
	bind :::91 v4v6
	server xdptcp %s send-proxy
listen before2
	bind :::92 v4v6
	server xdptcp %[1]s send-proxy-v2 proxy-v2-options crc32c
listen behind
	mode http
	bind :8081 accept-proxy
	http-request return content-type text/plain lf-string "%%[src] %%[src_port] %%[dst_port]"
`, at(pair.Server.IPv4, 85)), "haproxy", "-db", "-f")
	nginx, haproxy := at(far.IPv4, 8080), at(far.IPv4, 8081)
	startProxy(t, pair.Server, route(443, "", "", at(far.IPv4, 8443))+
		route(81, "", "send_proxy = 'v1'", nginx)+route(82, "", "send_proxy = 'v2'", nginx)+
		route(83, "", "send_proxy = 'v1'", haproxy)+route(84, "", "send_proxy = 'v2'", haproxy)+
		route(85, "accept_proxy_from = '198.18.0.0/24'", "send_proxy = 'v2'", nginx))

	if got := curl(t, far, "--cacert", pem, "https://"+at(pair.Server.IPv4, 443)); got != "secret" {
		t.Errorf("through TLS: %q", got)
	}
	for family, client := range far.IPs() {
		for _, port := range []uint16{81, 82, 83, 84, 91, 92} {
			to := pair.Server.IPs()[family]
			if port > 90 {
				to = client
			}
			got := strings.Fields(curl(t, far, "-w", " %{local_port}", "http://"+at(to, port)))
			if len(got) != 4 || got[0] != client.String() || got[1] != got[3] || got[2] != fmt.Sprint(port) {
				t.Errorf("%v on port %d: the backend saw %q", client, port, got)
			}
		}
	}
}

// askName returns the body from the backend behind a connection.
func askName(c net.Conn) (string, error) {
	if _, err := io.WriteString(c, "GET / HTTP/1.1\r\nHost: test\r\n\r\n"); err != nil {
		return "", err
	}
	reply, err := http.ReadResponse(bufio.NewReader(c), nil)
	if err != nil {
		return "", err
	}
	defer reply.Body.Close()
	name, err := io.ReadAll(reply.Body)
	return string(name), err
}

func TestProxyLosesNothingToReloadsAndOnlyItsOwnToAKilledBackend(t *testing.T) {
	t.Parallel()
	labtest.Need(t, "wrk", "nginx")
	pair := labtest.Pair(t, lab.Options{Queues: 2})
	far, front := pair.Client, at(pair.Server.IPv4, 80)
	startNginx(t, far, 8001, "server { listen 8001; return 200 a; } server { listen 8002; return 200 b; }")
	doomed := startNginx(t, far, 8003, "server { listen 8003; return 200 c; }")
	a, b, c := at(far.IPv4, 8001), at(far.IPv4, 8002), at(far.IPv4, 8003)
	configs := []string{route(80, "", "", a, b, c), route(80, "", "balance = 'least-connections'", c, a) + route(81, "", "", b)}
	p := startProxy(t, pair.Server, configs[0])

	kept := map[net.Conn]string{}
	for range 12 {
		conn := dialHost(t, far, front)
		name, err := askName(conn)
		must(t, err)
		kept[conn] = name
	}
	// wrk and a few clients of our own open a connection for each request. One of
	// ours may fail only if it was open when the backend died.
	var wrkOutput labtest.Output
	wrk := far.Command(t.Context(), "wrk", "-t1", "-c4", "-d1h", "--timeout", "60s", "-H", "Connection: close", "http://"+front)
	wrk.Cmd.Stdout = &wrkOutput
	must(t, wrk.Start())
	var clients sync.WaitGroup
	var stop atomic.Bool
	var stage, served atomic.Int64 // before, during and after the kill
	for range 3 {
		clients.Go(func() {
			for !stop.Load() {
				began := stage.Load()
				conn, err := far.Dial("tcp", front)
				if err == nil {
					_, err = askName(conn)
					conn.Close()
				}
				if served.Add(1); err != nil && (began == 2 || stage.Load() == 0) {
					t.Errorf("a client failed in stage %d: %v", began, err)
				}
			}
		})
	}
	defer clients.Wait()
	defer stop.Store(true)
	for i := range 100 {
		if i == 50 {
			stage.Store(1)
			doomed.Kill()
			stage.Store(2)
		}
		before := served.Load()
		p.reload(configs[(i+1)%2])
		enginetest.Eventually(t, "clients are served", func() bool { return served.Load() > before })
	}
	must(t, wrk.Signal(syscall.SIGINT))
	must(t, wrk.Wait())
	failed := 0
	for _, n := range regexp.MustCompile(`(?:connect|read|write|timeout) (\d+)`).FindAllStringSubmatch(wrkOutput.String(), -1) {
		count, _ := strconv.Atoi(n[1])
		failed += count
	}
	if failed > 4 || !regexp.MustCompile(` [1-9]\d* requests in`).MatchString(wrkOutput.String()) {
		t.Errorf("wrk had 4 connections when the backend died:\n%s", &wrkOutput)
	}
	for conn, name := range kept {
		if again, err := askName(conn); (again == name) == (name == "c") {
			t.Errorf("a connection to %s got %q, %v", name, again, err)
		}
	}
	if p.sum("xdptcp_proxy_backend_retries_total") == 0 || strings.Contains(p.stderr.String(), "rejected") {
		t.Error("no connect was retried, or a reload was rejected")
	}
}

func TestProxyKeepsRunningOnABadFileAndDrainsOnSIGTERM(t *testing.T) {
	t.Parallel()
	pair := labtest.Pair(t, lab.Options{})
	startServe(t, pair.Client)
	routed, front := route(70, "", "", at(pair.Client.IPv4, 7)), at(pair.Server.IPv4, 70)
	p := startProxy(t, pair.Server, routed)
	p.reload(routed + "weight = 1")
	p.reload("cpus = '0'\n" + routed)
	wantWords(t, p.stderr.String(), "xdptcp.toml:11: pool.70.weight: unknown key", "restore them, or restart")
	if p.sum("xdptcp_proxy_last_reload_successful") != 0 {
		t.Error("the failed reload does not show in the metrics")
	}

	p.reload("drain_delay = '1s'\ndrain_timeout = '3s'\n" + routed)
	finishing, lingering := openEcho(t, pair.Client, front), openEcho(t, pair.Client, front)
	must(t, p.Signal(syscall.SIGTERM))
	p.awaitReadiness(http.StatusServiceUnavailable)
	enginetest.Eventually(t, "new clients are refused", func() bool {
		c, err := pair.Client.Dial("tcp", front)
		return err != nil || c.Close() != nil
	})
	enginetest.VerifyEcho(t, finishing, 1<<16)
	p.wantExit(0)
	if _, err := lingering.Read(make([]byte, 1)); !strings.Contains(fmt.Sprint(err), "reset") {
		t.Errorf("a connection that outstayed the deadline got %v", err)
	}
}

func TestProxyOutlivesTheReaderOfItsLog(t *testing.T) {
	t.Parallel()
	pair := labtest.Pair(t, lab.Options{})
	startServe(t, pair.Client)
	p := &proxyNode{host: pair.Server, file: filepath.Join(t.TempDir(), "xdptcp.toml")}
	p.process = command(t, pair.Server.Namespace, "proxy", "--config", p.file)
	p.write("connection_log = '-'\n" + route(70, "", "", at(pair.Client.IPv4, 7)))
	reader, writer, err := os.Pipe()
	must(t, err)
	defer writer.Close()
	p.Cmd.Stdout = writer
	must(t, reader.Close())
	p.startUntil("msg=listening")
	openEcho(t, pair.Client, at(pair.Server.IPv4, 70)).Close()
	p.awaitLog("losing lines")
	openEcho(t, pair.Client, at(pair.Server.IPv4, 70))
}

func TestProxyChecksWithoutPrivileges(t *testing.T) {
	t.Parallel()
	ns, path := labtest.Namespace(t), filepath.Join(os.TempDir(), fmt.Sprint("xdptcp-check-", os.Getpid()))
	t.Cleanup(func() { must(t, os.Remove(path)) })
	check := func(backend string) *process {
		must(t, os.WriteFile(path, []byte("version = 1\ninterfaces = 'absent0'\n"+route(80, "", "", backend)), 0o644))
		must(t, os.Chmod(path, 0o644))
		return command(t, ns, "proxy", "--config", path, "--check").asUser(65534)
	}
	wantWords(t, check("192.0.2.1:80").wantExit(0), "valid")
	wantWords(t, check("127.0.0.1:8080").wantExit(0), "valid")
	check("224.0.0.1:80").wantFailure(path+":9: pool.80.backends[1]", "one host")

	p := command(t, ns, "proxy", "--iface", "lo", "--listen", ":80", "--backend", "[::1]:80")
	p.wantExit(exitUsage)
	wantWords(t, p.stderr.String(), "would loop")
}

func addAddress(t *testing.T, h *lab.Host, last byte) string {
	t.Helper()
	ip := h.IPv4.As4()
	ip[3] = last
	must(t, h.Netlink.AddrAdd(h.Link(), &netlink.Addr{IPNet: &net.IPNet{IP: ip[:], Mask: net.CIDRMask(24, 32)}}))
	return net.IP(ip[:]).String()
}

func TestIdleProxiedConnectionsTakeAKibibyteAtMost(t *testing.T) {
	if testing.Short() {
		t.Skip("opens 100,000 connections")
	}
	t.Parallel()
	const connections = 100_000
	pair := labtest.Pair(t, lab.Options{})
	args := []string{"--connections", fmt.Sprint(connections), "--duration", "1h", "--timeout", "1m", "--serve-http", ":8080"}
	var locals []string
	for i := range byte(3) {
		args, locals = append(args, "--local", addAddress(t, pair.Client, 10+i)), append(locals, addAddress(t, pair.Server, 20+i))
	}
	p := startProxy(t, pair.Server, route(80, "", "check.type = 'none'\nconnect_timeout = '1m'\nlocal_addresses = ['"+
		strings.Join(locals, "', '")+"']", at(pair.Client.IPv4, 8080)))
	before := p.sum("process_resident_memory_bytes")
	benchCommand(t, pair.Client, "hold", at(pair.Server.IPv4, 80), args...).startUntil(fmt.Sprint(connections, " open"))
	enginetest.Eventually(t, "all have reached the backend", func() bool {
		time.Sleep(100 * time.Millisecond)
		return p.sum("xdptcp_proxy_backend_connections_total") == connections
	})
	each := (p.sum("process_resident_memory_bytes") - before) / connections
	if t.Logf("%.0f resident bytes each", each); each > 1024 {
		t.Fail()
	}
}
