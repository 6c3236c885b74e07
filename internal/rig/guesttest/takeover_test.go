package guesttest

import (
	"slices"
	"strings"
	"testing"

	"github.com/xdptcp/xdptcp/internal/rig/lab"
)

// takeOver replaces the server once for each set of flags, under load, and returns the last.
func takeOver(t *testing.T, p *lab.Pair, server *process, flags ...string) *process {
	t.Helper()
	l := startLoad(t, p)
	for _, f := range flags {
		next := succeed(t, p, server, f)
		server.wantExit(0)
		_, said, _ := strings.Cut(server.log.String(), `msg="taken over"`)
		l.survives("the takeover by" + strings.TrimRight(said, "\n"))
		server = next
	}
	l.stop()
	verifyFlows(t, p)
	return server
}

// succeed tries again if the server gives a successor up, as it must when the emulator
// leaves that without a processor for seconds. The load has to survive this too.
func succeed(t *testing.T, p *lab.Pair, server *process, flags string) *process {
	t.Helper()
	const tookOver, tooSlow, tries = `msg="took over"`, "got no further", 3
	args := server.Cmd.Args[1:]
	same := args[:slices.IndexFunc(args, func(arg string) bool { return arg == "--takeover" || arg == "--iface" })]
	for try := 1; ; try++ {
		next := node(t, p.Server, "%s --takeover %s", strings.Join(same, " "), flags).start()
		next.await("it takes over or ends", func() bool { return next.ended() || strings.Contains(next.log.String(), tookOver) })
		if try == tries || strings.Contains(next.log.String(), tookOver) {
			next.awaitLog(tookOver)
			return next
		}
		server.await("the server says that its successor was too slow", func() bool { return strings.Count(server.log.String(), tooSlow) >= try })
		t.Logf("try %d was given up", try)
	}
}

func carrierChanges(t *testing.T, h *lab.Host) string {
	t.Helper()
	_, rest, found := strings.Cut(run(t, h.Namespace, "ip -json -stats -stats link show %s", h.Interface), `"carrier_changes":`)
	if !found {
		t.Fatal("ip does not count changes of the carrier")
	}
	return rest[:strings.IndexAny(rest, ",}")]
}

// On the old kernel the successor binds the queues anew.
func TestTakeover(t *testing.T) {
	long(t)
	each(t, func(t *testing.T, m model) {
		p := pair(t, m)
		server := serve(t, p.Server)
		before := carrierChanges(t, p.Server)
		server = takeOver(t, p, server, "--cpus 0", "")
		if after := carrierChanges(t, p.Server); after != before {
			t.Errorf("the carrier had changed %s times, and now %s", before, after)
		}
		if oldKernel(t) { // where frames are dropped for want of a socket
			server.stop()
			return
		}
		server.wantSound(bestMode(t, m))
		server.stop()
	}, igb, virtioIOMMU)
}

func TestTakeoverOfAProxy(t *testing.T) {
	long(t)
	needZeroCopy(t)
	each(t, func(t *testing.T, m model) {
		p := pair(t, m)
		server := takeOver(t, p, relay(t, p), "", "--cpus 0", "")
		server.wantSound(bestMode(t, m))
		server.stop()
	}, igb, virtioIOMMU)
}

func TestTakeoverOfABond(t *testing.T) {
	long(t)
	n := newNetwork(t)
	first, second := n.cable(virtioIOMMU), n.cable(virtioIOMMU)
	p := n.hosts(n.bond("active-backup", first, second), 0)
	server := takeOver(t, p, serve(t, p.Server), "")
	l := startLoad(t, p)
	first.unplug()
	l.survives("the first member's failure")
	l.stop()
	server.stop()
}

// On the old kernel the device below has a program too.
func TestTakeoverOfAVLAN(t *testing.T) {
	long(t)
	n := newNetwork(t)
	p := n.hosts(n.vlan(n.cable(virtioPlain).name, 7), 7)
	server := takeOver(t, p, serve(t, p.Server), "")
	verifyEcho(t, p, 256<<10)
	server.stop()
}
