package guesttest

import (
	"strings"
	"testing"

	"github.com/xdptcp/xdptcp/internal/rig/lab"
)

// These tests use only the kernel, to tell a fault of the rig from one of xdptcp.

// ping waits until an unfragmented packet with size bytes of data is answered.
func ping(t *testing.T, p *lab.Pair, size string) {
	t.Helper()
	eventually(t, "a ping is answered", func() bool {
		_, err := p.Client.Run("ping", "-c1", "-W1", "-Mdo", "-s", size, p.Server.IPv4.String())
		return err == nil
	})
}

func TestRigCarriesJumboFramesAndRestoresDefaults(t *testing.T) {
	long(t)
	each(t, func(t *testing.T, m model) {
		var first string
		for range 2 {
			t.Run("", func(t *testing.T) {
				n := newNetwork(t)
				c := n.cable(m)
				settings := run(t, n.server, "ethtool -l nic0") + run(t, n.server, "ethtool -k nic0")
				if first == "" {
					first = settings
				}
				if settings != first || !strings.Contains(run(t, n.server, "ip link show nic0"), "mtu 1500") {
					t.Errorf("the MTU or these settings were left behind:\n%s\nwant:\n%s", settings, first)
				}
				n.both("ip link set nic0 mtu 9000")
				n.both("ethtool -L nic0 combined 1")
				n.both("ethtool -K nic0 gro off")
				ping(t, n.hosts(c.name, 0), "8972")
			})
		}
	}, igb, virtioIOMMU, virtioPlain)
}

func TestRigBondsFailOver(t *testing.T) {
	long(t)
	for _, mode := range []string{"active-backup", "802.3ad"} {
		t.Run(mode, func(t *testing.T) {
			each(t, func(t *testing.T, m model) {
				n := newNetwork(t)
				first, second := n.cable(m), n.cable(m)
				bond := n.bond(mode, first, second)
				p := n.hosts(n.vlan(bond, 7), 7)
				if mode == "802.3ad" {
					eventually(t, "LACP has joined both members", func() bool {
						return strings.Count(run(t, n.server, "ip -d link show master %s", bond), "collecting,distributing") == 4
					})
				}
				ping(t, p, "1472")
				first.unplug()
				ping(t, p, "1472")
				first.plug()
				second.unplug()
				ping(t, p, "1472")
			}, igb, virtioIOMMU)
		})
	}
}

func TestRigHasVirtualDevices(t *testing.T) {
	long(t)
	n := newNetwork(t)
	for _, kind := range []string{"dummy", "bridge", "veth"} {
		run(t, n.server, "ip link add %s9 type %[1]s", kind)
	}
	run(t, n.server, "ip link add link dummy9 type ipvlan")
	run(t, n.server, "ip link add link veth9 type macvlan")
}
