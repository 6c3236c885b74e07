//go:build linux

package engine_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	inmemory "github.com/xdptcp/xdptcp/engine/enginetest"
	"github.com/xdptcp/xdptcp/engine/internal/takeover"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
)

var pinTakeover = flag.Bool("pin-takeover", false, "record the state's present format in testdata, if it is a new one")

// A transcript is the kind and the text of each message of an engine to its successor.
func transcriptOf(version int) string { return fmt.Sprintf("testdata/takeover-v%d", version) }

// pinnedProgram keeps half a line and a number for each client, and dials for each.
type pinnedProgram struct {
	name  string
	found []string // by OnRestore
}

func (p *pinnedProgram) handler(w *engine.Worker, name string) *engine.Handler {
	var peers engine.Store[engine.Conn]
	h := &engine.Handler{
		Name:      name,
		OnMessage: func(engine.Conn, []byte) int { return 0 },
		OnSave:    func(c engine.Conn, s *engine.StateWriter) { s.Int(-7); s.Conn(*peers.Of(c)) },
		OnRestore: func(c engine.Conn, s *engine.StateReader) error {
			st, _ := c.Status()
			p.found = append(p.found, fmt.Sprintf("%s %v %q %d %v", name, st.State, c.Partial(), s.Int(), s.Conn().RemoteAddr()))
			return nil
		},
	}
	if name == "front" {
		h.OnOpen = func(c engine.Conn) {
			*peers.Of(c), _ = w.Dial(netip.MustParseAddrPort(otherHost+":7"), p.handler(w, "back"), engine.DialOptions{})
		}
	}
	return h
}

func (p *pinnedProgram) config(cpus ...int) engine.Config {
	return engine.Config{CPUs: cpus, Limits: engine.Limits{Connections: 1000, TimeWait: 1000}, Takeover: engine.TakeoverConfig{
		Program: "pinned", Inherit: true, Handler: p.handler,
		Save:    func(s *engine.StateWriter) error { s.Bytes([]byte(p.name)); return nil },
		Restore: func(s *engine.StateReader) error { p.name = string(s.Bytes()); return nil },
	}}
}

func (p *pinnedProgram) start(e *engine.Engine) error {
	if _, err := e.Serve("tcp", ":80", func(w *engine.Worker) *engine.Handler { return p.handler(w, "front") }); err != nil {
		return err
	}
	return e.TakeOver()
}

func record(t *testing.T) []byte {
	s, p := newSuccession(t, new(inmemory.Network)), &pinnedProgram{name: "first"}
	e := s.open(p.config(twoCPUs(t)...))
	noError(t, p.start(e))
	exchange(t, s.dial(":80"), "half", "")
	exchange(t, s.dial(":80"), "more", "")
	enginetest.Eventually(t, "all is open", func() bool { return e.Stats().Connected == 2 })
	time.Sleep(100 * time.Millisecond)

	c, err := e.Door().Knock()
	noError(t, err)
	defer c.Close()
	var transcript, hello takeover.Writer
	note := func(c *takeover.Channel) (takeover.Kind, *takeover.Reader) {
		kind, r, err := c.Next()
		noError(t, err)
		transcript.Uint(uint64(kind))
		transcript.Bytes(r.Rest())
		return kind, r
	}
	hello.Uint(takeover.Version)
	hello.String("pinned")
	noError(t, c.Send(takeover.Hello, &hello))
	note(c)
	noError(t, c.SendText(takeover.Freeze, nil))
	_, frozen := note(c)
	for range e.Workers() {
		branch, err := c.TakeBranch(frozen)
		noError(t, err)
		for kind := takeover.Worker; kind != takeover.End; {
			kind, _ = note(branch)
		}
		branch.Close()
	}
	return transcript.Text()
}

// replay has the program take over from a transcript.
func replay(t *testing.T, transcript []byte, p *pinnedProgram) (*engine.Engine, error) {
	var network inmemory.Network
	gone := network.Open(t, engine.Config{}, movingHost)
	noError(t, gone.Close())
	door, err := gone.Door().Listen()
	noError(t, err)
	defer door.Close()
	go func() {
		if c, _ := door.Accept(); c != nil {
			defer c.Close()
			playTranscript(c, takeover.NewReader(transcript))
		}
	}()
	var e *engine.Engine
	opening := &fallible{TB: t, done: make(chan struct{})}
	go func() { defer close(opening.done); e = network.Open(opening, p.config(), movingHost) }()
	if <-opening.done; opening.err != nil {
		return nil, opening.err
	}
	return e, p.start(e)
}

// fallible is a test that survives Fatal.
type fallible struct {
	testing.TB
	err  error
	done chan struct{}
}

func (f *fallible) Fatal(args ...any) {
	f.err = errors.New(fmt.Sprint(args...))
	runtime.Goexit()
}

// playTranscript leaves errors to the successor, which reports them.
func playTranscript(c *takeover.Channel, script *takeover.Reader) {
	next := func() (takeover.Kind, []byte) { return takeover.Kind(script.Uint()), script.Bytes() }
	_, _, _ = c.Next()
	_ = c.SendText(next())
	_, _, _ = c.Next()
	_ = c.SendText(takeover.Draft, nil) // tcb pins drafts
	if _, err := c.Expect(takeover.Freeze); err != nil {
		return
	}
	kind, text := next()
	var frozen takeover.Writer
	frozen.Append(text)
	var branches [2]*takeover.Channel
	for i := range branches {
		branches[i], _ = c.Branch(&frozen)
	}
	_ = c.Send(kind, &frozen)
	for _, branch := range branches {
		for kind := takeover.Worker; kind != takeover.End && script.More(); {
			kind, text = next()
			_ = branch.SendText(kind, text)
		}
		branch.Close()
	}
	if _, err := c.Expect(takeover.Switch); err == nil {
		_ = c.SendText(takeover.Switched, nil)
		_, _, _ = c.Next()
	}
}

func TestEveryFormatOfTheStateIsRead(t *testing.T) {
	if _, err := os.Stat(transcriptOf(takeover.Version)); err != nil && *pinTakeover {
		noError(t, os.WriteFile(transcriptOf(takeover.Version), record(t), 0o644))
	}
	for version := 1; version <= takeover.Version; version++ {
		transcript, err := os.ReadFile(transcriptOf(version))
		noError(t, err)
		p := new(pinnedProgram)
		e, err := replay(t, transcript, p)
		noError(t, err)
		want := []string{
			`back ESTABLISHED "" -7 invalid AddrPort`, `back ESTABLISHED "" -7 invalid AddrPort`,
			`front ESTABLISHED "half" -7 198.18.0.2:7`, `front ESTABLISHED "more" -7 198.18.0.2:7`,
		}
		if slices.Sort(p.found); p.name != "first" || !slices.Equal(p.found, want) {
			t.Errorf("format %d gave the program %q and %q", version, p.name, p.found)
		}
		if s := e.Stats(); s.Accepted != 2 || s.Connected != 2 || s.Connections != 4 || s.FramesIn < 8 {
			t.Errorf("format %d gave the counters %+v", version, s)
		}

		const versionAt = 2 // after the offer's kind and length
		transcript[versionAt] = takeover.Version + 1
		if _, err := replay(t, transcript, p); err == nil || !strings.Contains(err.Error(), "this release reads up to") {
			t.Errorf("a later format gave %v", err)
		}
	}
}

func FuzzTakeOver(f *testing.F) {
	transcript, err := os.ReadFile(transcriptOf(1))
	noError(f, err)
	random := rand.New(rand.NewPCG(1, 2))
	for range 100 {
		spoilt := slices.Clone(transcript)
		spoilt[random.IntN(len(spoilt))] ^= 1 << random.IntN(8)
		f.Add(spoilt)
	}
	f.Add(transcript)
	f.Add(transcript[:len(transcript)/2])
	f.Fuzz(func(t *testing.T, transcript []byte) {
		e, err := replay(t, transcript, new(pinnedProgram))
		if err != nil && (strings.Contains(err.Error(), "panicked") || strings.Contains(err.Error(), "\n")) {
			t.Fatal(err)
		}
		if err == nil { // whatever was accepted must end in good order
			ctx, cancel := context.WithCancel(t.Context())
			cancel()
			_ = e.Shutdown(ctx)
		}
	})
}
