package interop

import (
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
	"github.com/xdptcp/xdptcp/proxy"
)

// distant is a client at the far end of a relay, and three servers that answer a
// number with so many octets.
type distant struct {
	*lab.Relayed
	engine               *engine.Engine
	ours, proxied, linux netip.AddrPort
}

func newDistant(t testing.TB, a engine.Congestion, cpus ...int) *distant {
	t.Helper()
	r := labtest.Relayed(t)
	d := &distant{Relayed: r, engine: enginetest.Open(t, r.Server, engine.Config{CPUs: cpus})}
	s, err := d.engine.Serve("tcp", ":0", func(*engine.Worker) *engine.Handler { return answering(a) })
	must(t, err)
	d.ours, d.proxied = netip.AddrPortFrom(r.Server.IPv4, s.Addr().Port()), netip.AddrPortFrom(r.Server.IPv4, 80)
	d.linux = netip.AddrPortFrom(r.Server.IPv4, kernelServe(t, r.Server, a, answer))
	cfg, err := proxy.Parse("proxy.toml", fmt.Appendf(nil, `version = 1
		frontend.far = {listen = [":80"], pool = "near", congestion = %q}
		pool.near = {backends = ["127.0.0.1:%d"], check = {type = "none"}}`, a, kernelServe(t, r.Server, engine.CUBIC, answer)))
	must(t, err)
	p, err := proxy.Start(d.engine, cfg, proxy.Options{})
	must(t, err)
	t.Cleanup(func() { p.Close() })
	return d
}

func answering(a engine.Congestion) *engine.Handler {
	var owed engine.Store[int]
	pay := func(c engine.Conn) {
		for left := owed.Of(c); *left > 0; {
			part := zeros[:min(*left, len(zeros))]
			n, _ := c.Send(part)
			if *left -= n; n < len(part) {
				return
			}
		}
	}
	return &engine.Handler{
		Options: engine.Options{Congestion: a},
		OnData: func(c engine.Conn, request []byte) int {
			*owed.Of(c) = int(binary.BigEndian.Uint32(request))
			pay(c)
			return len(request)
		},
		OnWritable: pay,
	}
}

func answer(c net.Conn) {
	var size uint32
	for binary.Read(c, binary.BigEndian, &size) == nil {
		for left := int(size); left > 0; left -= len(zeros) {
			if _, err := c.Write(zeros[:min(left, len(zeros))]); err != nil {
				return
			}
		}
	}
}

// fetch returns the time from a request to the last octet of its answer.
func fetch(c net.Conn, size int) (time.Duration, error) {
	began := time.Now()
	_ = c.SetDeadline(began.Add(enginetest.Patience))
	if err := binary.Write(c, binary.BigEndian, uint32(size)); err != nil {
		return 0, err
	}
	_, err := io.CopyN(io.Discard, c, int64(size))
	return time.Since(began), err
}

func hangUp(c net.Conn) {
	_ = c.(*net.TCPConn).SetLinger(0)
	c.Close()
}

func TestEveryAlgorithmServesADistantClient(t *testing.T) {
	const size, rtt = 300_000, 20 * time.Millisecond
	for _, a := range []engine.Congestion{engine.CUBIC, engine.BBR, engine.Reno} {
		t.Run(a.String(), func(t *testing.T) {
			t.Parallel()
			d := newDistant(t, a)
			for _, server := range []netip.AddrPort{d.ours, d.proxied} {
				d.SetWAN(lab.WAN{RTT: rtt, Rate: 30e6, Queue: 75_000, Loss: 0.02, Reorder: 0.02, LateBy: rtt / 4, ACKSlot: time.Millisecond})
				c, err := kernelDial(d.Client, server)
				must(t, err)
				took, err := fetch(c, size)
				must(t, err)
				hangUp(c)
				if st := d.Stats(); took < 5*rtt || st.Dropped == 0 || st.Repeated < st.Dropped {
					t.Errorf("%v: the path was too kind: it took %v, with %+v", server, took, st)
				}
			}
		})
	}
}
