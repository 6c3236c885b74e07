package lab

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"time"
)

// pipeDelay bounds the wait for output that a program's children hold open.
const pipeDelay = 2 * time.Second

// Process is a program in a namespace. It is killed when the namespace is
// closed or this process dies.
type Process struct {
	// Cmd may be adjusted before Start. Its own Start, Run and Wait must
	// not be called: they know nothing of the namespace.
	Cmd *exec.Cmd

	namespace *Namespace
	done      chan struct{}
	err       error
}

// Command prepares a program, which is killed if ctx ends.
func (n *Namespace) Command(ctx context.Context, name string, args ...string) *Process {
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	cmd.WaitDelay = pipeDelay
	p := &Process{Cmd: cmd, namespace: n, done: make(chan struct{})}
	cmd.Cancel = p.killGroup
	return p
}

// Run runs a program to its end and returns its combined output.
func (n *Namespace) Run(name string, args ...string) (string, error) {
	return n.Command(context.Background(), name, args...).CombinedOutput()
}

// CombinedOutput runs the program to its end and returns its standard output
// and error. A failure quotes them.
func (p *Process) CombinedOutput() (string, error) {
	var out bytes.Buffer
	p.Cmd.Stdout, p.Cmd.Stderr = &out, &out
	if err := p.Run(); err != nil {
		return out.String(), fmt.Errorf("%s: %w: %q", p.Cmd, err, bytes.TrimSpace(out.Bytes()))
	}
	return out.String(), nil
}

// Run is Start followed by Wait.
func (p *Process) Run() error {
	if err := p.Start(); err != nil {
		return err
	}
	return p.Wait()
}

// Start starts the program.
func (p *Process) Start() error {
	started := make(chan error, 1)
	go func() {
		defer close(p.done)
		// Pdeathsig fires when the forking thread ends, so that thread
		// is held for as long as the program lives.
		p.err = p.namespace.Do(func() error {
			if err := p.namespace.adopt(p); err != nil {
				return err
			}
			defer p.namespace.forget(p)
			started <- nil
			return p.Cmd.Wait()
		})
		select {
		case started <- p.err:
		default:
		}
	}()
	return <-started
}

// Done is closed when a started program has ended.
func (p *Process) Done() <-chan struct{} { return p.done }

// Wait waits for a started program. It may be called many times.
func (p *Process) Wait() error {
	<-p.done
	return p.err
}

// Signal sends sig to a started program.
func (p *Process) Signal(sig os.Signal) error { return p.Cmd.Process.Signal(sig) }

// Kill kills a started program and its children, and waits for it.
func (p *Process) Kill() {
	_ = p.killGroup() // fails only if the program has already ended
	<-p.done
}

func (p *Process) killGroup() error {
	// Once the program is reaped its number may be someone else's.
	if err := p.Signal(syscall.Signal(0)); err != nil {
		return err
	}
	_ = syscall.Kill(-p.Cmd.Process.Pid, syscall.SIGKILL) // no group if the caller replaced SysProcAttr
	return p.Cmd.Process.Kill()
}

// adopt starts p under the lock, so that Close cannot miss it.
func (n *Namespace) adopt(p *Process) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.closed {
		return fmt.Errorf("network namespace: %w", os.ErrClosed)
	}
	if err := p.Cmd.Start(); err != nil {
		return err
	}
	n.processes[p] = struct{}{}
	return nil
}

func (n *Namespace) forget(p *Process) {
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.processes, p)
}
