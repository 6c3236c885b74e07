package ports

import (
	"cmp"
	"fmt"
	"os"
	"strings"

	"github.com/xdptcp/xdptcp/internal/host"
)

const (
	firstUnprivileged = 1024
	portCount         = 1 << 16
)

// settings are the kernel's two sysctls about ports, in its list format.
type settings struct {
	ephemeral, reserved string
}

var kernelDefaults = settings{ephemeral: "32768-60999"}

// readSettings must run inside the namespace.
func readSettings() (settings, error) {
	ephemeral, errRange := os.ReadFile("/proc/sys/net/ipv4/ip_local_port_range")
	reserved, errReserved := os.ReadFile("/proc/sys/net/ipv4/ip_local_reserved_ports")
	s := settings{strings.Join(strings.Fields(string(ephemeral)), "-"), strings.TrimSpace(string(reserved))}
	return s, cmp.Or(errRange, errReserved)
}

// divide returns the ports from 1024 up that the kernel never picks for its own
// connections, and those that it does. The operator's reserved ports are in neither.
func (s settings) divide() (spare, kernels []uint16, err error) {
	var isEphemeral, isReserved Set
	for set, list := range map[*Set]string{&isEphemeral: s.ephemeral, &isReserved: s.reserved} {
		ports, ok := host.ParseRanges(list, portCount)
		if !ok {
			return nil, nil, fmt.Errorf("%q is not a list of ports", list)
		}
		for _, port := range ports {
			set.Add(uint16(port))
		}
	}
	for n := firstUnprivileged; n < portCount; n++ {
		switch port := uint16(n); {
		case isReserved.Has(port):
		case isEphemeral.Has(port):
			kernels = append(kernels, port)
		default:
			spare = append(spare, port)
		}
	}
	return spare, kernels, nil
}
