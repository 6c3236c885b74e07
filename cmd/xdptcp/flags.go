package main

import (
	"errors"
	"io"
	"log/slog"
	"net"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/xdptcp/xdptcp/engine"
	"github.com/xdptcp/xdptcp/internal/host"
	"github.com/xdptcp/xdptcp/internal/host/nic"
)

// engineFlags are shared by the commands that run an engine. A command may
// change them between parsing and start.
type engineFlags struct {
	config     engine.Config
	congestion engine.Congestion
	metrics    string // the address; empty for none
	pprof      bool
	logLevel   slog.Level
	logFormat  string
}

// register adds the flags after those that the command has already.
func (f *engineFlags) register(cmd *cobra.Command) {
	flags, cfg := cmd.Flags(), &f.config
	flags.SortFlags = false
	addInterfacesFlag(cmd, cfg)
	flags.BoolVar(&cfg.ListenOnAll, "listen-on-all", false, "open addresses such as :80 on every interface given, not only the first")
	flags.Var(value(&cfg.CPUs, "LIST", "", host.ParseCPUs), "cpus", "CPUs for the workers, as in 0,2-3 (default: one near the device for each queue)")
	flags.Var(value(&f.metrics, "ADDR", "", parseListenAddress), "metrics", "serve /metrics, /healthz, /readyz and the proxy's page on this address")
	flags.BoolVar(&f.pprof, "pprof", false, "also serve /debug/pprof/ on the metrics address")
	flags.BoolVar(&cfg.BusyPoll, "busy-poll", false, "never sleep: lower latency for a whole core per worker")
	flags.Var(value(&f.congestion, "NAME", "cubic", oneOf(engine.CUBIC, engine.BBR, engine.Reno)), "congestion", "congestion control: cubic, bbr or reno")
	addModeFlags(flags, cfg)
	flags.BoolVar(&cfg.StrictChecksums, "strict-checksums", false, "drop the unfinished checksums of kernel peers on virtual links too")
	flags.BoolVar(&cfg.QuietTime, "quiet-time", false, "stay silent for the first 30 seconds (RFC 9293 §3.4.3)")
	flags.BoolVar(&cfg.SourceRoutes, "source-routes", false, "allow IPv4 source routes")
	flags.BoolVar(&cfg.DisableInspection, "no-inspection", false, "do not answer status, backend, conns, capture and doctor")
	addLimitFlags(flags, &cfg.Limits)
	flags.Var(value(&f.logLevel, "LEVEL", "info", oneOf(slog.LevelDebug, slog.LevelInfo, slog.LevelWarn, slog.LevelError)), "log-level", "debug, info, warn or error")
	flags.Var(value(&f.logFormat, "FORMAT", "text", oneOf("text", "json")), "log-format", "text or json")
}

// configured gives a service's handlers the options that the flags choose.
func (f *engineFlags) configured(newHandler func(*engine.Worker) *engine.Handler) func(*engine.Worker) *engine.Handler {
	return func(w *engine.Worker) *engine.Handler {
		h := newHandler(w)
		h.Options.Congestion = f.congestion
		return h
	}
}

func addModeFlags(flags *pflag.FlagSet, cfg *engine.Config) {
	flags.Var(value(&cfg.XDPMode, "MODE", "auto", oneOf(engine.XDPAuto, engine.XDPNative, engine.XDPGeneric)), "xdp-mode", "auto, native or generic")
	flags.Var(value(&cfg.ZeroCopy, "MODE", "auto", oneOf(engine.ZeroCopyAuto, engine.ZeroCopyOn, engine.ZeroCopyOff)), "zero-copy", "auto, on (fail without it) or off (for a faulty driver)")
}

func addLimitFlags(flags *pflag.FlagSet, l *engine.Limits) {
	flags.Var(value(&l.Connections, "N", "1048576", parseCount), "max-connections", "connections per worker")
	flags.Var(value(&l.HalfOpen, "N", "16384", parseCount), "max-half-open", "handshakes per worker before SYN cookies take over")
	flags.Var(value(&l.TimeWait, "N", "262144", parseCount), "max-time-wait", "TIME-WAIT entries per worker")
	flags.Var(value(&l.Orphans, "N", "65536", parseCount), "max-orphans", "closed connections still finishing, per worker")
	flags.Var(value(&l.Memory, "SIZE", "256MiB", parsePositiveSize), "max-memory", "buffer memory per worker")
	flags.Var(value(&l.OutOfOrder, "SIZE", "", parsePositiveSize), "max-out-of-order", "of that, data awaiting reassembly (default: a quarter)")
	flags.Var(value(&l.SendBuffer, "SIZE", "16MiB", parsePositiveSize), "max-send-buffer", "send buffer of one connection")
	flags.Var(value(&l.ReceiveBuffer, "SIZE", "16MiB", parsePositiveSize), "max-receive-buffer", "receive window of one connection")
}

func addInterfaceFlag(cmd *cobra.Command, name *string) {
	cmd.Flags().StringVar(name, "iface", "", "the network interface `IF`")
	_ = cmd.RegisterFlagCompletionFunc("iface", completeInterface) // the flag exists
}

// addInterfacesFlag is addInterfaceFlag for the commands that take several.
func addInterfacesFlag(cmd *cobra.Command, cfg *engine.Config) {
	cmd.Flags().Var(value(&cfg.Interface, "IF", "", func(text string) (string, error) {
		names, err := parseInterfaces(text)
		if err != nil {
			return "", err
		}
		cfg.MoreInterfaces = names[1:]
		return names[0], nil
	}), "iface", "the network interface, or several as in eth0,eth1")
	_ = cmd.RegisterFlagCompletionFunc("iface", completeInterface) // the flag exists
}

// parseInterfaces splits a list, unless it is itself the name of an interface.
func parseInterfaces(text string) ([]string, error) {
	if !strings.Contains(text, ",") || nic.Exists(text) {
		return []string{text}, nil
	}
	names := strings.Split(text, ",")
	for i := range names {
		if names[i] = strings.TrimSpace(names[i]); names[i] == "" {
			return nil, errors.New("give names with a comma between them, such as eth0,eth1")
		}
	}
	return names, nil
}

func completeInterface(*cobra.Command, []string, string) (names []string, _ cobra.ShellCompDirective) {
	interfaces, _ := net.Interfaces() // without them there is nothing to offer
	for _, i := range interfaces {
		names = append(names, i.Name)
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

var errNoInterface = usage("no interface given: name one with --iface, from those that ip link lists")

func (f *engineFlags) check() error {
	if f.config.Interface != "" && f.pprof && f.metrics == "" {
		return usage("--pprof has no address to be served on: add --metrics 127.0.0.1:9464")
	}
	return checkLinkFlags(&f.config)
}

func checkLinkFlags(cfg *engine.Config) error {
	switch {
	case cfg.Interface == "":
		return errNoInterface
	case cfg.ZeroCopy == engine.ZeroCopyOn && cfg.XDPMode == engine.XDPGeneric:
		return usage("generic XDP always copies: leave out --xdp-mode generic, or give --zero-copy auto")
	}
	return nil
}

func (f *engineFlags) logger(w io.Writer) *slog.Logger {
	opts := &slog.HandlerOptions{Level: f.logLevel}
	if f.logFormat == "json" {
		return slog.New(slog.NewJSONHandler(w, opts))
	}
	return slog.New(slog.NewTextHandler(w, opts))
}
