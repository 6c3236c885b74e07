package doctor

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/host/nic"
)

type answer uint8

const (
	unknown answer = iota
	no
	yes
)

// forecast says whether the engine will get a mode, and if not, why.
type forecast struct {
	answer answer
	why    string
	Finding
}

func refused(why, fix string) forecast { return forecast{no, why, Finding{Fix: fix}} }

func (c forecast) says(level Level, format string, args ...any) forecast {
	c.Level, c.Detail = level, fmt.Sprintf(format, args...)
	return c
}

func (c forecast) uncertain() forecast {
	return c.says(OK, "unknown, as %s: the engine logs its mode at the start", cmp.Or(c.why, "drivers declare nothing before Linux 6.3"))
}

// forAll returns the first refusal among the devices, or else any doubt.
func (f *facts) forAll(devices []*adapter, ask func(*adapter) forecast) forecast {
	all := forecast{answer: yes}
	for _, a := range devices {
		switch c := ask(a); c.answer {
		case no:
			if a.Index != f.Index {
				c.why = "on " + a.Name + ", " + c.why
			}
			return c
		case unknown:
			all = c
		}
	}
	return all
}

func (f *facts) handsOn() bool { return nic.Delegates(&f.Device, f.driver.Name) }

// delegates reports whether the members will be served in the interface's place.
func (f *facts) delegates() bool { return f.handsOn() && f.native().answer != no }

// carriers returns the devices that will have sockets.
func (f *facts) carriers() []*adapter {
	if f.delegates() {
		return f.members
	}
	return []*adapter{f.adapter}
}

func (f *facts) inPieces() bool {
	return f.needsMultiBuffer() || f.native().answer == yes && slices.ContainsFunc(f.carriers(), (*adapter).splitsFrames)
}

// queuesOf returns the queues that a carrier will have once the program is attached.
func (f *facts) queuesOf(a *adapter) int {
	if f.native().answer == no {
		return a.queues.RX
	}
	return a.queues.RX + a.addedQueues()
}

// workers returns how many the interface has queues for.
func (f *facts) workers() int {
	n := min(f.cpus, f.sending)
	if f.native().answer == no { // frames keep the number of the queue that they arrived on
		n = min(n, slices.MaxFunc(f.lowest, func(a, b *adapter) int { return a.sending - b.sending }).sending)
	}
	for _, a := range f.carriers() {
		n = min(n, a.sending)
	}
	return n
}

func (f *facts) native() forecast {
	if f.cfg.XDPMode == engine.XDPGeneric {
		return refused("", "").says(OK, "not used, as generic mode is asked for")
	}
	switch c := f.canBeNative(); {
	case c.answer == unknown:
		return c.uncertain()
	case c.answer == yes && f.handsOn():
		return c.says(OK, "supported, on the members")
	case c.answer == yes:
		return c.says(OK, "supported")
	case f.cfg.XDPMode == engine.XDPNative:
		return c.says(Fail, "%s, and generic mode is ruled out", c.why)
	default:
		return c.says(Warn, "%s, so the slower generic mode will be used", c.why)
	}
}

func (f *facts) canBeNative() forecast {
	switch {
	case f.Kind == "bond" && !slices.Contains([]string{"balance-rr", "active-backup", "balance-xor", "802.3ad"}, f.BondMode):
		return refused("a bond in mode "+f.BondMode+" has none", "use mode active-backup or 802.3ad")
	case f.BondHash == "vlan+srcmac" && (f.BondMode == "802.3ad" || f.BondMode == "balance-xor"):
		return refused("a bond that hashes by vlan+srcmac has none", fmt.Sprintf("ip link set dev %s type bond xmit_hash_policy layer3+4", word(f.Name)))
	case f.handsOn():
		return f.forAll(f.members, func(a *adapter) forecast {
			if a.Program != 0 && f.Kind == "bond" {
				return refused(fmt.Sprintf("program %d is attached", a.Program), "xdptcp doctor --iface "+word(a.Name))
			}
			return a.driverNative(f)
		})
	case f.Kind == "vlan" && f.parent != nil:
		return refused("a VLAN has none", fmt.Sprintf(
			"give --iface %s, which keeps its own mode for routes through its VLANs, and give listeners the VLAN's addresses", word(f.parent.Name)))
	case f.stacked:
		return refused(fmt.Sprintf("a %s device has none", f.Kind), "put the addresses on a NIC or a bond, and serve that")
	}
	return f.driverNative(f)
}

func (f *facts) zeroCopy() forecast {
	c := f.forAll(f.carriers(), f.zeroCopyOn)
	stalls := func(a *adapter) bool { return a.virtio != nil && !a.virtio.TxNAPI && f.zeroCopyOn(a).answer == yes }
	if i := slices.IndexFunc(f.carriers(), stalls); i >= 0 {
		name := f.carriers()[i].Name
		c.Fix = fmt.Sprintf("give --zero-copy off, or with the link down: ethtool -C %s tx-frames 1", word(name))
		return c.says(Fail, "%s would accept it and then send nothing, as its TX NAPI is off", name)
	}
	switch {
	case f.cfg.ZeroCopy == engine.ZeroCopyOff:
		c = refused("zero-copy is turned off", "")
	case f.native().answer == no:
		c = refused("generic XDP always copies; as for native XDP, "+f.native().why, "")
	case len(f.carriers()) == 0:
		return forecast{why: "there is no member yet"}.uncertain()
	}
	switch {
	case c.answer == unknown:
		return c.uncertain()
	case c.answer == yes:
		return c.says(OK, "supported")
	case f.cfg.ZeroCopy == engine.ZeroCopyOn:
		c.Fix = cmp.Or(c.Fix, "give --zero-copy auto")
		return c.says(Fail, "%s, and copy mode is ruled out", c.why)
	case c.Fix != "":
		return c.says(Warn, "%s: the kernel will copy each frame", c.why)
	}
	return c.says(OK, "%s: the kernel will copy each frame", c.why)
}

// wantsZeroCopy is the forecast for a carrier if there is memory enough.
func (f *facts) wantsZeroCopy(a *adapter) forecast {
	if f.cfg.ZeroCopy == engine.ZeroCopyOff || f.native().answer == no {
		return refused("", "")
	}
	return a.driverZeroCopy(f)
}

func (f *facts) zeroCopyOn(a *adapter) forecast {
	c := f.wantsZeroCopy(a)
	if need, share := zeroCopyMemory(a.rxRing, a.txRing).least, f.lockedShare(); c.answer != no && share != 0 && share < need {
		return refused(fmt.Sprintf("it locks at least %d KiB for each queue, whose share of the memlock limit is %d KiB", need>>10, share>>10),
			f.memlockCommand())
	}
	return c
}

// mode describes the interface in a line.
func (i *Interface) mode() string {
	text := cmp.Or(i.XDPMode, "native or generic") + " XDP"
	switch {
	case i.ZeroCopy == nil:
		text += ", with or without zero-copy"
	case *i.ZeroCopy:
		text += ", zero-copy"
	default:
		text += fmt.Sprintf(", copying (%s)", i.CopyReason)
	}
	if i.Workers > 0 {
		text += fmt.Sprintf("; %s on %s", count(i.Workers, "worker"), count(i.Queues, "queue"))
	}
	if len(i.Members) > 0 {
		text += " of " + strings.Join(i.Members, ", ")
	}
	return text
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}
