package proxy

import (
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	inmemory "github.com/xdptcp/xdptcp/engine/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

func TestFirstResultDecides(t *testing.T) {
	f := newFarm(t)
	f.letters(2)
	f.health(11, 200)
	f.health(12, 503)
	f.start(file("", "check = {type = 'http', interval = '1h', timeout = '1m'}\n"+
		"backends = [{address = 'FAR4:1', check.port = 11}, {address = 'FAR4:2', check.port = 12}]"))
	f.awaitHealth("up", "down")
	f.want("aaaa")
	if last := f.backends()[1].LastCheck; last.Passed || last.Detail != "HTTP status 503" {
		t.Errorf("the last check is %+v", last)
	}
}

func TestUnfinishedDialogueGivesWayToOneThatPassed(t *testing.T) {
	f := newFarm(t)
	f.letters(2)
	f.start(file("", "backends = ['FAR4:1', 'FAR4:2']\ncheck = {steps = {expect = 'b'}, timeout = '1h'}"))
	f.want("bbbb")
}

func TestNoClientComesBeforeTheFirstResult(t *testing.T) {
	const replica, primary = "{address = 'FAR4:1', check.port = 11}", "{address = 'FAR4:2', check.port = 12}"
	for name, pool := range map[string]string{
		"http":        "check.type = 'http'\nbackends = [" + replica + ", " + primary + "]",
		"redis":       "check.type = 'redis'\nbackends = [" + replica + ", {address = 'FAR4:2', check = false}]\nbalance = 'least-connections'",
		"first":       "check.type = 'http'\nbackends = [" + replica + ", " + primary + "]\nbalance = 'first'",
		"maglev":      "check.type = 'http'\nbackends = [{address = 'FAR4:1', check.port = 11, weight = 256}, " + primary + "]\nbalance = 'maglev'\nqueue_length = 9",
		"no backup":   "check.type = 'http'\nbackends = [" + replica + ", " + primary + ", {address = 'FAR4:3', backup = true, check = false}]\nretries = 0",
		"backup then": "check.type = 'smtp'\nbackends = [" + replica + ", {address = 'FAR4:2', backup = true, check = false}]\nbackups_only_when_down = true",
	} {
		t.Run(name, func(t *testing.T) {
			f := newFarm(t)
			f.letters(3)
			answer := make(chan struct{})
			for port, status := range map[int]int{11: 503, 12: 200} {
				f.serve(port, func(c net.Conn) {
					<-answer
					fmt.Fprintf(c, "HTTP/1.1 %d X\r\n\r\n", status)
					_, _ = io.Copy(io.Discard, c)
				})
			}
			f.start(file("", "check.timeout = '1m'\ncheck.interval = '1h'\n"+pool))
			clients := []*engine.TCPConn{f.client(), f.client(), f.client(), f.client()}
			f.await(4, "frontend_connections")
			close(answer)
			for _, c := range clients {
				if got := reached(c); got != "b" {
					t.Errorf("a client reached %s", got)
				}
			}
		})
	}
}

func TestWaitForAFirstResultEndsWithThePool(t *testing.T) {
	f := newFarm(t)
	f.letters(1)
	f.start(file("", "backends = 'FAR4:1'\nretry_pause = '1ms'\ncheck = {steps = {expect = 'never'}, timeout = '1h'}"))
	c := f.client()
	f.await(1, "frontend_connections")
	if f.reload("[frontend.f]\nlisten = ':80'\npool = 'a'" + letterPools); reached(c) != "-" {
		t.Error("the client was not turned away")
	}
}

func TestFastAndDownIntervals(t *testing.T) {
	f := newFarm(t)
	status := f.health(1, 503)
	f.start(file("", "backends = 'FAR4:1'\ncheck = {type = 'http', timeout = '1m', interval = '1h', down_interval = '5ms', fast_interval = '1ms', rise = 4}"))
	f.awaitHealth("down")
	status.Store(200)
	f.awaitHealth("up")
	if n := f.backends()[0].ChecksPassed; n != 4 {
		t.Errorf("%d checks passed", n)
	}
}

func TestProbesDoNotHoldUpADrain(t *testing.T) {
	f := newFarm(t)
	f.letters(1)
	f.start(file("", "backends = 'FAR4:1'\ncheck = {interval = '100ms', timeout = '1h', steps = {expect = 'a'}}"))
	f.awaitHealth("up")
	c, done := f.want("a")[0], make(chan error, 1)
	go func() { done <- f.engine.Shutdown(t.Context()) }()
	enginetest.Eventually(t, "the drain has begun", f.proxy.draining.Load)
	f.reload(file("", "backends = 'FAR4:1'\ncheck = {timeout = '1h', steps = {expect = 'never'}}"))
	time.Sleep(20 * time.Millisecond) // for a probe to start
	c.Close()
	enginetest.Eventually(t, "the drain has ended", func() bool { return len(done) > 0 })
}

func TestOnlyBackendMayRestart(t *testing.T) {
	for _, gap := range []string{"after the first check", "at the first check"} {
		t.Run(gap, func(t *testing.T) {
			f := newFarm(t)
			stop := f.letter(1)
			if gap == "at the first check" {
				stop()
			}
			f.start(file("", "backends = 'FAR4:1'"))
			enginetest.Eventually(t, "a check has run", func() bool { return f.backends()[0].LastCheck != nil })
			stop()
			c := f.client()
			time.Sleep(300 * time.Millisecond)
			if f.letter(1); reached(c) != "a" {
				t.Error("the client was not served")
			}
		})
	}
}

func TestRetriesAreCounted(t *testing.T) {
	f := newFarm(t)
	f.start(file("", "backends = ['FAR4:1', '198.18.0.9:1']\nconnect_timeout = '200ms'\nretries = 2\nretry_pause = '1ms'"+unchecked))
	f.want("-")
	f.await(6, "backend_errors_total")
	f.await(5, "backend_retries_total")
	f.reload(file("", "backends = '198.18.0.8:1'\nconnect_timeout = '20ms'"+unchecked))
	f.want("-")
	f.await(1, "backend_errors_total", "198.18.0.8:1")
}

// The worker stands still between the dial and its SYN, as in a machine that is paused.
func TestAStallIsNotTheBackendsTimeout(t *testing.T) {
	const timeout = 2 * time.Second
	for name, port := range map[string]int{"it answers": 1, "it refuses at first": 2} {
		t.Run(name, func(t *testing.T) {
			f := newFarmOn(t, &inmemory.Network{Delay: 5 * time.Millisecond})
			f.letter(1)
			f.start(file("accept_proxy_from = 'FAR4'", fmt.Sprintf("backends = 'FAR4:%d'\nconnect_timeout = '%v'\nretries = 1000", port, timeout)+unchecked))
			c := f.client()
			f.await(1, "frontend_connections_total")
			var held sync.WaitGroup
			arrived := make(chan struct{})
			for _, w := range f.engine.Workers() {
				held.Add(1)
				f.must(w.Do(func() {
					held.Done()
					<-arrived
					_ = w.Do(func() { time.Sleep(timeout) }) // in the next turn, after its input
				}))
			}
			held.Wait()
			fmt.Fprint(c, "PROXY UNKNOWN\r\n")
			time.Sleep(100 * time.Millisecond)
			if close(arrived); port == 2 {
				enginetest.Eventually(t, "the backend refuses", func() bool { return f.backends()[0].Errors["refused"] > 0 })
				f.letter(2)
			}
			if got := reached(c); got != string(rune('a'+port-1)) || f.backends()[0].Errors["connect_timeout"] > 0 {
				t.Errorf("the client reached %s, with errors %v", got, f.backends()[0].Errors)
			}
		})
	}
}

func TestAStallFailsNoCheck(t *testing.T) {
	const timeout = 2 * time.Second
	f := newFarm(t)
	var stall sync.Once
	f.serve(1, func(c net.Conn) {
		stall.Do(func() {
			var held sync.WaitGroup
			for _, w := range f.engine.Workers() {
				held.Add(1)
				_ = w.Do(func() { held.Done(); time.Sleep(timeout * 9 / 8) })
			}
			held.Wait()
		})
		fmt.Fprint(c, "HTTP/1.1 200 OK\r\n\r\n")
		_, _ = io.Copy(io.Discard, c)
	})
	f.start(file("", fmt.Sprintf("backends = 'FAR4:1'\ncheck = {type = 'http', interval = '1h', timeout = '%v', fall = 1}", timeout)))
	enginetest.Eventually(t, "there is a result", func() bool { return f.backends()[0].LastCheck != nil })
	if b := f.backends()[0]; b.Health != healthUp || b.ChecksFailed > 0 {
		t.Errorf("the backend is %s after %+v", b.Health, b.LastCheck)
	}
}

func TestBackupsOnlyWhenDown(t *testing.T) {
	f := newFarm(t)
	f.letter(2)
	f.letter(3)
	const backends = "backends = [{address = 'FAR4:1', max_connections = 1}, {address = 'FAR4:3', backup = true}, {address = 'FAR4:2', backup = true}]"
	f.start(file("", backends+unchecked+"\nbackups_only_when_down = true\nall_backups = false\nretries = 1000\nretry_pause = '20ms'"))
	c := f.client()
	enginetest.Eventually(t, "the primary has refused", func() bool { return f.metric("backend_errors_total", "refused") > 1 })
	if f.letter(1); reached(c) != "a" {
		t.Error("the client did not wait for the primary")
	}
	f.want("-")
	f.must(f.proxy.DisableBackend("p", "198.18.0.2:1"))
	f.want("cccc")
	f.must(f.proxy.EnableBackend("p", "198.18.0.2:1"))
	f.reload(file("", backends+unchecked))
	f.want("b")
}

func TestSessionsAreClosedOnDownAndOnReturn(t *testing.T) {
	f := newFarm(t)
	f.letters(2)
	status := f.health(11, 200)
	f.start(file("", "close_on_down = true\nclose_backups_on_up = true\ncheck.type = 'http'\ncheck.port = 11"+quickChecks+
		"\nbackends = ['FAR4:1', {address = 'FAR4:2', backup = true, check = false}]"))
	open := f.want("aaaa")
	status.Store(503)
	for _, c := range open {
		f.wantReset(c)
	}
	open = f.want("bbbb")
	status.Store(200)
	for _, c := range open {
		f.wantReset(c)
	}
	f.await(4, "frontend_errors_total", "backend_down")
	f.await(4, "frontend_errors_total", "primary_returned")

	c := f.want("a")[0]
	f.must(f.proxy.DrainBackend("p", "198.18.0.2:1"))
	f.want("b")
	f.wantAlive(c)
	f.must(f.proxy.DisableBackend("p", "198.18.0.2:1"))
	f.wantReset(c)
}

func TestFirstFillsInTheOrderOfTheFile(t *testing.T) {
	f := newFarm(t)
	f.letters(3)
	f.start(file("", `balance = 'first'
backends = [{address = 'FAR4:3', name = 'x', max_connections = 2}, {address = 'FAR4:1', max_connections = 1},
  {address = 'FAR4:3', name = 'y', max_connections = 1}, 'FAR4:2']`+unchecked))
	f.want("ccacbb")
	f.await(1, "backend_connections", "FAR4:3/y")
}

func TestOverridesOutliveReloads(t *testing.T) {
	f := newFarm(t)
	f.letters(3)
	f.resolver = labtest.Resolver(func() ([]netip.Addr, bool) {
		return []netip.Addr{netip.MustParseAddr("2001:db8::2"), netip.MustParseAddr("198.18.0.2"), netip.MustParseAddr("198.18.0.3")}, true
	})
	pool := func(first string) string {
		return file("", "balance = 'first'\nbackends = [{name = 'one', address = '"+first+"'}, "+
			"{address = 'app.test.:2', prefer = 'ipv4', max_addresses = 1}, {name = 'spare', address = 'FAR4:3', disabled = true}]"+unchecked)
	}
	f.start(pool("FAR4:1"))
	f.must(f.proxy.DrainBackend("p", "one"))
	f.want("b")
	f.must(f.proxy.SetBackendWeight("p", "app.test.", 0))
	f.want("-")
	f.must(f.proxy.EnableBackend("p", "spare"))
	f.reload(pool("198.18.0.3:1"))
	f.want("c")
	var got string
	for _, b := range f.backends() {
		got += fmt.Sprintln(b.Address, b.Mode, b.Weight, b.Overridden, b.Serving, b.Open)
	}
	if want := "198.18.0.3:1 draining 1 true false 0\n198.18.0.2:2 enabled 0 true false 1\n198.18.0.2:3 enabled 1 true true 1\n"; got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
	f.must(f.proxy.SetBackendWeight("p", "198.18.0.2:2", -1))
	f.want("b")
	if err := f.proxy.DrainBackend("p", "two"); err == nil || !strings.Contains(err.Error(), "one, app.test.:2, spare") {
		t.Errorf("an unknown backend: %v", err)
	}
}

func TestOwnFailureToDialIsNotHidden(t *testing.T) {
	for _, checks := range []string{"", unchecked} {
		t.Run(strings.TrimSpace(checks), func(t *testing.T) {
			f := newFarm(t)
			f.letters(1)
			bad := file("routes = {port = 9, pool = 'b'}", "backends = 'FAR4:1'\nlocal_addresses = '198.18.0.77'"+checks) + letterPools
			f.start(bad)
			if err := f.proxy.Ready(); err == nil || !strings.Contains(err.Error(), "not this host's") {
				t.Errorf("readiness: %v", err)
			}
			if n := f.metric("backend_up", "p") + f.metric("backend_dialable", "p"); n != 0 {
				t.Error("the metrics say that all is well")
			}
			f.reload(file("", "backends = 'FAR4:1'"+checks))
			f.must(f.proxy.Ready())
			if err := f.proxy.Reload(f.parse(bad)); err == nil || !strings.Contains(err.Error(), "not this host's") {
				t.Errorf("the reload: %v", err)
			}
			f.want("a")
		})
	}
}

func TestReadinessFollowsALocalAddress(t *testing.T) {
	r := newRig(t)
	r.namedBackends(1)
	r.start(file("", "backends = 'FAR4:1'\nlocal_addresses = '198.18.0.77'"+unchecked))
	if r.proxy.Ready() == nil {
		t.Error("ready without the address")
	}
	r.addAddress(r.Server, 77)
	enginetest.Eventually(t, "the proxy is ready", func() bool { return r.proxy.Ready() == nil })
	r.wantVisits(1, "a:1")
}

func TestNameThatNeverResolvedIsInTheMetrics(t *testing.T) {
	f := newFarm(t)
	f.resolver = labtest.Resolver(func() ([]netip.Addr, bool) { return nil, true })
	f.start(file("", "backends = 'app.test.:1'"))
	f.await(1, "pool_unresolved_names", "p")
	f.await(0, "pool_backends", "p")
}

func TestKeepAliveAndTimeoutOfAPool(t *testing.T) {
	f := newFarm(t)
	f.serve(1, func(c net.Conn) { _, _ = io.WriteString(c, "a"); _, _ = io.Copy(io.Discard, c) })
	f.start(file("keep_alive = true", "backends = 'FAR4:1'\nkeep_alive = {idle = '30s', interval = '5s', count = 3}"+unchecked))
	f.want("a")
	var got [2]engine.Options
	for _, r := range f.proxy.relays {
		f.proxy.onWorker(r.worker, enginetest.Patience, func() {
			for _, block := range r.freeSessions.blocks {
				for i := range block {
					for at, c := range block[i].conns {
						if o, err := c.Options(); err == nil {
							got[at] = o
						}
					}
				}
			}
		})
	}
	if !got[client].KeepAlive.Enable || got[server].KeepAlive != (engine.KeepAlive{Enable: true, Idle: 30 * time.Second, Interval: 5 * time.Second, Count: 3}) {
		t.Errorf("the options are %+v", got)
	}
	f.reload(file("", "backends = 'FAR4:1'\nidle_timeout = '50ms'"+unchecked))
	f.wantReset(f.client())
	f.await(1, "frontend_errors_total", "idle_timeout")
}

func TestTLSCheckGoesThroughTheEngine(t *testing.T) {
	f := newFarm(t)
	ln, err := f.peers.Listen("tcp", ":1")
	f.must(err)
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, strings.Repeat(" ", 9000), r.URL.Path) }))
	server.Listener.Close()
	server.Listener, server.Config.ErrorLog = ln, log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	f.start(file("", `check = {type = 'http', tls = true, verify = false, path = '/readyz', expect_body = 'readyz', timeout = '1m'}
backends = [{name = 'a', address = 'FAR4:1'}, {name = 'b', address = 'FAR4:1', check.path = '/'}, {name = 'c', address = 'FAR4:1', check.verify = true}]`))
	f.awaitHealth("up", "down", "down")
	f.must(f.proxy.Close())
	enginetest.Eventually(t, "the probes' connections have ended", func() bool { return f.engine.Stats().Connections == 0 })
}
