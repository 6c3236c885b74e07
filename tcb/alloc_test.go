package tcb

import (
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

// Each case is run until the pools have reached their high-water marks, and
// names a counter that shows that it does what it says.
func TestSteadyStateAllocatesNothing(t *testing.T) {
	for name, c := range map[string]struct {
		lacks seg.Options
		round func(p *puppet)
		count func(st *Stats) uint64
	}{
		"request and reply": {0, requestAndReply, func(st *Stats) uint64 { return st.BytesOut }},
		"accept and close":  {0, acceptAndClose, func(st *Stats) uint64 { return st.Accepted }},
		"connect and close": {0, connectAndClose, func(st *Stats) uint64 { return st.Connected }},
		"reassembly":        {0, reassembleAndRead, func(st *Stats) uint64 { return st.OutOfOrder }},
		"SACK recovery":     {0, loseAndRecover, func(st *Stats) uint64 { return st.FastRecoveries }},
		"NewReno recovery":  {seg.OptSACKPermitted, loseAndRecover, func(st *Stats) uint64 { return st.FastRecoveries }},
		"timeouts":          {0, timeOutAndRecover, func(st *Stats) uint64 { return st.RetransmitTimeouts }},
	} {
		for _, a := range []Congestion{CUBIC, BBR} {
			t.Run(name+", "+a.String(), func(t *testing.T) {
				const rounds = 100
				// The count is the whole process's. One of the stack's would come again in a second try.
				for try := 1; ; try++ {
					p := newPuppet(t, Limits{})
					p.offered &^= c.lacks
					p.must(p.Listen(Passive{Local: localOf(&p.flow), Options: Options{Congestion: a}}))
					p.accept()
					// One run of many rounds, since AllocsPerRun rounds its average down.
					allocs := testing.AllocsPerRun(1, func() {
						for range rounds {
							c.round(p)
						}
					})
					n := c.count(&p.stats)
					if p.finish(p.Abort); allocs == 0 && n >= 2*rounds {
						return
					}
					if try == 2 {
						t.Fatalf("%v allocations; the counter stands at %d", allocs, n)
					}
				}
			})
		}
	}
}

func requestAndReply(p *puppet) {
	in := p.data(0, 100)
	in.Ack = p.tcb().sndNxt
	p.arrive(in)
	p.write(200)
	p.pass(time.Millisecond)
}

func acceptAndClose(p *puppet) {
	p.flow.SrcPort++
	p.accept()
	requestAndReply(p)
	p.tell(p.segment(seg.FIN | seg.ACK))
	p.must(p.Close(p.handle))
	p.turn()
	p.tell(p.ack(p.tcb().flight()))
}

func connectAndClose(p *puppet) {
	p.flow.SrcPort++
	p.must(p.connect(Options{}))
	p.turn()
	p.tell(p.segment(seg.SYN | seg.ACK))
	requestAndReply(p)
	p.must(p.Close(p.handle))
	p.turn()
	p.tell(p.ack(p.tcb().flight()))
	p.tell(p.segment(seg.FIN | seg.ACK))
	p.pass(2 * time.Second) // so that TIME-WAIT ends as often as it begins
}

func reassembleAndRead(p *puppet) {
	p.must(p.Pause(p.handle))
	for _, place := range [...]int{5, 3, 1, 4, 2, 0} {
		p.tell(p.data(1000*place, 1000))
	}
	p.must(p.Receive(p.handle))
	p.turn()
}

func loseAndRecover(p *puppet) {
	c := p.tcb()
	p.fly(30000)
	p.pass(10 * time.Millisecond)
	for end := uint32(6000); end < 30000; end += 3000 {
		p.tell(p.ack(0, end-1500, end))
	}
	p.pass(10 * time.Millisecond)
	for c.flight() > 0 {
		p.tell(p.ack(min(c.flight(), 7000)))
	}
}

func timeOutAndRecover(p *puppet) {
	c := p.tcb()
	p.fly(10000)
	p.pass(time.Second)
	for c.flight() > 0 {
		p.tell(p.ack(min(c.flight(), 3000)))
	}
	p.pass(time.Second)
}
