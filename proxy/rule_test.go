package proxy

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/xdptcp/xdptcp/engine"
	inmemory "github.com/xdptcp/xdptcp/engine/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/tcb"
)

// memoryRig is a proxy whose clients and backend are another engine, on a link in memory.
type memoryRig struct {
	*rig
	peers     *engine.Engine
	backend   net.Listener
	address   string // the frontend's
	keepAlive time.Duration
}

func newMemoryRig(t *testing.T, link *inmemory.Network, peers engine.Limits, frontend string) *memoryRig {
	t.Helper()
	r := &memoryRig{rig: &rig{t: t, registry: prometheus.NewRegistry()}, address: "198.18.0.1:80"}
	r.engine = link.Open(t, engine.Config{}, "198.18.0.1")
	r.peers = link.Open(t, engine.Config{Limits: peers}, "198.18.0.2")
	var err error
	r.backend, err = r.peers.Listen("tcp", ":1")
	r.must(err)
	cfg, err := Parse("test.toml", []byte("version = 1\n"+file(frontend, "connect_timeout = '30s'\nbackends = '198.18.0.2:1'"+unchecked)))
	r.must(err)
	r.proxy, err = Start(r.engine, cfg, Options{Metrics: r.registry})
	r.must(err)
	t.Cleanup(func() { r.proxy.Close() })
	return r
}

// session returns the far ends of a new session, by side.
func (r *memoryRig) session() (ends [2]*engine.TCPConn) {
	r.t.Helper()
	c, err := r.peers.DialContext(r.t.Context(), "tcp", r.address)
	r.must(err)
	s, err := r.backend.Accept()
	r.must(err)
	ends = [2]*engine.TCPConn{c.(*engine.TCPConn), s.(*engine.TCPConn)}
	for _, end := range ends {
		r.must(errors.Join(end.SetDeadline(time.Now().Add(enginetest.Patience)), end.SetKeepAlivePeriod(r.keepAlive)))
	}
	return ends
}

func (r *memoryRig) awaitNothingLeft() {
	r.t.Helper()
	enginetest.Eventually(r.t, "the proxy holds no connection", func() bool { return r.engine.Stats().Connections == 0 })
	if n := r.metric("frontend_connections") + r.metric("backend_connections"); n != 0 {
		r.t.Errorf("%v connections are still counted", n)
	}
}

// acknowledged returns how much of what c has written its peer has taken.
func acknowledged(c *engine.TCPConn, written int) int {
	st, _ := c.Status()
	return written - st.Unsent - st.Unacknowledged
}

type fate int

const (
	halfCloses fate = iota
	closes
	resets
)

// playSession has one end write and meet its fate at a random moment, while the
// other reads with pauses and writes late. The reader is owed all that the proxy has
// acknowledged, and may see an end of stream only after everything.
func playSession(dice *rand.Rand, writer, reader *engine.TCPConn, data []byte) (err error) {
	upTo := func(d time.Duration) time.Duration { return time.Duration(dice.Int64N(int64(d))) }
	data = data[:dice.IntN(len(data)>>dice.IntN(8))]
	end, endAt := fate(dice.IntN(3)), time.Now().Add(upTo(300*time.Millisecond))
	late, lateAfter := make([]byte, []int{0, 1, 300_000}[dice.IntN(3)]), upTo(400*time.Millisecond)
	var written, owed int
	var heard int64
	var writing, answering sync.WaitGroup
	answering.Go(func() {
		time.Sleep(lateAfter)
		_, _ = reader.Write(late) // it may meet the reset
	})
	writing.Go(func() {
		_ = writer.SetWriteDeadline(endAt)
		written, _ = writer.Write(data)
		time.Sleep(time.Until(endAt))
		switch owed = written; end {
		case halfCloses:
			_ = writer.CloseWrite()
			heard, _ = io.Copy(io.Discard, writer)
		case resets:
			owed = acknowledged(writer, written)
			_ = writer.SetLinger(0)
		}
		writer.Close()
	})
	var got bytes.Buffer
	for pauses := dice.IntN(4); pauses > 0 && err == nil; pauses-- {
		time.Sleep(upTo(300 * time.Millisecond))
		_, err = io.CopyN(&got, reader, dice.Int64N(100_000))
	}
	if err == nil || err == io.EOF {
		_, err = got.ReadFrom(reader)
	}
	answering.Wait()
	reader.Close()
	writing.Wait()
	switch n := got.Len(); {
	case n < owed || n > written || !bytes.Equal(got.Bytes(), data[:n]):
		return fmt.Errorf("fate %d: read %d bytes and %w, of %d written and %d owed", end, n, err, written, owed)
	case end == halfCloses && int(heard) != len(late):
		return fmt.Errorf("after its FIN the writer heard %d of %d bytes", heard, len(late))
	case end == resets && !errors.Is(err, syscall.ECONNRESET):
		return fmt.Errorf("a reset arrived as %w", err)
	case err != nil && (end == halfCloses || end == closes && len(late) == 0 || !errors.Is(err, syscall.ECONNRESET)):
		return fmt.Errorf("fate %d: %w", end, err)
	}
	return nil
}

func (r *memoryRig) playSessions(count uint64) {
	data, _ := io.ReadAll(enginetest.Stream(1 << 20))
	var sessions sync.WaitGroup
	for seed := range count {
		ends, from := r.session(), side(seed%2)
		sessions.Go(func() {
			if err := playSession(rand.New(rand.NewPCG(seed, 0)), ends[from], ends[from.other()], data); err != nil {
				r.t.Errorf("seed %d: %v", seed, err)
			}
		})
	}
	sessions.Wait()
	r.awaitNothingLeft()
}

func TestRelayLosesNoAcknowledgedByte(t *testing.T) {
	t.Parallel()
	newMemoryRig(t, &inmemory.Network{Delay: time.Millisecond}, engine.Limits{ReceiveBuffer: 32 << 10}, "").playSessions(200)
}

// Nobody repeats a reset. The ends learn of a lost one by keep-alives, and the proxy by its timeout.
func TestRelayLosesNoAcknowledgedByteOnALossyLink(t *testing.T) {
	t.Parallel()
	r := newMemoryRig(t, &inmemory.Network{Delay: time.Millisecond, Loss: 0.02}, engine.Limits{ReceiveBuffer: 32 << 10}, "idle_timeout = '8s'")
	r.keepAlive = time.Second
	r.playSessions(40)
}

func TestRelayLosesNoAcknowledgedByteOfLocalPeers(t *testing.T) {
	r := &memoryRig{rig: newRig(t), address: "127.0.0.1:80"}
	r.start(file("", "connect_timeout = '30s'\nbackends = '127.0.0.1:1'"+unchecked))
	var err error
	r.peers = r.engine
	r.backend, err = r.peers.Listen("tcp", "127.0.0.1:1")
	r.must(err)
	r.playSessions(40)
}

// fill writes until nothing more fits on the way to a peer that does not read, and
// returns how much the proxy has acknowledged.
func fill(c *engine.TCPConn) int {
	_ = c.SetWriteDeadline(time.Now().Add(300 * time.Millisecond))
	n, _ := io.Copy(c, enginetest.Stream(64<<20))
	return acknowledged(c, int(n))
}

func TestResetWaitsForAPausedReader(t *testing.T) {
	t.Parallel()
	r := newMemoryRig(t, new(inmemory.Network), engine.Limits{}, "half_closed_timeout = '100ms'")
	sessions, owed := [2][2]*engine.TCPConn{r.session(), r.session()}, [2]int{}
	for from, ends := range sessions {
		owed[from] = fill(ends[from])
		r.must(ends[from].Abort())
	}
	time.Sleep(2500 * time.Millisecond)
	for from, ends := range sessions {
		if n, err := io.Copy(io.Discard, ends[1-from]); int(n) < owed[from] || !errors.Is(err, syscall.ECONNRESET) {
			t.Errorf("of the %s's %d bytes came %d and %v", sideNames[from], owed[from], n, err)
		}
	}
	r.awaitNothingLeft()
	if c, b := r.metric("frontend_errors_total", "client_failed"), r.metric("frontend_errors_total", "backend_failed"); c != 1 || b != 1 {
		t.Errorf("%v clients and %v backends are blamed", c, b)
	}
}

func TestReplySurvivesTheResetThatLateDataCauses(t *testing.T) {
	const size, clients = 170_000, 8
	r := newRig(t)
	r.backend(1, func(c *net.TCPConn) { _, _ = io.Copy(c, enginetest.Stream(size)) })
	r.start(file("", "backends = 'FAR4:1'"+unchecked))
	var paused []*net.TCPConn
	for range clients {
		paused = append(paused, r.dial())
	}
	enginetest.Eventually(t, "the replies have left the backend", func() bool { return r.receivedFromPeers() == clients*size })
	for _, c := range paused {
		_, err := c.Write([]byte{0})
		r.must(err)
	}
	time.Sleep(200 * time.Millisecond)
	for _, c := range paused {
		if n, err := io.Copy(io.Discard, c); n != size {
			t.Errorf("got %d bytes and %v", n, err)
		}
	}
}

// receivedFromPeers returns the stream bytes that the proxy has relayed or holds.
func (r *rig) receivedFromPeers() (n int) {
	families, err := r.registry.Gather()
	r.must(err)
	for _, f := range families {
		for _, m := range f.Metric {
			if f.GetName() == "xdptcp_stream_received_bytes_total" {
				n += int(m.GetCounter().GetValue())
			}
		}
	}
	return n
}

// slowly reads 1,000 bytes at a time.
type slowly struct {
	io.Reader
	every time.Duration
}

func (s slowly) Read(p []byte) (int, error) {
	time.Sleep(s.every)
	return s.Reader.Read(p[:min(len(p), 1000)])
}

// dialNarrow returns a client whose kernel holds only a few kilobytes for it.
func (r *rig) dialNarrow() net.Conn {
	r.t.Helper()
	c, err := r.Client.DialWith(r.t.Context(), net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) { _ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVBUF, 4096) })
	}}, "tcp", r.front(80).String())
	r.must(err)
	r.t.Cleanup(func() { c.Close() })
	r.must(c.SetDeadline(time.Now().Add(enginetest.Patience)))
	return c
}

func TestDeliveryIsActivity(t *testing.T) {
	const size = 60_000
	for _, timeout := range []string{"idle_timeout", "half_closed_timeout"} {
		t.Run(timeout, func(t *testing.T) {
			r := newRig(t)
			heard := make(chan string, 1)
			r.backend(1, func(c *net.TCPConn) {
				if _, _ = io.Copy(c, enginetest.Stream(size)); timeout == "half_closed_timeout" {
					_ = c.CloseWrite()
				}
				text, _ := io.ReadAll(c)
				heard <- string(text)
			})
			r.start(file(timeout+" = '1500ms'", "backends = 'FAR4:1'"+unchecked))
			c := r.dialNarrow()
			r.must(enginetest.CheckStream(io.LimitReader(slowly{c, 50 * time.Millisecond}, size), size))
			_, err := io.WriteString(c, "thanks")
			r.must(errors.Join(err, c.Close()))
			if got := <-heard; got != "thanks" {
				t.Errorf("the session did not last: the backend heard %q", got)
			}
		})
	}
}

func TestTimeoutLeavesQueuedDataToBeRead(t *testing.T) {
	const size = 60_000
	r := newRig(t)
	r.backend(1, func(c *net.TCPConn) { _, _ = io.Copy(c, enginetest.Stream(size)) })
	r.start(file("half_closed_timeout = '100ms'", "backends = 'FAR4:1'"+unchecked))
	c := r.dialNarrow()
	r.await(1, "frontend_errors_total", "half_closed_timeout")
	done := make(chan error, 1)
	go func() { done <- r.engine.Shutdown(context.Background()) }()
	r.must(enginetest.CheckStream(slowly{c, 5 * time.Millisecond}, size))
	r.must(<-done)
}

func TestTimeoutEndsASessionThatIsStuck(t *testing.T) {
	t.Parallel()
	r := newMemoryRig(t, new(inmemory.Network), engine.Limits{}, "idle_timeout = '1s'")
	fill(r.session()[server])
	r.awaitNothingLeft()
	if n := r.metric("frontend_errors_total", "idle_timeout"); n != 1 {
		t.Errorf("%v timeouts are counted", n)
	}
}

// A real eviction takes half a minute, so this one is only reported to the handler.
func TestEvictionIsBlamedOnNeitherSide(t *testing.T) {
	t.Parallel()
	r := newMemoryRig(t, new(inmemory.Network), engine.Limits{}, "")
	relay := r.proxy.relays[0]
	onOpen := relay.backends.OnOpen
	r.proxy.onWorker(relay.worker, enginetest.Patience, func() {
		relay.backends.OnOpen = func(c engine.Conn) {
			onOpen(c)
			relay.backends.OnFail(c, tcb.ErrEvicted)
			_ = c.Abort()
		}
	})
	if c, err := r.peers.DialContext(t.Context(), "tcp", "198.18.0.1:80"); err == nil {
		r.wantReset(c)
	}
	r.await(1, "frontend_errors_total", "evicted")
	if n := r.metric("backend_errors_total"); n != 0 {
		t.Errorf("the backend has %v errors", n)
	}
}
