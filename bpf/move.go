//go:build linux

package bpf

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

var errNotAttached = errors.New("XDP program: not attached: call Attach first")

// FDs returns the descriptors of the program and of its attachment, for another
// process. They stay the program's. Each is negative if there is none.
func (p *Program) FDs() (program, attachment int) {
	program, attachment = -1, -1
	_ = p.whileOpen(func() error {
		program = p.prog.FD()
		if l, ok := p.link.(interface{ FD() int }); ok {
			attachment = l.FD()
		}
		return nil
	})
	return program, attachment
}

// Adopt makes another process's attachment to an interface this program's too, and
// closes the descriptor if it cannot. The interface keeps its present program until
// [Program.Replace], and has one until both processes have closed theirs.
func (p *Program) Adopt(attachment, ifindex int) error {
	l, err := link.NewFromFD(attachment)
	if err != nil {
		return fmt.Errorf("adopt an XDP attachment: %w", err)
	}
	err = p.whileOpen(func() error {
		if info, err := l.Info(); err != nil || info.XDP() == nil || int(info.XDP().Ifindex) != ifindex || p.link != nil {
			return fmt.Errorf("adopt an XDP attachment: give one of interface %d, to a program that has none: %w", ifindex, unix.EINVAL)
		}
		p.link = l
		return nil
	})
	if err != nil {
		l.Close()
	}
	return err
}

// Replace has the attachment run the program of a descriptor, which stays the
// caller's and may be p's own. Every frame meets one program or the other, and the
// link stays up.
func (p *Program) Replace(program int) error {
	return p.whileOpen(func() error {
		if p.link == nil {
			return errNotAttached
		}
		fd, err := unix.FcntlInt(uintptr(program), unix.F_DUPFD_CLOEXEC, 0)
		var next *ebpf.Program
		if err == nil {
			next, err = ebpf.NewProgramFromFD(fd)
		}
		if err == nil {
			defer next.Close()
			err = p.link.Update(next)
		}
		if err != nil {
			return fmt.Errorf("replace the XDP program: %w", err)
		}
		return nil
	})
}
