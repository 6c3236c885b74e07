package engine_test

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

func TestShutdownWaitsForConnections(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		ours, theirs := r.accepted()
		h := enginetest.Echo(nil)
		h.OnShutdown = func(c engine.Conn) { say(c, "bye"); _ = c.CloseWrite() }
		ln, told := r.listen(), r.kernelDial(r.serve(h))
		r.write(told, "?")
		r.expect(told, "?")
		done := make(chan error, 1)
		go func() { done <- r.Shutdown(t.Context()) }()
		_, err := ln.Accept()
		r.wantOpError(err, "accept", net.ErrClosed)
		r.expect(told, "bye")
		told.Close()

		go func() { defer ours.Close(); _, _ = io.Copy(ours, ours) }()
		enginetest.VerifyEcho(t, theirs, 1<<20)
		r.must(<-done)
	})
}

func TestShutdownResetsWhatOutstaysItsContext(t *testing.T) {
	r := newRig(t)
	ours, theirs := r.accepted()
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	if err := r.Shutdown(ctx); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
	r.wantOpError(readError(theirs), "read", syscall.ECONNRESET)
	r.wantOpError(readError(ours), "read", net.ErrClosed)
}

type holdings struct{ goroutines, descriptors, kernelMappings int }

func holdingsNow(t *testing.T) holdings {
	descriptors, err := os.ReadDir("/proc/self/fd")
	maps, mapsErr := os.ReadFile("/proc/self/maps")
	smaps, smapsErr := os.ReadFile("/proc/self/smaps")
	if err := errors.Join(err, mapsErr, smapsErr); err != nil {
		t.Fatal(err)
	}
	// A UMEM is anonymous memory, known by its advice to use huge pages.
	mappings := strings.Count(string(maps), "socket:") + strings.Count(string(maps), "bpf") + strings.Count(string(smaps), " hg")
	return holdings{runtime.NumGoroutine(), len(descriptors), mappings}
}

func awaitHoldings(t *testing.T, before holdings) {
	t.Helper()
	var now holdings
	defer func() { t.Logf("held %+v before and %+v now", before, now) }()
	enginetest.Eventually(t, "all is given back", func() bool {
		now = holdingsNow(t)
		return now.goroutines <= before.goroutines && now.descriptors <= before.descriptors && now.kernelMappings <= before.kernelMappings
	})
}

func TestCloseLeavesNothingAndOldConnectionsFailSafely(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(-1)) // finalizers must not do the closing
	for _, queues := range []int{1, 2} {
		pair := labtest.Pair(t, lab.Options{Queues: queues})
		registry, before := prometheus.NewRegistry(), holdingsNow(t)
		r := &rig{pair, enginetest.Open(t, pair.Server, engine.Config{Metrics: registry}), t}
		ours, theirs := r.accepted()
		ln, blocked := r.listen(), make(chan error, 2)
		go func() { blocked <- readError(ours) }()
		go func() { _, err := ln.Accept(); blocked <- err }()
		opened := make(chan engine.Conn, 1)
		other := r.kernelDial(r.serve(&engine.Handler{OnOpen: func(c engine.Conn) { opened <- c }}))
		old := <-opened
		if families, _ := registry.Gather(); len(families) == 0 || holdingsNow(t).kernelMappings <= before.kernelMappings {
			t.Fatal("the engine holds nothing that this test can see")
		}

		r.must(r.Engine.Close(), r.Engine.Close(), theirs.Close(), other.Close())
		awaitHoldings(t, before)
		_, statusErr := ours.Status()
		_, listenErr := r.Listen("tcp", ":0")
		_, dialErr := r.DialContext(t.Context(), "tcp", r.far(1))
		for i, err := range []error{<-blocked, <-blocked, writeError(ours), statusErr, listenErr, dialErr, old.Wake(), r.Err()} {
			if !errors.Is(err, net.ErrClosed) {
				t.Errorf("call %d got %v", i, err)
			}
		}
		if _, err := old.Send([]byte("late")); err == nil || r.Stats().Accepted != 2 {
			t.Errorf("an old Conn got %v, and the counters are %+v", err, r.Stats())
		}
		if families, _ := registry.Gather(); len(families) > 0 {
			t.Error("metrics are still registered")
		}
	}
	families, _ := prometheus.DefaultGatherer.Gather()
	for _, f := range families {
		if strings.HasPrefix(f.GetName(), "xdptcp") {
			t.Errorf("%s is on the default registry", f.GetName())
		}
	}
}

func TestFailedOpenLeavesNothing(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	h := labtest.Pair(t, lab.Options{Queues: 2}).Server
	before := holdingsNow(t)
	for cure, cfg := range map[string]engine.Config{
		"name the one to serve":   {},
		h.Interface:               {Interface: h.Interface, MoreInterfaces: []string{"absent0"}},
		"choose one that is onli": {Interface: h.Interface, CPUs: []int{0, 1000}},
	} {
		if err := h.Do(func() error { _, err := engine.Open(cfg); return err }); err == nil || !strings.Contains(err.Error(), cure) {
			t.Errorf("got %v, want %q", err, cure)
		}
		awaitHoldings(t, before)
	}
}

// The program has its own module, so it can reach nothing internal.
func TestAnotherModuleImportsTheEngine(t *testing.T) {
	t.Parallel()
	pair, dir := labtest.Pair(t, lab.Options{}), t.TempDir()
	r := &rig{Pair: pair, t: t}
	root, err := filepath.Abs("..")
	r.must(err, os.CopyFS(dir, os.DirFS("testdata/importer")))
	sums, err := os.ReadFile("../go.sum")
	r.must(err, os.WriteFile(filepath.Join(dir, "go.sum"), sums, 0o600), os.WriteFile(filepath.Join(dir, "go.mod"),
		[]byte("module example.com/importer\ngo 1.26.0\nrequire github.com/xdptcp/xdptcp v0.0.0\nreplace github.com/xdptcp/xdptcp => "+root), 0o600))
	build := exec.CommandContext(t.Context(), "go", "build", "-mod=mod", "-buildvcs=false", "-o", "importer")
	build.Dir = dir
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	var said strings.Builder
	program := pair.Server.Command(t.Context(), filepath.Join(dir, "importer"), pair.Server.Interface)
	program.Cmd.Stdout, program.Cmd.Stderr = &said, &said
	r.must(program.Start())
	var c net.Conn
	enginetest.Eventually(t, "it listens", func() bool { c, err = pair.Client.Dial("tcp", r.near(80)); return err == nil })
	r.write(r.keep(c, nil), "GET / HTTP/1.0\r\n\r\n")
	if reply, err := io.ReadAll(c); !strings.HasSuffix(string(reply), "hello from AF_XDP\n") {
		t.Errorf("got %q, %v", reply, err)
	}
	if program.Kill(); said.Len() > 0 {
		t.Errorf("without a logger the library said %q", &said)
	}
}

func TestShutdownWaitsForDialsMadeWhileItDrains(t *testing.T) {
	t.Parallel()
	r := newRigAlone(t, 2)
	ours, theirs := r.accepted()
	ln, far, done := r.listen(), r.kernelListen(), make(chan error, 1)
	go echoAll(far)
	go func() { done <- r.Shutdown(t.Context()) }()
	_, err := ln.Accept()
	r.wantOpError(err, "accept", net.ErrClosed)
	time.Sleep(50 * time.Millisecond) // one worker has nothing left by now
	var late []net.Conn
	for range r.Workers() {
		late = append(late, r.keep(r.DialContext(t.Context(), "tcp", r.far(portOf(far)))))
	}
	r.must(ours.Close(), theirs.Close())
	for _, c := range late {
		time.Sleep(50 * time.Millisecond)
		enginetest.VerifyEcho(t, c, 1000)
	}
	r.must(<-done)
}
