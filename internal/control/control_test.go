package control

import (
	"context"
	"encoding/gob"
	"errors"
	"net"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/bpf"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

const loopback = 1

// table is a worker with so many connections.
type table struct{ size, longestStep int }

func (*table) SetTap(*Tap, bool) error { return nil }

func (w *table) Survey(from, n int, visit func(tcb.Status)) (int, error) {
	w.longestStep = max(w.longestStep, n)
	end := min(from+n, w.size)
	for i := from; i < end; i++ {
		visit(tcb.Status{State: tcb.Established, Unread: i})
	}
	return end % w.size, nil
}

// onInterfaces is an engine that has these.
type onInterfaces []string

func (onInterfaces) Status() Status { return Status{Queues: 3} }

func (names onInterfaces) Overview() *Overview {
	var o Overview
	for _, name := range names {
		o.Interfaces = append(o.Interfaces, Interface{Name: name})
	}
	return &o
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func listen(t *testing.T, ns *lab.Namespace, w Worker) (s *Server) {
	must(t, ns.Do(func() (err error) {
		s, err = Listen(loopback, []Worker{w}, onInterfaces{"lo"})
		return err
	}))
	t.Cleanup(s.Close)
	return s
}

func dial(t *testing.T, ns *lab.Namespace) (c *Client, err error) {
	if err = ns.Do(func() error { c, err = Dial("lo"); return err }); err == nil {
		t.Cleanup(func() { c.Close() })
	}
	return c, err
}

func TestLongListComesWholeInSmallSteps(t *testing.T) {
	ns, w := labtest.Namespace(t), &table{size: 20_001}
	s := listen(t, ns, w)
	c, err := dial(t, ns)
	must(t, err)
	n := 0
	must(t, c.Conns(Filter{}, func(c *Conn) error {
		if c.Unread != n {
			t.Fatalf("connection %d came in place %d", c.Unread, n)
		}
		n++
		return nil
	}))
	if s.Close(); n != w.size || w.longestStep > 256 {
		t.Errorf("%d of %d connections, in steps of up to %d", n, w.size, w.longestStep)
	}
	if _, err := dial(t, labtest.Namespace(t)); err == nil {
		t.Error("found the engine of another namespace")
	}
}

// listenAsNobody stands for another user's program with a name like an engine's.
func listenAsNobody(t *testing.T, ns *lab.Namespace, name string) {
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // for good, since its user changes
		if err := unix.Setns(ns.Fd(), unix.CLONE_NEWNET); err != nil {
			done <- err
			return
		}
		const nobody = 65534
		if _, _, errno := unix.RawSyscall(unix.SYS_SETRESUID, 0, nobody, 0); errno != 0 {
			done <- errno
			return
		}
		ln, err := net.Listen("unix", name)
		if err == nil {
			t.Cleanup(func() { ln.Close() })
		}
		_, _, _ = unix.RawSyscall(unix.SYS_SETRESUID, 0, 0, 0) // the main thread would live on
		done <- err
	}()
	must(t, <-done)
}

func TestSquatterIsNeitherBelievedNorInTheWay(t *testing.T) {
	ns := labtest.Namespace(t)
	for _, suffix := range []string{"", "A", "Z"} {
		listenAsNobody(t, ns, namePrefix(loopback)+suffix)
	}
	if _, err := dial(t, ns); err == nil || !strings.Contains(err.Error(), "cannot verify") {
		t.Errorf("with only squatters: %v", err)
	}
	listen(t, ns, &table{size: 1})
	c, err := dial(t, ns)
	must(t, err)
	must(t, c.Conns(Filter{}, func(*Conn) error { return nil }))
	if steers(&unix.Ucred{Pid: int32(os.Getpid())}, loopback) {
		t.Error("a process without a link passes for an engine")
	}
}

// An engine that bypasses XDP has no XDP link.
func TestATCLinkAlsoShowsAnEngine(t *testing.T) {
	labtest.NeedLinux(t, 6, 6)
	ns := labtest.Namespace(t)
	program, err := bpf.Load(bpf.Config{})
	must(t, err)
	defer program.Close()
	must(t, ns.Do(func() error { _, err := program.AttachTC(loopback); return err }))
	if self := (&unix.Ucred{Pid: int32(os.Getpid())}); !steers(self, loopback) || steers(self, loopback+10) {
		t.Error("the link does not show the engine of just its own interface")
	}
}

func TestCapturesLeaveRoomForCommands(t *testing.T) {
	ns := labtest.Namespace(t)
	listen(t, ns, &table{size: 1})
	for i := range maxInspections + 1 {
		c, err := dial(t, ns)
		must(t, err)
		if err := c.StartCapture(Filter{}, 0); (err != nil) != (i == maxInspections) {
			t.Fatalf("capture %d: %v", i, err)
		}
	}
	c, err := dial(t, ns)
	must(t, err)
	_, err = c.Overview()
	must(t, err)
}

func TestSessionsAreLimitedAndEndWithTheServer(t *testing.T) {
	ns := labtest.Namespace(t)
	s := listen(t, ns, &table{size: 1})
	var first *Client
	for i := range maxSessions + 1 {
		c, err := dial(t, ns)
		must(t, err)
		switch i {
		case 0:
			first = c
			must(t, c.StartCapture(Filter{}, 0))
		case 1:
			_, err = c.conn.Write([]byte{0x7f}) // the start of a request that never ends
			must(t, err)
		case maxSessions:
			if err := c.StartCapture(Filter{}, 0); err == nil || !strings.Contains(err.Error(), "already") {
				t.Errorf("beyond the limit: %v", err)
			}
		}
	}
	s.Close()
	must(t, first.ReadCapture(context.Background(), func([]Frame, uint64) error { return nil }))
}

func TestTapAllocatesNothingAndCountsWhatItCannotHold(t *testing.T) {
	tap := newTap(Filter{Ports: []uint16{80}}, 0)
	frame, web, other := make([]byte, 1024), &seg.Flow{DstPort: 80}, &seg.Flow{DstPort: 81}
	const rounds = tapBytes / 1024
	allocs := testing.AllocsPerRun(rounds-1, func() {
		tap.Offer(frame, web, false)
		tap.Offer(frame, other, false)
		tap.Offer(frame, nil, false)
	})
	if b := tap.collect(); allocs != 0 || len(b.frames) != rounds || b.missed != rounds {
		t.Errorf("%v allocations, %d frames, %d missed", allocs, len(b.frames), b.missed)
	}
	if b := tap.collect(); len(b.frames) != 0 || b.missed != 0 {
		t.Errorf("collected twice: %d frames, %d missed", len(b.frames), b.missed)
	}
}

// stuck is a worker that does not turn until it is closed.
type stuck chan struct{}

func (stuck) SetTap(*Tap, bool) error { return nil }

func (w stuck) Survey(int, int, func(tcb.Status)) (int, error) { <-w; return 0, nil }

func TestStatusTellsOfAStuckWorker(t *testing.T) {
	ns, w := labtest.Namespace(t), make(stuck)
	listen(t, ns, w)
	defer close(w)
	c, err := dial(t, ns)
	must(t, err)
	c.patience = time.Second
	if s, err := c.Status(); err != nil || s.Queues != 3 || s.Workers != 1 || !strings.Contains(s.Problem, "a handler blocks") {
		t.Errorf("got %+v, %v", s, err)
	}
}

func TestEarlierVersionHasNoStatus(t *testing.T) {
	ns := labtest.Namespace(t)
	var ln net.Listener
	must(t, ns.Do(func() (err error) { ln, err = net.Listen("unix", namePrefix(loopback)+"old"); return err }))
	defer ln.Close()
	c, err := dial(t, ns)
	must(t, err)
	old, err := ln.Accept()
	must(t, err)
	defer old.Close()
	must(t, gob.NewEncoder(old).Encode(struct{ Error string }{`the engine does not know "status": use the xdptcp of its own version`}))
	if s, err := c.Status(); !errors.Is(err, ErrNoStatus) {
		t.Errorf("got %+v, %v", s, err)
	}
}
