package bench

import (
	"fmt"
	"math"
)

// The plotting area inside each chart's 760 by 270 view box.
const (
	plotLeft, plotRight = 70.0, 715.0
	plotTop, plotBottom = 12.0, 240.0

	colours    = 8
	mostPoints = 120 // of a line that still has a dot on each
)

type chart struct {
	Title          string
	Lines          []line
	XTicks, YTicks []tick
	Ramp           float64 // its width
}

// line has its points in the units of the data until plot places them.
type line struct {
	Name   string
	Points []point
	Colour int
	Guide  bool // what was asked for, not what was measured
}

type point struct {
	X, Y  float64
	Label string
	Bad   bool
}

type tick struct {
	At    float64
	Label string
}

// Dots returns the points that are marked.
func (l line) Dots() []point {
	if l.Guide || len(l.Points) > mostPoints {
		return nil
	}
	return l.Points
}

// axis gives the ticks for a range of values, and where from 0 to 1 a value lies.
type axis func(least, most float64) (ticks []tick, place func(float64) float64)

// niceStep returns 1, 2 or 5 times a power of ten that divides most into a few parts.
func niceStep(most float64) float64 {
	if most < 1e-9 {
		return 1
	}
	power := math.Pow(10, math.Floor(math.Log10(most/5)))
	for _, factor := range []float64{1, 2, 5} {
		if most/(power*factor) <= 6 {
			return power * factor
		}
	}
	return power * 10
}

// linear begins at zero, and ends at a tick if it is padded.
func linear(format func(float64) string, padded bool) axis {
	return func(_, most float64) (ticks []tick, _ func(float64) float64) {
		step := niceStep(most)
		if padded || most < step {
			most = step * max(math.Ceil(most/step), 1)
		}
		for i := 0.0; i*step <= most*1.001; i++ {
			ticks = append(ticks, tick{i * step, format(i * step)})
		}
		return ticks, func(v float64) float64 { return v / most }
	}
}

var (
	timeAxis  = linear(func(t float64) string { return fmt.Sprintf("%.5g s", t) }, false)
	countAxis = linear(short, true)
)

// latencyAxis is logarithmic, as a tail may be a thousand times the median.
func latencyAxis(least, most float64) (ticks []tick, _ func(float64) float64) {
	const shortest = 1e-7
	least = max(least, shortest)
	low := math.Floor(math.Log10(least))
	high := max(math.Ceil(math.Log10(max(most, least))), low+1)
	for power := low; power <= high; power++ {
		for _, factor := range []float64{1, 2, 5} {
			if v := factor * math.Pow(10, power); factor == 1 || power < high && high-low <= 2 {
				ticks = append(ticks, tick{v, shortTime(v * 1.0001)})
			}
		}
	}
	return ticks, func(v float64) float64 { return (math.Log10(max(v, shortest)) - low) / (high - low) }
}

// nines returns where a share lies on percentileAxis: 1 for 90%, 2 for 99%.
func nines(share float64) float64 { return -math.Log10(1 - share) }

func percentileAxis(_, most float64) (ticks []tick, _ func(float64) float64) {
	most = max(math.Ceil(most), 2)
	ticks = []tick{{nines(0.5), "50%"}}
	for n := 1.0; n <= most; n++ {
		ticks = append(ticks, tick{n, fmt.Sprintf("%.*f%%", max(int(n)-2, 0), 100-math.Pow(10, 2-n))})
	}
	return ticks, func(v float64) float64 { return v / most }
}

// plot lays lines out. Those without points are left out, and the first ramp of x is shaded.
func plot(title string, x, y axis, ramp float64, lines ...line) chart {
	least, most := point{X: math.MaxFloat64, Y: math.MaxFloat64}, point{}
	for _, l := range lines {
		for _, p := range l.Points {
			least.X, least.Y, most.X, most.Y = min(least.X, p.X), min(least.Y, p.Y), max(most.X, p.X), max(most.Y, p.Y)
		}
	}
	c := chart{Title: title}
	if least.X > most.X {
		return c
	}
	xTicks, xShare := x(least.X, most.X)
	yTicks, yShare := y(least.Y, most.Y)
	placeX := func(v float64) float64 { return math.Round(10*(plotLeft+(plotRight-plotLeft)*xShare(v))) / 10 }
	placeY := func(v float64) float64 { return math.Round(10*(plotBottom-(plotBottom-plotTop)*yShare(v))) / 10 }
	c.Ramp = placeX(min(ramp, most.X)) - plotLeft
	for _, t := range xTicks {
		c.XTicks = append(c.XTicks, tick{placeX(t.At), t.Label})
	}
	for _, t := range yTicks {
		c.YTicks = append(c.YTicks, tick{placeY(t.At), t.Label})
	}
	for i, l := range lines {
		for j, p := range l.Points {
			l.Points[j].X, l.Points[j].Y = placeX(p.X), placeY(p.Y)
		}
		if l.Colour = i % colours; len(l.Points) > 0 {
			c.Lines = append(c.Lines, l)
		}
	}
	return c
}
