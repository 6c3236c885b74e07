package engine_test

import (
	"bytes"
	"errors"
	"io"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
)

func TestSendAllKeepsItsPlaceAndIsWaitedFor(t *testing.T) {
	movesMegabytes(t)
	reply := frame(20 << 20) // beyond Limits.SendBuffer
	onBothStacks(t, func(t *testing.T, s served) {
		for _, end := range []func(engine.Conn) error{engine.Conn.Close, engine.Conn.CloseWrite} {
			delivered := false
			h, ends := endings(&engine.Handler{
				OnOpen: func(c engine.Conn) {
					say(c, "a")
					err := c.SendAll([]byte(reply))
					if n, _ := c.Send([]byte("refused")); n != 0 || errors.Join(err, c.SendAll([]byte("z")), c.AwaitDelivery(), end(c)) != nil {
						t.Errorf("SendAll gave %v, and Send then took %d bytes", err, n)
					}
				},
				OnDelivered: func(c engine.Conn) { st, _ := c.Status(); delivered = st.Unsent+st.Unacknowledged == 0 },
			})
			c := s.dial(s.serve(h))
			got, err := io.ReadAll(c)
			if s.must(err, c.Close(), receive(t, ends)); string(got) != "a"+reply+"z" || !delivered {
				t.Errorf("%d bytes came; OnDelivered in time: %v", len(got), delivered)
			}
		}
		s.awaitNothingCarried()
	})
}

func TestClientThatDoesNotReadIsNotRead(t *testing.T) {
	movesMegabytes(t)
	const requests, size = 24, 1 << 20
	onBothStacks(t, func(t *testing.T, s served) {
		answered, reply := 0, make([]byte, size)
		answer := func(c engine.Conn, _ []byte) int { answered++; _ = c.SendAll(reply); return 1 }
		for _, test := range []struct {
			*engine.Handler
			least, most int
		}{
			{&engine.Handler{OnMessage: answer, MaxUnsent: -1}, 1, 10},
			{&engine.Handler{OnMessage: answer}, 4, 14},
			{&engine.Handler{OnMessage: answer, MaxUnsent: 11 * size}, 11, 20},
			{&engine.Handler{OnData: func(c engine.Conn, data []byte) int { _ = c.SetTimer(0); return answer(c, data) }, OnTimer: func(c engine.Conn) { _ = c.Resume() }}, 4, 14},
		} {
			s.on(func(*engine.Worker) { answered = 0 })
			c := s.dial(s.serve(test.Handler))
			s.write(c, strings.Repeat("?", requests))
			s.must(c.CloseWrite())
			count := func() (n int) { s.on(func(*engine.Worker) { n = answered }); return n }
			enginetest.Eventually(t, "the first are answered", func() bool { return count() >= test.least })
			if time.Sleep(30 * time.Millisecond); count() > test.most {
				t.Errorf("%d requests were answered, want at most %d", count(), test.most)
			}
			if n, err := io.Copy(io.Discard, c); n != requests*size || err != nil {
				t.Errorf("%d bytes came, and %v", n, err)
			}
		}
		s.awaitNothingCarried()
	})
}

func TestDialledConnectionReadsWhileItSendsAll(t *testing.T) {
	movesMegabytes(t)
	r := newRig(t)
	other, message := enginetest.Open(t, r.Client, engine.Config{}), frame(3<<20)
	port := r.serve(enginetest.Echo(nil))
	for _, e := range []*engine.Engine{other, r.Engine} {
		left := 4
		h, ends := endings(&engine.Handler{OnMessage: func(c engine.Conn, data []byte) int {
			if !bytes.HasPrefix(data, []byte(message[:4])) || len(data) < len(message) {
				return 0
			}
			if left--; left == 0 || string(data[:len(message)]) != message {
				_ = c.Close()
			}
			return len(message)
		}})
		w := e.Workers()[0]
		r.must(w.Do(func() {
			c, _ := w.Dial(netip.AddrPortFrom(r.Server.IPv4, port), h, engine.DialOptions{})
			_ = c.SendAll([]byte(strings.Repeat(message, 4)))
		}))
		if r.must(receive(t, ends)); left != 0 {
			t.Errorf("%d messages did not come back", left)
		}
	}
}

func TestReplyBeyondTheMemoryAborts(t *testing.T) {
	movesMegabytes(t)
	onBothStacks(t, func(t *testing.T, s served) {
		h, ends := endings(&engine.Handler{OnMessage: func(c engine.Conn, _ []byte) int {
			if err := c.SendAll(make([]byte, 200<<20)); !errors.Is(err, syscall.ENOBUFS) {
				t.Errorf("SendAll gave %v", err)
			}
			return 1
		}})
		s.write(s.dial(s.serve(h)), "??")
		if err := receive(t, ends); !errors.Is(err, syscall.ENOBUFS) {
			t.Errorf("OnClose got %v", err)
		}
		s.awaitNothingCarried()
	})
}

func TestClientMayWriteAPipelineBeforeItReads(t *testing.T) {
	movesMegabytes(t)
	onBothStacks(t, func(_ *testing.T, s served) {
		c, pipeline := s.dial(s.serve(&engine.Handler{OnMessage: echoFrame})), strings.Repeat(frame(996), 3500)
		s.write(c, pipeline)
		s.expect(c, pipeline)
	})
}

// By default they are held back before they leave no room for one another.
func TestManyClientsThatDoNotReadAreNotAborted(t *testing.T) {
	movesMegabytes(t)
	t.Parallel()
	const clients, requests, size = 70, 40, 20_000
	s, reply := inMemory(t, engine.Limits{Memory: 16 << 20}), make([]byte, size)
	port := s.serve(&engine.Handler{OnMessage: func(c engine.Conn, _ []byte) int { _ = c.SendAll(reply); return 1 }})
	var conns []halfCloser
	for range clients {
		c := s.dial(port)
		s.write(c, strings.Repeat("?", requests))
		conns = append(conns, c)
	}
	for _, c := range conns {
		s.must(errorOf(io.CopyN(io.Discard, c, requests*size)))
	}
}
