package engine_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"runtime/debug"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/net/nettest"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/tcb"
)

func TestConnBetweenTwoEngines(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		other, ln := enginetest.Open(t, r.Client, engine.Config{}), r.listen()
		nettest.TestConn(t, func() (c1, c2 net.Conn, stop func(), err error) {
			if c1, err = other.DialContext(t.Context(), "tcp", r.near(portOf(ln))); err == nil {
				c2, err = ln.Accept()
			}
			return c1, c2, func() { c1.Close(); c2.Close() }, err
		})
	})
}

func TestAddressesAndDefaults(t *testing.T) {
	r := newRig(t)
	ours, theirs := r.accepted()
	if ours.LocalAddr().(*net.TCPAddr).String() != theirs.RemoteAddr().String() || ours.RemoteAddr().(*net.TCPAddr).String() != theirs.LocalAddr().String() {
		t.Errorf("we see %v to %v", ours.RemoteAddr(), ours.LocalAddr())
	}
	o, err := ours.Options()
	if r.must(err); o.Nagle || o.KeepAlive != (engine.KeepAlive{Enable: true, Idle: 15 * time.Second, Interval: 15 * time.Second, Count: 9}) {
		t.Errorf("the defaults are %+v", o)
	}
	o.TTL, o.DSCP, o.UserTimeout = 9, 46, time.Minute
	r.must(ours.SetOptions(o), ours.SetNoDelay(false), ours.SetKeepAliveConfig(net.KeepAliveConfig{Enable: true, Idle: -1, Interval: time.Second, Count: 3}),
		ours.SetKeepAlivePeriod(time.Hour), ours.SetKeepAlive(false))
	o.Nagle, o.KeepAlive = true, engine.KeepAlive{Idle: time.Hour, Interval: time.Second, Count: 3}
	if got, err := ours.Options(); got != o {
		t.Errorf("got %+v and %v, want %+v", got, err, o)
	}
	r.wantOpError(ours.SetOptions(engine.Options{DSCP: 64}), "set", syscall.EINVAL)
	if st, err := ours.Status(); st.State != tcb.Established || st.RTT == 0 || st.SendWindow == 0 || !st.SACK {
		t.Errorf("the status is %+v, %v", st, err)
	}
}

func TestErrorsAreThoseOfASocket(t *testing.T) {
	r := newRig(t)
	ours, theirs := r.accepted()
	r.must(ours.SetReadDeadline(time.Now().Add(time.Millisecond)))
	err := readError(ours)
	if r.wantOpError(err, "read", os.ErrDeadlineExceeded); !os.IsTimeout(err) {
		t.Errorf("%v is no timeout", err)
	}
	r.write(theirs, "last")
	r.must(ours.SetReadDeadline(time.Time{}), theirs.SetLinger(0), theirs.Close())
	r.awaitStatus(ours, "the reset has arrived", func(st engine.Status) bool { return st.State == tcb.Closed })
	r.expect(ours, "last")
	err = readError(ours)
	if r.wantOpError(err, "read", syscall.ECONNRESET); !errors.As(err, new(*os.SyscallError)) {
		t.Errorf("%#v holds no SyscallError", err)
	}
	r.wantOpError(writeError(ours), "write", syscall.EPIPE)
	r.must(ours.SetNoDelay(true), ours.Close())
	r.wantOpError(readError(ours), "read", net.ErrClosed)
	r.wantOpError(writeError(ours), "write", net.ErrClosed)
	r.wantOpError(ours.Close(), "close", net.ErrClosed)
	r.wantOpError(ours.SetDeadline(time.Now()), "set", net.ErrClosed)

	_, err = r.DialContext(t.Context(), "tcp", r.far(1))
	r.wantOpError(err, "dial", syscall.ECONNREFUSED)
	_, err = r.DialContext(t.Context(), "tcp", "127.0.0.1:1")
	r.wantOpError(err, "dial", syscall.ECONNREFUSED)
	_, err = r.DialContext(t.Context(), "udp", r.far(1))
	r.wantOpError(err, "dial", net.UnknownNetworkError("udp"))
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	_, err = r.DialContext(ctx, "tcp", netip.AddrPortFrom(r.Client.IPv4.Next(), 1).String())
	if r.wantOpError(err, "dial", context.DeadlineExceeded); !os.IsTimeout(err) {
		t.Errorf("%v is no timeout", err)
	}
	enginetest.Eventually(t, "the abandoned dial is gone", func() bool { return r.Stats().Connections == 0 })
}

func TestEachDirectionClosesAlone(t *testing.T) {
	r := newRig(t)
	ours, theirs := r.accepted()
	r.write(ours, "bye")
	r.must(ours.CloseWrite())
	r.wantOpError(writeError(ours), "write", syscall.EPIPE)
	if text, err := io.ReadAll(theirs); string(text) != "bye" || err != nil {
		t.Fatalf("the peer read %q and %v", text, err)
	}
	r.write(theirs, "still here")
	r.must(theirs.Close())
	if text, err := io.ReadAll(ours); string(text) != "still here" || err != nil {
		t.Fatalf("read %q and %v", text, err)
	}

	ours, theirs = r.accepted()
	blocked := make(chan error)
	go func() { blocked <- readError(ours) }()
	if r.must(ours.CloseRead()); <-blocked != io.EOF {
		t.Error("a blocked Read did not end in EOF")
	}
	_, err := io.Copy(theirs, enginetest.Stream(8<<20))
	r.must(err)
	r.write(ours, "heard nothing")
	r.expect(theirs, "heard nothing")
}

func TestDataWrittenBeforeCloseIsDelivered(t *testing.T) {
	for name, after := range map[string]func(*rig){"conn": func(*rig) {}, "engine too": func(r *rig) { go r.Engine.Close() }} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			ours, theirs := r.accepted()
			written := r.stall(ours)
			r.must(ours.Close())
			after(r)
			r.must(enginetest.CheckStream(theirs, written))
		})
	}
}

// TCP takes most of a long write from the caller's memory, and must stop when Write returns.
func TestLongWritesCountWhatWasTaken(t *testing.T) {
	inBothModes(t, func(_ *testing.T, r *rig) {
		const size = 16 << 20
		ours, theirs := r.accepted()
		text, _ := io.ReadAll(enginetest.Stream(size))
		lent := slices.Clone(text)
		r.must(ours.SetWriteDeadline(time.Now().Add(100 * time.Millisecond)))
		n, err := ours.Write(lent)
		r.wantOpError(err, "write", os.ErrDeadlineExceeded)
		clear(lent)
		r.must(ours.SetWriteDeadline(time.Time{}))
		go func() {
			_, _ = ours.Write(text[n:]) // the reader checks
			ours.Close()
		}()
		r.must(enginetest.CheckStream(theirs, size))
	})
}

func TestResetsFollowTheDataThatASocketWouldHaveSent(t *testing.T) {
	r := newRig(t)
	for name, end := range map[string]func(*engine.TCPConn, net.Conn){
		"Abort":     func(ours *engine.TCPConn, _ net.Conn) { r.must(ours.Abort()) },
		"no linger": func(ours *engine.TCPConn, _ net.Conn) { r.must(ours.SetLinger(0), ours.Close()) },
		"unread data": func(ours *engine.TCPConn, theirs net.Conn) {
			r.write(theirs, "unwanted")
			r.awaitStatus(ours, "it has arrived", func(st engine.Status) bool { return st.Unread == 8 })
			r.must(ours.Close())
		},
	} {
		ours, theirs := r.accepted()
		r.write(ours, "reply")
		end(ours, theirs)
		if text, err := io.ReadAll(theirs); string(text) != "reply" || !errors.Is(err, syscall.ECONNRESET) {
			t.Errorf("%s: the peer read %q and %v", name, text, err)
		}
	}
}

func TestLingerLimitsTheWaitForAPeerThatNeverReads(t *testing.T) {
	r := newRig(t)
	ours, _ := r.accepted()
	r.stall(ours)
	r.must(ours.SetLinger(1), ours.Close())
	enginetest.Eventually(t, "the connection is given up", func() bool { return r.Stats().Connections == 0 })
}

func TestStalledConnectionsHoldUpNobody(t *testing.T) {
	inBothModes(t, func(t *testing.T, r *rig) {
		reader, writer := r.between(enginetest.Open(t, r.Client, engine.Config{}))
		written := r.stall(writer)
		if st, _ := reader.Status(); st.ReceiveWindow >= st.MSS || written > 32<<20 {
			t.Errorf("after %d bytes the reader's status is %+v", written, st)
		}
		ln := r.listen()
		go echoAll(ln)
		enginetest.VerifyEcho(t, r.kernelDial(portOf(ln)), 4<<20)
		r.must(writer.CloseWrite(), enginetest.CheckStream(reader, written))
	})
}

func TestConcurrentWritesDoNotInterleave(t *testing.T) {
	const size = 300_000
	r := newRig(t)
	ours, theirs := r.accepted()
	var writers sync.WaitGroup
	defer writers.Wait()
	for i := range byte(8) {
		writers.Go(func() { _, _ = ours.Write(bytes.Repeat([]byte{i}, size)) })
	}
	for got := range slices.Chunk(make([]byte, 8*size), size) {
		if _, err := io.ReadFull(theirs, got); err != nil || bytes.Count(got, got[:1]) != size {
			t.Fatalf("a write was split by another: %v", err)
		}
	}
}

func TestUrgentDataIsAnnouncedAndArrivesInline(t *testing.T) {
	r := newRig(t)
	ours, theirs := r.accepted()
	raw, err := theirs.SyscallConn()
	r.must(err)
	r.must(raw.Control(func(fd uintptr) {
		r.must(unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_OOBINLINE, 0), unix.Send(int(fd), []byte("stop!"), unix.MSG_OOB))
	}))
	<-ours.Urgent()
	r.expect(ours, "st")
	if st, _ := ours.Status(); st.Urgent != 3 {
		t.Errorf("%d urgent bytes are left, want 3", st.Urgent)
	}
	r.expect(ours, "op!")

	_, err = ours.WriteUrgent([]byte("now!"))
	r.must(err)
	r.expect(theirs, "now")
	mark := make([]byte, 1)
	r.must(raw.Control(func(fd uintptr) { _, _, err = unix.Recvfrom(int(fd), mark, unix.MSG_OOB) }))
	if mark[0] != '!' {
		t.Errorf("the kernel's urgent byte is %q, %v", mark, err)
	}
}

func TestDiscardUnsentDropsWhatTheWindowExcludes(t *testing.T) {
	r := newRig(t)
	reader, writer := r.between(enginetest.Open(t, r.Client, engine.Config{}))
	written := r.stall(writer)
	dropped, err := writer.DiscardUnsent()
	if r.must(err, writer.CloseWrite()); dropped < 128<<10 {
		t.Errorf("only %d bytes were dropped", dropped)
	}
	r.must(enginetest.CheckStream(reader, written-int64(dropped)))
}

func TestSilenceIsReportedAndThenTimesOut(t *testing.T) {
	r := newRig(t)
	ours, _ := r.accepted()
	r.must(ours.SetOptions(engine.Options{UserTimeout: 3 * time.Second}), r.Client.Netlink.LinkSetDown(r.Client.Link()))
	r.write(ours, "anyone?")
	r.wantOpError(readError(ours), "read", syscall.ETIMEDOUT)
	if len(ours.SoftErrors()) != 1 {
		t.Error("the retransmissions were not reported")
	}
}

func underRace() bool {
	info, _ := debug.ReadBuildInfo()
	return slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

func TestReadAndWriteAllocateNothing(t *testing.T) {
	if underRace() {
		t.Skip("the race detector makes sync.Pool drop buffers")
	}
	r := newRigAlone(t, 1)
	ours, theirs := r.between(enginetest.Open(t, r.Client, engine.Config{}))
	go func() { _, _ = io.Copy(theirs, theirs) }()
	message := make([]byte, 3000)
	if n := testing.AllocsPerRun(2000, func() {
		_ = ours.SetDeadline(time.Now().Add(enginetest.Patience))
		_, _ = ours.Write(message)
		if _, err := io.ReadFull(ours, message); err != nil {
			t.Fatal(err)
		}
	}); n != 0 {
		t.Errorf("%v allocations for each round trip, in all goroutines", n)
	}
}
