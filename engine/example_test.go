package engine_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/netip"
	"os"
	"strconv"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
)

// twoEngines stands in for engine.Open(engine.Config{Interface: "eth0"}) on two
// machines, so that the examples run anywhere, as root.
func twoEngines() (server, client *engine.Engine, closeAll func()) {
	pair, err := lab.NewPair(lab.Options{})
	check(err)
	open := func(h *lab.Host) (e *engine.Engine) {
		check(h.Do(func() (err error) { e, err = engine.Open(engine.Config{Interface: h.Interface}); return err }))
		return e
	}
	server, client = open(pair.Server), open(pair.Client)
	return server, client, func() { client.Close(); server.Close(); pair.Close() }
}

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

// A server and a client of net/http, each moved onto the engine by one line.
func Example_netHTTP() {
	server, client, closeAll := twoEngines()
	defer closeAll()

	ln, err := server.Listen("tcp", ":80")
	check(err)
	go func() {
		_ = http.Serve(ln, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "hello") }))
	}()

	web := http.Client{Transport: &http.Transport{DialContext: client.DialContext}}
	reply, err := web.Get("http://198.18.0.1/")
	check(err)
	defer reply.Body.Close()
	_, err = io.Copy(os.Stdout, reply.Body)
	check(err)
	// Output: hello
}

// A server that answers each line, however the lines are cut into segments.
func Example_messages() {
	server, client, closeAll := twoEngines()
	defer closeAll()

	_, err := server.Serve("tcp", ":9000", func(*engine.Worker) *engine.Handler {
		var reply []byte // each worker has its own
		return &engine.Handler{OnMessage: func(c engine.Conn, data []byte) int {
			length := bytes.IndexByte(data, '\n')
			if length < 0 {
				return 0 // the engine offers it again when more has come
			}
			reply = fmt.Appendf(reply[:0], "a line of %d bytes\n", length)
			_ = c.SendAll(reply)
			return length + 1
		}}
	})
	check(err)

	c, err := client.DialContext(context.Background(), "tcp", "198.18.0.1:9000")
	check(err)
	defer c.Close()
	fmt.Fprintf(c, "short\n%100000s\n", "long")
	check(c.(*engine.TCPConn).CloseWrite())
	_, err = io.Copy(os.Stdout, c)
	check(err)
	// Output:
	// a line of 5 bytes
	// a line of 100000 bytes
}

// A server that counts each connection's bytes and drops idle clients, and a
// client, both on the workers themselves.
func Example_handler() {
	server, client, closeAll := twoEngines()
	defer closeAll()

	_, err := server.Serve("tcp", ":9000", func(*engine.Worker) *engine.Handler {
		var counts engine.Store[int64] // each worker has its own
		var digits [20]byte
		return &engine.Handler{
			OnOpen: func(c engine.Conn) { _ = c.SetTimer(time.Minute) },
			OnData: func(c engine.Conn, data []byte) int {
				*counts.Of(c) += int64(len(data))
				_ = c.SetTimer(time.Minute)
				return len(data)
			},
			OnEOF: func(c engine.Conn) {
				_, _ = c.Send(strconv.AppendInt(digits[:0], *counts.Of(c), 10))
				_ = c.Close()
			},
			OnTimer: func(c engine.Conn) { _ = c.Abort() },
		}
	})
	check(err)

	asker := &engine.Handler{
		OnOpen: func(c engine.Conn) {
			_, _ = c.Send([]byte("count these"))
			_ = c.CloseWrite()
		},
		OnData: func(_ engine.Conn, data []byte) int {
			fmt.Printf("%s bytes\n", data)
			return len(data)
		},
	}
	w := client.Workers()[0]
	check(w.Do(func() {
		_, err := w.Dial(netip.MustParseAddrPort("198.18.0.1:9000"), asker, engine.DialOptions{})
		check(err)
	}))
	check(client.Shutdown(context.Background())) // waits for the connection to end
	// Output: 11 bytes
}
