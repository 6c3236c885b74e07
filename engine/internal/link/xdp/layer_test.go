package xdp

import (
	"log/slog"
	"net/netip"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// bench is a layer that has not been started, with one worker that the test turns
// by hand and that listens on port 7.
type bench struct {
	*Layer
	*lab.Pair
	t      *testing.T
	stack  *tcb.Stack
	inputs []link.Input
}

type ignoring struct{}

func (ignoring) Deliver(_ tcb.Handle, _ tcb.Tag, data []byte) int { return len(data) }
func (ignoring) Notify(tcb.Handle, tcb.Tag, tcb.Event, error)     {}

func newBench(t *testing.T) *bench {
	t.Parallel()
	b := &bench{t: t, Pair: labtest.Pair(t, lab.Options{})}
	must(t, b.Server.Do(func() (err error) {
		b.Layer, err = Open(Config{Interfaces: []string{b.Server.Interface}}, link.Owner{Log: slog.New(slog.NewTextHandler(t.Output(), nil))})
		return err
	}))
	t.Cleanup(b.Layer.Close)
	local := netip.AddrPortFrom(b.Server.IPv4, 7)
	listener, err := b.Reserve(local, link.DualStack)
	must(t, err)
	must(t, listener.Steer())
	b.inputs, b.stack = b.ports[0].Refresh(), tcb.New(0, ignoring{}, b.ports[0], tcb.Config{})
	must(t, b.stack.Listen(tcb.Passive{Local: local}))
	return b
}

func (b *bench) socket() *socket { return b.devices[0].members[0].sockets[0] }

func (b *bench) turn() {
	frames, in := make([][]byte, 64), b.inputs[0]
	for _, frame := range frames[:in.Receive(frames)] {
		var s seg.Segment
		if seg.Parse(frame, &s, in.Checksums) == seg.OK {
			b.stack.Input(0, &s)
		}
	}
	in.Release()
	b.ports[0].Transmit(b.stack, nil)
}

// The rings finish checksums in software, as the device would.
func TestChecksumsLeftToTheDevice(t *testing.T) {
	b := newBench(t)
	b.socket().mode.TxChecksum = true
	dialled := make(chan error, 1)
	go func() {
		c, err := b.Client.Dial("tcp", netip.AddrPortFrom(b.Server.IPv4, 7).String())
		if dialled <- err; err == nil {
			c.Close()
		}
	}()
	for end := time.Now().Add(time.Minute); len(dialled) == 0 && time.Now().Before(end); time.Sleep(time.Millisecond) {
		b.turn()
	}
	counters, err := b.Client.TCPCounters()
	if err != nil || len(dialled) == 0 || counters["InCsumErrors"] != 0 {
		t.Fatalf("the peer found %d wrong checksums: %v", counters["InCsumErrors"], err)
	}
	must(t, <-dialled)
}
