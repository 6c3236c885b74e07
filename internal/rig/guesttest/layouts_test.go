package guesttest

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
)

// longestFrame is for an MTU of 1500 and a VLAN tag.
const longestFrame = 1518

func TestBondsAreServedOnTheirMembers(t *testing.T) {
	for _, bondMode := range []string{"active-backup", "802.3ad"} {
		t.Run(bondMode, func(t *testing.T) {
			each(t, func(t *testing.T, m model) {
				if bondMode != "active-backup" || m != virtioIOMMU {
					long(t)
				}
				n := newNetwork(t)
				first, second := n.cable(m), n.cable(m)
				p := n.hosts(n.bond(bondMode, first, second), 0)
				ping(t, p, "1472")
				wantDoctor(t, p.Server, bestMode(t, m))
				server := relay(t, p)
				wantText(t, "the log", server.log.String(), `members="[nic0 nic1]"`)
				l := startLoad(t, p)

				first.unplug()
				l.survives("the first member's failure")
				verifyFlows(t, p)
				first.plug()
				l.survives("its return")

				// A bond takes the program from a leaving member while that still receives
				// (__bond_release_one), and the kernel would answer those frames with resets.
				n.both("ip link set nic1 down")
				n.both("ip link set nic1 nomaster")
				server.awaitLog("members=[nic0]")
				l.survives("the second member's removal")
				n.both("ip link set nic1 master bond0")
				second.awaitCarrier(true)
				first.unplug()
				l.survives("a failover to the member that was added")
				l.stop()
				verifyFlows(t, p)
				verifyServiceAddress(t, p)
				server.wantSound(bestMode(t, m))
				server.Kill()
			}, igb, virtioIOMMU)
		})
	}
}

// verifyServiceAddress puts an address on a dummy device, where a wildcard must find it.
func verifyServiceAddress(t *testing.T, p *lab.Pair) {
	t.Helper()
	service := netip.MustParseAddr("198.19.0.1")
	run(t, p.Server.Namespace, "ip link add service up type dummy")
	run(t, p.Server.Namespace, "ip address add %s/32 dev service", service)
	run(t, p.Client.Namespace, "ip route add %s via %s", service, p.Server.IPv4)
	eventually(t, "the service address is served", func() bool {
		c, err := p.Client.Dial("tcp", at(service, echoPort))
		return err == nil && enginetest.CheckEcho(c, 16<<10) == nil
	})
}

// GRO runs on the devices below one that has a generic program.
func TestStackedDevicesLoseNothingToGRO(t *testing.T) {
	long(t)
	bond := func(n *network, m model) string { return n.bond("active-backup", n.cable(m), n.cable(m)) }
	for _, c := range []struct {
		name, flags string
		model       model
		stack       func(*network, model) string
	}{
		{"VLAN on igb", "", igb, func(n *network, m model) string { return n.vlan(n.cable(m).name, 7) }},
		{"VLAN on a bond of virtio", "", virtioPlain, func(n *network, m model) string { return n.vlan(bond(n, m), 7) }},
		{"generic bond of igb", "--xdp-mode generic", igb, bond},
	} {
		t.Run(c.name, func(t *testing.T) {
			const size = 4 << 20
			n := newNetwork(t)
			p := n.hosts(c.stack(n, c.model), 7)
			ping(t, p, "1472")
			wantText(t, "the offloads", run(t, n.server, "ethtool -k nic0"), "generic-receive-offload: on")
			hasProgram := func() bool { return strings.Contains(run(t, n.server, "ip link show nic0"), "xdpgeneric") }

			server := serve(t, p.Server, c.flags)
			withGRO := upload(t, p, size)
			m := server.metrics()
			average := m.sum("frame_received_bytes_total") / m.sum("frames_received_total")
			// The old kernel's sockets take no merged packet, so a program below stops GRO.
			if old := oldKernel(t); average > longestFrame == old || hasProgram() != old {
				t.Errorf("frames have %.0f bytes on average, and nic0 has a program: %t", average, hasProgram())
			}
			verifyEcho(t, p, 256<<10)
			run(t, n.server, "ethtool -K nic0 gro off")
			t.Logf("%d bytes took %v with GRO, in frames of %.0f bytes, and %v without", size, withGRO, average, upload(t, p, size))
			server.wantSound(generic).want(0, "drops_total", "layer=ring")
			if server.stop(); hasProgram() {
				t.Error("a program was left on nic0")
			}
		})
	}
}

func TestDialsOnAVLAN(t *testing.T) {
	long(t)
	each(t, func(t *testing.T, m model) {
		n := newNetwork(t)
		p := n.hosts(n.vlan(n.cable(m).name, 7), 7)
		if m == igb { // so the engine sees no tag, and must take it from the route
			wantText(t, "the offloads", run(t, n.server, "ethtool -k nic0"), "rx-vlan-offload: on")
		}
		server := relay(t, p)
		verifyFlows(t, p)
		verifyServiceAddress(t, p)
		server.wantSound(generic)
		server.Kill()

		parent := *p.Server
		parent.Interface = "nic0"
		server = node(t, &parent, "proxy --listen %s --listen %s %s",
			at(parent.IPv4, echoPort), at(parent.IPv6, echoPort), kernelBackends(t, p.Client)).ready()
		verifyFlows(t, p)
		verifyEcho(t, p, 128<<10)
		server.wantSound(bestMode(t, m))
	}, igb, virtioIOMMU)
}
