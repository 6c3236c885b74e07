package guesttest

import (
	"strings"
	"testing"
)

// These tests use only the kernel, to tell a fault of the rig from one of xdptcp.

func TestRigCarriesJumboFramesAndRestoresDefaults(t *testing.T) {
	long(t)
	var first string
	for range 2 {
		t.Run("", func(t *testing.T) {
			n := newNetwork(t)
			c := n.cable(virtioPlain)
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
