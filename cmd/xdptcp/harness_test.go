package main

import (
	"context"
	"io"
	"net/http"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

// With this variable set, the test binary is the command itself.
const asCommand = "XDPTCP_TEST_AS_COMMAND"

// metricsAddr is free in every lab namespace.
const metricsAddr = "127.0.0.1:9464"

func TestMain(m *testing.M) {
	if os.Getenv(asCommand) != "" {
		main()
	}
	os.Exit(m.Run())
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func at(ip netip.Addr, port uint16) string { return netip.AddrPortFrom(ip, port).String() }

// process is the command, run in a lab namespace.
type process struct {
	*lab.Process
	t              *testing.T
	stdout, stderr labtest.Output
}

// command prepares xdptcp with the given arguments.
func command(t *testing.T, ns *lab.Namespace, args ...string) *process {
	ctx, cancel := context.WithTimeout(t.Context(), 2*enginetest.Patience)
	t.Cleanup(cancel)
	// This path also works for a user who cannot enter the build directory.
	p := &process{Process: ns.Command(ctx, "/proc/self/exe", args...), t: t}
	p.Cmd.Env = append(os.Environ(), asCommand+"=1", "GORACE=atexit_sleep_ms=0")
	p.Cmd.Stdout, p.Cmd.Stderr = &p.stdout, &p.stderr
	return p
}

// asUser has the process run without root, with only the given capabilities.
func (p *process) asUser(uid uint32, capabilities ...uintptr) *process {
	p.Cmd.SysProcAttr.Credential = &syscall.Credential{Uid: uid, Gid: uid}
	p.Cmd.SysProcAttr.AmbientCaps = capabilities
	p.Cmd.Dir = "/"
	return p
}

// startUntil starts the process and waits for text in its log.
func (p *process) startUntil(text string) *process {
	p.t.Helper()
	must(p.t, p.Start())
	p.t.Cleanup(func() {
		if p.Kill(); p.t.Failed() || strings.Contains(p.stderr.String(), "DATA RACE") {
			p.t.Errorf("%v logged:\n%s", p.Cmd.Args[1:], &p.stderr)
		}
	})
	p.awaitLog(text)
	return p
}

func (p *process) awaitLog(text string) {
	p.t.Helper()
	enginetest.Eventually(p.t, "the log says "+text, func() bool {
		select {
		case <-p.Done():
			if !strings.Contains(p.stderr.String(), text) {
				p.t.Fatalf("ended without logging %q", text)
			}
		default:
		}
		return strings.Contains(p.stderr.String(), text)
	})
}

// wantExit waits for the process, starting it if need be, and returns its output.
func (p *process) wantExit(status int) string {
	p.t.Helper()
	if p.Cmd.Process == nil {
		must(p.t, p.Start())
	}
	if err := p.Wait(); p.Cmd.ProcessState.ExitCode() != status {
		p.t.Fatalf("%v: %v, want exit status %d:\n%s%s", p.Cmd.Args[1:], err, status, &p.stdout, &p.stderr)
	}
	return p.stdout.String()
}

// wantFailure expects exit status 1 and a single error line with all the words.
func (p *process) wantFailure(words ...string) {
	p.t.Helper()
	if out := p.wantExit(exitFailure); out != "" {
		p.t.Errorf("printed %q as a result", out)
	}
	var unlogged string
	for line := range strings.Lines(p.stderr.String()) {
		if !strings.HasPrefix(line, "time=") {
			unlogged += line
		}
	}
	wantErrorLine(p.t, unlogged, words...)
}

func wantErrorLine(t *testing.T, text string, words ...string) {
	t.Helper()
	t.Log(text)
	if !strings.HasPrefix(text, "xdptcp: ") || strings.Count(text, "\n") != 1 {
		t.Errorf("want one error line, got %q", text)
	}
	wantWords(t, text, words...)
}

func wantWords(t *testing.T, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			t.Errorf("%q is missing from:\n%s", word, text)
		}
	}
}

// serveCommand has echo on port 7, discard on 9, source on 19 and HTTP on 80.
func serveCommand(t *testing.T, h *lab.Host, args ...string) *process {
	return command(t, h.Namespace, append([]string{
		"serve", "--iface", h.Interface, "--echo", ":7", "--discard", ":9", "--source", ":19", "--http", ":80",
	}, args...)...)
}

const serving = "service=http"

func startServe(t *testing.T, h *lab.Host, args ...string) *process {
	t.Helper()
	return serveCommand(t, h, args...).startUntil(serving)
}

// fetch returns status 0 and the error's text if there is no answer.
func fetch(ns *lab.Namespace, url string) (status int, body string) {
	web := http.Client{Timeout: enginetest.Patience, Transport: &http.Transport{DialContext: ns.DialContext, DisableKeepAlives: true}}
	resp, err := web.Get(url)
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

func wantStatus(t *testing.T, ns *lab.Namespace, url string, want int) (body string) {
	t.Helper()
	status, body := fetch(ns, url)
	if status != want {
		t.Fatalf("%s: status %d, want %d: %s", url, status, want, body)
	}
	return body
}
