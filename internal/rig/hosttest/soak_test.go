package hosttest

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"regexp"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
	"github.com/xdptcp/xdptcp/tcb"
)

var (
	soakTime = flag.Duration("soak.time", 2*time.Second, "how long the churn lasts")
	soakRate = flag.Int("soak.rate", 200, "connections opened each second")
)

const (
	soakLoss = 0.01
	// heapSlack allows for pools that reach a new high-water mark.
	heapSlack = 1 << 20
)

// churn opens connections in both roles and IP versions, and ends them in
// every way.
type churn struct {
	*node
	net      *lab.Routed
	running  sync.WaitGroup
	verified atomic.Int64 // connections
	bytes    atomic.Int64
	targets  []netip.AddrPort
	echo     *engine.Handler
	heard    [2]engine.Store[bool] // whether a dial has had data

	earlierDrops int // by the link, before the first connection
}

func TestSoak(t *testing.T) {
	labtest.Need(t, "nft")
	network := labtest.Routed(t, fourQueues)
	must(t, network.SetLoss(soakLoss))
	must(t, network.ToServer.ScatterQueues(fourQueues.Queues))
	_, err := network.Router.Run("nft", `add table inet count
		add chain inet count sent { type filter hook prerouting priority 0; }
		add rule inet count sent iifname router0 meta l4proto tcp counter
		add chain inet count received { type filter hook postrouting priority 0; }
		add rule inet count received oifname router0 meta l4proto tcp counter`)
	must(t, err)
	c := &churn{node: start(t, network.Server, engine.Config{CPUs: cpus(t, 2)}), net: network, echo: probingEcho(nil)}
	echo := c.echo.OnData
	c.echo.OnData = func(conn engine.Conn, data []byte) int {
		*c.heard[conn.Worker().Index()].Of(conn) = true
		return echo(conn, data)
	}
	c.echo.OnClose = c.dialEnded
	c.serve(echoPort+1, probingEcho)
	for _, ip := range network.Client.IPs() {
		ln, addr := listenKernel(t, network.Client, ip)
		c.targets = append(c.targets, addr)
		go c.acceptAll(ln)
	}

	c.earlierDrops = c.linkDrops()
	cold := currentUsage(t)
	var warm usage
	const periods = 10
	perPeriod := int(soakTime.Seconds()*float64(*soakRate)) / periods
	for period := 1; period <= periods && !t.Failed(); period++ {
		c.open(perPeriod)
		now := currentUsage(t)
		t.Logf("%3d%%: %d connections and %d MiB verified; %+v", 100*period/periods, c.verified.Load(), c.bytes.Load()>>20, now)
		if period == 2 {
			warm = now
		}
	}
	must(t, network.SetLoss(0))
	c.settle(0, "pool_used_entries", "connections")
	enginetest.Eventually(t, "all are verified", func() bool { return t.Failed() || c.verified.Load() == int64(periods*perPeriod) })
	c.running.Wait()
	for _, pool := range []string{"half_open", "orphans", "frames"} {
		c.settle(0, "pool_used_entries", pool)
	}
	c.settle(0, "pool_used_bytes")
	c.accountForFrames()
	for reason := range new(tcb.Stats).Drops() {
		if n := c.metric("drops_total", "tcp", reason); n > 0 {
			t.Logf("TCP discarded %d as %s", n, reason)
		}
	}
	end := currentUsage(t)
	t.Logf("at the end: %+v; %+v", end, c.Stats())
	// Pools fill for as long as TIME-WAIT lasts, so only a long run can be flat.
	if grown := end.HeapKiB - warm.HeapKiB; *soakTime >= 10*time.Minute && grown > heapSlack>>10 || end.Files > cold.Files {
		t.Errorf("use grew from %+v through %+v to %+v", cold, warm, end)
	}
	if s := c.Stats(); s.Retransmits == 0 || s.HandOvers == 0 {
		t.Errorf("the run met no loss or no change of queue: %+v", s)
	}
}

// probingEcho finds out about a peer whose reset was lost.
func probingEcho(*engine.Worker) *engine.Handler {
	h := enginetest.Echo(nil)
	h.Options.KeepAlive = engine.KeepAlive{Enable: true, Idle: 2 * time.Second, Interval: 2 * time.Second}
	return h
}

// dialEnded reports a dial that the kernel's side will never count. A reset is how
// some connections are meant to end, but only after their data.
func (c *churn) dialEnded(conn engine.Conn, err error) {
	if st, _ := conn.Status(); err != nil && !*c.heard[conn.Worker().Index()].Of(conn) {
		c.t.Errorf("a dial ended before any data: %v: %+v", err, st)
	}
}

func (c *churn) open(count int) {
	pace := time.NewTicker(time.Second / time.Duration(*soakRate))
	defer pace.Stop()
	for i := range count {
		<-pace.C
		version := i / 2 % len(c.targets)
		if i%2 == 0 {
			must(c.t, c.dial(rand.IntN(2), c.targets[version], c.echo))
			continue
		}
		c.running.Go(func() {
			to := netip.AddrPortFrom(c.host.IPs()[version], echoPort+1)
			c.use(c.net.Client.DialContext(c.t.Context(), "tcp", to.String()))
		})
	}
}

func (c *churn) acceptAll(ln net.Listener) {
	for {
		conn, err := ln.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		go c.use(conn, err)
	}
}

// use verifies an echo, mostly a small one, and sometimes ends with a reset.
func (c *churn) use(conn net.Conn, err error) {
	size := 1 + rand.Int64N(4<<10)
	switch kind := rand.IntN(20); {
	case err != nil:
	case kind < 2:
		size, err = 1, pingAndReset(conn)
	case kind == 2:
		size *= 32
		fallthrough
	default:
		err = enginetest.CheckEcho(conn, size)
	}
	if err != nil {
		c.t.Errorf("after %d connections: %v", c.verified.Load(), err)
	}
	c.bytes.Add(size)
	c.verified.Add(1)
}

func pingAndReset(c net.Conn) error {
	defer c.Close()
	err := errors.Join(c.SetDeadline(time.Now().Add(enginetest.Patience)), c.(*net.TCPConn).SetLinger(0), ping(c))
	if err == nil {
		_, err = io.Copy(c, enginetest.Stream(3000)) // leaves the engine with data to send
	}
	return err
}

// accountForFrames follows every frame from the router's counters to TCP's and
// back. The counters are read one after another, so it may take several tries.
func (c *churn) accountForFrames() {
	var ledger string
	defer func() { c.t.Log(ledger) }()
	enginetest.Eventually(c.t, "every frame is accounted for", func() bool {
		// The link's counter has other protocols' frames too, so it can only bound TCP's loss.
		offered, steered := c.routerCount("received"), c.metric("xdp_frames_total", "steered_tcp")
		lostOnLink := min(c.linkDrops()-c.earlierDrops, max(offered-steered, 0))
		drops := func(reason string) int { return c.metric("drops_total", reason) }
		balanced := true
		ledger = ""
		for _, row := range []struct {
			what      string
			want, got int
		}{
			{"router to XDP", offered, steered + lostOnLink},
			{"XDP to rings", c.metric("xdp_frames_total", "steered_tcp") + c.metric("xdp_frames_total", "steered_icmp"),
				c.metric("frames_received_total") + drops("rx_ring_full")},
			{"rings to TCP", c.metric("frames_received_total"), c.metric("segments_received_total") + drops("parser") + drops("hand_over_full")},
			{"rings to router", c.metric("frames_sent_total"), c.routerCount("sent") + drops("tx_device")},
			{"lost for want of a frame", 0, drops("rx_no_frame") + drops("invalid_descriptor")},
		} {
			ledger += fmt.Sprintf("\n%s: %d, accounted for: %d", row.what, row.want, row.got)
			balanced = balanced && row.want == row.got
		}
		return balanced
	})
}

func (c *churn) linkDrops() int {
	link, err := c.net.Router.Netlink.LinkByIndex(c.net.ToServer.Index)
	must(c.t, err)
	return int(link.Attrs().Statistics.TxDropped)
}

func (c *churn) routerCount(chain string) int {
	listing, err := c.net.Router.Run("nft", "list chain inet count "+chain)
	must(c.t, err)
	n, err := strconv.Atoi(regexp.MustCompile(`packets (\d+)`).FindStringSubmatch(listing)[1])
	must(c.t, err)
	return n
}

type usage struct {
	HeapKiB, ResidentKiB int64
	Files, Goroutines    int
}

func currentUsage(t testing.TB) usage {
	u := usage{HeapKiB: liveHeap() >> 10, Goroutines: runtime.NumGoroutine()}
	files, err := os.ReadDir("/proc/self/fd")
	must(t, err)
	statm, err := os.ReadFile("/proc/self/statm")
	must(t, err)
	var size, resident int64
	_, err = fmt.Sscan(string(statm), &size, &resident)
	must(t, err)
	u.Files, u.ResidentKiB = len(files), resident*int64(os.Getpagesize())>>10
	return u
}
