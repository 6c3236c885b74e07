package engine_test

import (
	"errors"
	"io"
	"net"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

func newMeteredRig(t *testing.T, limits engine.Limits) *meteredRig {
	t.Helper()
	t.Parallel()
	pair, registry := labtest.Pair(t, lab.Options{}), prometheus.NewRegistry()
	return &meteredRig{&rig{pair, enginetest.Open(t, pair.Server, engine.Config{Limits: limits, Metrics: registry}), t}, registry}
}

// localPair returns both ends of a connection from the engine to itself.
func (r *rig) localPair() (accepted, dialled *engine.TCPConn) {
	r.t.Helper()
	ln := r.listen()
	defer ln.Close()
	dialled = r.keep(r.DialContext(r.t.Context(), "tcp", loopback(portOf(ln)).String())).(*engine.TCPConn)
	return r.keep(ln.Accept()).(*engine.TCPConn), dialled
}

func TestLocalAcknowledgedDataIsReadBeforeAReset(t *testing.T) {
	r := newMeteredRig(t, engine.Limits{})
	ours, theirs := r.localPair()
	r.stall(ours)
	owed := r.fillAndReset(theirs)
	r.awaitStatus(ours, "the reset has arrived", func(st engine.Status) bool { return st.Err != nil })
	r.wantOpError(writeError(ours), "write", syscall.ECONNRESET)
	r.must(enginetest.CheckStream(io.LimitReader(ours, owed), owed))
	_, err := io.Copy(io.Discard, ours)
	r.wantOpError(err, "read", syscall.ECONNRESET)
	if sent, read := r.metric("connections_lost_data_total", "undelivered"), r.metric("connections_lost_data_total", "unread"); sent != 1 || read != 0 {
		t.Errorf("%d losses are counted in sending and %d in receiving", sent, read)
	}
}

func TestLocalRefusalLosesNoData(t *testing.T) {
	r := newMeteredRig(t, engine.Limits{})
	_, err := r.DialContext(t.Context(), "tcp", "127.0.0.1:1")
	r.wantOpError(err, "dial", syscall.ECONNREFUSED)
	if n := r.metric("connections_lost_data_total", "undelivered"); n != 0 {
		t.Errorf("%d losses are counted", n)
	}
}

func TestLocalLimitIsHitOnlyByAPeerThatWaits(t *testing.T) {
	r := newMeteredRig(t, engine.Limits{Connections: 1})
	port := r.serve(enginetest.Echo(nil))
	first := r.localDial(port)
	r.write(first, "a")
	r.expect(first, "a")
	if n := r.metric("limit_hits_total", "connections"); n != 0 {
		t.Errorf("%d hits are counted before anyone has waited", n)
	}
	r.localDial(port)
	enginetest.Eventually(t, "the hit is counted", func() bool { return r.metric("limit_hits_total", "connections") > 0 })
}

func TestLocalHandlerThatCannotAnswerIsClosed(t *testing.T) {
	r := newMeteredRig(t, engine.Limits{})
	h, closed := enginetest.Echo(nil), make(chan error, 1)
	h.OnClose = func(_ engine.Conn, err error) { closed <- err }
	r.fillAndReset(r.keep(r.DialContext(t.Context(), "tcp", loopback(r.serve(h)).String())).(*engine.TCPConn))
	select {
	case err := <-closed:
		if n := r.metric("connections_lost_data_total", "unread"); !errors.Is(err, syscall.ECONNRESET) || n != 1 {
			t.Errorf("it ended in %v, and %d losses are counted", err, n)
		}
	case <-time.After(15 * time.Second):
		t.Error("it waits as if it could still read")
	}
}

func TestLocalShutdownWaitsForAPausedReader(t *testing.T) {
	r := newRig(t)
	ln := r.listen()
	client, server := r.localDial(portOf(ln)), r.keep(ln.Accept()).(*engine.TCPConn)
	written, done := r.stall(server), make(chan error, 1)
	r.must(server.Close())
	go func() { done <- r.Shutdown(t.Context()) }()
	time.Sleep(100 * time.Millisecond)
	r.must(enginetest.CheckStream(client, written), receive(t, done))
}

func TestLocalCloseReportsDataHeldBehindAReset(t *testing.T) {
	r := newRig(t)
	ours, theirs := r.localPair()
	r.fillAndReset(theirs)
	r.awaitStatus(ours, "the reset has arrived", func(st engine.Status) bool { return st.Err != nil })
	if err := r.Engine.Close(); err == nil || errors.Is(err, net.ErrClosed) {
		t.Errorf("got %v", err)
	}
}
