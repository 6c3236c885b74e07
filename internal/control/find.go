package control

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
)

// Find returns the first interface of the only engine in the calling thread's
// network namespace.
func Find() (name string, err error) {
	names := inspectable()
	if len(names) == 0 {
		return "", errors.New("no engine can be inspected in this network namespace: start one with inspection on, or enter its namespace")
	}
	if len(names) == 1 {
		return names[0], nil
	}
	var (
		engines []string // the first interface of each
		earlier []int    // the processes of those that cannot name their interfaces
		refusal error
	)
	for _, name := range names {
		switch overview, pid, err := overviewOn(name); {
		case errors.Is(err, ErrEarlierVersion):
			if pid == 0 || !slices.Contains(earlier, pid) {
				engines, earlier = append(engines, name), append(earlier, pid)
			}
		case err != nil:
			refusal = err
		case len(overview.Interfaces) > 0 && !slices.Contains(engines, overview.Interfaces[0].Name):
			engines = append(engines, overview.Interfaces[0].Name)
		}
	}
	switch {
	case len(engines) == 0 && refusal != nil:
		return "", refusal
	case len(engines) != 1 || refusal != nil && !errors.Is(refusal, errUnverified):
		return "", fmt.Errorf("engines run on %s: choose one with --iface", strings.Join(names, ", "))
	}
	return engines[0], nil
}

// DialProcess finds the engine of a process in the calling thread's network namespace.
func DialProcess(pid int) (*Client, error) {
	failure := fmt.Errorf("process %d has no engine that can be inspected in this network namespace", pid)
	for _, name := range inspectable() {
		switch c, err := Dial(name); {
		case err != nil:
			failure = err
		case c.PID == pid:
			return c, nil
		default:
			c.Close()
		}
	}
	return nil, failure
}

func overviewOn(name string) (overview *Overview, pid int, err error) {
	c, err := Dial(name)
	if err != nil {
		return nil, 0, err
	}
	defer c.Close()
	overview, err = c.Overview()
	return overview, c.PID, err
}

// inspectable returns the interfaces for which something listens as an engine does.
func inspectable() (names []string) {
	sockets, _ := listening(nameRoot) // Dial explains a failure of either
	interfaces, _ := net.Interfaces()
	for _, i := range interfaces {
		if slices.ContainsFunc(sockets, func(s string) bool { return strings.HasPrefix(s, namePrefix(i.Index)) }) {
			names = append(names, i.Name)
		}
	}
	return names
}
