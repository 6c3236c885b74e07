package doctor

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"github.com/xdptcp/xdptcp/internal/control"
)

// engineProgram begins the kernel's names for the engine's programs.
const engineProgram = "xdptcp"

var errNoInspection = errors.New("its inspection is off, so it cannot be asked about its state")

// running is an engine that has the interface. It has a status or an error.
type running struct {
	pid    int
	status *control.Status
	err    error
}

func (f *facts) findEngine() {
	if client, err := control.Dial(f.Name); err == nil {
		defer client.Close()
		f.running = &running{pid: client.PID}
		f.running.status, f.running.err = client.Status()
		return
	}
	// One below another program only keeps GRO off, for the engine above.
	f.programName = programName(f.Program)
	if strings.HasPrefix(f.programName, engineProgram) && f.programAbove() == nil || f.Program == 0 && steersAtTC(f.Index) {
		f.running = &running{err: errNoInspection}
	}
}

// steersAtTC reports whether an engine's tc program is there, as it is while that bypasses XDP.
func steersAtTC(index int) bool {
	hook, err := link.QueryPrograms(link.QueryOptions{Target: index, Attach: ebpf.AttachTCXIngress})
	return err == nil && slices.ContainsFunc(hook.Programs, func(p link.AttachedProgram) bool {
		return strings.HasPrefix(programName(uint32(p.ID)), engineProgram)
	})
}

// programName needs CAP_SYS_ADMIN, and is empty without it.
func programName(id uint32) string {
	program, err := ebpf.NewProgramFromID(ebpf.ProgramID(id))
	if err != nil {
		return ""
	}
	defer program.Close()
	if info, err := program.Info(); err == nil && info.Name != "" {
		return info.Name
	}
	return "unnamed"
}

func (f *facts) judgeRunning(r *Report) {
	i := Interface{Name: f.Name, XDPMode: "native", Engine: &Engine{PID: f.running.pid}}
	if f.ProgramGeneric {
		i.XDPMode, i.ZeroCopy, i.CopyReason = "generic", new(false), "generic XDP always copies"
	}
	if s := f.running.status; s != nil {
		i.XDPMode, i.ZeroCopy, i.CopyReason, i.Members, i.Queues, i.Workers = s.XDPMode, &s.ZeroCopy, s.WhyCopy, s.Members, s.Queues, s.Workers
		i.Engine.Ready, i.Engine.Problem = new(s.Problem == ""), s.Problem
	}
	r.Interfaces = append(r.Interfaces, i)
	r.add("driver", f.checkDriver())
	r.add("engine", f.running.check())
	r.add("mode", found(OK, "%s", i.mode()))
	if why := f.canBeNative(); i.XDPMode == "generic" && why.answer == no {
		r.add("native XDP", why.says(Warn, "%s", why.why).Finding)
	}
	f.forHardware(r, "RSS", (*adapter).checkRSS)
	f.forHardware(r, "offloads", (*adapter).checkOffloads)
}

func (e *running) check() Finding {
	runs := "one runs here"
	if e.pid != 0 {
		runs = fmt.Sprintf("process %d runs here", e.pid)
	}
	switch {
	case errors.Is(e.err, control.ErrNoStatus), errors.Is(e.err, errNoInspection):
		return found(Warn, "%s, but %v", runs, e.err).fix("read its /readyz, and xdptcp_info in its /metrics")
	case e.err != nil:
		return found(Fail, "%s, but %v", runs, e.err)
	case e.status.Problem != "":
		return found(Fail, "%s and is not ready: %s", runs, e.status.Problem)
	case !e.status.Up:
		return found(Warn, "%s and is ready, but only through its other interfaces", runs).fix("check this one's cable")
	}
	if e.status.Bypassed {
		return found(OK, "%s and is ready; it bypasses XDP while bulk arrives", runs)
	}
	return found(OK, "%s and is ready", runs)
}
