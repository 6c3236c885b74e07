package bench

import (
	"cmp"
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"math"
	"slices"
	"strings"
	"time"
)

//go:embed report.html
var reportPage string

// overTime returns a line with a value in the middle of each interval.
func (r *Result) overTime(name string, format func(float64) string, value func(*Interval) float64) line {
	l, from := line{Name: name}, 0.0
	for i := range r.Intervals {
		at, v := r.Intervals[i].End, value(&r.Intervals[i])
		l.Points = append(l.Points, point{X: (from + at) / 2, Y: v, Label: fmt.Sprintf("%s at %.6g s: %s", name, math.Round(10*at)/10, format(v))})
		from = at
	}
	return l
}

// latencyOverTime leaves out the intervals for which the figure is not known.
func (r *Result) latencyOverTime(name string, of func(*Latency) float64) line {
	l := r.overTime(name, shortTime, func(i *Interval) float64 { return of(&i.Latency) })
	l.Points = slices.DeleteFunc(l.Points, func(p point) bool { return p.Y == 0 })
	return l
}

// due returns the rate that was asked for, with its ramp and steps.
func (r *Result) due() line {
	l, steps, at := line{Name: "due", Guide: true}, r.Steps, r.Ramp
	if r.TargetRate == 0 || len(r.Intervals) == 0 {
		return l
	}
	if len(steps) == 0 {
		steps = []Part{r.whole()}
	}
	if r.Ramp > 0 {
		l.Points = []point{{}}
	}
	for _, s := range steps {
		l.Points = append(l.Points, point{X: at, Y: s.TargetRate}, point{X: at + s.Duration, Y: s.TargetRate})
		at += s.Duration
	}
	return l
}

// byPercentile uses the histogram or, without one, the percentiles that are known.
func byPercentile(name string, l *Latency, buckets []Bucket) line {
	curve := line{Name: name}
	add := func(share, seconds float64) {
		label := fmt.Sprintf("%s: %.7g%% within %s", name, 100*share, shortTime(seconds))
		if seconds > 0 && share >= 0.01 { // the last of n samples stands where one in n is left
			curve.Points = append(curve.Points, point{X: nines(min(share, 1-1/float64(max(l.Samples, 2)))), Y: seconds, Label: label})
		}
	}
	if len(buckets) == 0 {
		add(0.5, l.P50)
		add(0.99, l.P99)
		add(0.999, l.P999)
	}
	var seen uint64
	for _, b := range buckets {
		seen += b.Count
		add(float64(seen)/float64(max(l.Samples, seen, 1)), min(b.UpTo, l.Max))
	}
	return curve
}

var plotted = []struct {
	name string
	of   func(*Latency) float64
}{
	{"p50", func(l *Latency) float64 { return l.P50 }},
	{"p99", func(l *Latency) float64 { return l.P99 }},
	{"p99.9", func(l *Latency) float64 { return l.P999 }},
	{"max", func(l *Latency) float64 { return l.Max }},
}

// byRate plots steps or trials against the rate that each was given.
func (r *Result) byRate(parts []Part) []chart {
	parts = slices.DeleteFunc(slices.Clone(parts), func(p Part) bool { return p.TargetRate == 0 })
	slices.SortStableFunc(parts, func(a, b Part) int { return cmp.Compare(a.TargetRate, b.TargetRate) })
	if len(parts) == 0 {
		return nil
	}
	against := func(name string, format func(float64) string, value func(*Part) float64) line {
		l := line{Name: name}
		for _, p := range parts {
			label := fmt.Sprintf("%s at %s a second: %s", name, short(p.TargetRate), format(value(&p)))
			if value(&p) > 0 {
				l.Points = append(l.Points, point{X: p.TargetRate, Y: value(&p), Label: label, Bad: p.Missed != ""})
			}
		}
		return l
	}
	var latencies []line
	for _, q := range plotted[:3] {
		latencies = append(latencies, against(q.name, shortTime, func(p *Part) float64 { return q.of(&p.Latency) }))
	}
	most, title := parts[len(parts)-1].TargetRate, "Latency by rate"
	if s := r.Search; s != nil {
		title += ", with failed trials hollow"
		latencies = append(latencies, line{Name: "p99 allowed", Guide: true, Points: []point{{Y: s.P99}, {X: most, Y: s.P99}}})
	}
	return []chart{
		plot(title, countAxis, latencyAxis, 0, latencies...),
		plot("Replies a second by rate", countAxis, countAxis, 0, against("replies", short, func(p *Part) float64 { return p.Rate }),
			line{Name: "due", Guide: true, Points: []point{{}, {X: most, Y: most}}}),
	}
}

// mainRate returns the figure that says most about a run of this mode.
func (r *Result) mainRate() (name string, of func(*Interval) float64) {
	switch r.Mode {
	case Stream:
		return "Bits a second", func(i *Interval) float64 { return i.Rates.BitsReceived + i.Rates.BitsSent }
	case Hold:
		return "Open connections", func(i *Interval) float64 { return float64(i.Open) }
	}
	return "Requests a second", func(i *Interval) float64 { return i.Rates.Requests }
}

func (r *Result) charts() (charts []chart) {
	timed := strings.ToUpper(r.timed()[:1]) + r.timed()[1:]
	charts = r.byRate(r.Steps)
	if r.Search != nil {
		charts = r.byRate(r.Search.Trials)
	}
	var curves, rates, tails, latencies []line
	title, mainRate := r.mainRate()
	for i, run := range r.Runs {
		curves = append(curves, byPercentile(r.runName(i), &run.Latency, run.Histogram))
		rates = append(rates, run.overTime(r.runName(i), short, mainRate))
		tails = append(tails, run.latencyOverTime(r.runName(i), plotted[1].of))
	}
	if len(r.Runs) == 0 && len(r.ByTarget) > 1 && len(r.ByTarget) < colours {
		for _, p := range r.ByTarget {
			curves = append(curves, byPercentile(p.targetText(), &p.Latency, p.Histogram))
		}
	}
	charts = append(charts, plot(timed+" by percentile", percentileAxis, latencyAxis, 0, append(curves, byPercentile("all", &r.Latency, r.Histogram))...))
	if len(r.Runs) > 0 {
		charts = append(charts, plot(title+", from each run's start", timeAxis, countAxis, 0, rates...),
			plot("p99, from each run's start", timeAxis, latencyAxis, 0, tails...))
	} else {
		for _, q := range plotted {
			latencies = append(latencies, r.latencyOverTime(q.name, q.of))
		}
	}
	rates = []line{{}, r.overTime("connections", short, func(i *Interval) float64 { return i.Rates.Connections }), r.due()}
	if r.timed() == "latency" || r.Requests > 0 {
		rates[0] = r.overTime("requests", short, func(i *Interval) float64 { return i.Rates.Requests })
	}
	charts = append(charts,
		plot(timed+" over time", timeAxis, latencyAxis, r.Ramp, latencies...),
		plot("Rate per second", timeAxis, countAxis, r.Ramp, rates...),
		plot("Bits per second", timeAxis, countAxis, r.Ramp,
			r.overTime("received", short, func(i *Interval) float64 { return i.Rates.BitsReceived }),
			r.overTime("sent", short, func(i *Interval) float64 { return i.Rates.BitsSent })),
		plot("Connections and trouble", timeAxis, countAxis, r.Ramp,
			r.overTime("open", short, func(i *Interval) float64 { return float64(i.Open) }),
			r.overTime("retransmissions", short, func(i *Interval) float64 { return float64(i.Retransmissions) }),
			r.overTime("errors", short, func(i *Interval) float64 { return float64(i.Errors) })))
	return slices.DeleteFunc(charts, func(c chart) bool { return len(c.Lines) == 0 })
}

// sideBySide returns a table with a column for each run.
func (r *Result) sideBySide() table {
	figures := []string{"mean", "p50", "p90", "p99", "p99.9", "p99.99", "max"}
	names := slices.Concat([]string{
		"", "host", "started", "targets", "load", "pace", "connections", "ramp", "measured", "requests", "a second", "received", "sent", "errors",
	}, figures, []string{"generator busy", "limited by"})
	t := table{"Runs", make([][]string, len(names))}
	add := func(column []string) {
		for i, cell := range column {
			t.Rows[i] = append(t.Rows[i], cmp.Or(cell, "-"))
		}
	}
	add(names)
	t.Rows[0][0] = ""
	for i, run := range r.Runs {
		add(slices.Concat([]string{
			r.runName(i), run.Host, run.Started.UTC().Format("2006-01-02 15:04:05.000"), run.targetsText(), run.Workload, run.pace(),
			fmt.Sprint(run.Connections), shortTime(run.Ramp), shortTime(run.Duration), fmt.Sprint(run.Requests), short(run.Rates.Requests),
			short(run.Rates.BitsReceived) + "bit/s", short(run.Rates.BitsSent) + "bit/s", run.errorText(),
		}, run.Latency.cells(figures...), []string{fmt.Sprintf("%.0f%%", 100*run.GeneratorBusy), strings.Join(run.limitedBy(), ", ")}))
	}
	return t
}

// headlines returns the few figures that the page opens with.
func (r *Result) headlines() (figures []fact) {
	switch {
	case r.Search != nil && r.Search.Rate > 0:
		figures = []fact{{"highest rate that passed", short(r.Search.Rate)}}
	case r.Search != nil:
		figures = []fact{{"highest rate that passed", "none"}}
	case r.Mode == Stream:
		figures = []fact{{"bits a second", short(r.Rates.BitsReceived + r.Rates.BitsSent)}}
	case r.Mode == Hold:
		figures = []fact{{"connections opened", fmt.Sprint(r.ConnectionsOpened)}}
	default:
		figures = []fact{{"requests a second", short(r.Rates.Requests)}}
	}
	for _, f := range r.Latency.figures() {
		if slices.Contains([]string{"p50", "p99", "max"}, f.Name) {
			figures = append(figures, fact{f.Name + " " + r.timed(), f.Value})
		}
	}
	return append(figures, fact{"errors", fmt.Sprint(r.Errors)})
}

// shellLine quotes words so that a shell gives them back.
func shellLine(words []string) string {
	quoted := slices.Clone(words)
	for i, w := range quoted {
		if w == "" || !isVisible(w) || strings.ContainsAny(w, "!\"#$&'()*;<>?[\\]^`{|}~") {
			quoted[i] = "'" + strings.ReplaceAll(w, "'", `'\''`) + "'"
		}
	}
	return strings.Join(quoted, " ")
}

// WriteHTML writes the result as a page with plots that needs no other file.
func (r *Result) WriteHTML(w io.Writer) error {
	page, err := template.New("report").Parse(reportPage)
	if err != nil {
		return err
	}
	data := struct {
		Title, Started, Host       string
		Headlines, Facts, Commands []fact
		Tables                     []table
		Charts                     []chart
		Left, Right, Top, Bottom   float64
		Height                     float64
	}{
		Title: r.title(), Started: r.Started.Format(time.RFC1123), Host: r.Host, Headlines: r.headlines(), Facts: r.facts(),
		Tables: r.tables(), Charts: r.charts(),
		Left: plotLeft, Right: plotRight, Top: plotTop, Bottom: plotBottom, Height: plotBottom - plotTop,
	}
	if len(r.Command) > 0 {
		data.Commands = []fact{{"command", shellLine(r.Command)}}
	}
	if len(r.Runs) > 0 {
		data.Tables = append([]table{r.sideBySide()}, data.Tables...)
	} else if r.Ramp > 0 {
		data.Facts = slices.Insert(data.Facts, 0, fact{"ramp", shortTime(r.Ramp) + ", shaded in the plots and left out of the rates"})
	}
	for i, run := range r.Runs {
		if len(run.Command) > 0 {
			data.Commands = append(data.Commands, fact{r.runName(i), shellLine(run.Command)})
		}
	}
	return page.Execute(w, data)
}
