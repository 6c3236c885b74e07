package control

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

func isRootOrUs(peer *credentials) bool { return peer.Uid == 0 || int(peer.Uid) == os.Geteuid() }

// steers reports whether the peer has the interface's XDP link, or the tc link that stands
// in for it, which take privileges to make. That is how root tells an engine that runs as a
// service's user from any user who listens on a name like an engine's.
func steers(peer *credentials, ifindex int) bool {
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
		has := func(name, value string) bool { return strings.Contains(string(info), "\n"+name+":\t"+value+"\n") }
		if (has("link_type", "xdp") || has("link_type", "tcx")) && has("ifindex", strconv.Itoa(ifindex)) {
			return true
		}
	}
	return false
}
