package status

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"
)

// WriteText writes everything, as aligned tables.
func (r *Report) WriteText(to io.Writer) error {
	w := bufio.NewWriter(to)
	r.writeProcess(w)
	if r.Proxy != nil {
		r.writeFrontends(w)
		r.writePools(w)
		r.writeBackends(w)
	}
	return w.Flush()
}

func (r *Report) writeProcess(w io.Writer) {
	line := func(label, format string, args ...any) {
		fmt.Fprintf(w, "%-12s %s\n", label, Printable(fmt.Sprintf(format, args...)))
	}
	if r.Ready {
		line("State", "ready")
	} else {
		line("State", "not ready: %s", r.Problem)
	}
	process := []string{"running for " + age(r.Time.Sub(r.Started))}
	if r.Version != "" {
		process = slices.Insert(process, 0, "xdptcp "+r.Version)
	}
	if r.PID != 0 {
		process = slices.Insert(process, 0, fmt.Sprint(r.PID))
	}
	e := r.Engine
	line("Process", "%s, %s", strings.Join(process, ", "), plural(e.Workers, "worker"))
	for _, i := range e.Interfaces {
		link, copying := "down", "copy"
		if i.Up {
			link = "up"
		}
		if i.ZeroCopy {
			copying = "zero-copy"
		}
		mode := i.XDPMode + " XDP"
		if i.Bypassed {
			mode += " (bypassed while bulk arrives)"
		}
		line("Interface", "%s, %s, %s, %s, %s", i.Name, link, mode, copying, plural(i.Queues, "queue"))
	}
	if r.Proxy == nil {
		line("Listeners", "%s", cmp.Or(few(e.Listeners), "none"))
	}
	line("Connections", "%s open, %s accepted, %s dialled", count(uint64(e.Connections)), count(e.Accepted), count(e.Dialed))
	line("Frames", "%s received, %s sent, %s dropped, %s retransmitted", size(e.BytesReceived), size(e.BytesSent), count(e.Dropped), count(e.Retransmits))
}

func (r *Report) writeFrontends(w io.Writer) {
	t := table{{"FRONTEND", "LISTEN", "POOLS", "OPEN", "TOTAL", "IN", "OUT", "ERRORS", "CAUSES"}}
	for i := range r.Proxy.Frontends {
		f := frontendRowOf(&r.Proxy.Frontends[i])
		t = append(t, []string{f.Name, f.Listen, f.Pools, f.open(), f.Total, f.In, f.Out, f.Errors, f.Causes})
	}
	t.write(w)
}

func (r *Report) writePools(w io.Writer) {
	t := table{{"POOL", "STATE", "BALANCE", "SERVING", "QUEUE", "NOTE"}}
	for i := range r.Proxy.Pools {
		p := poolRowOf(&r.Proxy.Pools[i])
		t = append(t, []string{p.Name, p.State.Word, p.Balance, p.Serving, p.Queue, p.Note})
	}
	t.write(w)
}

func (r *Report) writeBackends(w io.Writer) {
	t := table{{"BACKEND", "ADDRESS", "STATE", "FOR", "WEIGHT", "OPEN", "TOTAL", "IN", "OUT", "ERRORS", "LAST CHECK"}}
	overrides := false
	for _, p := range r.Proxy.Pools {
		for i := range p.Backends {
			b := backendRowOf(&p.Backends[i], r.Time)
			state, check := b.state(), strings.TrimSpace(b.Check.Result+" "+b.Check.When)
			if b.Commanded {
				state, overrides = state+" *", true
			}
			if b.Check.Detail != "" {
				check += ": " + b.Check.Detail
			}
			t = append(t, []string{plain(p.Name) + "/" + b.Name, b.Address, state, b.For, b.weight(), b.open(), b.Total, b.In, b.Out, b.Errors, check})
		}
	}
	if t.write(w); overrides {
		fmt.Fprintln(w, "\n* set by xdptcp backend, and not in the file")
	}
}

// table is a header and rows.
type table [][]string

var numeric = []string{"OPEN", "TOTAL", "IN", "OUT", "ERRORS", "FOR", "QUEUE"}

// write leaves out a column that is empty, and a table that is.
func (t table) write(w io.Writer) {
	if len(t) == 1 {
		return
	}
	widths := make([]int, len(t[0]))
	for _, row := range t[1:] {
		for i, cell := range row {
			if cell != "" {
				widths[i] = max(widths[i], len(t[0][i]), utf8.RuneCountInString(cell))
			}
		}
	}
	fmt.Fprintln(w)
	for _, row := range t {
		var cells []string
		for i, cell := range row {
			switch cell = cmp.Or(cell, "-"); {
			case widths[i] == 0:
			case slices.Contains(numeric, t[0][i]):
				cells = append(cells, fmt.Sprintf("%*s", widths[i], cell))
			default:
				cells = append(cells, fmt.Sprintf("%-*s", widths[i], cell))
			}
		}
		fmt.Fprintln(w, strings.TrimRight(strings.Join(cells, "  "), " "))
	}
}
