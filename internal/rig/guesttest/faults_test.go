package guesttest

import (
	"context"
	"net/http"
	"os"
	"testing"
	"time"
)

// alarmDelay is longer than the engine takes to call a queue stalled.
const alarmDelay = 5 * time.Second

func TestFaultsUnderLoadRaiseNoAlarm(t *testing.T) {
	long(t)
	each(t, func(t *testing.T, m model) {
		n := newNetwork(t)
		c := n.cable(m)
		p := n.hosts(c.name, 0)
		must(t, n.server.Sysctl("net.ipv6.conf.nic0.keep_addr_on_down", "1"))
		server := relay(t, p)
		l := startLoad(t, p)

		c.unplug()
		server.awaitReadiness(http.StatusServiceUnavailable)
		time.Sleep(alarmDelay)
		c.plug()
		l.survives("the loss of the carrier")

		for _, fault := range [][]string{
			{"ip link set nic0 down", "ip link set nic0 up"},
			{"ethtool -G nic0 rx 128 tx 128"},
			{"ethtool -K nic0 gro off tso off"},
		} {
			for _, command := range fault {
				run(t, n.server, "%s", command)
			}
			l.survives(fault[0])
		}
		l.stop()
		verifyFlows(t, p)
		server.wantSound(bestMode(t, m))
	}, igb, virtioIOMMU)
}

// Without a poll function for sending, virtio-net accepts a zero-copy socket and
// every kick, and never takes a frame.
func TestStalledDriverFailsReadiness(t *testing.T) {
	long(t)
	needZeroCopy(t)
	const parameter = "/sys/module/virtio_net/parameters/napi_tx"
	must(t, os.WriteFile(parameter, []byte("0"), 0))
	t.Cleanup(func() { must(t, os.WriteFile(parameter, []byte("1"), 0)) })
	p := pair(t, virtioIOMMU)

	server := serve(t, p.Server)
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
	defer cancel()
	if c, err := p.Client.DialContext(ctx, "tcp", at(p.Server.IPv4, echoPort)); err == nil {
		c.Close()
		t.Fatal("the driver sends after all: this test needs another way to stall it")
	}
	server.awaitReadiness(http.StatusServiceUnavailable)
	server.awaitLog("sends nothing")
	wantText(t, "the log", server.log.String(), "turn zero-copy off")
	server.metrics().want(1, "tx_stalled")
	server.Kill()

	server = serve(t, p.Server, "--zero-copy off")
	verifyFlows(t, p)
	server.wantSound(copying)
}
