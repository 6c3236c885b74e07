package hosttest

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/host"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

// lanes is how many connections are open at once.
const lanes = 32

// acceptMany has the peer's kernel make count connections, each with an echo.
func acceptMany(t *testing.T, pair *lab.Pair, count int) {
	var running sync.WaitGroup
	for lane := range lanes {
		to := netip.AddrPortFrom(pair.Server.IPs()[lane%len(pair.Server.IPs())], echoPort).String()
		running.Go(func() {
			err := pair.Client.Do(func() error {
				for i := lane; i < count; i += lanes {
					c, err := net.DialTimeout("tcp", to, enginetest.Patience)
					if err == nil {
						err = echoOnce(c)
					}
					if err != nil {
						return fmt.Errorf("connection %d: %w", i, err)
					}
				}
				return nil
			})
			if err != nil {
				t.Error(err)
			}
		})
	}
	running.Wait()
}

func echoOnce(c net.Conn) error {
	defer c.Close()
	if err := c.SetDeadline(time.Now().Add(enginetest.Patience)); err != nil {
		return err
	}
	return ping(c)
}

// echoKernel has the peer's kernel echo on each of its addresses.
func echoKernel(t *testing.T, peer *lab.Host) (addrs []netip.AddrPort) {
	for _, ip := range peer.IPs() {
		ln, addr := listenKernel(t, peer, ip)
		addrs = append(addrs, addr)
		go func() {
			for c, err := ln.Accept(); err == nil; c, err = ln.Accept() {
				go func() {
					defer c.Close()
					_, _ = io.CopyBuffer(struct{ io.Writer }{c}, struct{ io.Reader }{c}, make([]byte, 256)) // the other end checks
				}()
			}
		}()
	}
	return addrs
}

// dialMany has the workers make count connections between them, each with an echo.
func (n *node) dialMany(to []netip.AddrPort, count int) {
	workers, ended := len(n.Workers()), make(chan error, count)
	for i := range workers {
		n.on(i, func(w *engine.Worker) {
			d := &echoDialler{worker: w, to: to, left: (count + i) / workers, ended: ended}
			d.handler = engine.Handler{OnData: d.check, OnClose: d.closed}
			for range lanes / workers {
				d.dial()
			}
		})
	}
	for range count {
		must(n.t, await(n.t, "a dialled connection", ended))
	}
}

type echoDialler struct {
	worker  *engine.Worker
	handler engine.Handler
	to      []netip.AddrPort
	left    int
	echoed  engine.Store[bool]
	ended   chan<- error
}

func (d *echoDialler) dial() {
	if d.left == 0 {
		return
	}
	d.left--
	c, err := d.worker.Dial(d.to[d.left%len(d.to)], &d.handler, engine.DialOptions{})
	if err != nil {
		d.ended <- err
		return
	}
	_, _ = c.Send([]byte(c.LocalAddr().String())) // closed reports a missing echo
}

func (d *echoDialler) check(c engine.Conn, data []byte) int {
	*d.echoed.Of(c) = bytes.Equal(data, []byte(c.LocalAddr().String()))
	_ = c.CloseWrite()
	return len(data)
}

func (d *echoDialler) closed(c engine.Conn, err error) {
	if err == nil && !*d.echoed.Of(c) {
		err = fmt.Errorf("%v got no echo, or a wrong one", c.LocalAddr())
	}
	d.ended <- err
	d.dial()
}

// wantEachSynOnce checks that nothing was lost, and that no handshake needed a
// second try.
func (n *node) wantEachSynOnce(peer *lab.Host) {
	n.t.Helper()
	n.want(0, "handshakes_failed_total")
	n.want(0, "drops_total", "xdp")
	n.want(0, "drops_total", "ring")
	n.want(0, "retransmits_total", "handshake")
	if repeated := kernelCounter(n.t, peer, "TCPSynRetrans"); repeated != 0 {
		n.t.Errorf("the peer repeated %d SYNs and SYN-ACKs", repeated)
	}
}

func TestTenThousandEachWayOnFourQueues(t *testing.T) {
	count := 10000
	if testing.Short() {
		count = 1000
	}
	for name, scatter := range map[string]bool{"a queue for each flow": false, "a queue for each packet": true} {
		t.Run(name, func(t *testing.T) {
			pair := labtest.Pair(t, fourQueues)
			if scatter {
				must(t, pair.Client.ScatterQueues(fourQueues.Queues))
			}
			n := start(t, pair.Server, engine.Config{CPUs: cpus(t, 2)})
			acceptMany(t, pair, count)
			n.settle(0, "pool_used_entries", "connections")
			if handOvers := n.metric("hand_overs_total"); scatter && handOvers < count/2 {
				t.Errorf("%d hand-overs: the flows did not change queue", handOvers)
			}
			n.dialMany(echoKernel(t, pair.Client), count)
			n.want(count, "connections_accepted_total")
			n.want(count, "connections_dialed_total")
			for _, worker := range []string{"0", "1"} {
				if got := n.metric("connections_accepted_total", worker); got < count/4 {
					t.Errorf("worker %s accepted only %d", worker, got)
				}
			}
			n.wantEachSynOnce(pair.Client)
			if !scatter { // otherwise an ACK can come after its connection has ended
				n.wantResetsOnlyForRepeats(pair.Client)
			}
			t.Logf("%+v", n.Stats())
		})
	}
}

func TestEveryQueueWithAnyNumberOfWorkers(t *testing.T) {
	t.Parallel()
	allowed, err := host.AllowedCPUs()
	must(t, err)
	for _, queues := range []int{1, 2, 3, 5} {
		for given := 1; given <= min(len(allowed), 4); given++ {
			t.Run(fmt.Sprintf("%d queues, %d CPUs", queues, given), func(t *testing.T) {
				pair := labtest.Pair(t, lab.Options{Queues: queues})
				n := start(t, pair.Server, engine.Config{CPUs: allowed[:given]})
				if got := len(n.Workers()); got != min(given, queues) {
					t.Errorf("%d workers", got)
				}
				for queue := range queues {
					must(t, pair.Client.SetQueue(queue))
					n.verifyEveryWay(pair.Client, 10000)
				}
				must(t, pair.Client.ScatterQueues(queues))
				n.verifyEveryWay(pair.Client, 256<<10)
				n.want(0, "drops_total", "no_socket")
			})
		}
	}
}

func TestQueueAddedLaterIsServed(t *testing.T) {
	t.Parallel()
	labtest.Need(t, "ethtool")
	pair := labtest.Pair(t, lab.Options{Queues: 2})
	setQueues := func(h *lab.Host, kind string, count int) {
		_, err := h.Run("ethtool", "-L", h.Interface, kind, strconv.Itoa(count))
		must(t, err)
	}
	setQueues(pair.Client, "tx", 1)
	setQueues(pair.Server, "rx", 1)
	n := start(t, pair.Server, engine.Config{})
	c := n.connect(server, pair.Client, 0)
	setQueues(pair.Server, "rx", 2)
	setQueues(pair.Client, "tx", 2)
	must(t, pair.Client.SetQueue(1))
	must(t, ping(c))
	n.verifyEveryWay(pair.Client, 64<<10)
	must(t, n.Ready())
}

func TestWorkersArePinnedToTheDefaultCPUs(t *testing.T) {
	t.Parallel()
	allowed, err := host.AllowedCPUs()
	must(t, err)
	n := start(t, labtest.Pair(t, fourQueues).Server, engine.Config{})
	var pinned []int
	for i := range n.Workers() {
		var set unix.CPUSet
		n.on(i, func(*engine.Worker) { err = unix.SchedGetaffinity(0, &set) })
		must(t, err)
		pinned = append(pinned, slices.DeleteFunc(slices.Clone(allowed), func(cpu int) bool { return !set.IsSet(cpu) })...)
	}
	if want := allowed[:min(len(allowed), fourQueues.Queues)]; !slices.Equal(pinned, want) {
		t.Errorf("the workers may run on %v, want %v", pinned, want)
	}
}

func TestBusyPollNeverSleeps(t *testing.T) {
	pair := wire(t, lab.Options{Queues: 2})
	n := start(t, pair.Server, engine.Config{CPUs: cpus(t, 1), BusyPoll: true})
	n.verifyEveryWay(pair.Client, 256<<10)
	var thread int
	n.on(0, func(*engine.Worker) { thread = unix.Gettid() })
	for range 50 {
		call, err := os.ReadFile(fmt.Sprintf("/proc/self/task/%d/syscall", thread))
		must(t, err)
		if bytes.HasPrefix(call, []byte(strconv.Itoa(unix.SYS_PPOLL)+" ")) {
			t.Fatal("the idle worker is asleep")
		}
		time.Sleep(time.Millisecond)
	}
}
