package ceiling

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/internal/rig/lab"
	"github.com/xdptcp/xdptcp/internal/rig/labtest"
)

const (
	keepRequest  = "GET / HTTP/1.1\r\nHost: ceiling\r\n\r\n"
	closeRequest = "GET / HTTP/1.1\r\nHost: ceiling\r\nConnection: close\r\n\r\n"
	okReply      = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// start runs a responder on h until stop, or the end of the test.
func start(t testing.TB, h *lab.Host, c Config) (stop func() Stats) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	ready, done := make(chan struct{}), make(chan error, 1)
	c.Interface, c.Ready, c.Stats = h.Interface, func() { close(ready) }, new(Stats)
	go func() { done <- h.Do(func() error { return Run(ctx, c) }) }()
	select {
	case <-ready:
	case err := <-done:
		cancel()
		t.Fatal(err)
	}
	stop = sync.OnceValue(func() Stats {
		cancel()
		if err := <-done; err != nil {
			t.Error(err)
		}
		return *c.Stats
	})
	t.Cleanup(func() { stop() })
	return stop
}

// converse makes three requests, has one side close, and waits until the client's
// kernel has finished with the connection.
func converse(t *testing.T, client *lab.Host, c Config, serverCloses bool) {
	t.Helper()
	dialled, err := client.Dial("tcp", c.Addr.String())
	must(t, err)
	conn := dialled.(*net.TCPConn)
	defer func() { must(t, conn.Close()) }()
	must(t, conn.SetDeadline(time.Now().Add(20*time.Second)))
	const want = 1 | 2 | 4 // TCPI_OPT_TIMESTAMPS, SACK and WSCALE
	if got := tcpInfo(t, conn).Options; got&want != want {
		t.Errorf("negotiated options %#x, want %#x", got, want)
	}

	requests := []string{keepRequest, keepRequest, keepRequest}
	if serverCloses {
		requests[2] = closeRequest
	}
	got := make([]byte, len(c.Reply))
	for _, request := range requests {
		_, err := io.WriteString(conn, request)
		must(t, err)
		_, err = io.ReadFull(conn, got)
		must(t, err)
		if !bytes.Equal(got, c.Reply) {
			t.Fatal("the reply differs")
		}
	}
	if !serverCloses {
		must(t, conn.CloseWrite())
	}
	if n, err := conn.Read(got); n != 0 || err != io.EOF {
		t.Fatalf("read %d bytes and %v, want the server's FIN", n, err)
	}
	if serverCloses {
		must(t, conn.CloseWrite())
	}
	for begun := time.Now(); tcpInfo(t, conn).State != unix.BPF_TCP_CLOSE; time.Sleep(time.Millisecond) {
		if time.Since(begun) > 20*time.Second {
			t.Fatal("the client's FIN was never acknowledged")
		}
	}
	// The kernel counts the FIN as a byte, and a second FIN would too.
	if got, want := tcpInfo(t, conn).Bytes_received, uint64(3*len(c.Reply)+1); got != want {
		t.Errorf("received %d octets of sequence space, want %d", got, want)
	}
}

func tcpInfo(t *testing.T, conn *net.TCPConn) (info *unix.TCPInfo) {
	t.Helper()
	raw, err := conn.SyscallConn()
	must(t, err)
	must(t, raw.Control(func(fd uintptr) { info, err = unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO) }))
	must(t, err)
	return info
}

func TestKernelClient(t *testing.T) {
	var long []byte
	for i := 0; len(long) < 20000; i++ {
		long = fmt.Appendln(long, i)
	}
	for _, c := range []struct {
		link   lab.Options
		family int
		reply  []byte
	}{
		{lab.Options{}, 0, []byte(okReply)},
		{lab.Options{Queues: 4}, 1, []byte(okReply)},
		{lab.Options{}, 1, long},
		{lab.Options{MTU: 9000}, 0, long},
	} {
		t.Run(fmt.Sprintf("%+v IPv%d %d bytes", c.link, 4+2*c.family, len(c.reply)), func(t *testing.T) {
			pair := labtest.Pair(t, c.link)
			ips := pair.Server.IPs()
			if c.family >= len(ips) {
				t.Skip("this kernel has no IPv6")
			}
			config := Config{Addr: netip.AddrPortFrom(ips[c.family], 80), CPU: -1, Reply: c.reply}
			stop := start(t, pair.Server, config)
			const connections = 10
			for i := range connections {
				converse(t, pair.Client, config, i%2 == 0)
			}
			// A client that loses patience on a busy machine repeats itself.
			stats := stop()
			if stats.Connections < connections || stats.Requests < 3*connections || stats.Unsent != 0 || stats.Refused != [32]uint64{} {
				t.Errorf("counted %+v", stats)
			}
			server, err := pair.Server.TCPCounters()
			must(t, err)
			client, err := pair.Client.TCPCounters()
			must(t, err)
			if server["InSegs"] != 0 || client["InCsumErrors"] != 0 {
				t.Errorf("the server's kernel saw %d segments and the client's %d bad checksums", server["InSegs"], client["InCsumErrors"])
			}
		})
	}
}

func TestBadConfig(t *testing.T) {
	h := labtest.Pair(t, lab.Options{}).Server
	for want, c := range map[string]Config{
		"reply of 1 bytes": {Interface: h.Interface, CPU: -1, Reply: []byte("x")},
		"CPU 100000":       {Interface: h.Interface, CPU: 100000, Reply: []byte(okReply)},
		`"absent"`:         {Interface: "absent", CPU: -1, Reply: []byte(okReply)},
	} {
		if err := h.Do(func() error { return Run(t.Context(), c) }); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error about %s", err, want)
		}
	}
}
