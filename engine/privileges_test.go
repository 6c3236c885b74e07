package engine_test

import (
	"errors"
	"net"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
)

// unprivileged runs f in the server's namespace, on a thread without capabilities.
func (r *rig) unprivileged(f func() error) error {
	return r.Server.Do(func() error {
		header, held := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, [2]unix.CapUserData{}
		if err := unix.Capget(&header, &held[0]); err != nil {
			return err
		}
		none := held
		none[0].Effective, none[1].Effective = 0, 0
		return errors.Join(unix.Capset(&header, &none[0]), f(), unix.Capset(&header, &held[0]))
	})
}

func TestListenNeedsNoPrivilegesAfterOpen(t *testing.T) {
	r := newRig(t)
	var ln net.Listener
	r.wantOpError(r.unprivileged(func() error { _, err := r.Listen("tcp", ":80"); return err }), "listen", syscall.EACCES)
	r.must(r.unprivileged(func() (err error) { ln, err = r.Listen("tcp", ":8080"); return err }))
	go echoAll(ln)
	enginetest.VerifyEcho(t, r.kernelDial(8080), 10)
	enginetest.VerifyEcho(t, r.localDial(8080), 10)
}
