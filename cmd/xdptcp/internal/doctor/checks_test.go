package doctor

import (
	"fmt"
	"math"
	"net/netip"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/control"
	"github.com/xdptcp/xdptcp/internal/host/nic"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
	"github.com/xdptcp/xdptcp/ring"
)

func healthy() *facts {
	h := &machine{release: "6.12.9-amd64", cpus: 8, possibleCPUs: 8, capabilities: math.MaxUint64, memlock: 8 << 20, openFiles: 1024, sparePorts: 36280}
	a := &adapter{
		machine: h, Device: nic.Device{Name: "eth0", Index: 2, MTU: 1500, Carrier: true, Running: true}, driver: nic.Driver{Name: "ice"},
		Abilities: nic.Abilities{XDPKnown: true, NativeXDP: true, ZeroCopy: true, MultiBuffer: true, ZeroCopyPieces: 8},
		queues:    nic.Queues{RX: 8, TX: 8, MaxRX: 8}, sending: 8, rxRing: 512, txRing: 512, rss: true,
	}
	h.interfaces = []*facts{{adapter: a, addrs: []netip.Addr{netip.MustParseAddr("192.0.2.1")}, lowest: []*adapter{a}}}
	return h.interfaces[0]
}

// change is something about a host that differs from healthy.
type change func(*facts)

func all(changes ...change) change {
	return func(f *facts) {
		for _, c := range changes {
			c(f)
		}
	}
}

// driver has zero-copy, but neither that nor native XDP for frames in pieces.
func driver(name string, mtu int) change {
	return func(f *facts) { f.driver.Name, f.MTU, f.MultiBuffer, f.ZeroCopyPieces = name, mtu, false, 1 }
}

func virtio(v nic.Virtio) change {
	return all(driver("virtio_net", 1500), func(f *facts) { f.virtio = &v })
}

func oldKernel(f *facts) { f.release, f.Abilities = "6.1.0", nic.Abilities{} }

func memlock(bytes uint64) change {
	return func(f *facts) { f.capabilities, f.memlock = f.capabilities&^(1<<unix.CAP_IPC_LOCK), bytes }
}

// stack puts a device of that kind on top of the interface, and examines that.
func stack(kind string) change {
	return func(f *facts) {
		lower, upper := f.adapter, *f.adapter
		upper.Name, upper.Index, upper.Kind, upper.driver.Name = kind+"0", 9, kind, kind
		upper.Program, upper.Abilities = 0, nic.Abilities{}
		switch f.adapter, f.stacked = &upper, true; kind {
		case "bond":
			f.members, f.BondMode = []*adapter{lower}, "802.3ad"
		case "hv_netvsc":
			f.members, f.Abilities = []*adapter{lower, &upper}, nic.Abilities{XDPKnown: true, NativeXDP: true}
		default:
			f.parent = lower
		}
	}
}

func TestEachProblemHasItsFix(t *testing.T) {
	gro := func(f *facts) { f.Offloads = map[string]bool{"rx-gro": true} }
	program := func(f *facts) { f.Program, f.programName = 7, "firewall" }
	for _, c := range []struct {
		want  string
		spoil change
	}{
		{"", all()},
		{"", stack("bond")},
		{"", stack("hv_netvsc")},
		{"", func(f *facts) { f.Offloads = map[string]bool{"rx-vlan-hw-parse": true} }},
		{"", func(f *facts) { f.addrs, f.service = nil, []netip.Prefix{netip.MustParsePrefix("192.0.2.1/32")} }},
		{"", func(f *facts) { f.capabilities, f.running = 0, &running{status: &control.Status{Up: true}} }},
		{"warn engine: read its /readyz", func(f *facts) { f.running = &running{err: control.ErrNoStatus} }},
		{"fail engine: ", func(f *facts) { f.running = &running{status: &control.Status{Problem: "deaf"}} }},
		{"fail kernel: boot Linux 5.15 or later", func(f *facts) { f.release = "5.4.0" }},
		{"warn interface: ip link set dev eth0 up", func(f *facts) { f.Carrier = false }},
		{`warn interface: ip link set dev 'a;'\''b' up`, func(f *facts) { f.Carrier, f.Name = false, "a;'b" }},
		{"warn interface: ip address add", func(f *facts) { f.addrs[0] = netip.MustParseAddr("fe80::1") }},
		{"fail master: serve that instead: --iface bond0", func(f *facts) {
			f.addrs, f.master = nil, &adapter{Device: nic.Device{Name: "bond0", Kind: "bond"}}
		}},
		{"warn master: for each address of eth0: ip rule add from ADDRESS table 5", func(f *facts) {
			f.master = &adapter{Device: nic.Device{Kind: "vrf"}, Abilities: nic.Abilities{VRFTable: 5}}
		}},
		{"warn member: check its cable", all(stack("bond"), func(f *facts) { f.members[0].Carrier = false })},
		{"warn native XDP: use an interface", func(f *facts) { f.NativeXDP = false }},
		{"fail native XDP: use an interface", func(f *facts) { f.NativeXDP, f.cfg.XDPMode = false, engine.XDPNative }},
		{"warn native XDP: ethtool -L eth0 combined 4", driver("ena", 1500)},
		{"warn native XDP: ip link set dev eth0 mtu 3046", driver("igb", 9000)},
		{"warn native XDP: ip link set dev bond0 mtu 3050", all(driver("ixgbe", 9000), stack("bond"))},
		{"warn native XDP: use mode active-backup", all(stack("bond"), func(f *facts) { f.BondMode = "balance-alb" })},
		{"warn native XDP: give --iface eth0,", all(oldKernel, gro, stack("vlan"))},
		{"fail lower device: ethtool -K eth0 gro off; warn native XDP", all(oldKernel, gro, program, stack("vlan"))},
		{"warn lower device: xdptcp doctor --iface eth0; warn native XDP", all(gro, program, stack("vlan"))},
		{"warn zero-copy: give the device iommu_platform=on", virtio(nic.Virtio{RingReset: true, TxNAPI: true})},
		{"warn zero-copy: give the device queue_reset=on", virtio(nic.Virtio{AccessPlatform: true, TxNAPI: true})},
		{"fail zero-copy: give --zero-copy off", virtio(nic.Virtio{AccessPlatform: true, RingReset: true})},
		{"fail zero-copy: give --zero-copy auto", func(f *facts) { f.ZeroCopy, f.cfg.ZeroCopy = false, engine.ZeroCopyOn }},
		{"warn queues: ethtool -L eth0 combined 8", func(f *facts) { f.queues.RX, f.sending = 2, 2 }},
		{"warn RSS: ethtool -X eth0 hfunc toeplitz", all(func(f *facts) { f.rss = false }, stack("bond"))},
		{"warn native XDP: ip link set dev eth0 mtu 3046; fail MTU: ip link set dev eth0 mtu 3046", all(driver("ice", 9000), oldKernel)},
		{"warn offloads: ethtool -K eth0 lro off", func(f *facts) { f.Offloads = map[string]bool{"rx-lro": true, "rx-gro": true} }},
		{"fail privileges: sudo setpriv", func(f *facts) { f.capabilities &^= 1 << unix.CAP_NET_RAW }},
		{"warn memlock: sudo prlimit --pid $$ --memlock=134217728", memlock(64 << 20)},
		{"warn zero-copy: sudo prlimit --pid $$ --memlock=134217728; fail memlock", memlock(1 << 20)},
		{"warn dial ports: sudo prlimit --pid $$ --nofile", func(f *facts) { f.sparePorts, f.kernelPorts = 0, 64512 }},
		{"warn dial ports: take some ports out", func(f *facts) { f.sparePorts = 0 }},
		{"fail XDP programs: stop its owner, or if it has none: ip link set dev eth0 xdpdrv off", program},
		{"fail XDP programs: xdptcp doctor --iface v", func(f *facts) { f.above = []*adapter{{Device: nic.Device{Name: "v", Program: 7}}} }},
	} {
		f := healthy()
		c.spoil(f)
		r := judge(f.machine)
		var problems []string
		for _, finding := range r.Findings {
			if finding.Level != OK {
				problems = append(problems, string(finding.Level)+" "+finding.Check+": "+finding.Fix)
			}
		}
		if len(problems) != min(len(c.want), 1+strings.Count(c.want, "; ")) || !strings.HasPrefix(strings.Join(problems, "; "), c.want) ||
			r.CanRun == strings.Contains(c.want, "fail ") {
			t.Errorf("want %q, got %q and CanRun %v", c.want, problems, r.CanRun)
		}
	}
}

func TestModeFollowsTheDriver(t *testing.T) {
	const zeroCopy, copying, generic = "native XDP, zero-copy", "native XDP, copying", "generic XDP, copying"
	const least = 8 * (512 + 512 + 80) << 12
	pieces := func(f *facts) { f.MultiBuffer = true }
	fewQueues := func(f *facts) { f.queues.MaxRX = 16 }
	fullVirtio := virtio(nic.Virtio{AccessPlatform: true, RingReset: true, TxNAPI: true})
	for i, c := range []struct {
		want string
		host change
	}{
		{zeroCopy, func(f *facts) { f.MTU = 9000 }},
		{zeroCopy, driver("igb", 3046)}, {generic, driver("igb", 3047)},
		{zeroCopy, driver("ixgbe", 3050)}, {generic, driver("ixgbe", 3051)},
		{zeroCopy, driver("igc", 1500)}, {generic, driver("igc", 1501)},
		{zeroCopy, all(driver("gve", 1460), fewQueues)}, {generic, all(driver("gve", 8896), fewQueues)},
		{generic, all(driver("ena", 9001), fewQueues)},
		{zeroCopy, all(driver("mlx5_core", 3498), pieces)}, {copying, all(driver("mlx5_core", 3499), pieces)},
		{generic, all(driver("mlx5_core", 1500), func(f *facts) { f.Offloads = map[string]bool{"rx-lro": true} })},
		{zeroCopy + "; 8 workers on 16 queues", all(fullVirtio, fewQueues)},
		{copying, all(fullVirtio, pieces, func(f *facts) { f.MTU = 9000 })},
		{copying, virtio(nic.Virtio{RingReset: true})},
		{zeroCopy, memlock(least)}, {copying, memlock(least - 1)},
		{copying + " (zero-copy is turned off)", func(f *facts) { f.cfg.ZeroCopy = engine.ZeroCopyOff }},
		{generic, func(f *facts) { f.cfg.XDPMode = engine.XDPGeneric }},
		{zeroCopy + "; 8 workers on 8 queues of eth0", stack("bond")},
		{copying, stack("hv_netvsc")}, {generic, stack("macvlan")},
		{zeroCopy, oldKernel}, {copying, all(driver("igb", 1500), oldKernel)},
		{"native or generic XDP, with or without zero-copy", all(driver("nfp", 1500), oldKernel)},
	} {
		f := healthy()
		if c.host(f); !strings.HasPrefix(judge(f.machine).Interfaces[0].mode(), c.want) {
			t.Errorf("case %d, %s with MTU %d: got %q, want %q", i, f.driver.Name, f.MTU, judge(f.machine).Interfaces[0].mode(), c.want)
		}
	}
}

// A socket that may lock nothing fails with its need, before it is bound.
func TestMemoryIsWhatRingAsksFor(t *testing.T) {
	h := labtest.Pair(t, lab.Options{}).Server
	check := func(cfg ring.Config, want int) {
		t.Helper()
		cfg.Ifindex, cfg.MaxLocked = h.Index, 1
		err := h.Do(func() error { _, err := ring.Open(cfg); return err })
		if !strings.Contains(fmt.Sprint(err), fmt.Sprintf("at least %d KiB", want>>10)) {
			t.Errorf("%+v: the doctor says %d KiB, and ring: %v", cfg, want>>10, err)
		}
	}
	for maxFrame, size := range map[int]int{1522: 2048, smallChunkFrame: 2048, smallChunkFrame + 1: 1024, 9022: 1024} {
		check(ring.Config{Copy: true, MaxFrame: maxFrame}, copyMemory(maxFrame).least)
		check(ring.Config{Copy: true, MaxFrame: maxFrame, RingSize: size}, copyMemory(maxFrame).usual)
	}
	for _, c := range []struct{ rx, tx, size int }{{0, 0, 1024}, {256, 256, 2048}, {4096, 0, 2048}, {512, 4096, 2048}} {
		want := zeroCopyMemory(c.rx, c.tx)
		check(ring.Config{ZeroCopy: true, DeviceRing: c.rx, DeviceTxRing: c.tx}, want.least)
		check(ring.Config{ZeroCopy: true, DeviceRing: c.rx, DeviceTxRing: c.tx, RingSize: c.size}, want.usual)
	}
}

func TestFactsFollowTheKernel(t *testing.T) {
	labtest.Need(t, "ethtool")
	pair := labtest.Pair(t, lab.Options{Queues: 3, MTU: 1400})
	for _, setting := range []string{"on", "off"} {
		if _, err := pair.Server.Run("ethtool", "-K", pair.Server.Interface, "rxvlan", setting); err != nil {
			t.Fatal(err)
		}
		var h *machine
		err := pair.Server.Do(func() (err error) { h, err = gather(engine.Config{Interface: pair.Server.Interface}); return err })
		if err != nil {
			t.Fatal(err)
		}
		if f := h.interfaces[0]; f.Offloads["rx-vlan-hw-parse"] != (setting == "on") || f.queues.RX != 3 || f.queues.MaxRX != 3 || f.PeerMTU != 1400 ||
			!f.kernelBefore(6, 3) && (!f.NativeXDP || f.ZeroCopy) {
			t.Errorf("with rxvlan %s: %+v", setting, f)
		}
	}
}
