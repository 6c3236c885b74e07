package engine_test

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http/httptrace"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
)

// These tests play a script on the engine and on the kernel of the same host, and
// compare what the calls returned.

type tcpConn interface {
	net.Conn
	syscall.Conn
	CloseRead() error
	CloseWrite() error
	SetLinger(int) error
	SetNoDelay(bool) error
	SetKeepAlive(bool) error
	SetKeepAlivePeriod(time.Duration) error
	SetKeepAliveConfig(net.KeepAliveConfig) error
}

type tcpListener interface {
	net.Listener
	SetDeadline(time.Time) error
}

// play is one run of a script.
type play struct {
	*rig
	listenOn func(network, address string) (net.Listener, error)
	dial     func(ctx context.Context, network, address string) (net.Conn, error)
	notes    []string
}

var portNumbers = regexp.MustCompile(`:\d{4,5}\b`)

func (p *play) note(what string, results ...any) {
	for _, r := range results {
		what += " | " + portNumbers.ReplaceAllString(fmt.Sprint(r), ":port")
		if err, ok := r.(error); ok {
			_, isOp := errors.AsType[*net.OpError](err)
			_, isCall := errors.AsType[*os.SyscallError](err)
			what += fmt.Sprint(isOp, isCall, os.IsTimeout(err))
			for _, kind := range []error{net.ErrClosed, os.ErrDeadlineExceeded, context.Canceled} {
				what += fmt.Sprint(" ", errors.Is(err, kind))
			}
		}
	}
	p.notes = append(p.notes, what)
}

func all(results ...any) []any { return results }

func (r *rig) likeTheKernel(script func(*play)) {
	r.t.Helper()
	ours := &play{rig: r, listenOn: r.Listen, dial: r.DialContext}
	kernel := &play{rig: r, listenOn: r.Server.Listen, dial: r.Server.DialContext}
	script(kernel)
	script(ours)
	if len(ours.notes) != len(kernel.notes) {
		r.t.Fatalf("got  %q\nwant %q", ours.notes, kernel.notes)
	}
	for i, want := range kernel.notes {
		if ours.notes[i] != want {
			r.t.Errorf("\ngot  %s\nwant %s", ours.notes[i], want)
		}
	}
}

func (p *play) connect() (tcpConn, *net.TCPConn) {
	ln := p.kernelListen()
	c := p.keep(p.dial(p.t.Context(), "tcp", p.far(portOf(ln))))
	return c.(tcpConn), p.keep(ln.Accept()).(*net.TCPConn)
}

func writeBuffers(c net.Conn, v net.Buffers) (n int64, left int, err error) {
	if ours, ok := c.(*engine.TCPConn); ok {
		n, err = ours.WriteBuffers(&v)
	} else {
		n, err = v.WriteTo(c)
	}
	return n, len(v), err
}

// probe is what pools do with an idle connection.
func probe(c syscall.Conn) (state string) {
	raw, err := c.SyscallConn()
	if err == nil {
		err = raw.Read(func(fd uintptr) bool {
			n, _, err := syscall.Recvfrom(int(fd), make([]byte, 1), syscall.MSG_PEEK)
			if state = "broken"; err == syscall.EAGAIN {
				state = "idle"
			} else if err == nil {
				state = []string{"ended", "readable"}[n]
			}
			return true
		})
	}
	if err != nil {
		return "broken"
	}
	return state
}

func (p *play) await(c tcpConn, state string) {
	enginetest.Eventually(p.t, "the connection is "+state, func() bool { return probe(c) == state })
}

func TestConnIsLikeTheKernelsInEveryState(t *testing.T) {
	states := map[string]func(*play, tcpConn, *net.TCPConn){
		"open":         func(p *play, c tcpConn, peer *net.TCPConn) { p.write(peer, "ab"); p.await(c, "readable") },
		"closed":       func(p *play, c tcpConn, _ *net.TCPConn) { p.must(c.Close()) },
		"overdue":      func(p *play, c tcpConn, _ *net.TCPConn) { p.must(c.SetDeadline(time.Unix(1, 0))) },
		"half closed":  func(p *play, c tcpConn, _ *net.TCPConn) { p.must(c.CloseWrite(), c.CloseRead()) },
		"peer is done": func(p *play, c tcpConn, peer *net.TCPConn) { p.must(peer.CloseWrite()); p.await(c, "ended") },
		"reset": func(p *play, c tcpConn, peer *net.TCPConn) {
			p.must(peer.SetLinger(0), peer.Close())
			p.note("first Read", readError(c))
		},
	}
	newRig(t).likeTheKernel(func(p *play) {
		for _, state := range slices.Sorted(maps.Keys(states)) {
			c, peer := p.connect()
			states[state](p, c, peer)
			p.note(state+": empty Read", all(c.Read(nil))...)
			if state != "reset" { // a socket's second Read takes the reset for the end of the stream
				p.note(state+": Read", readError(c))
			}
			p.note(state+": empty Write", all(c.Write(nil))...)
			p.note(state+": Write", writeError(c))
			p.note(state+": buffers", all(writeBuffers(c, net.Buffers{{1}, {2, 3}}))...)
			p.note(state+": addresses", c.LocalAddr(), c.RemoteAddr(), c.LocalAddr().Network())
			p.note(state+": options", c.SetNoDelay(false), c.SetKeepAlive(true), c.SetKeepAlivePeriod(time.Minute),
				c.SetKeepAliveConfig(net.KeepAliveConfig{Enable: true, Count: -1}), c.SetLinger(-1))
			p.note(state+": deadlines", c.SetDeadline(time.Time{}), c.SetReadDeadline(time.Time{}), c.SetWriteDeadline(time.Time{}))
			p.note(state+": closing", c.CloseRead(), c.CloseWrite(), c.Close(), c.Close())
		}
	})
}

func TestListenerIsLikeTheKernels(t *testing.T) {
	newRig(t).likeTheKernel(func(p *play) {
		for _, a := range [][2]string{
			{"tcp4", ":0"}, {"tcp6", ":0"}, {"tcp", "0.0.0.0:http"}, {"tcp", p.near(0)},
			{"tcp", ":65536"}, {"tcp4", "[::1]:0"}, {"tcp5", ":0"},
		} {
			ln, err := p.listenOn(a[0], a[1])
			if p.note(fmt.Sprint("Listen ", a), err); err == nil {
				p.note(fmt.Sprint("Addr ", a), ln.Addr(), ln.Close())
			}
		}
		plain, err := p.listenOn("tcp", ":0")
		p.must(err)
		ln := plain.(tcpListener)
		accept := func() error {
			c, err := ln.Accept()
			if err == nil {
				c.Close()
			}
			return err
		}
		_, err = p.listenOn("tcp", fmt.Sprint(":", portOf(ln)))
		opErr, _ := errors.AsType[*net.OpError](err)
		p.note("taken", opErr.Op, opErr.Addr, errors.Is(err, syscall.EADDRINUSE))

		waiting := make(chan error)
		for range 2 {
			go func() { waiting <- accept() }()
		}
		p.must(ln.SetDeadline(time.Now().Add(time.Hour)), ln.SetDeadline(time.Now().Add(10*time.Millisecond)))
		p.note("a deadline for those that wait", <-waiting, <-waiting)
		p.kernelDial(portOf(ln))
		p.note("overdue with a client", accept())
		p.note("no deadline", ln.SetDeadline(time.Time{}), accept())
		go func() { waiting <- accept() }()
		p.note("closed", ln.Close(), <-waiting, accept(), ln.SetDeadline(time.Now()), ln.Close())
	})
}

func TestDialIsLikeTheKernels(t *testing.T) {
	r := newRig(t)
	canceled, cancel := context.WithCancel(t.Context())
	cancel()
	r.likeTheKernel(func(p *play) {
		for _, a := range [][2]string{
			{"tcp", p.far(81)}, {"tcp6", p.far(81)}, {"tcp4", "[::1]:81"}, {"tcp5", p.far(81)},
			{"tcp", "127.0.0.1:81"}, {"tcp", p.Client.IPv4.String() + ":99999"},
		} {
			_, err := p.dial(t.Context(), a[0], a[1])
			p.note(fmt.Sprint(a), err)
		}
		_, err := p.dial(canceled, "tcp", p.far(81))
		p.note("canceled", err)
		overdue, cancel := context.WithDeadline(t.Context(), time.Unix(1, 0))
		defer cancel()
		_, err = p.dial(overdue, "tcp", p.far(81))
		p.note("overdue", fmt.Sprint(err), os.IsTimeout(err), errors.Is(err, context.DeadlineExceeded))
	})
}

func TestDialUsesTheDefaultResolverAndIsTraced(t *testing.T) {
	r := newRigAlone(t, 1) // not in parallel, as it replaces a global
	before := net.DefaultResolver
	t.Cleanup(func() { net.DefaultResolver = before })
	net.DefaultResolver = resolverOf(r.Client.IPv4)
	answering := net.DefaultResolver.Dial
	net.DefaultResolver.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
		_, _ = r.Client.DialContext(ctx, "tcp", "127.0.0.1:81") // a resolver's own dial, which is not to be traced
		return answering(ctx, network, address)
	}
	open := portOf(r.kernelListen())
	var events []string
	note := func(event ...any) { events = append(events, strings.TrimSpace(fmt.Sprintln(event...))) }
	ctx := httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{
		DNSStart:     func(i httptrace.DNSStartInfo) { note("DNSStart", i.Host) },
		DNSDone:      func(i httptrace.DNSDoneInfo) { note("DNSDone", i.Addrs[0].IP, i.Err) },
		ConnectStart: func(network, addr string) { note("ConnectStart", network, addr) },
		ConnectDone:  func(network, addr string, err error) { note("ConnectDone", network, addr, err) },
	})
	r.keep(r.DialContext(ctx, "tcp4", fmt.Sprint("app.test.:", open)))
	_, refused := r.DialContext(ctx, "tcp", r.far(81))
	if want := []string{
		"DNSStart app.test.", "DNSDone " + r.Client.IPv4.String() + " <nil>",
		"ConnectStart tcp4 " + r.far(open), "ConnectDone tcp4 " + r.far(open) + " <nil>",
		"ConnectStart tcp " + r.far(81), "ConnectDone tcp " + r.far(81) + " " + refused.Error(),
	}; !slices.Equal(events, want) {
		t.Errorf("got  %q\nwant %q", events, want)
	}
	net.DefaultResolver = resolverOf(r.Server.IPv4)
	ln, err := r.Listen("tcp", "app.test.:80")
	if r.must(err); ln.Addr().String() != r.near(80) {
		t.Errorf("listening on %v", ln.Addr())
	}
}

func TestLinkLocalAddressesHaveZones(t *testing.T) {
	r := newRig(t)
	linkLocal := func(h *lab.Host) netip.Addr {
		addrs, err := h.Netlink.AddrList(h.Link(), netlink.FAMILY_V6)
		r.must(err)
		i := slices.IndexFunc(addrs, func(a netlink.Addr) bool { return a.IP.IsLinkLocalUnicast() })
		if i < 0 {
			t.Skip("the kernel has no IPv6")
		}
		return netip.AddrFrom16([16]byte(addrs[i].IP))
	}
	near, far := linkLocal(r.Server), linkLocal(r.Client)
	at := func(ip netip.Addr, zone any, port uint16) string {
		return netip.AddrPortFrom(ip.WithZone(fmt.Sprint(zone)), port).String()
	}
	want := func(a net.Addr, ip netip.Addr) {
		t.Helper()
		if got := a.(*net.TCPAddr).AddrPort().Addr(); got != ip.WithZone(r.Server.Interface) {
			t.Errorf("got %v, want %v with its zone", got, ip)
		}
	}
	ln, err := r.Listen("tcp", at(near, r.Server.Interface, 80))
	r.must(err)
	want(ln.Addr(), near)
	r.keep(r.Client.Dial("tcp", at(near, r.Client.Index, 80)))
	port := portOf(r.kernelListen())
	for _, c := range []net.Conn{
		r.keep(ln.Accept()),
		r.keep(r.DialContext(t.Context(), "tcp", at(far, r.Server.Interface, port))),
		r.keep(r.DialContext(t.Context(), "tcp6", at(far, r.Server.Index, port))),
	} {
		want(c.LocalAddr(), near)
		want(c.RemoteAddr(), far)
	}
	_, err = r.DialContext(t.Context(), "tcp", at(far, "lo", port))
	r.wantOpError(err, "dial", syscall.ENETUNREACH)
	_, err = r.Listen("tcp", at(near, "lo", 81))
	r.wantOpError(err, "listen", syscall.EADDRNOTAVAIL)
}

func TestConcurrentBuffersDoNotInterleave(t *testing.T) {
	const writers, messages, piece = 4, 8, 50_000
	ours, theirs := newRig(t).accepted()
	var running sync.WaitGroup
	defer running.Wait()
	for w := range byte(writers) {
		running.Go(func() {
			p := bytes.Repeat([]byte{w}, piece)
			for range messages {
				if n, left, err := writeBuffers(ours, net.Buffers{p, nil, p, p}); n != 3*piece || left > 0 || err != nil {
					t.Errorf("wrote %d, with %d slices left: %v", n, left, err)
				}
			}
		})
	}
	message := make([]byte, 3*piece)
	for range writers * messages {
		if _, err := io.ReadFull(theirs, message); err != nil || bytes.Count(message, message[:1]) != len(message) {
			t.Errorf("a message is mixed with another: %v", err)
		}
	}
}

func TestProbesSeeWhatASocketWouldShow(t *testing.T) {
	newRig(t).likeTheKernel(func(p *play) {
		c, peer := p.connect()
		p.note("new", probe(c))
		p.write(peer, "ab")
		p.await(c, "readable")
		p.expect(c, "ab")
		p.note("all read", probe(c))
		p.must(peer.Close())
		p.await(c, "ended")
		p.note("closed", c.Close(), probe(c))

		c, peer = p.connect()
		p.must(peer.SetLinger(0), peer.Close())
		p.await(c, "broken")
	})
}

// rawIO reads and writes through the descriptor.
type rawIO struct{ syscall.RawConn }

func useDescriptor(through func(func(uintptr) bool) error, call func(int, []byte) (int, error), p []byte) (n int, err error) {
	rawErr := through(func(fd uintptr) bool {
		n, err = call(int(fd), p)
		return err != syscall.EAGAIN
	})
	if err = cmp.Or(rawErr, err); err == nil && n == 0 {
		err = io.EOF
	}
	return max(n, 0), err
}

func (r rawIO) Read(p []byte) (int, error) { return useDescriptor(r.RawConn.Read, syscall.Read, p) }

func (r rawIO) Write(p []byte) (total int, err error) {
	for total < len(p) && err == nil {
		var n int
		n, err = useDescriptor(r.RawConn.Write, syscall.Write, p[total:])
		total += n
	}
	return total, err
}

func TestDescriptorCarriesTheStream(t *testing.T) {
	r := newRig(t)
	ours, theirs := r.accepted()
	raw, err := ours.SyscallConn()
	r.must(err)
	r.wantOpError(raw.Control(func(uintptr) { t.Error("Control has a descriptor") }), "raw-control", errors.ErrUnsupported)
	r.must(ours.SetReadDeadline(time.Now().Add(time.Millisecond)))
	r.wantOpError(readError(rawIO{raw}), "raw-read", os.ErrDeadlineExceeded)
	r.must(ours.SetReadDeadline(time.Time{}), raw.Read(func(fd uintptr) bool {
		if _, err := syscall.Write(int(fd), []byte("lost")); err == nil {
			t.Error("a write to Read's descriptor seemed to work")
		}
		return true
	}))
	go func() {
		defer ours.Close()
		_, _ = io.CopyBuffer(rawIO{raw}, rawIO{raw}, make([]byte, 10_000)) // the peer misses what is not copied
	}()
	enginetest.VerifyEcho(t, theirs, 1<<20)
}

// Package net tries sendfile on any source that is a syscall.Conn.
func TestCopiesToSocketsAndFilesCarryTheStream(t *testing.T) {
	const size = 300_000
	r := newRig(t)
	ours, theirs := r.accepted()
	file, err := os.Create(t.TempDir() + "/copy")
	r.must(err)
	defer file.Close()
	go func() { _, _ = io.Copy(theirs, enginetest.Stream(size)) }() // the copies miss what is not written
	r.must(errorOf(io.CopyN(file, ours, size)), errorOf(file.Seek(0, io.SeekStart)))
	go func() { _, _ = io.Copy(ours, file); _ = ours.CloseWrite() }()
	r.must(enginetest.CheckStream(theirs, size))

	from, source := r.accepted()
	sink, socket := r.accepted()
	go func() { _, _ = io.Copy(source, enginetest.Stream(size)); source.Close() }()
	go func() { _, _ = io.Copy(socket, from); socket.Close() }()
	r.must(enginetest.CheckStream(sink, size))
}

func errorOf(_ int64, err error) error { return err }
