package ring

import (
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

func says(t *testing.T, err error, words ...string) {
	t.Helper()
	for _, w := range words {
		if err == nil || !strings.Contains(err.Error(), w) || strings.Contains(err.Error(), "\n") {
			t.Fatalf("got %q, want one line with %q", err, w)
		}
	}
}

func TestASocketSaysWhyItCopies(t *testing.T) {
	h := labtest.Pair(t, lab.Options{}).Server
	for _, c := range []struct {
		config Config
		size   int
		why    []string
	}{
		{Config{DeviceRing: 256}, 7 << 20, []string{"the driver has no zero-copy", "use copy mode"}},
		{Config{Copy: true}, 7 << 20, []string{"asked for"}},
		{Config{DeviceRing: 2048, DeviceTxRing: 256, MaxLocked: 4 << 20}, 7 << 19, []string{"9536 KiB", "is 4096 KiB", "ulimit -l", "ethtool -G"}},
	} {
		s, err := openIn(h, c.config)
		must(t, err)
		equal(t, "mode", s.Mode(), Mode{})
		equal(t, "chunk and UMEM size", [2]int{s.chunkSize(), len(s.umem)}, [2]int{smallChunk, c.size})
		must(t, s.Close())
		says(t, s.WhyCopy(), c.why...)

		c.config.ZeroCopy = true
		if c.config.Copy {
			c.why = []string{"choose one"}
		}
		_, err = openIn(h, c.config)
		says(t, err, c.why...)
	}
}

func TestEveryRefusalOfZeroCopyLeavesCopyMode(t *testing.T) {
	for _, c := range []struct {
		errno    unix.Errno
		maxFrame int
		cure     string
	}{
		{unix.EOPNOTSUPP, 9022, "lower the MTU"},
		{unix.EINVAL, 1522, "iommu_platform=on"},
		{unix.EINVAL, 3840, "lower the MTU"},
		{unix.ENOENT, 1522, "queue_reset=on"},
		{unix.ENOMEM, 1522, "swiotlb"},
		{unix.EBUSY, 1522, "start again"},
		{unix.EIO, 1522, "dmesg"},
	} {
		err := zeroCopyError(c.errno, Config{MaxFrame: c.maxFrame})
		says(t, err, "zero-copy", c.cure, c.errno.Error())
		var why *noZeroCopyError
		equal(t, "copy mode is tried", errors.As(err, &why), true)
	}
}

func TestRingsShrinkToTheMemlockLimit(t *testing.T) {
	h := labtest.Pair(t, lab.Options{Queues: 3}).Server
	limitMemlock(t, 6<<20)
	defer func(wait time.Duration) { releaseWait = wait }(releaseWait)
	releaseWait = 500 * time.Millisecond
	total := 0
	for queue := range 3 {
		s, err := openWithout(h, Config{Ifindex: h.Index, Queue: queue}, unix.CAP_IPC_LOCK)
		must(t, err)
		defer func() { must(t, s.Close()) }()
		total += len(s.umem)
	}
	equal(t, "within the limit", total <= 6<<20, true)

	_, err := openWithout(h, Config{Ifindex: h.Index, RingSize: 2048}, unix.CAP_IPC_LOCK)
	says(t, err, "7168 KiB", "ulimit -l") // a size that was asked for is kept
}

func TestProgressIsWatchedFromAnotherGoroutine(t *testing.T) {
	w := newWire(t, 0, small, small)
	const packets = 3 * minRingSize // most of which find the ring full
	var done atomic.Bool
	sound := make(chan bool)
	go func() {
		ok := true
		for !done.Load() {
			p := w.a.Progress()
			ok = ok && p.txTaken <= p.txQueued && w.b.Progress().Arrived <= packets
			time.Sleep(10 * time.Microsecond)
		}
		sound <- ok
	}()
	for id := range packets {
		enqueue(t, w.a, packet(id, 60))
		settle(t, w.a)
		if id < 10 {
			receive(t, w.b)
			w.b.Release()
		}
	}
	eventually(t, "every packet to be counted", func() bool { return w.b.Progress().Arrived == packets })
	done.Store(true)
	equal(t, "every reading made sense", <-sound, true)
	p := w.a.Progress()
	equal(t, "queued and taken", [2]uint64{p.txQueued, p.txTaken}, [2]uint64{packets, packets})
	equal(t, "allocations", testing.AllocsPerRun(10, func() { w.a.Progress() }), 0)
}

func TestRemovalSetsTheSocketsError(t *testing.T) {
	w := newWire(t, 0, small, small)
	must(t, w.Client.Netlink.LinkSetDown(w.Client.Link()))
	equal(t, "unbound while down", unbound(w.a.fd), false)
	must(t, w.Client.Netlink.LinkDel(w.Client.Link()))
	equal(t, "unbound once removed", unbound(w.a.fd), true)
}
