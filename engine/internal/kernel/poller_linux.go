package kernel

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/tcb"
)

// poller is an epoll descriptor.
type poller struct {
	fd     int
	events [64]unix.EpollEvent
}

func newPoller() (*poller, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("cannot create an epoll descriptor: raise the limit on open files: %w", err)
	}
	return &poller{fd: fd}, nil
}

func (p *poller) close() { _ = unix.Close(p.fd) }

// watchConn reports each change once, so that a pause needs no system call.
func (p *poller) watchConn(s socket, h tcb.Handle) error {
	return unix.EpollCtl(p.fd, unix.EPOLL_CTL_ADD, int(s), &unix.EpollEvent{
		Events: unix.EPOLLIN | unix.EPOLLOUT | unix.EPOLLPRI | unix.EPOLLRDHUP | unix.EPOLLET, Fd: int32(h), Pad: int32(h >> 32),
	})
}

// watchListener reports the socket in place of a handle, for as long as a peer waits.
func (p *poller) watchListener(s socket) error {
	return unix.EpollCtl(p.fd, unix.EPOLL_CTL_ADD, int(s), &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(s)})
}

func (p *poller) forget(s socket) { _ = unix.EpollCtl(p.fd, unix.EPOLL_CTL_DEL, int(s), nil) }

// wait returns the number of events, without blocking.
func (p *poller) wait() int {
	n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(p.fd), uintptr(unsafe.Pointer(&p.events)), uintptr(len(p.events)), 0, 0, 0)
	if errno != 0 {
		return 0
	}
	return int(n)
}

func (p *poller) event(i int) (tcb.Handle, readiness) {
	e := &p.events[i]
	has := func(bits uint32) bool { return e.Events&bits != 0 }
	return tcb.Handle(uint32(e.Pad))<<32 | tcb.Handle(uint32(e.Fd)), readiness{
		readable: has(unix.EPOLLIN), writable: has(unix.EPOLLOUT), urgent: has(unix.EPOLLPRI),
		hungUp: has(unix.EPOLLRDHUP | unix.EPOLLHUP), failed: has(unix.EPOLLERR),
	}
}
