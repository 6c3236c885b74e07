package engine_test

import (
	"net"
	"net/netip"
	"runtime"
	"testing"
	"weak"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
)

func TestStoreLetsGo(t *testing.T) {
	onBothStacks(t, func(t *testing.T, s served) {
		var store engine.Store[*[1000]byte]
		var values []weak.Pointer[[1000]byte]
		var dropped []weak.Pointer[int]
		fill := func(c engine.Conn) {
			value := new([1000]byte)
			*store.Of(c), values = value, append(values, weak.Make(value))
		}
		gone := func(want int) {
			t.Helper()
			enginetest.Eventually(t, "the values are collected", func() bool {
				runtime.GC()
				for _, v := range values {
					if v.Value() != nil {
						return false
					}
				}
				return len(values) == want && dropped[0].Value() == nil
			})
		}
		ends := make(chan engine.Conn, 4)
		h := &engine.Handler{
			OnOpen:  func(c engine.Conn) { dropped = append(dropped, weak.Make(new(engine.Store[int]).Of(c))); say(c, "!") },
			OnClose: func(c engine.Conn, _ error) { fill(c); ends <- c; panic("on purpose") },
		}
		port := s.serve(h)
		first, second := s.dial(port), s.dial(port)
		s.expect(first, "!")
		s.expect(second, "!")
		s.must(first.Close())
		closed := receive(t, ends)
		s.on(func(w *engine.Worker) {
			if store.Of(closed) != nil {
				t.Error("a closed connection has a value")
			}
			if _, err := w.Dial(netip.AddrPortFrom(clientAddr(second), 1), h, engine.DialOptions{}); err != nil {
				t.Error(err)
			}
		})
		receive(t, ends)
		gone(2)
		s.must(s.Engine.Close())
		gone(3)
		runtime.KeepAlive(&store)
	})
}

func clientAddr(client net.Conn) netip.Addr {
	return client.LocalAddr().(*net.TCPAddr).AddrPort().Addr().Unmap()
}
