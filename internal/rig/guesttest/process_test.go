package guesttest

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

const (
	echoPort       = 7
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

// xdptcp starts the command with any arguments.
func xdptcp(t *testing.T, ns *lab.Namespace, args ...string) *process {
	t.Helper()
	p := &process{Process: ns.Command(t.Context(), "xdptcp", args...), t: t, ns: ns}
	p.Cmd.Stdout, p.Cmd.Stderr = &p.stdout, &p.log
	must(t, p.Start())
	t.Cleanup(func() {
		if p.Kill(); t.Failed() {
			t.Logf("xdptcp %s:\n%s%s", strings.Join(args, " "), &p.stdout, &p.log)
		}
	})
	return p
}

// start runs serve or proxy on the host's interface, with metrics, and waits until it is ready.
func start(t *testing.T, h *lab.Host, command string, args ...string) *process {
	t.Helper()
	p := xdptcp(t, h.Namespace, append([]string{command, "--iface", h.Interface, "--metrics", metricsAddress}, args...)...)
	p.awaitLog("serving metrics")
	p.awaitReadiness(http.StatusOK)
	return p
}

// serve has echo on port 7, discard on 9, source on 19 and HTTP on 80.
func serve(t *testing.T, h *lab.Host, args ...string) *process {
	t.Helper()
	return start(t, h, "serve", append([]string{"--echo", ":7", "--discard", ":9", "--source", ":19", "--http", ":80"}, args...)...)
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

// metric sums the series of xdptcp_<name> that have all the labels, given as
// in layer=parser. There must be such a series.
func (p *process) metric(name string, labels ...string) (sum float64) {
	p.t.Helper()
	status, page := p.get("/metrics")
	if status != http.StatusOK {
		p.t.Fatalf("/metrics: status %d: %s", status, page)
	}
	found, others := false, ""
	for line := range strings.Lines(page) {
		fields := strings.FieldsFunc(line, func(r rune) bool { return strings.ContainsRune("{,}", r) })
		if first, _, _ := strings.Cut(fields[0], " "); first != "xdptcp_"+name {
			continue
		}
		if slices.ContainsFunc(labels, func(label string) bool {
			key, value, _ := strings.Cut(label, "=")
			return !slices.Contains(fields, key+"="+strconv.Quote(value))
		}) {
			others += line
			continue
		}
		value, err := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64)
		must(p.t, err)
		sum, found = sum+value, true
	}
	if !found {
		p.t.Fatalf("there is no metric %s with %q among:\n%s", name, labels, others)
	}
	return sum
}

func (p *process) wantMetric(want float64, name string, labels ...string) {
	p.t.Helper()
	if got := p.metric(name, labels...); got != want {
		p.t.Errorf("%s%q is %v, want %v", name, labels, got, want)
	}
}
