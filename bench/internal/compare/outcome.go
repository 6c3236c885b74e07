package main

import (
	"bytes"
	"fmt"
	"html"
	"io"
	"slices"
	"strings"

	"github.com/xdptcp/xdptcp/bench"
)

// result is what one run measured.
type result struct {
	bench.Result
	busyFigures
	server cpuTime
	busy   float64 // a worker's nanoseconds for each request
}

// outcome has each contender's results, by round.
type outcome struct {
	scenario
	results map[string][]*result
}

// spread is the lowest, median and highest of some values.
type spread struct{ low, median, high float64 }

func spreadOf(values []float64) spread {
	v := slices.Sorted(slices.Values(values))
	return spread{v[0], (v[len(v)/2] + v[(len(v)-1)/2]) / 2, v[len(v)-1]}
}

func (s spread) String() string {
	digits := decimals(s.median)
	return fmt.Sprintf("%6.*f (%.*f to %.*f)", digits, s.median, digits, s.low, digits, s.high)
}

func (o *outcome) values(name string, of func(*result) float64) (values []float64) {
	for _, r := range o.results[name] {
		values = append(values, of(r))
	}
	return values
}

// byRound compares within each round, since the machine's speed drifts between
// them. It returns nil if a contender did not run.
func (o *outcome) byRound(g ratio) []float64 {
	of := o.figures[g.figure].of
	ratios := o.values(g.of, of)
	best := make([]float64, len(ratios))
	for _, name := range g.over {
		theirs := o.values(name, of)
		if len(theirs) != len(ratios) {
			return nil
		}
		for i, v := range theirs {
			best[i] = max(best[i], v)
		}
	}
	for i := range ratios {
		ratios[i] /= best[i]
	}
	return ratios
}

func (o *outcome) print(w io.Writer) {
	fmt.Fprintf(w, "%s: %s\n", o.name, o.title)
	for _, c := range o.contenders {
		fmt.Fprintf(w, "  %-14s", c.name)
		for _, f := range o.figures {
			fmt.Fprintf(w, " %-24v %s", spreadOf(o.values(c.name, f.of)), f.unit)
		}
		if busy := spreadOf(o.values(c.name, func(r *result) float64 { return r.GeneratorBusy })); busy.high > 0 {
			fmt.Fprintf(w, "  generator %.0f%% busy", 100*busy.median)
		}
		var errors, retransmissions uint64
		for _, r := range o.results[c.name] {
			errors, retransmissions = errors+r.Errors, retransmissions+r.Retransmissions
		}
		if errors+retransmissions > 0 {
			fmt.Fprintf(w, ", %d errors, %d retransmissions", errors, retransmissions)
		}
		fmt.Fprintln(w)
	}
	for _, g := range o.ratios {
		if ratios := o.byRound(g); ratios != nil {
			s, label := spreadOf(ratios), g.of+" / "+strings.Join(g.over, " or ")
			if g.figure > 0 {
				label += ", " + o.figures[g.figure].unit
			}
			fmt.Fprintf(w, "  %-36s %v\n", label, s)
		}
	}
	fmt.Fprintln(w)
}

// chart draws the median of each scenario's first figure, in two columns.
func chart(outcomes []*outcome) []byte {
	const columnWidth, barLeft, barRoom, rowHeight = 440, 100, 270, 19
	var body bytes.Buffer
	var heights [2]int
	for _, o := range outcomes {
		column := 0
		if heights[1] < heights[0] {
			column = 1
		}
		x, y, f := 12+column*columnWidth, heights[column]+28, o.figures[0]
		fmt.Fprintf(&body, `<text x="%d" y="%d" font-weight="bold">%s (%s)</text>`+"\n", x, y, html.EscapeString(o.title), f.unit)
		var medians []float64
		for _, c := range o.contenders {
			medians = append(medians, spreadOf(o.values(c.name, f.of)).median)
		}
		for i, c := range o.contenders {
			y += rowHeight
			width, colour := int(barRoom*medians[i]/slices.Max(medians)), "#9aa4af"
			if i == 0 {
				colour = "#2b7bd6"
			}
			fmt.Fprintf(&body, `<text x="%d" y="%d">%s</text><rect x="%d" y="%d" width="%d" height="14" fill="%s"/><text x="%d" y="%d">%.*f</text>`+"\n",
				x, y, html.EscapeString(c.name), x+barLeft, y-11, width, colour, x+barLeft+width+6, y, decimals(medians[i]), medians[i])
		}
		heights[column] = y + 8
	}
	return fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="12" fill="#222">
<rect width="100%%" height="100%%" fill="#fff"/>
%s</svg>
`, 2*columnWidth+12, max(heights[0], heights[1])+10, body.Bytes())
}

// decimals gives a value three significant digits, or all that it has before the point.
func decimals(v float64) int {
	switch {
	case v >= 100:
		return 0
	case v >= 10:
		return 1
	}
	return 2
}
