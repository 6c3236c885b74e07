package main

import (
	"fmt"
	"io"
	"net"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/engine/enginetest"
)

// start serves on the network, and returns a way to connect. It needs no privileges.
func start(t *testing.T, network *enginetest.Network, cfg engine.Config) (dial func() net.Conn) {
	t.Parallel()
	server, client := network.Open(t, cfg, "198.18.0.1"), network.Open(t, engine.Config{}, "198.18.0.2")
	db := newDatabase()
	if _, err := server.Serve("tcp", ":6379", func(*engine.Worker) *engine.Handler { return newHandler(db) }); err != nil {
		t.Fatal(err)
	}
	return func() net.Conn {
		c, err := client.DialContext(t.Context(), "tcp", "198.18.0.1:6379")
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { c.Close() })
		_ = c.SetDeadline(time.Now().Add(time.Minute))
		return c
	}
}

func bulk(text string) string { return fmt.Sprintf("$%d\r\n%s\r\n", len(text), text) }

func command(words ...string) string {
	text := fmt.Sprintf("*%d\r\n", len(words))
	for _, word := range words {
		text += bulk(word)
	}
	return text
}

// ask writes all of the request before it reads, as Redis clients do.
func ask(t *testing.T, c net.Conn, request, want string) {
	t.Helper()
	_, writeErr := io.WriteString(c, request)
	got := make([]byte, len(want))
	if n, err := io.ReadFull(c, got); string(got) != want {
		t.Errorf("%.60q got %.60q, want %.60q: %v, %v", request, got[:n], want, writeErr, err)
	}
}

// value has no two parts alike, and contains the protocol's own separators.
func value(size int) string {
	var text strings.Builder
	for i := 0; text.Len() < size; i++ {
		fmt.Fprintf(&text, "$%d\r\n", i)
	}
	return text.String()[:size]
}

var dialogue = []struct{ request, reply string }{
	{"PING\r\n", "+PONG\r\n"},
	{"\r\n*0\r\nping  hello\n", bulk("hello")},
	{command("GET", "a"), "$-1\r\n"},
	{command("SET", "a", ""), "+OK\r\n"},
	{command("get", "a"), bulk("")},
	{command("INCR", "a"), "-ERR value is not an integer or out of range\r\n"},
	{"INCR n\r\nINCR n\r\n", ":1\r\n:2\r\n"},
	{"SET n 9223372036854775807\r\nINCR n\r\n", "+OK\r\n-ERR value is not an integer or out of range\r\n"},
	{command("DEL", "a", "b", "n"), ":2\r\n"},
	{command("CONFIG", "GET", "save"), command("save", "")},
	{command("GET\r\n"), `-ERR unknown command "GET\r\n", or wrong number of arguments` + "\r\n"},
}

func TestCommandsWholeAndByteByByte(t *testing.T) {
	c := start(t, new(enginetest.Network), engine.Config{})()
	for _, step := range dialogue {
		ask(t, c, step.request, step.reply)
	}
	for _, step := range dialogue {
		for i := range len(step.request) {
			ask(t, c, step.request[i:i+1], "")
			time.Sleep(100 * time.Microsecond)
		}
		ask(t, c, "", step.reply)
	}
}

func TestLongValuesOverALossyLink(t *testing.T) {
	if testing.Short() {
		t.Skip("megabytes are slow under the race detector")
	}
	c := start(t, &enginetest.Network{Delay: 100 * time.Microsecond, Loss: 0.01}, engine.Config{})()
	for _, size := range []int{2000, 100_000, 5 << 20} {
		v := value(size)
		ask(t, c, command("SET", "k", v)+"GET k\r\nPING\r\n", "+OK\r\n"+bulk(v)+"+PONG\r\n")
	}
}

func TestLongPipeline(t *testing.T) {
	if testing.Short() {
		t.Skip("megabytes are slow under the race detector")
	}
	c, v := start(t, new(enginetest.Network), engine.Config{})(), value(100)
	ask(t, c, command("SET", "k", v)+strings.Repeat(command("GET", "k"), 50_000), "+OK\r\n"+strings.Repeat(bulk(v), 50_000))
}

func TestWorkersShareTheDatabase(t *testing.T) {
	dial := start(t, new(enginetest.Network), engine.Config{CPUs: []int{0, 1}[:min(runtime.NumCPU(), 2)]})
	var clients sync.WaitGroup
	for range 8 {
		c := dial()
		clients.Go(func() {
			ask(t, c, strings.Repeat("INCR n\r\n", 1000)+"QUIT\r\n", "")
			if replies, err := io.ReadAll(c); err != nil || strings.Count(string(replies), ":") != 1000 {
				t.Errorf("got %.60q, %v", replies, err)
			}
		})
	}
	clients.Wait()
	ask(t, dial(), "GET n\r\n", bulk("8000"))
}

func TestProtocolErrorsEndTheConnection(t *testing.T) {
	dial := start(t, new(enginetest.Network), engine.Config{})
	for request, want := range map[string]error{
		"*x\r\n": errCount, "*\r\n": errCount, "*99999999999999999999\r\n": errCount, "*0000000000000000001\r\n": errCount,
		"*1\r\n$-1\r\n": errLength, "*1\r\n:1\r\n": errLength, "*1\r\n$1\r\nabc": errLength, "*1\r\n$999999999\r\n": errLength,
		strings.Repeat("a", maxInline): errInline,
	} {
		c := dial()
		ask(t, c, "PING\r\n"+request, fmt.Sprintf("+PONG\r\n-ERR Protocol error: %v\r\n", want))
		if _, err := c.Read(make([]byte, 1)); err != io.EOF {
			t.Errorf("after %.60q: %v", request, err)
		}
	}
}
