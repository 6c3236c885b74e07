package ring

import (
	"bytes"
	"encoding/binary"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

const etherExperimental = 0x88b5

// wire is a veth pair with a socket at each end.
type wire struct {
	*lab.Pair
	a, b *Socket // on the client and on the server
}

func newWire(t testing.TB, mtu int, a, b Config) *wire {
	t.Helper()
	w := &wire{Pair: labtest.Pair(t, lab.Options{MTU: mtu})}
	w.a, w.b = attach(t, w.Client, a, link.XDPDriverMode), attach(t, w.Server, b, link.XDPDriverMode)
	return w
}

func openIn(h *lab.Host, c Config) (s *Socket, err error) {
	c.Ifindex = h.Index
	err = h.Do(func() (err error) {
		s, err = Open(c)
		return err
	})
	return s, err
}

func haveMultiBuffer(t testing.TB) bool {
	t.Helper()
	s, err := openIn(labtest.Pair(t, lab.Options{}).Server, jumbo)
	if err != nil && strings.Contains(err.Error(), "Linux 6.6") {
		return false
	}
	must(t, err)
	must(t, s.Close())
	return true
}

// attach opens a socket and redirects to it all but the kernels' IPv6 chatter.
func attach(t testing.TB, h *lab.Host, c Config, mode link.XDPAttachFlags) *Socket {
	t.Helper()
	// Beyond this veth puts a frame in two buffers, whatever the socket's size.
	if c.MaxFrame > 3500 && !haveMultiBuffer(t) {
		t.Skip("SKIPPED: this test needs Linux 6.6")
	}
	s, err := openIn(h, c)
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	sockets, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.XSKMap, KeySize: 4, ValueSize: 4, MaxEntries: 1})
	must(t, err)
	t.Cleanup(func() { must(t, sockets.Close()) })
	must(t, sockets.Put(uint32(0), uint32(s.FD())))

	const pass = 2
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, Flags: unix.BPF_F_XDP_HAS_FRAGS, Instructions: asm.Instructions{
		asm.Mov.Imm(asm.R0, pass),
		asm.LoadMem(asm.R2, asm.R1, 0, asm.Word),
		asm.LoadMem(asm.R3, asm.R1, 4, asm.Word),
		asm.Add.Imm(asm.R2, minFrame),
		asm.JGT.Reg(asm.R2, asm.R3, "done"),
		asm.LoadMem(asm.R2, asm.R2, -1, asm.Byte),
		asm.JEq.Imm(asm.R2, unix.ETH_P_IPV6&0xff, "done"),
		asm.LoadMapPtr(asm.R1, sockets.FD()),
		asm.Mov.Imm(asm.R2, 0),
		asm.Mov.Imm(asm.R3, 0),
		asm.FnRedirectMap.Call(),
		asm.Return().WithSymbol("done"),
	}})
	must(t, err)
	t.Cleanup(func() { must(t, program.Close()) })
	must(t, h.Do(func() error {
		l, err := link.AttachXDP(link.XDPOptions{Program: program, Interface: h.Index, Flags: mode})
		if err == nil {
			t.Cleanup(func() { must(t, l.Close()) })
		}
		return err
	}))
	return s
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for start := time.Now(); !done(); time.Sleep(100 * time.Microsecond) {
		if time.Since(start) > 20*time.Second {
			t.Fatal("still waiting for " + what)
		}
	}
}

// packet returns a frame whose every byte depends on id and its position.
func packet(id, size int) []byte {
	p := make([]byte, size)
	for i := range p {
		p[i] = byte(id + id>>8 + i + i>>8*7)
	}
	binary.BigEndian.PutUint16(p[12:], etherExperimental)
	return p
}

func enqueue(t testing.TB, s *Socket, p []byte) {
	t.Helper()
	out := s.Next()
	if out == nil {
		t.Fatal("no frame to send in")
	}
	s.Send(copy(out, p))
}

// settle flushes until every transmit frame is back, and checks that none is
// there twice.
func settle(t testing.TB, s *Socket) {
	t.Helper()
	eventually(t, "the transmit frames", func() bool {
		must(t, s.Flush())
		return len(s.free) >= s.txFrames
	})
	for i, frame := range slices.Sorted(slices.Values(s.free)) {
		equal(t, "free transmit frame", frame, uint32(i))
	}
	equal(t, "backlog with every frame back", s.Backlog(), false)
}

// receive waits for one packet and doesn't release it.
func receive(t testing.TB, s *Socket) []byte {
	t.Helper()
	var frames [1][]byte
	eventually(t, "a packet", func() bool { return s.Receive(frames[:]) == 1 })
	return frames[0]
}

func expect(t testing.TB, s *Socket, want []byte) []byte {
	t.Helper()
	got := receive(t, s)
	if !bytes.Equal(got, want) {
		t.Fatalf("received %d bytes that differ from the %d sent", len(got), len(want))
	}
	return got
}

// audit proves that from has all its transmit frames, and that the kernel can
// deliver into each of to's receive frames exactly once before it runs dry.
func audit(t *testing.T, from, to *Socket) {
	t.Helper()
	settle(t, from)
	to.Release()
	before := to.Stats()
	seen := map[*byte]bool{}
	for i := range to.rxFrames {
		enqueue(t, from, packet(i, 60))
		settle(t, from)
		seen[&expect(t, to, packet(i, 60))[0]] = true
	}
	equal(t, "distinct receive frames", len(seen), to.rxFrames)
	inUse, _ := to.Frames()
	equal(t, "frames in use", inUse, to.rxFrames)

	enqueue(t, from, packet(0, 60))
	settle(t, from)
	eventually(t, "a drop for want of a frame", func() bool { return to.Stats().RxDropped == before.RxDropped+1 })
	equal(t, "the kernel found the fill ring empty", to.Stats().FillEmpty > before.FillEmpty, true)
	equal(t, "ready after the drop", to.Ready(), false)
	to.Release()
	inUse, _ = to.Frames()
	equal(t, "frames in use after Release", inUse, 0)
	equal(t, "bad descriptors", to.Stats().RxBadDescriptors+from.Stats().TxBadDescriptors, 0)
}
