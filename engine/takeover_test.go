//go:build linux

package engine_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/engine"
	inmemory "github.com/xdptcp/xdptcp/engine/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

const movingHost, otherHost = "198.18.0.1", "198.18.0.2"

// succession is a line of engines in memory, and another host that has an echo service.
type succession struct {
	*inmemory.Network
	t     *testing.T
	other *engine.Engine
	log   labtest.Output
}

func newSuccession(t *testing.T, network *inmemory.Network) *succession {
	t.Parallel()
	s := &succession{Network: network, t: t, other: network.Open(t, engine.Config{}, otherHost)}
	_, err := s.other.Serve("tcp", ":7", enginetest.Echo)
	noError(t, err)
	return s
}

func (s *succession) open(cfg engine.Config) *engine.Engine {
	s.t.Helper()
	cfg.Logger = slog.New(slog.NewTextHandler(&s.log, nil))
	return s.Open(s.t, cfg, movingHost)
}

func (s *succession) dial(port string) net.Conn {
	s.t.Helper()
	c, err := s.other.DialContext(s.t.Context(), "tcp", movingHost+port)
	noError(s.t, err)
	noError(s.t, c.SetDeadline(time.Now().Add(enginetest.Patience)))
	s.t.Cleanup(func() { c.Close() })
	return c
}

// serve opens an engine with one handler, which it also gives for its name.
func (s *succession) serve(port string, h engine.Handler) *engine.Engine {
	s.t.Helper()
	e := s.open(engine.Config{Takeover: engine.TakeoverConfig{Program: "test", Inherit: true, Patience: enginetest.Patience,
		Handler: func(_ *engine.Worker, name string) *engine.Handler {
			return map[string]*engine.Handler{"": enginetest.Echo(nil), h.Name: &h}[name]
		},
	}})
	_, err := e.Serve("tcp", port, func(*engine.Worker) *engine.Handler { return &h })
	noError(s.t, err)
	return e
}

func newMovingRelay() *movingRelay {
	return &movingRelay{backends: map[uint16]netip.AddrPort{80: netip.MustParseAddrPort(otherHost + ":7")}}
}

func twoCPUs(t *testing.T) []int {
	var allowed unix.CPUSet
	noError(t, unix.SchedGetaffinity(0, &allowed))
	var cpus []int
	for cpu := 0; len(cpus) < min(2, allowed.Count()); cpu++ {
		if allowed.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return cpus
}

func exchange(t *testing.T, c net.Conn, send, want string) {
	t.Helper()
	_, err := io.WriteString(c, send)
	noError(t, err)
	got := make([]byte, len(want))
	if _, err := io.ReadFull(c, got); err != nil || string(got) != want {
		t.Fatalf("got %q, %v; want %q", got, err, want)
	}
}

func wantTakenOver(t *testing.T, e *engine.Engine, pid int) {
	t.Helper()
	<-e.Done()
	if by, ok := errors.AsType[*engine.TakenOverError](e.Err()); !ok || by.PID != pid || !errors.Is(by, net.ErrClosed) || e.Close() != nil {
		t.Fatalf("the old engine has %v and closes with %v, want it taken over by %d", e.Err(), e.Close(), pid)
	}
}

func TestTakeoversKeepSessionsOnAnyNumberOfWorkers(t *testing.T) {
	s := newSuccession(t, &inmemory.Network{Loss: 0.002, Delay: 100 * time.Microsecond})
	both, r := twoCPUs(t), newMovingRelay()
	e := s.open(r.config())
	noError(t, r.start(e))
	tr := newTraffic(t)
	tr.add(s.other.DialContext, movingHost+":80")
	for _, cpus := range [][]int{both, both, nil, nil, both} {
		tr.flows()
		old, before := e, e.Stats()
		r = newMovingRelay()
		e = s.open(r.config(cpus...))
		noError(t, r.start(e))
		wantTakenOver(t, old, os.Getpid())
		if after := e.Stats(); after.FramesIn < before.FramesIn || after.Accepted < before.Accepted || after.Connected < before.Connected {
			t.Errorf("counters went from %+v to %+v", before, after)
		}
	}
	tr.flows()
	tr.stop()
	enginetest.Eventually(t, "all connections have ended", func() bool { return e.Stats().Connections == 0 })
	if opened := tr.opened.Load(); r.sessions.Load() != opened || e.Stats().Accepted != opened {
		t.Errorf("%d sessions were opened, but the program has counted %d and the engine %d", opened, r.sessions.Load(), e.Stats().Accepted)
	}
}

func TestTimersWakesAndHalfAMessageMove(t *testing.T) {
	s := newSuccession(t, new(inmemory.Network))
	kept := make(chan engine.Conn, 1)
	lines := engine.Handler{
		Name: "lines",
		OnMessage: func(c engine.Conn, data []byte) int {
			n := bytes.IndexByte(data, '\n') + 1
			if _, _ = c.Send(data[:n]); string(data) == "half" {
				_ = c.SetTimer(200 * time.Millisecond)
				kept <- c
			}
			return n
		},
	}
	first, second := lines, lines
	var savedAt atomic.Int64
	first.OnSave = func(c engine.Conn, state *engine.StateWriter) {
		savedAt.Store(int64(c.Worker().Now()))
		state.Int(-5)
		state.Bytes([]byte("text"))
		state.Uint(1) // which the successor does not know
		_ = c.Wake()  // as another goroutine might
	}
	second.OnRestore = func(c engine.Conn, state *engine.StateReader) error {
		if n, text := state.Int(), state.Bytes(); n != -5 || string(text) != "text" || int64(c.Worker().Now()) < savedAt.Load() {
			t.Errorf("restored %d and %q at %v, which were saved at %v", n, text, c.Worker().Now(), time.Duration(savedAt.Load()))
		}
		return nil
	}
	second.OnWake = func(c engine.Conn) { _, _ = c.Send([]byte("!")) }
	first.OnTimer, second.OnTimer = second.OnWake, second.OnWake // whichever has it, once
	first.OnClose = func(engine.Conn, error) { t.Error("the old program heard of the connection's end") }

	s.serve(":7", first)
	c, e := s.dial(":7"), s.serve(":7", second)
	exchange(t, c, "half", "")
	<-kept
	noError(t, e.TakeOver())
	exchange(t, c, "", "!!")
	exchange(t, c, " and half\n", "half and half\n")
}

func TestConnectionsOutliveTheirListener(t *testing.T) {
	s := newSuccession(t, new(inmemory.Network))
	greeter := engine.Handler{Name: "greeter", OnOpen: func(c engine.Conn) { _, _ = c.Send([]byte("hello")) }}
	s.serve(":7", *enginetest.Echo(nil))
	c := s.dial(":7")
	exchange(t, c, "a", "a")

	noError(t, s.serve(":7", greeter).TakeOver())
	exchange(t, c, "b", "b")
	exchange(t, s.dial(":7"), "", "hello")

	for range 2 {
		noError(t, s.serve(":8", greeter).TakeOver())
		if _, err := s.other.DialContext(t.Context(), "tcp", movingHost+":7"); !errors.Is(err, syscall.ECONNREFUSED) {
			t.Errorf("dialling the port that was dropped: %v", err)
		}
	}
	enginetest.VerifyEcho(t, c, 100_000)
}

func TestAnHeirWaitsForTakeOver(t *testing.T) {
	s := newSuccession(t, new(inmemory.Network))
	r, w, err := os.Pipe()
	noError(t, err)
	defer r.Close()
	s.serve(":7", engine.Handler{}).PassFile("pipe", w)
	e := s.serve(":7", engine.Handler{})
	w.Close()
	inherited := e.InheritedFile("pipe")
	defer inherited.Close()
	_, err = inherited.WriteString("x")
	if n, _ := r.Read(make([]byte, 2)); err != nil || n != 1 || e.InheritedFile("pipe") != nil {
		t.Errorf("the passed file wrote %d bytes, %v, or came twice", n, err)
	}

	dialled, worker := make(chan error, 2), e.Workers()[0]
	dial := func() {
		_, err := worker.Dial(netip.MustParseAddrPort(otherHost+":7"), nil, engine.DialOptions{})
		dialled <- err
	}
	noError(t, worker.Do(func() { worker.NewTimer(dial).Reset(0); dial() }))
	if err := <-dialled; !errors.Is(err, syscall.EAGAIN) || e.Ready() == nil {
		t.Errorf("before TakeOver a dial gives %v and Ready %v", err, e.Ready())
	}
	noError(t, e.TakeOver())
	noError(t, errors.Join(<-dialled, e.Ready()))
}

func TestAFailedTakeoverLeavesTheOldEngineServing(t *testing.T) {
	s := newSuccession(t, new(inmemory.Network))
	r := newMovingRelay()
	old := s.open(r.config())
	noError(t, r.start(old))
	tr := newTraffic(t)
	tr.add(s.other.DialContext, movingHost+":80")
	tr.flows()
	withBack := func(h *engine.Handler) func(*engine.Config) {
		return func(c *engine.Config) { c.Takeover.Handler = func(*engine.Worker, string) *engine.Handler { return h } }
	}
	for want, spoil := range map[string]func(*engine.Config){
		"Limits.Connections": func(c *engine.Config) { c.Limits.Connections = 1 },
		"no such backend": func(c *engine.Config) {
			c.Takeover.Restore = func(*engine.StateReader) error { return errors.New("no such backend") }
		},
		"no handler named":       withBack(nil),
		"lose the state":         withBack(&engine.Handler{}),
		"panicked":               withBack(&engine.Handler{OnRestore: func(engine.Conn, *engine.StateReader) error { panic("oops") }}),
		"listeners have changed": func(*engine.Config) {},
	} {
		r := newMovingRelay()
		cfg := r.config()
		spoil(&cfg)
		e, lines := s.open(cfg), strings.Count(s.log.String(), "\n")
		if strings.HasPrefix(want, "listeners") {
			_, err := old.Serve("tcp", ":81", enginetest.Echo)
			noError(t, err)
		}
		if err := r.start(e); err == nil || !strings.Contains(err.Error(), want) || e.Err() == nil {
			t.Fatalf("TakeOver returned %v, want %q", err, want)
		}
		enginetest.Eventually(t, "the old engine logs", func() bool { return strings.Count(s.log.String(), "\n") > lines })
		if logged := strings.Split(s.log.String(), "\n")[lines:]; len(logged) != 2 || !strings.Contains(logged[0], want) {
			t.Errorf("logged %q, want one line with %q", logged, want)
		}
		tr.flows()
	}
}

func TestADrainingEngineIsNotTakenOver(t *testing.T) {
	s := newSuccession(t, new(inmemory.Network))
	echo, told := *enginetest.Echo(nil), make(chan struct{})
	echo.OnShutdown = func(engine.Conn) { close(told) }
	old, c := s.serve(":7", echo), s.dial(":7")
	exchange(t, c, "a", "a")
	e, drained := s.serve(":7", echo), make(chan error)
	go func() { drained <- old.Shutdown(t.Context()) }()
	<-told
	if err := e.TakeOver(); err == nil || !strings.Contains(err.Error(), "is shutting down") {
		t.Errorf("the successor got %v", err)
	}
	exchange(t, c, "b", "b")
	c.Close()
	noError(t, <-drained)
}

func TestOneOfTwoSuccessorsWins(t *testing.T) {
	s := newSuccession(t, new(inmemory.Network))
	s.serve(":7", *enginetest.Echo(nil))
	c := s.dial(":7")
	var rivals sync.WaitGroup
	var errs [2]error
	for i, e := range []*engine.Engine{s.serve(":7", *enginetest.Echo(nil)), s.serve(":7", *enginetest.Echo(nil))} {
		rivals.Go(func() { errs[i] = e.TakeOver() })
	}
	if rivals.Wait(); errs[0] == nil == (errs[1] == nil) || !strings.Contains(errors.Join(errs[:]...).Error(), "has taken over") {
		t.Fatalf("the successors got %v", errs)
	}
	enginetest.VerifyEcho(t, c, 100_000)
}

func TestASuccessorThatNeverAsksIsGivenUp(t *testing.T) {
	s := newSuccession(t, new(inmemory.Network))
	cfg := engine.Config{Takeover: engine.TakeoverConfig{Program: "test", Inherit: true, Patience: 50 * time.Millisecond}}
	old, e := s.open(cfg), s.open(cfg)
	enginetest.Eventually(t, "the old engine gives up", func() bool { return strings.Contains(s.log.String(), "preparation got no further") })
	if err := e.TakeOver(); err == nil || !strings.Contains(err.Error(), "got no further") || old.Err() != nil {
		t.Errorf("the late successor got %v and the old engine %v", err, old.Err())
	}
}

// Nearly all ports are in use or in TIME-WAIT on the one old worker, and half of them
// then belong to another.
func TestDialPortsAreSafeUnderANewDivision(t *testing.T) {
	s := newSuccession(t, new(inmemory.Network))
	const allPorts = 1<<16 - 1024 - (60999 - 32768 + 1)
	const open, waiting = allPorts / 2, allPorts/2 - 10
	var pending sync.WaitGroup
	lasting := &engine.Handler{Name: "lasting", OnOpen: func(engine.Conn) { pending.Done() }}
	brief := &engine.Handler{OnOpen: func(c engine.Conn) { _ = c.CloseWrite() }, OnClose: func(_ engine.Conn, err error) {
		if pending.Done(); err != nil {
			t.Errorf("a dial ended with %v", err)
		}
	}}
	dial := func(w *engine.Worker, h *engine.Handler, n int) {
		for ; n > 0; n -= 1000 {
			batch := min(n, 1000)
			pending.Add(batch)
			noError(t, w.Do(func() {
				for range batch {
					if _, err := w.Dial(netip.MustParseAddrPort(otherHost+":7"), h, engine.DialOptions{}); err != nil {
						pending.Done()
						t.Errorf("worker %d: %v", w.Index(), err)
					}
				}
			}))
			if pending.Wait(); t.Failed() {
				t.FailNow()
			}
		}
	}
	if testing.Short() {
		t.Skip("it makes 50,000 connections")
	}
	cfg := engine.Config{Takeover: engine.TakeoverConfig{Program: "test", Inherit: true, Patience: enginetest.Patience,
		Handler: func(*engine.Worker, string) *engine.Handler { return lasting }}}
	w := s.open(cfg).Workers()[0]
	dial(w, lasting, open)
	dial(w, brief, waiting)
	time.Sleep(time.Second) // before which no TIME-WAIT is reused
	cfg.CPUs = twoCPUs(t)
	e := s.open(cfg)
	noError(t, e.TakeOver())
	for _, w := range e.Workers() {
		dial(w, brief, waiting/3)
	}
	ctx, cancel := context.WithCancel(t.Context())
	if cancel(); e.Stats().Connections != open || e.Shutdown(ctx) == nil {
		t.Errorf("%d connections are open, want %d", e.Stats().Connections, open)
	}
}
