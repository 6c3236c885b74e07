//go:build linux

// Package bpf loads and attaches the XDP program that shares an interface
// between AF_XDP sockets and the kernel.
//
// The program steers to the socket of the receiving queue:
//
//   - TCP to the address and port of a listener;
//   - TCP to a port that listens on the program's prefixes, within one of them;
//   - TCP to a dial port from a registered remote;
//   - ICMP and ICMPv6 errors that quote such segments going the other way.
//
// It looks past two VLAN tags, IPv4 options and eight IPv6 extension headers.
// Everything else goes to the kernel. [Program.AttachTC] steers the same frames
// to packet sockets.
//
// Loading takes CAP_BPF and CAP_NET_ADMIN, and before Linux 5.18 also
// CAP_PERFMON. It needs no kernel BTF and no locked memory.
package bpf

// Without stack colouring no slot is reused; the keys in steer.c say why that matters.
//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -cc clang-14 -strip llvm-strip-14 -target bpfel -tags linux -type port_flag steer steer.c -- -mcpu=v2 -mllvm -no-stack-coloring -nostdinc -Wall -Wextra -Werror

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"os"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

var errClosed = fmt.Errorf("XDP program: %w", os.ErrClosed)

// Config says how to load a [Program].
type Config struct {
	// Queues is the number of RX queues that can be given a socket. Zero means one.
	Queues int
	// MultiBuffer lets the program take frames that span several buffers.
	// It needs Linux 5.18.
	MultiBuffer bool
	// Members is set for an interface that hands its program to other devices, as
	// a bond does. It is how many can have sockets, from [Program.SetMemberSocket].
	Members int
}

// Program is a loaded steering program with its tables. It is safe for
// concurrent use. After Close its methods fail with [os.ErrClosed].
type Program struct {
	mu        sync.Mutex
	prog      *ebpf.Program // nil once closed
	maps      steerMaps
	link      link.Link
	tc        *tcSteering // nil before AttachTC
	ports     []byte      // the program's flags for each port, mapped from the kernel
	listeners map[uint16]map[netip.Addr]struct{}
	queues    int
	members   []int // the interface that has each row of sockets, or zero
}

// Load loads the program with empty tables, so that it steers nothing yet.
func Load(cfg Config) (*Program, error) {
	p, err := load(cfg, steerProgXdptcp)
	if errors.Is(err, unix.EACCES) { // the verifier wants CAP_PERFMON
		if copying, err := load(cfg, steerProgXdptcpCopying); err == nil {
			return copying, nil
		}
	}
	if err != nil {
		return nil, explainLoad(cfg, err)
	}
	return p, nil
}

// load loads the named variant of the program.
func load(cfg Config, variant string) (*Program, error) {
	if cfg.Queues < 0 || cfg.Queues > math.MaxUint16 {
		return nil, fmt.Errorf("%d queues: give the interface's number of RX queues", cfg.Queues)
	}
	if cfg.Members < 0 || cfg.Members > math.MaxUint8 {
		return nil, fmt.Errorf("%d members: give at most %d", cfg.Members, math.MaxUint8)
	}
	spec, err := loadSteer()
	if err != nil {
		return nil, err
	}
	prog := spec.Programs[variant]
	if cfg.MultiBuffer {
		prog.Flags |= unix.BPF_F_XDP_HAS_FRAGS
	}
	spec.Programs = map[string]*ebpf.ProgramSpec{"chosen": prog}
	queues, rows := max(cfg.Queues, 1), max(cfg.Members, 1)
	spec.Maps[steerMapSockets].MaxEntries = uint32(queues * rows)
	spec.Maps[steerMapMembers].MaxEntries = uint32(rows)
	if err := spec.Variables["by_member"].Set(cfg.Members > 0); err != nil {
		return nil, err
	}

	var objects struct {
		Prog *ebpf.Program `ebpf:"chosen"`
		Maps steerMaps
	}
	// The verifier's log would be megabytes, and errors here are one line.
	opts := ebpf.CollectionOptions{Programs: ebpf.ProgramOptions{LogDisabled: true}}
	if err := spec.LoadAndAssign(&objects, &opts); err != nil {
		return nil, err
	}
	p := &Program{
		prog: objects.Prog, maps: objects.Maps, listeners: map[uint16]map[netip.Addr]struct{}{},
		queues: queues, members: make([]int, cfg.Members),
	}
	p.ports, err = unix.Mmap(p.maps.Ports.FD(), 0, int(p.maps.Ports.ValueSize()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		p.Close()
		return nil, fmt.Errorf("map the port table: %w", err)
	}
	return p, nil
}

func explainLoad(cfg Config, err error) error {
	switch errno := errnoOf(err); {
	case errors.Is(err, unix.EPERM):
		return fmt.Errorf("load XDP program: %w: run as root, or grant CAP_BPF and CAP_NET_ADMIN", errno)
	case errors.Is(err, unix.EACCES):
		return fmt.Errorf("load XDP program: %w: run as root, or grant CAP_PERFMON as well as CAP_BPF and CAP_NET_ADMIN", errno)
	case errors.Is(err, unix.EINVAL) && cfg.MultiBuffer:
		return fmt.Errorf("load XDP program: %w: multi-buffer frames need Linux 5.18; lower the MTU or upgrade", errno)
	case errors.Is(err, unix.ENOSYS), errors.Is(err, unix.EINVAL), errors.Is(err, ebpf.ErrNotSupported):
		return fmt.Errorf("load XDP program: %w: use Linux 5.15 or later with CONFIG_BPF_SYSCALL and CONFIG_XDP_SOCKETS", errno)
	}
	return fmt.Errorf("load XDP program: %w", err)
}

// errnoOf strips the library's guesses at a cause from err, if it has an errno.
func errnoOf(err error) error {
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		return errno
	}
	return err
}

// Close detaches and unloads the program. Closing it again does nothing.
func (p *Program) Close() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.prog == nil {
		return nil
	}
	var errs []error
	if p.link != nil {
		errs = append(errs, p.link.Close())
	}
	if p.tc != nil {
		errs = append(errs, p.tc.close())
	}
	if p.ports != nil {
		errs = append(errs, unix.Munmap(p.ports))
	}
	errs = append(errs, p.prog.Close(), p.maps.Close())
	p.prog, p.link, p.tc, p.ports = nil, nil, nil, nil
	return errors.Join(errs...)
}

// whileOpen runs f under the lock, unless the program is closed.
func (p *Program) whileOpen(f func() error) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.prog == nil {
		return errClosed
	}
	return f()
}
