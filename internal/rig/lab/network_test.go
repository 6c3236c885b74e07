package lab_test

import (
	"io"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// transfer sends size bytes from one host to an address of another.
func transfer(t *testing.T, from, to *lab.Host, ip netip.Addr, size int, limit time.Duration) error {
	t.Helper()
	ln, err := to.Listen("tcp", netip.AddrPortFrom(ip, 0).String())
	check(t, err)
	defer ln.Close()
	sender, err := from.Dial("tcp", ln.Addr().String())
	check(t, err)
	defer sender.Close()
	receiver, err := ln.Accept()
	check(t, err)
	defer receiver.Close()
	go func() { _, _ = sender.Write(make([]byte, size)) }()
	check(t, receiver.SetDeadline(time.Now().Add(limit)))
	_, err = io.CopyN(io.Discard, receiver, int64(size))
	return err
}

func counter(t *testing.T, h *lab.Host, name string) int64 {
	t.Helper()
	counters, err := h.TCPCounters()
	check(t, err)
	value, ok := counters[name]
	if !ok {
		t.Fatalf("no counter %s", name)
	}
	return value
}

func TestPairCarriesTrafficAtOnce(t *testing.T) {
	p := labtest.Pair(t, lab.Options{Queues: 4, MTU: 3000})
	for _, ip := range []netip.Addr{p.Server.IPv6, p.Server.IPv4} {
		check(t, transfer(t, p.Client, p.Server, ip, 1000, time.Minute))
	}
	if opens, repeats := counter(t, p.Server, "PassiveOpens"), counter(t, p.Client, "TCPSynRetrans"); opens != 2 || repeats != 0 {
		t.Errorf("%d connections with %d repeated SYNs, want 2 with none", opens, repeats)
	}
	for _, h := range []*lab.Host{p.Server, p.Client} {
		link, err := h.Netlink.LinkByName(h.Interface)
		check(t, err)
		if a := link.Attrs(); a.MTU != 3000 || a.NumRxQueues != 4 || a.NumTxQueues != 4 || a.HardwareAddr.String() != h.MAC.String() {
			t.Errorf("%s is %+v", h.Interface, a)
		}
		if _, err := net.InterfaceByName(h.Interface); err == nil {
			t.Errorf("%s is visible outside its namespace", h.Interface)
		}
		if routes, err := h.Netlink.RouteGet(net.IPv4(198, 19, 0, 1)); err == nil {
			t.Errorf("%s has a route out: %v", h.Interface, routes)
		}
	}
}

func TestRouterSeesOnlyWireSizePackets(t *testing.T) {
	r := labtest.Routed(t, lab.Options{})
	for _, ip := range r.Server.IPs() {
		check(t, transfer(t, r.Client, r.Server, ip, 1<<20, time.Minute))
	}
	link, err := r.Router.Netlink.LinkByIndex(r.ToClient.Index)
	check(t, err)
	if s := link.Attrs().Statistics; s.RxBytes/s.RxPackets > 1514 {
		t.Errorf("%d bytes came in %d packets", s.RxBytes, s.RxPackets)
	}
}

func TestLoss(t *testing.T) {
	labtest.Need(t, "nft")
	r := labtest.Routed(t, lab.Options{})
	check(t, transfer(t, r.Client, r.Server, r.Server.IPv4, 1, time.Minute)) // resolves the neighbours
	arrived := func(from, to *lab.Host) uint64 {
		packets := func() uint64 {
			link, err := to.Netlink.LinkByIndex(to.Index)
			check(t, err)
			return link.Attrs().Statistics.RxPackets
		}
		var sink net.PacketConn
		check(t, to.Do(func() (err error) { sink, err = net.ListenPacket("udp4", ":9"); return err }))
		defer sink.Close()
		c, err := from.Dial("udp", netip.AddrPortFrom(to.IPv4, 9).String())
		check(t, err)
		defer c.Close()
		before := packets()
		for range 2000 {
			_, err := c.Write([]byte{0})
			check(t, err)
		}
		return packets() - before
	}
	for _, loss := range []float64{0.25, 1, 0} {
		check(t, r.SetLoss(loss))
		for _, got := range []uint64{arrived(r.Client, r.Server), arrived(r.Server, r.Client)} {
			if want := 2000 * (1 - loss); float64(got) < want-150 || float64(got) > want+150 {
				t.Errorf("at loss %v, %d of 2000 packets arrived", loss, got)
			}
		}
	}
	if r.SetLoss(2) == nil {
		t.Error("loss 2 was accepted")
	}
}

func TestBottleneck(t *testing.T) {
	r := labtest.Routed(t, lab.Options{})
	check(t, r.SetBottleneck(0, 0))
	check(t, r.SetBottleneck(8e6, 50*time.Millisecond))
	start := time.Now()
	check(t, transfer(t, r.Client, r.Server, r.Server.IPv4, 100_000, time.Minute))
	check(t, transfer(t, r.Server, r.Client, r.Client.IPv6, 100_000, time.Minute))
	if took := time.Since(start); took < 190*time.Millisecond {
		t.Errorf("200 kB at 1 MB/s took %v", took)
	}
	check(t, r.SetBottleneck(0, 0))
	qdiscs, err := r.Router.Netlink.QdiscList(r.ToServer.Link())
	check(t, err)
	if len(qdiscs) > 0 && qdiscs[0].Type() == "tbf" {
		t.Error("the bottleneck was not lifted")
	}
}

func TestSmallerMTUIsReportedUnlessBlackHoled(t *testing.T) {
	labtest.Need(t, "nft")
	r := labtest.Routed(t, lab.Options{})
	check(t, r.SetMTU(1300))
	check(t, r.SetBlackHole(true))
	for _, ip := range r.Server.IPs() {
		if transfer(t, r.Client, r.Server, ip, 100_000, 100*time.Millisecond) == nil {
			t.Errorf("full-size segments reached %v through the black hole", ip)
		}
	}
	check(t, r.SetBlackHole(false))
	learnsMTU(t, r.Client, r.Server, 1300)

	// A client that knows the MTU asks for small segments, so start afresh.
	r = labtest.Routed(t, lab.Options{})
	check(t, r.SetMTU(1400))
	learnsMTU(t, r.Server, r.Client, 1400)
}

func learnsMTU(t *testing.T, from, to *lab.Host, mtu int) {
	t.Helper()
	for _, ip := range to.IPs() {
		check(t, transfer(t, from, to, ip, 100_000, time.Minute))
		routes, err := from.Netlink.RouteGet(ip.AsSlice())
		check(t, err)
		if routes[0].MTU != mtu {
			t.Errorf("path MTU to %v is %d, want %d", ip, routes[0].MTU, mtu)
		}
	}
}
