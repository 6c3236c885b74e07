package main

import (
	"flag"
	"fmt"
	"log/slog"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/host"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

var (
	pauseConnections = flag.String("pause.connections", "", "measure the pause of an upgrade with these numbers of connections, as in 10000,100000")
	pauseWorkers     = flag.Int("pause.workers", 2, "the proxy's workers")
	pauseRounds      = flag.Int("pause.rounds", 5, "upgrades for each number")
)

const (
	firstCrowdPort = 100    // below the ports that are dialled from
	crowdPerPort   = 20_000 // well within the local ports
	crowdInFlight  = 256
	askEvery       = time.Millisecond
)

// crowd is the clients of a proxy, on one worker of an engine that is also their backend.
type crowd struct {
	t       *testing.T
	worker  *engine.Worker
	handler engine.Handler
	conns   []engine.Conn
	next    func()
	left    atomic.Int64 // answers
	longest atomic.Int64 // wait of the client that keeps asking
	over    atomic.Bool  // the backends are closing, and the proxy passes their resets on
}

func newCrowd(t *testing.T, w *engine.Worker) *crowd {
	c := &crowd{t: t, worker: w}
	c.handler = engine.Handler{
		OnData: func(_ engine.Conn, data []byte) int {
			if string(data) != "?" {
				t.Errorf("the echo is %q", data)
			}
			c.next()
			c.left.Add(-1)
			return len(data)
		},
		OnClose: c.closed,
	}
	return c
}

func (c *crowd) closed(_ engine.Conn, err error) {
	if !c.over.Load() {
		c.fail(err)
	}
}

func (c *crowd) fail(err error) {
	if err != nil && !c.t.Failed() {
		c.t.Error(err)
	}
}

// askAll has each of n clients get an echo, and opens those that are not yet open.
func (c *crowd) askAll(n int, to func(i int) netip.AddrPort) {
	i := 0
	c.left.Store(int64(n))
	must(c.t, c.worker.Do(func() {
		c.next = func() {
			if i == n {
				return
			}
			if i == len(c.conns) {
				conn, err := c.worker.Dial(to(i), &c.handler, engine.DialOptions{})
				c.fail(err)
				c.conns = append(c.conns, conn)
			}
			_, err := c.conns[i].Send([]byte("?"))
			c.fail(err)
			i++
		}
		for range crowdInFlight {
			c.next()
		}
	}))
	for left := int64(n); left > 0 && !c.t.Failed(); left = c.left.Load() {
		enginetest.Eventually(c.t, "more clients have their answer", func() bool { return c.left.Load() < left || c.t.Failed() })
	}
}

func (c *crowd) keepAsking(to netip.AddrPort) {
	var asked time.Time
	ask := func(conn engine.Conn) {
		asked = time.Now()
		_, err := conn.Send([]byte("?"))
		c.fail(err)
	}
	h := &engine.Handler{OnOpen: ask, OnTimer: ask, OnClose: c.closed, OnData: func(conn engine.Conn, data []byte) int {
		c.longest.Store(max(c.longest.Load(), int64(time.Since(asked))))
		c.fail(conn.SetTimer(askEvery))
		return len(data)
	}}
	must(c.t, c.worker.Do(func() {
		_, err := c.worker.Dial(to, h, engine.DialOptions{})
		c.fail(err)
	}))
}

func TestPauseOfAnUpgrade(t *testing.T) {
	if *pauseConnections == "" {
		t.Skip("a benchmark; run make bench-upgrade")
	}
	for text := range strings.SplitSeq(*pauseConnections, ",") {
		n, err := parseCount(text)
		must(t, err)
		t.Run(text, func(t *testing.T) { measurePause(t, n) })
	}
}

func measurePause(t *testing.T, n int) {
	cpus, err := host.AllowedCPUs()
	must(t, err)
	pair, ports := labtest.Pair(t, lab.Options{Queues: *pauseWorkers}), n/crowdPerPort+1
	ends := enginetest.Open(t, pair.Client, engine.Config{CPUs: cpus[:*pauseWorkers], Limits: engine.Limits{Connections: 2*n + 1000}, Logger: slog.New(slog.DiscardHandler)})
	for i := range ports {
		_, err := ends.Serve("tcp", fmt.Sprint(":", firstCrowdPort+i), enginetest.Echo)
		must(t, err)
	}
	in := newInstallation(t, pair.Server)
	defer ends.Close() // before the proxy's end looks like a failure
	in.configure("[frontend.f]\nlisten = ':%d-%d'\npool = 'p'\n[pool.p]\nconnect_timeout = '1m'\ncheck = false\nbackends = '%v:*'",
		firstCrowdPort, firstCrowdPort+ports-1, pair.Client.IPv4)
	in.start("--cpus", cpuList(cpus, *pauseWorkers), "--max-connections", fmt.Sprint(2*n+1000))

	to := func(i int) netip.AddrPort {
		return netip.AddrPortFrom(pair.Server.IPv4, uint16(firstCrowdPort+i%ports))
	}
	// A veth receives on the queue that its peer sent on, so each crowd comes to its own worker.
	var crowds []*crowd
	for _, w := range ends.Workers() {
		c := newCrowd(t, w)
		defer c.over.Store(true)
		crowds = append(crowds, c)
	}
	askAll := func() {
		for i, c := range crowds {
			c.askAll((n+i)/len(crowds), to)
		}
	}
	askAll()
	c := crowds[0]
	c.keepAsking(to(0))
	var seen, whole []time.Duration
	for range *pauseRounds {
		time.Sleep(300 * time.Millisecond)
		c.longest.Store(0)
		began := time.Now()
		in.upgrade()
		whole = append(whole, time.Since(began))
		time.Sleep(300 * time.Millisecond)
		seen = append(seen, time.Duration(c.longest.Load()))
	}
	askAll()
	if open := scrape(t, pair.Server).sum("xdptcp_proxy_frontend_connections"); open != n+1 {
		t.Errorf("%d connections are open", open)
	}
	logged := func(message string) (pauses []time.Duration) {
		for _, match := range regexp.MustCompile(message+`.* pause=(\S+)`).FindAllStringSubmatch(in.read("log"), -1) {
			d, err := time.ParseDuration(match[1])
			must(t, err)
			pauses = append(pauses, d)
		}
		return pauses
	}
	memory, _ := in.uses()
	t.Logf("%d connections, %d workers, %d MiB resident; in ms, the median (least to most) of %d upgrades:\n"+
		"the old process logs %s\nthe new process logs %s\na client waits %s\nthe command takes %s",
		n, *pauseWorkers, memory>>10, *pauseRounds, spread(logged(`"taken over"`)), spread(logged(`"took over"`)), spread(seen), spread(whole))
}

func spread(all []time.Duration) string {
	ms := func(d time.Duration) float64 { return d.Seconds() * 1000 }
	return fmt.Sprintf("%.1f (%.1f to %.1f)", ms(median(all)), ms(slices.Min(all)), ms(slices.Max(all)))
}
