package main

import (
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/status"
	"github.com/xdptcp/xdptcp/internal/control"
)

const (
	maxWeight = 256
	drainPoll = 200 * time.Millisecond
)

type backendFlags struct {
	iface   string
	wait    bool
	timeout time.Duration
}

func newBackendCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backend",
		Short: "Drain, disable, enable or weigh a backend of a running proxy",
		Long: "Name a backend as POOL/BACKEND, as POOL BACKEND, or alone if only one pool has it. BACKEND is\n" +
			"its name, its address, or a host name for all of that name's addresses. A change lasts\n" +
			"through reloads, until the process ends. Only root and the proxy's own user may make one.",
		Example: "  xdptcp backend drain web/192.0.2.10:8080 --wait --timeout 5m\n" +
			"  xdptcp backend enable web/192.0.2.10:8080\n" +
			"  xdptcp backend weight web/app1 10",
		Args: cobra.ArbitraryArgs,
		RunE: func(*cobra.Command, []string) error {
			return usage("choose what to do: drain, disable, enable or weight")
		},
	}
	var f backendFlags
	addEngineFlag(cmd, &f.iface)
	cmd.PersistentFlags().AddFlag(cmd.Flag("iface"))
	weight := f.command(weigh, fmt.Sprintf("Set its weight from 0 to %d, to a share of the file's such as 50%%, or back with reset", maxWeight))
	weight.SetFlagErrorFunc(func(_ *cobra.Command, err error) error {
		if flag, ok := errors.AsType[*pflag.NotExistError](err); ok && strings.ContainsAny(flag.GetSpecifiedName(), "0123456789") {
			return errBadWeight // a negative number looks like a flag
		}
		return err
	})
	cmd.AddCommand(
		f.waiting(f.command(drain, "Give it no new clients, while its sessions and checks go on")),
		f.waiting(f.command(disable, "Give it no new clients, and stop its checks")),
		f.command(enable, "Undo drain and disable, and the file's disabled"),
		weight,
	)
	return cmd
}

func (f *backendFlags) command(a action, short string) *cobra.Command {
	use := string(a) + " POOL/BACKEND"
	if a == weigh {
		use += " N"
	}
	return &cobra.Command{
		Use: use, Short: short, ValidArgsFunction: f.complete,
		RunE: func(cmd *cobra.Command, args []string) error {
			o, err := parseOrder(a, args)
			if err != nil {
				return err
			}
			if cmd.Flags().Changed("timeout") && (!f.wait || f.timeout <= 0) {
				return usage("--timeout limits --wait: give both, with a time such as 5m")
			}
			return f.run(cmd.OutOrStdout(), o)
		},
	}
}

func (f *backendFlags) waiting(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().BoolVar(&f.wait, "wait", false, "return only when its last connection has ended")
	cmd.Flags().DurationVar(&f.timeout, "timeout", 0, "fail if --wait takes longer than this `TIME` (default: no limit)")
	return cmd
}

func parseOrder(a action, args []string) (o order, err error) {
	if o.Action = a; a == weigh {
		if len(args) < 2 {
			return o, usage("give a backend and its weight, as in web/192.0.2.10:8080 10")
		}
		if err := o.parseWeight(args[len(args)-1]); err != nil {
			return o, err
		}
		args = args[:len(args)-1]
	}
	switch len(args) {
	case 1:
		// A pool's name may have a slash, and a backend's has none.
		at := strings.LastIndexByte(args[0], '/')
		o.Pool, o.Backend = args[0][:max(at, 0)], args[0][at+1:]
	case 2:
		o.Pool, o.Backend = args[0], args[1]
	}
	if o.Backend == "" {
		return o, usage("give one backend as POOL/BACKEND, from those that xdptcp status lists")
	}
	return o, nil
}

var errBadWeight = usage(fmt.Sprintf("give a weight from 0 to %d, a share of the file's such as 50%%, or reset", maxWeight))

func (o *order) parseWeight(text string) error {
	if text == "reset" {
		text = "100%"
	}
	text, o.Percent = strings.CutSuffix(text, "%")
	n, err := strconv.ParseUint(text, 10, 16)
	if o.Weight = int(n); err != nil || n > maxWeight && !o.Percent {
		return errBadWeight
	}
	return nil
}

func (f *backendFlags) run(out io.Writer, o order) error {
	if err := findEngine(&f.iface); err != nil {
		return err
	}
	c, err := f.send(o)
	if err != nil {
		return err
	}
	if len(c.Backends) == 0 {
		fmt.Fprintln(out, status.Printable(c.Pool+"/"+o.Backend)+": it has no address yet, and the change applies once it has")
	}
	if c.print(out); !f.wait || c.open() == 0 {
		return nil
	}
	o.Action, o.Pool = look, c.Pool
	for began := time.Now(); c.open() > 0; {
		if f.timeout > 0 && time.Since(began) >= f.timeout {
			return fmt.Errorf("after %v, open connections to %s/%s still number %d: wait again, since it takes no new ones", f.timeout, o.Pool, o.Backend, c.open())
		}
		time.Sleep(drainPoll)
		if c, err = f.send(o); err != nil {
			return err
		}
		if c.enabled() {
			return fmt.Errorf("%s/%s was enabled during the wait: see the proxy's log", o.Pool, o.Backend)
		}
	}
	c.print(out)
	return nil
}

func (f *backendFlags) send(o order) (*chosen, error) {
	c, err := ask(f.iface, orderTopic, o)
	if errors.Is(err, control.ErrNotAnswered) {
		return nil, fmt.Errorf("the engine on %s has no backends: it is not xdptcp proxy, or is still starting", f.iface)
	}
	return c, err
}

func (c *chosen) print(out io.Writer) {
	for i := range c.Backends {
		fmt.Fprintln(out, status.Describe(c.Pool, &c.Backends[i]))
	}
}

func (f *backendFlags) complete(_ *cobra.Command, args []string, _ string) (names []string, _ cobra.ShellCompDirective) {
	if r, err := fetchReport(f.iface); err == nil && r.Proxy != nil && len(args) == 0 {
		for _, name := range backendNames(r.Proxy.Pools) {
			names = append(names, status.Printable(name))
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}
