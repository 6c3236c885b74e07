package guesttest

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"syscall"
	"testing"

	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

const (
	echoPort       = 7
	discardPort    = 9
	metricsAddress = "127.0.0.1:9464" // in the process's own namespace
)

// process is the xdptcp command. It is killed when the test ends, and its log
// is shown if the test fails.
type process struct {
	*lab.Process
	t           *testing.T
	ns          *lab.Namespace
	stdout, log labtest.Output
}

// command prepares xdptcp with arguments that are split at spaces.
func command(t *testing.T, ns *lab.Namespace, format string, args ...any) *process {
	words := strings.Fields(fmt.Sprintf(format, args...))
	p := &process{Process: ns.Command(t.Context(), "xdptcp", words...), t: t, ns: ns}
	p.Cmd.Stdout, p.Cmd.Stderr = &p.stdout, &p.log
	return p
}

func (p *process) start() *process {
	p.t.Helper()
	must(p.t, p.Start())
	p.t.Cleanup(func() {
		if p.Kill(); p.t.Failed() {
			p.t.Logf("%s:\n%s%s", p.Cmd, &p.stdout, &p.log)
		}
	})
	return p
}

// node prepares serve or proxy on the host's interface, with metrics.
func node(t *testing.T, h *lab.Host, format string, args ...any) *process {
	return command(t, h.Namespace, "%s --iface %s --metrics %s", fmt.Sprintf(format, args...), h.Interface, metricsAddress)
}

// ready starts a node and waits until it is ready.
func (p *process) ready() *process {
	p.t.Helper()
	p.start().awaitLog("serving metrics")
	p.awaitReadiness(http.StatusOK)
	return p
}

// serve has echo on port 7 and discard on 9.
func serve(t *testing.T, h *lab.Host, flags ...string) *process {
	t.Helper()
	return node(t, h, "serve --echo :7 --discard :9 %s", strings.Join(flags, " ")).ready()
}

// relay is an echo service on port 7 that also dials: a proxy on the server whose
// backends are the client's kernel, over each IP version in turn.
func relay(t *testing.T, p *lab.Pair) *process {
	t.Helper()
	return node(t, p.Server, "proxy --listen :7 %s", kernelBackends(t, p.Client)).ready()
}

func (p *process) ended() bool {
	select {
	case <-p.Done():
		return true
	default:
		return false
	}
}

// await is eventually that gives up as soon as the process has ended.
func (p *process) await(what string, ok func() bool) {
	p.t.Helper()
	eventually(p.t, what, func() bool {
		ended, done := p.ended(), ok()
		if ended && !done {
			p.t.Fatalf("xdptcp ended before %s: %v", what, p.Wait())
		}
		return done
	})
}

func (p *process) awaitLog(text string) {
	p.t.Helper()
	p.await("the log says "+text, func() bool { return strings.Contains(p.log.String(), text) })
}

func (p *process) awaitReadiness(status int) {
	p.t.Helper()
	p.await(fmt.Sprint("/readyz answers ", status), func() bool { got, _ := p.get("/readyz"); return got == status })
}

// wantExit waits for the process and returns its standard output.
func (p *process) wantExit(status int) string {
	p.t.Helper()
	eventually(p.t, "xdptcp ends", p.ended)
	if p.Cmd.ProcessState.ExitCode() != status {
		p.t.Fatalf("xdptcp ended with %v, want exit status %d", p.Cmd.ProcessState, status)
	}
	return p.stdout.String()
}

// stop ends the process in good order. Kill is kill -9.
func (p *process) stop() {
	p.t.Helper()
	must(p.t, p.Signal(syscall.SIGTERM))
	p.wantExit(0)
}

// get asks the metrics address. Without an answer it returns 0 and the error's text.
func (p *process) get(path string) (status int, body string) {
	web := http.Client{Timeout: enginetest.Patience, Transport: &http.Transport{
		DialContext: p.ns.DialContext, DisableKeepAlives: true, DisableCompression: true,
	}}
	resp, err := web.Get("http://" + metricsAddress + path)
	if err != nil {
		return 0, err.Error()
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	if err != nil {
		return 0, err.Error()
	}
	return resp.StatusCode, string(text)
}
