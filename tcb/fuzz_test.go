package tcb

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

// fuzzOpenings lead to every state. The letters are the steps of fuzzRun.open.
var fuzzOpenings = []struct {
	steps string
	state State
}{
	{"", Closed}, {"L", Listen}, {"O", SynSent}, {"Ls", SynReceived}, {"Os", SynReceived},
	{"Lsa", Established}, {"Ob", Established}, {"LsaWaWaW", Established}, {"ObWaWhd", Established},
	{"LsaC", FinWait1}, {"ObWC", FinWait1}, {"LsaCa", FinWait2}, {"Lsaf", CloseWait}, {"ObWf", CloseWait},
	{"LsaWCf", Closing}, {"LsafWC", LastAck}, {"LsaCaf", TimeWait},
}

const fuzzSteps = 256

// fuzzRun reads its choices from the fuzzer's input. Zeros choose what is
// ordinary, so that short inputs get deep into the protocol.
type fuzzRun struct {
	*puppet
	input    []byte
	releases bool // at the end, where it would otherwise abort
}

func (r *fuzzRun) next() int {
	if len(r.input) == 0 {
		return 0
	}
	b := r.input[0]
	r.input = r.input[1:]
	return int(b)
}

// amount favours small numbers, whole segments, and the edges of windows and of
// the sequence space.
func (r *fuzzRun) amount() uint32 {
	b := uint32(r.next())
	n, c := b&31, r.tcb()
	if c == nil {
		c = &conn{mss: 536}
	}
	switch b >> 5 {
	case 0:
		return n
	case 1, 2:
		return (b - 32) * uint32(c.mss)
	case 3:
		return -n - 1
	case 4:
		return c.flight() + n%4 - n/4
	case 5:
		return c.rcvWnd() + n - 16
	case 6:
		return n<<8 | uint32(r.next())
	}
	return 1<<n - uint32(r.next()%3)
}

func (r *fuzzRun) options() Options {
	b := r.next()
	return Options{
		Nagle: b&1 != 0, RequestECN: b&2 != 0, Congestion: Congestion(b>>2) % Congestion(len(algorithms)),
		KeepAlive:   KeepAlive{Enable: b&8 != 0, Idle: time.Second, Interval: time.Second},
		UserTimeout: [...]time.Duration{0, 0, -1, time.Second}[b>>4&3],
	}
}

func (r *fuzzRun) open(steps string, ecn bool) {
	var ask, agree seg.Flags
	if ecn {
		ask, agree = seg.ECE|seg.CWR, seg.ECE
	}
	for _, step := range steps {
		switch step {
		case 'L':
			r.listen()
		case 'O':
			r.must(r.connect(Options{RequestECN: ecn}))
		case 'W':
			r.write(40000)
		case 'C':
			r.must(r.Close(r.handle))
		case 's':
			r.arrive(r.segment(seg.SYN | ask))
		case 'b':
			r.arrive(r.segment(seg.SYN | seg.ACK | agree))
		case 'a':
			r.acknowledgeAll()
		case 'f':
			r.arrive(r.segment(seg.FIN | seg.ACK))
		case 'h':
			r.arrive(r.ack(0, r.tcb().flight()/2, r.tcb().flight()-1))
		case 'd':
			r.arrive(r.data(500, 100))
		}
		r.pass(time.Millisecond)
	}
}

func (r *fuzzRun) acknowledgeAll() {
	in := r.segment(seg.ACK)
	if c := r.tcb(); c != nil {
		in.Ack = c.sndNxt
	}
	r.arrive(in)
}

// anySegment departs from the expected segment in the fields that a mask names.
func (r *fuzzRun) anySegment(flags seg.Flags) {
	in, mask := r.segment(flags), r.next()
	una := in.Ack
	if mask&1 != 0 {
		in.Seq = in.Seq.Add(r.amount())
	}
	if mask&2 != 0 {
		in.Ack = in.Ack.Add(r.amount())
	}
	if mask&4 != 0 {
		in.Payload = r.text(in.Seq.Add(uint32(flags&seg.SYN>>1)), int(r.amount()%9000))
	}
	if mask&8 != 0 {
		r.window = uint16(r.amount())
		in.Window = r.window
	}
	if mask&16 != 0 {
		in.NumSACK = uint8(1 + r.next()%4)
		for i := range in.NumSACK {
			start := una.Add(r.amount())
			in.SACK[i] = seg.Block{Start: start, End: start.Add(r.amount())}
		}
	}
	if mask&32 != 0 {
		in.TSVal += seg.Timestamp(r.amount())
		in.TSEcr -= seg.Timestamp(r.amount())
	}
	if mask&64 != 0 {
		b := r.next()
		in.Options, in.ECN, in.Urgent = in.Options^seg.Options(b&15), seg.ECN(b>>4&3), uint16(r.amount())
		if in.MSS, in.WindowScale = uint16(r.amount()), uint8(r.next()); b>>6 == 3 && r.flow.Src.Is4() {
			in.Route = seg.SourceRoute{Len: uint8(1 + r.next()%9), Hops: [9][4]byte{{198, 18, 0, 9}}}
		}
	}
	r.arrive(in)
}

func (r *fuzzRun) icmp() {
	in := r.segment(0)
	*in = seg.Segment{Flow: in.Flow, Seq: in.Ack.Add(r.amount()), ICMP: seg.ICMP{Type: 3, Code: 4, MTU: r.amount()}}
	if b := r.next(); b >= 128 {
		in.ICMP.Type, in.ICMP.Code = uint8(1+b>>4&3), uint8(b&15)
	} else if !r.flow.Src.Is4() {
		in.ICMP.Type = 2
	}
	r.arrive(in)
}

// call makes a user call. Any of them may be refused.
func (r *fuzzRun) call() {
	h := r.handle
	switch r.next() % 16 {
	case 0, 1, 2:
		_, _ = r.Send(h, r.ownText())
	case 3:
		_ = r.AwaitDelivery(h)
	case 4:
		_, _ = r.SendUrgent(h, r.ownText())
	case 5, 6:
		r.appetite = 1 << 30
		_ = r.Receive(h)
	case 7:
		_ = r.Pause(h)
	case 8:
		r.appetite = int(r.amount() % 9000)
	case 9:
		_ = r.Close(h)
	case 10:
		_ = r.Release(h)
	case 11:
		_ = r.Abort(h)
	case 12:
		_, _ = r.Flush(h)
	case 13:
		_ = r.SetTimer(h, r.now.Add(time.Duration(r.amount())))
	case 14:
		_ = r.SetOptions(h, r.options())
	case 15:
		_, _ = r.Status(h)
		_ = r.KeepUnread(h)
	}
}

// ownText leaves alone the payload of the segment that is being delivered.
func (r *fuzzRun) ownText() []byte {
	theirs := r.payload
	r.payload = make([]byte, r.amount()%maxBacklog)
	text := r.nextText(len(r.payload))
	r.payload = theirs
	return text
}

func (r *fuzzRun) changeSurroundings() {
	switch b := r.next(); b % 8 {
	case 0, 1:
		_ = r.connect(r.options())
	case 2:
		_ = r.Listen(Passive{Local: localOf(&r.flow), Options: r.options()})
	case 3:
		_ = r.Unlisten(localOf(&r.flow))
	case 4:
		r.flow.SrcPort = 1000 + uint16(b>>3&3)
		if o := r.find(&r.flow); o != 0 && !o.isStub() {
			r.handle = r.conns.at(o.conn()).handle()
		}
	case 5:
		r.reach = Reach(b >> 3 % 5)
		r.RoutesChanged()
	default:
		r.react = func() {
			r.react = nil
			r.call()
		}
	}
}

func (r *fuzzRun) step() {
	b := r.next()
	switch b % 16 {
	case 0, 1, 2, 3, 4:
		r.anySegment(seg.ACK)
	case 5:
		r.anySegment(seg.ACK | [...]seg.Flags{seg.FIN, seg.ECE, seg.CWR, seg.URG}[r.next()%4])
	case 6:
		r.anySegment(seg.Flags(r.next()))
	case 7:
		r.acknowledgeAll()
	case 8:
		r.write(int(r.amount() % (1 << 18)))
	case 9, 10:
		r.call()
	case 11:
		r.icmp()
	case 12:
		r.changeSurroundings()
	case 13:
		r.Advance(r.now.Add(1 << (r.next() % 53)))
	default:
		r.Advance(min(r.Deadline(), r.now.Add(time.Hour)))
	}
	// Sometimes the turn is cut short, or goes on with the next step.
	if cut := b >> 4; cut >= 10 {
		r.emit(max(cut-12, 0))
	} else {
		r.turn()
	}
}

func playFuzzInput(t *testing.T, input []byte) {
	if quick, general := playSteps(t, input, false), playSteps(t, input, true); quick != general {
		t.Fatal("the shortcuts changed a frame or some state")
	}
}

// startFuzzRun chooses the limits and the peer, and plays an opening.
func startFuzzRun(t *testing.T, input []byte, general bool) *fuzzRun {
	r := &fuzzRun{input: input}
	opening, small, lacks := fuzzOpenings[r.next()%len(fuzzOpenings)], r.next(), r.next()
	bit := func(i int) int { return small >> i & 1 }
	r.puppet = newPuppet(t, Limits{
		Memory: bit(0), OutOfOrder: bit(1) * 5000, SendBuffer: bit(2) * 5000, ReceiveBuffer: bit(3) * 3000,
		HalfOpen: bit(4), TimeWait: bit(4), Orphans: bit(4), Connections: bit(5) * 2,
	})
	r.cfg.SourceRoutes, r.history.General = true, general
	r.history.Record(r.Stack)
	r.offered &^= seg.Options(lacks & 15)
	r.peerMSS = [...]uint16{1460, 1000, 200, 1}[lacks>>4&3]
	if bit(6) == 1 {
		r.flow.Src, r.flow.Dst = seg.AddrFrom(netip.MustParseAddr("2001:db8::2")), seg.AddrFrom(netip.MustParseAddr("2001:db8::1"))
	}
	if r.open(opening.steps, lacks&64 != 0); r.stateOf(&r.flow) != opening.state {
		t.Fatalf("%q led to %v, not %v", opening.steps, r.stateOf(&r.flow), opening.state)
	}
	r.releases = bit(7) == 1
	return r
}

func (r *fuzzRun) end() {
	if r.releases {
		r.finish(r.Release) // orphans must end by themselves
	} else {
		r.finish(r.Abort)
	}
}

// playSteps returns a digest of all frames and states.
func playSteps(t *testing.T, input []byte, general bool) uint64 {
	r := startFuzzRun(t, input, general)
	for n := 0; n < fuzzSteps && len(r.input) > 0; n++ {
		r.step()
		if r.history.Record(r.Stack); general {
			continue
		}
		if err := r.CheckInvariants(); err != nil {
			t.Fatalf("after step %d: %v", n, err)
		}
	}
	r.end()
	return r.history.Digest
}

// FuzzSegments plays segments, user calls and time steps from every state.
func FuzzSegments(f *testing.F) {
	noise := rand.NewChaCha8([32]byte{})
	for i := range 8 * len(fuzzOpenings) {
		input := make([]byte, 200)
		_, _ = noise.Read(input)
		input[0] = byte(i)
		f.Add(input)
	}
	f.Fuzz(playFuzzInput)
}

// TestRandomSegments gives every test run a little of what the fuzzer does.
func TestRandomSegments(t *testing.T) {
	t.Parallel()
	n := uint64(1500)
	if testing.Short() {
		n = 200
	}
	for seed := range n {
		t.Run("", func(t *testing.T) { playFuzzInput(t, randomSteps(seed)) })
	}
}

func randomSteps(seed uint64) []byte {
	random, input := rand.New(rand.NewPCG(seed, 0)), make([]byte, 400)
	for i := range input {
		input[i] = byte(random.Uint32() & (random.Uint32() | uint32(seed%2*0xff)))
	}
	return input
}
