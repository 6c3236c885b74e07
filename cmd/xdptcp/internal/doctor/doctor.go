// Package doctor finds out whether the engine can run on an interface, and how
// well, without changing anything.
package doctor

import (
	"fmt"

	"github.com/xdptcp/xdptcp/bpf"
	"github.com/xdptcp/xdptcp/ring"
)

// Level says how much a finding matters.
type Level string

// The levels.
const (
	OK   Level = "ok"
	Warn Level = "warn" // the engine runs, but slower or with something missing
	Fail Level = "fail"
)

// Finding is the result of one check.
type Finding struct {
	Check  string `json:"check"`
	Level  Level  `json:"level"`
	Detail string `json:"detail"`
	Fix    string `json:"fix,omitempty"`
}

// Report is all the findings for an interface.
type Report struct {
	CanRun   bool      `json:"can_run"`
	Findings []Finding `json:"findings"`
}

// Failed names the checks that failed.
func (r *Report) Failed() (checks []string) {
	for _, f := range r.Findings {
		if f.Level == Fail {
			checks = append(checks, f.Check)
		}
	}
	return checks
}

func (r *Report) add(check string, f Finding) {
	f.Check = check
	r.Findings = append(r.Findings, f)
	r.CanRun = len(r.Failed()) == 0
}

func found(level Level, format string, args ...any) Finding {
	return Finding{Level: level, Detail: fmt.Sprintf(format, args...)}
}

func (f Finding) fix(format string, args ...any) Finding {
	f.Fix = fmt.Sprintf(format, args...)
	return f
}

// Examine looks at an interface in the calling thread's network namespace.
func Examine(name string) (r Report) {
	f, err := gather(name)
	if err != nil {
		r.add("interface", found(Fail, "%v", err).fix("ip link"))
		return r
	}
	if r = judge(f); r.CanRun {
		r.add("trial", trial(f))
	}
	return r
}

// trial does what the engine does at its start, short of attaching. Sockets in
// copy mode leave the driver alone, and no traffic is steered to them.
func trial(f *facts) Finding {
	program, err := bpf.Load(bpf.Config{MultiBuffer: f.needsMultiBuffer()})
	if err != nil {
		return found(Fail, "%v", err)
	}
	defer program.Close()
	for queue := range f.queues {
		s, err := ring.Open(ring.Config{Ifindex: f.Index, Queue: queue, MaxFrame: f.maxFrame(), Copy: true})
		if err != nil {
			return found(Fail, "%v", err)
		}
		defer s.Close() // all at once, as the memlock limit counts them
	}
	return found(OK, "the kernel accepts the XDP program and a socket on every queue")
}
