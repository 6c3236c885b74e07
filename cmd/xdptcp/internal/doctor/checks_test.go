package doctor

import (
	"math"
	"net/netip"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/host/nic"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

func healthy() *facts {
	return &facts{
		Device: nic.Device{Name: "eth0"}, driver: nic.Driver{Name: "ice"}, release: "6.12.9-amd64",
		up: true, addrs: []netip.Addr{netip.MustParseAddr("192.0.2.1")}, mtu: 1500,
		queues: 8, cpus: 8, rss: true,
		Abilities: nic.Abilities{XDPKnown: true, NativeXDP: true, ZeroCopy: true}, maxQueues: 8,
		capabilities: math.MaxUint64, memlock: 8 << 20,
	}
}

func TestEachProblemHasItsFix(t *testing.T) {
	for want, spoil := range map[string]func(*facts){
		"":                                      func(*facts) {},
		"fail kernel: boot Linux 5.15 or later": func(f *facts) { f.release = "5.4.0" },
		"warn interface: ip link set dev eth0 up":      func(f *facts) { f.up = false },
		`warn interface: ip link set dev 'a;'\''b' up`: func(f *facts) { f.up, f.Name = false, "a;'b" },
		"warn interface: ip address add":               func(f *facts) { f.addrs[0] = netip.MustParseAddr("fe80::1") },
		"warn native XDP: use an interface":            func(f *facts) { f.NativeXDP = false },
		"warn queues: ethtool -L eth0 combined 8":      func(f *facts) { f.queues = 2 },
		"warn queues: ethtool -L eth0 combined 4":      func(f *facts) { f.driver.Name = "ena" },
		"warn RSS: ethtool -X eth0 hfunc toeplitz":     func(f *facts) { f.rss = false },
		"fail MTU: ip link set dev eth0 mtu 3498":      func(f *facts) { f.mtu, f.release = 9000, "6.1.0" },
		"warn MTU: ip link set dev eth0 mtu 3498":      func(f *facts) { f.mtu = 9000 },
		"warn offloads: ethtool -K eth0 lro off rxvlan off": func(f *facts) {
			f.Offloads = map[string]bool{"rx-lro": true, "rx-vlan-hw-parse": true, "rx-gro": true}
		},
		"fail privileges: sudo setpriv":                                                         func(f *facts) { f.capabilities &^= 1 << unix.CAP_NET_RAW },
		"fail memlock: sudo prlimit --pid $$ --memlock=58720256":                                func(f *facts) { f.capabilities &^= 1 << unix.CAP_IPC_LOCK },
		"fail XDP programs: stop its owner, or if it has none: ip link set dev eth0 xdpdrv off": func(f *facts) { f.Program = 7 },
	} {
		f := healthy()
		spoil(f)
		r := judge(f)
		var problems []string
		for _, finding := range r.Findings {
			if finding.Level != OK {
				problems = append(problems, string(finding.Level)+" "+finding.Check+": "+finding.Fix)
			}
		}
		if len(problems) != min(len(want), 1) || !strings.HasPrefix(strings.Join(problems, ""), want) || r.CanRun == strings.HasPrefix(want, "fail") {
			t.Errorf("want %q, got %q and CanRun %v", want, problems, r.CanRun)
		}
	}
}

func TestFactsFollowTheKernel(t *testing.T) {
	labtest.Need(t, "ethtool")
	pair := labtest.Pair(t, lab.Options{Queues: 3, MTU: 1400})
	for _, setting := range []string{"on", "off"} {
		if _, err := pair.Server.Run("ethtool", "-K", pair.Server.Interface, "rxvlan", setting); err != nil {
			t.Fatal(err)
		}
		var f *facts
		err := pair.Server.Do(func() (err error) { f, err = gather(pair.Server.Interface); return err })
		if err != nil {
			t.Fatal(err)
		}
		if f.Offloads["rx-vlan-hw-parse"] != (setting == "on") || f.queues != 3 || f.maxQueues != 3 || f.PeerMTU != 1400 ||
			!f.kernelBefore(6, 3) && (!f.NativeXDP || f.ZeroCopy) {
			t.Errorf("with rxvlan %s: %+v", setting, f)
		}
	}
}
