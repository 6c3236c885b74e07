//go:build !linux

package kernel

import (
	"errors"
	"net/netip"

	"github.com/xdptcp/xdptcp/tcb"
)

// Only Linux has a link with local peers. Elsewhere a Stack cannot be opened, so it
// never has a poller or a socket on which to call the rest.

func newPoller() (*poller, error)    { return nil, errors.ErrUnsupported }
func newSocket(bool) (socket, error) { return noSocket, errors.ErrUnsupported }

type poller struct{ fd int }

func (*poller) close()                             {}
func (*poller) watchConn(socket, tcb.Handle) error { return errors.ErrUnsupported }
func (*poller) watchListener(socket) error         { return errors.ErrUnsupported }
func (*poller) forget(socket)                      {}
func (*poller) wait() int                          { return 0 }
func (*poller) event(int) (tcb.Handle, readiness)  { return 0, readiness{} }

func (socket) connect(local, _ netip.AddrPort, _ int) (netip.AddrPort, error) {
	return local, errors.ErrUnsupported
}

func (socket) accept() (peer, error)            { return peer{}, errors.ErrUnsupported }
func (socket) send([]byte, bool) (int, error)   { return 0, errors.ErrUnsupported }
func (socket) peek([]byte) (int, bool, error)   { return 0, false, errors.ErrUnsupported }
func (socket) takeError() error                 { return errors.ErrUnsupported }
func (socket) hasPeer() bool                    { return false }
func (socket) hasGivenUp() bool                 { return true }
func (socket) discard([]byte)                   {}
func (socket) urgent([]byte) int                { return 0 }
func (socket) unread() int                      { return 0 }
func (socket) undelivered(bool) int             { return 0 }
func (socket) status(bool) tcb.Status           { return tcb.Status{} }
func (socket) prepare(int)                      {}
func (socket) limitUnsent(int)                  {}
func (socket) change(_, _ *tcb.Options, _ bool) {}
func (socket) closeWrite() bool                 { return false }
func (socket) close()                           {}
func (socket) reset()                           {}
