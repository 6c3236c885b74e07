package hosttest

import (
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
	"github.com/xdptcp/xdptcp/seg"
)

// twoWorkers returns an engine whose workers have the even and the odd queues.
func twoWorkers(t *testing.T, limits engine.Limits) (*node, *puppet) {
	pair := labtest.Pair(t, fourQueues)
	return start(t, pair.Server, engine.Config{CPUs: cpus(t, 2), Limits: limits}), newPuppet(t, pair, fourQueues.Queues)
}

func TestHalfOpenAcrossQueues(t *testing.T) {
	t.Parallel()
	n, p := twoWorkers(t, engine.Limits{})
	first := p.ask(0, p.syn(0), seg.SYN, "")
	if again := p.ask(1, p.syn(0), seg.SYN, ""); again.Seq != first.Seq {
		t.Errorf("a repeated SYN on another queue got ISS %d after %d", again.Seq, first.Seq)
	}
	n.want(1, "pool_used_entries", "half_open")
	p.ask(3, answer(first, 0, "hello"), 0, "hello")
	n.want(1, "connections_accepted_total", "0")
	n.want(2, "hand_overs_total")

	reset := answer(p.ask(1, p.syn(1), seg.SYN, ""), seg.RST, "")
	p.send(2, reset)
	n.settle(0, "pool_used_entries", "half_open")
}

func TestCookieReturnsOnAnotherQueue(t *testing.T) {
	t.Parallel()
	n, p := twoWorkers(t, engine.Limits{HalfOpen: 1})
	p.ask(0, p.syn(0), seg.SYN, "")
	cookie := p.ask(0, p.syn(1), seg.SYN, "")
	p.ask(1, answer(cookie, 0, "hello"), 0, "hello")
	n.want(1, "syn_cookies_accepted_total")
}

func TestDataOvertakesItsCookie(t *testing.T) {
	t.Parallel()
	n, p := twoWorkers(t, engine.Limits{HalfOpen: 1})
	p.ask(0, p.syn(0), seg.SYN, "")
	syn := p.syn(1)
	syn.Options |= seg.OptTimestamps
	cookie := p.ask(0, syn, seg.SYN, "")
	first := answer(cookie, 0, "one")
	first.Options, first.TSEcr = seg.OptTimestamps, cookie.TSVal
	second := first
	second.Seq += 3
	p.send(1, second)
	n.settle(1, "drops_total", "no_connection")
	n.want(0, "resets_sent_total")

	second.TSEcr -= 10000 // as from a connection that ended ten seconds ago
	p.ask(1, second, seg.RST, "")
	p.ask(0, first, 0, "one")
}

// Workers that were held up find a SYN and its repetition at the same moment.
func TestOneSynOnTwoQueuesMakesOneHandshake(t *testing.T) {
	const rounds, flows = 100, 100
	n, p := twoWorkers(t, engine.Limits{})
	for round := range rounds {
		for i := range 2 * flows {
			p.queue(i%2, p.syn(round*flows+i/2))
		}
		together(n, p.flush)
		n.reach(2*flows*(round+1), "segments_received_total")
	}
	n.want(rounds*flows, "pool_used_entries", "half_open")
}

// together runs f while both workers are held, and lets them go at one instant.
func together(n *node, f func()) {
	var arrived atomic.Int32
	meet := func() {
		for arrived.Add(1); arrived.Load() < 2; {
		}
	}
	releases := []func(){n.hold(0, meet), n.hold(1, meet)}
	f()
	for _, release := range releases {
		release()
	}
}

func TestTimeWaitAcrossQueues(t *testing.T) {
	t.Parallel()
	pair := labtest.Pair(t, fourQueues)
	n := open(t, pair.Server, engine.Config{CPUs: cpus(t, 2)})
	n.serve(echoPort, func(*engine.Worker) *engine.Handler {
		return &engine.Handler{OnOpen: func(c engine.Conn) { _ = c.Close() }}
	})
	p := newPuppet(t, pair, fourQueues.Queues)
	fin := answer(p.ask(0, answer(p.ask(0, p.syn(0), seg.SYN, ""), 0, ""), seg.FIN, ""), seg.FIN, "")
	last := p.ask(1, fin, 0, "")
	n.settle(1, "pool_used_entries", "time_wait")
	if again := p.ask(3, fin, 0, ""); again.Ack != last.Ack {
		t.Errorf("a repeated FIN got %v after %v", again, last)
	}

	syn := p.syn(0)
	syn.Seq += 100000
	if reopened := p.ask(1, syn, seg.SYN, ""); !reopened.Seq.After(last.Seq) {
		t.Errorf("the new ISS %d is not beyond %d", reopened.Seq, last.Seq)
	}
	n.want(0, "pool_used_entries", "time_wait")
	n.want(0, "resets_sent_total")
}

func TestStrayIsResetOnce(t *testing.T) {
	t.Parallel()
	n, p := twoWorkers(t, engine.Limits{})
	stray := p.syn(0)
	stray.Flags, stray.Options = seg.ACK, 0
	for queue := range fourQueues.Queues {
		p.ask(queue, stray, seg.RST, "")
	}
	n.want(fourQueues.Queues, "resets_sent_total")
	n.want(0, "hand_overs_total")
}

func TestICMPAcrossQueues(t *testing.T) {
	t.Parallel()
	for _, r := range roles {
		network := labtest.Routed(t, fourQueues)
		n := start(t, network.Server, engine.Config{CPUs: cpus(t, 2)})
		for version := range network.Server.IPs() {
			// The connection belongs to the worker numbered like its version.
			must(t, network.SetMTU(0))
			must(t, network.ToServer.SetQueue(version))
			c := n.connect(r, network.Client, version)
			must(t, ping(c))
			must(t, network.ToServer.SetQueue(version+1))
			must(t, network.SetMTU(1300))
			enginetest.VerifyEcho(t, c, 1<<20)
			if worker := strconv.Itoa(version); n.metric("icmp_errors_total", worker) == 0 {
				t.Errorf("%s: no ICMP error reached worker %s", r, worker)
			}
		}
	}
}
