package tcb

import (
	"hash/maphash"
	"net/netip"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

const puppetMTU = 1500

// puppet is a stack whose peer can read its mind, and so needs no state of its
// own. Every octet in either direction is a function of its sequence number.
// Nothing in it allocates.
type puppet struct {
	*Stack
	tb     testing.TB
	flow   seg.Flow
	handle Handle

	// What the peer offers.
	offered seg.Options
	peerMSS uint16
	window  uint16

	appetite int    // the most that one Deliver takes
	react    func() // runs inside Deliver and Notify
	reach    Reach
	garbled  bool // text need not match its sequence numbers

	expected  map[Handle]seg.Seq // the next octet that each is to be given
	delivered int
	emitted   int
	last      seg.Segment
	history   History

	in      seg.Segment
	payload []byte
	frame   [puppetMTU + 22]byte
}

func newPuppet(tb testing.TB, limits Limits) *puppet {
	p := &puppet{
		tb: tb, peerMSS: 1460, window: 0xffff, appetite: 1 << 30,
		offered:  seg.OptMSS | seg.OptWindowScale | seg.OptSACKPermitted | seg.OptTimestamps,
		expected: map[Handle]seg.Seq{}, payload: make([]byte, maxBacklog),
	}
	p.flow = seg.Flow{
		Src: seg.AddrFrom(netip.MustParseAddr("198.18.0.2")), SrcPort: 1000,
		Dst: seg.AddrFrom(netip.MustParseAddr("198.18.0.1")), DstPort: 80,
	}
	p.Stack = New(Time(time.Hour), p, p, Config{Limits: limits, Secret: [16]byte{1}})
	return p
}

func puppetOctet(seq seg.Seq) byte { return byte(uint32(seq) * 0x9e3779b1 >> 24) }

func (p *puppet) text(seq seg.Seq, n int) []byte {
	for i := range n {
		p.payload[i] = puppetOctet(seq.Add(uint32(i)))
	}
	return p.payload[:n]
}

func (p *puppet) verify(what string, seq seg.Seq, text []byte) {
	for i, b := range text {
		if b != puppetOctet(seq.Add(uint32(i))) && !p.garbled {
			p.tb.Fatalf("the octet %s at %d is wrong", what, seq.Add(uint32(i)))
		}
	}
}

func (p *puppet) Route(seg.Addr) Path { return Path{Reach: p.reach, MAC: seg.MAC{2}, MTU: puppetMTU} }

func (p *puppet) Suspect(seg.Addr) {}

func (p *puppet) Deliver(h Handle, _ Tag, data []byte) int {
	seq, known := p.expected[h]
	if !known {
		seq = p.lookup(h).consumedUpTo()
	}
	p.verify("delivered", seq, data)
	n := min(len(data), p.appetite)
	p.expected[h] = seq.Add(uint32(n))
	p.delivered += n
	if p.react != nil {
		p.react()
	}
	return n
}

func (p *puppet) Notify(h Handle, _ Tag, event Event, _ error) {
	switch event {
	case EventEstablished:
		p.handle = h
	case EventClosed:
		delete(p.expected, h)
	}
	if p.react != nil {
		p.react()
	}
}

func (p *puppet) tcb() *conn { return p.lookup(p.handle) }

func (p *puppet) must(err error) {
	if err != nil {
		p.tb.Helper()
		p.tb.Fatal(err)
	}
}

// segment prepares what a peer that has heard nothing new would send next.
func (p *puppet) segment(flags seg.Flags) *seg.Segment {
	in := &p.in
	*in = seg.Segment{Flow: p.flow, Flags: flags, Window: p.window, Seq: 1<<32 - 3000, Options: p.offered & seg.OptTimestamps}
	in.TSVal = p.now.timestamp(0)
	switch o := p.find(&p.flow); {
	case o.isStub():
		st := p.stubs.at(o.stub())
		in.Seq, in.Ack, in.TSEcr = st.rcvNxt, st.sndNxt, p.now.timestamp(st.tsOffset)
	case o != 0:
		c := p.conns.at(o.conn())
		if in.Ack, in.TSEcr = c.sndUna, p.now.timestamp(c.tsOffset); c.state != SynSent {
			in.Seq = c.rcvNxt
		}
		if c.state.opening() {
			in.Ack = c.sndNxt
		}
	case p.last.Flags == seg.SYN|seg.ACK: // a cookie
		in.Seq, in.Ack, in.TSEcr = p.last.Ack, p.last.Seq+1, p.last.TSVal
	}
	if flags&seg.SYN != 0 {
		in.Options, in.MSS, in.WindowScale = p.offered, p.peerMSS, 8
	}
	return in
}

func (p *puppet) arrive(in *seg.Segment) { p.Input(p.now, in) }

func (p *puppet) tell(in *seg.Segment) {
	p.arrive(in)
	p.turn()
}

// data prepares n octets that start the given distance beyond RCV.NXT.
func (p *puppet) data(ahead, n int) *seg.Segment {
	in := p.segment(seg.ACK)
	in.Seq += seg.Seq(ahead)
	in.Payload = p.text(in.Seq, n)
	return in
}

// ack prepares an ACK of n octets, and SACKs pairs of distances from SND.UNA.
func (p *puppet) ack(n uint32, edges ...uint32) *seg.Segment {
	in := p.segment(seg.ACK)
	for ; len(edges) > 0; edges = edges[2:] {
		in.SACK[in.NumSACK] = seg.Block{Start: in.Ack.Add(edges[0]), End: in.Ack.Add(edges[1])}
		in.NumSACK++
	}
	in.Ack = in.Ack.Add(n)
	return in
}

func (p *puppet) tooBig(mtu uint32) *seg.Segment {
	p.in = seg.Segment{Flow: p.flow, Seq: p.tcb().sndUna, ICMP: seg.ICMP{Type: 3, Code: 4, MTU: mtu}}
	return &p.in
}

// nextText returns the n octets that the application is to send next.
func (p *puppet) nextText(n int) []byte {
	var seq seg.Seq
	if c := p.tcb(); c != nil {
		seq = c.sndNxt.Add(c.backlog())
	}
	return p.text(seq, n)
}

// write sends up to n octets, for as long as the stack takes them.
func (p *puppet) write(n int) {
	for n > 0 && p.tcb() != nil {
		done, _ := p.Send(p.handle, p.nextText(min(n, int(p.sendRoom(p.tcb(), false)))))
		if p.turn(); done == 0 {
			return
		}
		n -= done
	}
}

// emit takes up to limit segments, and reports whether that was all.
func (p *puppet) emit(limit int) bool {
	for range limit {
		out := p.Output(p.frame[:])
		if out == nil {
			return true
		}
		p.verify("sent", out.Seq, out.Payload)
		n := seg.Build(p.frame[:], out)
		if n-out.TCPOffset()+20 > puppetMTU {
			p.tb.Fatalf("%v does not fit the MTU", out)
		}
		p.history.add(maphash.Bytes(historySeed, p.frame[:n]) + uint64(out.Link))
		p.last = *out
		p.emitted++
	}
	return false
}

// turn runs the stack until it has nothing more to do at this time. The present
// connection is not kept waiting by its pacer.
func (p *puppet) turn() {
	for range 10000 {
		if p.Advance(p.now); !p.emit(1 << 20) {
			p.tb.Fatal("the output has no end")
		}
		if c := p.tcb(); (c == nil || !p.hurry(c)) && p.Deadline() > p.now {
			return
		}
	}
	p.tb.Fatal("the deadline does not move on")
}

func (p *puppet) pass(d time.Duration) {
	for end := p.now.Add(d); p.now < end; p.turn() {
		p.Advance(min(p.Deadline(), end))
	}
}

func (p *puppet) listen() { p.must(p.Listen(Passive{Local: localOf(&p.flow)})) }

func (p *puppet) connect(o Options) (err error) {
	h, err := p.Connect(Active{Local: localOf(&p.flow), Remote: remoteOf(&p.flow), Options: o, ReuseTimeWait: true})
	if err == nil {
		p.handle = h
	}
	return err
}

// accept takes a listener through a handshake.
func (p *puppet) accept() {
	p.tell(p.segment(seg.SYN))
	p.pass(10 * time.Millisecond)
	p.tell(p.segment(seg.ACK))
}

// fly goes through slow start until n octets are in flight.
func (p *puppet) fly(n uint32) {
	c := p.tcb()
	for range 100 {
		if p.write(int(excess(n, c.sndQueue.len))); c.flight() >= n {
			return
		}
		p.pass(10 * time.Millisecond)
		p.tell(p.ack(c.flight()))
	}
	p.tb.Fatalf("only %d of %d octets got into flight", c.flight(), n)
}

// finish ends every connection with the call, and checks that all comes back.
func (p *puppet) finish(end func(Handle) error) {
	p.react = nil
	for h := p.Next(0); h != 0; h = p.Next(h) {
		_ = end(h) // it may be over already
	}
	for turns := 0; ; turns++ {
		if p.turn(); p.Deadline() == Never {
			break
		}
		if turns == 1<<20 {
			p.tb.Fatal("the stack does not come to rest")
		}
		p.Advance(p.Deadline())
	}
	p.must(p.CheckEmpty())
}
