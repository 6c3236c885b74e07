// Package doctor finds out whether the engine can run on an interface, and how
// well, without changing anything.
package doctor

import (
	"fmt"
	"slices"

	"github.com/xdptcp/xdptcp/bpf"
	"github.com/xdptcp/xdptcp/engine"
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
	Check     string `json:"check"`
	Level     Level  `json:"level"`
	Detail    string `json:"detail"`
	Fix       string `json:"fix,omitempty"`
	Interface string `json:"interface,omitempty"` // empty for what concerns the whole host
}

// Interface is the mode that will result on an interface, or that is in force.
// What is not known is left out.
type Interface struct {
	Name       string   `json:"name"`
	XDPMode    string   `json:"xdp_mode,omitempty"`
	ZeroCopy   *bool    `json:"zero_copy,omitempty"`
	CopyReason string   `json:"copy_reason,omitempty"`
	Members    []string `json:"members,omitempty"`
	Queues     int      `json:"queues,omitempty"`
	Workers    int      `json:"workers,omitempty"`
	Engine     *Engine  `json:"engine,omitempty"`
}

// Engine is one that runs on an interface already.
type Engine struct {
	PID     int    `json:"pid,omitempty"`
	Ready   *bool  `json:"ready,omitempty"`
	Problem string `json:"problem,omitempty"`
}

// Report is all the findings. Where an engine runs, CanRun means that no fault
// of it is known.
type Report struct {
	CanRun     bool        `json:"can_run"`
	Findings   []Finding   `json:"findings"`
	Interfaces []Interface `json:"interfaces,omitempty"`
}

// Failed names the checks that failed.
func (r *Report) Failed() (checks []string) {
	for _, f := range r.Findings {
		if f.Level == Fail && !slices.Contains(checks, f.Check) {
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

// Examine looks at the interfaces of cfg, in the calling thread's network
// namespace, as an engine with its XDPMode and ZeroCopy would find them.
func Examine(cfg engine.Config) (r Report) {
	h, err := gather(cfg)
	if err != nil {
		r.add("interface", found(Fail, "%v", err).fix("ip link"))
		return r
	}
	if r = judge(h); r.CanRun && len(h.free()) > 0 {
		r.add("trial", trial(h))
	}
	return r
}

func judge(h *machine) (r Report) {
	r.add("kernel", h.checkKernel())
	for _, f := range h.interfaces {
		first := len(r.Findings)
		if r.add("interface", f.checkInterface()); f.master != nil {
			r.add("master", f.checkMaster())
		}
		if f.running != nil {
			f.judgeRunning(&r)
		} else {
			f.judgeFree(&r)
		}
		for i := range r.Findings[first:] {
			r.Findings[first+i].Interface = f.Name
		}
	}
	if len(h.free()) > 0 { // a running engine has privileges and limits of its own
		r.add("privileges", h.checkPrivileges())
		r.add("memlock", h.checkMemlock())
		r.add("dial ports", h.checkDialPorts())
	}
	return r
}

func (f *facts) judgeFree(r *Report) {
	native, zeroCopy := f.native(), f.zeroCopy()
	r.add("driver", f.checkDriver())
	for _, a := range f.members {
		r.add("member", f.checkMember(a))
	}
	for _, a := range f.lowerDevices() {
		r.add("lower device", f.checkLower(a))
	}
	r.add("native XDP", native.Finding)
	r.add("zero-copy", zeroCopy.Finding)
	if f.stacked {
		r.add("queues", f.checkStackedQueues())
	}
	f.forHardware(r, "queues", (*adapter).checkQueues)
	f.forHardware(r, "RSS", (*adapter).checkRSS)
	r.add("MTU", f.checkMTU())
	f.forHardware(r, "offloads", (*adapter).checkOffloads)
	r.add("XDP programs", f.checkPrograms())

	i := Interface{Name: f.Name, XDPMode: [...]string{yes: "native", no: "generic"}[native.answer], Workers: f.workers()}
	for _, other := range f.free() {
		i.Workers = min(i.Workers, other.workers())
	}
	if zeroCopy.answer != unknown {
		i.ZeroCopy = new(zeroCopy.answer == yes)
	}
	if zeroCopy.answer == no {
		i.CopyReason = zeroCopy.why
	}
	for _, a := range f.carriers() {
		if i.Queues += f.queuesOf(a); f.delegates() {
			i.Members = append(i.Members, a.Name)
		}
	}
	if r.Interfaces = append(r.Interfaces, i); native.Level != Fail && zeroCopy.Level != Fail {
		r.add("mode", found(OK, "%s", i.mode()))
	}
}

// forHardware runs a check on the devices that receive the interface's frames.
func (f *facts) forHardware(r *Report, name string, check func(*adapter) Finding) {
	for _, a := range f.lowest {
		if a.Index == f.Index && f.stacked { // what is below it is out of sight
			continue
		}
		finding := check(a)
		if a.Index != f.Index {
			finding.Detail = a.Name + ": " + finding.Detail
		}
		r.add(name, finding)
	}
}

// trial does what the engine does at its start, short of attaching. Sockets in
// copy mode leave the driver alone, and no traffic is steered to them.
func trial(h *machine) Finding {
	for _, f := range h.free() {
		cfg := bpf.Config{MultiBuffer: f.needsMultiBuffer()}
		if f.delegates() {
			cfg.Members = len(f.members)
		}
		program, err := bpf.Load(cfg)
		if err != nil {
			return found(Fail, "%v", err)
		}
		defer program.Close()
		for _, a := range f.carriers() {
			for queue := range a.queues.RX {
				s, err := ring.Open(ring.Config{Ifindex: a.Index, Queue: queue, MaxFrame: f.maxFrame(), MaxLocked: h.lockedShare(), Copy: true})
				if err != nil {
					return found(Fail, "%s: %v", a.Name, err)
				}
				defer s.Close() // all at once, as the memlock limit counts them
			}
		}
	}
	return found(OK, "the kernel accepts the XDP program and a socket on every queue")
}
