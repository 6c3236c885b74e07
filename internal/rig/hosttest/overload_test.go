package hosttest

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"runtime/metrics"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
	"github.com/xdptcp/xdptcp/seg"
)

func million() int {
	if testing.Short() {
		return 100_000
	}
	return 1_000_000
}

// handshakes sends the SYNs of flows from first up to end, over all queues, and
// shows onSynAck each first answer. It keeps within the rings, so none is lost.
func (p *puppet) handshakes(first, end int, onSynAck func(queue int, in *seg.Segment)) {
	const ahead = 200
	answered := make([]bool, end-first)
	for next, done := first, first; done < end; {
		for ; next < min(done+ahead, end); next++ {
			p.queue(next%len(p.sockets), p.syn(next))
		}
		p.flush()
		p.receive(func(in *seg.Segment) {
			i := int(in.Dst[15]-1)*puppetPorts + int(in.DstPort) - 1024
			if in.Flags&seg.SYN != 0 && i >= first && !answered[i-first] {
				answered[i-first], done = true, done+1
				onSynAck(i%len(p.sockets), in)
			}
		})
		p.flush()
	}
}

func TestClientsAreServedDuringAMillionUnfinishedHandshakes(t *testing.T) {
	n, p := twoWorkers(t, engine.Limits{HalfOpen: 1024})
	must(t, p.pair.Client.ScatterQueues(fourQueues.Queues))
	ignore := func(int, *seg.Segment) {}
	warmUp := million() / 10
	p.handshakes(0, warmUp, ignore)
	n.verifyEveryWay(p.pair.Client, 64<<10)
	before := liveHeap()

	flooded, served := make(chan struct{}), 0
	go func() { defer close(flooded); p.handshakes(warmUp, warmUp+million(), ignore) }()
	defer func() { <-flooded }()
	for flooding := true; flooding; served++ {
		c := n.connect(server, p.pair.Client, served%len(n.host.IPs()))
		wantAllOptions(t, c)
		must(t, ping(c))
		enginetest.VerifyEcho(t, c, 20000)
		select {
		case <-flooded:
			flooding = false
		case <-time.After(5 * time.Millisecond):
		}
	}
	grown := liveHeap() - before
	t.Logf("%d clients served; the heap grew by %d KiB", served, grown>>10)
	if grown > 2<<20 {
		t.Error("memory is not flat")
	}
	n.want(2*1024, "pool_used_entries", "half_open")
	if sent, accepted := n.metric("syn_cookies_sent_total"), n.metric("syn_cookies_accepted_total"); sent < million() || accepted < served {
		t.Errorf("%d cookies sent and %d accepted", sent, accepted)
	}
}

func wantAllOptions(t *testing.T, c net.Conn) {
	t.Helper()
	const timestamps, sack, windowScale = 1, 2, 4 // of tcpi_options
	raw, err := c.(*net.TCPConn).SyscallConn()
	must(t, err)
	var info *unix.TCPInfo
	must(t, raw.Control(func(fd uintptr) { info, err = unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO) }))
	must(t, err)
	if all := uint8(timestamps | sack | windowScale); info.Options&all != all || info.Snd_mss < 1400 {
		t.Errorf("the handshake gave options %#b and MSS %d", info.Options, info.Snd_mss)
	}
}

func scannedHeap() int64 {
	sample := []metrics.Sample{{Name: "/gc/scan/heap:bytes"}}
	metrics.Read(sample)
	return int64(sample[0].Value.Uint64())
}

// The figures include all that the engine allocates, the directories too.
func TestAMillionIdleConnectionsOnTwoWorkers(t *testing.T) {
	if testing.Short() {
		t.Skip("the fixed costs need the whole million to spread over")
	}
	pair := labtest.Pair(t, fourQueues)
	p := newPuppet(t, pair, fourQueues.Queues)
	heap, scanned := liveHeap(), scannedHeap()
	n := start(t, pair.Server, engine.Config{CPUs: cpus(t, 2)})
	var last seg.Segment
	p.handshakes(0, million(), func(queue int, in *seg.Segment) {
		last = *in
		p.queue(queue, answer(in, 0, ""))
	})
	n.settle(million(), "connections", "established")
	each, scannedEach := float64(liveHeap()-heap)/1e6, float64(scannedHeap()-scanned)/1e6
	t.Logf("%.1f bytes each, of which the garbage collector scans %.2f", each, scannedEach)
	if each > 400 || scannedEach > 1 {
		t.Error("that is too much")
	}
	for queue := range fourQueues.Queues {
		last = *p.ask(queue, answer(&last, 0, "still there"), 0, "still there")
	}
}

func TestFloodDoesNotShutOutAConnection(t *testing.T) {
	t.Run("on many queues", func(t *testing.T) { testFloodBesideAConnection(t, 8, 200) })
	t.Run("in a ring that is filling up", func(t *testing.T) { testFloodBesideAConnection(t, 1, 1600) })
}

func testFloodBesideAConnection(t *testing.T, queues, synsEach int) {
	t.Parallel()
	pair := labtest.Pair(t, lab.Options{Queues: queues})
	n, p := start(t, pair.Server, engine.Config{CPUs: cpus(t, 1)}), newPuppet(t, pair, queues)
	echo := p.ask(0, answer(p.ask(0, p.syn(0), seg.SYN, ""), 0, "one"), 0, "one")
	release := n.hold(0, func() {})
	p.send(0, answer(echo, 0, "two"))
	for i := range queues * synsEach {
		p.send(i%queues, p.syn(1+i))
	}
	n.reach(queues*synsEach, "xdp_frames_total", "steered_tcp")
	release()
	ahead := 0
	for string(p.next().Payload) != "two" {
		ahead++
	}
	if ahead > queues*synsEach/2 {
		t.Errorf("the echo waited behind %d of %d SYN-ACKs", ahead, queues*synsEach)
	}
}

func TestAFillingRingIsEmptiedFasterThanItIsAnswered(t *testing.T) {
	t.Parallel()
	const requests = 1600 // 25 batches
	pair := labtest.Pair(t, lab.Options{})
	n, p := start(t, pair.Server, engine.Config{}), newPuppet(t, pair, 1)
	var waiting []seg.Segment
	p.handshakes(0, requests, func(_ int, in *seg.Segment) { waiting = append(waiting, answer(in, 0, "ping")) })
	steered, kicks := n.metric("xdp_frames_total", "steered_tcp"), n.metric("tx_kicks_total")
	release := n.hold(0, func() {})
	for _, request := range waiting {
		p.send(0, request)
	}
	n.reach(steered+requests, "xdp_frames_total", "steered_tcp")
	release()
	n.reach(4*requests, "stream_sent_bytes_total")
	if turns := n.metric("tx_kicks_total") - kicks; turns > 15 && labtest.HasLinux(6, 17) { // when a turn became one kick
		t.Errorf("%d requests took %d turns", requests, turns)
	}
}

func TestAtTheConnectionLimit(t *testing.T) {
	t.Parallel()
	pair := labtest.Pair(t, lab.Options{})
	n := start(t, pair.Server, engine.Config{Limits: engine.Limits{Connections: 2}})
	first, x := n.connect(server, pair.Client, 0), startTransfer(t, n.connect(dialler, pair.Client, 0))
	must(t, ping(first))
	wantErrno(t, n.dial(0, netip.AddrPortFrom(pair.Client.IPv4, 1), nil), unix.ENOBUFS)
	n.want(1, "limit_hits_total", "connections")

	served := make(chan struct{})
	go func() { defer close(served); acceptMany(t, pair, 1) }()
	n.reach(1, "drops_total", "connection_limit")
	x.advance()
	n.want(1, "connections_accepted_total")
	first.Close()
	await(t, "the client that had to wait", served)
	x.finish()
}

// source sends until the peer resets the connection.
func source(*engine.Worker) *engine.Handler {
	block := make([]byte, 64<<10)
	fill := func(c engine.Conn) {
		for n := len(block); n == len(block); {
			n, _ = c.Send(block)
		}
	}
	return &engine.Handler{OnOpen: fill, OnWritable: fill}
}

func TestAtTheTimeWaitAndOrphanLimits(t *testing.T) {
	t.Parallel()
	const limit, count, hangUpPort = 5, 20, 9
	pair := labtest.Pair(t, lab.Options{})
	n := start(t, pair.Server, engine.Config{Limits: engine.Limits{TimeWait: limit, Orphans: limit}})
	x := startTransfer(t, n.connect(server, pair.Client, 0))
	n.dialMany(echoKernel(t, pair.Client), count)
	n.want(limit, "pool_used_entries", "time_wait")
	n.want(count-limit, "limit_hits_total", "time_wait")

	n.serve(hangUpPort, func(*engine.Worker) *engine.Handler {
		return &engine.Handler{OnData: func(c engine.Conn, data []byte) int { _ = c.Close(); return len(data) }}
	})
	lingering := make([]net.Conn, count)
	for i := range lingering {
		lingering[i] = dialKernel(t, pair.Client, pair.Server.IPv4, hangUpPort)
		_, err := lingering[i].Write([]byte{0})
		must(t, err)
	}
	n.settle(count-limit, "limit_hits_total", "orphans")
	n.want(limit, "pool_used_entries", "orphans")
	x.advance()
	for _, c := range lingering {
		c.Close()
	}
	n.settle(0, "pool_used_entries", "orphans")
	x.finish()
}

func TestAtTheOutOfOrderLimit(t *testing.T) {
	t.Parallel()
	const limit, lastSegment = 64 << 10, 4 << 10
	pair := labtest.Pair(t, lab.Options{})
	n, p := start(t, pair.Server, engine.Config{Limits: engine.Limits{OutOfOrder: limit}}), newPuppet(t, pair, 1)
	x := startTransfer(t, n.connect(server, pair.Client, 0))
	for i := range 200 {
		beyondAHole := answer(p.ask(0, p.syn(i), seg.SYN, ""), 0, "")
		p.send(0, beyondAHole)
		beyondAHole.Seq, beyondAHole.Payload = beyondAHole.Seq+1000, make([]byte, 1400)
		p.ask(0, beyondAHole, 0, "")
	}
	if held := n.metric("pool_used_bytes", "out_of_order"); held < limit/2 || held > limit+lastSegment || n.metric("drops_total", "reassembly_limit")+n.metric("limit_hits_total", "out_of_order") == 0 {
		t.Errorf("%d bytes are held, and the rest should be counted", held)
	}
	x.finish()
}

func TestPeersThatNeverReadStarveNobody(t *testing.T) {
	t.Parallel()
	const memory, stuck, sourcePort = 4 << 20, 100, 19
	pair := labtest.Pair(t, lab.Options{})
	n := start(t, pair.Server, engine.Config{Limits: engine.Limits{Memory: memory}})
	n.serve(sourcePort, source)
	x := startTransfer(t, n.connect(server, pair.Client, 0))
	for i := range stuck {
		if i%2 == 0 {
			dialKernel(t, pair.Client, pair.Server.IPv4, sourcePort)
			continue
		}
		// These fill the receive buffer as well.
		c := dialKernel(t, pair.Client, pair.Server.IPv4, echoPort)
		go func() { _, _ = io.Copy(c, enginetest.Stream(16<<20)) }() // until the test closes c
	}
	n.reach(memory/4, "pool_used_bytes", "memory") // enough for the sharing to have begun
	n.reach(1, "window_probes_total")
	n.verifyEveryWay(pair.Client, 1<<20)
	x.finish()
	used := n.metric("pool_used_bytes", "memory")
	t.Logf("%d KiB in use, %d connections evicted", used>>10, n.metric("limit_hits_total", "memory"))
	if used > memory {
		t.Error("that is over the limit")
	}
	// Each refusal costs its peer a timeout, so none may be refused again and again.
	if refused := n.metric("drops_total", "memory_limit"); refused > 2*stuck {
		t.Errorf("data was refused %d times", refused)
	}
}

// A reply counts as held up if it has not left by the worker's next turn. One bulk
// flow never has a whole turn's worth queued, so it takes several to try that.
func TestBulkDoesNotHoldUpSmallRequests(t *testing.T) {
	const requests, flows, sourcePort = 200, 12, 19
	pair := labtest.Pair(t, lab.Options{})
	n := open(t, pair.Server, engine.Config{})
	var bulk engine.Conn
	var queued, contended, heldUp int
	n.serve(sourcePort, func(w *engine.Worker) *engine.Handler {
		h := source(w)
		h.OnOpen = func(c engine.Conn) { bulk = c; h.OnWritable(c) }
		return h
	})
	unsent := func(c engine.Conn) int { s, _ := c.Status(); return s.Unsent }
	n.serve(echoPort, func(w *engine.Worker) *engine.Handler {
		return &engine.Handler{OnData: func(c engine.Conn, data []byte) int {
			contended += min(unsent(bulk), 1)
			queued++
			this := queued
			w.NewTimer(func() {
				if queued-unsent(c) < this {
					heldUp++
				}
			}).Reset(0)
			_, _ = c.Send(data) // ping checks
			return len(data)
		}}
	})
	for range flows {
		go func(c net.Conn) { _, _ = io.Copy(io.Discard, c) }(dialKernel(t, pair.Client, pair.Server.IPv4, sourcePort))
	}
	n.reach(64<<20, "stream_sent_bytes_total")
	c := n.connect(server, pair.Client, 0)
	for range requests {
		must(t, ping(c))
	}
	n.on(0, func(*engine.Worker) {
		if heldUp > 0 || contended < requests/2 {
			t.Errorf("of %d replies, %d met waiting bulk data and %d were held up", requests, contended, heldUp)
		}
	})
}

func TestLocalPortsRunOut(t *testing.T) {
	t.Parallel()
	const ports = 64
	pair := labtest.Pair(t, fourQueues)
	must(t, pair.Server.Sysctl("net.ipv4.ip_local_reserved_ports", "1024-65471"))
	n := start(t, pair.Server, engine.Config{CPUs: cpus(t, 2)})
	ln, addr := listenKernel(t, pair.Client, pair.Client.IPv4)
	var conns []net.Conn
	for i := range ports {
		must(t, n.dial(i%2, addr, enginetest.Echo(nil)))
		conns = append(conns, accept(t, ln))
	}
	for worker := range 2 {
		if err := n.dial(worker, addr, nil); !errors.Is(err, unix.EADDRNOTAVAIL) || !strings.Contains(err.Error(), "ip_local_port_range") {
			t.Errorf("got %v, want the cause and the cure", err)
		}
	}
	n.want(2, "limit_hits_total", "local_ports")
	enginetest.VerifyEcho(t, n.connect(dialler, pair.Client, 0), 1000) // another destination has its own

	for _, c := range conns {
		enginetest.VerifyEcho(t, c, 1000)
	}
	n.settle(0, "pool_used_entries", "connections")
	n.dialMany(echoKernel(t, pair.Client), ports)
	for i := range ports {
		must(t, n.dial(i%2, addr, enginetest.Echo(nil)))
		must(t, ping(accept(t, ln)))
	}
}
