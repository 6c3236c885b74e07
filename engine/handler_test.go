package engine_test

import (
	"errors"
	"io"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
)

func (r *rig) serve(h *engine.Handler) (port uint16) {
	r.t.Helper()
	s, err := r.Serve("tcp", ":0", func(*engine.Worker) *engine.Handler { return h })
	r.must(err)
	return s.Addr().Port()
}

func say(c engine.Conn, text string) { _, _ = c.Send([]byte(text)) }

func TestHandlerPausesUntilWokenFromAnotherGoroutine(t *testing.T) {
	r := newRig(t)
	opened, h := make(chan engine.Conn, 1), enginetest.Echo(nil)
	h.OnOpen = func(c engine.Conn) { _ = c.Pause(); opened <- c }
	h.OnWake = func(c engine.Conn) { say(c, "awake "); _ = c.Resume() }
	client := r.kernelDial(r.serve(h))
	r.write(client, "early")
	c := <-opened
	enginetest.Eventually(t, "the data is held", func() bool {
		var st engine.Status
		r.on(func(*engine.Worker) { st, _ = c.Status() })
		return st.Unread == 5
	})
	r.must(c.Wake())
	r.expect(client, "awake early")
}

func TestTimersFireInOrderUnlessStopped(t *testing.T) {
	r := newRig(t)
	client := r.kernelDial(r.serve(&engine.Handler{
		OnOpen: func(c engine.Conn) {
			after := func(d time.Duration, f func()) *engine.Timer {
				timer := c.Worker().NewTimer(f)
				timer.Reset(d)
				return timer
			}
			after(time.Hour, func() { say(c, "b"); _ = c.SetTimer(time.Millisecond) }).Reset(20 * time.Millisecond)
			after(10*time.Millisecond, func() { say(c, "a") })
			after(time.Millisecond, func() { say(c, "stopped") }).Stop()
			_, _ = c.SetTimer(0), c.StopTimer()
		},
		OnTimer: func(c engine.Conn) { say(c, "c"); _ = c.Close() },
	}))
	if text, err := io.ReadAll(client); string(text) != "abc" {
		t.Errorf("got %q, %v", text, err)
	}
}

func TestStaleConnReachesNothingAndStateStartsAtZero(t *testing.T) {
	r := newRig(t)
	var counts engine.Store[byte]
	closed := make(chan engine.Conn, 2)
	port := r.serve(&engine.Handler{
		OnData: func(c engine.Conn, data []byte) int {
			*counts.Of(c) += byte(len(data))
			_, _ = c.Send([]byte{'0' + *counts.Of(c)})
			return len(data)
		},
		OnWake:  func(c engine.Conn) { say(c, "woken") },
		OnClose: func(c engine.Conn, _ error) { closed <- c },
	})
	first := r.kernelDial(port)
	r.write(first, "abc")
	r.expect(first, "3")
	first.Close()
	stale, second := <-closed, r.kernelDial(port)
	r.write(second, "a")
	r.expect(second, "1")
	r.must(stale.Wake())
	r.on(func(*engine.Worker) {
		for _, c := range []engine.Conn{stale, {}} {
			_, err := c.Send([]byte("stale"))
			if !errors.Is(err, syscall.ENOTCONN) || c.Abort() == nil || c.SetTimer(0) == nil || counts.Of(c) != nil || c.RemoteAddr().IsValid() {
				t.Errorf("a stale Conn reaches something: %v", err)
			}
		}
	})
	r.write(second, "b")
	r.expect(second, "2")
}

func TestPanicLosesOnlyItsConnection(t *testing.T) {
	r := newRig(t)
	ends, h := make(chan error, 2), enginetest.Echo(nil)
	echo := h.OnData
	h.OnData = func(c engine.Conn, data []byte) int {
		if data[0] == '!' {
			panic("on purpose")
		}
		return echo(c, data)
	}
	h.OnClose = func(_ engine.Conn, err error) { ends <- err; panic("again") }
	port := r.serve(h)
	bystander, victim := r.kernelDial(port), r.kernelDial(port)
	r.write(victim, "!")
	r.wantOpError(readError(victim), "read", syscall.ECONNRESET)
	if err := <-ends; !errors.Is(err, syscall.ECONNABORTED) {
		t.Errorf("OnClose got %v", err)
	}
	r.on(func(*engine.Worker) { panic("in Do") })
	enginetest.VerifyEcho(t, bystander, 1000)

	port = r.serve(&engine.Handler{Admit: func(_, _ netip.AddrPort) engine.Admission { panic("in Admit") }})
	_, err := r.Client.Dial("tcp", r.near(port))
	r.wantOpError(err, "dial", syscall.ECONNREFUSED)
}

func TestHandlersDialAndSendUrgentData(t *testing.T) {
	r := newRig(t)
	heard := make(chan int, 1)
	port := r.serve(&engine.Handler{OnUrgent: func(c engine.Conn) { st, _ := c.Status(); heard <- st.Urgent }})
	w, ends := enginetest.Open(t, r.Client, engine.Config{}).Workers()[0], make(chan error, 2)
	h := &engine.Handler{
		OnOpen:  func(c engine.Conn) { _, _ = c.SendUrgent([]byte("stop")); _ = c.CloseWrite() },
		OnClose: func(_ engine.Conn, err error) { ends <- err },
	}
	for _, want := range []error{nil, syscall.ECONNREFUSED} {
		to := netip.AddrPortFrom(r.Server.IPv6, port)
		r.must(w.Do(func() {
			if _, err := w.Dial(to, h, engine.DialOptions{}); err != nil {
				ends <- err
			}
		}))
		if err := <-ends; !errors.Is(err, want) {
			t.Errorf("the dial to %v ended in %v, want %v", to, err, want)
		}
		port = 1
	}
	if n := <-heard; n != 4 {
		t.Errorf("%d urgent bytes were announced", n)
	}
}
