package ring

import (
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

// openWithout calls Open on a thread that has set the capabilities aside.
func openWithout(h *lab.Host, c Config, capabilities ...int) (s *Socket, err error) {
	err = h.Do(func() (err error) {
		header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
		var full [2]unix.CapUserData
		if err := unix.Capget(&header, &full[0]); err != nil {
			return err
		}
		reduced := full
		for _, c := range capabilities {
			reduced[c/32].Effective &^= 1 << (c % 32)
		}
		if err := unix.Capset(&header, &reduced[0]); err != nil {
			return err
		}
		s, err = Open(c)
		return errors.Join(err, unix.Capset(&header, &full[0]))
	})
	return s, err
}

func limitMemlock(t *testing.T, limit uint64) {
	t.Helper()
	var old unix.Rlimit
	must(t, unix.Getrlimit(unix.RLIMIT_MEMLOCK, &old))
	must(t, unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{Cur: limit, Max: max(limit, old.Max)}))
	t.Cleanup(func() { must(t, unix.Setrlimit(unix.RLIMIT_MEMLOCK, &old)) })
}

// held counts the process's descriptors, socket mappings and UMEMs.
func held(t *testing.T) [3]int {
	t.Helper()
	fds, err := os.ReadDir("/proc/self/fd")
	must(t, err)
	maps, err := os.ReadFile("/proc/self/smaps")
	must(t, err)
	return [3]int{len(fds), strings.Count(string(maps), "socket:["), strings.Count(string(maps), " hg")}
}

func TestErrorsGiveCauseAndCure(t *testing.T) {
	pair := labtest.Pair(t, lab.Options{})
	h := pair.Server
	owner, err := openIn(h, small)
	must(t, err)
	defer func(wait time.Duration) { releaseWait = wait; must(t, owner.Close()) }(releaseWait)
	releaseWait = 20 * time.Millisecond
	limitMemlock(t, 64<<10)

	for _, c := range []struct {
		config      Config
		without     []int
		errno       unix.Errno
		cause, cure string
	}{
		{Config{Ifindex: h.Index}, []int{unix.CAP_NET_RAW}, unix.EPERM, "not allowed", "CAP_NET_RAW"},
		{Config{Ifindex: h.Index}, []int{unix.CAP_IPC_LOCK}, unix.ENOBUFS, "locks at least 224 KiB and the memlock limit is 64 KiB", "ulimit -l"},
		{Config{Ifindex: h.Index}, nil, unix.EBUSY, "another AF_XDP socket", "stop the program"},
		{Config{Ifindex: h.Index, Queue: 1}, nil, unix.EINVAL, "no queue 1", "ethtool -l"},
		{Config{Ifindex: h.Index, Queue: -1}, nil, unix.EINVAL, "queue -1", "queues from 0"},
		{Config{Ifindex: 9999}, nil, unix.ENODEV, "no interface 9999", "ip link"},
		{Config{}, nil, unix.EINVAL, "interface 0", "interfaces from 1"},
		{Config{Ifindex: h.Index, MaxFrame: 70000}, nil, unix.EMSGSIZE, "70000 bytes don't fit", "choose an MTU"},
		{Config{Ifindex: h.Index, MaxFrame: -1}, nil, unix.EMSGSIZE, "-1 bytes don't fit", "choose an MTU"},
		{Config{Ifindex: h.Index, RingSize: 1000}, nil, unix.EINVAL, "ring size 1000", "power of two"},
	} {
		before := held(t)
		_, err := openWithout(h, c.config, c.without...)
		if !errors.Is(err, c.errno) {
			t.Fatalf("%+v: got %v, want %v", c.config, err, c.errno)
		}
		if line := err.Error(); !strings.Contains(line, c.cause) || !strings.Contains(line, c.cure) || strings.Contains(line, "\n") {
			t.Errorf("got %q, want one line with %q and %q", line, c.cause, c.cure)
		}
		equal(t, "descriptors, rings and UMEMs after "+c.cause, held(t), before)
	}

	_, err = openWithout(pair.Client, Config{Ifindex: pair.Client.Index, BusyPoll: true}, unix.CAP_NET_ADMIN)
	if !errors.Is(err, unix.EPERM) || !strings.Contains(err.Error(), "CAP_NET_ADMIN") {
		t.Errorf("busy polling without privilege: got %v", err)
	}
}

// Both the queue and the locked memory are still taken when Close returns.
func TestReopenAtOnceUnderTheUsualMemlockLimit(t *testing.T) {
	h := labtest.Pair(t, lab.Options{}).Server
	sizes := []int{0, 3000}
	if haveMultiBuffer(t) {
		sizes = append(sizes, 9022)
	}
	limitMemlock(t, 8<<20)
	for i := range 12 {
		c := Config{Ifindex: h.Index, MaxFrame: sizes[i%len(sizes)]}
		without := []int{unix.CAP_NET_ADMIN, unix.CAP_IPC_LOCK}[:1+i/6]
		s, err := openWithout(h, c, without...)
		must(t, err)
		must(t, s.Close())
	}
}

func TestCloseLeavesNothing(t *testing.T) {
	h := labtest.Pair(t, lab.Options{}).Server
	before := held(t)
	s, err := openIn(h, Config{})
	must(t, err)
	open := held(t)
	equal(t, "descriptors and rings while open", [2]int{open[0] - before[0], open[1] - before[1]}, [2]int{2, 5})
	equal(t, "UMEM offset in a huge page", address(s.umem)%hugePage, 0)
	enqueue(t, s, packet(0, 60))

	for range 2 {
		must(t, s.Close())
		equal(t, "descriptors, rings and UMEMs", held(t), before)
	}
	equal(t, "Flush reports the close", errors.Is(s.Flush(), os.ErrClosed), true)
	equal(t, "packets counted", s.Stats().TxPackets, 1)
}

func TestEveryTransmitFrameFitsItsChunk(t *testing.T) {
	for maxFrame := minFrame; maxFrame <= 2*largeChunk; maxFrame++ {
		l, err := newLayout(Config{MaxFrame: maxFrame}, false)
		must(t, err)
		equal(t, "default UMEM size", l.umemSize(), 7<<20)
		equal(t, "several pieces", l.pieces > 1, NeedsMultiBuffer(maxFrame))
		for i := range uint32(128) {
			first, last := l.txAddr(i)-metadataLen, l.txAddr(i)+uint64(min(maxFrame, maxPiece))-1
			if first>>l.chunkShift != uint64(i) || last>>l.chunkShift != uint64(i) {
				t.Fatalf("MaxFrame %d: frame %d spans %d to %d", maxFrame, i, first, last)
			}
		}
	}
}
