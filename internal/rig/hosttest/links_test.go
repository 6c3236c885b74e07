package hosttest

import (
	"encoding/binary"
	"errors"
	"flag"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
	"github.com/xdptcp/xdptcp/seg"
)

var nics = flag.String("nics", "", "two spare interfaces that are wired together, as in eth0,eth1, to use in place of veth")

// wire returns a pair for a test that any driver should pass. With -nics, the
// number of queues is the devices' own, and -test.parallel must be 1.
func wire(t testing.TB, opts lab.Options) *lab.Pair {
	t.Helper()
	first, second, given := strings.Cut(*nics, ",")
	if !given {
		return labtest.Pair(t, opts)
	}
	pair, err := lab.BorrowPair(first, second, opts)
	must(t, err)
	t.Cleanup(pair.Close)
	return pair
}

func TestTransfer(t *testing.T) {
	t.Parallel()
	for _, mode := range []engine.XDPMode{engine.XDPNative, engine.XDPGeneric} {
		t.Run(mode.String(), func(t *testing.T) {
			pair := wire(t, fourQueues)
			n := start(t, pair.Server, engine.Config{XDPMode: mode})
			n.verifyEveryWay(pair.Client, 2<<20)
			acceptMany(t, pair, 200)
			n.dialMany(echoKernel(t, pair.Client), 200)
			n.want(0, "drops_total", "no_socket")
			n.want(0, "drops_total", "parser")
			if seen := kernelCounter(t, pair.Server, "InSegs"); seen != 0 {
				t.Errorf("the engine's kernel saw %d segments", seen)
			}
			t.Logf("%+v", n.Stats())
		})
	}
}

func TestJumboFrames(t *testing.T) {
	t.Parallel()
	for _, mtu := range []int{3000, 3700, 9000} {
		pair := labtest.Pair(t, lab.Options{Queues: 2, MTU: mtu})
		if mtu > 3000 && !labtest.HasLinux(6, 6) {
			err := pair.Server.Do(func() error {
				_, err := engine.Open(engine.Config{Interface: pair.Server.Interface, XDPMode: engine.XDPNative})
				return err
			})
			if err == nil || !strings.Contains(err.Error(), "MTU") {
				t.Errorf("without multi-buffer frames got %v, want advice on the MTU", err)
			}
			continue
		}
		must(t, pair.Client.ScatterQueues(2))
		n := start(t, pair.Server, engine.Config{XDPMode: engine.XDPNative})
		n.verifyEveryWay(pair.Client, 4<<20)
		s := n.Stats()
		if in, out := s.BytesIn/s.FramesIn, s.BytesOut/s.FramesOut; min(in, out) < uint64(mtu/3) {
			t.Errorf("MTU %d: frames average only %d bytes in and %d out", mtu, in, out)
		}
		n.want(0, "drops_total", "rx_too_long")
		n.want(0, "drops_total", "parser")
	}
}

func TestTaggedFramesAreAnsweredOnTheirVLAN(t *testing.T) {
	t.Parallel()
	_, p := twoWorkers(t, engine.Limits{})
	for i, tags := range [][2]seg.Tag{{0x8100_0007}, {0x8100_a008}, {0x88a8_0064, 0x8100_0007}, {}} {
		syn := p.syn(i)
		syn.Tags = tags
		synAck := p.ask(0, syn, seg.SYN, "")
		echo := p.ask(1, answer(synAck, 0, "hello"), 0, "hello")
		fin := p.ask(2, answer(echo, seg.FIN, ""), seg.FIN, "")
		stray := answer(fin, 0, "")
		stray.SrcPort += 100
		for _, in := range []*seg.Segment{synAck, echo, fin, p.ask(3, stray, seg.RST, "")} {
			if in.Tags != tags || in.DstMAC != syn.SrcMAC {
				t.Errorf("%v went to %x with tags %x, want %x", in, in.DstMAC, in.Tags, tags)
			}
		}
	}
}

// editIPv4 flips bits in a word of the header and mends its checksum.
func editIPv4(offset int, bits uint16) func([]byte) {
	return func(frame []byte) {
		header := frame[14:34]
		binary.BigEndian.PutUint16(header[offset:], binary.BigEndian.Uint16(header[offset:])^bits)
		header[10], header[11] = 0, 0
		sum := uint32(0)
		for i := 0; i < len(header); i += 2 {
			sum += uint32(binary.BigEndian.Uint16(header[i:]))
		}
		binary.BigEndian.PutUint16(header[10:], ^uint16(sum%0xffff))
	}
}

func TestWhatCannotBeTakenIsCounted(t *testing.T) {
	t.Parallel()
	n, p := twoWorkers(t, engine.Limits{})
	const dontFragment, moreFragments = 0x4000, 0x2000
	for _, c := range []struct {
		edit          func([]byte)
		metric, label string
	}{
		{editIPv4(6, dontFragment|moreFragments), "drops_total", "fragment"},
		{editIPv4(6, dontFragment|1), "xdp_frames_total", "passed_fragment"},
		{editIPv4(2, 0x100), "drops_total", "truncated"},
		{func(f []byte) { f[14+10]++ }, "drops_total", "bad_ip_checksum"},
		{func(f []byte) { f[14+20+4]++ }, "drops_total", "bad_tcp_checksum"},
		{func(f []byte) { f[0] |= 1 }, "drops_total", "invalid_address"},
	} {
		p.send(0, p.syn(0), c.edit)
		n.settle(1, c.metric, c.label)
	}
	n.want(0, "frames_sent_total")
	p.ask(0, p.syn(0), seg.SYN, "")
}

func hostRoute(ip netip.Addr) *net.IPNet {
	return &net.IPNet{IP: ip.AsSlice(), Mask: net.CIDRMask(ip.BitLen(), ip.BitLen())}
}

var serviceIPs = []netip.Addr{netip.MustParseAddr("198.18.9.9"), netip.MustParseAddr("2001:db8:9::9")}

func addAddress(t testing.TB, ns *lab.Namespace, name string, ip netip.Addr) {
	t.Helper()
	link, err := ns.Netlink.LinkByName(name)
	must(t, err)
	must(t, ns.Netlink.AddrAdd(link, &netlink.Addr{IPNet: hostRoute(ip), Flags: unix.IFA_F_NODAD}))
	enginetest.Eventually(t, "the address is local", func() bool {
		routes, err := ns.Netlink.RouteGet(ip.AsSlice())
		return err == nil && routes[0].Type == unix.RTN_LOCAL
	})
}

func routeVia(t testing.TB, h *lab.Host, dst, gateway netip.Addr) {
	t.Helper()
	must(t, h.Netlink.RouteReplace(&netlink.Route{LinkIndex: h.Index, Dst: hostRoute(dst), Gw: gateway.AsSlice()}))
}

func TestServiceAddressOnLoopback(t *testing.T) {
	t.Parallel()
	pair := wire(t, fourQueues)
	n := open(t, pair.Server, engine.Config{})
	for version, own := range pair.Server.IPs() {
		service := serviceIPs[version]
		addAddress(t, pair.Server.Namespace, "lo", service)
		routeVia(t, pair.Client, service, own)
		_, err := n.Serve("tcp", netip.AddrPortFrom(service, echoPort).String(), enginetest.Echo)
		must(t, err)
		enginetest.VerifyEcho(t, dialKernel(t, pair.Client, service, echoPort), 256<<10)

		ln, addr := listenKernel(t, pair.Client, pair.Client.IPs()[version])
		enginetest.Eventually(t, "the engine knows the address", func() bool {
			n.on(0, func(w *engine.Worker) {
				_, err = w.Dial(addr, enginetest.Echo(nil), engine.DialOptions{Local: netip.AddrPortFrom(service, 0)})
			})
			return !errors.Is(err, unix.EADDRNOTAVAIL)
		})
		must(t, err)
		c := accept(t, ln)
		if from := c.RemoteAddr().(*net.TCPAddr).AddrPort().Addr(); from != service {
			t.Errorf("dialled from %v", from)
		}
		enginetest.VerifyEcho(t, c, 256<<10)
	}
	n.want(len(pair.Server.IPs()), "connections_accepted_total")
}

// relay joins each accepted connection to one that its worker dials. It is good
// for short messages only.
func relay(t *testing.T, to netip.AddrPort) func(*engine.Worker) *engine.Handler {
	return func(w *engine.Worker) *engine.Handler {
		var other engine.Store[engine.Conn]
		back := engine.Handler{
			OnData: func(c engine.Conn, data []byte) int { n, _ := other.Of(c).Send(data); return n },
			OnEOF:  func(c engine.Conn) { _ = other.Of(c).CloseWrite() },
		}
		front := back
		front.OnOpen = func(c engine.Conn) {
			dialled, err := w.Dial(to, &back, engine.DialOptions{})
			if err != nil {
				t.Error(err)
				return
			}
			*other.Of(c), *other.Of(dialled) = dialled, c
		}
		return &front
	}
}

func TestListenOnOneInterfaceAndDialThroughAnother(t *testing.T) {
	t.Parallel()
	network := labtest.Routed(t, fourQueues)
	front, back := network.ToClient, network.ToServer
	n := open(t, front, engine.Config{MoreInterfaces: []string{back.Interface}, CPUs: cpus(t, 2)})
	n.serve(echoPort, relay(t, echoKernel(t, network.Server)[0]))
	const count = 500
	acceptMany(t, &lab.Pair{Server: front, Client: network.Client}, count)
	n.settle(0, "pool_used_entries", "connections")
	n.want(count, "connections_accepted_total", front.Interface)
	for _, worker := range []string{"0", "1"} {
		n.want(n.metric("connections_accepted_total", worker), "connections_dialed_total", back.Interface, worker)
	}
	n.wantResetsOnlyForRepeats(network.Client, network.Server)

	must(t, back.Netlink.LinkDel(back.Link()))
	await(t, "the engine to stop", n.Done())
	wantErrno(t, n.Err(), unix.ENODEV)
}
