package doctor

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	// pageMTU is about the most that drivers fit in a page with XDP's headroom.
	pageMTU = 3498

	lockedPerQueue = 7 << 20
)

func judge(f *facts) (r Report) {
	r.add("kernel", f.checkKernel())
	r.add("interface", f.checkInterface())
	r.add("driver", f.checkDriver())
	r.add("native XDP", f.checkNative())
	r.add("zero-copy", f.checkZeroCopy())
	r.add("queues", f.checkQueues())
	r.add("RSS", f.checkRSS())
	r.add("MTU", f.checkMTU())
	r.add("offloads", f.checkOffloads())
	r.add("privileges", f.checkPrivileges())
	r.add("memlock", f.checkMemlock())
	r.add("XDP programs", f.checkPrograms())
	return r
}

func (f *facts) checkKernel() Finding {
	if f.kernelBefore(5, 15) {
		return found(Fail, "Linux %s is too old", f.release).fix("boot Linux 5.15 or later")
	}
	return found(OK, "Linux %s", f.release)
}

func (f *facts) checkInterface() Finding {
	addrs := slices.DeleteFunc(slices.Clone(f.addrs), netip.Addr.IsLinkLocalUnicast)
	switch {
	case !f.up:
		return found(Warn, "down, or without a carrier").fix("ip link set dev %s up", word(f.Name))
	case len(addrs) == 0:
		return found(Warn, "no address, so a listener on :PORT would get nothing").fix("ip address add ADDRESS/LENGTH dev %s", word(f.Name))
	}
	return found(OK, "up, with addresses %v", addrs)
}

func (f *facts) checkDriver() Finding {
	switch {
	case f.driver.TxChecksum:
		return found(OK, "%s, which finishes checksums for AF_XDP", f.driver.Name)
	case f.driver.Virtual:
		return found(OK, "%s, a virtual link: peers' unfinished checksums are accepted", f.driver.Name)
	}
	return found(OK, "%s", f.driver.Name)
}

func (f *facts) checkNative() Finding {
	const fallback = "so the slower generic mode will be used"
	switch {
	case f.PeerMTU > pageMTU && !f.needsMultiBuffer():
		return found(Warn, "the veth peer's MTU of %d is too large, %s", f.PeerMTU, fallback).fix("ip link set dev PEER mtu %d", f.mtu)
	case !f.XDPKnown:
		return found(OK, "unknown before Linux 6.3: the engine logs its mode at the start")
	case !f.NativeXDP:
		return found(Warn, "not offered by the driver, %s", fallback).fix("use an interface whose driver has XDP")
	}
	return found(OK, "supported")
}

func (f *facts) checkZeroCopy() Finding {
	switch {
	case !f.XDPKnown:
		return found(OK, "unknown before Linux 6.3: the engine logs its mode at the start")
	case !f.ZeroCopy:
		return found(OK, "not offered by the driver: the kernel will copy each frame")
	}
	return found(OK, "supported")
}

func (f *facts) checkQueues() Finding {
	most, channels := f.maxQueues, "combined N"
	if f.driver.Name == "veth" || f.driver.Name == "gve" {
		channels = "rx N tx N"
	}
	setQueues := func(n int) string { return strings.ReplaceAll(channels, "N", strconv.Itoa(n)) }
	if halved := f.driver.Name == "ena" || f.driver.Name == "gve"; halved && most > 1 {
		if most /= 2; f.queues > most {
			return found(Warn, "%s allows native XDP with at most %d of its %d queues", f.driver.Name, most, f.maxQueues).
				fix("ethtool -L %s %s", word(f.Name), setQueues(most))
		}
	}
	if better := min(most, f.cpus); f.queues < better {
		return found(Warn, "%d, so only that many of %d CPUs can have a worker", f.queues, f.cpus).
			fix("ethtool -L %s %s", word(f.Name), setQueues(better))
	}
	return found(OK, "%d, for workers on %d of %d CPUs", f.queues, min(f.queues, f.cpus), f.cpus)
}

func (f *facts) checkRSS() Finding {
	switch {
	case f.queues == 1:
		return found(OK, "not needed with one queue")
	case f.rss:
		return found(OK, "Toeplitz with a known key: replies to outgoing connections can reach their own worker")
	case f.driver.Virtual:
		return found(OK, "none that can be predicted: frames are handed over between workers as needed")
	}
	return found(Warn, "cannot be predicted, so replies to outgoing connections are handed over between workers").
		fix("ethtool -X %s hfunc toeplitz", word(f.Name))
}

func (f *facts) checkMTU() Finding {
	var problem Finding
	switch {
	case f.needsMultiBuffer() && f.kernelBefore(6, 6):
		problem = found(Fail, "%d needs multi-buffer frames, which came with Linux 6.6", f.mtu)
	case f.needsMultiBuffer() && f.NativeXDP && !f.MultiBuffer:
		problem = found(Warn, "%d needs multi-buffer frames, which this driver has only in generic mode", f.mtu)
	case f.needsMultiBuffer():
		return found(OK, "%d, with multi-buffer frames", f.mtu)
	case f.mtu > pageMTU:
		problem = found(Warn, "%d may be too large for native XDP", f.mtu)
	default:
		return found(OK, "%d", f.mtu)
	}
	return problem.fix("ip link set dev %s mtu %d", word(f.Name), pageMTU)
}

func (f *facts) checkOffloads() Finding {
	var effects, settings []string
	for _, o := range []struct{ name, option, effect string }{
		{"rx-lro", "lro", "LRO keeps many drivers from native XDP"},
		{"rx-gro-hw", "rx-gro-hw", "hardware GRO keeps some drivers from native XDP"},
		{"rx-vlan-hw-parse", "rxvlan", "VLAN tags are stripped before XDP, which matters only for tagged traffic"},
	} {
		// On veth it is the peer's offload that keeps the tag out of the frame.
		if f.Offloads[o.name] && (f.driver.Name != "veth" || o.option != "rxvlan") {
			effects, settings = append(effects, o.effect), append(settings, o.option, "off")
		}
	}
	switch {
	case len(effects) > 0:
		return found(Warn, "%s", strings.Join(effects, "; ")).fix("ethtool -K %s %s", word(f.Name), strings.Join(settings, " "))
	case len(f.Offloads) == 0:
		return found(OK, "none reported")
	}
	return found(OK, "none of the %d that are on interferes", len(f.Offloads))
}

func (f *facts) checkPrivileges() Finding {
	var missing []string
	grant := []string{"cap_ipc_lock", "cap_net_bind_service"}
	need := func(name string, held bool) {
		if grant = append(grant, name); !held {
			missing = append(missing, strings.ToUpper(name))
		}
	}
	need("cap_net_raw", f.has(unix.CAP_NET_RAW))
	need("cap_net_admin", f.has(unix.CAP_NET_ADMIN))
	need("cap_bpf", f.has(unix.CAP_BPF) || f.has(unix.CAP_SYS_ADMIN))
	if f.kernelBefore(5, 18) {
		need("cap_perfmon", f.has(unix.CAP_PERFMON) || f.has(unix.CAP_SYS_ADMIN))
	}
	var problem Finding
	switch {
	case len(missing) > 0:
		problem = found(Fail, "missing %s", strings.Join(missing, ", "))
	case !f.has(unix.CAP_NET_BIND_SERVICE):
		problem = found(Warn, "ports below 1024 need CAP_NET_BIND_SERVICE")
	default:
		return found(OK, "sufficient")
	}
	// File capabilities would let every user attach to every interface.
	list := "+" + strings.ReplaceAll(strings.Join(grant, ",+"), "cap_", "")
	return problem.fix("sudo setpriv --reuid $UID --regid $(id -g) --init-groups --inh-caps %s --ambient-caps %[1]s xdptcp ...", list)
}

func (f *facts) checkMemlock() Finding {
	need := uint64(f.queues) * lockedPerQueue >> 10
	switch {
	case f.has(unix.CAP_IPC_LOCK) || f.memlock == unix.RLIM_INFINITY:
		return found(OK, "%d KiB needed, and no limit applies", need)
	case f.memlock>>10 < need:
		return found(Fail, "%d KiB needed, and the limit is %d KiB", need, f.memlock>>10).fix("sudo prlimit --pid $$ --memlock=%d", need<<10)
	}
	return found(OK, "%d KiB needed, of %d KiB for all of this user's programs", need, f.memlock>>10)
}

func (f *facts) checkPrograms() Finding {
	mode := "xdpdrv"
	if f.ProgramGeneric {
		mode = "xdpgeneric"
	}
	switch {
	case f.enginePID != 0:
		return found(Fail, "an engine is running here already, in process %d", f.enginePID).fix("kill %d", f.enginePID)
	case f.Program != 0:
		return found(Fail, "program %d is attached, and the engine never replaces one", f.Program).
			fix("stop its owner, or if it has none: ip link set dev %s %s off", word(f.Name), mode)
	}
	return found(OK, "none attached")
}
