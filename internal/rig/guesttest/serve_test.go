package guesttest

import (
	"encoding/json"
	"fmt"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/bench"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
)

// The server runs serve throughout, and the client first the proxy and then bench.
func TestCommandsWithDefaultSettings(t *testing.T) {
	each(t, func(t *testing.T, m model) {
		p, best := pair(t, m), bestMode(t, m)
		wantDoctor(t, p.Server, best)
		server := serve(t, p.Server)
		wantCarrier(t, p.Server)
		// In chunks of 2 KiB, igb takes no frame over 1,024 bytes, not even the kernel's.
		verifyEcho(t, p, 1000)
		ping(t, p, "1400")
		verifyEcho(t, p, 256<<10)
		verifyFlows(t, p)

		proxy := node(t, p.Client, "proxy --listen :7 --backend %s --backend %s", at(p.Server.IPv4, echoPort), at(p.Server.IPv6, echoPort)).ready()
		verifyEcho(t, &lab.Pair{Server: p.Client, Client: p.Server}, 128<<10)
		proxy.wantSound(best)
		proxy.Kill()

		verifyBench(t, p, best)
		wantDoctor(t, p.Server, best)
		server.awaitIdle()
		server.wantSound(best)
		server.stop()
	}, igb, virtioIOMMU)
}

// wantCarrier is for the moment when an engine has started, which bounces igb's link.
func wantCarrier(t *testing.T, h *lab.Host) {
	t.Helper()
	link, err := h.Netlink.LinkByName(h.Interface)
	must(t, err)
	if link.Attrs().RawFlags&unix.IFF_RUNNING == 0 {
		t.Error("the engine has started before the carrier is back")
	}
}

func verifyBench(t *testing.T, p *lab.Pair, want mode) {
	t.Helper()
	// An earlier engine's end bounces the link too, and Open waits only for a carrier that it took.
	eventually(t, "the link is back", func() bool {
		const up = unix.IFF_LOWER_UP | unix.IFF_RUNNING
		link, err := p.Client.Netlink.LinkByName(p.Client.Interface)
		return err == nil && link.Attrs().RawFlags&up == up && (link.Attrs().Xdp == nil || !link.Attrs().Xdp.Attached)
	})
	generator := command(t, p.Client.Namespace, "bench rr --iface %s --target %s --echo-size 1400 --connections 4 --rate 50 --duration 2s "+
		"--timeout 1m --json --log-level info", p.Client.Interface, at(p.Server.IPv4, echoPort)).start()
	generator.awaitLog("attached")
	wantCarrier(t, p.Client)
	var result bench.Result
	must(t, json.Unmarshal([]byte(generator.wantExit(0)), &result))
	wantText(t, "the log of bench", generator.log.String(), fmt.Sprintf("xdp_mode=%s zero_copy=%t", want.xdp, want.zeroCopy))
	if result.Requests == 0 || result.Errors > 0 {
		t.Errorf("bench made %d requests, with the errors %v", result.Requests, result.ErrorsByCause)
	}
	t.Logf("bench: %d requests, %d retransmissions, p50 %.3f s, p99 %.3f s", result.Requests, result.Retransmissions, result.Latency.P50, result.Latency.P99)
}

func TestBusyPolling(t *testing.T) {
	long(t)
	each(t, func(t *testing.T, m model) {
		p := pair(t, m)
		server := serve(t, p.Server, "--busy-poll --cpus 1") // the other CPU is the client's
		verifyFlows(t, p)
		server.wantSound(bestMode(t, m)).want(1, "info", "busy_poll=true")
		server.stop()
	}, igb, virtioIOMMU)
}

// Attaching adds two queues, which can receive but not send, and detaching takes them away.
func TestVirtioWithSpareQueuesRestarts(t *testing.T) {
	long(t)
	for _, queues := range []int{2, 1} {
		t.Run(fmt.Sprint("combined ", queues), func(t *testing.T) {
			p := pair(t, virtioIOMMU)
			run(t, p.Server.Namespace, "ethtool -L nic0 combined %d", queues)
			for _, end := range []func(*process){(*process).stop, (*process).Kill, (*process).stop} {
				server := serve(t, p.Server)
				wantText(t, "the log", server.log.String(), fmt.Sprint("queues=", queues+2))
				verifyFlows(t, p)
				server.wantSound(bestMode(t, virtioIOMMU))
				end(server)
			}
			ping(t, p, "1472")
		})
	}
}

func TestIgbWithALargeRingAndAQueueAddedLater(t *testing.T) {
	long(t)
	needZeroCopy(t)
	p := pair(t, igb)
	run(t, p.Server.Namespace, "ethtool -G nic0 rx 4096")
	run(t, p.Server.Namespace, "ethtool -L nic0 combined 1")
	awaitCarrier(t, p.Server.Namespace, "nic0", true)
	server := serve(t, p.Server)
	verifyEcho(t, p, 256<<10)
	server.awaitIdle()
	m := server.wantSound(zeroCopy)
	frames, wakeups := m.sum("frames_received_total"), m.sum("rx_wakeups_total")
	if t.Logf("%v frames cost %v wake-ups", frames, wakeups); wakeups > frames/10 {
		t.Error("the driver keeps asking for frames")
	}

	run(t, p.Server.Namespace, "ethtool -L nic0 combined 2")
	server.awaitLog("queues were added")
	verifyFlows(t, p)
	server.wantSound(zeroCopy)
}

func TestWithoutPrivilegesUnderTheUsualMemlockLimit(t *testing.T) {
	long(t)
	each(t, func(t *testing.T, m model) {
		p := pair(t, m)
		must(t, unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{Cur: 8 << 20, Max: 8 << 20}))
		server := node(t, p.Server, "serve --echo :7")
		server.Cmd.SysProcAttr.Credential = &syscall.Credential{Uid: 65534, Gid: 65534}
		server.Cmd.SysProcAttr.AmbientCaps = []uintptr{unix.CAP_NET_RAW, unix.CAP_NET_ADMIN, unix.CAP_BPF, unix.CAP_NET_BIND_SERVICE}
		server.ready()
		verifyFlows(t, p)
		verifyEcho(t, p, 256<<10)
		server.wantSound(bestMode(t, m))
		server.stop()
	}, igb, virtioIOMMU)
}
