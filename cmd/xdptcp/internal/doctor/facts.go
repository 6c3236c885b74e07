package doctor

import (
	"fmt"
	"net/netip"
	"regexp"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/control"
	"github.com/xdptcp/xdptcp/internal/host/namespace"
	"github.com/xdptcp/xdptcp/internal/host/nic"
	"github.com/xdptcp/xdptcp/internal/host/routing"
	"github.com/xdptcp/xdptcp/ring"
)

// facts are all that the checks go by. What could not be learnt is zero.
type facts struct {
	nic.Device
	nic.Abilities
	driver       nic.Driver
	maxQueues    int
	release      string
	up           bool
	addrs        []netip.Addr
	mtu          int
	queues, cpus int
	rss          bool
	enginePID    int
	capabilities uint64
	memlock      uint64
}

func (f *facts) maxFrame() int          { return f.mtu + 14 + 2*4 } // Ethernet and two VLAN tags
func (f *facts) needsMultiBuffer() bool { return ring.NeedsMultiBuffer(f.maxFrame()) }

func (f *facts) has(capability int) bool { return f.capabilities&(1<<capability) != 0 }

func (f *facts) kernelBefore(major, minor int) bool {
	var ourMajor, ourMinor int
	_, _ = fmt.Sscanf(f.release, "%d.%d", &ourMajor, &ourMinor)
	return ourMajor < major || ourMajor == major && ourMinor < minor
}

var plainWord = regexp.MustCompile(`^[\w./:@-]+$`)

// word quotes text for a shell.
func word(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}

func gather(name string) (*facts, error) {
	ns, err := namespace.Current()
	if err != nil {
		return nil, err
	}
	defer ns.Close()
	inventory, err := nic.Open(ns)
	if err != nil {
		return nil, err
	}
	defer inventory.Close()
	list, err := inventory.List()
	if err != nil {
		return nil, err
	}
	d, err := list.Find(name)
	if err != nil {
		return nil, err
	}
	routes, err := routing.Follow(ns, routing.Config{Interfaces: []int{d.Index}})
	if err != nil {
		return nil, err
	}
	defer routes.Close()
	rss, _ := inventory.RSS(&d)
	queues := inventory.Queues(&d)
	f := &facts{
		Device: d, Abilities: inventory.Abilities(&d), driver: inventory.Driver(&d), up: d.Up(), mtu: d.MTU,
		addrs: routes.Table().Interfaces[0].Addrs, rss: rss != nil, queues: queues.RX, maxQueues: queues.MaxRX,
	}
	cpus, _ := f.driver.DefaultCPUs()
	f.cpus = len(cpus)
	f.readProcess()
	if engine, err := control.Dial(d.Name); err == nil {
		f.enginePID = engine.PID
		engine.Close()
	}
	return f, nil
}

func (f *facts) readProcess() {
	var name unix.Utsname
	if unix.Uname(&name) == nil {
		f.release = unix.ByteSliceToString(name.Release[:])
	}
	var sets [2]unix.CapUserData
	if unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) == nil {
		f.capabilities = uint64(sets[1].Effective)<<32 | uint64(sets[0].Effective)
	}
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit) == nil {
		f.memlock = limit.Cur
	}
}
