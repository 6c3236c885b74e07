package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

func captureCommand(t *testing.T, h *lab.Host, args ...string) *process {
	return command(t, h.Namespace, append([]string{"capture", "--iface", h.Interface}, args...)...)
}

// counts waits for a capture's clean end.
func (p *process) counts() (captured, missed int) {
	p.t.Helper()
	p.wantExit(0)
	_, last, _ := strings.Cut(p.stderr.String(), "\n")
	_, err := fmt.Sscanf(last, "%d frames captured, %d missed\n", &captured, &missed)
	must(p.t, err)
	return captured, missed
}

// decode runs a program that reads a capture from its standard input.
func decode(t *testing.T, h *lab.Host, capture, name string, args ...string) string {
	t.Helper()
	var stdout, stderr labtest.Output
	p := h.Command(t.Context(), name, args...)
	p.Cmd.Stdin, p.Cmd.Stdout, p.Cmd.Stderr = strings.NewReader(capture), &stdout, &stderr
	if err := p.Run(); err != nil {
		t.Fatalf("%s: %v: %s", name, err, &stderr)
	}
	return stdout.String()
}

func TestCaptureIsReadByTcpdumpAndTshark(t *testing.T) {
	t.Parallel()
	labtest.Need(t, "tcpdump", "tshark")
	pair := labtest.Pair(t, lab.Options{Queues: 2})
	h, path := pair.Server, filepath.Join(t.TempDir(), "web.pcapng")
	server := startServe(t, h)
	must(t, os.WriteFile(path, []byte("an older capture"), 0o644))
	web := captureCommand(t, h, "-w", path, "--port", "80").startUntil("capturing")
	v6 := captureCommand(t, h, "-w", "-", "--host", pair.Client.IPv6.String()).startUntil("capturing")
	first := captureCommand(t, h, "-w", "-", "-c", "2", "-s", "54").startUntil("capturing")

	wantStatus(t, pair.Client.Namespace, "http://"+at(h.IPv4, 80)+"/page", 200)
	openEcho(t, pair.Client, at(h.IPv6, 7))
	must(t, web.Signal(syscall.SIGINT))
	captured, missed := web.counts()
	file, err := os.ReadFile(path)
	must(t, err)
	text := decode(t, h, string(file), "tshark", "-r", "-", "-T", "fields", "-E", "separator=,",
		"-e", "frame.packet_flags_direction", "-e", "tcp.port", "-e", "tcp.flags.syn", "-e", "http.request.uri", "-e", "http.response.code")
	if strings.Count(text, "\n") != captured || strings.Count(text, ",80,") != captured || missed != 0 {
		t.Errorf("%d captured and %d missed, but the file has:\n%s", captured, missed, text)
	}
	for line := range strings.Lines(text) {
		if strings.HasPrefix(line, "0x00000002,80,") == strings.HasPrefix(line, "0x00000001,") {
			t.Errorf("the wrong direction: %s", line)
		}
	}
	wantWords(t, text, ",/page,", ",200\n")
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("others may read the capture: %v, %v", info.Mode(), err)
	}

	if captured, _ := first.counts(); captured != 2 {
		t.Errorf("-c 2 captured %d", captured)
	}
	wantWords(t, decode(t, h, first.stdout.String(), "tcpdump", "-nr", "-"), "Flags [S],", "Flags [S.],", "[|tcp]")

	// A capture that outlives the engine has its last words.
	enginetest.Eventually(t, "frames come through the pipe", func() bool { return strings.Count(v6.stdout.String(), "ping") == 2 })
	must(t, server.Signal(syscall.SIGTERM))
	captured, _ = v6.counts()
	text = decode(t, h, v6.stdout.String(), "tcpdump", "-nr", "-")
	if wantWords(t, text, "Flags [F.]"); strings.Count(text, " IP6 ") != captured {
		t.Errorf("%d captured, but the pipe had:\n%s", captured, text)
	}
}

func TestCaptureCountsWhatItMisses(t *testing.T) {
	t.Parallel()
	pair := labtest.Pair(t, lab.Options{})
	h := pair.Server
	startServe(t, h, "--metrics", metricsAddr)
	r, w, err := os.Pipe()
	must(t, err)
	defer r.Close()
	stuck := captureCommand(t, h, "-w", "-")
	stuck.Cmd.Stdout = w
	stuck.startUntil("capturing")
	w.Close()

	enginetest.VerifyEcho(t, dialHost(t, pair.Client, at(h.IPv4, 7)), 12<<20)
	var m samples
	enginetest.Eventually(t, "the connection ends", func() bool {
		m = scrape(t, h)
		return m.sum("xdptcp_connections_closed_total") == 1
	})
	must(t, stuck.Signal(syscall.SIGINT))
	_, err = io.Copy(io.Discard, r)
	must(t, err)
	captured, missed := stuck.counts()
	frames := func(m samples) int { return m.sum("xdptcp_frames_received_total") + m.sum("xdptcp_frames_sent_total") }
	if least, most := frames(m), frames(scrape(t, h)); missed == 0 || captured+missed < least || captured+missed > most {
		t.Errorf("%d captured and %d missed of %d to %d frames", captured, missed, least, most)
	}
}
