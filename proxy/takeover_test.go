package proxy

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/xdptcp/xdptcp/engine"
	inmemory "github.com/xdptcp/xdptcp/engine/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

// dynasty is a farm whose proxy is replaced by its successors.
type dynasty struct {
	*farm
	link    *inmemory.Network
	restore func(*engine.StateReader) error // the program's own
}

func newDynasty(t *testing.T, link *inmemory.Network, peers engine.Limits) *dynasty {
	t.Parallel()
	return &dynasty{farm: &farm{rig: &rig{t: t}, peers: link.Open(t, engine.Config{Limits: peers}, "198.18.0.2", "198.18.0.3")}, link: link}
}

func (d *dynasty) try(text string, workers int) error {
	cfg := engine.Config{CPUs: []int{0, 1}[:workers], Takeover: engine.TakeoverConfig{
		Program: "test", Inherit: true, Patience: enginetest.Patience, Restore: d.restore,
	}}
	opts := Options{Logger: slog.New(slog.NewTextHandler(&d.log, nil)), Resolver: d.resolver, Takeover: NewTakeover(&cfg.Takeover)}
	registry := prometheus.NewRegistry()
	opts.Metrics = registry
	e := d.link.Open(d.t, cfg, "198.18.0.1", "198.18.0.5")
	p, err := Start(e, d.parse(text), opts)
	if err != nil {
		e.Close()
		return err
	}
	d.t.Cleanup(func() { p.Close() })
	if d.engine != nil {
		<-d.engine.Done()
		d.must(d.proxy.Close())
	}
	d.engine, d.proxy, d.registry = e, p, registry
	return nil
}

func (d *dynasty) upgrade(text string, workers int) {
	d.t.Helper()
	d.must(d.try(text, workers))
}

func (d *dynasty) eachSession(f func(*relay, *session)) {
	for _, r := range d.proxy.relays {
		d.proxy.onWorker(r.worker, enginetest.Patience, func() {
			for _, block := range r.freeSessions.blocks {
				for i := range block {
					if block[i].frontend != nil {
						f(r, &block[i])
					}
				}
			}
		})
	}
}

// facts are the whole status.
func (d *dynasty) facts() string {
	s, err := d.proxy.Status()
	d.must(err)
	text, err := json.MarshalIndent(s, "", " ")
	d.must(err)
	return string(text)
}

const everyPhase = `
[frontend.plain]
listen = ':80'
pool = 'a'
[frontend.routed]
listen = ':81'
accept_proxy_from = '198.18.0.2'
proxy_header_timeout = '1m'
hello_timeout = '1m'
deny = '203.0.113.0/24'
routes = [{ server_name_regex = '^b\.', port = 443, pool_up = 'b', unless = { client = '192.0.2.9' }, pool = 'b' }]
pool = 'c'
[frontend.queued]
listen = ':82'
pool = 'narrow'
[frontend.retried]
listen = ':83'
pool = 'closed'
[frontend.slow]
listen = ':84'
pool = 'silent'
[frontend.late]
listen = ':85'
pool = 'late'
[pool.narrow]
backends = { address = 'FAR4:1', max_connections = 1 }
queue_length = 10
queue_timeout = '1m'
check = false
[pool.closed]
backends = 'FAR4:4'
retries = 100
retry_pause = '500ms'
check = false
[pool.silent]
backends = 'FAR4:5'
connect_timeout = '1m'
check = false
[pool.late]
backends = 'FAR4:6'
check = false
` + letterPools

// openEveryPhase returns what brings each session to a good end.
func (d *dynasty) openEveryPhase() (finish func()) {
	d.letters(3)
	var answering atomic.Bool
	_, err := d.peers.Serve("tcp", ":5", func(w *engine.Worker) *engine.Handler {
		h := enginetest.Echo(w)
		h.Admit = func(_, _ netip.AddrPort) engine.Admission {
			return map[bool]engine.Admission{false: engine.Ignore, true: engine.Accept}[answering.Load()]
		}
		return h
	})
	d.must(err)
	proceed := make(chan struct{})
	d.serve(6, func(c net.Conn) {
		asked, _ := io.ReadAll(c)
		<-proceed
		_, _ = c.Write(asked)
	})
	open := func(port int, text string) *engine.TCPConn {
		c := d.connect("198.18.0.2", fmt.Sprint("198.18.0.1:", port))
		_, err := io.WriteString(c, text)
		d.must(err)
		return c
	}
	const line = "PROXY TCP4 192.0.2.1 192.0.2.2 1000 443\r\n"
	hello := helloFor("b.example")
	plain, inHeader, inHello := open(80, "1"), open(81, line[:20]), open(81, line+hello[:100])
	retried, slow, late, served := open(83, "2"), open(84, "3"), open(85, "4"), open(82, "")
	d.must(late.CloseWrite())
	reached(served)
	var waiting []*engine.TCPConn
	for i := range 5 {
		waiting = append(waiting, open(82, ""))
		d.await(float64(i+1), "pool_queued")
	}
	enginetest.Eventually(d.t, "there is a session in each phase", func() bool {
		phases := map[phase]bool{}
		d.eachSession(func(_ *relay, s *session) {
			phases[s.phase] = phases[s.phase] || s.phase != readingHello || len(s.setup.held) == 100
		})
		return len(phases) == int(ending) && phases[readingHello]
	})
	return func() {
		answering.Store(true)
		close(proceed)
		d.letter(4)
		for _, c := range [][2]string{
			{exchange(plain, "+"), "a1+"}, {exchange(inHeader, line[20:], hello), "b" + hello}, {exchange(inHello, hello[100:]), "b" + hello},
			{exchange(retried), "d2"}, {exchange(slow), "3"}, {exchange(late), "4"},
		} {
			if c[0] != c[1] {
				d.t.Errorf("got %.20q, want %.20q", c[0], c[1])
			}
		}
		for i, c := range waiting {
			served.Close()
			if served = c; reached(c) != "a" {
				d.t.Fatalf("client %d was not served in its turn", i)
			}
		}
		served.Close()
	}
}

func TestSessionsMoveInEveryPhase(t *testing.T) {
	d := newDynasty(t, new(inmemory.Network), engine.Limits{})
	path := filepath.Join(t.TempDir(), "log")
	logged := "connection_log = '" + path + "'\n"
	d.upgrade(logged+everyPhase, 2)
	finish := d.openEveryPhase()
	d.upgrade(logged+everyPhase, 1)
	d.restore = func(*engine.StateReader) error { return errors.New("no") }
	if d.try(logged+everyPhase, 2) == nil {
		t.Fatal("the program's own refusal counted for nothing")
	}
	d.restore = nil
	// Nothing that the sessions use is left, twice over.
	other := logged + file("", "backends = 'FAR4:3'"+unchecked)
	d.upgrade(other, 2)
	d.upgrade(other, 2)
	finish()
	d.await(0, "frontend_connections")
	d.await(0, "backend_connections")
	d.want("c")
	d.must(d.proxy.Close())

	lines, err := os.ReadFile(path)
	d.must(err)
	seen, bytes := map[string]int{}, 0
	for line := range strings.Lines(string(lines)) {
		var e entry
		d.must(json.Unmarshal([]byte(line), &e))
		seen[fmt.Sprint(e.Frontend, " ", e.Pool, " ", e.Result, " ", e.Destination.Port(), " ", e.Retries > 0)]++
		if e.Frontend == "plain" {
			bytes = int(10*e.BytesFromClient + e.BytesFromBackend)
		}
	}
	const want = "map[late late completed 85 false:1 plain a completed 80 false:1 queued narrow completed 82 false:6 " +
		"retried closed completed 83 true:1 routed b completed 443 false:2 slow silent completed 84 false:1]"
	if fmt.Sprint(seen) != want || bytes != 23 {
		t.Errorf("the log has:\n%s", lines)
	}
}

// Resets, pauses and lingering connections meet takeovers at random moments.
func TestTakeoversLoseNoAcknowledgedByte(t *testing.T) {
	d := newDynasty(t, &inmemory.Network{Delay: time.Millisecond}, engine.Limits{ReceiveBuffer: 32 << 10})
	text := file("", "connect_timeout = '30s'\nbackends = 'FAR4:1'"+unchecked)
	d.upgrade(text, 2)
	r := &memoryRig{rig: d.rig, peers: d.peers, address: "198.18.0.1:80"}
	var err error
	r.backend, err = d.peers.Listen("tcp", ":1")
	d.must(err)
	data, _ := io.ReadAll(enginetest.Stream(1 << 20))
	var sessions sync.WaitGroup
	var playing atomic.Int32
	const count = 60
	for seed := range uint64(count) {
		ends, from := r.session(), side(seed%2)
		playing.Add(1)
		sessions.Go(func() {
			defer playing.Add(-1)
			if err := playSession(rand.New(rand.NewPCG(seed, 1)), ends[from], ends[from.other()], data); err != nil {
				t.Errorf("seed %d: %v", seed, err)
			}
		})
	}
	for i := 0; playing.Load() > 0 && i < 30; i++ {
		d.upgrade(text, 1+i%2)
		time.Sleep(40 * time.Millisecond)
	}
	sessions.Wait()
	r.awaitNothingLeft()
	d.await(count, "frontend_connections_total")
	d.await(count, "backend_connect_seconds")
}

func TestHealthCommandsAndCountersGoOn(t *testing.T) {
	d := newDynasty(t, new(inmemory.Network), engine.Limits{})
	d.letters(3)
	d.health(8, 200)
	d.health(9, 500)
	text := file("", `slow_start = '1000h'
check = { type = 'http', port = 8, interval = '1h', timeout = '1m' }
backends = ['FAR4:1', { address = 'FAR4:2', check.port = 9 }, { name = 'c', address = 'FAR4:3', disabled = true }, 'FAR4:4']`)
	d.upgrade(text, 2)
	d.must(errors.Join(d.proxy.EnableBackend("p", "c"), d.proxy.SetBackendWeight("p", "c", 2), d.proxy.DrainBackend("p", "198.18.0.2:4")))
	d.awaitHealth(healthUp, healthDown, healthUp, healthUp)
	weights := func() (all []int) {
		for _, m := range d.proxy.pools["p"].view.Load().members {
			all = append(all, m.weight)
		}
		return all
	}
	reached(d.client())
	before := d.facts() + fmt.Sprint(weights())
	for workers := range 2 {
		d.upgrade(text, workers+1)
		time.Sleep(20 * time.Millisecond) // in which a probe that is not due would show
		if after := d.facts() + fmt.Sprint(weights()); after != before || !strings.HasSuffix(after, "[20 2]") {
			t.Fatalf("the status was\n%s\nand is\n%s", before, after)
		}
	}
}

func TestProbesInFlightNeitherLeakNorFail(t *testing.T) {
	d := newDynasty(t, new(inmemory.Network), engine.Limits{})
	var probes, open atomic.Int32
	d.serve(1, func(c net.Conn) {
		open.Add(1)
		probes.Add(1)
		_, _ = io.Copy(io.Discard, c)
		open.Add(-1)
	})
	text := func(timeout string) string {
		return file("", "backends = 'FAR4:1'\ncheck = { type = 'http', interval = '10ms', timeout = '"+timeout+"' }")
	}
	d.upgrade(text("1h"), 2)
	for n := range int32(3) {
		enginetest.Eventually(t, "just one probe is under way", func() bool { return probes.Load() == n+1 && open.Load() == 1 })
		d.upgrade(text("1h"), 2)
	}
	if b := d.backends()[0]; b.ChecksFailed > 0 || b.Health != healthUp {
		t.Errorf("got %+v", b)
	}

	// This probe's time runs out while the proxy stands still for a successor that fails.
	d.restore = func(*engine.StateReader) error {
		d.reloadCheck("1ms")
		count := func() (probes uint, failed uint64) {
			d.proxy.mu.Lock()
			defer d.proxy.mu.Unlock()
			for _, b := range d.proxy.pools["p"].backends {
				probes, failed = b.checker.probes, b.checks[0]
			}
			return probes, failed
		}
		enginetest.Eventually(t, "a probe begins", func() bool { probes, _ := count(); return probes > 0 })
		time.Sleep(50 * time.Millisecond)
		if probes, failed := count(); failed > 0 {
			t.Errorf("of %d probes %d count as failed", probes, failed)
		}
		return errors.New("no")
	}
	if d.try(text("1h"), 2) == nil {
		t.Fatal("the takeover succeeded")
	}
	d.awaitHealth(healthDown)
}

// reloadCheck changes the timeout without the workers' help.
func (d *dynasty) reloadCheck(timeout string) {
	p := d.proxy
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, b := range p.pools["p"].backends {
		b.settings = &d.parse(file("", "backends = 'FAR4:1'\ncheck = { type = 'http', interval = '10ms', timeout = '"+timeout+"' }")).c.Pools[0].Backends[0]
		p.arrangeCheck(b)
	}
}

func TestNamesOutliveAnOutageAtTheTakeover(t *testing.T) {
	d := newDynasty(t, new(inmemory.Network), engine.Limits{})
	d.letters(1)
	var down atomic.Bool
	d.resolver = labtest.Resolver(func() ([]netip.Addr, bool) {
		if down.Load() {
			return nil, false
		}
		return []netip.Addr{netip.MustParseAddr("198.18.0.2")}, true
	})
	text := file("", "backends = 'app.test.:1'"+unchecked)
	d.upgrade(text, 1)
	down.Store(true)
	for range 2 {
		d.upgrade(text, 1)
		d.want("a")
	}
	if err := d.try(file("", "backends = 'mistyped.test.:1'"), 1); err == nil || !strings.Contains(err.Error(), "none of its names") {
		t.Errorf("with a mistyped name: %v", err)
	}
	d.want("a")
}

func TestSuccessorsFileActsAsAReload(t *testing.T) {
	d := newDynasty(t, new(inmemory.Network), engine.Limits{})
	d.letters(2)
	d.upgrade(file("idle_timeout = '1h'", "backends = ['FAR4:1', 'FAR4:2']"+unchecked), 1)
	old := d.want("ba")
	d.upgrade(file("idle_timeout = '50ms'", "close_on_down = true\nbackends = ['FAR4:1', { address = 'FAR4:2', disabled = true }]"+unchecked), 1)
	d.wantReset(old[0])
	c := d.client()
	if got := reached(c); got == "a" {
		d.wantReset(c)
	} else if got != "-" { // the timeout may come even before the letter
		t.Errorf("the client reached %s", got)
	}
	d.wantAlive(old[1])
	d.await(1, "frontend_errors_total", "backend_down")
	d.await(1, "frontend_errors_total", "idle_timeout")
}

func TestTimeoutsGoOn(t *testing.T) {
	d := newDynasty(t, new(inmemory.Network), engine.Limits{})
	d.letters(1)
	d.upgrade(file("idle_timeout = '700ms'", "backends = 'FAR4:1'"+unchecked), 1)
	c := d.want("a")[0]
	d.upgrade(file("", "backends = 'FAR4:1'"+unchecked), 2)
	d.wantReset(c)
	d.await(1, "frontend_errors_total", "idle_timeout")
}

func TestCommandThatComesTooLateSaysSo(t *testing.T) {
	d := newDynasty(t, new(inmemory.Network), engine.Limits{})
	text := file("", "backends = 'FAR4:1'"+unchecked)
	d.upgrade(text, 1)
	old, result := d.proxy, make(chan error, 1)
	d.restore = func(*engine.StateReader) error {
		go func() { result <- old.DrainBackend("p", "198.18.0.2:1") }()
		time.Sleep(10 * time.Millisecond)
		return nil
	}
	d.upgrade(text, 1)
	if err := <-result; err == nil {
		t.Errorf("got %v, and the backend is %s", err, d.backends()[0].Mode)
	}
}
