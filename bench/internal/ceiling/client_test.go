package ceiling

import (
	"errors"
	"fmt"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
	"github.com/xdptcp/xdptcp/ring"
	"github.com/xdptcp/xdptcp/seg"
)

// client is the responder's mirror image on AF_XDP, as stateless as it is.
type client struct {
	*ring.Socket
	first seg.Segment
}

func newClient(t testing.TB, pair *lab.Pair, server netip.AddrPort) *client {
	t.Helper()
	var p port
	t.Cleanup(func() { must(t, p.close()) })
	local := netip.AddrPortFrom(pair.Client.IPv4, 5000)
	must(t, pair.Client.Do(func() error {
		link, err := pair.Client.Netlink.LinkByIndex(pair.Client.Index)
		if err != nil {
			return err
		}
		return p.open(link.Attrs(), local)
	}))
	return &client{Socket: p.sockets[0], first: seg.Segment{
		Flow:   seg.Flow{Src: seg.AddrFrom(local.Addr()), SrcPort: local.Port(), Dst: seg.AddrFrom(server.Addr()), DstPort: server.Port()},
		SrcMAC: seg.MAC(pair.Client.MAC), DstMAC: seg.MAC(pair.Server.MAC),
		Ack: iss + 1, Flags: seg.ACK, Options: seg.OptTimestamps, TTL: ttl, Payload: []byte(keepRequest),
	}}
}

// exchange keeps depth requests in flight until total are answered. Every reply
// must pass the strict checksum.
func (c *client) exchange(depth, total int) error {
	var frames [batch][]byte
	var s seg.Segment
	sent, answered := 0, 0
	for deadline, turns := time.Now().Add(30*time.Second), 0; answered < total; turns++ {
		for _, frame := range frames[:c.Receive(frames[:])] {
			if drop := seg.Parse(frame, &s, seg.Strict); drop != seg.OK {
				return fmt.Errorf("reply refused: %v", drop)
			}
			if s.Flags&seg.PSH != 0 {
				answered++
			}
		}
		c.Release()
		for ; sent < min(total, answered+depth); sent++ {
			frame := c.Next()
			if frame == nil {
				break
			}
			c.Send(seg.Build(frame, &c.first))
		}
		if err := c.Flush(); err != nil {
			return err
		}
		if turns%4096 == 0 && time.Now().After(deadline) {
			return errors.New("replies were lost")
		}
	}
	return nil
}

func TestAFXDPClientAndNoAllocation(t *testing.T) {
	pair := labtest.Pair(t, lab.Options{})
	addr := netip.AddrPortFrom(pair.Server.IPv4, 80)
	stop := start(t, pair.Server, Config{Addr: addr, CPU: -1, Reply: []byte(okReply)})
	c := newClient(t, pair, addr)
	const requests = 2000
	// The count covers the whole process, so it is averaged over the requests to
	// leave out what the runtime does meanwhile.
	allocs := testing.AllocsPerRun(1, func() { must(t, c.exchange(128, requests)) })
	if allocs > requests/100 {
		t.Errorf("%v allocations in %d requests", allocs, requests)
	}
	if got := stop().Requests; got != 2*requests {
		t.Errorf("answered %d requests, want %d", got, 2*requests)
	}
}

// BenchmarkRequests gives the time per request with each side on its own CPU.
func BenchmarkRequests(b *testing.B) {
	var allowed unix.CPUSet
	must(b, unix.SchedGetaffinity(0, &allowed))
	if !allowed.IsSet(0) || !allowed.IsSet(1) {
		b.Skip("needs CPUs 0 and 1")
	}
	for _, c := range []struct{ depth, reply int }{{1, len(okReply)}, {128, len(okReply)}, {128, 1448}} {
		b.Run(fmt.Sprintf("depth=%d/reply=%d", c.depth, c.reply), func(b *testing.B) {
			pair := labtest.Pair(b, lab.Options{})
			addr := netip.AddrPortFrom(pair.Server.IPv4, 80)
			start(b, pair.Server, Config{Addr: addr, CPU: 0, Reply: make([]byte, c.reply)})
			client := newClient(b, pair, addr)
			unpin, err := pin(1)
			must(b, err)
			defer func() { must(b, unpin()) }()
			b.ResetTimer()
			must(b, client.exchange(c.depth, b.N))
			b.StopTimer()
		})
	}
}
