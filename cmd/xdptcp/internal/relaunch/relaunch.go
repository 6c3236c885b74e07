// Package relaunch has a process start the program that is now installed in its own
// place, and hear how that went. As its child, the new process has the same user,
// capabilities, sandbox, control group and log.
//
// Releases speak to each other here, so the variable and the report never change.
package relaunch

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
)

const (
	// variable holds the subject. It also says that reportFD is open.
	variable = "XDPTCP_RELAUNCHED_ON"
	reportFD = 3

	// The report is one line, which starts with one of these.
	succeeded, failed = "succeeded ", "failed "
	longestReport     = 16 << 10

	flag = "--takeover"
)

// Command is the way to start this program again.
type Command struct{ path, subject string }

// Self must be called early, before the file is replaced. The new process gets the subject.
func Self(subject string) Command {
	// A symbolic link in the name that started us may come to lead to another version.
	path, err := exec.LookPath(os.Args[0])
	if err == nil {
		path, err = filepath.Abs(path)
	}
	if err != nil || !isRunning(path) {
		path, _ = os.Executable() // Start says that there is no such file
	}
	return Command{path, subject}
}

func isRunning(path string) bool {
	named, err := os.Stat(path)
	if err != nil {
		return false
	}
	running, err := os.Stat("/proc/self/exe")
	return err == nil && os.SameFile(named, running)
}

// Process is a new process.
type Process struct {
	*os.Process
	// Reported is closed once Version or Err is set.
	Reported chan struct{}
	Version  string
	Err      error
}

// Start gives the new process our arguments and --takeover. It must not be called on
// a locked thread, whose CPU affinity would be inherited.
func (c Command) Start() (*Process, error) {
	if os.Getpid() == 1 {
		return nil, errors.New("this is the first process of a container, which would end with it: start the new one in another container, with --takeover")
	}
	args := slices.Clone(os.Args)
	if args[len(args)-1] != flag {
		args = append(args, flag)
	}
	in, out, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer out.Close()
	attr := &os.ProcAttr{Env: append(os.Environ(), variable+"="+c.subject), Files: []*os.File{os.Stdin, os.Stdout, os.Stderr, reportFD: out}}
	if os.Getenv("NOTIFY_SOCKET") != "" {
		// systemd does not wait for a main process that was not its own child when it was
		// named, so a later stop would kill it in place of letting it drain.
		attr.Sys = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_PARENT}
	}
	started, err := os.StartProcess(c.path, args, attr)
	if err != nil {
		in.Close()
		return nil, fmt.Errorf("cannot start the new process: install it first: %w", err)
	}
	p := &Process{Process: started, Reported: make(chan struct{})}
	go p.follow(in)
	return p, nil
}

func (p *Process) follow(in *os.File) {
	defer in.Close()
	defer close(p.Reported)
	line, _ := bufio.NewReader(io.LimitReader(in, longestReport)).ReadString('\n')
	line = strings.TrimSuffix(line, "\n")
	if version, ok := strings.CutPrefix(line, succeeded); ok {
		p.Version = version
	} else if cause, ok := strings.CutPrefix(line, failed); ok {
		p.Err = errors.New(cause)
	} else {
		p.Err = errors.New("the new process has ended without a word: see the log, and whether it is of a release that has --takeover")
	}
}

// End kills a process that has failed, and reaps it unless it is the service manager's child.
func (p *Process) End() {
	_ = p.Kill()
	_, _ = p.Wait()
	_ = p.Release()
}

// parent is the new process's side.
var parent struct {
	sync.Mutex
	subject    string
	relaunched bool
	report     *os.File // until it is written
}

func init() {
	if parent.subject, parent.relaunched = os.LookupEnv(variable); parent.relaunched {
		_ = os.Unsetenv(variable)
		syscall.CloseOnExec(reportFD)
		parent.report = os.NewFile(reportFD, "report")
	}
}

// Subject returns what the process that started this one gave to [Self].
func Subject() (subject string, relaunched bool) { return parent.subject, parent.relaunched }

// Succeed reports whether a process was waiting to hear it.
func Succeed(version string) bool { return report(succeeded + version) }

// Fail gives a waiting process the cause, which must be one line.
func Fail(cause string) { report(failed + cause) }

func report(line string) bool {
	parent.Lock()
	defer parent.Unlock()
	if parent.report == nil {
		return false
	}
	fmt.Fprintln(parent.report, line) // it may have gone
	parent.report.Close()
	parent.report = nil
	return true
}
