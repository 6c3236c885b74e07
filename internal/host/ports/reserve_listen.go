package ports

import (
	"cmp"
	"fmt"
	"math"
	"os"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"
)

// ListenLocally opens a non-blocking socket that listens at the reserved address for
// peers on this machine, and refuses all others as if it were not there. The socket
// is closed with the reservation.
func (p *Place) ListenLocally(r *Reservation, filter LocalFilter) (fd int, err error) {
	err = p.Namespace.Do(func() error {
		if fd, r.listenAt, err = p.socket(r.Addr, r.family); err != nil {
			return err
		}
		_ = r.listener.Close() // one that has stopped, if any
		r.listener = os.NewFile(uintptr(fd), "local listener")
		if err := cmp.Or(unix.SetNonblock(fd, true), filter.attach(fd)); err != nil || len(p.Over) > 0 {
			return err
		}
		return r.listen()
	})
	if err != nil {
		return -1, p.Explain(r.Addr, err)
	}
	return fd, nil
}

// listen has the reservation make way for a moment. SO_REUSEADDR passes to the
// connections, whose TIME-WAIT then keeps no later server off the port.
func (r *Reservation) listen() error {
	held, fd := r.FDs()
	return cmp.Or(
		turn(held, unix.SO_REUSEADDR, 1), turn(fd, unix.SO_REUSEADDR, 1),
		unix.Bind(fd, r.listenAt), unix.Listen(fd, math.MaxInt32),
		turn(held, unix.SO_REUSEADDR, 0), turn(fd, unix.SO_REUSEPORT, 1))
}

// StopListening resets the peers that wait and refuses later ones. The descriptor stays valid.
func (r *Reservation) StopListening() {
	if r.listener != nil {
		_ = unix.Shutdown(int(r.listener.Fd()), unix.SHUT_RD) // fails only if it has stopped
	}
}

func turn(fd, option, on int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, option, on) }

// LocalFilter keeps peers on the wire from a listening socket. Only loading it takes
// privileges, so a program may drop them before it listens.
type LocalFilter struct{ drop, refuse *ebpf.Program }

// LoadLocalFilter needs CAP_BPF.
func LoadLocalFilter() (f LocalFilter, err error) {
	if f.drop, err = ebpf.NewProgram(dropWire()); err == nil {
		f.refuse, err = ebpf.NewProgram(refuseWire())
	}
	if err != nil {
		f.Close()
		return LocalFilter{}, fmt.Errorf("cannot load the programs that tell local peers from others: run as root, or grant CAP_BPF: %w", err)
	}
	return f, nil
}

// Close leaves the filter on the sockets that have it.
func (f LocalFilter) Close() { _, _ = f.drop.Close(), f.refuse.Close() }

// attach leaves SO_REUSEPORT off. If it were on while the socket is bound, the kernel
// would remember the port as one that others with the option may share.
func (f LocalFilter) attach(fd int) error {
	return cmp.Or(turn(fd, unix.SO_ATTACH_BPF, f.drop.FD()),
		turn(fd, unix.SO_REUSEPORT, 1), turn(fd, unix.SO_ATTACH_REUSEPORT_EBPF, f.refuse.FD()), turn(fd, unix.SO_REUSEPORT, 0))
}

// dropWire lets only segments from the loopback device reach the socket. Binding to
// that device would not do: what the host sends to the address of another counts as
// coming in by that one.
func dropWire() *ebpf.ProgramSpec {
	const ifindex, loopback = 40, 1 // the offset in __sk_buff, and its value in every namespace
	const nothing, everything = 0, -1
	return &ebpf.ProgramSpec{Name: "xdptcp_no_wire", Type: ebpf.SocketFilter, Instructions: asm.Instructions{
		asm.LoadMem(asm.R1, asm.R1, ifindex, asm.Word),
		asm.Mov.Imm(asm.R0, nothing),
		asm.JNE.Imm(asm.R1, loopback, "wire"),
		asm.Mov.Imm(asm.R0, everything),
		asm.Return().WithSymbol("wire"),
	}}
}

// refuseWire turns the silence of dropWire into a reset. A program that chooses among
// the sockets of SO_REUSEPORT may choose none, and the port then counts as closed. It
// cannot see the device, but on loopback a frame's two link addresses are the same.
func refuseWire() *ebpf.ProgramSpec {
	const drop, pass, linkHeader = 0, 1, 0
	return &ebpf.ProgramSpec{Name: "xdptcp_local", Type: ebpf.SkReuseport, Instructions: asm.Instructions{
		// The destination lands at -16 and the source at -10.
		asm.Mov.Imm(asm.R2, 0),
		asm.Mov.Reg(asm.R3, asm.RFP),
		asm.Add.Imm(asm.R3, -16),
		asm.Mov.Imm(asm.R4, 12),
		asm.Mov.Imm(asm.R5, linkHeader),
		asm.FnSkbLoadBytesRelative.Call(),
		asm.JNE.Imm(asm.R0, 0, "wire"),
		asm.LoadMem(asm.R1, asm.RFP, -16, asm.Half),
		asm.LoadMem(asm.R2, asm.RFP, -10, asm.Half),
		asm.JNE.Reg(asm.R1, asm.R2, "wire"),
		asm.LoadMem(asm.R1, asm.RFP, -14, asm.Half),
		asm.LoadMem(asm.R2, asm.RFP, -8, asm.Half),
		asm.JNE.Reg(asm.R1, asm.R2, "wire"),
		asm.LoadMem(asm.R1, asm.RFP, -12, asm.Half),
		asm.LoadMem(asm.R2, asm.RFP, -6, asm.Half),
		asm.JNE.Reg(asm.R1, asm.R2, "wire"),
		asm.Mov.Imm(asm.R0, pass),
		asm.Return(),
		asm.Mov.Imm(asm.R0, drop).WithSymbol("wire"),
		asm.Return(),
	}}
}
