package ports

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// A parcel holds at most SCM_MAX_FD sockets, and is not worth its own descriptor
// for only a few.
const smallestParcel, largestParcel = 32, 253

// holder keeps a socket bound to each of a set of ports. Once half of the process's
// descriptors are taken, it packs its sockets into parcels, which take one each.
type holder struct {
	loose  map[uint16]int // descriptors
	packed map[uint16]*parcel
}

// parcel is a unix socket with a message that is never read. The message carries
// the sockets (SCM_RIGHTS), which live as long as it does.
type parcel struct {
	fd    int
	ports []uint16
}

func newHolder() holder { return holder{map[uint16]int{}, map[uint16]*parcel{}} }

func (h *holder) len() int { return len(h.loose) + len(h.packed) }

func (h *holder) has(port uint16) bool {
	_, loose := h.loose[port]
	return loose || h.packed[port] != nil
}

var errFewDescriptors = fmt.Errorf("raise the limit on open files: %w", unix.EMFILE)

// hold binds a socket to the port on every address. It must run inside the namespace.
func (h *holder) hold(port uint16) error {
	var addr unix.Sockaddr = &unix.SockaddrInet6{Port: int(port)}
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, unix.IPPROTO_TCP)
	if err == nil {
		_ = setV6Only(fd, false) // cannot fail before bind
	} else if errors.Is(err, unix.EAFNOSUPPORT) {
		addr = &unix.SockaddrInet4{Port: int(port)}
		fd, err = unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, unix.IPPROTO_TCP)
	}
	if err != nil {
		return err
	}
	if err = h.makeRoom(fd); err == nil {
		err = unix.Bind(fd, addr)
	}
	if err != nil {
		_ = unix.Close(fd)
		return err
	}
	h.loose[port] = fd
	return nil
}

// isFree reports whether no socket has the port. It must run inside the namespace.
func (h *holder) isFree(port uint16) bool {
	if h.hold(port) != nil {
		return false
	}
	h.release(port)
	return true
}

// makeRoom judges by the newest descriptor, as the lowest free number is given out.
func (h *holder) makeRoom(newest int) error {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil || uint64(newest) < limit.Cur/2 {
		return nil
	}
	// Descriptors on their way count against the same limit, but for root. Reaching
	// it would keep all of the user's programs from passing any.
	mayPack := os.Geteuid() == 0 || uint64(len(h.packed)+largestParcel) < limit.Cur/4*3
	if len(h.loose) >= smallestParcel && mayPack && h.pack() == nil || uint64(newest) < limit.Cur/4*3 {
		return nil
	}
	return errFewDescriptors
}

func (h *holder) pack() error {
	var ports []uint16
	var fds []int
	for port, fd := range h.loose {
		if ports, fds = append(ports, port), append(fds, fd); len(fds) == largestParcel {
			break
		}
	}
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(ends[0])
	if err := unix.Sendmsg(ends[0], []byte{0}, unix.UnixRights(fds...), nil, unix.MSG_DONTWAIT); err != nil {
		_ = unix.Close(ends[1])
		return err
	}
	p := &parcel{ends[1], ports}
	for i, port := range ports {
		_ = unix.Close(fds[i])
		delete(h.loose, port)
		h.packed[port] = p
	}
	return nil
}

// unpack returns the ports that were lost, for want of descriptors.
func (h *holder) unpack(p *parcel) (lost []uint16) {
	var fds []int
	control := make([]byte, unix.CmsgSpace(4*len(p.ports)))
	if _, n, _, _, err := unix.Recvmsg(p.fd, make([]byte, 1), control, unix.MSG_DONTWAIT|unix.MSG_CMSG_CLOEXEC); err == nil {
		if messages, _ := unix.ParseSocketControlMessage(control[:n]); len(messages) > 0 {
			fds, _ = unix.ParseUnixRights(&messages[0])
		}
	}
	_ = unix.Close(p.fd)
	for i, port := range p.ports {
		if delete(h.packed, port); i < len(fds) {
			h.loose[port] = fds[i]
		}
	}
	return slices.Clone(p.ports[len(fds):])
}

// release returns the ports that it has let go of, which may be more than the one.
func (h *holder) release(port uint16) (released []uint16) {
	if p := h.packed[port]; p != nil {
		released = h.unpack(p)
	}
	if fd, loose := h.loose[port]; loose {
		_ = unix.Close(fd)
		delete(h.loose, port)
		released = append(released, port)
	}
	return released
}

func (h *holder) close() {
	for _, fd := range h.loose {
		_ = unix.Close(fd)
	}
	for port, p := range h.packed {
		if port == p.ports[0] {
			_ = unix.Close(p.fd)
		}
	}
	*h = newHolder()
}
