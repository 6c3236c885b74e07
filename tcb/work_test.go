package tcb

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

// These tests count the spans that are visited and the chunks that are skipped.
// The windows are so large that any walk over one exceeds the allowance.
const (
	hugeWindow = 8 << 20

	stepsPerInput  = 6000
	stepsPerOutput = 100
)

// workMeter holds a puppet's turns to the allowance.
type workMeter struct {
	*puppet
	worst int
}

func newWorkMeter(t *testing.T, mss uint16) *workMeter {
	if testing.Short() {
		t.Skip("fills windows of many megabytes")
	}
	m := &workMeter{puppet: newPuppet(t, Limits{})}
	m.peerMSS = mss
	t.Parallel()
	m.listen()
	m.accept()
	t.Cleanup(func() {
		t.Logf("the most steps for one segment or timer: %d", m.worst)
		m.must(m.CheckInvariants())
		m.finish(m.Abort)
	})
	return m
}

func (m *workMeter) bounded(act func()) {
	m.tb.Helper()
	before, emitted := m.spans.visits+m.pool.skips, m.emitted
	act()
	steps := int(m.spans.visits+m.pool.skips-before) - stepsPerOutput*(m.emitted-emitted)
	if m.worst = max(m.worst, steps); steps > stepsPerInput {
		m.tb.Fatalf("one turn took %d steps beyond those for its output", steps)
	}
}

func (m *workMeter) tellBounded(in *seg.Segment) {
	m.tb.Helper()
	m.bounded(func() { m.tell(in) })
}

func (m *workMeter) wantFewSpans() {
	m.tb.Helper()
	// Each takes 64 octets, so this is half the memory of the data.
	if most := 256 + int(m.tcb().flight())/128; m.spans.used() > most {
		m.tb.Fatalf("%d spans describe %d octets", m.spans.used(), m.tcb().flight())
	}
}

// flyApart has n more octets sent, each segment at a time of its own.
func (m *workMeter) flyApart(n int) {
	c := m.tcb()
	m.fly(uint32(n))
	m.pass(10 * time.Millisecond)
	m.tell(m.ack(c.flight()))
	for ; n > 0; n -= int(c.mss) {
		m.Advance(m.now + 100)
		m.write(int(c.mss))
	}
	m.pass(10 * time.Millisecond)
}

func TestWorkForOneByteFragments(t *testing.T) {
	const fragments = 60000
	for name, place := range map[string]func(i int) int{
		"rising":    func(i int) int { return i },
		"falling":   func(i int) int { return fragments - 1 - i },
		"scattered": func(i int) int { return i * 7919 % fragments },
	} {
		for gaps, stride := range map[string]int{"with gaps": 2, "touching": 1} {
			t.Run(name+" "+gaps, func(t *testing.T) {
				m := newWorkMeter(t, 1460)
				m.tcb().rcvBuf = hugeWindow
				m.tell(m.data(0, 1))
				m.pass(time.Second)
				for i := range fragments {
					m.tellBounded(m.data(1+stride*place(i), 1))
					if used := m.pool.blocks.used(); used > 100+hugeWindow/1024 {
						t.Fatalf("%d fragments pin %d blocks", i, used)
					}
				}
				if m.must(m.CheckInvariants()); m.outOfOrder < fragments/8 {
					t.Fatalf("only %d octets were held", m.outOfOrder)
				}
				for m.delivered < stride*fragments {
					m.tellBounded(m.data(0, 1))
				}
			})
		}
	}
}

func TestWorkForEndlessSACKHoles(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for name, place := range map[string]func(i, flight uint32) uint32{
		"rising":     func(i, _ uint32) uint32 { return 1 + 2*i },
		"falling":    func(i, flight uint32) uint32 { return flight - 1 - 2*i },
		"both edges": func(i, flight uint32) uint32 { return [...]uint32{1 + 4*i, flight - 1 - 4*i}[i%2] },
		"scattered":  func(_, flight uint32) uint32 { return 1 + random.Uint32N(flight-1) },
	} {
		t.Run(name, func(t *testing.T) {
			m := newWorkMeter(t, 1460)
			m.flyApart(hugeWindow)
			flight := m.tcb().flight()
			for i := uint32(0); i < 30000; i += 2 {
				a, b := place(i, flight), place(i+1, flight)
				m.bounded(func() { m.Advance(m.now + 5000) })
				m.tellBounded(m.ack(0, a, a+1, b, b+1))
				m.wantFewSpans()
			}
			if m.stats.FastRecoveries == 0 {
				t.Error("the SACKs had no effect")
			}
		})
	}
}

func TestWorkForATinyMSS(t *testing.T) {
	const window = 1 << 20
	m := newWorkMeter(t, 1)
	c := m.tcb()
	m.flyApart(window)
	m.wantFewSpans()
	if sent := m.stats.BytesOut; uint64(m.emitted) > sent/32 {
		t.Errorf("%d segments carried %d octets", m.emitted, sent)
	}
	// All is sent again, and only its end arrives.
	end := c.flight()
	for edge := end - 36; edge > end/2; edge -= 360 {
		m.bounded(func() { m.Advance(m.now + 1000) })
		m.tellBounded(m.ack(0, edge, end))
		m.wantFewSpans()
	}
	if c.retransmits < window/4/36 {
		t.Errorf("only %d segments were sent again", c.retransmits)
	}
}

// Finding a retransmission's text must not take a walk from SND.UNA.
func TestWorkForATailProbe(t *testing.T) {
	m := newWorkMeter(t, 1460)
	m.fly(hugeWindow)
	before := m.pool.skips
	for m.stats.retransmits[causeTailProbe] == 0 {
		m.pass(time.Millisecond)
	}
	if skips := m.pool.skips - before; skips > stepsPerOutput {
		t.Errorf("the probe skipped %d chunks", skips)
	}
}

func TestWorkForRepeatedICMP(t *testing.T) {
	m := newWorkMeter(t, 1460)
	m.flyApart(hugeWindow)
	m.arrive(m.tooBig(1499)) // pays for the transmissions so far
	for mtu := uint32(1498); mtu >= 552; mtu-- {
		m.bounded(func() {
			m.arrive(m.tooBig(mtu))
			m.emit(1)
		})
	}
	if m.stats.PathMTUReductions < 900 {
		t.Errorf("only %d errors had an effect", m.stats.PathMTUReductions)
	}
}

// Each ACK says both that the last recovery was needless and that all is lost.
func TestWorkForRepeatedUndoing(t *testing.T) {
	m := newWorkMeter(t, 1460)
	m.flyApart(hugeWindow)
	c := m.tcb()
	m.tellBounded(m.ack(0, c.flight()-5000, c.flight()))
	x, spans, before := m.senders.at(c.sender), m.spans.used(), m.spans.visits
	for range 100 {
		if m.pass(5 * time.Millisecond); m.stats.Undone == 0 && c.retransmits > 100 {
			t.Fatalf("one SACK let %d segments out", c.retransmits)
		}
		in := m.ack(later(x.undo.resent.Start, c.sndUna).Sub(c.sndUna) + 1)
		in.TSEcr -= 1000
		m.tell(in)
	}
	if steps := int(m.spans.visits - before); m.stats.Undone == 0 || steps > stepsPerOutput*spans {
		t.Errorf("undoing %d recoveries of %d spans took %d steps", m.stats.Undone, spans, steps)
	}
}

// What a reneging peer had SACKed becomes one lost stretch, to be cut up again.
func TestWorkAfterReneging(t *testing.T) {
	m := newWorkMeter(t, 1460)
	m.fly(hugeWindow)
	c := m.tcb()
	m.tell(m.ack(0, 0, c.flight()))
	for m.stats.RetransmitTimeouts == 0 {
		m.pass(time.Millisecond)
	}
	for i := range uint32(100) {
		m.tellBounded(m.ack(0, c.flight()-2*i-1, c.flight()-2*i))
	}
}
