package main

import (
	"os"
	"os/exec"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

const nobody = 65534

var enoughCapabilities = []uintptr{
	unix.CAP_NET_RAW, unix.CAP_NET_ADMIN, unix.CAP_BPF, unix.CAP_PERFMON, unix.CAP_IPC_LOCK, unix.CAP_NET_BIND_SERVICE,
}

// withLittleMemlock runs the process as root, but unable to lock more than 64 KiB.
func (p *process) withLittleMemlock() *process {
	labtest.Need(p.t, "prlimit", "setpriv")
	self, err := os.Executable()
	must(p.t, err)
	p.Cmd.Path, err = exec.LookPath("prlimit")
	must(p.t, err)
	p.Cmd.Args = append([]string{"prlimit", "--memlock=65536", "setpriv", "--bounding-set=-ipc_lock", "--inh-caps=-ipc_lock", self}, p.Cmd.Args[1:]...)
	return p
}

func TestEachFailureIsOneLineWithItsCure(t *testing.T) {
	t.Parallel()
	for name, fail := range map[string]func(*testing.T, *lab.Host){
		"no privileges": func(t *testing.T, h *lab.Host) {
			serveCommand(t, h).asUser(nobody).wantFailure("not permitted", "run as root", "CAP_BPF")
			command(t, h.Namespace, "demo").asUser(nobody).wantFailure("root")
		},
		"no CAP_NET_RAW": func(t *testing.T, h *lab.Host) {
			serveCommand(t, h).asUser(nobody, enoughCapabilities[1:]...).wantFailure("AF_XDP", "CAP_NET_RAW")
		},
		"low port": func(t *testing.T, h *lab.Host) {
			serveCommand(t, h).asUser(nobody, enoughCapabilities[:5]...).wantFailure("CAP_NET_BIND_SERVICE")
		},
		"unknown interface": func(t *testing.T, h *lab.Host) {
			serveCommand(t, h, "--iface", "no\nsuch0").wantFailure(`"no\nsuch0"`, h.Interface)
		},
		"port in use": func(t *testing.T, h *lab.Host) {
			ln, err := h.Listen("tcp", ":80")
			must(t, err)
			defer ln.Close()
			serveCommand(t, h).wantFailure("80", "in use", "another port")
			serveCommand(t, h, "--metrics", ":80").wantFailure("metrics", "in use", "free port")
		},
		"busy queue": func(t *testing.T, h *lab.Host) {
			defer holdQueue(t, h).Close()
			serveCommand(t, h).wantFailure("queue 0", "another AF_XDP socket", "ss --xdp")
		},
		"another program": func(t *testing.T, h *lab.Host) {
			startServe(t, h)
			serveCommand(t, h).wantFailure("has XDP program", "stop")
		},
		"low memlock": func(t *testing.T, h *lab.Host) {
			serveCommand(t, h).withLittleMemlock().wantFailure("64 KiB", "ulimit -l", "CAP_IPC_LOCK")
		},
		"MTU": func(t *testing.T, _ *lab.Host) {
			serveCommand(t, withoutNativeXDP(t).Server, "--xdp-mode", "native").wantFailure("MTU", "lower it")
		},
		"unusable CPU": func(t *testing.T, h *lab.Host) {
			serveCommand(t, h, "--cpus", "1023").wantFailure("CPU 1023", "choose")
		},
		"interface deleted": func(t *testing.T, h *lab.Host) {
			server := startServe(t, h)
			must(t, h.Netlink.LinkDel(h.Link()))
			server.wantFailure(h.Interface, "removed")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			fail(t, labtest.Pair(t, lab.Options{}).Server)
		})
	}
}
