package hosttest

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

// transfer has an endless stream echoed and checks every byte. The peer keeps
// a few blocks on their way, so that a fault finds data in flight.
type transfer struct {
	t        testing.TB
	conn     net.Conn
	verified atomic.Int64 // blocks
	stopping atomic.Bool
	result   chan error
}

const blockSize, blocksAhead = 16 << 10, 8

func startTransfer(t testing.TB, c net.Conn) *transfer {
	t.Helper()
	x := &transfer{t: t, conn: c, result: make(chan error, 1)}
	must(t, c.SetDeadline(time.Now().Add(2*enginetest.Patience)))
	sent := make(chan []byte, blocksAhead)
	go x.send(sent)
	go func() {
		x.result <- x.check(sent)
		x.stopping.Store(true)
		for range sent {
		}
	}()
	x.advance()
	return x
}

func (x *transfer) send(sent chan<- []byte) {
	defer close(sent)
	for stream := enginetest.Stream(math.MaxInt64); !x.stopping.Load(); time.Sleep(time.Millisecond) {
		block := make([]byte, blockSize)
		_, _ = stream.Read(block) // never fails
		sent <- block
		if _, err := x.conn.Write(block); err != nil {
			return // the echo will be missing
		}
	}
	_ = x.conn.(*net.TCPConn).CloseWrite() // likewise its end
}

func (x *transfer) check(sent <-chan []byte) error {
	got := make([]byte, blockSize)
	for want := range sent {
		if _, err := io.ReadFull(x.conn, got); err != nil {
			return err
		}
		if !bytes.Equal(got, want) {
			return fmt.Errorf("block %d differs", x.verified.Load())
		}
		x.verified.Add(1)
	}
	if n, err := x.conn.Read(got); err != io.EOF {
		return fmt.Errorf("%d bytes after the end: %w", n, err)
	}
	return nil
}

// advance waits for the echo of data that has yet to be sent.
func (x *transfer) advance() {
	x.t.Helper()
	goal := x.verified.Load() + 2*blocksAhead
	enginetest.Eventually(x.t, "the transfer moves on", func() bool {
		if len(x.result) > 0 {
			x.t.Fatalf("the transfer ended: %v", <-x.result)
		}
		return x.verified.Load() >= goal
	})
}

func (x *transfer) finish() {
	x.t.Helper()
	x.advance()
	x.stopping.Store(true)
	must(x.t, await(x.t, "the end of the transfer", x.result))
}

// scene is an engine with a transfer in each role and IP version.
type scene struct {
	*node
	peer      *lab.Host
	transfers []*transfer
}

func newScene(t *testing.T, own, peer *lab.Host) *scene {
	s := &scene{node: start(t, own, engine.Config{}), peer: peer}
	for _, r := range roles {
		for version := range own.IPs() {
			s.transfers = append(s.transfers, startTransfer(t, s.connect(r, peer, version)))
		}
	}
	return s
}

func (s *scene) advance() {
	s.t.Helper()
	for _, x := range s.transfers {
		x.advance()
	}
}

// finish also checks that new connections work, and that no frame has gone astray.
func (s *scene) finish() {
	s.t.Helper()
	for _, x := range s.transfers {
		x.finish()
	}
	s.verifyEveryWay(s.peer, 64<<10)
	s.settle(0, "pool_used_entries", "frames")
}

// outage takes an interface down while during runs.
func (s *scene) outage(h *lab.Host, during func()) {
	must(s.t, h.Netlink.LinkSetDown(h.Link()))
	during()
	must(s.t, h.Netlink.LinkSetUp(h.Link()))
	must(s.t, s.host.WaitReady())
	must(s.t, s.peer.WaitReady())
}

func halfASecond() { time.Sleep(500 * time.Millisecond) }

var ownMAC, otherMAC = net.HardwareAddr{2, 0, 0, 0, 8, 8}, net.HardwareAddr{2, 0, 0, 0, 9, 9}

func TestFaultsOnTheLink(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]func(*scene){
		"own link down": func(s *scene) {
			s.outage(s.host, func() { s.settle(0, "link_up"); halfASecond() })
		},
		"peer's link down": func(s *scene) { s.outage(s.peer, halfASecond) },
		"peer's MAC":       func(s *scene) { must(s.t, s.peer.Netlink.LinkSetHardwareAddr(s.peer.Link(), otherMAC)) },
		"own MAC":          changeOwnMAC,
		"MTU":              changeMTU,
		"addresses":        changeAddresses,
		"TX ring full":     fillTxRing,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			pair := wire(t, fourQueues)
			s := newScene(t, pair.Server, pair.Client)
			fault(s)
			s.finish()
		})
	}
}

// The kernel solicits from its link-local address when it has no traffic of its
// own, so an IPv6 peer hears about the other addresses only by ndisc_notify.
func changeOwnMAC(s *scene) {
	if s.host.IPv6.IsValid() {
		must(s.t, s.host.Sysctl("net.ipv6.conf."+s.host.Interface+".ndisc_notify", "1"))
	}
	must(s.t, s.host.Netlink.LinkSetHardwareAddr(s.host.Link(), ownMAC))
}

func changeMTU(s *scene) {
	setMTU := func(mtu int) {
		for _, h := range []*lab.Host{s.host, s.peer} {
			must(s.t, h.Netlink.LinkSetMTU(h.Link(), mtu))
		}
		s.advance()
	}
	setMTU(1300)
	s.want(0, "path_mtu_reductions_total") // it was told, and did not have to guess
	setMTU(1500)
	if *nics == "" {
		setMTU(3000) // beyond what the sockets were made for
		s.verifyEveryWay(s.peer, 256<<10)
		s.want(0, "drops_total", "rx_no_frame")
	}
}

func changeAddresses(s *scene) {
	for version, own := range s.host.IPs() {
		added := serviceIPs[version]
		addAddress(s.t, s.host.Namespace, s.host.Interface, added)
		routeVia(s.t, s.peer, added, own)
		enginetest.Eventually(s.t, "the new address is served", func() bool {
			c, err := s.peer.Dial("tcp", netip.AddrPortFrom(added, echoPort).String())
			return err == nil && echoOnce(c) == nil
		})
		must(s.t, s.host.Netlink.AddrDel(s.host.Link(), &netlink.Addr{IPNet: hostRoute(added)}))
	}
	// The address in use goes away for a while.
	inUse := &netlink.Addr{IPNet: &net.IPNet{IP: s.host.IPv4.AsSlice(), Mask: net.CIDRMask(24, 32)}}
	must(s.t, s.host.Netlink.AddrDel(s.host.Link(), inUse))
	halfASecond()
	wantErrno(s.t, s.dial(0, netip.AddrPortFrom(s.peer.IPv4, 1), nil), unix.ENETUNREACH)
	must(s.t, s.host.Netlink.AddrAdd(s.host.Link(), inUse))
}

func fillTxRing(s *scene) { s.sendIntoOutage(func() {}) }

// sendIntoOutage sends more than the ring holds while the link takes nothing.
func (s *scene) sendIntoOutage(meanwhile func()) {
	const count, size = 150, 14000 // each within the initial window
	ln, addr := listenKernel(s.t, s.peer, s.peer.IPv4)
	var ours []engine.Conn
	var theirs []net.Conn
	h := &engine.Handler{OnOpen: func(c engine.Conn) { ours = append(ours, c) }}
	for range count {
		must(s.t, s.dial(0, addr, h))
		theirs = append(theirs, accept(s.t, ln))
	}
	data, err := io.ReadAll(enginetest.Stream(size))
	must(s.t, err)
	s.outage(s.host, func() {
		s.on(0, func(*engine.Worker) {
			for _, c := range ours {
				_, _ = c.Send(data) // the peer checks
				_ = c.Close()
			}
		})
		s.reach(1, "tx_ring_full_total")
		meanwhile()
	})
	for _, c := range theirs {
		must(s.t, enginetest.CheckStream(c, size))
		c.Close()
	}
}

// The new gateway has a MAC of its own, and the old one stops forwarding.
func TestRouteChanges(t *testing.T) {
	t.Parallel()
	labtest.Need(t, "nft")
	network := labtest.Routed(t, fourQueues)
	s := newScene(t, network.Server, network.Client)
	router := network.Router
	second := &netlink.Macvlan{LinkAttrs: netlink.LinkAttrs{Name: "second0", ParentIndex: network.ToServer.Index, HardwareAddr: otherMAC}}
	must(t, router.Netlink.LinkAdd(second))
	must(t, router.Netlink.LinkSetUp(second))
	for version, gateway := range []netip.Addr{netip.MustParseAddr("198.18.0.253"), netip.MustParseAddr("2001:db8::fd")}[:len(s.host.IPs())] {
		must(t, s.host.Netlink.NeighSet(&netlink.Neigh{
			LinkIndex: s.host.Index, IP: gateway.AsSlice(), HardwareAddr: otherMAC, State: netlink.NUD_PERMANENT,
		}))
		routeVia(t, s.host, s.peer.IPs()[version], gateway)
	}
	for _, name := range []string{"all", second.Name} {
		must(t, router.Sysctl("net.ipv4.conf."+name+".rp_filter", "0"))
	}
	addAddress(t, router, second.Name, netip.MustParseAddr("198.18.0.253"))
	_, err := router.Run("nft", `add table inet old; add chain inet old gateway { type filter hook forward priority 0; }
		add rule inet old gateway iifname router0 drop`)
	must(t, err)
	s.finish()
}

func TestRouteGoesAndReturns(t *testing.T) {
	t.Parallel()
	network := labtest.Routed(t, fourQueues)
	s := newScene(t, network.Server, network.Client)
	route := &netlink.Route{LinkIndex: s.host.Index, Gw: network.ToServer.IPv4.AsSlice()}
	must(t, s.host.Netlink.RouteDel(route))
	enginetest.Eventually(t, "dialling fails", func() bool { return s.dial(0, netip.AddrPortFrom(s.peer.IPv4, 1), nil) != nil })
	wantErrno(t, s.dial(0, netip.AddrPortFrom(s.peer.IPv4, 1), nil), unix.ENETUNREACH)
	s.advance()
	must(t, s.host.Netlink.RouteAdd(route))
	enginetest.Eventually(t, "dialling works", func() bool { return s.dial(0, netip.AddrPortFrom(s.peer.IPv4, 1), nil) == nil })
	s.finish()
}

func TestNeighbourLateOrNever(t *testing.T) {
	t.Parallel()
	pair := wire(t, fourQueues)
	s := newScene(t, pair.Server, pair.Client)
	ended := make(chan error, 2)
	for _, absent := range []string{"198.18.0.66", "2001:db8::66"}[:len(s.host.IPs())] {
		to := netip.AddrPortFrom(netip.MustParseAddr(absent), echoPort)
		must(t, s.dial(0, to, &engine.Handler{OnClose: func(_ engine.Conn, err error) { ended <- err }}))
	}
	ln, addr := listenKernel(t, s.peer, netip.IPv6Unspecified())
	for _, late := range []string{"198.18.0.77", "2001:db8::77"}[:len(s.host.IPs())] {
		ip := netip.MustParseAddr(late)
		must(t, s.dial(0, netip.AddrPortFrom(ip, addr.Port()), enginetest.Echo(nil)))
		halfASecond()
		addAddress(t, s.peer.Namespace, s.peer.Interface, ip)
		enginetest.VerifyEcho(t, accept(t, ln), 64<<10)
	}
	for range s.host.IPs() {
		wantErrno(t, await(t, "the dial to fail", ended), unix.EHOSTUNREACH)
	}
	s.finish()
}

// A peer that stops answering ARP is still answered where its frames come from.
func TestNeighbourIsLostMidway(t *testing.T) {
	t.Parallel()
	pair := labtest.Pair(t, fourQueues)
	s := newScene(t, pair.Server, pair.Client)
	ignoreARP := "net.ipv4.conf." + s.peer.Interface + ".arp_ignore"
	must(t, s.peer.Netlink.NeighSet(&netlink.Neigh{
		LinkIndex: s.peer.Index, IP: s.host.IPv4.AsSlice(), HardwareAddr: s.host.MAC, State: netlink.NUD_PERMANENT,
	}))
	must(t, s.peer.Sysctl(ignoreARP, "8"))
	must(t, s.host.Netlink.NeighDel(&netlink.Neigh{LinkIndex: s.host.Index, IP: s.peer.IPv4.AsSlice()}))
	ended := make(chan error, 1)
	h := &engine.Handler{OnClose: func(_ engine.Conn, err error) { ended <- err }}
	enginetest.Eventually(t, "a dial finds the peer unreachable", func() bool {
		err := s.dial(0, netip.AddrPortFrom(s.peer.IPv4, 1), h)
		if err == nil {
			err = await(t, "the dial to fail", ended)
		}
		return errors.Is(err, unix.EHOSTUNREACH)
	})
	s.advance()
	enginetest.VerifyEcho(t, s.connect(server, s.peer, 0), 64<<10)
	must(t, s.peer.Sysctl(ignoreARP, "0"))
	enginetest.Eventually(t, "dialling works", func() bool { return s.dial(0, netip.AddrPortFrom(s.peer.IPv4, 1), nil) == nil })
	s.finish()
}

func TestPeerVanishes(t *testing.T) {
	t.Parallel()
	pair := labtest.Pair(t, fourQueues)
	n, ended := open(t, pair.Server, engine.Config{}), make(chan error, len(roles))
	h := enginetest.Echo(nil)
	h.Options.UserTimeout, h.OnClose = 2*time.Second, func(_ engine.Conn, err error) { ended <- err }
	h.Options.KeepAlive = engine.KeepAlive{Enable: true, Idle: time.Second, Interval: time.Second, Count: 2}
	n.transferInBothRoles(pair.Client, h)
	must(t, pair.Client.Netlink.LinkSetDown(pair.Client.Link()))
	for range roles {
		wantErrno(t, await(t, "the connection to end", ended), unix.ETIMEDOUT)
	}
}

func (n *node) transferInBothRoles(peer *lab.Host, h *engine.Handler) {
	n.serve(echoPort, func(*engine.Worker) *engine.Handler { return h })
	startTransfer(n.t, n.connect(server, peer, 0))
	ln, addr := listenKernel(n.t, peer, peer.IPv4)
	must(n.t, n.dial(0, addr, h))
	startTransfer(n.t, accept(n.t, ln))
}

func TestInterfaceIsDeleted(t *testing.T) {
	t.Parallel()
	pair := labtest.Pair(t, fourQueues)
	n, ended := open(t, pair.Server, engine.Config{}), make(chan error, len(roles))
	h := enginetest.Echo(nil)
	h.OnClose = func(_ engine.Conn, err error) { ended <- err }
	n.transferInBothRoles(pair.Client, h)
	must(t, pair.Server.Netlink.LinkDel(pair.Server.Link()))
	for range roles {
		wantErrno(t, await(t, "the connection to end", ended), unix.ENODEV)
	}
	await(t, "the workers to end", n.Done())
	wantErrno(t, n.Close(), unix.ENODEV)
	_, err := n.Serve("tcp", ":80", enginetest.Echo)
	wantErrno(t, err, unix.ENODEV)
}
