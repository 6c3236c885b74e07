package engine_test

import (
	"cmp"
	"errors"
	"io"
	"net"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
	"github.com/xdptcp/xdptcp/tcb"
)

func loopback(port uint16) netip.AddrPort {
	return netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), port)
}

func (r *rig) localDial(port uint16) *net.TCPConn {
	r.t.Helper()
	return r.keep(r.Server.Dial("tcp", loopback(port).String())).(*net.TCPConn)
}

func (r *rig) localListen(address string) net.Listener {
	r.t.Helper()
	ln, err := r.Server.Listen("tcp", address)
	r.must(err)
	r.t.Cleanup(func() { ln.Close() })
	return ln
}

// ownHosts gives the server service addresses, and returns all kinds that are its own.
func (r *rig) ownHosts() []string {
	r.t.Helper()
	for _, args := range [][]string{
		{"address", "add", "198.19.0.1/32", "dev", "lo"},
		{"route", "add", "local", "198.19.1.0/24", "dev", "lo"},
		{"route", "add", "local", "2001:db8:5::/64", "dev", "lo"},
	} {
		_, err := r.Server.Run("ip", args...)
		r.must(err)
	}
	enginetest.Eventually(r.t, "the engine knows the last route", func() bool {
		ln, err := r.Listen("tcp", "[2001:db8:5::7]:0")
		return err == nil && ln.Close() == nil
	})
	return []string{"127.0.0.1", "127.0.0.9", "::1", r.Server.IPv4.String(), r.Server.IPv6.String(), "198.19.0.1", "198.19.1.7", "2001:db8:5::7"}
}

func receive[T any](t *testing.T, from <-chan T) (v T) {
	t.Helper()
	select {
	case v = <-from:
	case <-time.After(enginetest.Patience):
		t.Fatal("gave up waiting")
	}
	return v
}

func TestLocalPeersAtEveryOwnAddress(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		hosts := r.ownHosts()
		ours, err := r.Listen("tcp", ":80")
		r.must(err)
		go echoAll(ours)
		go echoAll(r.localListen(":81"))
		_, err = r.Serve("tcp", ":82", enginetest.Echo)
		r.must(err)
		for _, host := range hosts {
			exact, err := r.Listen("tcp", net.JoinHostPort(host, "83"))
			r.must(err)
			go echoAll(exact)
			for _, port := range []string{"80", "82", "83"} {
				enginetest.VerifyEcho(t, r.keep(r.Server.Dial("tcp", net.JoinHostPort(host, port))), 100_000)
			}
			r.must(exact.Close())
		}
		for _, host := range append(hosts, "localhost", "", "0.0.0.0", "::") {
			for _, port := range []string{"80", "81"} {
				enginetest.VerifyEcho(t, r.keep(r.DialContext(t.Context(), "tcp", net.JoinHostPort(host, port))).(*engine.TCPConn), 100_000)
			}
		}
		enginetest.VerifyEcho(t, r.keep(r.DialContext(t.Context(), "tcp", ":82")), 20<<20)
		enginetest.Eventually(t, "all have ended", func() bool { return r.Stats().Connections == 0 })
	})
}

// A relay's idle timeout would otherwise end a session whose local backend has answered.
func TestAfterAStallLocalDataComesBeforeTimers(t *testing.T) {
	r := newRig(t)
	var far engine.Conn
	opened, written, events := make(chan struct{}, 2), make(chan struct{}), make(chan string, 3)
	port := r.serve(&engine.Handler{
		OnOpen: func(c engine.Conn) { far = cmp.Or(far, c); opened <- struct{}{} },
		OnData: func(_ engine.Conn, data []byte) int {
			if events <- string(data); string(data) == "stall" {
				_ = far.SetTimer(time.Millisecond)
				<-written
				time.Sleep(50 * time.Millisecond)
			}
			return len(data)
		},
		OnTimer: func(engine.Conn) { events <- "timer" },
	})
	r.kernelDial(port)
	receive(t, opened)
	near := r.localDial(port)
	r.write(near, "stall")
	receive(t, events)
	r.write(near, "data")
	close(written)
	if first := receive(t, events); first != "data" {
		t.Errorf("the %s came first", first)
	}
}

func TestLocalListenerRefusesTheWire(t *testing.T) {
	r := newRig(t)
	side, stranger, err := lab.Connect(r.Server.Namespace, labtest.Namespace(t), 9, lab.Options{})
	r.must(err)
	port := r.serve(enginetest.Echo(nil))
	for _, ip := range side.IPs() {
		_, err = stranger.Dial("tcp", netip.AddrPortFrom(ip, port).String())
		r.wantOpError(err, "dial", syscall.ECONNREFUSED)
		enginetest.VerifyEcho(t, r.keep(r.Server.Dial("tcp", netip.AddrPortFrom(ip, port).String())), 10)
	}
	// A frame whose two link addresses are the same is not refused, and must still get no answer.
	r.must(stranger.Netlink.LinkSetHardwareAddr(stranger.Link(), side.MAC[:]))
	_, err = side.Run("ip", "neighbour", "flush", "dev", side.Interface)
	r.must(err)
	_, err = stranger.DialWith(t.Context(), net.Dialer{Timeout: 300 * time.Millisecond}, "tcp", netip.AddrPortFrom(side.IPv4, port).String())
	if timeout, ok := errors.AsType[net.Error](err); !ok || !timeout.Timeout() {
		t.Errorf("a peer with our link address got %v", err)
	}
}

func TestLocalListenerKeepsItsPortAndGetsItBack(t *testing.T) {
	r := newRig(t)
	sharing := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) error {
		return c.Control(func(fd uintptr) { r.must(unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEPORT, 1)) })
	}}
	for range 3 {
		ln, err := r.Listen("tcp", ":80")
		r.must(err)
		client := r.localDial(80)
		server := r.keep(ln.Accept())
		for _, address := range []string{":80", "127.0.0.1:80"} {
			for _, rival := range []net.ListenConfig{{}, sharing} {
				err := r.Server.Do(func() error { _, err := rival.Listen(t.Context(), "tcp", address); return err })
				r.wantOpError(err, "listen", syscall.EADDRINUSE)
			}
		}
		r.must(ln.Close())
		_, err = r.Server.Dial("tcp", "127.0.0.1:80")
		r.wantOpError(err, "dial", syscall.ECONNREFUSED)
		r.must(server.Close()) // first, to be left in TIME-WAIT
		if err := readError(client); err != io.EOF {
			t.Fatal(err)
		}
		r.must(client.Close())
	}
}

func TestLocalDataComesBeforeAReset(t *testing.T) {
	r := newRig(t)
	var got []byte
	opened, ended := make(chan engine.Conn, 1), make(chan error, 1)
	client := r.localDial(r.serve(&engine.Handler{
		OnOpen:  func(c engine.Conn) { _ = c.Pause(); opened <- c },
		OnWake:  func(c engine.Conn) { _ = c.Resume() },
		OnTimer: func(c engine.Conn) { _ = c.Resume() },
		OnData: func(c engine.Conn, data []byte) int {
			got = append(got, data[0])
			_ = c.SetTimer(0)
			return 1
		},
		OnClose: func(_ engine.Conn, err error) { ended <- err },
	}))
	c := receive(t, opened)
	r.write(client, "last words")
	r.must(client.SetLinger(0), client.Close())
	enginetest.Eventually(t, "the reset has come", func() bool {
		var st engine.Status
		r.on(func(*engine.Worker) { st, _ = c.Status() })
		return st.Err == tcb.ErrReset && st.Unread == 10
	})
	r.must(c.Wake())
	if err := receive(t, ended); err != tcb.ErrReset || string(got) != "last words" {
		t.Errorf("got %q and %v", got, err)
	}
}

func TestLocalReplyOutlivesUnreadData(t *testing.T) {
	r := newRig(t)
	ln, queued := r.listen(), make(chan error, 1)
	client, server := r.localDial(portOf(ln)), r.keep(ln.Accept())
	r.write(client, "never read")
	const size = 300_000
	go func() {
		_, err := io.Copy(server, enginetest.Stream(size))
		queued <- errors.Join(err, server.Close())
	}()
	r.must(receive(t, queued), enginetest.CheckStream(io.LimitReader(client, size), size))
	r.wantOpError(readError(client), "read", syscall.ECONNRESET)
}

func TestLocalDeliveryIsReportedOnceThePeerHasRead(t *testing.T) {
	r := newRig(t)
	queued, delivered := make(chan int, 1), make(chan struct{}, 1)
	client := r.localDial(r.serve(&engine.Handler{
		OnOpen: func(c engine.Conn) {
			total := 0
			for n, piece := 1, make([]byte, 1<<16); n > 0; total += n {
				n, _ = c.Send(piece)
			}
			_ = c.AwaitDelivery()
			queued <- total
		},
		OnDelivered: func(engine.Conn) { delivered <- struct{}{} },
	}))
	total := receive(t, queued)
	if time.Sleep(20 * time.Millisecond); len(delivered) > 0 {
		t.Error("data beyond the window counts as delivered")
	}
	_, err := io.CopyN(io.Discard, client, int64(total))
	r.must(err)
	receive(t, delivered)
}

func TestLocalBackpressureStatusAndOptions(t *testing.T) {
	r := newRig(t)
	ln := r.listen()
	client, server := r.localDial(portOf(ln)), r.keep(ln.Accept()).(*engine.TCPConn)
	written := r.stall(server)
	st, err := server.Status()
	if err != nil || st.State != tcb.Established || st.Unsent == 0 || st.MSS == 0 || st.RTT == 0 || st.Remote.String() != client.LocalAddr().String() {
		t.Errorf("got %+v, %v", st, err)
	}
	r.must(server.SetNoDelay(false))
	if o, err := server.Options(); err != nil || !o.Nagle || o.KeepAlive.Idle != 15*time.Second {
		t.Errorf("got %+v, %v", o, err)
	}
	r.wantOpError(server.SetOptions(engine.Options{DSCP: 64}), "set", syscall.EINVAL)
	r.must(server.CloseWrite(), enginetest.CheckStream(client, written))
	r.write(client, "still heard")
	r.expect(server, "still heard")
	r.must(server.Abort())
	enginetest.Eventually(t, "the reset has come", func() bool { return writeError(client) != nil })
}

func TestLocalHandlersDialAndSendUrgentData(t *testing.T) {
	r := newRig(t)
	var heard engine.Store[string]
	texts, ends := make(chan string, 1), make(chan error, 1)
	urgent := make(chan int, 1)
	port := r.serve(&engine.Handler{
		OnUrgent: func(c engine.Conn) { st, _ := c.Status(); urgent <- st.Urgent + len(*heard.Of(c)) },
		OnData:   func(c engine.Conn, data []byte) int { *heard.Of(c) += string(data); return len(data) },
		OnClose:  func(c engine.Conn, _ error) { texts <- *heard.Of(c) },
	})
	h := &engine.Handler{
		OnOpen:  func(c engine.Conn) { _, _ = c.SendUrgent([]byte("stop")); say(c, " late"); _ = c.CloseWrite() },
		OnClose: func(_ engine.Conn, err error) { ends <- err },
	}
	for to, want := range map[uint16]error{port: nil, 1: tcb.ErrRefused} {
		r.on(func(w *engine.Worker) {
			c, err := w.Dial(loopback(to), h, engine.DialOptions{Local: netip.AddrPortFrom(r.Server.IPv4, 0)})
			if say(c, "early "); err != nil || c.LocalAddr().Addr() != r.Server.IPv4 {
				t.Errorf("dialled from %v: %v", c.LocalAddr(), err)
			}
		})
		if err := receive(t, ends); err != want {
			t.Errorf("the dial to port %d ended in %v, want %v", to, err, want)
		}
	}
	if text, n := receive(t, texts), receive(t, urgent); text != "early stop late" || n != len("early stop") {
		t.Errorf("got %q, urgent up to %d", text, n)
	}
}

func TestLocalPeersAreAdmittedAndLimited(t *testing.T) {
	t.Parallel()
	pair := labtest.Pair(t, lab.Options{})
	r := &rig{pair, enginetest.Open(t, pair.Server, engine.Config{Limits: engine.Limits{Connections: 1}}), t}
	answers, h := []engine.Admission{engine.Refuse, engine.Ignore, engine.Accept, engine.Accept}, enginetest.Echo(nil)
	h.Admit = func(_, _ netip.AddrPort) (answer engine.Admission) {
		answer, answers = answers[0], answers[1:]
		return answer
	}
	port := r.serve(h)
	refused, err := r.Server.Dial("tcp", loopback(port).String())
	if err == nil {
		err = readError(r.keep(refused, nil))
	}
	if !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("a refused peer got %v", err)
	}
	first := r.localDial(port)
	r.write(first, "a")
	r.expect(first, "a")
	for _, address := range []string{"127.0.0.1:1", r.far(1)} {
		_, err = r.DialContext(t.Context(), "tcp", address)
		r.wantOpError(err, "dial", syscall.ENOBUFS)
	}
	second := r.localDial(port)
	r.write(second, "b")
	r.must(second.SetReadDeadline(time.Now().Add(50 * time.Millisecond)))
	if readError(second) == nil {
		t.Fatal("a connection beyond the limit was served")
	}
	r.must(first.Close())
	r.expect(r.keep(second, nil), "b")
}

func TestLocalPeersWaitForADescriptor(t *testing.T) {
	r := newRigAlone(t, 1)
	port := r.serve(enginetest.Echo(nil))
	held, release := make(chan struct{}), make(chan struct{})
	r.must(r.Workers()[0].Do(func() { close(held); <-release }))
	<-held
	client := r.localDial(port)
	r.write(client, "a")
	var limit unix.Rlimit
	r.must(unix.Getrlimit(unix.RLIMIT_NOFILE, &limit), unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 32, Max: limit.Max}))
	var taken []int
	for fd, err := unix.Dup(0); err == nil; fd, err = unix.Dup(0) {
		taken = append(taken, fd)
	}
	close(release)
	_, err := r.DialContext(t.Context(), "tcp", loopback(port).String())
	time.Sleep(50 * time.Millisecond)
	accepted := r.Stats().Accepted
	for _, fd := range taken {
		unix.Close(fd)
	}
	r.must(unix.Setrlimit(unix.RLIMIT_NOFILE, &limit))
	if r.wantOpError(err, "dial", syscall.EMFILE); accepted != 0 {
		t.Error("a peer was accepted without a descriptor")
	}
	r.expect(client, "a")
}

func TestLocalPeersAreShutDownAndClosed(t *testing.T) {
	r := newRig(t)
	h := enginetest.Echo(nil)
	h.OnShutdown = func(c engine.Conn) { say(c, "bye"); _ = c.Close() }
	client, done := r.localDial(r.serve(h)), make(chan error, 1)
	r.write(client, "a")
	r.expect(client, "a")
	go func() { done <- r.Shutdown(t.Context()) }()
	r.expect(client, "bye")
	r.must(receive(t, done)) // without waiting for the client to close
	if err := readError(client); err != io.EOF {
		t.Errorf("after Shutdown the client read %v", err)
	}

	r.Engine = enginetest.Open(t, r.Server, engine.Config{BusyPoll: true})
	client = r.localDial(r.serve(h))
	r.write(client, "a")
	r.expect(client, "a")
	ln := r.listen()
	r.localDial(portOf(ln))
	r.stall(r.keep(ln.Accept()).(*engine.TCPConn))
	if r.Engine.Close() == nil {
		t.Error("Close did not report the data that it cut")
	}
	r.wantOpError(readError(client), "read", syscall.ECONNRESET)
}
