package doctor

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

func (f *facts) checkInterface() Finding {
	addrs := slices.DeleteFunc(slices.Clone(f.addrs), netip.Addr.IsLinkLocalUnicast)
	switch {
	case !f.Up():
		return found(Warn, "down, or without a carrier").fix("ip link set dev %s up", word(f.Name))
	case len(addrs) > 0:
		return found(OK, "up, with addresses %v", addrs)
	case f.master != nil && f.master.Kind != "vrf":
		return found(OK, "up, without an address")
	case len(f.service) > 0:
		return found(OK, "up, without an address: a listener on :PORT gets the host's service addresses %v", f.service)
	case slices.ContainsFunc(f.above, func(a *adapter) bool { return a.Kind == "vlan" }):
		return found(OK, "up, without an address: give listeners the addresses of its VLANs")
	}
	return found(Warn, "no address, so a listener on :PORT would get nothing").fix("ip address add ADDRESS/LENGTH dev %s", word(f.Name))
}

func (a *adapter) checkDriver() Finding {
	switch {
	case a.driver.TxChecksum:
		return found(OK, "%s, which finishes checksums for AF_XDP", a.driver.Name)
	case a.driver.Virtual:
		return found(OK, "%s, a virtual link: peers' unfinished checksums are accepted", a.driver.Name)
	}
	return found(OK, "%s", a.driver.Name)
}

// queueCommand returns the command that gives the device so many queues.
func (a *adapter) queueCommand(n int) string {
	if a.driver.Name == "veth" || a.driver.Name == "gve" {
		return fmt.Sprintf("ethtool -L %s rx %d tx %[2]d", word(a.Name), n)
	}
	return fmt.Sprintf("ethtool -L %s combined %d", word(a.Name), n)
}

func (a *adapter) checkQueues() Finding {
	if better := min(a.mostNativeQueues(), a.cpus); a.queues.RX < better {
		return found(Warn, "%d, so only that many of %d CPUs can have a worker", a.queues.RX, a.cpus).fix("%s", a.queueCommand(better))
	}
	return found(OK, "%d, for workers on %d of %d CPUs", a.queues.RX, min(a.sending, a.cpus), a.cpus)
}

func (a *adapter) checkRSS() Finding {
	switch {
	case a.queues.RX == 1:
		return found(OK, "not needed with one queue")
	case a.rss:
		return found(OK, "Toeplitz with a known key: replies to outgoing connections can reach their own worker")
	case a.driver.Virtual:
		return found(OK, "none that can be predicted: frames are handed over between workers as needed")
	}
	return found(Warn, "cannot be predicted, so replies to outgoing connections are handed over between workers").
		fix("ethtool -X %s hfunc toeplitz", word(a.Name))
}

func (f *facts) checkMTU() Finding {
	switch {
	case f.needsMultiBuffer() && !f.hasMultiBuffer():
		return found(Fail, "%d needs multi-buffer frames, which came with Linux 6.6", f.MTU).fix("%s", f.mtuCommand(f.oneBufferMTU()))
	case f.needsMultiBuffer():
		return found(OK, "%d, with multi-buffer frames", f.MTU)
	}
	return found(OK, "%d", f.MTU)
}

func (a *adapter) checkOffloads() Finding {
	var effects, settings []string
	for _, o := range []struct{ name, option, effect string }{
		{"rx-lro", "lro", "LRO keeps many drivers from native XDP"},
		{"rx-gro-hw", "rx-gro-hw", "hardware GRO keeps some drivers from native XDP"},
	} {
		if a.Offloads[o.name] {
			effects, settings = append(effects, o.effect), append(settings, o.option, "off")
		}
	}
	switch {
	case len(effects) > 0:
		return found(Warn, "%s", strings.Join(effects, "; ")).fix("ethtool -K %s %s", word(a.Name), strings.Join(settings, " "))
	case len(a.Offloads) == 0:
		return found(OK, "none reported")
	case a.Offloads["rx-vlan-hw-parse"] && a.driver.Name != "veth": // there it is the peer's offload that hides the tag
		return found(OK, "none interferes: rxvlan strips tags, but the engine tags what is routed through a VLAN device")
	}
	return found(OK, "none of the %d that are on interferes", len(a.Offloads))
}

// programAbove returns a device directly above the interface that has a program, or nil.
func (f *facts) programAbove() *adapter {
	if i := slices.IndexFunc(f.above, func(a *adapter) bool { return a.Program != 0 }); i >= 0 {
		return f.above[i]
	}
	return nil
}

func (f *facts) checkPrograms() Finding {
	if a := f.programAbove(); a != nil {
		return found(Fail, "%s has program %d, and the kernel attaches none below it", a.Name, a.Program).fix("xdptcp doctor --iface %s", word(a.Name))
	}
	mode := "xdpdrv"
	if f.ProgramGeneric {
		mode = "xdpgeneric"
	}
	switch {
	case f.Program == 0:
		return found(OK, "none attached")
	case f.programName == "":
		return found(Fail, "program %d is attached, and only root can tell whether it is a running engine's", f.Program).
			fix("sudo xdptcp doctor --iface %s", word(f.Name))
	}
	return found(Fail, "program %d (%q) is attached, and the engine never replaces one", f.Program, f.programName).
		fix("stop its owner, or if it has none: ip link set dev %s %s off", word(f.Name), mode)
}
