package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/status"
	"github.com/xdptcp/xdptcp/internal/control"
	"github.com/xdptcp/xdptcp/proxy"
)

// reportTopic gives what the engine does not know: the proxy, and all that /readyz considers.
const reportTopic control.Topic[struct{}, *status.Report] = "proxy.status"

// expose lets status, backend and the page reach the proxy, until stop is called.
func expose(n *node, p *proxy.Proxy) (stop func()) {
	started, version := time.Now(), readBuild().Version
	report := func() *status.Report {
		r := &status.Report{Started: started, Version: version, Ready: true}
		s, err := p.Status()
		if err == nil {
			r.Proxy = &s
		}
		if err := cmp.Or(n.readiness(), err); err != nil {
			r.Ready, r.Problem = false, err.Error()
		}
		r.Time = time.Now()
		return r
	}
	host, _ := os.Hostname() // only a heading
	n.showPage(status.Page(host, report))
	stopReports := reportTopic.Handle(func(control.Caller, struct{}) (*status.Report, error) { return report(), nil })
	stopOrders := orderTopic.Handle(func(from control.Caller, o order) (*chosen, error) { return o.carryOut(p, n.log, from) })
	return func() {
		stopReports()
		stopOrders()
	}
}

func newStatusCommand() *cobra.Command {
	var (
		iface  string
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show a running engine, and a proxy's frontends, pools and backends",
		Long: "Show whether the engine is ready and what it has carried. For the proxy, also show each\n" +
			"backend's state and last check. IN is from clients, and OUT is from backends.",
		Example: "  xdptcp status\n  xdptcp status --iface eth0 --json",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			r, err := fetchReport(iface)
			if err != nil {
				return err
			}
			if asJSON {
				return r.WriteJSON(cmd.OutOrStdout())
			}
			return r.WriteText(cmd.OutOrStdout())
		},
	}
	addEngineFlag(cmd, &iface)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object")
	return cmd
}

func fetchReport(iface string) (*status.Report, error) {
	if err := findEngine(&iface); err != nil {
		return nil, err
	}
	client, err := control.Dial(iface)
	if err != nil {
		return nil, err
	}
	defer client.Close()
	overview, err := client.Overview()
	if errors.Is(err, control.ErrEarlierVersion) {
		return nil, fmt.Errorf("the engine on %s is of an earlier version, which does not know status: use its /metrics and xdptcp doctor, or restart it with this xdptcp", iface)
	}
	if err != nil {
		return nil, err
	}
	r, err := ask(iface, reportTopic, struct{}{})
	if errors.Is(err, control.ErrNotAnswered) {
		r, err = &status.Report{Time: time.Now(), Ready: overview.Problem == "", Problem: overview.Problem}, nil
	}
	if err != nil {
		return nil, err
	}
	r.PID, r.Started, r.Engine = client.PID, overview.Started, overview
	return r, nil
}

func ask[Q, A any](iface string, topic control.Topic[Q, A], question Q) (answer A, err error) {
	client, err := control.Dial(iface)
	if err != nil {
		return answer, err
	}
	defer client.Close()
	return topic.Ask(client, question)
}
