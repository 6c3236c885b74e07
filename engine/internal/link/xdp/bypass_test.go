package xdp

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/netip"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/bpf"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

// echoes is downloads with a stack that forwards what arrives. The test is also its supervisor.
type echoes struct {
	*downloads
	device *device
	bypass *bypass
}

func (e *echoes) Deliver(h tcb.Handle, _ tcb.Tag, data []byte) int {
	n, _ := e.stack.Forward(h, data)
	return n
}

func (e *echoes) Notify(h tcb.Handle, _ tcb.Tag, event tcb.Event, _ error) {
	if event == tcb.EventWritable {
		_ = e.stack.Receive(h)
	}
}

func newEchoes(t *testing.T, p *lab.Pair) *echoes {
	labtest.NeedLinux(t, 6, 6)
	e := &echoes{downloads: newDownloads(t, p, Config{})}
	e.device, e.bypass, e.stack = e.devices[0], &e.devices[0].bypass, tcb.New(0, e, e.ports[0], tcb.Config{})
	e.owner.Changed = func() { e.inputs = e.ports[0].Refresh() }
	for _, ip := range p.Server.IPs() {
		must(t, e.stack.Listen(tcb.Passive{Local: netip.AddrPortFrom(ip, 7)}))
	}
	return e
}

// review is the supervisor's, so much later and with or without bulk.
func (e *echoes) review(after time.Duration, bulk, wantBypass bool) {
	e.t.Helper()
	e.bypass.bulk.Store(bulk)
	e.device.reviewBypass(time.Now().Add(after))
	now, err := e.inventory.Device(e.device.Index)
	if must(e.t, err); e.bypass.active != wantBypass || now.Program == 0 && !wantBypass {
		e.t.Fatalf("after %v the bypass is active: %v, and the XDP program is %d", after, e.bypass.active, now.Program)
	}
}

func (e *echoes) dial(ip netip.Addr) (c net.Conn) {
	done := make(chan error, 1)
	go func() {
		var err error
		c, err = e.Client.Dial("tcp", netip.AddrPortFrom(ip, 7).String())
		done <- err
	}()
	e.finish(done)
	e.t.Cleanup(func() { c.Close() })
	return c
}

// begin has text echoed, which is written in pieces of every order of size.
func (e *echoes) begin(c net.Conn, text []byte) <-chan error {
	done, got := make(chan error, 1), make([]byte, len(text))
	go func() {
		for rest, size := text, 1; len(rest) > 0; size = size*3%(1<<19) + 1 {
			n, err := c.Write(rest[:min(size, len(rest))])
			if rest = rest[n:]; err != nil {
				return
			}
		}
	}()
	go func() {
		n, err := io.ReadFull(c, got)
		if !bytes.Equal(got, text) {
			err = fmt.Errorf("got %d bytes that are not the text: %w", n, err)
		}
		done <- err
	}()
	return done
}

// wantEcho checks that all that was steered has arrived, and whether any came whole.
func (e *echoes) wantEcho(large bool) {
	e.t.Helper()
	for _, ip := range e.Server.IPs() {
		before := e.ports[0].Counters()[0].LargeReceives
		e.finish(e.begin(e.dial(ip), e.text))
		if got := e.ports[0].Counters()[0].LargeReceives - before; got > 0 != large {
			e.t.Errorf("%v: %d large receives", ip, got)
		}
	}
	verdicts, err := e.device.program.Counters()
	must(e.t, err)
	for end := time.Now().Add(5 * time.Second); steeredOf(verdicts) > e.device.arrived() && time.Now().Before(end); {
		time.Sleep(time.Millisecond) // the program counts a frame before the kernel hands it over
	}
	if steeredOf(verdicts) > e.device.arrived() || e.kernelSegments() > 0 {
		e.t.Errorf("%v, of which %d arrived, and the kernel got %d segments", verdicts, e.device.arrived(), e.kernelSegments())
	}
}

func (e *echoes) kernelSegments() int {
	counters, err := e.Server.TCPCounters()
	must(e.t, err)
	return int(counters["InSegs"])
}

func TestBypassLastsAsLongAsBulk(t *testing.T) {
	t.Parallel()
	for name, mtu := range map[string]int{"native": 1500, "jumbo frames": 9000} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			e := newEchoes(t, labtest.Pair(t, lab.Options{MTU: mtu}))
			for range 2 {
				e.review(0, false, false)
				e.wantEcho(false)
				e.review(time.Hour, true, true)
				e.wantEcho(true)
				e.review(time.Hour+bypassLingers/2, false, true)
				e.review(time.Hour+bypassLingers, true, true)
				e.review(time.Hour+3*bypassLingers/2, false, true)
				e.review(time.Hour+2*bypassLingers, false, false)
				e.bypass.notBefore = time.Time{}
			}
		})
	}
}

func TestOnlyAVethInAutoModeIsBypassed(t *testing.T) {
	t.Parallel()
	for _, mode := range []bpf.Mode{bpf.Auto, bpf.Native, bpf.Generic} {
		if d := newDownloads(t, labtest.Pair(t, lab.Options{}), Config{Mode: mode}); d.inputs[0].Gauge != nil != (mode == bpf.Auto) {
			t.Errorf("%v mode has the gauge %v", mode, d.inputs[0].Gauge)
		}
	}
	if d := newDownloads(t, labtest.Pair(t, lab.Options{}), Config{StrictChecksums: true}); d.inputs[0].Gauge != nil {
		t.Error("there is a gauge under strict checksums")
	}
	p := labtest.Pair(t, lab.Options{})
	shell(t, p.Server, "ip link add link server0 name upper up type macvlan")
	if d := newDownloads(t, p, Config{Interfaces: []string{"upper"}}); d.inputs[0].Gauge != nil {
		t.Error("a macvlan has a gauge")
	}
}

func TestFramesKeepTheirOrderAsABypassBegins(t *testing.T) {
	t.Parallel()
	e := newEchoes(t, labtest.Pair(t, lab.Options{}))
	shell(t, e.Client, "ip route replace 198.18.0.0/24 dev client0 initcwnd 1000")
	c := e.dial(e.Server.IPv4)
	const writes = 150 // more than a batch, and within the first window
	for i := range 2 * writes {
		if i == writes {
			e.review(0, true, true)
		}
		_, err := c.Write([]byte{byte(i)})
		must(t, err)
		time.Sleep(10 * time.Microsecond)
	}
	for end := time.Now().Add(time.Minute); e.stack.Stats().BytesIn < 2*writes && time.Now().Before(end); {
		e.turn()
	}
	if st := e.stack.Stats(); st.BytesIn != 2*writes || st.OutOfOrder > 0 {
		t.Errorf("%d octets have arrived, and %d segments out of order", st.BytesIn, st.OutOfOrder)
	}
}

func TestBypassThatBringsNothingIsTriedEverLessOften(t *testing.T) {
	t.Parallel()
	p := labtest.Pair(t, lab.Options{})
	shell(t, p.Client, "ethtool -K client0 tso off")
	e := newEchoes(t, p)
	var at time.Duration
	for _, abstinence := range []time.Duration{time.Second, 4 * time.Second, 16 * time.Second} {
		e.review(at, true, true)
		e.wantEcho(false)
		if e.bypass.hasHadItsTrial(e.bypass.began.Add(trial / 2)) {
			t.Error("the trial is cut short although frames arrive")
		}
		e.review(at+trial, true, false)
		wantAt := time.Until(e.bypass.notBefore)
		if e.review(wantAt-time.Second/2, true, false); e.bypass.abstinence != abstinence {
			t.Errorf("the next try is after %v, want %v", e.bypass.abstinence, abstinence)
		}
		at = wantAt + time.Millisecond
	}
}

func TestBypassInWhichNothingArrivesEndsAtOnce(t *testing.T) {
	t.Parallel()
	e := newEchoes(t, labtest.Pair(t, lab.Options{}))
	e.review(0, true, true)
	e.review(silentTrial, true, false)
}

func TestBypassThatCannotBeginIsTriedAgain(t *testing.T) {
	t.Parallel()
	e := newEchoes(t, labtest.Pair(t, lab.Options{}))
	var filter int
	must(t, e.Do(func() (err error) { filter, err = e.device.program.AttachTC(e.device.Index); return err }))
	e.bypass.filter = 1 << 30 // which no socket accepts
	e.review(0, true, false)
	e.wantEcho(false)
	e.bypass.filter = filter
	e.review(time.Minute, true, true)
	e.wantEcho(true)
}

func TestBigTCPEndsTheBypass(t *testing.T) {
	t.Parallel()
	p := labtest.Pair(t, lab.Options{})
	e := newEchoes(t, p)
	if err := p.Client.Netlink.LinkSetGSOIPv4MaxSize(p.Client.Link(), 192<<10); err != nil {
		t.Skip(err)
	}
	e.review(0, true, true)
	done := e.begin(e.dial(p.Server.IPv4), bytes.Repeat(e.text, 8))
	for !e.bypass.unfit.Load() && len(done) == 0 {
		e.turn()
	}
	e.review(0, true, false)
	e.finish(done)
	if e.review(longestAbstinence/2, true, false); e.ports[0].Counters()[0].RxTooLong == 0 {
		t.Error("the packets that were too long were not counted")
	}
}

func TestBypassGoesOnWhileAnotherProgramHasTheInterface(t *testing.T) {
	t.Parallel()
	e := newEchoes(t, labtest.Pair(t, lab.Options{}))
	e.review(0, true, true)
	other, err := bpf.Load(bpf.Config{})
	must(t, err)
	defer other.Close()
	must(t, e.Do(func() error { _, err := other.Attach(e.device.Index, bpf.Native); return err }))
	e.review(time.Hour, false, true)
	if err := e.device.endBypass(); err == nil || !strings.Contains(err.Error(), "stop its owner") {
		t.Errorf("ending the bypass gives %v", err)
	}
	e.wantEcho(false)
	must(t, other.Detach()) // a child between fork and exec would outlast Close
	e.review(time.Hour, false, false)
	e.wantEcho(false)
}

func TestPacketQueueOutlivesALinkThatWasDown(t *testing.T) {
	t.Parallel()
	p := labtest.Pair(t, lab.Options{})
	p.Server.IPv6 = netip.Addr{} // the address goes with the link
	e := newEchoes(t, p)
	e.review(0, true, true)
	bounce := func() {
		shell(t, p.Server, "ip link set server0 down", "ip link set server0 up")
		must(t, p.Server.WaitReady())
		e.owner.Changed()
	}
	bounce()
	if e.wantEcho(true); e.ports[0].Counters()[0].RxTooLong > 0 {
		t.Error("a packet was lost to the socket's error")
	}
	bounce()
	e.review(0, true, true)
	fds := []unix.PollFd{{Fd: int32(e.bypass.queues[0].fd)}}
	if n, _ := unix.Poll(fds, 0); n > 0 {
		t.Errorf("the socket would keep its worker awake with events %#x", fds[0].Revents)
	}
}

// The kernel takes the outer tag out of a frame before a packet socket sees it.
func TestPacketQueueKeepsVLANTags(t *testing.T) {
	t.Parallel()
	e := newEchoes(t, labtest.Pair(t, lab.Options{MTU: 9000}))
	e.review(0, true, true)
	var fd int
	must(t, e.Client.Do(func() (err error) {
		fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		return err
	}))
	defer unix.Close(fd)
	q := e.bypass.queues[0]
	for _, tags := range [][2]seg.Tag{{}, {0x8100_0000}, {0x8100_2007}, {0x88a8_0005, 0x8100_0007}} {
		for _, size := range []int{0, 100, 370, 390, 400, 1400, 3970, 3990, 8000} {
			s := seg.Segment{
				Flow:   seg.Flow{Src: seg.AddrFrom(e.Client.IPv4), Dst: seg.AddrFrom(e.Server.IPv4), SrcPort: 9, DstPort: 7},
				DstMAC: seg.MAC(e.Server.MAC), SrcMAC: seg.MAC(e.Client.MAC), Tags: tags, Flags: seg.ACK, TTL: 64, Payload: e.text[:size],
			}
			frame := make([]byte, 9000)
			frame = frame[:seg.Build(frame, &s)]
			must(t, unix.Sendto(fd, frame, 0, &unix.SockaddrLinklayer{Ifindex: e.Client.Index}))
			for end := time.Now().Add(time.Minute); !q.Ready() && time.Now().Before(end); {
				runtime.Gosched()
			}
			if n := q.Receive(e.frames[:]); n != 1 || !bytes.Equal(e.frames[0], frame) {
				t.Fatalf("tags %x and %d octets: got %d frames, of which the first has %d bytes", tags, size, n, len(e.frames[0]))
			}
			q.Release()
		}
	}
}

func TestStalledPeersOnlyBringTheCopyBack(t *testing.T) {
	t.Parallel()
	e := newEchoes(t, labtest.Pair(t, lab.Options{}))
	e.review(0, true, true)
	long := &e.bypass.queues[0].landings.long
	for i := range long {
		if long[i].lends {
			long[i].holds++
		}
	}
	e.wantEcho(true)
}

// Not parallel, since it counts the allocations of the whole process.
func TestLargeReceivesAllocateNothing(t *testing.T) {
	e := newEchoes(t, labtest.Pair(t, lab.Options{}))
	e.review(0, true, true)
	c := e.dial(e.Server.IPv4)
	e.finish(e.begin(c, e.text))
	done := e.begin(c, bytes.Repeat(e.text, 20))
	relay := func() {
		for goal := e.stack.Stats().BytesOut + 128<<10; e.stack.Stats().BytesOut < goal && len(done) == 0; runtime.Gosched() {
			e.turn()
		}
	}
	if n := testing.AllocsPerRun(10, relay); n != 0 || len(done) > 0 {
		t.Errorf("128 KiB allocate %v times, or the echo has ended too soon", n)
	}
	e.finish(done)
}
