package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"net"
	"os"
	"time"

	"github.com/xdptcp/xdptcp/bench"
)

const (
	// streamBuffer is what the Go programs read or write at once, as iperf3 does.
	streamBuffer = 128 << 10
	largeReply   = 128 << 10

	// native is xdptcp with its XDP program attached throughout, as on any device but a veth.
	native = "native XDP"

	warmUp          = 200 * time.Millisecond
	firstByteWithin = 10 * time.Second
)

// linuxScenarios have what users have at the far ends: Linux with its default offloads.
func linuxScenarios() []scenario {
	streams := func(service, program string, l load) []contender {
		return []contender{
			{"xdptcp", words("xdptcp", service), l},
			{native, words("xdptcp", service, "--xdp-mode", "native"), l},
			{"net.Conn", words("library", program, "engine"), l},
			{"Go on Linux", words("library", program, "kernel"), l},
		}
	}
	overKernel := []ratio{{of: "xdptcp", over: words("Go on Linux")}, {of: native, over: words("Go on Linux")}, {of: "net.Conn", over: words("Go on Linux")}}
	proxied, replies := linuxStream("-backend"), wrk("64")
	return []scenario{
		{"download", "One download to Linux", throughput, streams("--source", "source", linuxStream()), overKernel},
		{"upload", "One upload from Linux", throughput, streams("--discard", "discard", linuxStream("-send")), overKernel},
		{
			"replies", "128 KiB replies to wrk, 64 connections", requestRate,
			[]contender{
				{"xdptcp", words("xdptcp", "--http", "--http-size", fmt.Sprint(largeReply)), replies},
				{"nginx", words("nginx-file"), replies},
			},
			[]ratio{{of: "xdptcp", over: words("nginx")}},
		},
		{
			"proxy-download", "One proxied download, Linux on both sides", throughput,
			[]contender{
				{"xdptcp", words("xdptcp-proxy"), proxied},
				{native, words("xdptcp-proxy", "--xdp-mode", "native"), proxied},
				{"haproxy", words("haproxy"), proxied},
			},
			[]ratio{{of: "xdptcp", over: words("haproxy")}, {of: native, over: words("haproxy")}},
		},
	}
}

// linuxStream runs this program's stream command.
func linuxStream(args ...string) load {
	return func(ctx context.Context, t *testbed) (*result, error) {
		return t.decode(ctx, append(words(t.self, "stream", "-target", t.address(), "-duration", t.duration.String()), args...)...)
	}
}

// stream moves data over one kernel socket, and prints the result.
func stream(ctx context.Context, args []string) error {
	flags := flag.NewFlagSet("stream", flag.ExitOnError)
	target, duration := flags.String("target", "", ""), flags.Duration("duration", 0, "")
	send, backend := flags.Bool("send", false, ""), flags.Bool("backend", false, "")
	_ = flags.Parse(args) // exits on an error
	if *backend {
		ln, err := listenOnKernel(ctx, ":"+backendPort)
		if err != nil {
			return err
		}
		defer ln.Close()
		go func() { _ = acceptEach(ln, source) }() // until it is closed
	}
	c, err := new(net.Dialer).DialContext(ctx, "tcp", *target)
	if err != nil {
		return err
	}
	defer c.Close()
	move := c.Read
	if *send {
		move = c.Write
	}
	// A proxy may first have to learn that its backend has come up.
	if err := c.SetDeadline(time.Now().Add(firstByteWithin)); err != nil {
		return err
	}
	first, err := move(make([]byte, 1))
	if err != nil {
		return err
	}
	early, _, err := moveFor(c, move, warmUp)
	if err != nil {
		return err
	}
	moved, took, err := moveFor(c, move, *duration)
	if err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(bench.Result{BytesReceived: int64(first) + early + moved, Rates: bench.Rates{BitsReceived: 8 * float64(moved) / took.Seconds()}})
}

func moveFor(c net.Conn, move func([]byte) (int, error), d time.Duration) (moved int64, took time.Duration, err error) {
	buffer, began := filled(streamBuffer), time.Now()
	for err = c.SetDeadline(began.Add(d)); err == nil; {
		var n int
		n, err = move(buffer)
		moved += int64(n)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = nil
	}
	return moved, time.Since(began), err
}

// filled returns memory of its own: pages that were never written are all one page.
func filled(n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(i)
	}
	return b
}

func source(c net.Conn)  { repeat(c, c.Write) }
func discard(c net.Conn) { repeat(c, c.Read) }

func repeat(c net.Conn, move func([]byte) (int, error)) {
	defer c.Close()
	for buffer := filled(streamBuffer); ; {
		if _, err := move(buffer); err != nil {
			return
		}
	}
}
