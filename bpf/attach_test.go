package bpf

import (
	"fmt"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/rig/lab"
)

func newPair(t *testing.T, opts lab.Options) *lab.Pair {
	t.Helper()
	needRoot(t)
	pair, err := lab.NewPair(opts)
	must(t, err)
	t.Cleanup(pair.Close)
	return pair
}

func attachIn(ns *lab.Namespace, p *Program, ifindex int, mode Mode) (a Attachment, err error) {
	err = ns.Do(func() error {
		a, err = p.Attach(ifindex, mode)
		return err
	})
	return a, err
}

// attachedID returns the id of the program on the host's interface, or zero.
func attachedID(t *testing.T, h *lab.Host) uint32 {
	t.Helper()
	dev, err := h.Netlink.LinkByIndex(h.Index)
	must(t, err)
	return dev.Attrs().Xdp.ProgId
}

func idOf(t *testing.T, p *Program) uint32 {
	t.Helper()
	info, err := p.prog.Info()
	must(t, err)
	id, _ := info.ID()
	return uint32(id)
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !done(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// With no socket a steered SYN is dropped, where the kernel would refuse it.
func TestSharesTheAddressWithTheKernel(t *testing.T) {
	for _, c := range []struct{ ask, want Mode }{{Auto, Native}, {Native, Native}, {Generic, Generic}} {
		t.Run(c.ask.String(), func(t *testing.T) {
			pair := newPair(t, lab.Options{})
			server := pair.Server
			p := loaded(t, Config{}, steerProgXdptcp)
			a, err := attachIn(server.Namespace, p, server.Index, c.ask)
			must(t, err)
			if a != (Attachment{Mode: c.want}) || attachedID(t, server) != idOf(t, p) {
				t.Fatalf("got %+v and program %d, want %v mode and %d", a, attachedID(t, server), c.want, idOf(t, p))
			}
			for _, ip := range server.IPs() {
				must(t, p.AddListener(netip.AddrPortFrom(ip, listenPort)))
				eventually(t, "a SYN is steered", func() bool { return synIsSteered(t, p, pair.Client, ip) })

				ln, err := server.Listen("tcp", netip.AddrPortFrom(ip, 22).String())
				must(t, err)
				conn, err := pair.Client.Dial("tcp", ln.Addr().String())
				must(t, err)
				conn.Close()
				ln.Close()
			}
			_, err = attachIn(server.Namespace, p, server.Index, c.ask)
			wantError(t, err, nil, "already attached")

			must(t, p.Close())
			eventually(t, "the program is gone", func() bool { return attachedID(t, server) == 0 })
			_, err = pair.Client.Dial("tcp", netip.AddrPortFrom(server.IPv4, listenPort).String())
			wantError(t, err, unix.ECONNREFUSED)
		})
	}
}

func synIsSteered(t *testing.T, p *Program, client *lab.Host, ip netip.Addr) bool {
	t.Helper()
	return synGets(t, "dropped_no_socket", p, client, ip)
}

// synGets requires that a SYN goes unanswered, and reports whether it got the verdict.
func synGets(t *testing.T, verdict string, p *Program, client *lab.Host, ip netip.Addr) bool {
	t.Helper()
	before, err := p.Counters()
	must(t, err)
	dialer := net.Dialer{Timeout: 20 * time.Millisecond}
	_, err = client.DialWith(t.Context(), dialer, "tcp", netip.AddrPortFrom(ip, listenPort).String())
	wantError(t, err, nil, "timeout")
	after, err := p.Counters()
	must(t, err)
	return after[verdict] > before[verdict]
}

func TestFallsBackAndSaysWhy(t *testing.T) {
	const loopback = 1
	server := newPair(t, lab.Options{MTU: 9000}).Server
	for _, c := range []struct {
		ifindex int
		cause   error
		hint    string
	}{
		{loopback, unix.EOPNOTSUPP, "lacks XDP"},
		{server.Index, unix.ERANGE, "MTU (9000"},
	} {
		p := loaded(t, Config{}, steerProgXdptcp)
		_, err := attachIn(server.Namespace, p, c.ifindex, Native)
		wantError(t, err, c.cause, c.hint)
		a, err := attachIn(server.Namespace, p, c.ifindex, Auto)
		must(t, err)
		if a.Mode != Generic {
			t.Errorf("got %v mode, want generic", a.Mode)
		}
		wantError(t, a.NativeErr, c.cause, c.hint)
	}
}

func TestMultiBufferTakesJumboFramesNatively(t *testing.T) {
	server := newPair(t, lab.Options{MTU: 9000}).Server
	_, err := attachIn(server.Namespace, loaded(t, Config{MultiBuffer: true}, steerProgXdptcp), server.Index, Native)
	must(t, err)
}

func TestBadAttachments(t *testing.T) {
	server := newPair(t, lab.Options{}).Server
	p := loaded(t, Config{}, steerProgXdptcp)
	for _, ifindex := range []int{-1, 0, 9999} {
		_, err := attachIn(server.Namespace, p, ifindex, Auto)
		wantError(t, err, unix.ENODEV, "ip link")
	}
	_, err := attachIn(server.Namespace, p, server.Index, Generic+1)
	wantError(t, err, nil, "Mode(3)")
}

func TestLeavesOtherProgramsAlone(t *testing.T) {
	viaNetlink := func(flags int) func(*lab.Host, *Program) error {
		return func(h *lab.Host, p *Program) error {
			return h.Do(func() error { return netlink.LinkSetXdpFdWithFlags(h.Link(), p.prog.FD(), flags) })
		}
	}
	viaLink := func(mode Mode) func(*lab.Host, *Program) error {
		return func(h *lab.Host, p *Program) error {
			_, err := attachIn(h.Namespace, p, h.Index, mode)
			return err
		}
	}
	for _, c := range []struct {
		name, cure string
		occupy     func(*lab.Host, *Program) error
	}{
		{"native netlink", "xdpdrv off", viaNetlink(unix.XDP_FLAGS_DRV_MODE)},
		{"generic netlink", "xdpgeneric off", viaNetlink(unix.XDP_FLAGS_SKB_MODE)},
		{"native link", "owner", viaLink(Native)},
		{"generic link", "owner", viaLink(Generic)},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			server := newPair(t, lab.Options{}).Server
			theirs := loaded(t, Config{}, steerProgXdptcp)
			must(t, c.occupy(server, theirs))

			errs := make(chan error, 3) // side by side, as each waits before giving up
			for _, mode := range []Mode{Auto, Native, Generic} {
				p := loaded(t, Config{}, steerProgXdptcp)
				go func() {
					_, err := attachIn(server.Namespace, p, server.Index, mode)
					errs <- err
				}()
			}
			for range cap(errs) {
				wantError(t, <-errs, unix.EBUSY, fmt.Sprintf("id %d;", idOf(t, theirs)), c.cure)
			}
			if got := attachedID(t, server); got != idOf(t, theirs) {
				t.Errorf("the interface has program %d, want %d", got, idOf(t, theirs))
			}
		})
	}
}

func TestWaitsForADepartingProgram(t *testing.T) {
	for _, oldMode := range []Mode{Native, Generic} {
		server := newPair(t, lab.Options{}).Server
		old, p := loaded(t, Config{}, steerProgXdptcp), loaded(t, Config{}, steerProgXdptcp)
		_, err := attachIn(server.Namespace, old, server.Index, oldMode)
		must(t, err)
		time.AfterFunc(5*busyPoll, func() { old.Close() })
		a, err := attachIn(server.Namespace, p, server.Index, Auto)
		must(t, err)
		if a != (Attachment{Mode: Native}) {
			t.Errorf("after a %v program: got %+v, want native mode", oldMode, a)
		}
	}
}
