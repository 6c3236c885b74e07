package takeover

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/control"
)

// pipeBytes lets a worker's saving run ahead of its restoring.
const pipeBytes = 1 << 20

func duplicate(fd, least int) (int, error) {
	return unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, least)
}

func closeAll(fds []int) {
	for _, fd := range fds {
		_ = unix.Close(fd)
	}
}

// Listen opens the door, in the network namespace of the calling thread.
func (d Door) Listen() (*Listener, error) {
	// The latest sorts last, as an engine's door stays open until it has learnt of its end.
	name := fmt.Sprintf("%s%016x/%s", d.prefix(), int64(MachineTime()), rand.Text())
	socket, err := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: name})
	if err != nil {
		return nil, fmt.Errorf("cannot listen for a successor: allow the process unix sockets: %w", err)
	}
	return &Listener{socket}, nil
}

// Accept returns the next caller and whether it may take over, or nil once closed.
func (l *Listener) Accept() (c *Channel, allowed bool) {
	for {
		conn, err := l.socket.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return nil, false
		}
		if err == nil {
			pid, allowed := control.CheckCaller(conn)
			return newChannel(conn, pid), allowed
		}
		time.Sleep(lastWords) // out of descriptors for now
	}
}

// Knock calls the engine at the door, in the network namespace of the calling thread.
// It returns nil if there is none that can be trusted.
func (d Door) Knock() (*Channel, error) {
	conn, pid, err := control.DialEngine(d.prefix(), d.Index)
	if conn != nil {
		return newChannel(conn, pid), nil
	}
	if err == nil && d.Interface != "" {
		switch other, err := control.Dial(d.Interface); {
		case control.IsUnverified(err):
			return nil, UnverifiedError{err}
		case err == nil:
			defer other.Close()
			return nil, fmt.Errorf("process %d %w: stop it, and then start this one: %w", other.PID, ErrNotOffered, unix.EBUSY)
		}
	}
	return nil, err
}

// Branch attaches one end of a new channel to a message, and returns the other.
func (c *Channel) Branch(w *Writer) (*Channel, error) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("cannot create a pair of sockets: raise the limit on open files: %w", err)
	}
	if unix.SetsockoptInt(ends[0], unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, pipeBytes) != nil {
		_ = unix.SetsockoptInt(ends[0], unix.SOL_SOCKET, unix.SO_SNDBUF, pipeBytes) // less only means more waiting
	}
	w.files, w.copies = append(w.files, ends[1]), append(w.copies, ends[1])
	return c.branchAt(ends[0])
}

// TakeBranch returns the end that Branch has attached.
func (c *Channel) TakeBranch(r *Reader) (*Channel, error) {
	fd := r.File()
	if fd < 0 {
		return nil, r.Err()
	}
	return c.branchAt(fd)
}

func (c *Channel) branchAt(fd int) (*Channel, error) {
	file := os.NewFile(uintptr(fd), "takeover")
	defer file.Close()
	conn, err := net.FileConn(file)
	if err != nil {
		return nil, fmt.Errorf("cannot use a channel for a worker: %w", err)
	}
	if conn, ok := conn.(*net.UnixConn); ok {
		return &Channel{conn: conn, PID: c.PID, Moved: c.Moved}, nil
	}
	conn.Close()
	return nil, fmt.Errorf("%w: a channel is no unix socket", ErrDamaged)
}

func sendFiles(conn *net.UnixConn, fds []int) error {
	for {
		switch _, _, err := conn.WriteMsgUnix([]byte{0}, unix.UnixRights(fds...), nil); {
		case err == nil:
			return nil
		case !errors.Is(err, unix.ETOOMANYREFS):
			return ErrLost
		}
		time.Sleep(time.Millisecond) // those on their way count against the limit on open files
	}
}

func receiveFiles(conn *net.UnixConn, want int) (fds []int, err error) {
	rights := make([]byte, unix.CmsgSpace(4*want))
	_, n, flags, _, err := conn.ReadMsgUnix(make([]byte, 1), rights)
	if err != nil {
		return nil, ErrLost
	}
	if messages, _ := unix.ParseSocketControlMessage(rights[:n]); len(messages) > 0 {
		fds, _ = unix.ParseUnixRights(&messages[0])
	}
	switch {
	case len(fds) == want:
		return fds, nil
	case flags&unix.MSG_CTRUNC != 0:
		return fds, fmt.Errorf("there are more descriptors than the new process may have: raise its limit on open files: %w", unix.EMFILE)
	}
	return fds, ErrLost
}

// AwaitClose reports whether the other process closes its end within the time.
func (c *Channel) AwaitClose(within time.Duration) (closed bool) {
	raw, err := c.conn.SyscallConn()
	if err != nil {
		return false
	}
	_ = raw.Control(func(fd uintptr) { // reading cannot tell after Committed
		for end := time.Now().Add(within); !closed && time.Now().Before(end); {
			n, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd)}}, int(time.Until(end).Milliseconds())+1)
			closed = n > 0
		}
	})
	return closed
}

// MakeRoom grows the table of descriptors for n more. In a process with threads
// each doubling waits for the kernel's readers, which takes milliseconds.
func (c *Channel) MakeRoom(n int) {
	raw, err := c.conn.SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Control(func(fd uintptr) {
		lowest, err := duplicate(int(fd), 0)
		if err != nil {
			return
		}
		defer unix.Close(lowest)
		if highest, err := duplicate(lowest, lowest+n); err == nil {
			_ = unix.Close(highest)
		}
	})
}

// MachineTime reads a clock that the processes of a machine share.
func MachineTime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // it exists
	return time.Duration(now.Nano())
}
