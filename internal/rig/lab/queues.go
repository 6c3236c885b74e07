package lab

import (
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A veth receives on the queue that its peer sent on, so a sender can stand in
// for a NIC's choice of queue. Linux keeps a socket on its queue while it has
// packets on their way down the stack; for forwarded packets the choice is exact.

// SetQueue has the host's kernel send everything on one queue.
func (h *Host) SetQueue(queue int) error {
	return h.chooseQueues(func(uint16) int { return queue }, asm.Mov.Imm(asm.R0, 0))
}

// ScatterQueues has the host's kernel choose a queue at random for each packet.
func (h *Host) ScatterQueues(queues int) error {
	return h.chooseQueues(func(n uint16) int { return int(n) % queues }, asm.FnGetPrandomU32.Call())
}

// SetQueueByPort has the host's kernel choose by the destination port of IPv4
// packets without options.
func (h *Host) SetQueueByPort(queue func(port uint16) int) error {
	const portOffset = 14 + 20 + 2
	return h.chooseQueues(queue, asm.LoadAbs(portOffset, asm.Half))
}

// chooseQueues attaches an egress filter that looks up the result of key.
func (h *Host) chooseQueues(queue func(uint16) int, key asm.Instruction) error {
	values := make([]byte, 1<<16)
	for i := range values {
		values[i] = byte(queue(uint16(i)) + 1) // as a recorded receive queue, which skb_tx_hash follows
	}
	table, err := ebpf.NewMap(&ebpf.MapSpec{
		Type: ebpf.Array, KeySize: 4, ValueSize: uint32(len(values)), MaxEntries: 1,
		Contents: []ebpf.MapKV{{Key: uint32(0), Value: values}},
	})
	if err != nil {
		return fmt.Errorf("create the table of queues: %w", err)
	}
	defer table.Close()
	const queueMapping = 12 // in struct __sk_buff
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: asm.Instructions{
		asm.Mov.Reg(asm.R6, asm.R1),
		key,
		asm.And.Imm(asm.R0, 0xffff),
		asm.LoadMapValue(asm.R1, table.FD(), 0),
		asm.Add.Reg(asm.R1, asm.R0),
		asm.LoadMem(asm.R1, asm.R1, 0, asm.Byte),
		asm.StoreMem(asm.R6, queueMapping, asm.R1, asm.Word),
		asm.Mov.Imm(asm.R0, int32(netlink.TC_ACT_OK)),
		asm.Return(),
	}})
	if err != nil {
		return fmt.Errorf("load the filter that chooses queues: %w", err)
	}
	defer program.Close()
	return h.setEgressFilter(program)
}

func (h *Host) setEgressFilter(program *ebpf.Program) error {
	err := h.Netlink.QdiscReplace(&netlink.Clsact{
		QdiscAttrs: netlink.QdiscAttrs{LinkIndex: h.Index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT},
	})
	if err == nil {
		err = h.Netlink.FilterReplace(&netlink.BpfFilter{
			FilterAttrs: netlink.FilterAttrs{
				LinkIndex: h.Index, Parent: netlink.HANDLE_MIN_EGRESS, Handle: 1, Priority: 1, Protocol: unix.ETH_P_ALL,
			},
			Fd: program.FD(), DirectAction: true,
		})
	}
	if err != nil {
		return fmt.Errorf("attach a filter to %s: %w", h.Interface, err)
	}
	return nil
}
