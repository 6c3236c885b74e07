package ring

import (
	"bytes"
	"errors"
	"math"
	"math/rand/v2"
	"testing"

	"golang.org/x/sys/unix"
)

// model plays the kernel's side of the rings, for what veth can't show: indexes
// near 2^32, zero-copy drivers, half-published packets and rare errors.
type model struct {
	*Socket
	sent    [][]byte
	partial []byte
	taken   uint32 // from the TX ring, whether or not published
}

func newModel(t *testing.T, c Config) *model {
	t.Helper()
	l, err := newLayout(c, c.ZeroCopy)
	must(t, err)
	return modelOf(l)
}

// start is where a model's indexes begin.
const start = math.MaxUint32 - 20

func modelOf(l layout) *model {
	s := &Socket{layout: l, fd: -1, umem: make([]byte, l.umemSize()), budget: defaultBudget}
	s.mode = Mode{ZeroCopy: l.zeroCopy, MultiBuffer: NeedsMultiBuffer(l.maxFrame)}
	s.unbound = func(int) bool { return false }
	s.watch.received, s.watch.last = start, Progress{txQueued: start, txTaken: start, txCompleted: start}
	modelRing(&s.rx, l.ringSize)
	modelRing(&s.fill, l.fillSize())
	modelRing(&s.tx, l.txSize())
	modelRing(&s.completion, l.txSize())
	s.stock()
	m := &model{Socket: s, taken: start}
	m.answer(func() unix.Errno { m.transmit(l.txFrames); m.tx.theirs.Store(m.taken); return 0 })
	return m
}

func modelRing[T uint64 | unix.XDPDesc](r *ring[T], size int) {
	off := unix.XDPRingOffset{Consumer: 64, Flags: 128, Desc: 192}
	r.view(make([]byte, ringBytes[T](off, size)), off, size, true)
	r.next, r.published, r.kernel = start, start, start
	r.ours.Store(start)
	r.theirs.Store(start)
}

func (m *model) answer(f func() unix.Errno) {
	m.syscall = func(uintptr, int) unix.Errno { return f() }
}

// transmit sends and completes up to n descriptors, leaving the consumer index be.
func (m *model) transmit(n int) {
	for ; n > 0 && m.taken != m.tx.ours.Load(); n-- {
		d := *m.tx.at(m.taken)
		m.taken++
		m.partial = append(m.partial, m.umem[d.Addr:][:d.Len]...)
		if d.Options&unix.XDP_PKT_CONTD == 0 {
			m.sent, m.partial = append(m.sent, m.partial), nil
		}
		*m.completion.at(m.completion.theirs.Load()) = d.Addr
		m.completion.theirs.Add(1)
	}
}

// deliver publishes the pieces of data, as a whole packet unless more follows.
func (m *model) deliver(t *testing.T, data []byte, more bool) {
	t.Helper()
	for len(data) > 0 {
		if m.fill.theirs.Load() == m.fill.ours.Load() || m.rx.theirs.Load()-m.rx.ours.Load() == uint32(m.ringSize) {
			t.Fatal("no room to deliver")
		}
		d := unix.XDPDesc{Addr: *m.fill.at(m.fill.theirs.Add(1) - 1) + unix.XDP_PACKET_HEADROOM}
		d.Len = uint32(copy(m.umem[d.Addr:][:m.chunkSize()-unix.XDP_PACKET_HEADROOM], data))
		if data = data[d.Len:]; more || len(data) > 0 {
			d.Options = unix.XDP_PKT_CONTD
		}
		*m.rx.at(m.rx.theirs.Load()) = d
		m.rx.theirs.Add(1)
	}
}

func TestIndexesWrap(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, c := range []Config{small, jumbo} {
		m, frames := newModel(t, c), make([][]byte, 16)
		for round := range 100 {
			packets := make([][]byte, 1+random.IntN(10))
			for i := range packets {
				packets[i] = packet(round+i, minFrame+random.IntN(m.maxFrame-minFrame+1))
				m.deliver(t, packets[i], false)
			}
			equal(t, "received", m.Receive(frames), len(packets))
			for _, f := range frames[:len(packets)] {
				enqueue(t, m.Socket, f)
			}
			m.Release()
			m.sent = nil
			settle(t, m.Socket)
			for i, p := range packets {
				equal(t, "echo matches", bytes.Equal(m.sent[i], p), true)
			}
			equal(t, "frames in the fill ring", m.fill.ours.Load()-m.fill.theirs.Load(), uint32(m.rxFrames))
		}
		equal(t, "wrapped", max(m.rx.next, m.fill.next, m.tx.next, m.completion.next) < 1<<16, true)
	}
}

func TestPacketWaitsForItsLastPiece(t *testing.T) {
	m, frames, p := newModel(t, jumbo), make([][]byte, 4), packet(1, 9000)
	m.deliver(t, packet(0, 60), false)
	m.deliver(t, p[:2*maxPiece], true)
	equal(t, "whole packets", m.Receive(frames), 1)
	m.Release()
	equal(t, "packets before the last piece", m.Receive(frames), 0)
	m.deliver(t, p[2*maxPiece:], false)
	expect(t, m.Socket, p)
}

func TestJoiningIsBounded(t *testing.T) {
	m, frames := newModel(t, Config{MaxFrame: 9022}), make([][]byte, 64)
	const fit = joinBytes / 9000
	m.deliver(t, packet(0, joinBytes+1), false)
	for id := range fit + 1 {
		m.deliver(t, packet(id, 9000), false)
	}
	equal(t, "packets that fit", m.Receive(frames), fit)
	equal(t, "more before Release", m.Receive(frames[fit:]), 0)
	for id, f := range frames[:fit] {
		equal(t, "intact", bytes.Equal(f, packet(id, 9000)), true)
	}
	m.Release()
	expect(t, m.Socket, packet(fit, 9000))
	m.Release()
	equal(t, "counters", m.Stats(), Stats{RxPackets: fit + 1, RxBytes: (fit + 1) * 9000, RxTooLong: 1})
	equal(t, "frames in the fill ring", m.fill.ours.Load()-m.fill.theirs.Load(), uint32(m.rxFrames))
}

// A kernel that gives the same answer for ever, and takes nothing, must neither
// hold Flush nor lose the packets.
func TestEverySendtoResult(t *testing.T) {
	for errno, want := range map[unix.Errno]Stats{
		0:               {Kicks: 1},
		unix.EAGAIN:     {Kicks: 1, KicksAgain: 1},
		unix.EINTR:      {Kicks: 1, KicksAgain: 1},
		unix.EBUSY:      {Kicks: 4, TxDropped: 4},
		unix.ENOBUFS:    {Kicks: 1, KicksNoMemory: 1},
		unix.ENOMEM:     {Kicks: 1, KicksNoMemory: 1},
		unix.ENETDOWN:   {Kicks: 1, KicksLinkDown: 1},
		unix.ENXIO:      {Kicks: 1, KicksFailed: 1},
		unix.EINVAL:     {Kicks: 1, KicksFailed: 1},
		unix.EOPNOTSUPP: {Kicks: 1, KicksFailed: 1},
	} {
		t.Run(errno.Error(), func(t *testing.T) {
			m := newModel(t, small)
			healthy := m.syscall
			m.answer(func() unix.Errno { return errno })
			for id := range 3 {
				enqueue(t, m.Socket, packet(id, 60))
			}
			err := m.Flush()
			want.TxPackets, want.TxBytes = 3, 180
			equal(t, "counters", m.Stats(), want)
			equal(t, "backlog", m.Backlog(), true)
			equal(t, "gone", errors.Is(err, ErrGone), errno == unix.ENXIO)
			m.syscall = healthy
			if want.KicksFailed > 0 {
				equal(t, "the error wraps the errno and stays", errors.Is(err, errno) && errors.Is(m.Flush(), err), true)
				return
			}
			must(t, err)
			settle(t, m.Socket)
			equal(t, "sent in the end", len(m.sent), 3)
		})
	}
}

func TestOldKernelHidesItsProgress(t *testing.T) {
	m := newModel(t, Config{})
	m.answer(func() unix.Errno {
		if m.transmit(defaultBudget); m.taken != m.tx.ours.Load() {
			return unix.EAGAIN
		}
		m.tx.theirs.Store(m.taken)
		return 0
	})
	for id := range 200 {
		enqueue(t, m.Socket, packet(id, 60))
	}
	must(t, m.Flush())
	equal(t, "sent by one Flush", len(m.sent), 200)
}

func TestZeroCopyKicksOnlyWhenAsked(t *testing.T) {
	m := newModel(t, Config{RingSize: minRingSize, ZeroCopy: true})
	m.answer(func() unix.Errno { return 0 })
	flush := func(why string, kicks uint64, backlog bool) {
		t.Helper()
		must(t, m.Flush())
		equal(t, "kicks "+why, m.Stats().Kicks, kicks)
		equal(t, "backlog "+why, m.Backlog(), backlog)
	}
	enqueue(t, m.Socket, packet(0, 60))
	flush("while the driver is awake", 0, true)
	m.tx.flags.Store(unix.XDP_RING_NEED_WAKEUP)
	flush("once it sleeps", 1, true)
	m.tx.theirs.Add(1)
	for _, kicks := range []uint64{2, 2, 3, 3, 3, 3} {
		flush("with only a completion outstanding", kicks, true)
	}
	flush("for the last time", 4, false)
	flush("while the driver keeps the frame", 4, false)
	m.transmit(1)
	inUse, _ := m.Frames()
	equal(t, "frames in use once it is back", inUse, 0)
	flush("as the frame returns", 4, false)
	equal(t, "free frames", len(m.free), m.txFrames)
}

func TestDriverIsWokenAfterTheRefill(t *testing.T) {
	m := newModel(t, small)
	m.syscall = func(trap uintptr, _ int) unix.Errno {
		equal(t, "system call", trap, unix.SYS_RECVFROM)
		equal(t, "frames in the fill ring", m.fill.ours.Load()-m.fill.theirs.Load(), uint32(m.rxFrames))
		return unix.ENETDOWN
	}
	for asked := range uint32(2) {
		m.deliver(t, packet(0, 60), false)
		receive(t, m.Socket)
		m.fill.flags.Store(asked * unix.XDP_RING_NEED_WAKEUP)
		m.Release()
		equal(t, "wake-ups", m.Stats().Wakeups, uint64(asked))
	}
	m.Ready()
	equal(t, "failed wake-ups, with the one repeated by Ready", m.Stats().WakeupsFailed, 2)
}

func TestBusyPollMakesNoCallThatWouldPollNothing(t *testing.T) {
	m := newModel(t, small)
	m.mode.BusyPoll = true
	id, asked := 0, 0
	m.napiID = func(int) int { asked++; return id }
	traffic := func(frames int) {
		for range frames {
			m.Ready()
			m.deliver(t, packet(0, 60), false)
			receive(t, m.Socket)
			m.Release()
		}
	}
	traffic(1000)
	equal(t, "calls without a NAPI ID", m.Stats().Wakeups, 0)
	equal(t, "questions for it, at 0, 1, 3, ... 511 frames", asked, 10)
	id = 1
	traffic(100)
	before := m.Stats().Wakeups
	m.Ready()
	equal(t, "calls once there is one", m.Stats().Wakeups, before+1)

	m = newModel(t, small)
	m.mode = Mode{BusyPoll: true, ZeroCopy: true}
	m.Ready()
	equal(t, "calls with zero-copy", m.Stats().Wakeups, 1)
}

func TestNextKeepsItsBufferUntilSend(t *testing.T) {
	m := newModel(t, small)
	warm := &m.Next()[0]
	enqueue(t, m.Socket, packet(0, 60))
	out := m.Next()
	must(t, m.Flush())
	equal(t, "buffer after Flush", &m.Next()[0], &out[0])
	m.Send(60)
	equal(t, "the frame that completed last goes next", &m.Next()[0], warm)
}

func TestInvalidSendsCostNoFrame(t *testing.T) {
	m := newModel(t, small)
	for _, n := range []int{-1, 0, minFrame - 1, m.maxFrame + 1} {
		m.Send(n)
	}
	m.SendUnfinished(60, 0)
	m.SendUnfinished(60, 43)
	m.SendUnfinished(m.maxFrame+1, 34)
	equal(t, "counters", m.Stats(), Stats{TxInvalid: 7})
	equal(t, "free frames", len(m.free), m.txFrames)
}

func TestOnlyTheFirstPieceAsksForAChecksum(t *testing.T) {
	m := newModel(t, jumbo)
	m.mode.TxChecksum = true
	for i := range m.umem {
		m.umem[i] = 0xff
	}
	m.SendUnfinished(9000, 34)
	for i, options := range []uint32{unix.XDP_TX_METADATA | unix.XDP_PKT_CONTD, unix.XDP_PKT_CONTD, 0} {
		d := m.tx.at(m.taken + uint32(i))
		equal(t, "options", d.Options, options)
		equal(t, "metadata flags are clear", [8]byte(m.umem[d.Addr-metadataLen:]) == [8]byte{}, i > 0)
	}
}
