package guesttest

import (
	"strings"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
)

// The device cuts the packets and finishes their checksums, and the peer's kernel judges.
func TestLargeSendsInCopyMode(t *testing.T) {
	long(t)
	each(t, func(t *testing.T, m model) {
		const size, taggedPort = 256 << 10, 10
		n := newNetwork(t)
		c := n.cable(m)
		plain, tagged := n.hosts(c.name, 0), n.hosts(n.vlan(c.name, 8), 8)
		server := serve(t, plain.Server, "--zero-copy off --echo", at(tagged.Server.IPv4, taggedPort), "--echo", at(tagged.Server.IPv6, taggedPort))
		if m == igb { // or the device would judge
			run(t, n.client, "ethtool -K nic0 rx off")
		}
		// QEMU's virtio-net has the offload only on some backends.
		offloads := m == igb || strings.Contains(run(t, n.server, "ethtool -k nic0"), "tcp-segmentation-offload: on")
		t.Log("segmentation offload:", offloads)
		for p, port := range map[*lab.Pair]uint16{plain: echoPort, tagged: taggedPort} {
			for _, ip := range p.Server.IPs() {
				before := server.metrics().sum("large_sends_total")
				if enginetest.VerifyEcho(t, dial(t, p.Client, ip, port), size); offloads {
					eventually(t, "large sends are counted", func() bool { return server.metrics().sum("large_sends_total") > before })
				}
			}
		}
		if server.metrics().want(0, "large_sends_refused_total"); offloads {
			run(t, n.server, "ip link set nic0 gso_max_size 9000") // so that a run takes several packets
			time.Sleep(2 * time.Second)                            // for the supervisor to see it
			verifyEcho(t, plain, size)
			server.metrics().want(0, "large_sends_refused_total")
			run(t, n.server, "ethtool -K nic0 tso off")
			verifyEcho(t, plain, size)
		} else {
			wantText(t, "the log", server.log.String(), "large_sends=false", "no TCP segmentation offload")
		}
		server.wantSound(copying)
		peer, err := n.client.TCPCounters()
		if must(t, err); peer["InCsumErrors"] != 0 {
			t.Errorf("the peer found %d wrong checksums", peer["InCsumErrors"])
		}
		server.stop()
	}, igb, virtioIOMMU)
}
