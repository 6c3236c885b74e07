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
func (p *Place) ListenLocally(r *Reservation) (fd int, err error) {
	err = p.Namespace.Do(func() error {
		var sa unix.Sockaddr
		if fd, sa, err = p.socket(r.Addr, r.family); err != nil {
			return err
		}
		r.listener = os.NewFile(uintptr(fd), "local listener")
		if err := cmp.Or(unix.SetNonblock(fd, true), dropWire(fd), refuseWire(fd)); err != nil {
			return err
		}
		// The reservation makes way only for this moment. SO_REUSEADDR passes to the
		// connections, whose TIME-WAIT then keeps no later server off the port.
		held := int(r.socket.Fd())
		return cmp.Or(
			turn(held, unix.SO_REUSEADDR, 1), turn(fd, unix.SO_REUSEADDR, 1),
			unix.Bind(fd, sa), unix.Listen(fd, math.MaxInt32),
			turn(held, unix.SO_REUSEADDR, 0), turn(fd, unix.SO_REUSEPORT, 1))
	})
	if err != nil {
		return -1, p.Explain(r.Addr, err)
	}
	return fd, nil
}

// StopListening resets the peers that wait and refuses later ones. The descriptor stays valid.
func (r *Reservation) StopListening() {
	if r.listener != nil {
		_ = unix.Shutdown(int(r.listener.Fd()), unix.SHUT_RD) // fails only if it has stopped
	}
}

func turn(fd, option, on int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, option, on) }

// dropWire lets only segments from the loopback device reach the socket. Binding to
// that device would not do: what the host sends to the address of another counts as
// coming in by that one.
func dropWire(fd int) error {
	const deviceType = 1<<32 - 0x1000 + 28 // SKF_AD_OFF + SKF_AD_HATYPE
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: deviceType},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: unix.ARPHRD_LOOPBACK, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: math.MaxUint32},
		{Code: unix.BPF_RET | unix.BPF_K},
	}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]})
}

// refuseWire turns the silence of dropWire into a reset. A program that chooses among
// the sockets of SO_REUSEPORT may choose none, and the port then counts as closed. It
// cannot see the device, but on loopback a frame's two link addresses are the same.
//
// The option is off while the socket is bound, or the kernel would remember the port
// as one that others with the option may share.
func refuseWire(fd int) error {
	const drop, pass, linkHeader = 0, 1, 0
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "xdptcp_local", Type: ebpf.SkReuseport, Instructions: asm.Instructions{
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
	}})
	if err != nil {
		return fmt.Errorf("cannot load the program that tells local peers from others: keep CAP_BPF while listening: %w", err)
	}
	defer program.Close()
	return cmp.Or(turn(fd, unix.SO_REUSEPORT, 1), turn(fd, unix.SO_ATTACH_REUSEPORT_EBPF, program.FD()), turn(fd, unix.SO_REUSEPORT, 0))
}
