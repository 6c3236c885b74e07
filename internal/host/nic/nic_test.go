package nic

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/host"
	"github.com/xdptcp/xdptcp/internal/host/namespace"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// fixture is an inventory of the server's end of a pair.
type fixture struct {
	*Inventory
	t      *testing.T
	server *lab.Host
}

func newFixture(t *testing.T) *fixture {
	labtest.Need(t, "ip")
	f := &fixture{t: t, server: labtest.Pair(t, lab.Options{Queues: 3}).Server}
	check(t, f.server.Do(func() error {
		ns, err := namespace.Current()
		if err == nil {
			t.Cleanup(ns.Close)
			f.Inventory, err = Open(ns)
		}
		return err
	}))
	t.Cleanup(f.Close)
	return f
}

func (f *fixture) run(commands ...string) {
	f.t.Helper()
	for _, command := range commands {
		words := strings.Fields(command)
		_, err := f.server.Run(words[0], words[1:]...)
		check(f.t, err)
	}
}

func (f *fixture) find(name string) (List, *Device) {
	f.t.Helper()
	list, err := f.List()
	check(f.t, err)
	d, err := list.Find(name)
	check(f.t, err)
	return list, &d
}

func TestVethFacts(t *testing.T) {
	labtest.Need(t, "ethtool")
	f := newFixture(t)
	list, d := f.find("server0")
	rss, _ := f.RSS(d)
	if r := f.Driver(d); r.Name != "veth" || !r.Virtual || r.TxChecksum || r.NodeCPUs != nil || rss != nil || !d.Up() || list.Stacked(d) {
		t.Errorf("got %+v and %+v", d, r)
	}
	f.run("ethtool -L server0 tx 2")
	if q, sending := f.Queues(d), f.SendingQueues(d); q != (Queues{RX: 3, TX: 2, MaxRX: 3}) || sending != 2 {
		t.Errorf("%+v, of which %d send", q, sending)
	}
	f.run("ip link set server0 down", "ip link set server0 name renamed0", "ethtool -L renamed0 rx 1")
	if q, sending := f.Queues(d), f.SendingQueues(d); q.RX != 1 || sending != 1 {
		t.Errorf("renamed and down: %+v, of which %d send", q, sending)
	}

	// Linux 6.8 added the attribute, and TX metadata with it.
	var name unix.Utsname
	var major, minor int
	check(t, unix.Uname(&name))
	_, err := fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &major, &minor)
	check(t, err)
	check(t, f.server.Do(func() error {
		if _, known := netdevFeatures(d.Index, netdevAttrXSKFeatures); !known && (major > 6 || major == 6 && minor >= 8) {
			return errors.New("the AF_XDP features could not be read")
		}
		return nil
	}))
}

func names(l List) (names []string) {
	for _, d := range l {
		if d.Standby {
			d.Name = "(" + d.Name + ")"
		}
		names = append(names, d.Name)
	}
	return names
}

func TestStackedDevices(t *testing.T) {
	f := newFixture(t)
	changes := make(chan struct{}, 100)
	stop, err := f.Watch(func() { changes <- struct{}{} })
	check(t, err)
	defer stop()
	f.run("ip link add bridge0 numrxqueues 5 type bridge", "ip link property add dev bridge0 altname other-name",
		"ip link set server0 master bridge0", "ip link add top0 link bridge0 type macvlan")
	<-changes
	if _, d := f.find("other-name"); d.Name != "bridge0" || f.Queues(d).RX != 5 {
		t.Errorf("%s has %+v, want bridge0 with 5", d.Name, f.Queues(d))
	}
	if list, d := f.find("top0"); !list.Stacked(d) || !slices.Equal(names(list.Lowest(d)), []string{"server0"}) {
		t.Errorf("below the macvlan is %v", names(list.Lowest(d)))
	}
}

func TestCarriersOfANativeProgram(t *testing.T) {
	up := func(index int, name, kind string, master int) Device {
		return Device{Index: index, Name: name, Kind: kind, Master: master, Carrier: true, Running: true}
	}
	list := List{
		up(1, "bond0", "bond", 0), up(2, "active", "device", 1), up(3, "backup", "device", 1), up(4, "unplugged", "device", 1),
		up(5, "synthetic", "device", 0), up(6, "vf", "device", 5), up(7, "bridge0", "bridge", 0), up(8, "port", "device", 7),
	}
	list[2].Standby, list[3].Carrier = true, false
	want := func(index int, driver, carriers string) {
		t.Helper()
		d, _ := list.At(index)
		if got := strings.Join(names(list.Carriers(&d, driver)), " "); got != carriers {
			t.Errorf("%s: got %s, want %s", d.Name, got, carriers)
		}
	}
	want(1, "bonding", "active (backup) (unplugged)")
	want(7, "bridge", "bridge0")
	want(5, "hv_netvsc", "vf (synthetic)")
	list[5].Running = false
	want(5, "hv_netvsc", "(vf) synthetic")
	list[5].Master = 0
	want(5, "hv_netvsc", "synthetic")
}

func TestFindNamesTheCandidates(t *testing.T) {
	list := List{{Name: "lo"}, {Name: "eth0", Ethernet: true}}
	for _, c := range []struct {
		list       List
		name, want string
	}{
		{list, "eth\n9", `"eth\n9": no such device; choose one of "eth0"`},
		{list, "", "no such device"},
		{list, "lo", `not Ethernet; choose one of "eth0"`},
		{list[:1], "eth9", "no Ethernet interface"},
	} {
		if _, err := c.list.Find(c.name); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q: got %v, want %q", c.name, err, c.want)
		}
	}
}

func TestNodeCPUs(t *testing.T) {
	devices := t.TempDir()
	for bus, node := range map[string]string{"0000:01:00.0": "1\n", "0000:02:00.0": "-1\n"} {
		check(t, os.Mkdir(filepath.Join(devices, bus), 0o700))
		check(t, os.WriteFile(filepath.Join(devices, bus, "numa_node"), []byte(node), 0o600))
		check(t, os.WriteFile(filepath.Join(devices, bus, "local_cpulist"), []byte("4-5,12\n"), 0o600))
	}
	for bus, want := range map[string][]int{"0000:01:00.0": {4, 5, 12}, "0000:02:00.0": nil, "tap": nil, "": nil} {
		if got := nodeCPUs(devices, bus); !slices.Equal(got, want) {
			t.Errorf("%q: %v, want %v", bus, got, want)
		}
	}
}

func TestDefaultCPUs(t *testing.T) {
	allowed, err := host.AllowedCPUs()
	if err != nil || len(allowed) != runtime.NumCPU() {
		t.Fatalf("allowed %v, %v; the runtime counts %d", allowed, err, runtime.NumCPU())
	}
	last := allowed[len(allowed)-1]
	for _, c := range []struct{ node, want []int }{{nil, allowed}, {[]int{last + 1}, allowed}, {[]int{last, last + 1}, []int{last}}} {
		if got, err := (&Driver{NodeCPUs: c.node}).DefaultCPUs(); err != nil || !slices.Equal(got, c.want) {
			t.Errorf("node %v: %v, %v; want %v", c.node, got, err, c.want)
		}
	}
}
