package ports

import (
	"errors"
	"io"
	"net/netip"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/host/namespace"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

// fixture is the server's end of a pair.
type fixture struct {
	Place
	*lab.Pair
	t *testing.T
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{t: t, Pair: labtest.Pair(t, lab.Options{})}
	f.Name, f.Index = f.Server.Interface, f.Server.Index
	check(t, f.Server.Do(func() (err error) { f.Namespace, err = namespace.Current(); return err }))
	t.Cleanup(f.Namespace.Close)
	return f
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantLine(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || strings.Contains(err.Error(), "\n") || !strings.Contains(err.Error(), part) {
		t.Fatalf("got %v, want one line that says %q", err, part)
	}
}

func (f *fixture) reserve(address string, family Family) (*Reservation, error) {
	r, err := f.Reserve(netip.MustParseAddrPort(address), family)
	if err == nil {
		f.t.Cleanup(r.Close)
	}
	return r, err
}

func wantErrno(t *testing.T, err error, errno unix.Errno, cure string) {
	t.Helper()
	if !errors.Is(err, errno) {
		t.Fatalf("got %v, want %v", err, errno)
	}
	wantLine(t, err, cure)
}

func TestReservationConflictsBothWays(t *testing.T) {
	f := newFixture(t)
	for _, c := range []struct {
		address string
		family  Family
		has4    bool
		has6    bool
	}{
		{"198.18.0.1:80", DualStack, true, false},
		{"[::ffff:198.18.0.1]:80", IPv4, true, false},
		{"[2001:db8::1]:80", DualStack, false, true},
		{"0.0.0.0:80", IPv4, true, false},
		{"[::]:80", IPv6, false, true},
		{"0.0.0.0:80", DualStack, true, true},
	} {
		for rival, conflicts := range map[string]bool{"198.18.0.1:80": c.has4, "[2001:db8::1]:80": c.has6} {
			expect := func(what string, err error) {
				t.Helper()
				if conflicts && !errors.Is(err, unix.EADDRINUSE) || !conflicts && err != nil {
					t.Fatalf("%+v and %s: %s gave %v", c, rival, what, err)
				}
			}
			r, err := f.reserve(c.address, c.family)
			check(t, err)
			second, err := f.reserve(rival, DualStack)
			if expect("a second reservation", err); err == nil {
				second.Close()
			}
			ln, err := f.Server.Listen("tcp", rival)
			if expect("a later listener", err); err == nil {
				ln.Close()
			}
			r.Close()

			ln, err = f.Server.Listen("tcp", rival)
			check(t, err)
			r, err = f.reserve(c.address, c.family)
			if expect("an earlier listener", err); err == nil {
				r.Close()
			}
			ln.Close()
		}
	}
}

func TestReserveGetsPastTimeWaitAndStillExcludes(t *testing.T) {
	f := newFixture(t)
	ln, err := f.Server.Listen("tcp", "198.18.0.1:80")
	check(t, err)
	client, err := f.Client.Dial("tcp", "198.18.0.1:80")
	check(t, err)
	server, err := ln.Accept()
	check(t, err)
	server.Close()
	_, err = io.ReadAll(client)
	check(t, errors.Join(err, client.Close(), ln.Close()))

	_, err = f.reserve("198.18.0.1:80", DualStack)
	check(t, err)
	_, err = f.reserve("198.18.0.1:80", DualStack)
	wantErrno(t, err, unix.EADDRINUSE, "choose another port")
	_, err = f.Server.Listen("tcp", "198.18.0.1:80")
	wantErrno(t, err, unix.EADDRINUSE, "")
	_, err = f.Client.Dial("tcp", "198.18.0.1:80")
	wantErrno(t, err, unix.ECONNREFUSED, "")
}

func TestReserveAddresses(t *testing.T) {
	f := newFixture(t)
	r, err := f.reserve("[fe80::ff:fe00:1]:0", DualStack)
	if err != nil || r.Addr.Port() == 0 {
		t.Fatalf("a link-local address and port 0 gave %v, %v", r, err)
	}
	_, err = f.reserve(r.Addr.String(), IPv6)
	wantErrno(t, err, unix.EADDRINUSE, r.Addr.String())
	for _, address := range []string{"198.18.0.2:80", "[2001:db8::2]:80"} {
		_, err = f.reserve(address, DualStack)
		wantErrno(t, err, unix.EADDRNOTAVAIL, `"server0"`)
	}
	wantErrno(t, new(Place).Explain(r.Addr, unix.EMFILE), unix.EMFILE, "limit on open files")
	_, err = f.reserve("198.18.0.1:80", IPv6)
	wantErrno(t, err, unix.EAFNOSUPPORT, "IP version")

	check(t, f.Server.Sysctl("net.ipv6.conf.all.disable_ipv6", "1"))
	_, err = f.reserve("[::]:80", DualStack)
	check(t, err)
	_, err = f.Server.Listen("tcp", "198.18.0.1:80")
	wantErrno(t, err, unix.EADDRINUSE, "")
}
