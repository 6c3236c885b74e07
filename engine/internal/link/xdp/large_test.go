package xdp

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/bpf"
	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

// downloads is a layer without a supervisor, whose one worker the test turns by hand.
// It sends text to each kernel client, and closes.
type downloads struct {
	*Layer
	*lab.Pair
	t      *testing.T
	stack  *tcb.Stack
	inputs []link.Input
	frames [64][]byte
	in     seg.Segment
	tap    link.Tap
	began  time.Time

	conn       tcb.Handle
	text, left []byte
	writes     []int // the sizes that successive turns send, over and over
	turns      int
}

func (*downloads) Deliver(_ tcb.Handle, _ tcb.Tag, data []byte) int { return len(data) }

func (d *downloads) Notify(h tcb.Handle, _ tcb.Tag, e tcb.Event, _ error) {
	if e == tcb.EventEstablished {
		d.conn, d.left = h, d.text
	}
}

func shell(t *testing.T, h *lab.Host, commands ...string) {
	t.Helper()
	for _, command := range commands {
		words := strings.Fields(command)
		_, err := h.Run(words[0], words[1:]...)
		must(t, err)
	}
}

func newDownloads(t *testing.T, p *lab.Pair, cfg Config) *downloads {
	labtest.Need(t, "ethtool", "ip", "tc", "nft")
	d := &downloads{t: t, Pair: p, began: time.Now(), writes: []int{100 << 10, 100, 2000, 30 << 10, 1, 600 << 10, 46 * 1448}}
	d.text = make([]byte, 3<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(d.text)
	cfg.Interfaces, cfg.CPUs = append(cfg.Interfaces, p.Server.Interface)[:1], []int{0}
	must(t, p.Server.Do(func() (err error) {
		d.Layer, err = Open(cfg, link.Owner{Log: slog.New(slog.NewTextHandler(t.Output(), nil))})
		return err
	}))
	t.Cleanup(d.Layer.Close)
	d.inputs, d.stack = d.ports[0].Refresh(), tcb.New(0, d, d.ports[0], tcb.Config{})
	for _, ip := range p.Server.IPs() {
		local := netip.AddrPortFrom(ip, 7)
		listener, err := d.Reserve(local, link.DualStack)
		must(t, err)
		must(t, listener.Steer())
		must(t, d.stack.Listen(tcb.Passive{Local: local}))
	}
	return d
}

func (d *downloads) turn() {
	now := tcb.Time(time.Since(d.began))
	for _, in := range d.inputs {
		for i, frame := range d.frames[:in.Receive(d.frames[:])] {
			if d.stack.Lend(in.Lend(i)); seg.Parse(frame, &d.in, in.Checksums) == seg.OK {
				d.stack.Input(now, &d.in)
			}
		}
		in.Release()
	}
	d.stack.Advance(now)
	if d.turns++; len(d.left) > 0 {
		send := d.stack.Send
		if d.turns%3 > 0 {
			send = d.stack.SendStatic
		}
		n, _ := send(d.conn, d.left[:min(len(d.left), d.writes[d.turns%len(d.writes)])])
		if d.left = d.left[n:]; len(d.left) == 0 {
			must(d.t, d.stack.Close(d.conn))
		}
	}
	d.ports[0].Transmit(d.stack, d.tap)
}

// start begins a download, which the client checks.
func (d *downloads) start(ip netip.Addr) <-chan error {
	done := make(chan error, 1)
	go func() {
		c, err := d.Client.Dial("tcp", netip.AddrPortFrom(ip, 7).String())
		if err == nil {
			defer c.Close()
			got := make([]byte, len(d.text)+1)
			if n, end := io.ReadFull(c, got); !errors.Is(end, io.ErrUnexpectedEOF) || !bytes.Equal(got[:n], d.text) {
				err = fmt.Errorf("got %d bytes that are not the text: %w", n, end)
			}
		}
		done <- err
	}()
	return done
}

func (d *downloads) finish(done <-chan error) {
	d.t.Helper()
	for end := time.Now().Add(time.Minute); len(done) == 0; time.Sleep(50 * time.Microsecond) {
		if d.turn(); time.Now().After(end) {
			d.t.Fatalf("the download is stuck with %d bytes to go", len(d.left))
		}
	}
	must(d.t, <-done)
}

// want downloads over both IP versions, and checks whether any large packet was
// sent or refused, and that no segment was damaged, lost or overtaken.
func (d *downloads) want(large, refused bool) {
	d.t.Helper()
	for _, ip := range d.Server.IPs() {
		before := d.ports[0].Counters()[0]
		d.finish(d.start(ip))
		c := d.ports[0].Counters()[0]
		if (c.LargeSends > before.LargeSends) != large || (c.LargeRefused > before.LargeRefused) != refused {
			d.t.Errorf("%v: %d large sends and %d refused", ip, c.LargeSends-before.LargeSends, c.LargeRefused-before.LargeRefused)
		}
	}
	peer, err := d.Client.TCPCounters()
	if must(d.t, err); peer["TCPOFOQueue"]+peer["InCsumErrors"] != 0 {
		d.t.Errorf("the peer had %d segments out of order and %d damaged", peer["TCPOFOQueue"], peer["InCsumErrors"])
	}
	if c := d.ports[0].Counters()[0]; c.TxPackets < uint64(peer["InSegs"]) || c.TxDevice+c.TxNoRoom != 0 {
		d.t.Errorf("the peer got %d packets, and the counters are %+v", peer["InSegs"], c)
	}
}

func TestLargeSends(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		link    lab.Options
		cfg     Config
		command []string
		large   bool
	}{
		"one queue":          {large: true},
		"four queues":        {link: lab.Options{Queues: 4}, large: true},
		"generic mode":       {cfg: Config{Mode: bpf.Generic}, large: true},
		"small size limit":   {command: []string{"ip link set server0 gso_max_size 9000"}, large: true},
		"small count limit":  {command: []string{"ip link set server0 gso_max_segs 5"}, large: true},
		"no offload":         {command: []string{"ethtool -K server0 tso off"}},
		"checksums finished": {cfg: Config{StrictChecksums: true}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := labtest.Pair(t, c.link)
			if shell(t, p.Server, c.command...); c.cfg.StrictChecksums {
				shell(t, p.Client, "ethtool -K client0 tx off")
			}
			d := newDownloads(t, p, c.cfg)
			if d.want(c.large, false); (d.Interfaces()[0].WhyNoLargeSends == "") != c.large {
				t.Errorf("the reason for no large sends is %q", d.Interfaces()[0].WhyNoLargeSends)
			}
		})
	}
}

func TestRefusedRunsGoByTheRing(t *testing.T) {
	t.Parallel()
	d := newDownloads(t, labtest.Pair(t, lab.Options{}), Config{})
	d.writes = []int{30 << 10} // many runs, for the pause after refusals is counted in them
	shell(t, d.Server, "ethtool -K server0 tso off")
	d.want(false, true)
	d.publishFacts()
	d.want(false, false)
	shell(t, d.Server, "ethtool -K server0 tso on")
	d.publishFacts()
	d.want(true, false)
	if _, err := d.Server.Run("nft", "add table netdev t; add chain netdev t c { type filter hook egress device server0 priority 0; }; "+
		"add rule netdev t c tcp sport 7 drop"); err != nil {
		t.Skip(err) // before Linux 5.16
	}
	d.want(false, true)
}

func TestTapSeesWhatTheDeviceIsGiven(t *testing.T) {
	t.Parallel()
	d := newDownloads(t, labtest.Pair(t, lab.Options{}), Config{})
	var seen []byte
	var first seg.Seq
	longest := 0
	d.tap = func(frame []byte, _ *seg.Segment) {
		var s seg.Segment
		if why := seg.Parse(frame, &s, seg.AllowUnfinished); why != seg.OK {
			t.Fatalf("the tap saw a frame that is %v", why)
		}
		if longest = max(longest, len(frame)); s.Flags&seg.SYN != 0 {
			first = s.Seq + 1
		} else if int(s.Seq.Sub(first)) == len(seen) {
			seen = append(seen, s.Payload...)
		}
	}
	if d.finish(d.start(d.Server.IPv4)); !bytes.Equal(seen, d.text) || longest < 10000 {
		t.Errorf("the tap saw %d bytes of %d, in frames of up to %d", len(seen), len(d.text), longest)
	}
}

// A shaper below a macvlan keeps packets as a NIC does, where a veth has finished with
// them at once. A flow must not change its way while the other still has any.
func TestSlowDeviceLosesNothingAndKeepsOrder(t *testing.T) {
	t.Parallel()
	p := labtest.Pair(t, lab.Options{})
	labtest.Need(t, "ip", "tc")
	shell(t, p.Server, "ip address flush dev server0", "ip link add link server0 name upper up type macvlan",
		"ip address add 198.18.0.1/24 dev upper", "tc qdisc add dev server0 root tbf rate 200mbit burst 100k limit 20m")
	must(t, p.Server.Sysctl("net.ipv4.conf.all.arp_ignore", "1"))
	// The shaper sends from any CPU. Were each to receive as well, one could overtake another.
	_, err := p.Client.Run("unshare", "-m", "sh", "-c", "mount -t sysfs sysfs /sys && echo 1 >/sys/class/net/client0/queues/rx-0/rps_cpus")
	must(t, err)
	p.Server.IPv6 = netip.Addr{}
	d := newDownloads(t, p, Config{Interfaces: []string{"upper"}})
	s := d.ports[0].senders[0]
	d.writes = []int{64 << 10, 64 << 10, 64 << 10, 64 << 10, 64 << 10, 1, 1, 1, 1, 1, 1, 1, 1}
	last, changes := byRing, 0
	d.tap = func(frame []byte, _ *seg.Segment) {
		way, other := byPacket, s.Sending()
		if next := s.Next(); next != nil && &next[0] == &frame[0] {
			way, other = byRing, s.large.inDevice()
		}
		if way != last {
			if last, changes = way, changes+1; other > 0 {
				t.Errorf("the flow changed to way %d, and the other had %d in the device", way, other)
			}
		}
	}
	if d.want(true, false); changes == 0 {
		t.Error("the flow never changed its way")
	}
	// With room for one packet, most runs must wait.
	must(t, unix.SetsockoptInt(s.large.fd, unix.SOL_SOCKET, unix.SO_SNDBUF, 1))
	d.want(true, false)
	// Without a tap a run's packets share a call, of which the socket takes only the start.
	shell(t, p.Server, "ip link set upper gso_max_size 9000")
	d.publishFacts()
	d.tap = nil
	d.want(true, false)
}

// Not parallel, since it counts the allocations of the whole process.
func TestRunsAllocateNothing(t *testing.T) {
	for _, command := range []string{"ethtool -K server0 tso on", "ethtool -K server0 tso off"} {
		p := labtest.Pair(t, lab.Options{Queues: 4})
		shell(t, p.Server, command)
		d := newDownloads(t, p, Config{})
		d.finish(d.start(p.Server.IPv4))
		d.writes = []int{8 << 10}
		done := d.start(p.Server.IPv4)
		for len(d.left) == 0 && len(done) == 0 {
			d.turn()
		}
		// A turn may find the window closed, and the average is rounded down.
		sendRuns := func() {
			for goal := d.stack.Stats().BytesOut + 64<<10; d.stack.Stats().BytesOut < goal && len(done) == 0; runtime.Gosched() {
				d.turn()
			}
		}
		if n := testing.AllocsPerRun(20, sendRuns); n != 0 || len(done) > 0 {
			t.Errorf("after %s, 64 KiB allocate %v times, and %d bytes are left", command, n, len(d.left))
		}
		d.finish(done)
	}
}
