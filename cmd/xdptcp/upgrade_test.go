package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/internal/host"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

var (
	upgradeCount  = flag.Int("upgrade.count", 4, "upgrades in a row")
	upgradeBinary = flag.String("upgrade.binary", "", "the xdptcp to upgrade (default: this test's own code)")
)

// installation is a proxy that is started through a symbolic link, and its successors.
type installation struct {
	t       *testing.T
	host    *lab.Host
	dir     string
	binary  string
	first   *lab.Process
	serving *os.Process
}

func newInstallation(t *testing.T, h *lab.Host) *installation {
	in := &installation{t: t, host: h, dir: t.TempDir(), binary: *upgradeBinary}
	if in.binary == "" {
		var err error
		in.binary, err = os.Executable()
		must(t, err)
	}
	in.install(in.binary)
	return in
}

func (in *installation) path(name string) string { return filepath.Join(in.dir, name) }

func (in *installation) read(name string) string {
	text, _ := os.ReadFile(in.path(name))
	return string(text)
}

func (in *installation) install(binary string) {
	_ = os.Remove(in.path("xdptcp"))
	must(in.t, os.Symlink(binary, in.path("xdptcp")))
}

func (in *installation) configure(format string, args ...any) {
	text := fmt.Sprintf("version = 1\ninterfaces = %q\nmetrics = %q\n", in.host.Interface, metricsAddr) + fmt.Sprintf(format, args...)
	must(in.t, os.WriteFile(in.path("config"), []byte(text), 0o600))
}

func (in *installation) start(args ...string) {
	log, err := os.Create(in.path("log"))
	must(in.t, err)
	defer log.Close()
	in.first = in.host.Command(context.Background(), in.path("xdptcp"), append([]string{"proxy", "--config", in.path("config")}, args...)...)
	in.first.Cmd.Env, in.first.Cmd.Stderr = append(os.Environ(), asCommand+"=1", "GORACE=atexit_sleep_ms=0"), log
	must(in.t, in.first.Start())
	in.serving = in.first.Cmd.Process
	in.t.Cleanup(func() {
		if _ = in.serving.Kill(); in.t.Failed() || strings.Contains(in.read("log"), "DATA RACE") {
			in.t.Errorf("the proxies logged:\n%s", in.read("log"))
		}
	})
	enginetest.Eventually(in.t, "the proxy is ready", func() bool {
		status, _ := fetch(in.host.Namespace, "http://"+metricsAddr+"/readyz")
		return status == http.StatusOK
	})
}

func (in *installation) upgradeCommand() *process {
	return command(in.t, in.host.Namespace, "upgrade", "--pid", fmt.Sprint(in.serving.Pid))
}

func (in *installation) upgrade() {
	in.t.Helper()
	in.follow(in.upgradeCommand().wantExit(0))
}

func (in *installation) follow(said string) {
	in.t.Helper()
	var pid int
	_, err := fmt.Sscanf(said, "process %d", &pid)
	must(in.t, err)
	in.serving, err = os.FindProcess(pid)
	must(in.t, err)
}

// uses returns the serving process's resident KiB and descriptors.
func (in *installation) uses() (memory, files int) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", in.serving.Pid))
	must(in.t, err)
	_, rest, _ := strings.Cut(string(status), "VmRSS:")
	_, err = fmt.Sscan(rest, &memory)
	must(in.t, err)
	open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", in.serving.Pid))
	must(in.t, err)
	return memory, len(open)
}

// echoLoad is verified bulk data, requests and new connections.
type echoLoad struct {
	t             *testing.T
	stopping      atomic.Bool
	running       sync.WaitGroup
	rounds        []*atomic.Int64
	opened, bytes atomic.Int64
}

func (l *echoLoad) add(from *lab.Host, to string) {
	for _, kind := range []struct{ size, rounds int }{{256 << 10, 1 << 30}, {100, 1 << 30}, {100, 1 << 30}, {3000, 1}, {3000, 1}} {
		rounds := new(atomic.Int64)
		l.rounds = append(l.rounds, rounds)
		l.running.Go(func() {
			for !l.stopping.Load() {
				c, err := from.Dial("tcp", to)
				if err == nil {
					err = l.talk(c.(*net.TCPConn), kind.size, kind.rounds, rounds)
				}
				if err != nil {
					l.t.Errorf("echoes of %d bytes with %s: %v", kind.size, to, err)
					l.stopping.Store(true)
				}
			}
		})
	}
}

func (l *echoLoad) talk(c *net.TCPConn, size, rounds int, done *atomic.Int64) error {
	defer c.Close()
	random, sent, got := rand.NewChaCha8([32]byte{byte(l.opened.Add(1))}), make([]byte, size), make([]byte, size)
	for round := 0; round < rounds && !l.stopping.Load(); round++ {
		_, _ = random.Read(sent)
		_ = c.SetDeadline(time.Now().Add(enginetest.Patience))
		written := make(chan error, 1)
		go func() { _, err := c.Write(sent); written <- err }()
		if _, err := io.ReadFull(c, got); err != nil {
			return err
		}
		if err := <-written; err != nil || !bytes.Equal(got, sent) {
			return errors.Join(errors.New("the echo differs"), err)
		}
		done.Add(1)
		l.bytes.Add(int64(size))
		time.Sleep(2 * time.Millisecond) // leaves the machine to other tests
	}
	return enginetest.CheckEcho(c, 10)
}

// flows waits until most have got further. Some may be waiting for a lost SYN.
func (l *echoLoad) flows() {
	l.t.Helper()
	var from []int64
	for _, rounds := range l.rounds {
		from = append(from, rounds.Load())
	}
	enginetest.Eventually(l.t, "traffic flows", func() bool {
		behind := 0
		for i, rounds := range l.rounds {
			if rounds.Load() < from[i]+2 {
				behind++
			}
		}
		return behind <= len(from)/4 || l.stopping.Load()
	})
	if l.stopping.Load() {
		l.t.FailNow()
	}
}

func (l *echoLoad) stop() {
	l.stopping.Store(true)
	l.running.Wait()
}

func kernelEcho(t *testing.T, h *lab.Host, port uint16) {
	ln, err := h.Listen("tcp", fmt.Sprint(":", port))
	must(t, err)
	t.Cleanup(func() { ln.Close() })
	go func() {
		for c, err := ln.Accept(); err == nil; c, err = ln.Accept() {
			go func() { _, _ = io.Copy(struct{ io.Writer }{c}, struct{ io.Reader }{c}); c.Close() }()
		}
	}()
}

func median[T cmp.Ordered](values []T) T { return slices.Sorted(slices.Values(values))[len(values)/2] }

func cpuList(cpus []int, n int) string {
	return strings.Trim(strings.ReplaceAll(fmt.Sprint(cpus[:min(n, len(cpus))]), " ", ","), "[]")
}

func TestUpgradesInARow(t *testing.T) {
	t.Parallel()
	labtest.Need(t, "nft")
	network := labtest.Routed(t, lab.Options{Queues: 2})
	must(t, errors.Join(network.SetLoss(0.01), network.ToServer.ScatterQueues(2)))
	h, far := network.Server, network.Client
	kernelEcho(t, far, 7)
	kernelEcho(t, far, 8)
	kernelEcho(t, h, 9)
	cpus, err := host.AllowedCPUs()
	must(t, err)
	in := newInstallation(t, h)
	configure := func(workers int, port uint16) {
		const patient = "connect_timeout = '1m'\ncheck = { interval = '100ms', timeout = '1m' }"
		in.configure("cpus = %q\nconnection_log = %q\n%s%s", cpuList(cpus, workers), in.path("connections"),
			route(80, "", patient, at(far.IPv4, port), at(far.IPv6, port)), route(81, "", patient, "127.0.0.1:9"))
	}
	configure(2, 7)
	in.start()
	must(t, in.serving.Signal(syscall.SIGHUP))
	load := &echoLoad{t: t}
	defer load.stop()
	load.add(far, at(h.IPv4, 80))
	load.add(far, at(h.IPv6, 81))
	load.add(h, "127.0.0.1:80")

	load.running.Go(func() { // a router's health check
		for ; !load.stopping.Load(); time.Sleep(2 * time.Millisecond) {
			if status, body := fetch(h.Namespace, "http://"+metricsAddr+"/readyz"); status != http.StatusOK {
				t.Errorf("/readyz gave status %d: %s", status, body)
			}
		}
	})

	const enoughForATrend = 40
	if *upgradeCount >= enoughForATrend {
		time.Sleep(time.Minute) // in which TIME-WAIT fills
	}
	var memory, files []int
	for i := range *upgradeCount {
		load.flows()
		if configure(2, uint16(7+i%2)); i == 1 {
			configure(1, 8)
		}
		in.upgrade()
		m, f := in.uses()
		memory, files = append(memory, m), append(files, f)
	}
	load.flows()
	load.stop()
	must(t, in.first.Wait())

	opened := int(load.opened.Load())
	enginetest.Eventually(t, "every connection is logged", func() bool { return strings.Count(in.read("connections"), "\n") >= opened })
	m, lines := scrape(t, h), in.read("connections")
	t.Logf("%d upgrades, %d connections, %d MiB verified, %d retransmissions\nresident KiB: %v\ndescriptors: %v",
		len(memory), opened, load.bytes.Load()>>20, m.sum("xdptcp_retransmits_total"), memory, files)
	if counted, completed := m.sum("xdptcp_proxy_frontend_connections_total"), strings.Count(lines, `"result":"completed"}`+"\n"); counted != opened || completed != opened || strings.Count(lines, "\n") != opened {
		t.Errorf("of %d connections %d are counted, and %d of %d lines say completed", opened, counted, completed, strings.Count(lines, "\n"))
	}
	if failed := m.sum("xdptcp_proxy_backend_checks_total", "failed"); failed != 0 || !strings.Contains(string(m), "\nxdptcp_proxy_reloads_total 1\n") {
		t.Errorf("%d checks have failed, or the reload is forgotten", failed)
	}
	if quarter := len(memory) / 4; len(memory) >= enoughForATrend {
		early, late := median(memory[:quarter]), median(memory[len(memory)-quarter:])
		if late > early+early/10 || median(files[len(files)-quarter:]) > median(files[:quarter])+5 {
			t.Error("the use of memory or descriptors has grown")
		}
	}
}

func TestFailedUpgradesLeaveTheProxyServing(t *testing.T) {
	t.Parallel()
	pair := labtest.Pair(t, lab.Options{Queues: 2})
	h := pair.Server
	kernelEcho(t, pair.Client, 7)
	taken, err := h.Listen("tcp", ":81")
	must(t, err)
	defer taken.Close()
	in, good := newInstallation(t, h), route(80, "", "", at(pair.Client.IPv4, 7))
	in.configure("%s", good)
	in.start()
	c := openEcho(t, pair.Client, at(h.IPv4, 80))
	workers := func() int { return strings.Count(string(scrape(t, h)), "\nxdptcp_worker_busy_seconds_total{") }
	before := workers()

	for want, text := range map[string]string{
		"config:4":               "nonsense",
		"address already in use": good + route(81, "", "", at(pair.Client.IPv4, 7)),
		"cannot dial":            route(80, "", "", "198.19.0.1:7"),
		"would loop":             route(80, "", "", "127.0.0.1:80"),
	} {
		in.configure("%s", text)
		in.upgradeCommand().wantFailure("goes on serving", want)
	}
	must(t, os.WriteFile(in.path("config"), []byte("version = 1\ninterfaces = 'lo'\n"+good), 0o600))
	in.upgradeCommand().wantFailure("interface cannot change")
	in.configure("%s", good)
	for want, binary := range map[string]string{"without a word": "/bin/false", "install it": "/nonexistent"} {
		in.install(binary)
		in.upgradeCommand().wantFailure(want)
	}
	wantStatus(t, h.Namespace, "http://"+metricsAddr+"/readyz", http.StatusOK)

	in.install(in.binary)
	must(t, in.serving.Signal(syscall.SIGUSR2))
	must(t, in.first.Wait())
	_, said, _ := strings.Cut(in.read("log"), `msg="taken over" pid=`)
	in.follow("process " + said)
	if after := workers(); after != before || after == 0 { // as with a worker's affinity
		t.Errorf("there were %d workers, and now %d", before, after)
	}
	// A process that is started by other means takes over too.
	command(t, h.Namespace, "proxy", "--config", in.path("config"), "--takeover").startUntil(tookOver)
	enginetest.VerifyEcho(t, c, 100_000)
}
