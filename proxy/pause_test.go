package proxy

import (
	"net/netip"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	inmemory "github.com/xdptcp/xdptcp/engine/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
)

// BenchmarkTakeover moves idle sessions between two proxies in one process, which gives
// the compiler a profile of both sides.
func BenchmarkTakeover(b *testing.B) {
	const batches, batch = 30, 1000
	must := func(err error) {
		if err != nil {
			b.Fatal(err)
		}
	}
	var link inmemory.Network
	ends := link.Open(b, engine.Config{}, "198.18.0.2")
	_, err := ends.Serve("tcp", ":7", enginetest.Echo)
	must(err)
	file, err := Parse("file", []byte("version = 1\n[frontend.f]\nlisten = ':80'\npool = 'p'\n[pool.p]\nbackends = '198.18.0.2:7'\ncheck = false"))
	must(err)
	start := func() (*engine.Engine, *Proxy) {
		cfg := engine.Config{Takeover: engine.TakeoverConfig{Program: "benchmark", Inherit: true}}
		opts := Options{Takeover: NewTakeover(&cfg.Takeover)}
		e := link.Open(b, cfg, "198.18.0.1")
		p, err := Start(e, file, opts)
		must(err)
		return e, p
	}
	e, p := start()
	for i, w := 1, ends.Workers()[0]; i <= batches; i++ {
		must(w.Do(func() {
			for range batch {
				_, _ = w.Dial(netip.MustParseAddrPort("198.18.0.1:80"), nil, engine.DialOptions{}) // or the wait fails
			}
		}))
		enginetest.Eventually(b, "the sessions are open", func() bool { return int(e.Stats().Connected) == i*batch })
	}
	time.Sleep(200 * time.Millisecond) // they are quiet from now on
	for b.Loop() {
		old := p
		_, p = start()
		must(old.Close())
	}
	must(p.Close())
}
