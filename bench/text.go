package bench

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// short writes a number with three digits and a metric prefix.
func short(v float64) string {
	prefix := ""
	for _, next := range []string{"k", "M", "G"} {
		if v < 999.5 {
			break
		}
		v, prefix = v/1000, next
	}
	return fmt.Sprintf("%.3g%s", v, prefix)
}

func shortTime(seconds float64) string {
	d, unit := time.Duration(seconds*float64(time.Second)), time.Duration(1)
	for d/1000 >= unit {
		unit *= 10
	}
	return d.Round(unit).String()
}

// String returns the interval as one line.
func (i Interval) String() string {
	r := &i.Rates
	return fmt.Sprintf("%5.1fs %6s req/s %6s conn/s  in %6.3f out %6.3f Gbit/s  in %5s out %5s pkt/s  %6d open %4d retrans %4d errors",
		i.End, short(r.Requests), short(r.Connections), r.BitsReceived/1e9, r.BitsSent/1e9,
		short(r.PacketsReceived), short(r.PacketsSent), i.Open, i.Retransmissions, i.Errors)
}

// fact is a line of the summary.
type fact struct{ Name, Value string }

// table has its column headings as the first row.
type table struct {
	Title string
	Rows  [][]string
}

func (p *Part) targetText() string {
	if p.Name == "" {
		return p.Target.String()
	}
	return fmt.Sprintf("%s (%v)", p.Name, p.Target)
}

func (r *Result) pace() string {
	switch {
	case r.Search != nil:
		return fmt.Sprintf("search of %d trials", len(r.Search.Trials))
	case len(r.Steps) > 0:
		return fmt.Sprintf("%d steps", len(r.Steps))
	case r.TargetRate > 0:
		return short(r.TargetRate) + " requests a second"
	}
	return "closed loop"
}

func (r *Result) targetsText() string {
	var targets []string
	for i, t := range r.Targets {
		text := t.String()
		if i < len(r.ByTarget) && r.ByTarget[i].Name != "" {
			text = fmt.Sprintf("%s:%d", r.ByTarget[i].Name, t.Port())
		}
		if !slices.Contains(targets, text) {
			targets = append(targets, text)
		}
	}
	if len(targets) > 4 {
		return fmt.Sprintf("%d targets", len(r.Targets))
	}
	return strings.Join(targets, ", ")
}

func (r *Result) title() string {
	title := fmt.Sprintf("%s against %s: %d connections, %s, %.1f s", r.Mode, r.targetsText(), r.Connections, r.pace(), r.Duration)
	if len(r.Runs) > 1 {
		title += fmt.Sprintf(", %d runs merged", len(r.Runs))
	}
	if r.Interrupted {
		title += ", interrupted"
	}
	return title
}

func (r *Result) timed() string {
	if r.Mode == Stream || r.Mode == Hold {
		return "connect time"
	}
	return "latency"
}

// figures returns those that are known. The first release did not keep all.
func (l *Latency) figures() (known []fact) {
	for _, f := range []struct {
		name  string
		value float64
	}{{"mean", l.Mean}, {"p50", l.P50}, {"p90", l.P90}, {"p99", l.P99}, {"p99.9", l.P999}, {"p99.99", l.P9999}, {"max", l.Max}} {
		if f.value > 0 || l.P9999 > 0 {
			known = append(known, fact{f.name, shortTime(f.value)})
		}
	}
	return known
}

// cells returns the named figures, with a dash for one that is not known.
func (l *Latency) cells(names ...string) (cells []string) {
	known := append(l.figures(), fact{"", "-"})
	for _, name := range names {
		cells = append(cells, known[slices.IndexFunc(known, func(f fact) bool { return f.Name == name || f.Name == "" })].Value)
	}
	return cells
}

func (r *Result) errorText() string {
	text := fmt.Sprint(r.Errors)
	for _, why := range slices.Sorted(maps.Keys(r.ErrorsByCause)) {
		text += fmt.Sprintf(", %s %d", why, r.ErrorsByCause[why])
	}
	return text
}

func (r *Result) facts() (facts []fact) {
	add := func(name, format string, args ...any) {
		facts = append(facts, fact{name, fmt.Sprintf(format, args...)})
	}
	if s := r.Search; s != nil && s.Rate > 0 {
		add("highest rate", "%s a second keeps %s; that trial follows", short(s.Rate), s.goal())
	} else if s != nil && r.Interrupted {
		add("highest rate", "not found before the interrupt; the last trial follows")
	} else if s != nil {
		add("highest rate", "none keeps %s; the last trial follows", s.goal())
	}
	if r.Workload != "" {
		add("load", "%s", r.Workload)
	}
	if r.timed() == "latency" || r.Requests > 0 {
		add("requests", "%d, %s a second", r.Requests, short(r.Rates.Requests))
	}
	var statuses, latencies []string
	for _, status := range slices.Sorted(maps.Keys(r.Statuses)) {
		statuses = append(statuses, fmt.Sprintf("%d: %d", status, r.Statuses[status]))
	}
	if len(statuses) > 0 {
		add("statuses", "%s", strings.Join(statuses, ", "))
	}
	add("connections", "%d opened, %s a second", r.ConnectionsOpened, short(r.Rates.Connections))
	add("received", "%.3f Gbit/s in %s packets a second", r.Rates.BitsReceived/1e9, short(r.Rates.PacketsReceived))
	add("sent", "%.3f Gbit/s in %s packets a second, %d retransmitted", r.Rates.BitsSent/1e9, short(r.Rates.PacketsSent), r.Retransmissions)
	for _, f := range r.Latency.figures() {
		latencies = append(latencies, f.Name+" "+f.Value)
	}
	if len(latencies) > 0 {
		add(r.timed(), "%s", strings.Join(latencies, ", "))
	}
	add("errors", "%s", r.errorText())
	add("generator", "%.0f%% busy", 100*r.GeneratorBusy)
	for _, name := range r.limitedBy() {
		add("limited by", "%s", r.explain(name))
	}
	for _, w := range r.Warnings {
		add("warning", "%s", w)
	}
	return facts
}

var columns = []string{"p50", "p90", "p99", "p99.9", "max"}

func partsTable(title, first string, parts []Part, label func(int, *Part) string) table {
	t := table{title, [][]string{append([]string{first, "requests", "a second", "errors"}, columns...)}}
	for i := range parts {
		p := &parts[i]
		t.Rows = append(t.Rows, append([]string{label(i, p), fmt.Sprint(p.Requests), short(p.Rate), fmt.Sprint(p.Errors)}, p.Latency.cells(columns...)...))
	}
	return t
}

func (r *Result) runName(i int) string { return cmp.Or(r.Runs[i].Source, fmt.Sprint("run ", i+1)) }

// tables returns those of the steps, the trials and the targets.
func (r *Result) tables() (tables []table) {
	if len(r.Steps) > 0 {
		tables = append(tables, partsTable("Steps", "step", r.Steps, func(_ int, p *Part) string {
			return fmt.Sprintf("%s for %s", short(p.TargetRate), shortTime(p.Duration))
		}))
	}
	if r.Search != nil {
		tables = append(tables, partsTable("Trials", "trial", r.Search.Trials, func(_ int, p *Part) string {
			if p.TargetRate == 0 {
				return "closed loop"
			}
			return short(p.TargetRate) + " " + p.outcome()
		}))
	}
	if len(r.ByTarget) > 1 {
		t := partsTable("Targets", "target", r.ByTarget, func(_ int, p *Part) string { return p.targetText() })
		t.Rows[0] = slices.Insert(t.Rows[0], 1, "connections")
		for i, p := range r.ByTarget {
			t.Rows[i+1] = slices.Insert(t.Rows[i+1], 1, fmt.Sprint(p.ConnectionsOpened))
		}
		tables = append(tables, t)
	}
	return tables
}

// printable keeps what came from a file from steering a terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return unicode.ReplacementChar
		}
		return r
	}, text)
}

// String returns the summary, in lines.
func (r *Result) String() string {
	var text strings.Builder
	fmt.Fprintln(&text, printable(r.title()))
	for _, f := range r.facts() {
		fmt.Fprintf(&text, "  %-13s %s\n", f.Name, printable(f.Value))
	}
	tables := r.tables()
	if len(r.Runs) > 1 {
		var runs []Part
		for _, run := range r.Runs {
			runs = append(runs, run.whole())
		}
		tables = append(tables, partsTable("Runs", "run", runs, func(i int, _ *Part) string { return r.runName(i) }))
	}
	for _, t := range tables {
		t.write(&text)
	}
	return text.String()
}

func (t *table) write(text *strings.Builder) {
	widths := make([]int, len(t.Rows[0]))
	for _, row := range t.Rows {
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell))
		}
	}
	for _, row := range t.Rows {
		fmt.Fprintf(text, "\n  %-*s", widths[0], printable(row[0]))
		for i, cell := range row[1:] {
			fmt.Fprintf(text, "  %*s", widths[i+1], cell)
		}
	}
	text.WriteByte('\n')
}
