package ports

import (
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

// supplyFixture is a supply in a namespace whose operator has reserved all ports
// but those from 40000 to 40039.
type supplyFixture struct {
	*fixture
	*Supply
	steered func(uint16) bool
	kernels []net.Conn
}

func newSupplyFixture(t *testing.T, kernelRange string) *supplyFixture {
	f := &supplyFixture{fixture: newFixture(t)}
	check(t, f.Server.Sysctl("net.ipv4.ip_local_reserved_ports", "1024-39999,40040-65535"))
	f.setRange(kernelRange)
	var err error
	f.Supply, err = NewSupply(SupplyConfig{Namespace: f.Namespace, Log: slog.New(slog.DiscardHandler), Steer: func(steered func(uint16) bool) error {
		f.steered = steered
		return nil
	}})
	check(t, err)
	t.Cleanup(f.Close)
	return f
}

func (f *supplyFixture) setRange(to string) {
	check(f.t, f.Server.Sysctl("net.ipv4.ip_local_port_range", to))
}

func (f *supplyFixture) usable() []uint16 {
	return slices.DeleteFunc(slices.Sorted(slices.Values(f.List())), func(port uint16) bool { return !f.Usable(port) })
}

// exhaustKernel has the kernel dial from every port that it can, and returns those.
func (f *supplyFixture) exhaustKernel() (ports []uint16) {
	ln, err := f.Client.Listen("tcp", "198.18.0.2:0")
	check(f.t, err)
	f.t.Cleanup(func() { ln.Close() })
	for {
		c, err := f.Server.Dial("tcp", ln.Addr().String())
		if errors.Is(err, unix.EADDRNOTAVAIL) {
			return ports
		}
		check(f.t, err)
		check(f.t, c.(*net.TCPConn).SetLinger(0))
		f.kernels = append(f.kernels, c)
		f.t.Cleanup(func() { c.Close() })
		ports = append(ports, uint16(c.LocalAddr().(*net.TCPAddr).Port))
	}
}

func (f *supplyFixture) review() { f.Review(func() *Set { return new(Set) }) }

func TestSparePortsLieOutsideTheKernelsRange(t *testing.T) {
	f := newSupplyFixture(t, "40002 40038")
	if got, want := f.usable(), []uint16{40000, 40001, 40039}; !slices.Equal(got, want) || !f.Spare(40039) || f.Spare(40038) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestBorrowedPortsAreKeptFromTheKernel(t *testing.T) {
	f := newSupplyFixture(t, "40000 40039")
	server, err := f.Server.Listen("tcp", "198.18.0.1:40027")
	check(t, err)
	defer server.Close()
	if len(f.List()) != 0 || !f.Borrow(0) {
		t.Fatalf("%v after a loan", f.List())
	}
	ours, kernels := f.usable(), f.exhaustKernel()
	if len(ours) != 19 || ours[0] != 40020 || len(kernels) != 20 || slices.Contains(ours, 40027) {
		t.Errorf("the engine has %v and the kernel %v", ours, kernels)
	}
	for _, port := range kernels {
		if f.Usable(port) || f.steered(port) {
			t.Errorf("both have port %d", port)
		}
	}

	f.Yield(ours[0])
	_, err = f.reserve(netip.AddrPortFrom(f.Server.IPv4, ours[0]).String(), DualStack)
	if err != nil || f.Usable(ours[0]) || !f.steered(ours[1]) {
		t.Errorf("a listener on a borrowed port: %v", err)
	}
}

func TestSupplyFollowsTheKernelsRange(t *testing.T) {
	f := newSupplyFixture(t, "40020 40039")
	f.setRange("40000 40039")
	var inUse Set
	inUse.Add(40003)
	f.Review(func() *Set { return &inUse })
	if got := f.usable(); !slices.Equal(got, []uint16{40003}) || !f.steered(40003) || f.steered(40004) {
		t.Errorf("with one connection open, the engine keeps %v", got)
	}
	if kernels := f.exhaustKernel(); len(kernels) != 39 || slices.Contains(kernels, 40003) {
		t.Errorf("the kernel has %v", kernels)
	}
}

func (f *supplyFixture) closeKernels() {
	for _, c := range f.kernels {
		c.Close()
	}
	f.review()
}

func TestPortsInUseAreBorrowedOnceTheyAreFree(t *testing.T) {
	f := newSupplyFixture(t, "40000 40039")
	f.exhaustKernel()
	wantLine(t, f.Problem(), "in use")
	f.closeKernels()
	check(t, f.Problem())
}

func TestNarrowedRangeLeavesTheKernelItsConnections(t *testing.T) {
	f := newSupplyFixture(t, "40000 40039")
	f.exhaustKernel()
	f.setRange("40030 40039")
	if f.review(); len(f.usable()) != 0 || f.steered(40000) {
		t.Errorf("the engine has %v", f.usable())
	}
	if f.closeKernels(); len(f.usable()) != 30 || !f.steered(40000) {
		t.Errorf("once they have closed, the engine has %v", f.usable())
	}
}

func TestTwoEnginesLeaveTheKernelNearlyHalf(t *testing.T) {
	f := newSupplyFixture(t, "40000 40039")
	second, err := NewSupply(f.cfg)
	check(t, err)
	defer second.Close()
	for _, s := range []*Supply{f.Supply, second} {
		for s.Borrow(len(s.List())) {
		}
		check(t, s.Problem())
	}
	if left := len(f.exhaustKernel()); left != 19 {
		t.Errorf("the kernel has %d of 40 ports", left)
	}
}

// passOn returns a supply that has inherited the loans.
func (f *supplyFixture) passOn() *Supply {
	next, err := NewSupply(f.cfg)
	check(f.t, err)
	f.t.Cleanup(next.Close)
	loans, doubtful := f.Loans()
	for i := range loans {
		loans[i].FD, err = unix.Dup(loans[i].FD)
		check(f.t, err)
	}
	check(f.t, next.Inherit(loans, doubtful))
	return next
}

func TestPortsOutnumberDescriptors(t *testing.T) {
	const limit, ports = 400, 1024
	f := newSupplyFixture(t, "20000 23999")
	check(t, f.Server.Sysctl("net.ipv4.ip_local_reserved_ports", "1024-19999,24000-65535"))
	f.review()
	var before unix.Rlimit
	check(t, unix.Getrlimit(unix.RLIMIT_NOFILE, &before))
	check(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: limit, Max: before.Max}))
	defer func() { check(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &before)) }()
	for len(f.usable()) < ports {
		if !f.Borrow(len(f.List())) {
			t.Fatalf("only %d ports: %v", len(f.usable()), f.refusal)
		}
	}
	listen := func(port uint16) error {
		ln, err := f.Server.Listen("tcp", netip.AddrPortFrom(f.Server.IPv4, port).String())
		if err == nil {
			ln.Close()
		}
		return err
	}
	first := f.List()[len(f.List())-ports]
	f.Yield(first)
	check(t, listen(first))
	held := f.usable()
	check(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &before)) // for two processes' descriptors
	f.passOn().Close()
	old := f.Supply
	f.Supply = f.passOn()
	old.Close()
	if got := f.usable(); !slices.Equal(got, held) || slices.ContainsFunc(held, func(port uint16) bool { return !f.steered(port) }) {
		t.Fatalf("a successor has %d of %d ports, or does not steer them", len(got), len(held))
	}
	i := slices.IndexFunc(held, func(port uint16) bool { return f.borrowed.packed[port] != nil })
	f.Yield(held[i])
	check(t, listen(held[i]))
	held = slices.Delete(held, i, i+1)
	for _, port := range held {
		wantErrno(t, listen(port), unix.EADDRINUSE, "")
	}
	f.Close()
	for _, port := range held {
		check(t, listen(port))
	}
}
