package main

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/xdptcp/xdptcp/internal/control"
	"github.com/xdptcp/xdptcp/tcb"
)

func newConnsCommand() *cobra.Command {
	var (
		shared        inspectFlags
		brief, asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "conns",
		Short: "List a running engine's connections, like ss -tani",
		Long: "List the listeners, connections, unfinished handshakes and TIME-WAIT entries of the engine\n" +
			"on an interface. Windows and queues are in bytes, and times in milliseconds.",
		Example: "  xdptcp conns --iface eth0 --port 80 --state established",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			client, err := shared.dial()
			if err != nil {
				return err
			}
			defer client.Close()
			out := bufio.NewWriterSize(cmd.OutOrStdout(), 64<<10)
			show := (&connTable{out: out, brief: brief}).add
			if lines := json.NewEncoder(out); asJSON {
				show = func(c *control.Conn) error { return lines.Encode(c) }
			}
			return cmp.Or(client.Conns(shared.filter, show), out.Flush())
		},
	}
	shared.register(cmd)
	var states []tcb.State
	for state := tcb.Listen; state <= tcb.TimeWait; state++ {
		states = append(states, state)
	}
	cmd.Flags().Var(appending(&shared.filter.States, "STATE", oneOf(states...)), "state", "only in this state, such as established or time-wait (repeatable)")
	cmd.Flags().BoolVar(&brief, "brief", false, "leave out each connection's second line")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object a line")
	return cmd
}

// connTable has fixed columns, so that a million rows need not be held.
type connTable struct {
	out            io.Writer
	brief, started bool
}

func (t *connTable) add(c *control.Conn) error {
	const row = "%-12s %6v %8v %8v  %-27s %s\n"
	if !t.started {
		t.started = true
		fmt.Fprintf(t.out, row, "State", "Worker", "Recv-Q", "Send-Q", "Local", "Peer")
	}
	worker := "all"
	if c.Worker >= 0 {
		worker = strconv.Itoa(c.Worker)
	}
	_, err := fmt.Fprintf(t.out, row, c.State, worker, c.Unread, c.Unacknowledged+c.Unsent, c.Local, cmp.Or(c.Remote, "*"))
	if !t.brief && c.MSS > 0 {
		t.addDetail(c)
	}
	return err
}

func (t *connTable) addDetail(c *control.Conn) {
	addIf := func(present bool, format string, args ...any) {
		if present {
			fmt.Fprintf(t.out, format, args...)
		}
	}
	ms := func(d time.Duration) float64 { return float64(d.Microseconds()) / 1e3 }
	fmt.Fprint(t.out, "\t")
	addIf(c.Timestamps, "ts ")
	addIf(c.SACK, "sack ")
	addIf(c.WindowScaling, "wscale ")
	addIf(c.ECN, "ecn ")
	addIf(c.Congestion != "", "%s ", c.Congestion)
	fmt.Fprintf(t.out, "rto:%g rtt:%g/%g minrtt:%g mss:%d pmtu:%d cwnd:%d snd_wnd:%d rcv_wnd:%d",
		ms(c.RTO), ms(c.RTT), ms(c.RTTVariation), ms(c.MinRTT), c.MSS, c.PathMTU, c.CongestionWindow, c.SendWindow, c.ReceiveWindow)
	addIf(c.SlowStartThreshold > 0, " ssthresh:%d", c.SlowStartThreshold)
	addIf(c.PacingRate > 0, " pacing_rate:%s", bitRate(c.PacingRate))
	addIf(c.Bandwidth > 0, " bw:%s", bitRate(c.Bandwidth))
	addIf(c.Unacknowledged > 0, " unacked:%d", c.Unacknowledged)
	addIf(c.Unsent > 0, " notsent:%d", c.Unsent)
	addIf(c.Retransmissions > 0, " retrans:%d", c.Retransmissions)
	addIf(c.SoftError != "", " error:%q", c.SoftError)
	fmt.Fprintln(t.out)
}

func bitRate(bytesPerSecond int64) string {
	bits, prefix := 8*float64(bytesPerSecond), ""
	for _, next := range []string{"k", "M", "G", "T"} {
		if bits >= 999.5 {
			bits, prefix = bits/1000, next
		}
	}
	return fmt.Sprintf("%.3g%sbps", bits, prefix)
}
