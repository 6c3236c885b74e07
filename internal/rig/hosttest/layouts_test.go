package hosttest

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

// ip runs ip(8) commands in a namespace.
func ip(t *testing.T, ns *lab.Namespace, commands ...string) {
	t.Helper()
	labtest.Need(t, "ip")
	p := ns.Command(t.Context(), "ip", "-batch", "-")
	p.Cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
	_, err := p.CombinedOutput()
	must(t, err)
}

var farIPs = []netip.Addr{netip.MustParseAddr("198.19.0.1"), netip.MustParseAddr("2001:db8:19::1")}

// uplinks is a host with two links to a router. The host has serviceIPs and
// default routes, of which the first link's has the lower metric. The router has
// farIPs, and reaches the service addresses by the first link.
type uplinks struct {
	t           *testing.T
	own, router [2]*lab.Host
}

func newUplinks(t *testing.T, opts lab.Options) *uplinks {
	t.Parallel()
	u, own, router := &uplinks{t: t}, labtest.Namespace(t), labtest.Namespace(t)
	for i := range u.own {
		var err error
		u.own[i], u.router[i], err = lab.Connect(own, router, byte(i+1), opts)
		must(t, err)
		for _, gateway := range u.router[i].IPs() {
			ip(t, own, fmt.Sprintf("route add default via %v metric %d", gateway, 100*(i+1)))
		}
		for _, name := range []string{"all", u.router[i].Interface} {
			must(t, router.Sysctl("net.ipv4.conf."+name+".rp_filter", "0"))
		}
	}
	for version := range u.own[0].IPs() {
		addAddress(t, own, "lo", serviceIPs[version])
		addAddress(t, router, "lo", farIPs[version])
	}
	u.routeBy(0, serviceIPs)
	return u
}

func (u *uplinks) routeBy(link int, to []netip.Addr) {
	for version, gateway := range u.own[link].IPs() {
		routeVia(u.t, u.router[link], to[version], gateway)
	}
}

func (u *uplinks) start(cfg engine.Config) *node {
	cfg.MoreInterfaces = []string{u.own[1].Interface}
	return start(u.t, u.own[0], cfg)
}

// dialFromAfar connects to the echo port from the router's far address.
func (u *uplinks) dialFromAfar(to netip.Addr) (net.Conn, error) {
	from := farIPs[0]
	if to.Is6() {
		from = farIPs[1]
	}
	dialler := net.Dialer{LocalAddr: &net.TCPAddr{IP: from.AsSlice()}, Timeout: enginetest.Patience}
	c, err := u.router[0].DialWith(u.t.Context(), dialler, "tcp", netip.AddrPortFrom(to, echoPort).String())
	if err == nil {
		u.t.Cleanup(func() { c.Close() })
	}
	return c, err
}

// dialAfar has the engine connect to the router's far address, and returns the router's end.
func (u *uplinks) dialAfar(n *node, version int, from netip.Addr) net.Conn {
	ln, addr := listenKernel(u.t, u.router[0], farIPs[version])
	var err error
	n.on(0, func(w *engine.Worker) {
		_, err = w.Dial(addr, enginetest.Echo(nil), engine.DialOptions{Local: netip.AddrPortFrom(from, 0)})
	})
	must(u.t, err)
	return accept(u.t, ln)
}

func TestConnectionsOutliveAnUplink(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]func(u *uplinks){
		"the router moves the flows": func(*uplinks) {},
		"no carrier":                 func(u *uplinks) { must(u.t, u.router[0].Netlink.LinkSetDown(u.router[0].Link())) },
		"down":                       func(u *uplinks) { must(u.t, u.own[0].Netlink.LinkSetDown(u.own[0].Link())) },
		"deleted":                    func(u *uplinks) { must(u.t, u.own[0].Netlink.LinkDel(u.own[0].Link())) },
	} {
		t.Run(name, func(t *testing.T) {
			u := newUplinks(t, lab.Options{Queues: 2})
			s := &scene{node: u.start(engine.Config{ListenOnAll: true})}
			for version := range u.own[0].IPs() {
				accepted, err := u.dialFromAfar(serviceIPs[version])
				must(t, err)
				s.transfers = append(s.transfers, startTransfer(t, accepted), startTransfer(t, u.dialAfar(s.node, version, serviceIPs[version])))
			}
			u.routeBy(1, serviceIPs)
			s.advance()
			lose(u)
			s.advance()
			s.want(0, "resets_sent_total")
			for _, x := range s.transfers {
				x.finish()
			}
			again, err := u.dialFromAfar(serviceIPs[0])
			must(t, err)
			enginetest.VerifyEcho(t, again, 64<<10)
			enginetest.VerifyEcho(t, u.dialAfar(s.node, 0, netip.Addr{}), 64<<10)
			must(t, s.Ready())
			if seen := kernelCounter(t, u.own[1], "InSegs"); seen != 0 {
				t.Errorf("the engine's kernel saw %d segments", seen)
			}
		})
	}
}

func TestWildcardOpensOnlyOnItsInterface(t *testing.T) {
	u := newUplinks(t, lab.Options{})
	n := u.start(engine.Config{})
	for version, service := range serviceIPs[:len(u.own[0].IPs())] {
		u.routeBy(0, serviceIPs)
		open, err := u.dialFromAfar(service)
		must(t, err)
		must(t, ping(open))
		u.routeBy(1, serviceIPs)
		enginetest.VerifyEcho(t, open, 256<<10)
		for _, to := range []netip.Addr{service, u.own[1].IPs()[version]} {
			_, err = u.dialFromAfar(to)
			wantErrno(t, err, unix.ECONNREFUSED)
		}
	}
	must(t, n.Ready())
	must(t, u.router[0].Netlink.LinkSetDown(u.router[0].Link()))
	enginetest.Eventually(t, "it is not ready without that interface", func() bool { return n.Ready() != nil })
	n.want(0, "ready")
}

func TestRepliesReturnOnTheOtherUplink(t *testing.T) {
	u := newUplinks(t, fourQueues)
	u.routeBy(1, u.own[0].IPs())
	n := u.start(engine.Config{})
	for i := range 6 {
		enginetest.VerifyEcho(t, u.dialAfar(n, i%len(u.own[0].IPs()), netip.Addr{}), 256<<10)
	}
	n.want(0, "frames_received_total", u.own[0].Interface)
	n.want(0, "frames_sent_total", u.own[1].Interface)
}

// A larger MTU on one side makes the frames of the two links differ in size.
func TestAFullLinkHoldsUpNoOther(t *testing.T) {
	u := newUplinks(t, lab.Options{})
	for _, h := range []*lab.Host{u.own[1], u.router[1]} {
		must(t, h.Netlink.LinkSetMTU(h.Link(), 3000))
	}
	ip(t, u.own[0].Namespace, "route del default via 198.18.2.2") // or the flows would move there
	s := &scene{node: u.start(engine.Config{ListenOnAll: true}), peer: u.router[0]}
	other := startTransfer(t, dialKernel(t, u.router[1], u.own[1].IPv4, echoPort))
	s.sendIntoOutage(other.advance)
	other.finish()
	s.want(0, "drops_total", "rx_no_frame")
}

func TestEngineOnTheSecondInterfaceFindsItsRoutes(t *testing.T) {
	t.Parallel()
	for name, commands := range map[string][]string{
		"a default route of higher metric": {},
		"a rule for its address": {
			"route del default via 198.18.2.2", "route add default via 198.18.2.2 table 101", "rule add from 198.18.2.1 table 101",
			"route del default via 2001:db8:2::2", "route add default via 2001:db8:2::2 table 101", "rule add from 2001:db8:2::1 table 101",
		},
	} {
		t.Run(name, func(t *testing.T) {
			u := newUplinks(t, lab.Options{})
			for _, command := range commands {
				if strings.Contains(command, "::") {
					_, err := u.own[1].Run("ip", strings.Fields("-6 "+command)...)
					must(t, err)
				} else {
					ip(t, u.own[1].Namespace, command)
				}
			}
			n := start(t, u.own[1], engine.Config{})
			for version, own := range u.own[1].IPs() {
				c := u.dialAfar(n, version, netip.Addr{})
				if from := c.RemoteAddr().(*net.TCPAddr).AddrPort().Addr(); from != own {
					t.Errorf("dialled from %v", from)
				}
				enginetest.VerifyEcho(t, c, 64<<10)
				accepted, err := u.dialFromAfar(own)
				must(t, err)
				enginetest.VerifyEcho(t, accepted, 64<<10)
			}
		})
	}
}

func TestWildcardCoversLocalRoutesAsTheyComeAndGo(t *testing.T) {
	u := newUplinks(t, lab.Options{})
	n := u.start(engine.Config{})
	inside := []netip.Addr{netip.MustParseAddr("198.19.7.200"), netip.MustParseAddr("2001:db8:77::200")}
	u.routeBy(0, inside)
	for version, prefix := range []string{"198.19.4.0/22", "2001:db8:77::/64"}[:len(u.own[0].IPs())] {
		ip(t, u.own[0].Namespace, "route add local "+prefix+" dev lo")
		var c net.Conn
		enginetest.Eventually(t, "the prefix is served", func() bool {
			var err error
			c, err = u.dialFromAfar(inside[version])
			return err == nil
		})
		must(t, ping(c))
		ip(t, u.own[0].Namespace, "route del local "+prefix+" dev lo")
		enginetest.VerifyEcho(t, c, 64<<10)
	}
	n.want(len(u.own[0].IPs()), "connections_accepted_total")
}

func TestDialsBorrowFromAKernelRangeThatLeavesNothing(t *testing.T) {
	count := 21000
	if testing.Short() {
		count = 2000
	}
	pair := labtest.Pair(t, fourQueues)
	must(t, pair.Server.Sysctl("net.ipv4.ip_local_port_range", "1024 65535"))
	far, n := start(t, pair.Client, engine.Config{}), start(t, pair.Server, engine.Config{})
	to := netip.AddrPortFrom(pair.Client.IPv4, echoPort)
	ours := map[uint16]bool{}
	for len(ours) < count {
		var err error
		n.on(len(ours)/100%len(n.Workers()), func(w *engine.Worker) {
			for range 100 {
				var c engine.Conn
				c, err = w.Dial(to, nil, engine.DialOptions{})
				if ours[c.LocalAddr().Port()] = true; err != nil {
					return
				}
			}
		})
		must(t, err)
	}
	far.settle(count, "connections_accepted_total")
	for range 100 { // the kernel's own connections, to the same socket
		c := dialKernel(t, pair.Server, to.Addr(), to.Port())
		if port := c.LocalAddr().(*net.TCPAddr).AddrPort().Port(); ours[port] {
			t.Fatalf("both have port %d", port)
		}
		must(t, echoOnce(c))
	}
	must(t, n.Ready())
}

func TestPortRangeWidenedWhileRunning(t *testing.T) {
	t.Parallel()
	pair := labtest.Pair(t, lab.Options{})
	must(t, pair.Server.Sysctl("net.ipv4.ip_local_reserved_ports", "1024-39999,40100-65535"))
	must(t, pair.Server.Sysctl("net.ipv4.ip_local_port_range", "40090 40099"))
	n, to := start(t, pair.Server, engine.Config{}), echoKernel(t, pair.Client)[0]
	lasting := startTransfer(t, n.connect(dialler, pair.Client, 0))
	n.dialMany([]netip.AddrPort{to}, 10)
	// Once the engine has noticed the second change, it has finished with the first.
	for _, lowest := range []int{40000, 40001} {
		must(t, pair.Server.Sysctl("net.ipv4.ip_local_port_range", fmt.Sprint(lowest, 40099)))
		enginetest.Eventually(t, "the engine has noticed", func() bool {
			var err error
			n.on(0, func(w *engine.Worker) {
				_, err = w.Dial(netip.AddrPortFrom(to.Addr(), 1), nil, engine.DialOptions{Local: netip.AddrPortFrom(netip.Addr{}, 40000)})
			})
			return errors.Is(err, unix.EADDRNOTAVAIL) == (lowest == 40000)
		})
	}
	for range 20 {
		enginetest.VerifyEcho(t, dialKernel(t, pair.Server, to.Addr(), to.Port()), 100)
	}
	n.dialMany([]netip.AddrPort{to}, 20)
	lasting.finish()
}

// A macvlan and a bridge stand in for the VLANs and bonds that are tested in the guest.
func TestStackedDeviceTakesMergedPackets(t *testing.T) {
	t.Parallel()
	labtest.Need(t, "ethtool")
	for name, commands := range map[string][]string{
		"macvlan": {"link add top0 link server0 type macvlan"},
		"bridge":  {"link add top0 type bridge", "link set server0 master top0"},
	} {
		for _, strict := range []bool{false, true} {
			t.Run(fmt.Sprint(name, ", strict ", strict), func(t *testing.T) {
				t.Parallel()
				pair := labtest.Pair(t, lab.Options{})
				for h, offloads := range map[*lab.Host]string{pair.Server: "gro on", pair.Client: "tx off"} { // as on a wire
					_, err := h.Run("ethtool", strings.Fields("-K "+h.Interface+" "+offloads)...)
					must(t, err)
				}
				ip(t, pair.Server.Namespace, append(commands, "address flush dev server0", "address add 198.18.0.1/24 dev top0", "link set top0 up")...)
				must(t, pair.Server.Sysctl("net.ipv4.conf.server0.arp_ignore", "1")) // or it answers for the macvlan
				top := *pair.Server
				top.Interface = "top0"
				n := start(t, &top, engine.Config{StrictChecksums: strict})
				for _, r := range roles {
					enginetest.VerifyEcho(t, n.connect(r, pair.Client, 0), 4<<20)
				}
				n.want(0, "drops_total", "parser")
				n.want(0, "drops_total", "rx_too_long")
				if dropped := n.metric("drops_total", "rx_no_frame"); dropped > n.metric("frames_received_total")/20 {
					t.Errorf("%d packets did not fit", dropped)
				}
			})
		}
	}
}

func TestWildcardOnAMemberNamesItsMaster(t *testing.T) {
	t.Parallel()
	h := labtest.Pair(t, lab.Options{}).Server
	ip(t, h.Namespace, "link add top0 type bridge", "link set server0 master top0", "address flush dev server0")
	_, err := open(t, h, engine.Config{}).Listen("tcp", ":80")
	if err == nil || !strings.Contains(err.Error(), "serve top0 instead") {
		t.Errorf("got %v", err)
	}
}

func TestNoListenerOnABroadcastAddress(t *testing.T) {
	t.Parallel()
	n := open(t, labtest.Pair(t, lab.Options{}).Server, engine.Config{})
	for _, address := range []string{"198.18.0.255:80", "224.0.0.1:80", "198.18.0.2:80"} {
		_, err := n.Listen("tcp", address)
		wantErrno(t, err, unix.EADDRNOTAVAIL)
	}
}

func TestZeroCopyOnRefusesToCopy(t *testing.T) {
	t.Parallel()
	h := labtest.Pair(t, lab.Options{}).Server
	for _, mode := range []engine.XDPMode{engine.XDPAuto, engine.XDPGeneric} {
		err := h.Do(func() error {
			_, err := engine.Open(engine.Config{Interface: h.Interface, XDPMode: mode, ZeroCopy: engine.ZeroCopyOn})
			return err
		})
		if err == nil || !strings.Contains(err.Error(), "zero-copy") || strings.Contains(err.Error(), "\n") {
			t.Errorf("in %v mode: got %v", mode, err)
		}
	}
}

func TestEngineStopsWithTheInterfaceOfItsOnlyListener(t *testing.T) {
	u := newUplinks(t, lab.Options{})
	n := open(t, u.own[0], engine.Config{MoreInterfaces: []string{u.own[1].Interface}})
	_, err := n.Serve("tcp", netip.AddrPortFrom(u.own[0].IPv4, echoPort).String(), enginetest.Echo)
	must(t, err)
	must(t, u.own[0].Netlink.LinkDel(u.own[0].Link()))
	await(t, "the engine to stop", n.Done())
	wantErrno(t, n.Err(), unix.ENODEV)
}

func TestLinkThatIsDownCostsNoKicks(t *testing.T) {
	u := newUplinks(t, lab.Options{})
	ip(t, u.own[0].Namespace, "route del default via 198.18.1.2")
	n := u.start(engine.Config{})
	x := startTransfer(t, n.connect(dialler, u.router[1], 0))
	must(t, u.own[1].Netlink.LinkSetDown(u.own[1].Link()))
	enginetest.Eventually(t, "it is not ready without a way to its remotes", func() bool { return n.Ready() != nil })
	before := n.metric("tx_kicks_total")
	halfASecond()
	if kicks := n.metric("tx_kicks_total") - before; kicks > 100 {
		t.Errorf("%d kicks", kicks)
	}
	must(t, u.own[1].Netlink.LinkSetUp(u.own[1].Link()))
	x.finish()
}

func TestSecondEngineDoesNotRelyOnTheFirstToStopMerging(t *testing.T) {
	t.Parallel()
	labtest.Need(t, "ethtool")
	h := labtest.Pair(t, lab.Options{}).Server
	_, err := h.Run("ethtool", "-K", h.Interface, "gro", "on")
	must(t, err)
	ip(t, h.Namespace, "link add top0 link server0 up type macvlan", "link add top1 link server0 up type macvlan", "link add top2 link server0 up type macvlan")
	top := *h
	top.Interface = "top0"
	open(t, &top, engine.Config{MoreInterfaces: []string{"top1"}, StrictChecksums: true})
	err = h.Do(func() error {
		_, err := engine.Open(engine.Config{Interface: "top2", StrictChecksums: true})
		return err
	})
	if err == nil || !strings.Contains(err.Error(), "ethtool -K server0 gro off") {
		t.Errorf("got %v", err)
	}
}
