package tcb

import (
	"cmp"
	"fmt"
	"math"
	"net/netip"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

// The fixtures' defaults. Both streams start just before the sequence numbers
// wrap, so that most dialogues cross that point.
const (
	fixtureMSS = 1000
	fixtureRTT = 100 * time.Millisecond
	fixtureRTO = 3 * fixtureRTT // after the handshake's one sample
	fixtureISS = math.MaxUint32 - 1500
	fixtureIRS = math.MaxUint32 - 700
)

var (
	peerMAC   = seg.MAC{2, 0, 0, 0, 0, 1}
	routerMAC = seg.MAC{2, 0, 0, 0, 0, 2}
)

// fixture describes how a dialogue starts. The zero value is IPv4 without
// extensions, opened by the peer.
type fixture struct {
	ipv6    bool
	active  bool      // the stack opens; always so for SYN-SENT
	with    connFlags // scaleOK, sackOK, timestampsOK, ecnOK
	config  Config
	options Options
	paced   bool

	mss    int           // Eff.snd.MSS; default fixtureMSS
	mtu    int           // default 1500
	rtt    time.Duration // of the handshake; default fixtureRTT
	window uint16        // the peer's window field; default 65535
	shift  uint8         // the peer's window scale
	iss    seg.Seq       // default fixtureISS
}

// newDialogue returns a dialogue with a new stack, in CLOSED.
func newDialogue(t *testing.T, f fixture) *dialogue {
	t.Helper()
	local, remote := netip.MustParseAddr("198.18.0.1"), netip.MustParseAddr("198.18.0.2")
	if f.ipv6 {
		local, remote = netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8::2")
	}
	flow := seg.Flow{Src: seg.AddrFrom(remote), Dst: seg.AddrFrom(local), SrcPort: 10000, DstPort: 80}
	th := &testHost{
		t: t, paced: f.paced, frame: make([]byte, 1<<16+100),
		path:    Path{MAC: routerMAC, Source: flow.Dst, MTU: cmp.Or(f.mtu, 1500)},
		tracked: map[seg.Flow]bool{}, dialogues: map[seg.Flow]*dialogue{}, byHandle: map[Handle]*dialogue{},
	}
	cfg := f.config
	cfg.Secret, cfg.Track = cmp.Or(cfg.Secret, [16]byte{1}), th.track
	th.now = clockFor(cfg.Secret, &flow, cmp.Or(f.iss, fixtureISS))
	th.s = New(th.now, th, th, cfg)
	t.Cleanup(th.checkAllComesBack)
	return th.dialogueOn(flow, f)
}

// clockFor returns a time at which a flow gets the given ISS.
func clockFor(secret [16]byte, flow *seg.Flow, iss seg.Seq) Time {
	var s Stack
	s.prf.init(&secret)
	atZero, _ := s.initialNumbers(flow)
	return Time(iss.Sub(atZero)) * Time(4*time.Microsecond)
}

func (th *testHost) dialogueOn(flow seg.Flow, f fixture) *dialogue {
	d := &dialogue{testHost: th, fixture: f, flow: flow, irs: fixtureIRS, appetite: math.MaxInt}
	d.peer = scriptedPeer{window: cmp.Or(f.window, math.MaxUint16), timestamps: f.with&timestampsOK != 0, mac: peerMAC}
	th.dialogues[flow] = d
	return d
}

// another returns a dialogue with the same stack from the peer's next port.
func (d *dialogue) another() *dialogue {
	flow := d.flow
	flow.SrcPort = uint16(10000 + len(d.dialogues))
	return d.dialogueOn(flow, d.fixture)
}

// startIn returns a dialogue in the given state, in which no data has been sent.
func startIn(t *testing.T, state State, f fixture) *dialogue {
	t.Helper()
	return newDialogue(t, f).reach(state)
}

// reach takes a dialogue from CLOSED to a state.
func (d *dialogue) reach(state State) *dialogue {
	d.t.Helper()
	switch state {
	case Closed:
	case Listen:
		d.listen()
	case SynSent:
		d.connect()
		d.expect("OPEN", "<SEQ=0><CTL=SYN%s>", d.ifECN(",ECE,CWR"))
	case SynReceived:
		d.reach(d.openingState())
		d.send("<SEQ=0><CTL=SYN%s>%s", d.ifECN(",ECE,CWR"), d.synOptions())
		d.expect("the SYN is answered", "<SEQ=0><ACK=1><CTL=SYN,ACK%s>", d.ifECN(",ECE"))
	case Established:
		d.handshake()
	case FinWait1:
		d.reach(Established).closeAndExpectFIN()
	case FinWait2:
		d.reach(FinWait1).send("<ACK=2>")
	case CloseWait:
		d.reach(Established).peerCloses()
	case Closing:
		d.reach(FinWait1).peerCloses()
	case LastAck:
		d.reach(CloseWait).closeAndExpectFIN()
	case TimeWait:
		d.reach(FinWait2).peerCloses()
		d.expectEvent(EventClosed, nil)
	}
	if state != Closed {
		d.expectState(state)
	}
	return d
}

func (d *dialogue) openingState() State {
	if d.fixture.active {
		return SynSent
	}
	return Listen
}

func (d *dialogue) handshake() {
	d.t.Helper()
	rtt := cmp.Or(d.fixture.rtt, fixtureRTT)
	if d.fixture.active {
		d.reach(SynSent).pass(rtt)
		d.send("<SEQ=0><ACK=1><CTL=SYN,ACK%s>%s", d.ifECN(",ECE"), d.synOptions())
		d.expect("the handshake ends", "<SEQ=1><ACK=1>")
	} else {
		d.reach(SynReceived).pass(rtt)
		d.send("<SEQ=1><ACK=1>")
	}
	d.expectEvent(EventEstablished, nil)
}

func (d *dialogue) closeAndExpectFIN() {
	d.t.Helper()
	d.ok(d.s.Close(d.h))
	d.expect("CLOSE", "<SEQ=%d><CTL=FIN,ACK>", d.written+1)
}

func (d *dialogue) peerCloses() {
	d.t.Helper()
	d.send("<CTL=FIN,ACK>")
	d.expect("the FIN is acknowledged", "<ACK=%d>", d.peer.seq)
	d.expectEvent(EventPeerClosed, nil)
}

// listen opens the dialogue's local socket unless it is open already.
func (d *dialogue) listen() {
	d.t.Helper()
	if d.s.listenerFor(&d.flow) == nil {
		d.ok(d.s.Listen(Passive{Local: localOf(&d.flow), Options: d.fixture.options}))
	}
}

// activeOpen returns the parameters with which the stack would open this connection.
func (d *dialogue) activeOpen() Active {
	a := Active{Local: localOf(&d.flow), Remote: remoteOf(&d.flow), Options: d.fixture.options}
	a.Options.RequestECN = d.fixture.with&ecnOK != 0
	return a
}

func (d *dialogue) connect() {
	d.t.Helper()
	d.connectWith(d.activeOpen())
}

func (d *dialogue) connectWith(a Active) {
	d.t.Helper()
	h, err := d.s.Connect(a)
	d.ok(err)
	d.adopt(h)
}

func (d *dialogue) ifECN(text string) string {
	if d.fixture.with&ecnOK == 0 {
		return ""
	}
	return text
}

// synOptions returns the options of the peer's SYN.
func (d *dialogue) synOptions() string {
	f := &d.fixture
	mss := cmp.Or(f.mss, fixtureMSS)
	if f.with&timestampsOK != 0 {
		mss += timestampBytes
	}
	text := fmt.Sprintf("<MSS=%d>", mss)
	if f.with&scaleOK != 0 {
		text += fmt.Sprintf("<WS=%d>", f.shift)
	}
	if f.with&sackOK != 0 {
		text += "<SACK-OK>"
	}
	return text
}

// inEveryFixture runs a test in both families, opened from either side, bare,
// with each extension alone and with all.
func inEveryFixture(t *testing.T, test func(*testing.T, fixture)) {
	t.Helper()
	extensions := map[string]connFlags{
		"bare": 0, "scale": scaleOK, "SACK": sackOK, "timestamps": timestampsOK, "ECN": ecnOK, "all": agreed,
	}
	for name, with := range extensions {
		for _, f := range []fixture{{}, {ipv6: true}, {active: true}, {ipv6: true, active: true}} {
			f.with = with
			t.Run(fmt.Sprintf("%s,ipv6=%t,active=%t", name, f.ipv6, f.active), func(t *testing.T) { test(t, f) })
		}
	}
}
