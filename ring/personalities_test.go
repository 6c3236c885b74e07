package ring

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"

	"golang.org/x/sys/unix"
)

// onEveryDriver runs test on each personality, at the MTUs around which drivers
// change their ways, with and without busy polling.
func onEveryDriver(t *testing.T, test func(*testing.T, *driver)) {
	for _, p := range personalities {
		for i, mtu := range []int{1500, 1500, 2026, 3046, 3498, 3814, 9000} {
			if c := (Config{MaxFrame: mtu + 22, BusyPoll: i%2 == 1}); mtu <= p.maxMTU {
				t.Run(fmt.Sprintf("%s/MTU %d/busy %t", p.name, mtu, c.BusyPoll), func(t *testing.T) { test(t, newDriver(t, p, c)) })
			}
		}
	}
}

// rest is a worker with nothing to send, which flushes only while Backlog says so.
func (d *driver) rest() {
	d.t.Helper()
	for turns := 0; d.Backlog(); turns++ {
		if turns > 100 {
			d.t.Fatal("the backlog never ends")
		}
		d.step()
		must(d.t, d.Flush())
	}
	d.step()
}

// No timer runs until the end, so a socket that needs idpf's is found out.
func TestEveryDriverSendsEverythingThroughResets(t *testing.T) {
	onEveryDriver(t, func(t *testing.T, d *driver) {
		random, source := rand.New(rand.NewPCG(3, uint64(d.maxFrame))), packet(7, 2*d.maxFrame)
		var want [][]byte
		for turns := 0; len(want) < 2*d.txFrames+500; turns++ {
			if turns > 5000 {
				t.Fatalf("only %d packets found a frame", len(want))
			}
			switch random.IntN(12) {
			case 0:
				d.reset = d.resetting[random.IntN(len(d.resetting))]
			case 1:
				d.carrier = false
			case 2, 3, 4:
				d.reset, d.carrier = 0, true
			case 5:
				d.reset, d.carrier = 0, true
				d.rest()
				equal(t, "packets sent when the worker sleeps", len(d.sent), len(want))
			}
			for n := random.IntN(40); n > 0 && d.Next() != nil; n-- {
				size := []int{minFrame, 54, d.maxFrame, minFrame + random.IntN(d.maxFrame-minFrame)}[random.IntN(4)]
				p := source[random.IntN(d.maxFrame):][:size:size]
				enqueue(t, d.Socket, p)
				if size < paddedFrame && !d.copies {
					p = append(p, make([]byte, paddedFrame-size)...)
				}
				want = append(want, p)
			}
			must(t, d.Flush())
			if random.IntN(3) > 0 {
				d.step()
			}
		}
		d.reset, d.carrier = 0, true
		d.rest()
		equal(t, "packets sent", len(d.sent), len(want))
		for i, p := range want {
			equal(t, "intact and in order", bytes.Equal(d.sent[i], p), true)
		}
		d.complete()
		settle(t, d.Socket)
	})
}

func TestEveryDriverLetsAnIdleWorkerSleep(t *testing.T) {
	onEveryDriver(t, func(t *testing.T, d *driver) {
		enqueue(t, d.Socket, packet(0, 60))
		d.rest()
		equal(t, "packets sent", len(d.sent), 1)
		must(t, d.Flush())
		equal(t, "the frame is back", len(d.free) == d.txFrames, d.completions != deferred)

		kicks, before := d.Stats().Kicks, d.Progress()
		equal(t, "at most five kicks", kicks <= 5, true)
		for range 100 {
			d.step()
			must(t, d.Flush())
			equal(t, "backlog", d.Backlog(), false)
		}
		equal(t, "kicks", d.Stats().Kicks, kicks)
		equal(t, "stuck", d.Progress().TxStuck(before), false)
	})
}

func TestEveryDriverIsSeenToBeStuck(t *testing.T) {
	onEveryDriver(t, func(t *testing.T, d *driver) {
		work := func(packets int) (stuck bool) {
			before := d.Progress()
			for range 20 {
				for ; packets > 0 && d.Next() != nil; packets-- {
					d.Send(60)
				}
				must(t, d.Flush())
				d.step()
			}
			return d.Progress().TxStuck(before)
		}
		equal(t, "stuck when idle", work(0), false)
		d.carrier = false
		equal(t, "stuck with work that is new", work(1), false)
		equal(t, "stuck with work that has waited", work(0), true)
		equal(t, "stuck with more behind it", work(1), true)
		d.carrier = true
		equal(t, "stuck once it moves", work(0), false)
		d.hung = true
		work(2 * d.txFrames)
		equal(t, "stuck with a device that finishes nothing", work(0), true)
		d.hung = false
		equal(t, "stuck as it recovers", work(0), false)
		equal(t, "stuck when idle again", work(0), false)
		p := d.Progress()
		equal(t, "descriptors queued and taken", [2]uint64{p.txQueued - start, p.txTaken - start}, [2]uint64{d.stats.TxPackets, d.stats.TxPackets})
	})
}

func TestEveryDriverReceivesTheLongestFrame(t *testing.T) {
	onEveryDriver(t, func(t *testing.T, d *driver) {
		const rounds, batch = 30, 5
		p := packet(1, d.maxFrame)
		for range rounds {
			for range batch {
				equal(t, "the driver takes it", d.arrive(p), true)
			}
			for range batch {
				expect(t, d.Socket, p)
			}
			d.Release()
		}
		equal(t, "wake-ups", d.Stats().Wakeups, 0)
		equal(t, "arrived", d.Progress().Arrived-start, rounds*batch)

		// A caller that keeps every frame starves the driver, which Release must wake.
		frames := make([][]byte, 1)
		for d.arrive(p[:60]) {
			d.Receive(frames)
		}
		d.Release()
		equal(t, "the driver takes one after running dry", d.arrive(p), true)
		expect(t, d.Socket, p)
	})
}

func TestZeroCopyTellsRemovalFromAReset(t *testing.T) {
	m := newModel(t, Config{RingSize: minRingSize, ZeroCopy: true})
	m.tx.flags.Store(unix.XDP_RING_NEED_WAKEUP)
	m.answer(func() unix.Errno { return unix.ENXIO })
	enqueue(t, m.Socket, packet(0, 60))
	must(t, m.Flush())
	equal(t, "kicks that found the driver not ready", m.Stats().KicksLinkDown, 1)
	m.unbound = func(int) bool { return true }
	equal(t, "gone", errors.Is(m.Flush(), ErrGone), true)
}

// mlx5 would ignore a request that follows a packet without one.
func TestNoChecksumIsRequestedAfterAPlainPacket(t *testing.T) {
	m := newModel(t, Config{RingSize: minRingSize, ZeroCopy: true})
	m.mode.TxChecksum = true
	p := packet(0, 100)
	unfinished := func() { m.SendUnfinished(copy(m.Next(), p), 34) }
	unfinished()
	enqueue(t, m.Socket, p)
	unfinished()
	equal(t, "requests", [3]bool{m.asksForChecksum(start), m.asksForChecksum(start + 1), m.asksForChecksum(start + 2)}, [3]bool{true})
	m.tx.flags.Store(unix.XDP_RING_NEED_WAKEUP)
	settle(t, m.Socket)
	finishChecksum(p[34:])
	equal(t, "finished in software", bytes.Equal(m.sent[2], p), true)
}
