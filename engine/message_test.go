package engine_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	memory "github.com/xdptcp/xdptcp/engine/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
)

// served is an engine whose clients are either across a link or on its own machine.
type served struct {
	*rig
	dial func(port uint16) halfCloser
}

type halfCloser interface {
	net.Conn
	CloseWrite() error
	SetLinger(int) error
}

func inMemory(t *testing.T, limits engine.Limits) served {
	var n memory.Network
	r, client := &rig{Engine: n.Open(t, engine.Config{Limits: limits, Logger: slog.New(slog.DiscardHandler)}, "198.18.0.1"), t: t}, n.Open(t, engine.Config{}, "198.18.0.2")
	return served{r, func(port uint16) halfCloser {
		to := netip.AddrPortFrom(netip.MustParseAddr("198.18.0.1"), port)
		return r.keep(client.DialContext(t.Context(), "tcp", to.String())).(halfCloser)
	}}
}

func movesMegabytes(t *testing.T) {
	if testing.Short() {
		t.Skip("megabytes are slow under the race detector")
	}
}

func onBothStacks(t *testing.T, test func(*testing.T, served)) {
	t.Parallel()
	t.Run("link", func(t *testing.T) { t.Parallel(); test(t, inMemory(t, engine.Limits{})) })
	t.Run("local", func(t *testing.T) {
		r := newRig(t)
		test(t, served{r, func(port uint16) halfCloser { return r.localDial(port) }})
	})
}

func (s served) awaitNothingCarried() {
	s.t.Helper()
	enginetest.Eventually(s.t, "nothing is kept or charged", func() bool { n, charged := s.Carried(); return n+charged == 0 })
}

func frame(size int) string {
	body, _ := io.ReadAll(enginetest.Stream(int64(size)))
	return string(append(binary.BigEndian.AppendUint32(nil, uint32(size)), body...))
}

// echoFrame answers one message a call.
func echoFrame(c engine.Conn, data []byte) int {
	if len(data) < 4 || len(data)-4 < int(binary.BigEndian.Uint32(data)) {
		return 0
	}
	n := 4 + int(binary.BigEndian.Uint32(data))
	_ = c.SendAll(data[:n])
	return n
}

func (s served) echo(c net.Conn, text string) {
	s.t.Helper()
	go func() { _, _ = io.WriteString(c, text) }()
	got := make([]byte, len(text))
	if n, err := io.ReadFull(c, got); string(got) != text {
		s.t.Errorf("%d of %d bytes came back, or wrong ones: %v", n, len(text), err)
	}
}

func endings(h *engine.Handler) (*engine.Handler, <-chan error) {
	ends := make(chan error, 16)
	h.OnClose = func(_ engine.Conn, err error) { ends <- err }
	return h, ends
}

func TestMessagesOfAnySizeAreJoined(t *testing.T) {
	movesMegabytes(t)
	onBothStacks(t, func(_ *testing.T, s served) {
		c := s.dial(s.serve(&engine.Handler{OnMessage: echoFrame, OnData: func(engine.Conn, []byte) int { panic("not wanted") }}))
		for _, b := range []byte(frame(20)) {
			s.write(c, string([]byte{b}))
			time.Sleep(100 * time.Microsecond)
		}
		s.expect(c, frame(20))
		s.echo(c, frame(2000)+strings.Repeat(frame(0)+frame(9), 5000)+frame(4<<20-4)+frame(70_000)+frame(1))
		s.awaitNothingCarried()
	})
}

// The handler consumes any part of what it is offered, and pauses at any moment.
func TestOnMessageSeesEveryByteOnceWhateverItDoes(t *testing.T) {
	onBothStacks(t, func(t *testing.T, s served) {
		size := int64(1 << 20)
		if testing.Short() {
			size /= 8
		}
		random, paused := rand.New(rand.NewPCG(1, 2)), false
		var got bytes.Buffer
		h, ends := endings(&engine.Handler{
			MaxMessage: 9000,
			MaxUnsent:  -1,
			OnMessage: func(c engine.Conn, data []byte) (n int) {
				if paused || len(data) > 9000 {
					t.Errorf("%d bytes were offered; paused: %v", len(data), paused)
				}
				if len(data) == 9000 || random.IntN(3) > 0 {
					n = 1 + random.IntN(len(data))>>random.IntN(4)
				}
				got.Write(data[:n])
				_ = c.SendAll(data[:n])
				switch random.IntN(16) {
				case 0:
					paused, _, _ = true, c.Pause(), c.Wake()
				case 1:
					_, _ = c.Pause(), c.Resume()
				}
				return n
			},
			OnWake: func(c engine.Conn) { paused, _ = false, c.Resume() },
			OnEOF:  func(c engine.Conn) { got.Write(c.Partial()); _, _ = c.SendAll(c.Partial()), c.Close() },
		})
		s.must(enginetest.CheckEcho(s.dial(s.serve(h)), size), receive(t, ends), enginetest.CheckStream(&got, size))
		s.awaitNothingCarried()
	})
}

func TestPauseKeepsWholeMessagesForResume(t *testing.T) {
	onBothStacks(t, func(_ *testing.T, s served) {
		ready := false
		c := s.dial(s.serve(&engine.Handler{
			OnMessage: func(c engine.Conn, data []byte) int {
				if !ready && len(data) >= 3004 {
					_, _ = c.Pause(), c.SetTimer(time.Millisecond)
					return 0
				}
				return echoFrame(c, data)
			},
			OnTimer: func(c engine.Conn) { ready, _ = true, c.Resume() },
		}))
		s.echo(c, frame(3000))
	})
}

func TestHowMessagesEnd(t *testing.T) {
	onBothStacks(t, func(t *testing.T, s served) {
		h, ends := endings(&engine.Handler{MaxMessage: 5000, OnMessage: func(c engine.Conn, data []byte) int {
			switch data[0] {
			case 'c':
				_ = c.Close()
			case 'a':
				_ = c.Abort()
			case 'p':
				panic("on purpose")
			case '!':
				t.Error("a message was offered after the end")
			default:
				return echoFrame(c, data)
			}
			return 1
		}})
		port := s.serve(h)
		for _, test := range []struct {
			input string
			then  func(halfCloser)
			want  error
		}{
			{input: frame(4997), want: syscall.EMSGSIZE},
			{input: frame(100)[:50], then: func(c halfCloser) { _ = c.CloseWrite() }, want: io.ErrUnexpectedEOF},
			{input: frame(100)[:50], then: func(c halfCloser) { _, _ = c.SetLinger(0), c.Close() }, want: syscall.ECONNRESET},
			{input: "c", then: func(c halfCloser) { _ = c.CloseWrite() }},
			{input: "c!", want: syscall.ECONNABORTED},
			{input: "a!", want: syscall.ECONNABORTED},
			{input: "p!", want: syscall.ECONNABORTED},
		} {
			c := s.dial(port)
			s.echo(c, frame(4996))
			if s.write(c, test.input); test.then != nil {
				test.then(c)
			}
			if err := receive(t, ends); !errors.Is(err, test.want) {
				t.Errorf("%.8q ended in %v, want %v", test.input, err, test.want)
			}
		}
		c := s.dial(port)
		s.write(c, frame(10)+frame(6000))
		s.expect(c, frame(10))
		s.awaitNothingCarried()
	})
}

func TestMessagesTakeTurnsWhenMemoryIsShort(t *testing.T) {
	movesMegabytes(t)
	t.Parallel()
	s := inMemory(t, engine.Limits{Memory: 4 << 20})
	h, ends := endings(&engine.Handler{MaxMessage: 512 << 10, OnMessage: func(c engine.Conn, data []byte) int {
		if len(data) < 400_000 {
			return 0
		}
		say(c, "ok")
		return 400_000
	}})
	port := s.serve(h)
	var clients sync.WaitGroup
	for range 12 {
		c := s.dial(port)
		clients.Go(func() {
			_, _ = c.Write(make([]byte, 400_000))
			if err := readError(c); err != nil {
				t.Errorf("%v: the server's end had %v", err, <-ends)
			}
		})
	}
	clients.Wait()
	s.awaitNothingCarried()

	h, ends = endings(&engine.Handler{OnMessage: echoFrame})
	_, _ = io.WriteString(s.dial(s.serve(h)), frame(2<<20))
	if err := receive(t, ends); !errors.Is(err, syscall.ENOBUFS) || !strings.Contains(err.Error(), "too long") {
		t.Errorf("a message beyond the memory ended in %v", err)
	}
}

func TestStalledMessagesMakeWayForOthers(t *testing.T) {
	t.Parallel()
	s := inMemory(t, engine.Limits{Memory: 1 << 20})
	h, ends := endings(&engine.Handler{MaxMessage: 128 << 10, OnMessage: echoFrame})
	port := s.serve(h)
	s.write(s.dial(port), frame(100_000)[:99_000])
	enginetest.Eventually(t, "the message is charged", func() bool { _, charged := s.Carried(); return charged == 128<<10 })
	c := s.dial(port)
	s.write(c, frame(10_000))
	enginetest.Eventually(t, "a stalled one is evicted", func() bool { s.AgePartials(31 * time.Second); return len(ends) > 0 })
	if err := <-ends; !errors.Is(err, syscall.ENOBUFS) {
		t.Errorf("it ended in %v", err)
	}
	s.expect(c, frame(10_000))
}

func TestMessagesAllocateNothing(t *testing.T) {
	s := inMemory(t, engine.Limits{})
	opened, piece := make(chan engine.Conn, 1), make([]byte, 1000)
	s.dial(s.serve(&engine.Handler{OnOpen: func(c engine.Conn) { opened <- c }, OnMessage: func(_ engine.Conn, data []byte) int {
		if len(data) < 100_000 {
			return 0
		}
		return len(data)
	}}))
	conn := receive(t, opened)
	s.on(func(*engine.Worker) {
		if n := testing.AllocsPerRun(20, func() {
			for range 100 {
				conn.Deliver(piece)
			}
		}); n > 0 {
			t.Errorf("a message in pieces made %v allocations", n)
		}
	})
}

func TestFailureLeavesThePartialMessageForOnClose(t *testing.T) {
	onBothStacks(t, func(t *testing.T, s served) {
		left := make(chan string, 1)
		c := s.dial(s.serve(&engine.Handler{OnMessage: echoFrame, OnClose: func(c engine.Conn, _ error) { left <- string(c.Partial()) }}))
		s.write(c, frame(5)+frame(100)[:50])
		s.expect(c, frame(5))
		s.must(c.SetLinger(0), c.Close())
		if got := receive(t, left); got != frame(100)[:50] {
			t.Errorf("OnClose saw %q", got)
		}
		s.awaitNothingCarried()
	})
}

func TestMessageThatGotNoMemoryKeepsNoneFromOthers(t *testing.T) {
	t.Parallel()
	s := inMemory(t, engine.Limits{Memory: 1 << 20})
	opened := make(chan engine.Conn, 1)
	s.dial(s.serve(&engine.Handler{OnOpen: func(c engine.Conn) { opened <- c }, OnMessage: echoFrame}))
	c := receive(t, opened)
	s.on(func(w *engine.Worker) {
		for w.Reserve(0, 1<<20) > 0 {
		}
		if n := c.Deliver([]byte(frame(9000)[:5000])); n != 0 || w.HasLeader() {
			t.Errorf("%d bytes were kept; it leads: %v", n, w.HasLeader())
		}
	})
}
