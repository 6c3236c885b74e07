package guesttest

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
	"github.com/xdptcp/xdptcp/ring"
)

// model is a kind of NIC. The guest has two cables of each, with a NIC at both ends.
type model struct {
	name, driver string
	firstCable   int // in the order that scripts/test-vm gives
}

const cablesPerModel = 2

var (
	igb         = model{"igb", "igb", 0}
	virtioIOMMU = model{"virtio-iommu", "virtio-pci", 2} // iommu_platform=on, which zero-copy needs
	virtioPlain = model{"virtio-plain", "virtio-pci", 4}
)

// each runs a subtest for each model.
func each(t *testing.T, test func(*testing.T, model), models ...model) {
	for _, m := range models {
		t.Run(m.name, func(t *testing.T) { test(t, m) })
	}
}

// network is two namespaces that a test joins with cables. The test fails if
// the kernel reports a fault before they have been taken apart.
type network struct {
	t              *testing.T
	server, client *lab.Namespace
	cables         []*cable
}

// cable joins two NICs, which have the same name in their namespaces.
type cable struct {
	*network
	name  string
	model model
	nics  [2]nic // the server's and the client's
}

// nic is a number that scripts/vm-boot gave.
type nic int

func newNetwork(t *testing.T) *network {
	t.Helper()
	needGuest(t)
	watchKernel(t)
	n := &network{t: t, server: labtest.Namespace(t), client: labtest.Namespace(t)}
	t.Cleanup(n.removeNICs)
	return n
}

// pair returns two hosts on one cable, addressed like any [lab.Pair] and ready for traffic.
func pair(t *testing.T, m model) *lab.Pair {
	t.Helper()
	n := newNetwork(t)
	return n.hosts(n.cable(m).name, 0)
}

// cable adds a NIC to each namespace, named nic0 for the first cable, then nic1
// and so on. Their drivers have just found them, so they are down and every
// setting has its default.
func (n *network) cable(m model) *cable {
	n.t.Helper()
	used := 0
	for _, c := range n.cables {
		if c.model == m {
			used++
		}
	}
	if used == cablesPerModel {
		n.t.Fatalf("the guest has only %d cables for %s", cablesPerModel, m.name)
	}
	first := nic(2 * (m.firstCable + used))
	c := &cable{n, fmt.Sprint("nic", len(n.cables)), m, [2]nic{first, first + 1}}
	for end, ns := range n.ends() {
		if err := c.nics[end].tell(m.driver, "bind"); err != nil {
			n.t.Fatalf("%v; does another test have the NIC?", err)
		}
		if end == 0 {
			n.cables = append(n.cables, c)
		}
		c.nics[end].move(n.t, ns, c.name)
	}
	return c
}

func (n *network) ends() [2]*lab.Namespace { return [2]*lab.Namespace{n.server, n.client} }

// both runs a command in both namespaces.
func (n *network) both(format string, args ...any) {
	n.t.Helper()
	for _, ns := range n.ends() {
		run(n.t, ns, format, args...)
	}
}

// hosts gives the interfaces of that name, which has no dot, the addresses 1
// and 2 in a subnet, and waits until they are up.
func (n *network) hosts(name string, subnet byte) *lab.Pair {
	n.t.Helper()
	server, err := n.server.Host(name, subnet, 1)
	must(n.t, err)
	client, err := n.client.Host(name, subnet, 2)
	must(n.t, err)
	for _, ns := range n.ends() {
		awaitCarrier(n.t, ns, name, true)
	}
	must(n.t, server.WaitReady())
	must(n.t, client.WaitReady())
	return &lab.Pair{Server: server, Client: client}
}

// bond makes bond0 of the cables at both ends, in a mode such as active-backup
// or 802.3ad. Call hosts next. In active-backup, both ends prefer the first cable.
func (n *network) bond(mode string, members ...*cable) string {
	n.t.Helper()
	const name = "bond0"
	options := ""
	if mode == "802.3ad" {
		options = "lacp_rate fast xmit_hash_policy layer3+4"
	}
	n.both("ip link add %s type bond mode %s miimon 100 %s", name, mode, options)
	for _, c := range members {
		if c.model.driver == virtioPlain.driver { // it knows no speed, and LACP needs one
			n.both("ethtool -s %s speed 1000 duplex full", c.name)
		}
		n.both("ip link set %s master %s", c.name, name)
	}
	if mode == "active-backup" {
		n.both("ip link set %s type bond primary %s", name, members[0].name)
	}
	for _, c := range members {
		c.awaitCarrier(true)
	}
	return name
}

// vlan adds a VLAN on the interfaces of that name at both ends. Call hosts next.
func (n *network) vlan(lower string, id int) string {
	n.t.Helper()
	name := fmt.Sprint("vlan", id)
	n.both("ip link set %s up", lower)
	n.both("ip link add %s link %s type vlan id %d", name, lower, id)
	return name
}

// removeNICs takes the drivers away.
func (n *network) removeNICs() {
	for _, c := range n.cables {
		for end, nic := range c.nics {
			if err := n.ends()[end].Do(func() error { return awaitRelease(c.name) }); err != nil {
				n.t.Error(err)
			}
			if err := nic.tell(c.model.driver, "unbind"); err != nil {
				n.t.Error(err)
			}
			nic.setPlug(n.t, "on")
		}
	}
}

// awaitRelease waits until the kernel has taken closed sockets' memory from a NIC,
// which it does from a work queue. Its faults in that then count against this test,
// and it would warn of igb's removal in the meantime.
func awaitRelease(name string) error {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return nil // the test has failed before it had the NIC
	}
	for queue := range link.Attrs().NumRxQueues {
		s, err := ring.Open(ring.Config{Ifindex: link.Attrs().Index, Queue: queue, Copy: true, RingSize: 64})
		if errors.Is(err, unix.EBUSY) {
			return err
		} else if err != nil { // it is down, or has no more queues in use
			break
		}
		s.Close()
	}
	return nil
}

// unplug takes the carrier from both ends, which stay up, and waits until they notice.
func (c *cable) unplug() {
	c.t.Helper()
	for _, nic := range c.nics {
		nic.setPlug(c.t, "off")
	}
	c.awaitCarrier(false)
}

// plug undoes unplug.
func (c *cable) plug() {
	c.t.Helper()
	for _, nic := range c.nics {
		nic.setPlug(c.t, "on")
	}
	c.awaitCarrier(true)
}

func (c *cable) awaitCarrier(want bool) {
	c.t.Helper()
	for _, ns := range c.ends() {
		awaitCarrier(c.t, ns, c.name, want)
	}
}

func awaitCarrier(t *testing.T, ns *lab.Namespace, name string, want bool) {
	t.Helper()
	eventually(t, fmt.Sprintf("the carrier of %s is %t", name, want), func() bool {
		link, err := ns.Netlink.LinkByName(name)
		must(t, err)
		return link.Attrs().RawFlags&unix.IFF_RUNNING != 0 == want
	})
}

func (n nic) pciAddress() string { return fmt.Sprintf("0000:00:%02x.0", 2+int(n%8*2+n/8)) }

func (n nic) tell(driver, action string) error {
	return os.WriteFile(filepath.Join("/sys/bus/pci/drivers", driver, action), []byte(n.pciAddress()), 0)
}

func (n nic) setPlug(t *testing.T, state string) {
	t.Helper()
	must(t, os.WriteFile("/dev/ttyS1", fmt.Appendln(nil, n, state), 0))
}

func (n nic) move(t *testing.T, to *lab.Namespace, name string) {
	t.Helper()
	device := "/sys/bus/pci/devices/" + n.pciAddress()
	direct, _ := filepath.Glob(device + "/net/*")
	nested, _ := filepath.Glob(device + "/virtio*/net/*")
	found := slices.Concat(direct, nested)
	if len(found) != 1 {
		t.Fatalf("%s has the interfaces %q, want one", device, found)
	}
	link, err := netlink.LinkByName(filepath.Base(found[0]))
	must(t, err)
	must(t, netlink.LinkSetName(link, name))
	must(t, netlink.LinkSetNsFd(link, to.Fd()))
}
