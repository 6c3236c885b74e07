// Package demo runs kernel clients against the engine on a private link.
package demo

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/netip"

	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/service"
	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/rig/lab"
)

const (
	echoPort = 7
	httpPort = 80
)

// Run writes what it checks and measures to out, a line at a time.
func Run(ctx context.Context, out io.Writer, log *slog.Logger) error {
	pair, err := lab.NewPair(lab.Options{})
	if err != nil {
		return err
	}
	defer pair.Close()
	e, err := serve(pair.Server, log)
	if err != nil {
		return err
	}
	defer e.Close()

	fmt.Fprintf(out, "Linux TCP at %v <- veth -> xdptcp at %v, in two private network namespaces\n\n", pair.Client.IPv4, pair.Server.IPv4)
	for _, s := range steps(pair, e) {
		result, err := s.run(ctx)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", s.name, err)
		}
		fmt.Fprintf(out, "  %-15s %s\n", s.name, result)
	}
	fmt.Fprintln(out, "\nAll replies were verified. A kernel client limits these rates: xdptcp bench can load the engine fully.")
	return e.Close()
}

func serve(server *lab.Host, log *slog.Logger) (e *engine.Engine, err error) {
	err = server.Do(func() error {
		e, err = engine.Open(engine.Config{Interface: server.Interface, Logger: log})
		return err
	})
	if err != nil {
		return nil, err
	}
	if _, err = e.Serve("tcp", fmt.Sprint(":", echoPort), service.Echo); err == nil {
		_, err = e.Serve("tcp", fmt.Sprint(":", httpPort), service.HTTP(service.DefaultBodySize))
	}
	if err != nil {
		e.Close()
		return nil, err
	}
	return e, nil
}

type step struct {
	name string
	run  func(context.Context) (result string, err error)
}

func steps(pair *lab.Pair, e *engine.Engine) (list []step) {
	to := func(ip netip.Addr, port uint16) client { return client{pair.Client, netip.AddrPortFrom(ip, port)} }
	for i, ip := range pair.Server.IPs() {
		family := []string{"IPv4", "IPv6"}[i]
		list = append(list, step{"HTTP, " + family, to(ip, httpPort).get}, step{"echo, " + family, to(ip, echoPort).echo})
	}
	web := to(pair.Server.IPv4, httpPort)
	return append(list,
		step{"requests", web.requests},
		step{"connections", web.connections},
		step{"server side", func(context.Context) (string, error) { return tally(pair.Server, e) }},
	)
}

func tally(server *lab.Host, e *engine.Engine) (string, error) {
	kernel, err := server.TCPCounters()
	if err != nil {
		return "", err
	}
	if n := kernel["InSegs"]; n != 0 {
		return "", fmt.Errorf("%d segments went to the kernel instead of the engine", n)
	}
	s := e.Stats()
	return fmt.Sprintf("xdptcp took %d segments on %d connections, the kernel's TCP took %d", s.FramesIn, s.Accepted, kernel["InSegs"]), nil
}
