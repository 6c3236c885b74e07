package doctor

import (
	"net/netip"
	"slices"
)

// The checks of the devices above and below an interface.

func (f *facts) checkMaster() Finding {
	m := f.master
	if m.Kind == "vrf" {
		return found(Warn, "%s is a VRF, and the engine routes as a socket outside any VRF does, so it does not see table %d", m.Name, m.VRFTable).
			fix("for each address of %s: ip rule add from ADDRESS table %d", word(f.Name), m.VRFTable)
	}
	level := Fail
	if slices.ContainsFunc(f.addrs, netip.Addr.IsGlobalUnicast) || f.running != nil {
		level = Warn
	}
	return found(level, "this is a member of %s, which has the addresses and routes", m.Name).fix("serve that instead: --iface %s", word(m.Name))
}

func (f *facts) checkMember(a *adapter) Finding {
	state := "active"
	switch {
	case !a.Up():
		state = "down"
	case a.Standby:
		state = "on standby"
	}
	mode := "the program runs above it"
	if f.delegates() {
		mode = "mode unknown"
		if a.driverNative(f).answer == yes {
			mode = "native XDP" + [...]string{yes: ", zero-copy", no: ", copying"}[f.zeroCopyOn(a).answer]
		}
	}
	finding := found(OK, "%s: %s, %s, %s, %s", a.Name, a.driver.Name, count(a.queues.RX, "queue"), state, mode)
	if !a.Up() {
		finding.Level, finding.Fix = Warn, "check its cable, or: ip link set dev "+word(a.Name)+" up"
	}
	return finding
}

// lowerDevices returns those whose frames pass through the kernel before the program.
func (f *facts) lowerDevices() []*adapter {
	if !f.stacked || f.delegates() {
		return nil
	}
	return f.lowest
}

func (f *facts) checkLower(a *adapter) Finding {
	hidden, merges := a.Index == f.Index, a.Offloads["rx-gro"] && !a.ProgramGeneric
	switch {
	case hidden && !f.hasMultiBuffer():
		return found(Warn, "none in this namespace; before Linux 6.6 the packets that GRO merges on one elsewhere are dropped").
			fix("there: ethtool -K LOWER gro off")
	case hidden:
		return found(OK, "none in this namespace")
	case merges && !f.hasMultiBuffer() && a.Program != 0:
		return found(Fail, "%s: before Linux 6.6 the packets that GRO merges are dropped, and program %d keeps the engine from suspending it", a.Name, a.Program).
			fix("ethtool -K %s gro off", word(a.Name))
	case a.Program != 0:
		return found(Warn, "%s: program %d sees every frame first, and may keep it from the engine", a.Name, a.Program).
			fix("xdptcp doctor --iface %s", word(a.Name))
	case merges && !f.hasMultiBuffer():
		return found(OK, "%s: %s; before Linux 6.6 the engine suspends its GRO, with a program that steers nothing", a.Name, a.driver.Name)
	case merges:
		return found(OK, "%s: %s; the engine takes the packets that its GRO merges", a.Name, a.driver.Name)
	}
	return found(OK, "%s: %s, without GRO", a.Name, a.driver.Name)
}

// checkStackedQueues looks at the queues of the interface itself, which are fixed
// when it is made.
func (f *facts) checkStackedQueues() Finding {
	below := slices.MaxFunc(f.lowest, func(a, b *adapter) int { return a.sending - b.sending }).sending
	if better := min(below, f.cpus); f.sending < better {
		finding := found(Warn, "%d, so only that many of %d CPUs can have a worker", f.sending, f.cpus)
		if f.queues.MaxRX > f.sending {
			return finding.fix("%s", f.queueCommand(min(better, f.queues.MaxRX)))
		}
		return finding.fix("make it anew: ip link add name %s numtxqueues %d numrxqueues %[2]d ...", word(f.Name), better)
	}
	return found(OK, "%d of its own", f.queues.RX)
}
