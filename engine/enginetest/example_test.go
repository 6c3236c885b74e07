package enginetest_test

import (
	"bufio"
	"bytes"
	"fmt"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/engine/enginetest"
)

// The body of a test, for a handler that echoes lines, over a slow and lossy link.
func Example() {
	var t *testing.T // the test's own

	network := &enginetest.Network{Delay: time.Millisecond, Loss: 0.01}
	server := network.Open(t, engine.Config{}, "198.18.0.1")
	client := network.Open(t, engine.Config{}, "198.18.0.2")

	_, err := server.Serve("tcp", ":7", func(*engine.Worker) *engine.Handler {
		return &engine.Handler{OnMessage: func(c engine.Conn, data []byte) int {
			n := bytes.LastIndexByte(data, '\n') + 1
			_ = c.SendAll(data[:n])
			return n
		}}
	})
	if err != nil {
		t.Fatal(err)
	}

	c, err := client.DialContext(t.Context(), "tcp", "198.18.0.1:7")
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	fmt.Fprintln(c, "hello")
	if line, err := bufio.NewReader(c).ReadString('\n'); line != "hello\n" {
		t.Errorf("got %q, %v", line, err)
	}
}
