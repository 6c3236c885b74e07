package stream

import (
	"cmp"
	"os"

	"golang.org/x/sys/unix"
)

// MostOffered fits in a Unix socket's default buffer.
const MostOffered = 64 << 10

// pair is a socket to lend, and our end of it. Neither blocks.
type pair struct{ lent, ours int }

func newPair() (pair, error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	return pair{fds[0], fds[1]}, os.NewSyscallError("socketpair", err)
}

func (p pair) close() {
	unix.Close(p.lent)
	unix.Close(p.ours)
}

// Offer calls f with a socket from which the start of data can be read, and after
// all of it the end of the stream if eof is set. It returns how much f took.
func Offer(data []byte, eof bool, f func(fd uintptr) bool) (taken int, done bool, err error) {
	p, err := newPair()
	if err != nil {
		return 0, false, err
	}
	defer p.close()
	offered := 0
	if len(data) > 0 {
		if offered, err = unix.Write(p.ours, data); err != nil {
			return 0, false, os.NewSyscallError("write", err)
		}
	}
	if eof && offered == len(data) {
		_ = unix.Shutdown(p.ours, unix.SHUT_WR) // it is connected
	}
	if done = f(uintptr(p.lent)); offered == 0 {
		return 0, done, nil
	}
	left, err := unix.IoctlGetInt(p.lent, unix.SIOCINQ)
	if err != nil {
		return 0, done, os.NewSyscallError("ioctl", err)
	}
	return offered - left, done, nil
}

// Collect calls f with a socket, and passes what it wrote there to send.
func Collect(f func(fd uintptr) bool, send func([]byte) error) (done bool, err error) {
	p, err := newPair()
	if err != nil {
		return false, err
	}
	defer p.close()
	done = f(uintptr(p.lent))
	for buffer := make([]byte, 16<<10); ; {
		n, err := unix.Read(p.ours, buffer)
		if err == unix.EAGAIN || n == 0 {
			return done, nil
		}
		if err := cmp.Or(os.NewSyscallError("read", err), send(buffer[:max(n, 0)])); err != nil {
			return done, err
		}
	}
}
