package link

import (
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/tcb"
)

func TestBulkIsAGigabitASecond(t *testing.T) {
	for _, c := range []struct {
		megabits int
		lasts    time.Duration
		bulk     bool
	}{{900, time.Minute, false}, {1100, 300 * time.Millisecond, true}, {10000, 10 * time.Millisecond, false}, {10000, 20 * time.Millisecond, true}} {
		bulk := false
		g := Gauge{Bulk: func() { bulk = true }}
		for at := time.Hour; at < time.Hour+c.lasts; at += time.Millisecond {
			g.Add(tcb.Time(at), c.megabits*1000/8)
		}
		if bulk != c.bulk {
			t.Errorf("%d Mbit/s for %v: bulk is %v", c.megabits, c.lasts, bulk)
		}
	}
}
