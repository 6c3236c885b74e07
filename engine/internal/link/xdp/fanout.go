package xdp

import (
	"cmp"
	"fmt"

	"golang.org/x/sys/unix"
)

// The offsets at which a classic BPF program reads what the kernel knows (linux/filter.h).
const (
	ancillary     = 1<<32 - 0x1000
	ancillaryHash = ancillary + 32
	ancillaryCPU  = ancillary + 36
)

// fanOut gives each packet to the worker that would have had it from one of so many
// queues. Without XDP a veth forgets the queue, but keeps the hash by which the peer
// chose it (skb_tx_hash). What AF_XDP sends has none, and goes by the sender's CPU.
func fanOut(queues []*packetQueue, deviceQueues int) error {
	if len(queues) == 1 {
		return nil
	}
	const load, compute = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, unix.BPF_ALU | unix.BPF_K
	choice := []unix.SockFilter{
		{Code: load, K: ancillaryHash},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, Jt: 4},
		{Code: compute | unix.BPF_RSH, K: 16},
		{Code: compute | unix.BPF_MUL, K: uint32(deviceQueues)},
		{Code: compute | unix.BPF_RSH, K: 16},
		{Code: unix.BPF_RET | unix.BPF_A}, // which the kernel takes modulo the number of sockets
		{Code: load, K: ancillaryCPU},
		{Code: unix.BPF_RET | unix.BPF_A},
	}
	const how = (unix.PACKET_FANOUT_CBPF | unix.PACKET_FANOUT_FLAG_IGNORE_OUTGOING) << 16
	first := queues[0].fd
	err := unix.SetsockoptInt(first, unix.SOL_PACKET, unix.PACKET_FANOUT, how|unix.PACKET_FANOUT_FLAG_UNIQUEID<<16)
	group, groupErr := unix.GetsockoptInt(first, unix.SOL_PACKET, unix.PACKET_FANOUT)
	err = cmp.Or(err, groupErr,
		unix.SetsockoptSockFprog(first, unix.SOL_PACKET, unix.PACKET_FANOUT_DATA, &unix.SockFprog{Len: uint16(len(choice)), Filter: &choice[0]}))
	for _, q := range queues[1:] {
		err = cmp.Or(err, unix.SetsockoptInt(q.fd, unix.SOL_PACKET, unix.PACKET_FANOUT, how|group&0xffff))
	}
	if err != nil {
		return fmt.Errorf("divide packets among the workers: %w", err)
	}
	return nil
}
