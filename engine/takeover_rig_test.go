package engine_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
)

// movingRelay is a program that can be taken over. It joins each client of a port to a backend.
type movingRelay struct {
	backends map[uint16]netip.AddrPort
	sessions atomic.Uint64 // since the first of its predecessors started

	mu      sync.Mutex
	workers map[*engine.Worker]map[string]*engine.Handler
}

func (r *movingRelay) config(cpus ...int) engine.Config {
	return engine.Config{CPUs: cpus, Takeover: engine.TakeoverConfig{
		Program: "relay", Inherit: true, Patience: enginetest.Patience, Handler: r.handler,
		Save:    func(s *engine.StateWriter) error { s.Uint(r.sessions.Load()); return nil },
		Restore: func(s *engine.StateReader) error { r.sessions.Store(s.Uint()); return nil },
	}}
}

func (r *movingRelay) handler(w *engine.Worker, name string) *engine.Handler {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.workers[w] != nil {
		return r.workers[w][name]
	}
	peers := new(engine.Store[engine.Conn])
	back := engine.Handler{
		Name:       "back",
		OnData:     func(c engine.Conn, data []byte) int { n, _ := peers.Of(c).Forward(data); return n },
		OnWritable: func(c engine.Conn) { _ = peers.Of(c).Resume() },
		OnEOF:      func(c engine.Conn) { _ = peers.Of(c).CloseWrite() },
		OnClose: func(c engine.Conn, err error) {
			if err != nil {
				_ = peers.Of(c).Abort()
			}
		},
		OnSave:    func(c engine.Conn, s *engine.StateWriter) { s.Conn(*peers.Of(c)) },
		OnRestore: func(c engine.Conn, s *engine.StateReader) error { *peers.Of(c) = s.Conn(); return nil },
	}
	front := back
	front.Name, front.OnOpen = "front", func(c engine.Conn) {
		r.sessions.Add(1)
		peer, err := w.Dial(r.backends[c.LocalAddr().Port()], &back, engine.DialOptions{})
		if err != nil {
			_ = c.Abort()
			return
		}
		*peers.Of(c), *peers.Of(peer) = peer, c
	}
	if r.workers == nil {
		r.workers = map[*engine.Worker]map[string]*engine.Handler{}
	}
	r.workers[w] = map[string]*engine.Handler{"front": &front, "back": &back}
	return r.workers[w][name]
}

// start listens and takes over.
func (r *movingRelay) start(e *engine.Engine) error {
	for port := range r.backends {
		if _, err := e.Serve("tcp", fmt.Sprint(":", port), func(w *engine.Worker) *engine.Handler { return r.handler(w, "front") }); err != nil {
			return err
		}
	}
	return e.TakeOver()
}

// traffic keeps verified echoes going: lasting ones, and new connections one after another.
type traffic struct {
	t       *testing.T
	ctx     context.Context
	end     context.CancelFunc
	running sync.WaitGroup
	rounds  []*atomic.Int64
	opened  atomic.Uint64
	light   bool // for a test that mostly waits
}

func newTraffic(t *testing.T) *traffic {
	tr := &traffic{t: t, light: testing.Short()}
	tr.ctx, tr.end = context.WithCancel(t.Context())
	t.Cleanup(tr.stop)
	return tr
}

// add starts a bulk transfer, a dialogue and a churn.
func (tr *traffic) add(dial func(context.Context, string, string) (net.Conn, error), address string) {
	bulk := 256 << 10
	if tr.light {
		bulk /= 16
	}
	for _, kind := range []struct{ size, rounds int }{{bulk, 1 << 30}, {100, 1 << 30}, {3000, 1}} {
		rounds := new(atomic.Int64)
		tr.rounds = append(tr.rounds, rounds)
		tr.running.Go(func() {
			for tr.ctx.Err() == nil {
				c, err := dial(context.Background(), "tcp", address)
				if tr.opened.Add(1); err == nil {
					err = tr.talk(c, kind.size, kind.rounds, rounds)
				}
				if err != nil {
					tr.t.Errorf("echoes of %d bytes with %s: %v", kind.size, address, err)
					tr.end()
				}
			}
		})
	}
}

func (tr *traffic) talk(c net.Conn, size, rounds int, done *atomic.Int64) error {
	random, sent, got := rand.NewChaCha8([32]byte{byte(tr.opened.Load())}), make([]byte, size), make([]byte, size)
	// At least one round, as the relay cannot pass a FIN to a backend that has yet to answer.
	for round := 0; round == 0 || round < rounds && tr.ctx.Err() == nil; round++ {
		_, _ = random.Read(sent)
		_ = c.SetDeadline(time.Now().Add(enginetest.Patience))
		written := make(chan error, 1)
		go func() { _, err := c.Write(sent); written <- err }()
		if _, err := io.ReadFull(c, got); err != nil || <-written != nil || !bytes.Equal(got, sent) {
			c.Close()
			return fmt.Errorf("wrong or missing data: %w", err)
		}
		done.Add(1)
		if time.Sleep(time.Millisecond); tr.light { // leaves the machine to other tests
			time.Sleep(10 * time.Millisecond)
		}
	}
	return enginetest.CheckEcho(c, 10)
}

// flows waits until every kind has got further.
func (tr *traffic) flows() {
	tr.t.Helper()
	for _, rounds := range tr.rounds {
		from := rounds.Load()
		enginetest.Eventually(tr.t, "traffic flows", func() bool { return rounds.Load() > from+1 || tr.ctx.Err() != nil })
	}
	if tr.ctx.Err() != nil {
		tr.t.FailNow()
	}
}

func (tr *traffic) stop() {
	tr.end()
	tr.running.Wait()
}

func noError(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
