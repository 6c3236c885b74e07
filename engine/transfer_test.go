package engine_test

import (
	"net/netip"
	"testing"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

func TestEchoFromKernelClient(t *testing.T) {
	pair := labtest.Pair(t, lab.Options{})
	e := enginetest.Open(t, pair.Server, engine.Config{})
	s, err := e.Serve("tcp", ":0", enginetest.Echo)
	if err != nil {
		t.Fatal(err)
	}
	for _, ip := range pair.Server.IPs() {
		c, err := pair.Client.Dial("tcp", netip.AddrPortFrom(ip, s.Addr().Port()).String())
		if err != nil {
			t.Fatal(err)
		}
		enginetest.VerifyEcho(t, c, 8<<20)
	}
	if counters, _ := pair.Server.TCPCounters(); counters["InSegs"] != 0 {
		t.Errorf("the server's kernel saw %d segments", counters["InSegs"])
	}
	t.Logf("%+v", e.Stats())
}
