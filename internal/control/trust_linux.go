package control

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"slices"

	"golang.org/x/sys/unix"
)

type credentials = unix.Ucred

func peerOf(c *net.UnixConn) (peer *credentials, err error) {
	raw, err := c.SyscallConn()
	if err != nil {
		return nil, err
	}
	closed := raw.Control(func(fd uintptr) { peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	return peer, cmp.Or(closed, err)
}

// CheckCaller returns the process that has called, and whether it is root's or this user's.
func CheckCaller(c *net.UnixConn) (pid int, allowed bool) {
	peer, err := peerOf(c)
	if err != nil {
		return 0, false
	}
	return int(peer.Pid), isRootOrUs(peer)
}

// IsUnverified reports whether Dial has found only a process that it cannot trust.
func IsUnverified(err error) bool { return errors.Is(err, errUnverified) }

// DialEngine calls the last socket whose name has the prefix, and whose process is
// root's, this user's or the holder of the interface's XDP link.
// It returns nil if there is none.
func DialEngine(prefix string, ifindex int) (c *net.UnixConn, pid int, err error) {
	addresses, err := listening(prefix)
	if err != nil {
		return nil, 0, fmt.Errorf("cannot list the local sockets: mount /proc: %w", err)
	}
	slices.Sort(addresses)
	for _, address := range slices.Backward(addresses) {
		c, err := net.DialUnix("unix", nil, &net.UnixAddr{Net: "unix", Name: address})
		if err != nil {
			continue
		}
		if peer, err := peerOf(c); err == nil && (isRootOrUs(peer) || steers(peer, ifindex)) {
			return c, int(peer.Pid), nil
		}
		c.Close()
	}
	return nil, 0, nil
}
