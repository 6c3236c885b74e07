package engine_test

import (
	"bytes"
	"fmt"
	"log"
	"net/netip"
	"strings"
	"testing"

	"github.com/xdptcp/xdptcp/engine"
	memory "github.com/xdptcp/xdptcp/engine/enginetest"
)

func TestPanicsAreSeenWithoutALogger(t *testing.T) {
	defer log.SetOutput(log.Writer())
	for _, where := range []string{"Admit", "OnOpen", "timer", "Do"} {
		var n memory.Network
		var out bytes.Buffer
		log.SetOutput(&out)
		reached := make(chan bool, 8)
		fail := func(here string) {
			if here == where {
				reached <- true
				panic("in " + here)
			}
		}
		r := &rig{Engine: n.Open(t, engine.Config{}, "198.18.0.1"), t: t}
		port := r.serve(&engine.Handler{
			Admit:  func(_, _ netip.AddrPort) engine.Admission { fail("Admit"); return engine.Accept },
			OnOpen: func(engine.Conn) { fail("OnOpen") },
		})
		client := n.Open(t, engine.Config{}, "198.18.0.2")
		for range 2 {
			r.on(func(w *engine.Worker) { w.NewTimer(func() { fail("timer") }).Reset(0); fail("Do") })
			_, _ = client.DialContext(t.Context(), "tcp", fmt.Sprint("198.18.0.1:", port)) // it may be refused
			receive(t, reached)
		}
		r.must(r.Engine.Close())
		if text := out.String(); !strings.Contains(text, `panic="in `+where+`" panics=1`) || !strings.Contains(text, "panic_test.go") {
			t.Errorf("after a panic in %s the log has %q", where, text)
		}
	}
}
