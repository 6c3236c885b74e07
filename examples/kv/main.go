// Command kv is a small key-value server that speaks the Redis protocol, and an
// example of the handler API. It has no passwords and keeps everything in memory.
//
//	go run -exec sudo ./examples/kv -iface eth0
//	redis-cli set greeting hello
//	redis-benchmark -h HOST -t ping,set,get,incr
package main

import (
	"context"
	"flag"
	"log"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/xdptcp/xdptcp/engine"
)

func main() {
	iface := flag.String("iface", "", "the network `interface` to serve")
	listen := flag.String("listen", ":6379", "the `address` to listen on")
	flag.Parse()
	if err := run(*iface, *listen); err != nil {
		log.Fatal(err)
	}
}

func run(iface, listen string) error {
	interrupted, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	e, err := engine.Open(engine.Config{Interface: iface})
	if err != nil {
		return err
	}
	defer e.Close()

	db := newDatabase()
	server, err := e.Serve("tcp", listen, func(*engine.Worker) *engine.Handler { return newHandler(db) })
	if err != nil {
		return err
	}
	log.Print("listening on ", server.Addr())

	select {
	case <-e.Done():
		return e.Err()
	case <-interrupted.Done():
		ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
		defer cancel()
		return e.Shutdown(ctx)
	}
}

// newHandler is called once for each worker. The errors of a Conn mean only that it
// is ending, so they need no handling.
func newHandler(db *database) *engine.Handler {
	in := &interpreter{db: db} // the worker's own, so it needs no lock
	return &engine.Handler{
		MaxMessage: maxCommand,
		MaxUnsent:  16 << 20, // Redis clients write a whole pipeline before they read

		OnMessage: func(c engine.Conn, data []byte) int {
			consumed, replies, last := in.run(data)
			_ = c.SendAll(replies)
			if last {
				_ = c.Close()
			}
			return consumed // the engine keeps the rest, and joins it with what follows
		},
		OnShutdown: func(c engine.Conn) { _ = c.Close() },
	}
}
