package bench

import (
	"fmt"
	"slices"
	"time"
)

// limit is something that kept a run from going faster.
type limit uint8

const (
	byLateness limit = iota
	byCPU
	byPorts
	byMemory
	byFailures
	byServerClose
	bySlowestTarget
	byThinkTime
	byInFlight
	byConnections
	byServer
	numLimits
)

var limitNames = [numLimits]string{
	"late_wakeups", "cpu", "local_ports", "memory", "failures", "server_close", "slowest_target", "think_time", "in_flight", "connections", "server",
}

// heldAbove is the share of delayed requests from which the cause is named.
const heldAbove = 0.1

func (r *run) limits(result *Result) (names []string) {
	total, cfg := r.last, &r.cfg
	due := float64(total.requests + total.allErrors() - total.errors[httpStatus])
	behind := cfg.fixedRate() && !r.keptUp(result)
	if i := firstBehind(result.Steps); i >= 0 { // long steps that kept up must not hide its cause
		due, behind = min(due, result.Steps[i].TargetRate*result.Steps[i].Duration), true
	}
	held := func(why limit) bool { return float64(total.held[why]) > heldAbove*due }
	seconds, closedLoop := total.at.Seconds(), cfg.Mode.timesRequests() && !cfg.fixedRate()

	var by [numLimits]bool
	by[byCPU] = result.GeneratorBusy >= limitedAbove
	by[byPorts] = total.errors[noLocalPort] > 0
	by[byMemory] = total.errors[localLimit]+total.held[byMemory] > 0
	by[byLateness] = held(byLateness) && !by[byCPU]
	// The connections' time, up to the end of the run or of the wait for what was still due.
	taken := float64(cfg.Connections) * min(seconds, cfg.length().Seconds()+result.Latency.Max)
	timedOut := float64(total.errors[replyTimeout]+total.errors[connectTimeout]) * cfg.Timeout.Seconds() / float64(cfg.Pipeline)
	failing := held(byFailures) || closedLoop && (float64(total.unanswered) > heldAbove*due || timedOut > taken/4) ||
		behind && float64(total.unanswered-min(total.errors[notSent], total.unanswered)) > (1-keptUpAbove)*due
	by[byFailures] = failing && !by[byPorts] && !by[byMemory]
	by[byServerClose] = (closedLoop || held(byConnections)) && total.lingered > taken/2
	by[bySlowestTarget] = total.yielded > float64(len(r.generators))*seconds/2
	capped := cfg.InFlight > 0 && cfg.InFlight < cfg.Connections*cfg.Pipeline
	unexplained := closedLoop && total.requests > 0 && !slices.Contains(by[:], true)
	if (unexplained || held(byConnections)) && !by[byServerClose] {
		by[byThinkTime] = cfg.Think > 0 && (cfg.Think.Seconds() > result.Latency.Mean || !closedLoop)
		by[byInFlight] = closedLoop && capped && !by[byThinkTime]
		by[byConnections] = !by[byThinkTime] && !by[byInFlight]
	}
	by[byInFlight] = by[byInFlight] || held(byInFlight)
	by[byServer] = behind && !slices.Contains(by[byLateness+1:], true)
	for why, applies := range by {
		if applies {
			names = append(names, limitNames[why])
		}
	}
	return names
}

// limitedBy also knows what the first release's results say.
func (r *Result) limitedBy() []string {
	switch {
	case len(r.LimitedBy) > 0 || !r.GeneratorLimited:
		return r.LimitedBy
	case r.ErrorsByCause[causeNames[noLocalPort]] > 0:
		return []string{limitNames[byPorts]}
	case r.ErrorsByCause[causeNames[localLimit]] > 0:
		return []string{limitNames[byMemory]}
	}
	return []string{limitNames[byCPU]}
}

// explain gives a limit's cause and cure.
func (r *Result) explain(name string) string {
	switch limit(slices.Index(limitNames[:], name)) {
	case byLateness:
		return "the generator's timing: many requests left over 1ms late, which counts as latency; give it a CPU of its own and --busy-poll"
	case byCPU:
		return "CPU: the generator was the limit, and the target may do more; give it more CPUs and queues"
	case byPorts:
		return "local ports: the generator was the limit, as it ran out of ports; give it more addresses with --local"
	case byMemory:
		return "memory or its limit on connections: the generator was the limit; raise --max-memory and --max-connections"
	case byFailures:
		return "failures: a target failed or did not reply, so further requests had to wait; see the errors"
	case byServerClose:
		return "the server keeping connections open after their last reply; have it close them, or lower --timeout"
	case bySlowestTarget:
		return "the slowest target: all get the same share, so the others waited for it"
	case byThinkTime:
		return "think time: connections were pausing; raise --connections or lower --think"
	case byInFlight:
		return "requests in flight: others had to wait for replies; raise --in-flight, unless the server is at its limit"
	case byConnections:
		if r.TargetRate > 0 {
			return "connections: requests fell due while all were busy; raise --connections, unless the server is at its limit"
		}
		return "connections: each waited for its replies; more --connections go faster, unless the server is at its limit"
	case byServer:
		return "the server or the path to it: requests found free connections, but the replies fell behind"
	}
	return name
}

// keptUpAbove is the share of the rate that replies must reach.
const keptUpAbove = 0.97

// keptUp reports whether replies came as fast as requests fell due. The run's
// last requests are answered after its end, for which the shortest latency allows.
func keptUp(p *Part, planned time.Duration) bool {
	var shortest float64
	if len(p.Histogram) > 0 {
		shortest = p.Histogram[0].UpTo
	}
	return p.Rate*p.Duration+1 >= keptUpAbove*p.TargetRate*(min(p.Duration, planned.Seconds())-shortest)
}

func (r *run) keptUp(result *Result) bool {
	whole := result.whole()
	return keptUp(&whole, r.cfg.length()-r.cfg.Ramp)
}

// firstBehind returns the first step that did not keep up, or -1.
func firstBehind(steps []Part) int {
	return slices.IndexFunc(steps, func(p Part) bool { return !keptUp(&p, nanoseconds(p.Duration)) })
}

// whole returns the run's figures in the form of a part.
func (r *Result) whole() Part {
	return Part{
		TargetRate: r.TargetRate, Duration: r.Duration, Requests: r.Requests, Errors: r.Errors, ConnectionsOpened: r.ConnectionsOpened,
		Rate: r.Rates.Requests, Latency: r.Latency, Histogram: r.Histogram,
	}
}

// warnings says where a figure could be taken for more than it is.
func (r *run) warnings(result *Result, end *sample) (warnings []string) {
	warn := func(applies bool, format string, args ...any) {
		if applies {
			warnings = append(warnings, fmt.Sprintf(format, args...))
		}
	}
	cfg, l := &r.cfg, &result.Latency
	timed, statuses := cfg.Mode.timesRequests(), r.last.errors[httpStatus]
	late := result.Started.Sub(cfg.StartAt)
	warn(!cfg.StartAt.IsZero() && late > 100*time.Millisecond, "the run began %s after the time that it was given", shortTime(late.Seconds()))
	warn(r.steady == r.first && cfg.Ramp > 0 || end.at < cfg.Ramp || r.steady == end, "the run ended during its ramp, so its rates and latencies say little")
	warn(result.Unanswered > 0, "%d of the %d latencies are of failures, each counted with only the time that it had waited",
		result.Unanswered, l.Samples)
	warn(statuses > 0, "%d of the %d replies had a status of 400 or above, and are part of the figures", statuses, result.Requests)
	warn(r.last.errors[badReply] > 0 && len(cfg.Requests) > 0 && cfg.Requests[0].isRaw(),
		"some replies were not as described; if their end is given wrongly, parts of replies were counted as whole ones")
	const fellShort = "%s replies a second fell short of the %s that were due"
	if i := firstBehind(result.Steps); i >= 0 {
		warn(true, "in step %d, "+fellShort, i+1, short(result.Steps[i].Rate), short(result.Steps[i].TargetRate))
	} else {
		warn(cfg.fixedRate() && !r.keptUp(result), fellShort, short(result.Rates.Requests), short(result.TargetRate))
	}
	warn(timed && !cfg.fixedRate() && l.Max > result.Duration/10 && l.Max > 10*l.P99,
		"a request waited %s, and a closed loop sends none meanwhile, so the percentiles understate that stall: give a --rate", shortTime(l.Max))
	warn(cfg.InFlight > cfg.Connections*cfg.Pipeline, "--in-flight had no effect, as the connections carry only %d requests", cfg.Connections*cfg.Pipeline)
	warn(cfg.InFlight > 0 && cfg.InFlight <= cfg.Connections && cfg.Pipeline > 1, "--pipeline had little effect, as --in-flight allows no more than one request a connection")
	warn(cfg.Mode == Hold && end.established < cfg.Connections && end.at > 0, "%d of the %d connections were open at the end", end.established, cfg.Connections)
	warn(cfg.Mode == Stream && cfg.Direction == Both && result.BytesReceived == 0, "nothing was received, so data flowed only one way")
	for i, target := range cfg.Targets {
		pause := r.longestPause(i)
		warn(pause > pausedAbove, "no data moved to or from %v for %s, and the rates include that time", target, shortTime(pause.Seconds()))
	}
	if len(result.ByTarget) > 1 && timed {
		var fewest, most uint64 = 1<<64 - 1, 0
		for _, t := range result.ByTarget {
			fewest, most = min(fewest, t.Requests), max(most, t.Requests)
		}
		warn(most > fewest+fewest/10+r.generators[0].slack*uint64(len(r.generators)), "the targets completed unequal shares, from %d to %d requests", fewest, most)
	}
	return warnings
}
