package control

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

func isRootOrUs(peer *credentials) bool { return peer.Uid == 0 || int(peer.Uid) == os.Geteuid() }

// holdsXDP reports whether the peer has the interface's XDP link, which takes
// privileges to make. That is how root tells an engine that runs as a service's
// user from any user who listens on a name like an engine's.
func holdsXDP(peer *credentials, ifindex int) bool {
	proc := fmt.Sprintf("/proc/%d/", peer.Pid)
	// The process that listened may be gone, and its number another user's.
	status, _ := os.ReadFile(proc + "status")
	_, ids, _ := strings.Cut(string(status), "\nUid:")
	var realUID, effectiveUID uint32
	if _, err := fmt.Sscan(ids, &realUID, &effectiveUID); err != nil || effectiveUID != peer.Uid {
		return false
	}
	fds, _ := filepath.Glob(proc + "fd/*")
	for _, fd := range fds {
		if target, _ := os.Readlink(fd); !strings.HasPrefix(target, "anon_inode:bpf") {
			continue
		}
		info, _ := os.ReadFile(proc + "fdinfo/" + filepath.Base(fd))
		if strings.Contains(string(info), "\nlink_type:\txdp\n") && strings.Contains(string(info), fmt.Sprintf("\nifindex:\t%d\n", ifindex)) {
			return true
		}
	}
	return false
}
