package doctor

import (
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/host"
	"github.com/xdptcp/xdptcp/internal/host/namespace"
	"github.com/xdptcp/xdptcp/internal/host/ports"
)

// machine holds the facts that do not depend on an interface.
type machine struct {
	cfg        engine.Config
	interfaces []*facts

	release            string
	cpus, possibleCPUs int
	capabilities       uint64
	root               bool
	memlock, openFiles uint64

	sparePorts, kernelPorts int // outside and inside the kernel's range
}

// free returns the interfaces on which no engine runs.
func (h *machine) free() []*facts {
	return slices.DeleteFunc(slices.Clone(h.interfaces), func(f *facts) bool { return f.running != nil })
}

func (h *machine) has(capability int) bool { return h.capabilities&(1<<capability) != 0 }

func (h *machine) kernelBefore(major, minor int) bool {
	var ourMajor, ourMinor int
	_, _ = fmt.Sscanf(h.release, "%d.%d", &ourMajor, &ourMinor)
	return ourMajor < major || ourMajor == major && ourMinor < minor
}

// hasMultiBuffer reports whether sockets can take a frame in pieces.
func (h *machine) hasMultiBuffer() bool { return !h.kernelBefore(6, 6) }

func (h *machine) readProcess() {
	var name unix.Utsname
	if unix.Uname(&name) == nil {
		h.release = unix.ByteSliceToString(name.Release[:])
	}
	var sets [2]unix.CapUserData
	if unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) == nil {
		h.capabilities = uint64(sets[1].Effective)<<32 | uint64(sets[0].Effective)
	}
	for resource, to := range map[int]*uint64{unix.RLIMIT_MEMLOCK: &h.memlock, unix.RLIMIT_NOFILE: &h.openFiles} {
		var limit unix.Rlimit
		if unix.Getrlimit(resource, &limit) == nil {
			*to = limit.Cur
		}
	}
	h.root = os.Geteuid() == 0
	h.possibleCPUs, _ = ebpf.PossibleCPU()
}

// readPorts asks a supply like the engine's, which takes no port until it is used.
func (h *machine) readPorts(ns *namespace.Handle) error {
	const unprivileged, all = 1024, 1 << 16
	supply, err := ports.NewSupply(ports.SupplyConfig{
		Namespace: ns, Log: slog.New(slog.DiscardHandler), Steer: func(func(uint16) bool) error { return nil },
	})
	if err != nil {
		return err
	}
	defer supply.Close()
	list, _ := os.ReadFile("/proc/sys/net/ipv4/ip_local_reserved_ports")
	reserved, _ := host.ParseRanges(strings.TrimSpace(string(list)), all)
	reserved = slices.DeleteFunc(reserved, func(port int) bool { return port < unprivileged })
	h.sparePorts = len(supply.List())
	h.kernelPorts = all - unprivileged - h.sparePorts - len(reserved)
	return nil
}

func (h *machine) checkKernel() Finding {
	if h.kernelBefore(5, 15) {
		return found(Fail, "Linux %s is too old", h.release).fix("boot Linux 5.15 or later")
	}
	return found(OK, "Linux %s", h.release)
}

func (h *machine) checkPrivileges() Finding {
	var missing []string
	grant := []string{"cap_ipc_lock", "cap_net_bind_service"}
	need := func(name string, held bool) {
		if grant = append(grant, name); !held {
			missing = append(missing, strings.ToUpper(name))
		}
	}
	need("cap_net_raw", h.has(unix.CAP_NET_RAW))
	need("cap_net_admin", h.has(unix.CAP_NET_ADMIN))
	need("cap_bpf", h.has(unix.CAP_BPF) || h.has(unix.CAP_SYS_ADMIN))
	if h.kernelBefore(5, 18) {
		need("cap_perfmon", h.has(unix.CAP_PERFMON) || h.has(unix.CAP_SYS_ADMIN))
	}
	var problem Finding
	switch {
	case len(missing) > 0:
		problem = found(Fail, "missing %s", strings.Join(missing, ", "))
	case !h.has(unix.CAP_NET_BIND_SERVICE):
		problem = found(Warn, "ports below 1024 need CAP_NET_BIND_SERVICE")
	default:
		return found(OK, "sufficient")
	}
	// File capabilities would let every user attach to every interface.
	list := "+" + strings.ReplaceAll(strings.Join(grant, ",+"), "cap_", "")
	return problem.fix("sudo setpriv --reuid $UID --regid $(id -g) --init-groups --inh-caps %s --ambient-caps %[1]s xdptcp ...", list)
}

func (h *machine) checkDialPorts() Finding {
	const plenty = 1 << 15 // at which the engine stops borrowing
	borrowed := max(min(plenty-h.sparePorts, h.kernelPorts/2), 0)
	switch {
	case h.sparePorts+borrowed == 0:
		return found(Warn, "none, so nothing can be dialled").fix("take some ports out of net.ipv4.ip_local_reserved_ports")
	case borrowed == 0:
		return found(OK, "%d spare ones, which the kernel never picks", h.sparePorts)
	case !h.root && h.openFiles < uint64(borrowed):
		return found(Warn, "%d spare ones; up to %d more could be borrowed from the kernel's range, but each takes a socket and the limit is %d open files",
			h.sparePorts, borrowed, h.openFiles).fix("sudo prlimit --pid $$ --nofile=%d", 2*plenty)
	}
	return found(OK, "%d spare ones, and up to %d borrowed from the kernel's range as needed, with a socket for each", h.sparePorts, borrowed)
}
