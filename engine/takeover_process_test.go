//go:build linux

package engine_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/engine/internal/takeover"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
	"github.com/xdptcp/xdptcp/proxy"
)

// With this variable set, the test binary is a relay.
const asRelay = "XDPTCP_TEST_AS_RELAY"

type relayRole struct {
	Interface string
	Backends  map[uint16]netip.AddrPort
	CPUs      []int
	Patience  time.Duration
	BindAnew  bool
	Proxy     bool // package proxy does the relaying
	// It sends itself the signal at the step.
	Step   takeover.Step
	Signal syscall.Signal
}

func init() {
	var role relayRole
	if json.Unmarshal([]byte(os.Getenv(asRelay)), &role) != nil {
		return
	}
	atStep := func(step takeover.Step) {
		if step == role.Step {
			role.Step = ""
			fmt.Fprintln(os.Stderr, "at the step")
			_ = syscall.Kill(os.Getpid(), role.Signal)
			time.Sleep(20 * time.Millisecond) // another thread may be the one to take it
		}
	}
	if takeover.BindAnew.Store(role.BindAnew); role.Step != "" {
		takeover.AtStep.Store(&atStep)
	}
	r := &movingRelay{backends: role.Backends}
	cfg := r.config(role.CPUs...)
	cfg.Interface, cfg.Takeover.Patience, cfg.Logger = role.Interface, role.Patience, slog.New(slog.NewTextHandler(os.Stderr, nil))
	start := r.start
	if role.Proxy {
		start = asProxy(&cfg, role.Backends)
	}
	e, err := engine.Open(cfg)
	if err == nil {
		err = start(e)
	}
	if err == nil {
		fmt.Fprintln(os.Stderr, "relaying")
		<-e.Done()
		err = e.Close()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	syscall.Exit(0) // without the race detector's pause
}

func asProxy(cfg *engine.Config, backends map[uint16]netip.AddrPort) (start func(*engine.Engine) error) {
	text := "version = 1\n"
	for port, to := range backends {
		check := "check.timeout = '1m'"
		if to.Addr().IsLoopback() {
			check = "check = false" // the kernel would send the reset that ends a probe
		}
		text += fmt.Sprintf("frontend.%d = { listen = ':%[1]d', pool = '%[1]d' }\n"+
			"pool.%[1]d = { backends = '%v', connect_timeout = '1m', %s }\n", port, to, check)
	}
	opts := proxy.Options{Takeover: proxy.NewTakeover(&cfg.Takeover)}
	return func(e *engine.Engine) error {
		file, err := proxy.Parse("test.toml", []byte(text))
		if err == nil {
			_, err = proxy.Start(e, file, opts)
		}
		return err
	}
}

// relays is a veth with processes that relay among kernel peers at both ends of it.
type relays struct {
	*lab.Pair
	*traffic
	t    *testing.T
	role relayRole
	calm bool // the traffic is light
}

type relayProcess struct {
	*lab.Process
	log labtest.Output
}

func newRelays(t *testing.T) *relays {
	t.Parallel()
	r := &relays{Pair: labtest.Pair(t, lab.Options{Queues: 2}), t: t}
	noError(t, r.Client.ScatterQueues(2))
	r.role = relayRole{Interface: r.Server.Interface, Patience: enginetest.Patience, Backends: map[uint16]netip.AddrPort{
		80: netip.AddrPortFrom(r.Client.IPv4, 7), 81: netip.MustParseAddrPort("127.0.0.1:7"),
	}}
	for _, h := range []*lab.Host{r.Client, r.Server} {
		ln, err := h.Listen("tcp", ":7")
		noError(t, err)
		t.Cleanup(func() { ln.Close() })
		go func() {
			for c, err := ln.Accept(); err == nil; c, err = ln.Accept() {
				go func() { _, _ = io.Copy(struct{ io.Writer }{c}, c); c.Close() }()
			}
		}()
	}
	return r
}

func (r *relays) startTraffic() {
	r.traffic = newTraffic(r.t)
	r.light = r.light || r.calm
	r.add(r.Client.DialContext, net.JoinHostPort(r.Server.IPv4.String(), "80"))
	r.add(r.Server.DialContext, "127.0.0.1:81")
	r.flows()
}

func (r *relays) start(role relayRole) *relayProcess {
	text, _ := json.Marshal(role)
	p := &relayProcess{Process: r.Server.Command(context.Background(), "/proc/self/exe")}
	p.Cmd.Env, p.Cmd.Stderr = append(os.Environ(), asRelay+"="+string(text)), &p.log
	noError(r.t, p.Start())
	r.t.Cleanup(func() {
		if r.traffic != nil {
			r.stop()
		}
		if p.Kill(); r.t.Failed() || strings.Contains(p.log.String(), "DATA RACE") {
			r.t.Errorf("%s logged:\n%s", text, &p.log)
		}
	})
	return p
}

// says waits for the text, and returns false if the process ends without it.
func (p *relayProcess) says(t *testing.T, text string) bool {
	t.Helper()
	enginetest.Eventually(t, "the log says "+text, func() bool {
		select {
		case <-p.Done():
			return true
		default:
			return strings.Contains(p.log.String(), text)
		}
	})
	return strings.Contains(p.log.String(), text)
}

func (r *relays) serve(role relayRole) *relayProcess {
	r.t.Helper()
	p := r.start(role)
	if !p.says(r.t, "relaying") {
		r.t.FailNow()
	}
	return p
}

// watchResets returns a check that the server's kernel has sent no reset since, as it would
// for a steered segment, an abort or a refused peer. The engine's own pass no output hook.
// A bare RST on loopback is left out. Linux sends itself one when its probe of a FIN is
// overtaken by the end of the connection.
func (r *relays) watchResets() (wantNone func()) {
	labtest.Need(r.t, "nft")
	_, err := r.Server.Run("nft", "add table inet t; add chain inet t c { type filter hook output priority 0; }; "+
		"add rule inet t c oifname lo tcp flags == rst accept; add rule inet t c tcp flags & rst == rst counter")
	noError(r.t, err)
	return func() {
		r.t.Helper()
		if rules, err := r.Server.Run("nft", "list chain inet t c"); err != nil || !strings.Contains(rules, "packets 0 ") {
			r.t.Errorf("the kernel has sent resets: %v\n%s", err, rules)
		}
	}
}

func TestProcessesTakeOverInTurn(t *testing.T) {
	r := newRelays(t)
	noError(t, r.Server.Do(func() error { // so that the ports for dialling are borrowed ones
		return os.WriteFile("/proc/sys/net/ipv4/ip_local_port_range", []byte("1024 65535"), 0)
	}))
	both, role, wantNoResets := twoCPUs(t), r.role, r.watchResets()
	old := r.serve(role)
	r.startTraffic()
	for _, next := range []relayRole{{CPUs: both}, {CPUs: both[:1]}, {CPUs: both, BindAnew: true}, {CPUs: both}} {
		role.CPUs, role.BindAnew = next.CPUs, next.BindAnew
		p := r.serve(role)
		noError(t, old.Wait())
		r.flows()
		old = p
	}
	r.stop()
	wantNoResets()
	const loan = 512
	if fds, _ := os.ReadDir(fmt.Sprintf("/proc/%d/fd", old.Cmd.Process.Pid)); len(fds) < loan {
		t.Errorf("the last process has %d descriptors, too few for the borrowed ports", len(fds))
	}
}

func TestSeveralInterfacesMoveInGenericMode(t *testing.T) {
	t.Parallel()
	pair := labtest.Pair(t, lab.Options{})
	second, far, err := lab.Connect(pair.Server.Namespace, pair.Client.Namespace, 1, lab.Options{})
	noError(t, err)
	cfg := engine.Config{
		MoreInterfaces: []string{second.Interface}, ListenOnAll: true, XDPMode: engine.XDPGeneric,
		Takeover: engine.TakeoverConfig{Program: "test", Inherit: true, Patience: enginetest.Patience},
	}
	serve := func() *engine.Engine {
		e := enginetest.Open(t, pair.Server, cfg)
		_, err := e.Serve("tcp", ":7", enginetest.Echo)
		noError(t, errors.Join(err, e.TakeOver()))
		return e
	}
	old, tr := serve(), newTraffic(t)
	tr.add(pair.Client.DialContext, netip.AddrPortFrom(pair.Server.IPv4, 7).String())
	tr.add(far.DialContext, netip.AddrPortFrom(second.IPv4, 7).String())
	tr.flows()
	for want, names := range map[string][]string{
		"interfaces cannot change":     {second.Interface},
		"on all interfaces cannot end": {pair.Server.Interface, second.Interface},
	} {
		less := engine.Config{Interface: names[0], MoreInterfaces: names[1:], Takeover: cfg.Takeover}
		if err := pair.Server.Do(func() error { _, err := engine.Open(less); return err }); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("a successor got %v, want %q", err, want)
		}
	}
	serve()
	wantTakenOver(t, old, os.Getpid())
	tr.flows()
	tr.stop()
}

func TestAListenerMayBecomeOneThatOverlapsIt(t *testing.T) {
	t.Parallel()
	pair := labtest.Pair(t, lab.Options{})
	h := pair.Server
	own, loopback, other := netip.AddrPortFrom(h.IPv4, 7).String(), "127.0.0.1:7", "127.0.0.2:7"
	open := func(addresses ...string) (e *engine.Engine, err error) {
		e = enginetest.Open(t, h, engine.Config{Takeover: engine.TakeoverConfig{
			Program: "test", Inherit: true, Patience: enginetest.Patience,
			Handler: func(w *engine.Worker, _ string) *engine.Handler { return enginetest.Echo(w) },
		}})
		for _, address := range addresses {
			if _, err := e.Serve("tcp", address, enginetest.Echo); err != nil {
				return e, err
			}
		}
		return e, nil
	}
	var conns []net.Conn
	wantServed := func(addresses ...string) {
		t.Helper()
		far, err := pair.Client.Dial("tcp", own)
		noError(t, err)
		conns = append(conns, far)
		for _, address := range []string{own, loopback, other} {
			c, err := h.Dial("tcp", address)
			if (err == nil) != slices.Contains(addresses, address) {
				t.Fatalf("dialling %s with %q open: %v", address, addresses, err)
			} else if err == nil {
				conns = append(conns, c)
			}
		}
		for _, c := range conns {
			noError(t, c.SetDeadline(time.Now().Add(enginetest.Patience)))
			exchange(t, c, "text", "text")
		}
		if _, err := h.Listen("tcp", own); !errors.Is(err, syscall.EADDRINUSE) {
			t.Fatalf("the kernel's own listener got %v", err)
		}
	}
	defer func() {
		for _, c := range conns {
			c.Close()
		}
	}()
	wantClash := func(addresses ...string) {
		t.Helper()
		e, err := open(addresses...)
		if e.Close(); !errors.Is(err, syscall.EADDRINUSE) {
			t.Fatalf("listening on %q gave %v", addresses, err)
		}
	}
	takeOver := func(addresses ...string) {
		t.Helper()
		e, err := open(addresses...)
		noError(t, errors.Join(err, e.TakeOver()))
	}

	takeOver(":7")
	wantClash(own, ":7")
	wantServed(own, loopback, other)
	takeOver(own, loopback)
	wantServed(own, loopback)
	stranger, err := h.Listen("tcp", other)
	noError(t, err)
	wantClash(":7")
	stranger.Close()
	takeOver(":7")
	wantServed(own, loopback, other)
}

func TestASuccessorMayDieOrHangAtEveryStep(t *testing.T) {
	const failed = "a takeover has failed"
	for name, steps := range map[string][]takeover.Step{
		"moving":       {"connected", "offered", "prepared", "drafting", "frozen", "restoring", "restored", "steered", "bound"},
		"binding anew": {"steered", "bound"},
		"the proxy":    {"connected", "offered", "prepared", "drafting", "frozen", "restoring", "restored", "steered", "bound"},
	} {
		t.Run(name, func(t *testing.T) {
			if testing.Short() {
				t.Skip("it starts a process for each failure")
			}
			r := newRelays(t)
			r.calm = true
			role := r.role
			role.Patience, role.BindAnew, role.Proxy = 250*time.Millisecond, name == "binding anew", name == "the proxy"
			if role.BindAnew {
				role.Patience = 100 * time.Millisecond // of which it gets ten
			}
			old := r.serve(role)
			wantNoResets := r.watchResets()
			r.startTraffic()
			failures := 0
			for _, role.Step = range steps {
				for _, role.Signal = range []syscall.Signal{syscall.SIGKILL, syscall.SIGSTOP} {
					p, preparing := r.start(role), slices.Contains([]takeover.Step{"connected", "offered", "prepared", "drafting"}, role.Step)
					if !p.says(t, "at the step") {
						t.Logf("the machine was too slow to come to step %s: %s", role.Step, &p.log)
					} else if preparing && role.Signal == syscall.SIGSTOP { // which holds nothing up
						r.flows()
						p.Kill()
					}
					failures++
					enginetest.Eventually(t, "the old process gives up", func() bool { return strings.Count(old.log.String(), failed) == failures })
					r.flows()
					if role.Signal == syscall.SIGSTOP && role.Step == "restored" && strings.Contains(p.log.String(), "at the step") {
						old.says(t, "killed a new process") // the others wake in time, or may
					}
					if _ = p.Signal(syscall.SIGCONT); p.Wait() == nil || strings.Contains(p.log.String(), "relaying") {
						t.Fatalf("after %v at step %s the successor served too", role.Signal, role.Step)
					}
				}
			}
			r.flows()
			r.stop()
			wantNoResets()
		})
	}
}

func TestASuccessorThatHangsDoesNotOutliveTheEngine(t *testing.T) {
	if testing.Short() {
		t.Skip("it waits for processes that hang")
	}
	r := newRelays(t)
	open := func() *engine.Engine {
		relay := &movingRelay{backends: r.role.Backends}
		cfg := relay.config()
		cfg.Takeover.Patience = time.Second / 2
		e := enginetest.Open(t, r.Server, cfg)
		noError(t, relay.start(e))
		return e
	}
	old, role := open(), r.role
	role.Step, role.Signal = "prepared", syscall.SIGSTOP
	hung := r.start(role)
	hung.says(t, "at the step")
	noError(t, old.Close())
	enginetest.Eventually(t, "the successor is killed", func() bool { return hung.Signal(syscall.Signal(0)) != nil })
	open()
}

func TestTheClockGoesOnAfterAStallInTheOffer(t *testing.T) {
	r := newRelays(t)
	r.calm = true
	role := r.role
	role.Step, role.Signal = "between clocks", syscall.SIGSTOP
	old := r.serve(role)
	r.startTraffic()
	p := r.start(r.role)
	old.says(t, "at the step")
	time.Sleep(300 * time.Millisecond)
	enginetest.Eventually(t, "the old process ends", func() bool { return old.Signal(syscall.SIGCONT) != nil || p.Signal(syscall.Signal(0)) != nil })
	if !p.says(t, "relaying") {
		t.FailNow()
	}
	r.flows()
}

func TestTheOldProcessMayDieOrHangMidway(t *testing.T) {
	if testing.Short() {
		t.Skip("it waits for processes that hang")
	}
	r := newRelays(t)
	role := r.role
	role.Signal = syscall.SIGKILL
	for _, role.Step = range []takeover.Step{"held", "sent", "switched"} {
		r.serve(role)
		if p := r.start(r.role); p.Wait() == nil || !p.says(t, "it has ended") {
			t.Fatalf("the old process died at step %s, and the new one said: %s", role.Step, &p.log)
		}
	}

	// This one has given the successor all that it needs, and wakes long after.
	role.Step, role.Signal, role.Patience = "answered", syscall.SIGSTOP, time.Second
	old := r.serve(role)
	r.startTraffic()
	r.serve(r.role)
	r.flows()
	old.says(t, "at the step")
	enginetest.Eventually(t, "the old process ends", func() bool { return old.Signal(syscall.SIGCONT) != nil })
	noError(t, old.Wait())
	r.flows()
}
