package enginetest

import (
	"errors"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/host"
	rig "github.com/xdptcp/xdptcp/internal/rig/enginetest"
)

// echoPair returns a client, and a server that echoes on port 7.
func echoPair(t *testing.T, n *Network, cfg engine.Config) (client, server *engine.Engine) {
	t.Helper()
	server = n.Open(t, cfg, "198.18.0.1", "2001:db8::1")
	if _, err := server.Serve("tcp", ":7", rig.Echo); err != nil {
		t.Fatal(err)
	}
	return n.Open(t, cfg, "198.18.0.2", "2001:db8::2"), server
}

func echo(t *testing.T, client *engine.Engine, address string, size int64) {
	t.Helper()
	c, err := client.DialContext(t.Context(), "tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	rig.VerifyEcho(t, c, size)
}

func TestEnginesCarryVerifiedData(t *testing.T) {
	t.Parallel()
	cpus, _ := host.AllowedCPUs()
	for _, cfg := range []engine.Config{{}, {CPUs: cpus[:min(len(cpus), 2)]}} {
		client, server := echoPair(t, new(Network), cfg)
		for range 4 {
			echo(t, client, "198.18.0.1:7", 1<<20)
			echo(t, client, "[2001:db8::1]:7", 100)
		}
		if s := server.Stats(); s.Accepted != 8 || s.BytesIn < 4<<20 || s.HandOvers != 0 || len(server.Workers()) != max(len(cfg.CPUs), 1) {
			t.Errorf("%d workers: %+v", len(server.Workers()), s)
		}
	}
}

func TestDelayAndLoss(t *testing.T) {
	t.Parallel()
	const delay = 2 * time.Millisecond
	client, server := echoPair(t, &Network{Delay: delay, Loss: 0.02}, engine.Config{})
	c, err := client.DialContext(t.Context(), "tcp", "198.18.0.1:7")
	if err != nil {
		t.Fatal(err)
	}
	if st, _ := c.(*engine.TCPConn).Status(); st.MinRTT != 0 && st.MinRTT < 2*delay {
		t.Errorf("a round trip took only %v", st.MinRTT)
	}
	rig.VerifyEcho(t, c, 512<<10)
	if sent, got := client.Stats(), server.Stats(); sent.Retransmits == 0 || got.FramesIn >= sent.FramesOut {
		t.Errorf("nothing was lost: sent %+v, got %+v", sent, got)
	}
}

func TestMistakesAreNamed(t *testing.T) {
	t.Parallel()
	n := new(Network)
	client, server := echoPair(t, n, engine.Config{})
	_, refused := client.DialContext(t.Context(), "tcp", "198.18.0.1:8")
	_, taken := server.Listen("tcp4", "198.18.0.1:7")
	_, foreign := server.Listen("tcp", "198.18.0.2:8")
	_, twice := n.open(engine.Config{}, []string{"198.18.0.1"})
	_, notOurs := client.DialWith(t.Context(), "tcp", "198.18.0.1:7",
		engine.DialConfig{DialOptions: engine.DialOptions{Local: netip.MustParseAddrPort("198.18.0.9:0")}})
	for err, want := range map[error]error{
		refused: syscall.ECONNREFUSED, taken: syscall.EADDRINUSE, foreign: syscall.EADDRNOTAVAIL, twice: syscall.EADDRINUSE, notOurs: syscall.EADDRNOTAVAIL,
	} {
		if !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
	for cure, addrs := range map[string][]string{"give one such as": nil, "without a port": {"198.18.0.3:80"}, "choose one such as": {"127.0.0.1"}} {
		if _, err := n.open(engine.Config{}, addrs); err == nil || !strings.Contains(err.Error(), cure) {
			t.Errorf("%q: got %v, want %q", addrs, err, cure)
		}
	}
}
