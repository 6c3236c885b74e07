package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/spf13/cobra"

	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/systemd"
	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/host"
	"github.com/xdptcp/xdptcp/proxy"
)

type proxyFlags struct {
	engineFlags
	listen, backends []string
	file             string
	checkOnly        bool
}

func newProxyCommand() *cobra.Command {
	var f proxyFlags
	cmd := &cobra.Command{
		Use:   "proxy --iface IF --listen ADDR --backend ADDR... | --config FILE [--check]",
		Short: "Balance TCP connections over backends",
		Long: "Relay clients to backends, with health checks and retries. SIGHUP reloads the file,\n" +
			"SIGUSR2 upgrades and SIGTERM drains. Flags take precedence over the file's top-level keys.",
		Example: "  xdptcp proxy --iface eth0 --listen :80 --backend 192.0.2.10:8080 --backend 192.0.2.11:8080\n" +
			"  xdptcp proxy --config /etc/xdptcp/xdptcp.toml --check",
		Args:                  cobra.NoArgs,
		DisableFlagsInUseLine: true,
		RunE:                  func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	flags := cmd.Flags()
	flags.StringArrayVar(&f.listen, "listen", nil, "accept clients on `ADDR`; may be repeated")
	flags.StringArrayVar(&f.backends, "backend", nil, "relay to `ADDR`, a host and port; may be repeated")
	flags.StringVar(&f.file, "config", "", "read frontends and pools from the TOML `FILE`")
	flags.BoolVar(&f.checkOnly, "check", false, "only validate the configuration, which needs no privileges")
	f.registerTakeover(cmd)
	f.register(cmd)
	return cmd
}

func (f *proxyFlags) load() (*proxy.Config, error) {
	switch {
	case f.file != "" && len(f.listen)+len(f.backends) > 0:
		return nil, usage("--config excludes --listen and --backend: put those in the file")
	case f.file != "":
		return proxy.Load(f.file)
	case len(f.listen) == 0 || len(f.backends) == 0:
		return nil, usage("nothing to relay: give --listen and --backend, or --config")
	}
	cfg, err := proxy.Simple(f.listen, f.backends)
	if err != nil {
		return nil, usageError{err}
	}
	return cfg, nil
}

// takeDefaults fills in from the file what the flags left open.
func (f *proxyFlags) takeDefaults(p proxy.Process, given func(flag string) bool) (err error) {
	if !given("zero-copy") {
		f.config.ZeroCopy = p.ZeroCopy
	}
	if !given("listen-on-all") {
		f.config.ListenOnAll = p.ListenOnAll
	}
	if len(p.Interfaces) > 0 && len(f.config.MoreInterfaces) == 0 { // a list in the flag replaces the file's
		f.config.Interface = cmp.Or(f.config.Interface, p.Interfaces[0])
		f.config.MoreInterfaces = p.Interfaces[1:]
		if slices.Contains(p.Interfaces, f.config.Interface) { // the flag only chooses the first
			f.config.MoreInterfaces = p.Interfaces
		}
	}
	if f.config.Interface == "" && f.file != "" {
		return fmt.Errorf(`%s:1: interfaces: missing: add interfaces = ["eth0"] above the first table, or give --iface`, f.file)
	}
	f.metrics = cmp.Or(f.metrics, p.Metrics)
	if len(f.config.CPUs) == 0 && p.CPUs != "" {
		if f.config.CPUs, err = host.ParseCPUs(p.CPUs); err != nil {
			return fmt.Errorf("%s: cpus: %w", f.file, err)
		}
	}
	return nil
}

func (f *proxyFlags) run(cmd *cobra.Command) error {
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	defer signal.Stop(hangUps)
	signal.Ignore(syscall.SIGPIPE) // a log's reader that exits must not take the connections with it
	cfg, err := f.load()
	if err == nil {
		err = f.takeDefaults(cfg.Process(), cmd.Flags().Changed)
	}
	if err != nil {
		return err
	}
	if f.checkOnly {
		fmt.Fprintln(cmd.OutOrStdout(), "the configuration is valid")
		return nil
	}
	reloads := new(atomic.Uint64)
	f.config.Takeover.Save = func(s *engine.StateWriter) error { s.Uint(reloads.Load()); return nil }
	f.config.Takeover.Restore = func(s *engine.StateReader) error { reloads.Store(s.Uint()); return nil }
	takeover := proxy.NewTakeover(&f.config.Takeover)
	n, err := f.start(cmd)
	if err != nil {
		return err
	}
	defer n.close()
	p, err := proxy.Start(n.engine, cfg, proxy.Options{Logger: n.log, Metrics: n.registry, Congestion: f.congestion, Takeover: takeover})
	if err != nil {
		return n.startFailure(err)
	}
	r := newReloader(n, p, cfg.Process(), f.load, reloads)
	n.readyOnlyIf(p.Ready)
	defer expose(n, p)()
	for n.ready(); n.stopping.Err() == nil; {
		select {
		case <-hangUps:
			r.reload()
		case <-n.stopping.Done():
		}
	}
	if len(hangUps) > 0 && n.successor() != nil {
		r.reload()
	}
	// Routers and load balancers in front need time to notice /readyz.
	select {
	case <-time.After(r.process.DrainDelay):
	case <-n.hurrying.Done():
	}
	err = n.shutdown(r.process.DrainTimeout)
	if err := p.Close(); err != nil {
		n.log.Warn(err.Error())
	}
	return err
}

type reloader struct {
	node      *node
	proxy     *proxy.Proxy
	process   proxy.Process
	load      func() (*proxy.Config, error)
	succeeded prometheus.Gauge
	count     *atomic.Uint64
}

func newReloader(n *node, p *proxy.Proxy, process proxy.Process, load func() (*proxy.Config, error), count *atomic.Uint64) *reloader {
	r := &reloader{
		node: n, proxy: p, process: process, load: load, count: count,
		succeeded: prometheus.NewGauge(prometheus.GaugeOpts{
			Name: "xdptcp_proxy_last_reload_successful", Help: "Whether the configuration in force is the last one tried.",
		}),
	}
	r.succeeded.Set(1)
	n.registry.MustRegister(r.succeeded, prometheus.NewCounterFunc(
		prometheus.CounterOpts{Name: "xdptcp_proxy_reloads_total", Help: "Reloads tried."}, func() float64 { return float64(count.Load()) }))
	return r
}

func (r *reloader) reload() {
	// A successor that is on its way may have read the file before it changed.
	r.node.upgrader.busy.Lock()
	defer r.node.upgrader.busy.Unlock()
	if by := r.node.successor(); by != nil {
		if by.PID != 0 {
			_ = syscall.Kill(by.PID, syscall.SIGHUP) // it is this user's or root's
		}
		return
	}
	r.node.notify(systemd.Reloading)
	defer r.node.ready()
	defer r.count.Add(1)
	if err := r.try(); err != nil {
		r.succeeded.Set(0)
		r.node.log.Error("reload rejected: the running configuration stays", "error", err)
		return
	}
	r.succeeded.Set(1)
	r.node.log.Info("reloaded")
}

func (r *reloader) try() error {
	cfg, err := r.load()
	if err != nil {
		return err
	}
	next := cfg.Process()
	if !slices.Equal(next.Interfaces, r.process.Interfaces) || next.CPUs != r.process.CPUs || next.Metrics != r.process.Metrics {
		return errors.New("interfaces, cpus and metrics cannot change while running: restore them, or restart (xdptcp upgrade can change the last two)")
	}
	if next.ZeroCopy != r.process.ZeroCopy || next.ListenOnAll != r.process.ListenOnAll {
		return errors.New("zero_copy and listen_on_all cannot change while running: restore them, or restart")
	}
	if err := r.proxy.Reload(cfg); err != nil {
		return err
	}
	r.process = next
	return nil
}
