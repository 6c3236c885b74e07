package engine_test

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

// rig is an engine on the pair's server, facing the client's kernel.
type rig struct {
	*lab.Pair
	*engine.Engine
	t testing.TB
}

func newRig(t *testing.T) *rig {
	t.Helper()
	t.Parallel()
	return newRigAlone(t, 1)
}

func newRigAlone(t testing.TB, queues int) *rig {
	t.Helper()
	pair := labtest.Pair(t, lab.Options{Queues: queues})
	return &rig{pair, enginetest.Open(t, pair.Server, engine.Config{}), t}
}

// inBothModes runs a test with a pinned worker, and with as many workers as
// processors, which makes them share. With two CPUs that takes two queues.
func inBothModes(t *testing.T, test func(*testing.T, *rig)) {
	t.Helper()
	for name, queues := range map[string]int{"one worker": 1, "a worker on each CPU": min(runtime.NumCPU(), 8)} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, newRigAlone(t, queues))
		})
	}
}

func (r *rig) must(errs ...error) {
	r.t.Helper()
	if err := errors.Join(errs...); err != nil {
		r.t.Fatal(err)
	}
}

func portOf(ln net.Listener) uint16 { return uint16(ln.Addr().(*net.TCPAddr).Port) }

func (r *rig) near(port uint16) string { return netip.AddrPortFrom(r.Server.IPv4, port).String() }
func (r *rig) far(port uint16) string  { return netip.AddrPortFrom(r.Client.IPv4, port).String() }

func (r *rig) listen() net.Listener {
	r.t.Helper()
	ln, err := r.Listen("tcp", ":0")
	r.must(err)
	return ln
}

func (r *rig) kernelListen() net.Listener {
	r.t.Helper()
	ln, err := r.Client.Listen("tcp", ":0")
	r.must(err)
	r.t.Cleanup(func() { ln.Close() })
	return ln
}

func (r *rig) keep(c net.Conn, err error) net.Conn {
	r.t.Helper()
	r.must(err)
	r.t.Cleanup(func() { c.Close() })
	r.must(c.SetDeadline(time.Now().Add(enginetest.Patience)))
	return c
}

func (r *rig) kernelDial(port uint16) *net.TCPConn {
	r.t.Helper()
	return r.keep(r.Client.Dial("tcp", r.near(port))).(*net.TCPConn)
}

// accepted returns both ends of a connection that the kernel opened.
func (r *rig) accepted() (*engine.TCPConn, *net.TCPConn) {
	r.t.Helper()
	ln := r.listen()
	defer ln.Close()
	theirs := r.kernelDial(portOf(ln))
	return r.keep(ln.Accept()).(*engine.TCPConn), theirs
}

// between returns both ends of a connection to an engine on the client.
func (r *rig) between(other *engine.Engine) (accepted, dialled *engine.TCPConn) {
	r.t.Helper()
	ln := r.listen()
	defer ln.Close()
	dialled = r.keep(other.DialContext(r.t.Context(), "tcp", r.near(portOf(ln)))).(*engine.TCPConn)
	return r.keep(ln.Accept()).(*engine.TCPConn), dialled
}

func (r *rig) write(c io.Writer, text string) {
	r.t.Helper()
	_, err := io.WriteString(c, text)
	r.must(err)
}

func (r *rig) expect(c io.Reader, want string) {
	r.t.Helper()
	got := make([]byte, len(want))
	if n, err := io.ReadFull(c, got); string(got) != want {
		r.t.Fatalf("read %q and %v, want %q", got[:n], err, want)
	}
}

func readError(c io.Reader) error {
	_, err := c.Read(make([]byte, 1))
	return err
}

func writeError(c io.Writer) error {
	_, err := c.Write([]byte{0})
	return err
}

func (r *rig) wantOpError(err error, op string, want error) {
	r.t.Helper()
	if opErr, ok := errors.AsType[*net.OpError](err); !ok || opErr.Op != op || !errors.Is(err, want) {
		r.t.Fatalf("got %#v (%[1]v), want %v from %s", err, want, op)
	}
}

func (r *rig) awaitStatus(c *engine.TCPConn, what string, ok func(engine.Status) bool) {
	r.t.Helper()
	enginetest.Eventually(r.t, what, func() bool {
		st, err := c.Status()
		r.must(err)
		return ok(st)
	})
}

// stall writes until the peer's window and all buffers are full, and returns how much that was.
func (r *rig) stall(c *engine.TCPConn) (written int64) {
	r.t.Helper()
	stream, piece := enginetest.Stream(1<<40), make([]byte, 16<<10)
	var rest []byte
	for {
		if len(rest) == 0 {
			_, _ = io.ReadFull(stream, piece)
			rest = piece
		}
		r.must(c.SetWriteDeadline(time.Now().Add(100 * time.Millisecond)))
		n, err := c.Write(rest)
		written, rest = written+int64(n), rest[n:]
		if st, _ := c.Status(); err != nil && n == 0 && st.SendWindow == 0 {
			r.wantOpError(err, "write", os.ErrDeadlineExceeded)
			r.must(c.SetWriteDeadline(time.Time{}))
			return written
		}
	}
}

func echoAll(ln net.Listener) {
	for c, err := ln.Accept(); err == nil; c, err = ln.Accept() {
		go func() { defer c.Close(); _, _ = io.Copy(c, c) }()
	}
}

// on runs f on the first worker and waits for it.
func (r *rig) on(f func(*engine.Worker)) {
	r.t.Helper()
	w, done := r.Workers()[0], make(chan struct{})
	r.must(w.Do(func() { defer close(done); f(w) }))
	<-done
}
