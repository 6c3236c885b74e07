package bench

import (
	"math"
	"testing"
)

func TestPointsLieWhereTheTicksSay(t *testing.T) {
	c := plot("", countAxis, latencyAxis, 0, line{Points: []point{{X: 10, Y: 0.005}, {X: 20, Y: 0.01}, {X: 50, Y: 0.7}}})
	for i, label := range []string{"1ms", "10ms", "100ms", "1s"} {
		if want := plotBottom - (plotBottom-plotTop)*float64(i)/3; c.YTicks[i].Label != label || math.Abs(c.YTicks[i].At-want) > 0.1 {
			t.Errorf("tick %d is %v, want %s at %v", i, c.YTicks[i], label, want)
		}
	}
	if p, x := c.Lines[0].Points[1], c.XTicks[2]; p.Y != c.YTicks[1].At || p.X != x.At || x.Label != "20" {
		t.Errorf("20 and 10ms lie at %v, with the ticks %v and %v", p, c.XTicks, c.YTicks)
	}
}
