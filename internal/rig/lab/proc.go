package lab

import (
	"fmt"
	"os"
	"strconv"
	"strings"
)

// Sysctl sets one of the namespace's settings, such as "net.ipv4.tcp_sack".
func (n *Namespace) Sysctl(name, value string) error {
	if !strings.HasPrefix(name, "net.") {
		return fmt.Errorf("sysctl %q would change the whole machine; only net.* belongs to a namespace", name)
	}
	return n.Do(func() error {
		return os.WriteFile("/proc/sys/"+strings.ReplaceAll(name, ".", "/"), []byte(value), 0)
	})
}

// TCPCounters returns the namespace's kernel TCP counters by name: those of
// the TCP MIB (InSegs, RetransSegs, InCsumErrors) and Linux's extensions
// (TCPTimeouts, TCPDSACKRecv).
func (n *Namespace) TCPCounters() (map[string]int64, error) {
	counters := map[string]int64{}
	err := n.Do(func() error {
		if err := readCounters(counters, "/proc/thread-self/net/snmp", "Tcp:"); err != nil {
			return err
		}
		return readCounters(counters, "/proc/thread-self/net/netstat", "TcpExt:")
	})
	return counters, err
}

// readCounters reads a group, which is a line of names and a line of values.
func readCounters(into map[string]int64, path, group string) error {
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	var rows [][]string
	for line := range strings.Lines(string(text)) {
		if rest, ok := strings.CutPrefix(line, group); ok {
			rows = append(rows, strings.Fields(rest))
		}
	}
	if len(rows) != 2 || len(rows[0]) != len(rows[1]) {
		return fmt.Errorf("%s: malformed %s group", path, group)
	}
	for i, name := range rows[0] {
		if into[name], err = strconv.ParseInt(rows[1][i], 10, 64); err != nil {
			return fmt.Errorf("%s: %s: %w", path, name, err)
		}
	}
	return nil
}
