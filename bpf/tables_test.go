package bpf

import (
	"errors"
	"net/netip"
	"os"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

// wantError checks that err is one line that has the given parts and, unless
// cause is nil, wraps cause.
func wantError(t testing.TB, err, cause error, parts ...string) {
	t.Helper()
	if err == nil || cause != nil && !errors.Is(err, cause) || strings.Contains(err.Error(), "\n") {
		t.Fatalf("got error %v, want one line wrapping %v", err, cause)
	}
	for _, part := range parts {
		if !strings.Contains(err.Error(), part) {
			t.Errorf("error %q lacks %q", err, part)
		}
	}
}

func TestListenersShareAPort(t *testing.T) {
	p := steering(t, steerProgXdptcp)
	to4 := v4.frame(v4.peer, v4.local, tcp(otherPort, listenPort))
	to6 := v6.frame(v6.peer, v6.local, tcp(otherPort, listenPort))

	must(t, p.RemoveListener(netip.AddrPortFrom(v4.other, listenPort)))
	wantVerdict(t, p, to4, "steered_tcp", "removing an unknown listener changes nothing")

	must(t, p.AddListener(netip.AddrPortFrom(addr("::ffff:"+v4.local.String()), listenPort)))
	must(t, p.RemoveListener(netip.AddrPortFrom(v4.local, listenPort)))
	wantVerdict(t, p, to4, "passed_other", "a listener added twice goes with one removal")
	wantVerdict(t, p, to6, "steered_tcp", "the port's other listener stays")

	must(t, p.RemoveListener(netip.AddrPortFrom(v6.local.WithZone("eth0"), listenPort)))
	wantVerdict(t, p, to6, "passed_other", "the last listener is gone")
	if p.ports[listenPort] != 0 || len(p.listeners) != 0 {
		t.Errorf("the port keeps flags %d and listeners %v", p.ports[listenPort], p.listeners)
	}
}

func TestListenerOnADialPort(t *testing.T) {
	p := steering(t, steerProgXdptcp)
	listener := netip.AddrPortFrom(v4.other, dialPort)
	toListener := v4.frame(v4.peer, v4.other, tcp(otherPort, dialPort))
	fromRemote := v4.frame(v4.server, v4.local, tcp(serverPort, dialPort))

	must(t, p.AddListener(listener))
	wantVerdict(t, p, fromRemote, "steered_tcp", "a listener leaves the dial port")
	must(t, p.SetDialPorts(func(uint16) bool { return false }))
	wantVerdict(t, p, fromRemote, "passed_other", "dial ports are replaced")
	wantVerdict(t, p, toListener, "steered_tcp", "replacing dial ports leaves the listener")
	must(t, p.SetDialPorts(func(port uint16) bool { return port == dialPort }))
	must(t, p.RemoveListener(listener))
	wantVerdict(t, p, fromRemote, "steered_tcp", "removing the listener leaves the dial port")
	for range 2 {
		must(t, p.RemoveRemote(v4.local, netip.AddrPortFrom(v4.server, serverPort)))
		wantVerdict(t, p, fromRemote, "passed_other", "the remote is gone")
	}
}

func TestPortsListenOnPrefixes(t *testing.T) {
	for _, variant := range []string{steerProgXdptcp, steerProgXdptcpCopying} {
		p := steering(t, variant)
		to := func(f family, ip string, port uint16) []byte { return f.frame(f.peer, addr(ip), tcp(otherPort, port)) }
		everyIPv6, block := netip.MustParsePrefix("::/0"), netip.MustParsePrefix("198.19.4.1/22")
		must(t, errors.Join(p.AddPrefix(everyIPv6), p.AddPrefix(block), p.ListenOnPrefixes(443, true, false), p.ListenOnPrefixes(25, true, true)))
		wantVerdict(t, p, to(v4, "198.19.7.255", 443), "steered_tcp", "the last address of the prefix")
		wantVerdict(t, p, to(v4, "198.19.8.0", 25), "passed_other", "the next one, which ::/0 does not cover")
		wantVerdict(t, p, to(v4, "198.19.4.0", listenPort), "passed_other", "a port with only specific listeners")
		wantVerdict(t, p, to(v6, "2001:db8:9::9", 443), "passed_other", "a port that listens on IPv4 only")
		wantVerdict(t, p, to(v6, "2001:db8:9::9", 25), "steered_tcp", "a port that listens on both")
		must(t, errors.Join(p.RemovePrefix(block), p.ListenOnPrefixes(25, true, false)))
		wantVerdict(t, p, to(v4, "198.19.7.255", 443), "passed_other", "the prefix is gone")
		wantVerdict(t, p, to(v6, "2001:db8:9::9", 25), "passed_other", "the port has stopped listening on IPv6")
	}
}

// A test run's frames arrive on the loopback device.
func TestEachMemberHasItsOwnSockets(t *testing.T) {
	const loopback, other, third = 1, 1000, 1001
	p := loaded(t, Config{Queues: 2, Members: 2}, steerProgXdptcp)
	must(t, p.AddListener(netip.AddrPortFrom(v4.local, listenPort)))
	frame := v4.frame(v4.peer, v4.local, tcp(otherPort, listenPort))
	must(t, p.SetMemberSocket(other, 0, socket(t)))
	wantVerdict(t, p, frame, "dropped_no_socket", "only another member has a socket")
	must(t, p.SetMemberSocket(loopback, 1, socket(t)))
	wantVerdict(t, p, frame, "dropped_no_socket", "only another queue has a socket")
	must(t, p.SetMemberSocket(loopback, 0, socket(t)))
	wantVerdict(t, p, frame, "steered_tcp", "its own socket")
	wantError(t, p.SetMemberSocket(third, 0, socket(t)), nil, "Config.Members")
	must(t, errors.Join(p.RemoveMember(loopback), p.SetMemberSocket(third, 0, socket(t))))
	wantVerdict(t, p, frame, "dropped_no_socket", "another member has taken its place")
}

func TestQueueWithoutASocketDrops(t *testing.T) {
	p := loaded(t, Config{Queues: 2}, steerProgXdptcp)
	must(t, p.AddListener(netip.AddrPortFrom(v4.local, listenPort)))
	must(t, p.SetSocket(1, socket(t)))
	syn := v4.frame(v4.peer, v4.local, tcp(otherPort, listenPort))
	wantVerdict(t, p, syn, "dropped_no_socket", "only another queue has a socket")
	must(t, p.SetSocket(0, socket(t)))
	wantVerdict(t, p, syn, "steered_tcp", "the queue has a socket")
}

func TestFullTables(t *testing.T) {
	p := loaded(t, Config{}, steerProgXdptcp)
	nth := func(i uint32) netip.AddrPort {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{198, 18, 0, byte(i)}), uint16(i>>8)+1)
	}
	for _, table := range []struct {
		size        uint32
		add, remove func(netip.AddrPort) error
	}{
		{p.maps.Listeners.MaxEntries(), p.AddListener, p.RemoveListener},
		{
			p.maps.Remotes.MaxEntries(),
			func(a netip.AddrPort) error { return p.AddRemote(v4.local, a) },
			func(a netip.AddrPort) error { return p.RemoveRemote(v4.local, a) },
		},
	} {
		for i := range table.size {
			must(t, table.add(nth(i)))
		}
		wantError(t, table.add(nth(table.size)), unix.E2BIG, "full", "close some")
		must(t, table.add(nth(0))) // already there
		must(t, table.remove(nth(0)))
		must(t, table.add(nth(table.size)))
	}
}

func TestBadArguments(t *testing.T) {
	_, err := Load(Config{Queues: -1})
	wantError(t, err, nil, "-1 queues")

	p := loaded(t, Config{Queues: 2}, steerProgXdptcp)
	for _, queue := range []int{-1, 2} {
		wantError(t, p.SetSocket(queue, socket(t)), nil, "Config.Queues")
	}
	wantError(t, p.SetSocket(0, -1), unix.EBADF, "AF_XDP socket")
	for _, s := range []string{"0.0.0.0:80", "[::]:80", "[::ffff:0.0.0.0]:80", "198.18.0.1:0"} {
		wantError(t, p.AddListener(netip.MustParseAddrPort(s)), nil, "specific")
		wantError(t, p.AddRemote(v4.local, netip.MustParseAddrPort(s)), nil, "specific")
	}
	wantError(t, p.AddListener(netip.AddrPortFrom(netip.Addr{}, 80)), nil, "specific")
	wantError(t, p.AddRemote(v6.local, netip.AddrPortFrom(v4.server, 80)), nil, "one family")
}

func TestCloseDuringUse(t *testing.T) {
	p := loaded(t, Config{}, steerProgXdptcp)
	target, fd := netip.AddrPortFrom(v4.server, serverPort), socket(t)
	calls := []func() error{
		func() error { return p.SetSocket(0, fd) },
		func() error { return p.AddListener(target) },
		func() error { return p.RemoveListener(target) },
		func() error { return p.AddRemote(v4.local, target) },
		func() error { return p.RemoveRemote(v4.local, target) },
		func() error { return p.SetDialPorts(func(uint16) bool { return true }) },
		func() error { _, err := p.Counters(); return err },
	}
	var started, stopped sync.WaitGroup
	started.Add(len(calls))
	for _, call := range calls {
		stopped.Go(func() {
			err := call()
			started.Done()
			for err == nil {
				err = call()
			}
			if !errors.Is(err, os.ErrClosed) {
				t.Errorf("got %v, want ErrClosed", err)
			}
		})
	}
	started.Wait()
	must(t, p.Close())
	stopped.Wait()
	_, err := p.Attach(1, Auto)
	wantError(t, err, os.ErrClosed)
}
