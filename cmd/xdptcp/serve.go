package main

import (
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/service"
	"github.com/xdptcp/xdptcp/engine"
)

// serveGrace is how long peers get to answer our FIN.
const serveGrace = time.Second

type serviceFlag struct {
	name, help string
	handler    func(*engine.Worker) *engine.Handler
	addresses  []string
}

func newServeCommand() *cobra.Command {
	var shared engineFlags
	bodySize := service.DefaultBodySize
	http := &serviceFlag{name: "http", help: "answer every HTTP request with status 200"}
	services := []*serviceFlag{
		{name: "echo", help: "send back what arrives", handler: service.Echo},
		{name: "discard", help: "throw away what arrives", handler: service.Discard},
		{name: "source", help: "send an endless stream", handler: service.Source},
		http,
	}
	cmd := &cobra.Command{
		Use:   "serve --iface IF [--echo ADDR] [--discard ADDR] [--source ADDR] [--http ADDR]",
		Short: "Run echo, discard, source and HTTP services",
		Long: "Run test services until SIGINT or SIGTERM. Each may be given several times, and\n" +
			":80 means the first interface's addresses and the host's service addresses, such as those on lo.\n" +
			"All other ports stay the kernel's.",
		Example:               "  xdptcp serve --iface eth0 --http :80 --echo :7 --metrics 127.0.0.1:9464",
		Args:                  cobra.NoArgs,
		DisableFlagsInUseLine: true,
		RunE: func(cmd *cobra.Command, _ []string) error {
			http.handler = service.HTTP(int64(bodySize))
			return serve(cmd, &shared, services)
		},
	}
	for _, s := range services {
		cmd.Flags().Var(appending(&s.addresses, "ADDR", parseListenAddress), s.name, s.help)
	}
	cmd.Flags().Var(value(&bodySize, "SIZE", "2", parseSize), "http-size", "size of the HTTP body")
	shared.registerTakeover(cmd)
	shared.register(cmd)
	return cmd
}

func serve(cmd *cobra.Command, shared *engineFlags, services []*serviceFlag) error {
	if !slices.ContainsFunc(services, func(s *serviceFlag) bool { return len(s.addresses) > 0 }) {
		return usage("nothing to serve: give --echo, --discard, --source or --http an address, such as :80")
	}
	shared.config.Takeover.Handler = func(w *engine.Worker, name string) *engine.Handler {
		if i := slices.IndexFunc(services, func(s *serviceFlag) bool { return s.name == name }); i >= 0 {
			return services[i].handler(w)
		}
		return nil
	}
	n, err := shared.start(cmd)
	if err != nil {
		return err
	}
	defer n.close()
	for _, s := range services {
		for _, address := range s.addresses {
			server, err := n.engine.Serve("tcp", address, shared.configured(s.handler))
			if err != nil {
				return n.startFailure(err)
			}
			n.log.Info("listening", "service", s.name, "address", server.Addr().String())
		}
	}
	if err := n.engine.TakeOver(); err != nil {
		return n.startFailure(err)
	}
	n.ready()
	<-n.stopping.Done()
	return n.shutdown(serveGrace)
}
