package ring

import (
	"errors"
	"fmt"
	"net/netip"
	"testing"

	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
	"github.com/xdptcp/xdptcp/seg"
)

var (
	small = Config{RingSize: minRingSize}
	jumbo = Config{RingSize: minRingSize, MaxFrame: 9022}
)

func TestFramesCrossUnchangedBothWays(t *testing.T) {
	for _, c := range []struct {
		mtu   int
		sizes []int
	}{
		{1500, []int{14, 60, 64, 65, 1514}},
		{1774, []int{1788}},
		{1775, []int{1789}},
		{3826, []int{60, 3840}},
		{9000, []int{60, 3839, 3840, 3841, 7680, 7681, 9014}},
	} {
		t.Run(fmt.Sprint("MTU ", c.mtu), func(t *testing.T) {
			config := Config{RingSize: minRingSize, MaxFrame: c.mtu + 14}
			w := newWire(t, c.mtu, config, config)
			equal(t, "mode", w.a.Mode(), Mode{MultiBuffer: c.mtu == 9000})
			const rounds, batch = 50, 8 // several times round every ring
			var total uint64
			size := func(id int) int { return c.sizes[id%len(c.sizes)] }
			for first := 0; first < rounds*batch; first += batch {
				for id := first; id < first+batch; id++ {
					enqueue(t, w.a, packet(id, size(id)))
					total += uint64(size(id))
				}
				settle(t, w.a)
				for range batch {
					enqueue(t, w.b, receive(t, w.b))
				}
				w.b.Release()
				settle(t, w.b)
				for id := first; id < first+batch; id++ {
					expect(t, w.a, packet(id, size(id)))
				}
				w.a.Release()
			}
			got := w.a.Stats()
			equal(t, "packets and bytes out and in", [4]uint64{got.TxPackets, got.RxPackets, got.TxBytes, got.RxBytes},
				[4]uint64{rounds * batch, rounds * batch, total, total})
			audit(t, w.a, w.b)
			audit(t, w.b, w.a)
		})
	}
}

func TestGenericXDPInCopyMode(t *testing.T) {
	pair := labtest.Pair(t, lab.Options{})
	config := Config{RingSize: minRingSize, Copy: true}
	audit(t, attach(t, pair.Client, config, link.XDPGenericMode), attach(t, pair.Server, config, link.XDPGenericMode))
}

func TestBusyPollDrivesTheKernel(t *testing.T) {
	w := newWire(t, 0, small, Config{RingSize: minRingSize, BusyPoll: true})
	prefer, err := unix.GetsockoptInt(w.b.FD(), unix.SOL_SOCKET, unix.SO_PREFER_BUSY_POLL)
	must(t, err)
	equal(t, "SO_PREFER_BUSY_POLL", prefer, 1)
	equal(t, "mode", w.b.Mode(), Mode{BusyPoll: true})
	w.b.napiID = func(int) int { return 1 } // which veth gives only on some kernels
	equal(t, "ready", w.a.Ready() || w.b.Ready(), false)
	equal(t, "system calls without busy polling", w.a.Stats().Wakeups, 0)
	equal(t, "system calls with it", w.b.Stats().Wakeups, 1)
	equal(t, "failed calls", w.b.Stats().WakeupsFailed, 0)
	audit(t, w.a, w.b)
}

func TestPollSeesInput(t *testing.T) {
	w := newWire(t, 0, small, small)
	enqueue(t, w.a, packet(1, 60))
	settle(t, w.a)
	eventually(t, "POLLIN", func() bool {
		fds := []unix.PollFd{{Fd: int32(w.b.FD()), Events: unix.POLLIN}}
		_, err := unix.Poll(fds, 100)
		return err == nil && fds[0].Revents == unix.POLLIN
	})
	equal(t, "ready", w.b.Ready(), true)
}

func TestRxRingFull(t *testing.T) {
	w := newWire(t, 0, small, small)
	const excess = 30
	for id := range minRingSize + excess {
		enqueue(t, w.a, packet(id, 60))
		settle(t, w.a)
	}
	eventually(t, "the excess to be counted", func() bool { return w.b.Stats().RxRingFull == excess })
	for id := range minRingSize {
		expect(t, w.b, packet(id, 60))
	}
	audit(t, w.a, w.b)
}

func TestFillRingEmpty(t *testing.T) {
	w := newWire(t, 0, small, small)
	audit(t, w.a, w.b) // ends by running dry
	audit(t, w.a, w.b)
}

func TestTooFewFramesForAllPieces(t *testing.T) {
	w := newWire(t, 9000, jumbo, jumbo)
	for id := range w.b.rxFrames - 2 {
		enqueue(t, w.a, packet(id, 60))
		settle(t, w.a)
		receive(t, w.b)
	}
	enqueue(t, w.a, packet(0, 9014))
	settle(t, w.a)
	eventually(t, "the drop", func() bool { return w.b.Stats().RxDropped == 1 })
	audit(t, w.a, w.b)
}

func TestOversizedFrames(t *testing.T) {
	w := newWire(t, 9000, jumbo, small)
	for _, size := range []int{1793, 9014, 1792} {
		enqueue(t, w.a, packet(1, size))
	}
	settle(t, w.a)
	expect(t, w.b, packet(1, 1792))
	equal(t, "dropped", w.b.Stats().RxDropped, 2)
	audit(t, w.a, w.b)
}

func TestNoCarrier(t *testing.T) {
	w := newWire(t, 0, small, small)
	must(t, w.Server.Netlink.LinkSetDown(w.Server.Link()))
	for id := range w.a.txFrames {
		enqueue(t, w.a, packet(id, 60))
	}
	must(t, w.a.Flush())
	equal(t, "backlog after one Flush", w.a.Backlog(), false)
	equal(t, "dropped", w.a.Stats().TxDropped, uint64(w.a.txFrames))
	w.raise(t, w.Server)
	audit(t, w.a, w.b)
}

func (w *wire) raise(t *testing.T, h *lab.Host) {
	t.Helper()
	must(t, h.Netlink.LinkSetUp(h.Link()))
	must(t, w.Client.WaitReady())
	must(t, w.Server.WaitReady())
}

func TestInterfaceDownFillsTheTxRing(t *testing.T) {
	w := newWire(t, 0, small, small)
	must(t, w.Client.Netlink.LinkSetDown(w.Client.Link()))
	for id := range w.a.txFrames {
		enqueue(t, w.a, packet(id, 60))
		must(t, w.a.Flush())
	}
	equal(t, "out of frames", w.a.Next() == nil, true)
	equal(t, "backlog", w.a.Backlog(), true)
	w.a.Send(60)
	n := uint64(w.a.txFrames)
	equal(t, "counters", w.a.Stats(), Stats{TxPackets: n, TxBytes: 60 * n, Kicks: n, KicksLinkDown: n, TxFull: 1, TxInvalid: 1})

	w.raise(t, w.Client)
	settle(t, w.a)
	for id := range w.a.txFrames {
		expect(t, w.b, packet(id, 60))
	}
	audit(t, w.a, w.b)
}

func TestDeviceRemoved(t *testing.T) {
	w := newWire(t, 0, small, small)
	must(t, w.Client.Netlink.LinkDel(w.Client.Link()))
	enqueue(t, w.a, packet(0, 60))
	for range 3 {
		if err := w.a.Flush(); !errors.Is(err, ErrGone) || !errors.Is(err, unix.ENXIO) {
			t.Fatalf("Flush: got %v, want ErrGone", err)
		}
	}
	equal(t, "kicks", w.a.Stats().Kicks, 1)
	equal(t, "frames free or queued", len(w.a.free)+int(w.a.tx.next-w.a.tx.refresh()), w.a.txFrames)
	equal(t, "ready", w.a.Ready(), false)
}

func TestOneFlushEmptiesTheRingWhateverTheBudget(t *testing.T) {
	w := newWire(t, 0, Config{RingSize: 256}, Config{})
	burst := func() (kicks uint64) {
		before := w.a.Stats().Kicks
		for id := range w.a.txFrames {
			enqueue(t, w.a, packet(id, 1514))
		}
		must(t, w.a.Flush())
		equal(t, "descriptors left", w.a.tx.next-w.a.tx.refresh(), 0)
		for id := range w.a.txFrames {
			expect(t, w.b, packet(id, 1514))
		}
		settle(t, w.a)
		return w.a.Stats().Kicks - before
	}
	if unix.SetsockoptInt(w.b.txFD, unix.SOL_XDP, unix.XDP_MAX_TX_SKB_BUDGET, defaultBudget) == nil {
		equal(t, "kicks with the budget raised", burst(), 1)
		must(t, unix.SetsockoptInt(w.a.txFD, unix.SOL_XDP, unix.XDP_MAX_TX_SKB_BUDGET, defaultBudget))
		w.a.budget = defaultBudget
	}
	equal(t, "kicks with the default budget", burst(), 128/defaultBudget)
}

func TestUnfinishedChecksumsArriveFinished(t *testing.T) {
	for name, offload := range map[string]bool{"by the kernel": true, "in software": false} {
		t.Run(name, func(t *testing.T) {
			config := jumbo
			config.TxChecksum, config.kernelChecksum = true, offload
			sizes := []int{0, 1, 2, 1400, 8901}
			if offload { // the kernel's stand-in sums only what it has of the first piece
				config.MaxFrame, sizes = 0, sizes[:4]
			}
			w := newWire(t, 9000, config, jumbo)
			if offload && !w.a.Mode().TxChecksum {
				t.Skip("this kernel has no TX metadata")
			}
			equal(t, "offload in force", w.a.Mode().TxChecksum, offload)
			for _, size := range sizes {
				s := seg.Segment{Flags: seg.ACK, TTL: 1, Payload: packet(size, 9000)[:size], Unfinished: true}
				s.Flow = seg.Flow{Src: seg.AddrFrom(netip.MustParseAddr("198.18.0.2")), Dst: seg.AddrFrom(w.Server.IPv4), SrcPort: 1, DstPort: 2}
				w.a.SendUnfinished(seg.Build(w.a.Next(), &s), s.TCPOffset())
				settle(t, w.a)
				equal(t, "strict parse", seg.Parse(receive(t, w.b), &s, seg.Strict), seg.OK)
			}
			audit(t, w.a, w.b) // plain packets, in the same frames, must stay untouched
		})
	}
}

func TestNothingAllocates(t *testing.T) {
	for _, mtu := range []int{1500, 9000} { // in this order, as an old kernel skips the rest
		config := map[int]Config{1500: small, 9000: jumbo}[mtu]
		w := newWire(t, mtu, config, config)
		p, frames := packet(0, mtu+14), make([][]byte, 8)
		allocs := testing.AllocsPerRun(1, func() {
			for range 200 {
				if out := w.a.Next(); out != nil {
					w.a.Send(copy(out, p))
				}
				_, _, _ = w.a.Flush(), w.a.Backlog(), w.b.Ready()
				w.b.Receive(frames)
				w.b.Release()
				w.b.Stats()
			}
		})
		equal(t, "allocations", allocs, 0)
		equal(t, "packets crossed", w.b.Stats().RxPackets > 0, true)
	}
}
