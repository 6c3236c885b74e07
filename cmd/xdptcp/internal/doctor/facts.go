package doctor

import (
	"fmt"
	"net/netip"
	"regexp"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/control"
	"github.com/xdptcp/xdptcp/internal/host"
	"github.com/xdptcp/xdptcp/ring"
)

// facts are all that the checks go by. What could not be learnt is zero.
type facts struct {
	host.Device
	host.Abilities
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

func gather(h *host.Host) (*facts, error) {
	table := h.Table()
	f := &facts{Device: h.Device, up: table.Up, addrs: table.Addrs, mtu: table.MTU, rss: h.RSS() != nil}
	var err error
	if f.Abilities, err = h.Abilities(); err != nil {
		return nil, err
	}
	if f.queues, err = h.RxQueues(); err != nil {
		return nil, err
	}
	cpus, _ := h.DefaultCPUs()
	f.cpus = len(cpus)
	f.readProcess()
	if engine, err := control.Dial(h.Name); err == nil {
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
