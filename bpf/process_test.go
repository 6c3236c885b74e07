package bpf

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/rig/lab"
)

const (
	childIfindex = "XDPTCP_BPF_TEST_IFINDEX"
	childStay    = "XDPTCP_BPF_TEST_STAY"
)

func TestMain(m *testing.M) {
	ifindex, err := strconv.Atoi(os.Getenv(childIfindex))
	if err != nil {
		m.Run()
		return
	}
	if err := runChild(ifindex); err != nil {
		fmt.Printf("%v (EPERM: %t)\n", err, errors.Is(err, unix.EPERM))
		os.Exit(1)
	}
}

// runChild uses the package as an application would, with no locked memory.
func runChild(ifindex int) error {
	if err := unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{}); err != nil {
		return err
	}
	p, err := Load(Config{})
	if err != nil {
		return err
	}
	defer p.Close()
	_, attachErr := p.Attach(ifindex, Native)
	_, countErr := p.Counters()
	if _, err := p.AttachTC(ifindex); err != nil && hasTCX() {
		return err
	}
	target := netip.AddrPortFrom(v4.local, listenPort)
	if os.Getenv(childStay) != "" {
		time.Sleep(time.Minute)
	}
	return errors.Join(attachErr, countErr, p.AddListener(target), p.AddRemote(v4.local, target))
}

func child(t *testing.T, h *lab.Host) *lab.Process {
	// Through /proc, so that another user needs no way into the build folder.
	c := h.Command(t.Context(), "/proc/self/exe")
	c.Cmd.Env = []string{fmt.Sprint(childIfindex, "=", h.Index)}
	return c
}

func TestCapabilities(t *testing.T) {
	const nobody = 65534
	for _, c := range []struct {
		name    string
		caps    []uintptr
		allowed bool
		needs   func(testing.TB)
	}{
		{"none", nil, false, needRoot},
		{"BPF", []uintptr{unix.CAP_BPF}, false, needRoot},
		{"NET_ADMIN", []uintptr{unix.CAP_NET_ADMIN}, false, needRoot},
		{"BPF NET_ADMIN", []uintptr{unix.CAP_BPF, unix.CAP_NET_ADMIN}, true, needLinux518},
		{"BPF NET_ADMIN PERFMON", []uintptr{unix.CAP_BPF, unix.CAP_NET_ADMIN, unix.CAP_PERFMON}, true, needRoot},
	} {
		t.Run(c.name, func(t *testing.T) {
			c.needs(t)
			proc := child(t, newPair(t, lab.Options{}).Server)
			proc.Cmd.SysProcAttr.Credential = &syscall.Credential{Uid: nobody, Gid: nobody}
			proc.Cmd.SysProcAttr.AmbientCaps = c.caps
			out, err := proc.CombinedOutput()
			if c.allowed {
				must(t, err)
			} else if strings.Count(out, "\n") != 1 || !strings.Contains(out, "grant CAP_BPF and CAP_NET_ADMIN (EPERM: true)") {
				t.Errorf("got %q (%v), want one line that names the capabilities", out, err)
			}
		})
	}
}

func TestKillLeavesNothing(t *testing.T) {
	server := newPair(t, lab.Options{}).Server
	proc := child(t, server)
	proc.Cmd.Env = append(proc.Cmd.Env, childStay+"=1")
	must(t, proc.Start())
	eventually(t, "the child has attached", func() bool { return attachedID(t, server) != 0 && (tcPrograms(t, server) == 1 || !hasTCX()) })
	proc.Kill()
	eventually(t, "its programs are gone", func() bool { return attachedID(t, server) == 0 && tcPrograms(t, server) == 0 })
}
