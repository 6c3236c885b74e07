//go:build linux

package engine_test

import (
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	inmemory "github.com/xdptcp/xdptcp/engine/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
)

func TestATakeoverWaitsForNetConns(t *testing.T) {
	s := newSuccession(t, new(inmemory.Network))
	draining := make(chan bool, 1)
	listen := func(patience time.Duration) (*engine.Engine, net.Listener) {
		e := s.open(engine.Config{Takeover: engine.TakeoverConfig{
			Program: "test", Inherit: true, Patience: patience, Drain: func(on bool) { draining <- on },
		}})
		ln, err := e.Listen("tcp", ":7")
		noError(t, err)
		return e, ln
	}
	accept := func(ln net.Listener) net.Conn {
		c, err := ln.Accept()
		noError(t, err)
		noError(t, c.SetDeadline(time.Now().Add(enginetest.Patience)))
		return c
	}
	old, ln := listen(time.Second)
	client, open := s.dial(":7"), accept(ln)
	// start returns once the old engine drains, with a client that has come since.
	start := func() (net.Listener, chan error, net.Conn) {
		e, ln := listen(0)
		outcome := make(chan error, 1)
		go func() { outcome <- e.TakeOver() }()
		<-draining
		late := s.dial(":7")
		exchange(t, late, "early", "")
		return ln, outcome, late
	}

	_, outcome, late := start()
	if err := <-outcome; err == nil || !strings.Contains(err.Error(), "a net.Conn is open") || <-draining {
		t.Fatalf("TakeOver returned %v", err)
	}
	served := accept(ln)
	exchange(t, served, "reply", "early")
	exchange(t, late, "", "reply")
	served.Close()
	late.Close() // or its engine would linger for a peer that has gone

	next, outcome, late := start()
	const unread = 100_000 // more than the client takes before it reads
	_, err := io.Copy(open, enginetest.Stream(unread))
	noError(t, err)
	open.Close()
	noError(t, <-outcome)
	wantTakenOver(t, old, os.Getpid())
	noError(t, enginetest.CheckStream(client, unread))
	served = accept(next)
	exchange(t, served, "reply", "early")
	exchange(t, late, "", "reply")
	for _, c := range []net.Conn{client, late, served} {
		c.Close()
	}
}
