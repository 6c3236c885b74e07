package tcb

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

type lentPacket struct {
	text  []byte
	holds Holds
}

// lend is arrive with a packet that the stack may keep.
func (d *dialogue) lend(format string, args ...any) *lentPacket {
	in := overTheWire(d.t, d.frame, d.compose(format, args...))
	p := &lentPacket{text: in.Payload}
	d.s.Lend(&p.holds)
	d.s.Input(d.now, &in)
	d.s.Lend(nil)
	return p
}

// echo forwards what is delivered. Both streams have the same octets.
func (d *dialogue) echo() {
	d.onDeliver = func(data []byte) {
		d.appetite, _ = d.s.Forward(d.h, data)
		d.written += d.appetite
	}
	d.onEvent = func(e Event) {
		if e == EventWritable {
			d.ok(d.s.Receive(d.h))
		}
	}
}

func TestForwardedPacketIsHeldUntilItIsAcknowledged(t *testing.T) {
	d := startIn(t, Established, fixture{})
	d.echo()
	p := d.lend("<DATA=8000>")
	wantEqual(t, "octets borrowed", d.s.pool.borrowed, 8000)
	d.drain()
	d.send("<ACK=7001>")
	wantEqual(t, "holds with a segment outstanding", p.holds, 1)
	d.awaitSegment(5 * time.Second)
	d.expect("it is repeated from the packet", "<SEQ=7001><DATA=1000>")
	d.send("<ACK=8001>")
	wantEqual(t, "holds at the end", p.holds, 0)
}

func TestForwardCopiesAllButTheEndOfALentDelivery(t *testing.T) {
	for name, c := range map[string]struct {
		part  func(data []byte) []byte
		holds Holds
	}{
		"all":           {func(data []byte) []byte { return data }, 1},
		"its end":       {func(data []byte) []byte { return data[100:] }, 1},
		"its start":     {func(data []byte) []byte { return data[:8000] }, 0},
		"a short end":   {func(data []byte) []byte { return data[8000:] }, 0},
		"nothing":       {func([]byte) []byte { return nil }, 0},
		"other memory":  {slices.Clone[[]byte], 0},
		"longer memory": {func(data []byte) []byte { return slices.Concat(data, data) }, 0},
	} {
		d := startIn(t, Established, fixture{})
		var delivered []byte
		d.onDeliver = func(data []byte) {
			delivered = data
			if n, err := d.s.Forward(d.h, c.part(data)); n != len(c.part(data)) || err != nil {
				t.Errorf("%s: %d octets were taken: %v", name, n, err)
			}
		}
		p := d.lend("<DATA=9000>")
		_, _ = d.s.Forward(d.h, delivered) // too late to be kept
		wantEqual(t, name, p.holds, c.holds)
		d.ok(d.s.Abort(d.h))
		d.drain()
		wantEqual(t, name+" after an abort", p.holds, 0)
	}
}

func TestUnreadPacketIsKeptAndForwardedInPlace(t *testing.T) {
	d := startIn(t, Established, fixture{})
	d.ok(d.s.Pause(d.h))
	d.arrive("<DATA=100>")
	p := d.lend("<DATA=20000>")
	d.arrive("<SEQ=20201><DATA=100>")
	d.arrive("<SEQ=20101><DATA=100>") // joins what was beyond the hole to the queue
	wantEqual(t, "holds while it is unread", p.holds, 1)
	d.echo()
	d.ok(d.s.Receive(d.h))
	d.drain()
	wantEqual(t, "octets forwarded", d.written, 20300)
	wantEqual(t, "octets borrowed", d.s.pool.borrowed, 20000)
	wantEqual(t, "holds while it is unacknowledged", p.holds, 1)
}

// The dialogue checks every octet that is delivered or sent, and audits the stack.
func TestRelayedLoansSurviveAnyPeer(t *testing.T) {
	for seed := range uint64(30) {
		r := rand.New(rand.NewPCG(seed, 0))
		d := startIn(t, Established, fixture{with: sackOK, config: Config{Limits: Limits{Memory: 256 << (10 + r.IntN(6))}}})
		d.echo()
		var lent []*lentPacket
		for range 60 {
			c := d.s.lookup(d.h)
			next, acked := int(c.rcvNxt.Sub(d.irs)), int(c.sndUna.Sub(d.iss))+r.IntN(int(c.flight())+1)
			if r.IntN(5) == 0 {
				next = max(next+r.IntN(20000)-10000, 1)
			}
			lent = append(lent, d.lend("<SEQ=%d><ACK=%d><WND=%d><DATA=%d>", next, acked, r.IntN(math.MaxUint16), r.IntN(1<<(6+r.IntN(10)))))
			for _, p := range lent {
				if p.holds == 0 {
					clear(p.text)
				}
			}
			d.pass(time.Duration(r.IntN(4)/3) * time.Second)
			d.drain()
		}
		d.ok(d.s.Abort(d.h))
		if d.drain(); d.written == 0 || slices.ContainsFunc(lent, func(p *lentPacket) bool { return p.holds != 0 }) {
			t.Errorf("seed %d: a packet is still held, after %d octets", seed, d.written)
		}
	}
}

func TestLoansMayFillOneRunThatCanLeaveAtOnce(t *testing.T) {
	text := streamOctets(1, 2*maxRun)
	for _, c := range []struct {
		cwnd, want uint32
		static     bool
	}{{1 << 20, maxRun, true}, {200 << 10, 200 << 10, true}, {10000, maxBacklog, true}, {1 << 20, maxBacklog, false}} {
		d := startIn(t, Established, fixture{with: scaleOK, shift: 7})
		d.send("<WND=65535>")
		d.s.lookup(d.h).cwnd = c.cwnd
		send := d.s.Send
		if c.static {
			send = d.s.SendStatic
		}
		n, err := send(d.h, text)
		if d.ok(err); n != int(c.want) {
			t.Errorf("%+v: %d octets were taken", c, n)
		}
		d.drain()
	}
}

func TestRunOfLoansLeavesRoomInASmallMemory(t *testing.T) {
	for _, memory := range []int{256 << 10, 1 << 20, 4 << 20} {
		d := startIn(t, Established, fixture{with: scaleOK, shift: 7, config: Config{Limits: Limits{Memory: memory}}})
		d.send("<WND=65535>")
		d.s.lookup(d.h).cwnd = 1 << 20
		text := streamOctets(1, maxRun+100)
		n, err := d.s.SendStatic(d.h, text[:maxRun])
		d.ok(err)
		if _, err := d.s.SendAll(d.h, text[n:][:100]); err != nil {
			t.Errorf("after a loan of %d octets in a memory of %d, a short reply fails: %v", n, memory, err)
		}
		d.drain()
	}
}
