package xdp

import (
	"context"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// knock sends one SYN.
func (b *bench) knock() {
	ctx, cancel := context.WithTimeout(b.t.Context(), 100*time.Millisecond)
	defer cancel()
	_ = b.Client.Do(func() error {
		_, err := new(net.Dialer).DialContext(ctx, "tcp", netip.AddrPortFrom(b.Server.IPv4, 7).String())
		return err
	})
}

func (b *bench) wantReady(cause string) {
	b.t.Helper()
	if err := b.Ready(); (err == nil) != (cause == "") || err != nil && !strings.Contains(err.Error(), cause) {
		b.t.Fatalf("readiness is %v, want %q", err, cause)
	}
}

// A socket that is not bound to the queue refuses frames without counting them, as
// one bound to a bond does.
func TestFramesThatReachNoSocketFailReadiness(t *testing.T) {
	b := newBench(t)
	for range deafAfter + 1 {
		b.knock()
		b.check()
	}
	if i := b.Interfaces()[0]; i.NotReceived != 0 || i.Verdicts["steered_tcp"] == 0 {
		t.Fatalf("frames that wait in the ring are missed: %+v", i)
	}
	b.wantReady("")

	unbound, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	must(t, err)
	defer unix.Close(unbound)
	must(t, unix.SetsockoptInt(unbound, unix.SOL_XDP, unix.XDP_RX_RING, 8))
	must(t, b.devices[0].program.SetSocket(0, unbound))
	for n := 0; n < 10*deafAfter && b.Ready() == nil; n++ {
		b.knock()
		b.check()
	}
	b.wantReady("reach no socket")
	if i := b.Interfaces()[0]; !i.Deaf || i.NotReceived < deafAfter {
		t.Errorf("%+v", i)
	}

	must(t, b.devices[0].program.SetSocket(0, b.socket().FD()))
	for range deafFor + 2 {
		b.check()
	}
	b.wantReady("")
}

func TestOneBurstOfLossIsNotDeafness(t *testing.T) {
	var h health
	for check, gap := range []uint64{0, 64, 0, 0, 1000, 1000, 1000, 1000, 1000, 1000} {
		if h.noteFrames(gap, 0) {
			t.Errorf("deaf at check %d", check)
		}
		if check == 3 && h.notReceived != 0 {
			t.Error("frames that were on their way count as lost")
		}
	}
	if h.notReceived != 1000 {
		t.Errorf("%d frames counted", h.notReceived)
	}
}

// Copy mode sends nothing while the interface is down, which is no stall. Once it
// is up, a worker that does not kick stands for a driver that does not listen.
func TestStalledTxRingFailsReadiness(t *testing.T) {
	b := newBench(t)
	must(t, b.Server.Netlink.LinkSetDown(b.Server.Link()))
	s := b.socket()
	copy(s.Next(), make([]byte, 60))
	s.Send(60)
	must(t, s.Flush())
	for range 2 * stalledAfter {
		b.check()
	}
	if i := b.Interfaces()[0]; i.Stalled || i.TxStalls != 0 {
		t.Fatalf("while the link is down: %+v", i)
	}
	must(t, b.Server.Netlink.LinkSetUp(b.Server.Link()))
	must(t, b.Server.WaitReady())
	for range 2 * stalledAfter {
		b.check()
	}
	b.wantReady("queue 0 of server0 sends nothing")
	must(t, s.Flush())
	b.check()
	if i := b.Interfaces()[0]; i.Stalled || i.TxStalls != 1 || i.Problem != "" {
		t.Errorf("after it has moved: %+v", i)
	}
}
