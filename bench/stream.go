package bench

import "time"

// pausedAbove is how long a stream may stand still before the summary says so.
const pausedAbove = 500 * time.Millisecond

var streamData = make([]byte, 64<<10)

// flow is how a lane's stream has moved.
type flow struct {
	written              int64
	queued, acknowledged int64 // of those bytes, at the last sample
	movedAt              time.Duration
	longestPause         time.Duration
}

func (f *flow) pauseUntil(now time.Duration) { f.longestPause = max(f.longestPause, now-f.movedAt) }

// sampleFlow notes which lanes have moved, and returns the bytes that count as sent
// but still wait in send queues. On a slow path they would be much of the rate.
func (g *generator) sampleFlow() (queued int64) {
	if !g.streams || g.stage != running {
		return 0
	}
	for i := range g.lanes {
		g.lanes[i].flow.queued = 0
	}
	for i := 0; i < len(g.all) && g.cfg.Direction != Receive; i++ {
		st, _ := g.all[i].Status()
		g.lanes[g.clients.Of(g.all[i]).lane].flow.queued += int64(st.Unsent + st.Unacknowledged)
	}
	for i := range g.lanes {
		f := &g.lanes[i].flow
		if acknowledged := f.written - f.queued; acknowledged > f.acknowledged {
			f.acknowledged, f.movedAt = acknowledged, g.worker.Now()
		}
		f.pauseUntil(g.worker.Now())
		queued += f.queued
	}
	return queued
}

// longestPause returns how long no worker's stream with a target moved.
func (r *run) longestPause(target int) time.Duration {
	pause := r.generators[0].lanes[target].flow.longestPause
	for _, g := range r.generators {
		pause = min(pause, g.lanes[target].flow.longestPause)
	}
	return pause
}
