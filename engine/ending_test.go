package engine_test

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/xdptcp/xdptcp/engine"
	inmemory "github.com/xdptcp/xdptcp/engine/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/tcb"
)

type meteredRig struct {
	*rig
	registry *prometheus.Registry
}

// memoryRig is an engine and its peer on a link in memory.
type memoryRig struct {
	meteredRig
	peer *engine.Engine
}

func newMemoryRig(t *testing.T, limits engine.Limits) *memoryRig {
	t.Helper()
	t.Parallel()
	var link inmemory.Network
	r := &memoryRig{meteredRig: meteredRig{&rig{t: t}, prometheus.NewRegistry()}}
	r.Engine = link.Open(t, engine.Config{Limits: limits, Metrics: r.registry}, "198.18.0.1")
	r.peer = link.Open(t, engine.Config{}, "198.18.0.2")
	return r
}

func (r *memoryRig) dial() *engine.TCPConn {
	r.t.Helper()
	return r.keep(r.peer.DialContext(r.t.Context(), "tcp", "198.18.0.1:80")).(*engine.TCPConn)
}

func (r *memoryRig) pair() (ours, theirs *engine.TCPConn) {
	r.t.Helper()
	ln, err := r.Listen("tcp", ":80")
	r.must(err)
	defer ln.Close()
	theirs = r.dial()
	return r.keep(ln.Accept()).(*engine.TCPConn), theirs
}

func (r *meteredRig) metric(name, label string) (sum int) {
	r.t.Helper()
	families, err := r.registry.Gather()
	r.must(err)
	for _, f := range families {
		for _, m := range f.Metric {
			for _, l := range m.Label {
				if f.GetName() == "xdptcp_"+name && l.GetValue() == label {
					sum += int(m.GetCounter().GetValue() + m.GetGauge().GetValue())
				}
			}
		}
	}
	return sum
}

// fillAndReset returns how much of what c wrote had been acknowledged.
func (r *rig) fillAndReset(c *engine.TCPConn) int64 {
	r.t.Helper()
	written := r.stall(c)
	st, err := c.Status()
	r.must(err, c.Abort())
	return written - int64(st.Unsent+st.Unacknowledged)
}

func TestAllThatWasAcknowledgedIsReadBeforeAReset(t *testing.T) {
	r := newMemoryRig(t, engine.Limits{})
	ours, theirs := r.pair()
	r.stall(ours)
	blocked := make(chan error)
	go func() { _, err := ours.Write(make([]byte, 1<<20)); blocked <- err }()
	owed := r.fillAndReset(theirs)
	r.wantOpError(<-blocked, "write", syscall.ECONNRESET)
	if owed <= 128<<10 {
		t.Fatalf("%d bytes fit in the connection's own buffer", owed)
	}
	r.must(enginetest.CheckStream(io.LimitReader(ours, owed), owed))
	_, err := io.Copy(io.Discard, ours)
	r.wantOpError(err, "read", syscall.ECONNRESET)
	if sent, read := r.metric("connections_lost_data_total", "undelivered"), r.metric("connections_lost_data_total", "unread"); sent != 1 || read != 0 {
		t.Errorf("%d losses are counted in sending and %d in receiving", sent, read)
	}
}

func TestClosingAFailedConnectionFreesIt(t *testing.T) {
	r := newMemoryRig(t, engine.Limits{})
	ours, theirs := r.pair()
	r.fillAndReset(theirs)
	r.awaitStatus(ours, "the reset has arrived", func(st engine.Status) bool { return st.Err != nil })
	r.must(ours.Close())
	enginetest.Eventually(t, "all is freed", func() bool { return r.Stats().Connections+r.metric("pool_used_bytes", "memory") == 0 })
}

func TestHandlerReadsOnAfterOnFail(t *testing.T) {
	r := newMemoryRig(t, engine.Limits{})
	var read int64
	closed := make(chan error, 1)
	_, err := r.Serve("tcp", ":80", func(*engine.Worker) *engine.Handler {
		return &engine.Handler{
			OnOpen:  func(c engine.Conn) { _ = c.Pause() },
			OnFail:  func(c engine.Conn, _ error) { _ = c.Resume() },
			OnData:  func(_ engine.Conn, data []byte) int { read += int64(len(data)); return len(data) },
			OnClose: func(_ engine.Conn, err error) { closed <- err },
		}
	})
	r.must(err)
	owed := r.fillAndReset(r.dial())
	if err := <-closed; read < owed || owed == 0 || !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("read %d of %d bytes, and then %v", read, owed, err)
	}
}

func TestUnreadDataDoesNotCutAReplyToAPausedPeer(t *testing.T) {
	r := newMemoryRig(t, engine.Limits{})
	ours, theirs := r.pair()
	r.write(theirs, "unwanted")
	written := r.stall(ours)
	r.must(ours.Close())
	time.Sleep(2500 * time.Millisecond)
	if n, err := io.Copy(io.Discard, theirs); n != written || !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("read %d of %d bytes, and then %v", n, written, err)
	}
}

func TestCloseReportsWhatItCuts(t *testing.T) {
	for name, c := range map[string]struct {
		before func(r *memoryRig, ours, theirs *engine.TCPConn)
		cut    bool
	}{
		"idle":                  {func(*memoryRig, *engine.TCPConn, *engine.TCPConn) {}, false},
		"just written":          {func(r *memoryRig, ours, _ *engine.TCPConn) { r.write(ours, "bye") }, false},
		"aborted":               {func(r *memoryRig, ours, _ *engine.TCPConn) { r.stall(ours); r.must(ours.Abort()) }, false},
		"open with data unsent": {func(r *memoryRig, ours, _ *engine.TCPConn) { r.stall(ours) }, true},
		"closed likewise":       {func(r *memoryRig, ours, _ *engine.TCPConn) { r.stall(ours); r.must(ours.Close()) }, true},
		"data held back":        {func(r *memoryRig, _, theirs *engine.TCPConn) { r.stall(theirs) }, true},
		"likewise after a reset": {func(r *memoryRig, ours, theirs *engine.TCPConn) {
			r.fillAndReset(theirs)
			r.awaitStatus(ours, "the reset has arrived", func(st engine.Status) bool { return st.Err != nil })
		}, true},
	} {
		t.Run(name, func(t *testing.T) {
			r := newMemoryRig(t, engine.Limits{})
			ours, theirs := r.pair()
			c.before(r, ours, theirs)
			if err := r.Engine.Close(); (err != nil) != c.cut {
				t.Errorf("got %v", err)
			}
			r.must(r.Engine.Close())
		})
	}
}

func TestShutdownWaitsForDeliveryButNotForIdlePeers(t *testing.T) {
	const size = 200_000
	r := newMemoryRig(t, engine.Limits{})
	ln, err := r.Listen("tcp", ":80")
	r.must(err)
	server := &http.Server{ReadHeaderTimeout: enginetest.Patience, Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", "200000")
		_, _ = w.Write(make([]byte, size))
	})}
	go func() { _ = server.Serve(ln) }()
	idle, slow := r.dial(), r.dial()
	for _, c := range []net.Conn{idle, slow} {
		r.write(c, "GET / HTTP/1.1\r\nHost: x\r\n\r\n")
		r.expect(c, "HTTP/1.1 200")
	}
	_, err = io.CopyN(io.Discard, idle, size)
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	r.must(err, server.Shutdown(ctx))
	done := make(chan error)
	go func() { done <- r.Shutdown(ctx) }()
	time.Sleep(100 * time.Millisecond)
	reply, err := io.ReadAll(slow)
	if r.must(err, <-done); strings.Count(string(reply), "\x00") != size {
		t.Errorf("the slow client read %d bytes", len(reply))
	}
	if st, _ := idle.Status(); st.State != tcb.CloseWait {
		t.Errorf("the idle client is in %v, with %v", st.State, st.Err)
	}
}

func TestConnectionBuffersCountAsMemory(t *testing.T) {
	const limit, conns = 2 << 20, 100
	r := newMemoryRig(t, engine.Limits{Memory: limit})
	var all []*engine.TCPConn
	for range conns {
		ours, _ := r.pair()
		all = append(all, ours)
		go func() { _, _ = io.Copy(ours, enginetest.Stream(1<<30)) }()
	}
	unsent := 0
	for _, c := range all {
		r.awaitStatus(c, "its peer takes no more", func(st engine.Status) bool { return st.SendWindow == 0 })
		st, _ := c.Status()
		unsent += st.Unsent
	}
	const uncounted = conns * 2 << 10
	if used := r.metric("pool_used_bytes", "memory"); used > limit || unsent > used+uncounted {
		t.Errorf("%d bytes wait, and %d are counted", unsent, used)
	}
	ours, theirs := r.pair()
	go func() { defer ours.Close(); _, _ = io.Copy(ours, ours) }()
	enginetest.VerifyEcho(t, theirs, 4<<20)
}
