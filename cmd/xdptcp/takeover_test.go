package main

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/service"
	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

const tookOver = `msg="took over"`

func wantBody(t *testing.T, from *bufio.Reader, size int) {
	t.Helper()
	resp, err := http.ReadResponse(from, nil)
	must(t, err)
	defer resp.Body.Close()
	if body, err := io.ReadAll(resp.Body); err != nil || !bytes.Equal(body, bytes.Repeat([]byte("ok"), size/2)) {
		t.Fatalf("a body of %d bytes and %v, want %d", len(body), err, size)
	}
}

func TestServeIsTakenOverInTheMiddleOfEverything(t *testing.T) {
	t.Parallel()
	pair := labtest.Pair(t, lab.Options{})
	h, size := pair.Server, 16<<20
	manager, err := net.ListenPacket("unixgram", filepath.Join(t.TempDir(), "notify"))
	must(t, err)
	defer manager.Close()
	old := serveCommand(t, h, "--takeover", "--metrics", metricsAddr, "--http-size", fmt.Sprint(size))
	old.Cmd.Env = append(old.Cmd.Env, "NOTIFY_SOCKET="+manager.LocalAddr().String())
	old.startUntil(serving)

	var checks []func()
	for _, from := range []*lab.Host{pair.Client, h} {
		open := func(port uint16, text string) (net.Conn, *bufio.Reader) {
			c := dialHost(t, from, at(h.IPv4, port))
			_, err := io.WriteString(c, text)
			must(t, err)
			return c, bufio.NewReader(c)
		}
		echo := openEcho(t, from, at(h.IPv4, 7))
		asking, answer := open(80, "GET / HTTP/1.1\r\nContent-Len")
		downloading, download := open(80, "GET / HTTP/1.1\r\n\r\n")
		_, source := open(19, "")
		for _, begun := range []*bufio.Reader{download, source} {
			_, err := begun.Peek(1)
			must(t, err)
		}
		checks = append(checks, func() {
			enginetest.VerifyEcho(t, echo, 100_000)
			fmt.Fprint(asking, "gth: 3\r\n\r\nabc")
			wantBody(t, answer, 4)
			wantBody(t, download, size)
			fmt.Fprint(downloading, "GET / HTTP/1.1\r\n\r\n")
			wantBody(t, download, 4)
			for i := range size {
				if b, err := source.ReadByte(); err != nil || int(b) != i%service.SourcePeriod {
					t.Fatalf("byte %d of the source is %d, %v", i, b, err)
				}
			}
		})
	}
	before := scrape(t, h)

	// Only the metrics and HTTP stay, and then echo comes back while it still has clients.
	next := func(args ...string) *process {
		args = append([]string{"serve", "--takeover", "--iface", h.Interface, "--metrics", metricsAddr, "--http", ":80", "--http-size", "4"}, args...)
		return command(t, h.Namespace, args...).startUntil(tookOver)
	}
	second := next()
	old.wantExit(0)
	for _, from := range []*lab.Host{pair.Client, h} {
		if c, err := from.Dial("tcp", at(h.IPv4, 7)); err == nil {
			c.Close()
			t.Error("a listener that was dropped still accepts")
		}
	}
	next("--echo", ":7")
	second.wantExit(0)
	after := scrape(t, h)
	for line := range strings.Lines(string(before)) {
		if name, _, _ := strings.Cut(line, "{"); strings.HasPrefix(name, "xdptcp_") && strings.HasSuffix(name, "_total") {
			if after.sum(name) < before.sum(name) {
				t.Errorf("%s went from %d to %d", name, before.sum(name), after.sum(name))
			}
		}
	}
	for _, check := range checks {
		check()
	}
	openEcho(t, pair.Client, at(h.IPv4, 7))
	openEcho(t, h, at(h.IPv4, 7))
	wantStatus(t, h.Namespace, "http://"+metricsAddr+"/readyz", http.StatusOK)

	must(t, manager.SetDeadline(time.Now().Add(enginetest.Patience)))
	for _, want := range []string{"READY=1", fmt.Sprintf("MAINPID=%d\nREADY=1", second.Cmd.Process.Pid)} {
		said := make([]byte, 100)
		if n, _, err := manager.ReadFrom(said); string(said[:n]) != want {
			t.Errorf("the service manager got %q, %v; want %q", said[:n], err, want)
		}
	}
}

// The running engine is this process's, so that it can keep the other waiting.
func TestASuccessorThatIsToldToStopDoesNotTakeOver(t *testing.T) {
	t.Parallel()
	pair := labtest.Pair(t, lab.Options{})
	h, paused, goOn := pair.Server, make(chan struct{}), make(chan struct{})
	e := enginetest.Open(t, h, engine.Config{Takeover: engine.TakeoverConfig{
		Program: "xdptcp serve", Patience: enginetest.Patience,
		Save: func(*engine.StateWriter) error { close(paused); <-goOn; return nil },
	}})
	_, err := e.Serve("tcp", ":7", service.Echo)
	must(t, err)
	c := openEcho(t, pair.Client, at(h.IPv4, 7))
	release := sync.OnceFunc(func() { close(goOn) })
	defer release()
	next := command(t, h.Namespace, "serve", "--takeover", "--iface", h.Interface, "--echo", ":7").startUntil("service=echo")
	<-paused
	must(t, next.Signal(syscall.SIGTERM))
	next.wantFailure("stopped by a signal before the takeover")
	release()
	enginetest.VerifyEcho(t, c, 1000)
	must(t, e.Ready())
}

func TestWhoMayTakeOver(t *testing.T) {
	if testing.Short() {
		t.Skip("a stranger waits for the interface")
	}
	t.Parallel()
	pair := labtest.Pair(t, lab.Options{})
	h := pair.Server
	echoAs := func(uid uint32, args ...string) *process {
		p := command(t, h.Namespace, append([]string{"serve", "--takeover", "--iface", h.Interface, "--echo", ":7000"}, args...)...)
		if uid != 0 {
			p.asUser(uid, unix.CAP_BPF, unix.CAP_PERFMON, unix.CAP_NET_ADMIN, unix.CAP_NET_RAW)
		}
		return p
	}
	// The usual limit, of which the frames take most. Other tests' engines have CAP_IPC_LOCK.
	var memlock unix.Rlimit
	must(t, unix.Getrlimit(unix.RLIMIT_MEMLOCK, &memlock))
	must(t, unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{Cur: 8 << 20, Max: max(8<<20, memlock.Max)}))
	const owner, stranger = 54321, 54322
	first := echoAs(owner).startUntil("service=echo")
	c := openEcho(t, pair.Client, at(h.IPv4, 7000))
	echoAs(stranger).wantFailure("cannot verify", "root")
	echoAs(owner, "--strict-checksums").wantFailure("cannot change in a takeover")
	echoAs(owner, "--echo", at(h.IPv4, 7000)).wantFailure("address already in use")
	openEcho(t, h, at(h.IPv4, 7000))
	echoAs(owner, "--max-connections", "1").wantFailure("raise the limit on connections")
	echoAs(owner, "--max-receive-buffer", "1KiB").wantFailure("does not fit --max-receive-buffer")
	second := echoAs(owner).startUntil(tookOver)
	first.wantExit(0)
	root := echoAs(0).startUntil(tookOver)
	second.wantExit(0)
	echoAs(owner).wantFailure("only root and the engine's own user")
	enginetest.VerifyEcho(t, c, 1000)
	must(t, root.Signal(syscall.SIGTERM))
	root.wantExit(0)

	for program, want := range map[string]string{"": "has not opted in", "xdptcp proxy": `cannot take over from "xdptcp proxy"`} {
		e := enginetest.Open(t, h, engine.Config{Takeover: engine.TakeoverConfig{Program: program}})
		echoAs(0).wantFailure(want)
		must(t, e.Ready())
		must(t, e.Close())
	}
}
