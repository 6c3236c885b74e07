package main

import (
	"context"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/xdptcp/xdptcp/engine"
)

// libraryScenarios run one Go program on the engine and on kernel sockets.
func libraryScenarios() (all []scenario) {
	for _, program := range []struct {
		name, title string
		args        []string
	}{
		{"echo", "net.Conn echo of 64 bytes", words("--echo-size", "64")},
		{"http", "net/http", nil},
	} {
		for _, connections := range words("1", "64", "1024") {
			l := generate(append(words("rr", "--connections", connections), program.args...)...)
			all = append(all, scenario{
				"library-" + program.name + "-" + connections, program.title + ", connections: " + connections, requestRate,
				[]contender{{"engine", words("library", program.name, "engine"), l}, {"kernel", words("library", program.name, "kernel"), l}},
				[]ratio{{of: "engine", over: words("kernel")}},
			})
		}
	}
	return all
}

func listenOnKernel(ctx context.Context, address string) (net.Listener, error) {
	var plain net.ListenConfig
	plain.SetMultipathTCP(false)
	return plain.Listen(ctx, "tcp", address)
}

func serveLibrary(ctx context.Context, s *server) error {
	listen := func(_, address string) (net.Listener, error) { return listenOnKernel(ctx, address) }
	if s.args[1] == "engine" {
		e, err := engine.Open(engine.Config{Interface: s.iface})
		if err != nil {
			return err
		}
		defer e.Close()
		listen = e.Listen
	}
	ln, err := listen("tcp", s.listen.String())
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { ln.Close() })
	if s.args[0] == "http" {
		server := http.Server{
			ReadTimeout: time.Minute, WriteTimeout: time.Minute,
			Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok") }),
		}
		return server.Serve(ln)
	}
	return acceptEach(ln, map[string]func(net.Conn){"echo": echo, "source": source, "discard": discard}[s.args[0]])
}

func acceptEach(ln net.Listener, serve func(net.Conn)) error {
	for {
		c, err := ln.Accept()
		if err != nil {
			return err
		}
		go serve(c)
	}
}

func echo(c net.Conn) {
	defer c.Close()
	for buffer := make([]byte, 2048); ; {
		n, err := c.Read(buffer)
		if err == nil {
			_, err = c.Write(buffer[:n])
		}
		if err != nil {
			return
		}
	}
}
