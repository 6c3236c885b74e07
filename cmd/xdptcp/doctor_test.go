package main

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/xdptcp/xdptcp/bpf"
	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/doctor"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
	"github.com/xdptcp/xdptcp/ring"
)

func doctorCommand(t *testing.T, h *lab.Host, args ...string) *process {
	return command(t, h.Namespace, append([]string{"doctor", "--iface", h.Interface}, args...)...)
}

func TestDoctorChangesNothingAndIsRight(t *testing.T) {
	t.Parallel()
	labtest.Need(t, "ip", "ethtool")
	h := labtest.Pair(t, lab.Options{Queues: 2}).Server
	state := func() string {
		out, err := h.Run("sh", "-ec", `ip -d address; ip neighbour; ethtool -k "$0"; ethtool -l "$0"`, h.Interface)
		must(t, err)
		return out
	}
	before := state()
	text := doctorCommand(t, h).wantExit(0)
	t.Log(text)
	wantWords(t, text, "kernel", "veth", "native XDP", "zero-copy", "queues", "RSS", "MTU", "offloads", "privileges", "memlock", "none attached")
	if after := state(); after != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, after)
	}

	var report doctor.Report
	must(t, json.Unmarshal([]byte(doctorCommand(t, h, "--json").asUser(nobody, enoughCapabilities...).wantExit(0)), &report))
	if !report.CanRun || len(report.Findings) == 0 {
		t.Errorf("%+v", report)
	}
}

func diagnose(t *testing.T, h *lab.Host, status int, args ...string) (r doctor.Report) {
	t.Helper()
	must(t, json.Unmarshal([]byte(doctorCommand(t, h, append(args, "--json")...).wantExit(status)), &r))
	return r
}

func runScript(t *testing.T, h *lab.Host, script string) {
	t.Helper()
	labtest.Need(t, "ip")
	_, err := h.Run("sh", "-ec", script, h.Interface)
	must(t, err)
}

func TestDoctorForetellsWhatTheEngineReports(t *testing.T) {
	t.Parallel()
	const second = `ip link add name a,b type veth peer name c; ip link set dev a,b up; ip link set dev c up
		ip link add name d type veth peer name e`
	for name, c := range map[string]struct {
		mtu          int
		script, args string
		modes        string
	}{
		"plain":        {1500, "", "", "native"},
		"generic":      {1500, "", "--xdp-mode generic", "generic"},
		"turned off":   {1500, "", "--zero-copy off", "native"},
		"above a page": {3600, "", "", "native"},
		"jumbo":        {9000, "", "", "native"},
		"macvlan":      {1500, `ip link add link "$0" name m up type macvlan`, "--iface m", "generic"},
		"bridge":       {1500, `ip link add name b up type bridge; ip link set "$0" master b`, "--iface b", "generic"},
		"a comma":      {1500, second, "--iface a,b", "native"},
		"two":          {1500, second, "--iface c,d --listen-on-all", "native native"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h, args := labtest.Pair(t, lab.Options{Queues: 2, MTU: c.mtu}).Server, strings.Fields(c.args)
			runScript(t, h, c.script)
			asked := slices.DeleteFunc(slices.Clone(args), func(arg string) bool { return arg == "--listen-on-all" })
			before := diagnose(t, h, 0, asked...)
			server := serveCommand(t, h, append(args, "--metrics", metricsAddr)...).startUntil(serving)
			enginetest.Eventually(t, "it is ready", func() bool {
				status, _ := fetch(h.Namespace, "http://"+metricsAddr+"/readyz")
				return status == http.StatusOK
			})
			var modes []string
			for n, is := range diagnose(t, h, 0, asked...).Interfaces {
				was := before.Interfaces[n]
				if was.XDPMode != is.XDPMode || *was.ZeroCopy != *is.ZeroCopy || was.Queues != is.Queues || was.Workers != is.Workers ||
					was.Engine != nil || is.Engine.PID != server.Cmd.Process.Pid || !*is.Engine.Ready {
					t.Errorf("foretold %+v, and got %+v with %+v", was, is, is.Engine)
				}
				modes = append(modes, is.XDPMode)
			}
			if got := strings.Join(modes, " "); got != c.modes {
				t.Errorf("the modes are %q, want %q", got, c.modes)
			}
		})
	}
}

func TestDoctorReportsOnARunningEngine(t *testing.T) {
	t.Parallel()
	pair := labtest.Pair(t, lab.Options{})
	h := pair.Server
	server := serveCommand(t, h, "--metrics", metricsAddr).asUser(nobody, enoughCapabilities...).startUntil(serving)
	text := doctorCommand(t, h).wantExit(0)
	wantWords(t, text, fmt.Sprintf("process %d runs here and is ready", server.Cmd.Process.Pid), "native XDP, copying (the driver has no zero-copy")
	wantWords(t, doctorCommand(t, h).asUser(nobody-1).wantExit(exitFailure), "fix: sudo xdptcp doctor")

	must(t, pair.Client.Netlink.LinkSetDown(pair.Client.Link()))
	enginetest.Eventually(t, "/readyz gives the cause", func() bool {
		status, body := fetch(h.Namespace, "http://"+metricsAddr+"/readyz")
		return status == http.StatusServiceUnavailable && strings.Contains(body, "no carrier")
	})
	text += doctorCommand(t, h).wantExit(exitFailure)
	wantWords(t, text, "fail  engine", "is not ready", "no carrier")

	startServe(t, pair.Client, "--no-inspection", "--xdp-mode", "generic")
	text += doctorCommand(t, pair.Client).wantExit(0)
	wantWords(t, text, "inspection is off", "generic XDP, copying")
	if t.Log(text); strings.Contains(text, "kill") || strings.Contains(text, "stop its owner") || strings.Contains(text, "trial") {
		t.Error("a running engine is taken for an obstacle")
	}
}

func TestDoctorKnowsAnEngineByItsTCProgram(t *testing.T) {
	t.Parallel()
	labtest.NeedLinux(t, 6, 6)
	h := labtest.Pair(t, lab.Options{}).Server
	program, err := bpf.Load(bpf.Config{})
	must(t, err)
	defer program.Close()
	must(t, h.Do(func() error { _, err := program.AttachTC(h.Link().Attrs().Index); return err }))
	wantWords(t, doctorCommand(t, h).wantExit(0), "one runs here", "inspection is off")
}

func TestDoctorLooksAtTheHostsLayout(t *testing.T) {
	t.Parallel()
	h := labtest.Pair(t, lab.Options{}).Server
	must(t, h.Sysctl("net.ipv4.ip_local_port_range", "1024 65535"))
	runScript(t, h, `ip link add name b up type bridge; ip link set "$0" master b; ip address flush dev "$0"`)
	wantWords(t, doctorCommand(t, h).wantExit(exitFailure), "fail  master", "--iface b", "0 spare ones, and up to 32256 borrowed")
	wantWords(t, doctorCommand(t, h, "--iface", "b").wantExit(0), "lower device  "+h.Interface+": veth", "a bridge device has none")
}

func TestDoctorFindsWhatStopsTheEngine(t *testing.T) {
	t.Parallel()
	h := withoutNativeXDP(t).Server
	wantWords(t, doctorCommand(t, h).wantExit(0), "warn  native XDP", "MTU of 65535", "mtu 1500")
	wantWords(t, doctorCommand(t, h, "--iface", "nosuch0").wantExit(exitFailure), "fail  interface", h.Interface)
	wantWords(t, doctorCommand(t, h).asUser(nobody).wantExit(exitFailure), "fail  privileges", "CAP_NET_RAW, CAP_NET_ADMIN, CAP_BPF")

	// The doctor's figure is the one that the engine fails on.
	server := serveCommand(t, h).withLittleMemlock()
	server.wantFailure("224 KiB")
	wantWords(t, doctorCommand(t, h).withLittleMemlock().wantExit(exitFailure), "fail  memlock", "224 KiB")

	serveCommand(t, h, "--zero-copy", "on").wantFailure("zero-copy")
	wantWords(t, doctorCommand(t, h, "--zero-copy", "on").wantExit(exitFailure), "fail  zero-copy")

	defer holdQueue(t, h).Close()
	wantWords(t, doctorCommand(t, h).wantExit(exitFailure), "fail  trial", "another AF_XDP socket")
}

func holdQueue(t *testing.T, h *lab.Host) (s *ring.Socket) {
	must(t, h.Do(func() (err error) { s, err = ring.Open(ring.Config{Ifindex: h.Index}); return err }))
	return s
}
