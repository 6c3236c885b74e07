//go:build unix

package stream

import (
	"cmp"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// MostOffered fits in the default buffer of Linux's Unix sockets.
const MostOffered = 64 << 10

// pair is a socket to lend, and our end of it. Neither blocks.
type pair struct{ lent, ours int }

// newPair sets the flags afterwards, since macOS cannot create a socket with them.
func newPair() (pair, error) {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM, 0)
	if err != nil {
		return pair{}, os.NewSyscallError("socketpair", err)
	}
	for _, fd := range fds {
		unix.CloseOnExec(fd)
		_ = unix.SetNonblock(fd, true) // it is open
	}
	return pair{fds[0], fds[1]}, nil
}

func (p pair) close() {
	unix.Close(p.lent)
	unix.Close(p.ours)
}

// Offer calls f with a socket from which the start of data can be read, and after
// all of it the end of the stream if eof is set. It returns how much f took, and
// overwrites data.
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
	_ = unix.Shutdown(p.ours, unix.SHUT_RD) // a write must fail, as nobody would send it
	done = f(uintptr(p.lent))
	for taken = offered; taken > 0; {
		left, _ := unix.Read(p.lent, data) // it fails when nothing is left
		if left <= 0 {
			break
		}
		taken -= left
	}
	return taken, done, nil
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
