package hosttest

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/bpf"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/ring"
	"github.com/xdptcp/xdptcp/seg"
)

// puppetAddresses with puppetPorts each make over a million flows.
const puppetAddresses, puppetPorts = 20, 60000

// puppet plays peers frame by frame from the client's end of a pair, choosing
// the queue for each frame. Its addresses are unknown to both kernels.
type puppet struct {
	t       testing.TB
	pair    *lab.Pair
	sockets []*ring.Socket
	polled  []unix.PollFd
	frames  [64][]byte
	in      seg.Segment
	inbox   []seg.Segment
}

func newPuppet(t testing.TB, pair *lab.Pair, queues int) *puppet {
	t.Helper()
	p := &puppet{t: t, pair: pair}
	program, err := bpf.Load(bpf.Config{Queues: queues})
	must(t, err)
	t.Cleanup(func() { program.Close() })
	must(t, program.SetDialPorts(func(uint16) bool { return true }))
	for i := range puppetAddresses {
		must(t, program.AddRemote(p.syn(i*puppetPorts).Src.IP(), netip.AddrPortFrom(pair.Server.IPv4, echoPort)))
	}
	must(t, pair.Client.Do(func() error {
		for queue := range queues {
			s, err := ring.Open(ring.Config{Ifindex: pair.Client.Index, Queue: queue})
			if err != nil {
				return err
			}
			t.Cleanup(func() { s.Close() })
			p.sockets, p.polled = append(p.sockets, s), append(p.polled, unix.PollFd{Fd: int32(s.FD()), Events: unix.POLLIN})
			if err := program.SetSocket(queue, s.FD()); err != nil {
				return err
			}
		}
		_, err := program.Attach(pair.Client.Index, bpf.Native)
		return err
	}))
	return p
}

// syn returns the SYN of flow i.
func (p *puppet) syn(i int) seg.Segment {
	return seg.Segment{
		Flow: seg.Flow{
			Src: seg.AddrFrom(netip.AddrFrom4([4]byte{198, 19, 0, byte(1 + i/puppetPorts)})), SrcPort: uint16(1024 + i%puppetPorts),
			Dst: seg.AddrFrom(p.pair.Server.IPv4), DstPort: echoPort,
		},
		SrcMAC: seg.MAC(p.pair.Client.MAC), DstMAC: seg.MAC(p.pair.Server.MAC), TTL: 64,
		Seq: 1000, Flags: seg.SYN, Window: 65535, Options: seg.OptMSS, MSS: 1460,
	}
}

// answer returns a segment that acknowledges in.
func answer(in *seg.Segment, flags seg.Flags, text string) seg.Segment {
	return seg.Segment{
		Flow: in.Reverse(), SrcMAC: in.DstMAC, DstMAC: in.SrcMAC, Tags: in.Tags, TTL: 64,
		Seq: in.Ack, Ack: in.Seq.Add(in.Len()), Flags: seg.ACK | flags, Window: 65535, Payload: []byte(text),
	}
}

// queue has s leave at the next flush, after edit has seen its frame.
func (p *puppet) queue(queue int, s seg.Segment, edit ...func(frame []byte)) {
	frame := p.sockets[queue].Next()
	if frame == nil {
		p.t.Fatal("the puppet's TX ring is full")
	}
	frame = frame[:seg.Build(frame, &s)]
	for _, f := range edit {
		f(frame)
	}
	p.sockets[queue].Send(len(frame))
}

func (p *puppet) flush() {
	for _, s := range p.sockets {
		must(p.t, s.Flush())
	}
}

func (p *puppet) send(queue int, s seg.Segment, edit ...func(frame []byte)) {
	p.queue(queue, s, edit...)
	p.flush()
}

// receive waits for at least one segment and shows f all that have come.
func (p *puppet) receive(f func(*seg.Segment)) {
	for giveUp := time.Now().Add(enginetest.Patience); p.drain(f) == 0; {
		if time.Now().After(giveUp) {
			p.t.Fatal("gave up waiting for a segment")
		}
		_, _ = unix.Poll(p.polled, 100) // the loop looks again whatever the outcome
	}
}

func (p *puppet) drain(f func(*seg.Segment)) (total int) {
	for _, s := range p.sockets {
		n := s.Receive(p.frames[:])
		for _, frame := range p.frames[:n] {
			if why := seg.Parse(frame, &p.in, seg.Strict); why != seg.OK {
				p.t.Fatalf("the engine sent a bad frame: %v", why)
			}
			f(&p.in)
		}
		s.Release()
		total += n
	}
	return total
}

func (p *puppet) next() seg.Segment {
	if len(p.inbox) == 0 {
		p.receive(func(in *seg.Segment) {
			in.Payload = slices.Clone(in.Payload)
			p.inbox = append(p.inbox, *in)
		})
	}
	in := p.inbox[0]
	p.inbox = p.inbox[1:]
	return in
}

// ask sends s and returns the first answer with the wanted flags and text. A
// reset that is not wanted fails the test.
func (p *puppet) ask(queue int, s seg.Segment, flags seg.Flags, text string) *seg.Segment {
	p.t.Helper()
	for p.send(queue, s); ; {
		switch in := p.next(); {
		case in.Flow != s.Reverse():
		case in.Flags&^(seg.PSH|seg.ACK) == flags && string(in.Payload) == text:
			return &in
		case in.Flags&seg.RST != 0:
			p.t.Fatalf("%v was answered with %v", &s, &in)
		}
	}
}
