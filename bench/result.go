package bench

import (
	"encoding/json"
	"math"
	"net/netip"
	"time"

	"github.com/xdptcp/xdptcp/bench/internal/latency"
)

// resultVersion changes only if a field's meaning does. Fields may be added.
const resultVersion = 1

// limitedAbove is the busy share at which a worker has no time left to send more.
const limitedAbove = 0.95

// Result is the outcome of a run, and the format of saved JSON.
type Result struct {
	Version     int              `json:"version"`
	Mode        Mode             `json:"mode"`
	Targets     []netip.AddrPort `json:"targets"`
	Connections int              `json:"connections"`
	TargetRate  float64          `json:"target_rate"` // zero for a closed loop; the mean of steps
	Started     time.Time        `json:"started"`
	Ramp        float64          `json:"ramp_seconds"`
	Duration    float64          `json:"duration_seconds"` // as measured, after the ramp
	Interrupted bool             `json:"interrupted"`

	// Totals of the whole run, with the ramp and the replies awaited at its end.
	Requests          uint64            `json:"requests"`
	Errors            uint64            `json:"errors"`
	ErrorsByCause     map[string]uint64 `json:"errors_by_cause"`
	ConnectionsOpened uint64            `json:"connections_opened"`
	BytesSent         int64             `json:"bytes_sent"`
	BytesReceived     int64             `json:"bytes_received"`
	Retransmissions   uint64            `json:"retransmissions"`

	// Rates and Latency leave out the ramp.
	Rates   Rates   `json:"rates"`
	Latency Latency `json:"latency"`

	// GeneratorBusy is the busy share of the busiest worker. With
	// GeneratorLimited the figures may say more about the generator than about
	// the target.
	GeneratorBusy    float64 `json:"generator_busy"`
	GeneratorLimited bool    `json:"generator_limited"`

	Intervals []Interval `json:"intervals"`

	// The first release's results have none of the following.

	// These three are left to the caller. Source names the file that it was read from.
	Host    string   `json:"generator_host,omitempty"`
	Command []string `json:"command,omitempty"`
	Source  string   `json:"source,omitempty"`

	Workload string `json:"workload,omitempty"` // such as "GET /"

	Probes     uint64         `json:"probes,omitempty"`     // requests completed while waiting for the targets
	Unanswered uint64         `json:"unanswered,omitempty"` // the samples of Latency that are waits for what failed
	Statuses   map[int]uint64 `json:"statuses,omitempty"`   // of HTTP replies
	Histogram  []Bucket       `json:"histogram,omitempty"`  // of Latency

	ByTarget []Part  `json:"by_target,omitempty"`
	Steps    []Part  `json:"steps,omitempty"`
	Search   *Search `json:"search,omitempty"` // the other fields are then those of the best trial

	LimitedBy []string `json:"limited_by,omitempty"` // such as "connections" or "cpu"
	Warnings  []string `json:"warnings,omitempty"`   // what to know before believing the figures

	Runs []*Result `json:"runs,omitempty"` // those that [Merge] made it of
}

// Part has the figures of a target, a step or a trial.
type Part struct {
	Target     netip.AddrPort `json:"target,omitzero"`
	Name       string         `json:"name,omitempty"` // of the target
	TargetRate float64        `json:"target_rate,omitempty"`
	Duration   float64        `json:"duration_seconds,omitempty"`

	Requests          uint64  `json:"requests"`
	Errors            uint64  `json:"errors"`
	ConnectionsOpened uint64  `json:"connections_opened,omitempty"`
	Rate              float64 `json:"rate"` // replies a second

	Latency   Latency  `json:"latency"`
	Histogram []Bucket `json:"histogram,omitempty"`

	Missed string `json:"missed,omitempty"` // why a trial failed: "p99", "errors" or "rate"
}

// Bucket counts the latencies that are at most UpTo, and less than 1.6% below it.
type Bucket struct {
	UpTo  float64 `json:"le_seconds"`
	Count uint64  `json:"count"`
}

// Rates are per second. Bits are those of the streams, without headers.
type Rates struct {
	Requests        float64 `json:"requests"`
	Connections     float64 `json:"connections"`
	BitsSent        float64 `json:"bits_sent"`
	BitsReceived    float64 `json:"bits_received"`
	PacketsSent     float64 `json:"packets_sent"`
	PacketsReceived float64 `json:"packets_received"`
}

// Latency is in seconds: of requests in [RR] and [CPS], and otherwise of connects.
// One that failed counts with the time that it waited.
type Latency struct {
	Samples uint64  `json:"samples"`
	P50     float64 `json:"p50_seconds"`
	P99     float64 `json:"p99_seconds"`
	P999    float64 `json:"p999_seconds"`
	Max     float64 `json:"max_seconds"`

	Mean  float64 `json:"mean_seconds,omitempty"`
	P90   float64 `json:"p90_seconds,omitempty"`
	P9999 float64 `json:"p9999_seconds,omitempty"`
}

// hasPercentiles is false where runs were merged without their histograms.
func (l *Latency) hasPercentiles() bool { return l.P999 > 0 || l.Max == 0 }

// MarshalJSON leaves out percentiles that are not known, which would read as zero.
func (l Latency) MarshalJSON() ([]byte, error) {
	if l.hasPercentiles() {
		type plain Latency
		return json.Marshal(plain(l))
	}
	return json.Marshal(struct {
		Samples uint64  `json:"samples"`
		Max     float64 `json:"max_seconds"`
		Mean    float64 `json:"mean_seconds,omitempty"`
	}{l.Samples, l.Max, l.Mean})
}

// Interval is about a second of a run.
type Interval struct {
	End             float64 `json:"end_seconds"` // since the start
	Rates           Rates   `json:"rates"`
	Latency         Latency `json:"latency"`
	Open            int     `json:"open_connections"`
	Retransmissions uint64  `json:"retransmissions"`
	Errors          uint64  `json:"errors"`
}

func ratesBetween(from, to *sample) Rates {
	seconds := max(to.at-from.at, 1).Seconds()
	return Rates{
		Requests:        float64(to.requests-from.requests) / seconds,
		Connections:     float64(to.opened-from.opened) / seconds,
		BitsSent:        8 * float64(to.sent-from.sent) / seconds,
		BitsReceived:    8 * float64(to.received-from.received) / seconds,
		PacketsSent:     float64(to.engine.FramesOut-from.engine.FramesOut) / seconds,
		PacketsReceived: float64(to.engine.FramesIn-from.engine.FramesIn) / seconds,
	}
}

func latencyOf(h *latency.Histogram) Latency {
	at := func(share float64) float64 { return h.Quantile(share).Seconds() }
	return Latency{
		Samples: h.Count, P50: at(0.5), P90: at(0.9), P99: at(0.99), P999: at(0.999), P9999: at(0.9999),
		Max: h.Max.Seconds(), Mean: math.Round(h.Sum/float64(max(h.Count, 1))) / 1e9,
	}
}

func bucketsOf(h *latency.Histogram) (buckets []Bucket) {
	for end, n := range h.Buckets() {
		buckets = append(buckets, Bucket{float64(end) / 1e9, n})
	}
	return buckets
}

func nanoseconds(seconds float64) time.Duration { return time.Duration(math.Round(seconds * 1e9)) }

// histogramOf is the inverse of latencyOf and bucketsOf.
func histogramOf(l Latency, buckets []Bucket) *latency.Histogram {
	h := new(latency.Histogram)
	for _, b := range buckets {
		h.RecordSpread(nanoseconds(b.UpTo), nanoseconds(b.UpTo), b.Count)
	}
	h.Max, h.Sum = nanoseconds(l.Max), l.Mean*1e9*float64(l.Samples)
	return h
}

func newInterval(from, to *sample) Interval {
	return Interval{
		End: to.at.Seconds(), Rates: ratesBetween(from, to), Latency: latencyOf(&to.latency), Open: to.established,
		Retransmissions: to.engine.Retransmits - from.engine.Retransmits, Errors: to.allErrors() - from.allErrors(),
	}
}

// result takes rates up to end, and totals from the last sample.
func (r *run) result(started time.Time, end *sample) *Result {
	total, measured := r.last, max(end.at-r.steady.at, 1)
	result := &Result{
		Version: resultVersion, Mode: r.cfg.Mode, Targets: r.cfg.Targets, Connections: r.cfg.Connections,
		TargetRate: r.cfg.Rate, Started: started.UTC(), Ramp: r.steady.at.Seconds(), Duration: measured.Seconds(),
		Requests: total.requests, Errors: total.allErrors(), ErrorsByCause: map[string]uint64{},
		ConnectionsOpened: total.opened, BytesSent: total.sent, BytesReceived: total.received,
		Retransmissions: total.engine.Retransmits - r.first.engine.Retransmits,
		Rates:           ratesBetween(r.steady, end), Latency: latencyOf(&r.latency), Intervals: r.intervals,
		Interrupted: r.interrupted, Workload: r.cfg.workload(), Unanswered: total.unanswered, Histogram: bucketsOf(&r.latency),
		Statuses: r.statuses(), ByTarget: r.byTarget(end), Steps: r.steps(end),
	}
	for _, step := range result.Steps {
		result.TargetRate += step.TargetRate * step.Duration / (r.plannedUntil(end) - r.cfg.Ramp).Seconds()
	}
	for why, n := range total.errors {
		if n > 0 {
			result.ErrorsByCause[causeNames[why]] = n
		}
	}
	for i, busy := range end.engine.Busy {
		result.GeneratorBusy = min(max(result.GeneratorBusy, (busy-r.steady.engine.Busy[i]).Seconds()/measured.Seconds()), 1)
	}
	result.GeneratorLimited = result.GeneratorBusy >= limitedAbove || total.errors[noLocalPort]+total.errors[localLimit] > 0 || total.held[byMemory] > 0
	result.LimitedBy, result.Warnings = r.limits(result), r.warnings(result, end)
	return result
}

// The following read the generators, which have finished.

func (r *run) statuses() map[int]uint64 {
	statuses := map[int]uint64{}
	for _, g := range r.generators {
		for status, n := range &g.statuses {
			if status > 0 && n > 0 {
				statuses[status] += n
			}
		}
	}
	return statuses
}

func (r *run) byTarget(end *sample) (parts []Part) {
	for i, c := range r.last.contacts {
		h, requests := &r.latency, end.contacts[i].requests-r.steady.contacts[i].requests
		if len(r.cfg.Targets) > 1 {
			h = new(latency.Histogram)
			for _, g := range r.generators {
				h.Add(g.lanes[i].latency)
			}
		}
		part := Part{
			Target: r.cfg.Targets[i], Requests: c.requests, Errors: c.errors, ConnectionsOpened: c.opened,
			Rate: float64(requests) / max(end.at-r.steady.at, 1).Seconds(), Latency: latencyOf(h), Histogram: bucketsOf(h),
		}
		u := r.cfg.url(i)
		if _, err := netip.ParseAddr(u.Hostname()); err != nil {
			part.Name = u.Hostname()
		}
		parts = append(parts, part)
	}
	return parts
}

// plannedUntil returns how far the run came in its schedule.
func (r *run) plannedUntil(end *sample) time.Duration {
	if r.reachedEnd {
		return r.cfg.length()
	}
	return min(end.at, r.cfg.length())
}

// steps leaves out those that the run did not reach.
func (r *run) steps(end *sample) (parts []Part) {
	plan := r.cfg.schedule()
	for i, step := range r.cfg.Steps {
		seconds := (min(plan.End(i), r.plannedUntil(end)) - plan.End(i-1)).Seconds()
		if seconds <= 0 {
			break
		}
		var sum stepTally
		for _, g := range r.generators {
			sum.add(&g.steps[i])
		}
		parts = append(parts, Part{
			TargetRate: step.Rate, Duration: seconds, Requests: sum.requests, Errors: sum.errors,
			Rate: float64(sum.replies) / seconds, Latency: latencyOf(&sum.latency), Histogram: bucketsOf(&sum.latency),
		})
	}
	return parts
}
