// Command pgo records CPU profiles of the command, for the compiler to optimise it
// by. It loads one xdptcp with another, or with Linux, in two private namespaces.
//
//	pgo XDPTCP DIRECTORY
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/xdptcp/xdptcp/internal/rig/lab"
)

const (
	metrics = "127.0.0.1:9464"
	seconds = 12 // of each profile

	serve = "serve --http :80 --source :19"
	proxy = "proxy --listen :80 --backend 198.18.0.2:8080"

	// linux stands for a download between kernel sockets, which send and take large packets.
	linux = "a download by Linux"
)

// The generator is profiled as well as the server, since it is the same program.
var workloads = []struct{ server, generator string }{
	{serve, "bench rr --target 198.18.0.1:80"},
	{serve, "bench rr --target [2001:db8::1]:80 --connections 10000 --in-flight 128"},
	{serve, "bench cps --target 198.18.0.1:80"},
	{serve, "bench stream --target 198.18.0.1:19 --connections 4"},
	{proxy, "bench rr --target 198.18.0.1:80 --serve-http :8080"},
	{proxy, linux},
}

func main() {
	if log.SetFlags(0); len(os.Args) != 3 {
		log.Fatal("usage: pgo XDPTCP DIRECTORY")
	}
	for i, w := range workloads {
		log.Printf("%s, with %s", w.server, w.generator)
		if err := record(os.Args[1], w.server, w.generator, filepath.Join(os.Args[2], fmt.Sprint(i))); err != nil {
			log.Fatal(err)
		}
	}
}

func record(xdptcp, server, generator, prefix string) error {
	pair, err := lab.NewPair(lab.Options{})
	if err != nil {
		return err
	}
	defer pair.Close()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	if err := start(ctx, pair.Server, xdptcp, server); err != nil {
		return err
	}
	if generator == linux {
		if err := download(ctx, pair.Client); err != nil {
			return err
		}
		return saveProfile(ctx, pair.Server, prefix+"-server.pprof")
	}
	if err := start(ctx, pair.Client, xdptcp, generator+" --duration 1m"); err != nil {
		return err
	}
	done := make(chan error, 1)
	go func() { done <- saveProfile(ctx, pair.Server, prefix+"-server.pprof") }()
	return errors.Join(saveProfile(ctx, pair.Client, prefix+"-generator.pprof"), <-done)
}

// download is the proxy's backend and its client, until the context ends.
func download(ctx context.Context, h *lab.Host) error {
	backend, err := h.Listen("tcp", ":8080")
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { backend.Close() })
	repeat := func(c net.Conn, move func([]byte) (int, error)) {
		context.AfterFunc(ctx, func() { c.Close() })
		for buffer, err := make([]byte, 128<<10), error(nil); err == nil; {
			_, err = move(buffer)
		}
	}
	go func() {
		for c, err := backend.Accept(); err == nil; c, err = backend.Accept() {
			go repeat(c, c.Write)
		}
	}()
	time.Sleep(3 * time.Second) // for a health check to find it
	c, err := h.DialContext(ctx, "tcp", "198.18.0.1:80")
	if err == nil {
		go repeat(c, c.Read)
	}
	return err
}

// start returns once the command answers. It ends with the host's namespace.
func start(ctx context.Context, h *lab.Host, xdptcp, args string) error {
	var output strings.Builder
	p := h.Command(ctx, xdptcp, append(strings.Fields(args), "--iface", h.Interface, "--metrics", metrics, "--pprof")...)
	p.Cmd.Stderr = &output
	if err := p.Start(); err != nil {
		return err
	}
	for {
		select {
		case <-p.Done():
			return fmt.Errorf("%s: %w\n%s", args, errors.Join(errors.New("ended early"), p.Wait()), &output)
		case <-time.After(100 * time.Millisecond):
		}
		if _, err := get(ctx, h, "/healthz"); err == nil {
			return nil
		}
	}
}

func saveProfile(ctx context.Context, h *lab.Host, name string) error {
	profile, err := get(ctx, h, fmt.Sprint("/debug/pprof/profile?seconds=", seconds))
	if err != nil {
		return err
	}
	return os.WriteFile(name, profile, 0o644)
}

func get(ctx context.Context, h *lab.Host, path string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+metrics+path, nil)
	if err != nil {
		return nil, err
	}
	client := http.Client{Transport: &http.Transport{DialContext: h.DialContext, DisableKeepAlives: true}}
	response, err := client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s: %s", path, response.Status)
	}
	return io.ReadAll(response.Body)
}
