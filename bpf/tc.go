//go:build linux

package bpf

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// tcSteering is the programs that steer without XDP, by the same tables.
type tcSteering struct {
	programs struct {
		Filter   *ebpf.Program  `ebpf:"xdptcp_filter"`
		Dropper  *ebpf.Program  `ebpf:"xdptcp_tc"`
		Detached *ebpf.Variable `ebpf:"xdp_detached"`
	}
	link link.Link
}

// AttachTC lets steering go on after [Program.Detach]. Until Close or the end of the
// process, a program at the interface's tc ingress hook keeps steered frames from the
// kernel. The result is the descriptor of a filter that gives those frames to packet
// sockets (SO_ATTACH_BPF), and stays the program's. It needs Linux 6.6.
func (p *Program) AttachTC(ifindex int) (filter int, err error) {
	err = p.whileOpen(func() error {
		if p.tc != nil {
			return errors.New("already attached: load one program for each interface")
		}
		tc, err := loadTC(&p.maps)
		if err != nil {
			return err
		}
		// It comes first, so that other programs see no more than they do behind XDP.
		tc.link, err = link.AttachTCX(link.TCXOptions{Interface: ifindex, Program: tc.programs.Dropper, Attach: ebpf.AttachTCXIngress, Anchor: link.Head()})
		if err != nil {
			return errors.Join(err, tc.close())
		}
		tc.countPassed(p.link == nil)
		p.tc, filter = tc, tc.programs.Filter.FD()
		return nil
	})
	if err != nil {
		return -1, explainTC(err)
	}
	return filter, nil
}

func explainTC(err error) error {
	switch errno := errnoOf(err); {
	case errors.Is(err, unix.EPERM), errors.Is(err, unix.EACCES):
		return fmt.Errorf("attach tc program: %w: run as root, or grant CAP_BPF and CAP_NET_ADMIN", errno)
	case errors.Is(err, unix.EINVAL), errors.Is(err, ebpf.ErrNotSupported):
		return fmt.Errorf("attach tc program: %w: use Linux 6.6 or later", errno)
	}
	return fmt.Errorf("attach tc program: %w", err)
}

func loadTC(maps *steerMaps) (*tcSteering, error) {
	spec, err := loadSteer()
	if err != nil {
		return nil, err
	}
	opts := ebpf.CollectionOptions{
		Programs: ebpf.ProgramOptions{LogDisabled: true},
		MapReplacements: map[string]*ebpf.Map{
			steerMapPorts: maps.Ports, steerMapListeners: maps.Listeners, steerMapRemotes: maps.Remotes,
			steerMapPrefixes: maps.Prefixes, steerMapCounters: maps.Counters,
		},
	}
	tc := new(tcSteering)
	return tc, spec.LoadAndAssign(&tc.programs, &opts)
}

// countPassed says whether the kernel's frames are counted here. Behind the XDP
// program they would be counted twice.
func (tc *tcSteering) countPassed(on bool) {
	if tc != nil {
		_ = tc.programs.Detached.Set(on) // fails only without mapped variables, which are older than the hook
	}
}

func (tc *tcSteering) close() (err error) {
	if tc.link != nil {
		err = tc.link.Close()
	}
	return errors.Join(err, tc.programs.Filter.Close(), tc.programs.Dropper.Close())
}
