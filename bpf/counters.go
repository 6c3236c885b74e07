//go:build linux

package bpf

import (
	"fmt"
	"strings"
)

var verdictNames = [steerVerdictVERDICTS]string{
	steerVerdictSTEERED_TCP:         "steered_tcp",
	steerVerdictSTEERED_ICMP:        "steered_icmp",
	steerVerdictPASSED_OTHER:        "passed_other",
	steerVerdictPASSED_FRAGMENT:     "passed_fragment",
	steerVerdictPASSED_MALFORMED:    "passed_malformed",
	steerVerdictPASSED_HEADER_LIMIT: "passed_header_limit",
	steerVerdictDROPPED_FRAGMENT:    "dropped_fragment",
	steerVerdictDROPPED_NO_SOCKET:   "dropped_no_socket",
}

// Counters returns how many frames got each verdict. Every frame gets one:
//
//	steered_tcp          a segment, sent to a socket
//	steered_icmp         an ICMP error, sent to a socket
//	passed_other         the kernel's own traffic
//	passed_fragment      an IP fragment that is not known to be steered TCP
//	passed_malformed     headers too short or too wrong to classify
//	passed_header_limit  too many VLAN tags or IPv6 extension headers
//	dropped_fragment     the first fragment of steered TCP
//	dropped_no_socket    steered, but its queue has no socket
func (p *Program) Counters() (map[string]uint64, error) {
	counts := make(map[string]uint64, len(verdictNames))
	err := p.whileOpen(func() error {
		for verdict, name := range verdictNames {
			var perCPU []uint64
			if err := p.maps.Counters.Lookup(uint32(verdict), &perCPU); err != nil {
				return fmt.Errorf("read XDP counter %s: %w", name, err)
			}
			for _, n := range perCPU {
				counts[name] += n
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return counts, nil
}

// IsDrop reports whether a verdict named by [Program.Counters] discards the frame.
func IsDrop(verdict string) bool { return strings.HasPrefix(verdict, "dropped_") }
