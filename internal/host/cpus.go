// Package host reads the kernel's lists of CPUs. The packages below it cover the
// rest of the machine: devices, routes, ports and namespaces.
package host

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// maxCPUs is what a unix.CPUSet holds.
const maxCPUs = 1024

// ParseCPUs parses a list such as "0,2-3" into ascending, distinct numbers.
func ParseCPUs(list string) ([]int, error) {
	cpus, ok := ParseRanges(list, maxCPUs)
	if !ok || len(cpus) == 0 {
		return nil, fmt.Errorf("bad CPU list %q; give numbers below %d and ranges, as in 0,2-3", list, maxCPUs)
	}
	return cpus, nil
}

// ParseRanges parses the kernel's list format, with numbers below limit.
func ParseRanges(list string, limit int) (numbers []int, ok bool) {
	if list = strings.TrimSpace(list); list == "" {
		return nil, true
	}
	listed := make([]bool, limit)
	for item := range strings.SplitSeq(list, ",") {
		from, to, isRange := strings.Cut(strings.TrimSpace(item), "-")
		if !isRange {
			to = from
		}
		first, errFirst := strconv.ParseUint(from, 10, 16)
		last, errLast := strconv.ParseUint(to, 10, 16)
		if errFirst != nil || errLast != nil || first > last || int(last) >= limit {
			return nil, false
		}
		for n := first; n <= last; n++ {
			listed[n] = true
		}
	}
	for n, in := range listed {
		if in {
			numbers = append(numbers, n)
		}
	}
	return numbers, true
}

// AllowedCPUs returns the process's affinity.
func AllowedCPUs() ([]int, error) {
	// Affinity is per thread, and either of these may be a pinned worker.
	var main, caller unix.CPUSet
	if err := unix.SchedGetaffinity(os.Getpid(), &main); err != nil {
		return nil, fmt.Errorf("cannot read the CPU affinity; name the CPUs to use: %w", err)
	}
	_ = unix.SchedGetaffinity(0, &caller) // cannot fail if the first call didn't
	var cpus []int
	for cpu := range maxCPUs {
		if main.IsSet(cpu) || caller.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return cpus, nil
}
