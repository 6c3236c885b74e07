package engine_test

import (
	"io"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/host/nic"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
	"github.com/xdptcp/xdptcp/seg"
)

// dialRig is an engine on four queues, and a kernel listener for it to dial.
type dialRig struct {
	*lab.Pair
	*engine.Engine
	t  *testing.T
	ln *net.TCPListener
}

func newDialRig(t *testing.T) *dialRig {
	t.Parallel()
	pair := labtest.Pair(t, lab.Options{Queues: 4})
	ln, err := pair.Client.Listen("tcp", netip.AddrPortFrom(pair.Client.IPv4, 0).String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { ln.Close() })
	return &dialRig{pair, enginetest.Open(t, pair.Server, engine.Config{}), t, ln.(*net.TCPListener)}
}

func (r *dialRig) remote() netip.AddrPort { return r.ln.Addr().(*net.TCPAddr).AddrPort() }

// dial has a worker connect and echo, with a handler of its own, and returns the kernel's end.
func (r *dialRig) dial(worker int) net.Conn {
	w := r.Workers()[worker%len(r.Workers())]
	_ = w.Do(func() {
		if _, err := w.Dial(r.remote(), enginetest.Echo(w), engine.DialOptions{}); err != nil {
			r.t.Error(err)
		}
	})
	_ = r.ln.SetDeadline(time.Now().Add(enginetest.Patience))
	c, err := r.ln.Accept()
	if err != nil {
		r.t.Fatal(err)
	}
	r.t.Cleanup(func() { c.Close() })
	return c
}

func syntheticRSS(table ...uint32) *nic.RSS {
	key, _ := io.ReadAll(enginetest.Stream(40))
	return nic.NewRSS(key, table, nic.NoTransform)
}

func TestLocalPortsFollowRSS(t *testing.T) {
	const dials = 100
	device := syntheticRSS(0, 1, 2, 3, 3, 2, 1, 0)
	for name, c := range map[string]struct {
		believed    *nic.RSS
		least, most uint64 // hand-overs
	}{
		"right":                  {device, 0, 0},
		"wrong":                  {syntheticRSS(1, 0, 3, 2, 2, 3, 0, 1), 3 * dials, 20 * dials},
		"leaving out one worker": {syntheticRSS(0), dials / 2, 20 * dials},
	} {
		t.Run(name, func(t *testing.T) {
			r := newDialRig(t)
			if len(r.Workers()) < 2 {
				t.Skip("needs two CPUs")
			}
			r.PretendRSS(c.believed)
			flow := seg.Flow{Src: seg.AddrFrom(r.Client.IPv4), Dst: seg.AddrFrom(r.Server.IPv4), SrcPort: r.remote().Port()}
			if err := r.Client.SetQueueByPort(func(port uint16) int { flow.DstPort = port; return device.Queue(&flow) }); err != nil {
				t.Fatal(err)
			}
			for i := range dials {
				enginetest.VerifyEcho(t, r.dial(i), 100)
			}
			if s := r.Stats(); s.HandOvers < c.least || s.HandOvers > c.most || s.Connected != dials {
				t.Errorf("want %d to %d hand-overs, got %+v", c.least, c.most, s)
			}
		})
	}
}

func TestHandlersOfPastDialsAreForgotten(t *testing.T) {
	r := newDialRig(t)
	lasting := r.dial(0)
	for range 10 {
		enginetest.VerifyEcho(t, r.dial(0), 100)
	}
	enginetest.Eventually(t, "only the handler in use is kept", func() bool { return r.UpkeepOfDials() == 1 })
	enginetest.VerifyEcho(t, lasting, 100)
}
