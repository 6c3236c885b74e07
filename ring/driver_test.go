package ring

import (
	"encoding/binary"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

// completions is when a driver gives back the frames that it has sent.
type completions int

const (
	onInterrupt completions = iota
	onKick                  // what mlx5e_xsk_tx tells applications to expect
	deferred                // idpf_xsk_xmit: with the ring three-quarters full, or by a timer
)

// txFlag is what a driver does with the TX ring's wake-up flag.
type txFlag int

const (
	alwaysSet         txFlag = iota
	clearWhileSending        // mlx5e_napi_xsk_post
	clearWhilePolling        // libeth_xsk_xmit_do_bulk, which sets it after its last look
)

// personality is how a driver of Linux 7.3 differs from the others.
type personality struct {
	name           string
	copies         bool // it has no zero-copy
	rxRing, txRing int
	maxMTU         int // with a native program and, unless it copies, in zero-copy mode
	rxStep, rxCap  int // it rounds a buffer down to a multiple of one, and to at most the other
	chains         bool
	shortest       int
	txApart        bool // sending has its own NAPI
	completions    completions
	flag           txFlag
	noCarrier      unix.Errno
	resetting      []unix.Errno
}

var (
	downOrInvalid = []unix.Errno{unix.ENETDOWN, unix.EINVAL}
	// Older kernels have ENXIO where these drivers now have EINVAL.
	intelErrnos = []unix.Errno{unix.ENETDOWN, unix.EINVAL, unix.ENXIO}

	personalities = []personality{
		{name: "mlx5", rxRing: 1024, txRing: 1024, maxMTU: 3498, shortest: 18, flag: clearWhileSending, resetting: downOrInvalid},
		{name: "mlx5 as it warns", rxRing: 1024, txRing: 1024, maxMTU: 3498, shortest: 18, completions: onKick, resetting: downOrInvalid},
		{name: "ice", rxRing: 2048, txRing: 256, maxMTU: 9702, rxCap: 3072, chains: true, shortest: 17, noCarrier: unix.ENETDOWN, resetting: intelErrnos},
		{name: "i40e", rxRing: 512, txRing: 512, maxMTU: 9702, chains: true, shortest: 17, resetting: append([]unix.Errno{unix.EAGAIN}, intelErrnos...)},
		{name: "ixgbe", rxRing: 512, txRing: 512, maxMTU: 3050, rxStep: 1024, shortest: 17, resetting: intelErrnos},
		{name: "igb", rxRing: 256, txRing: 256, maxMTU: 3046, rxStep: 1024, shortest: 17, txApart: true, resetting: downOrInvalid},
		{name: "igb with a long ring", rxRing: 4096, txRing: 256, maxMTU: 1500, rxStep: 1024, shortest: 17, txApart: true, resetting: downOrInvalid},
		{name: "igc", rxRing: 256, txRing: 256, maxMTU: 1500, rxStep: 1024, shortest: 17, txApart: true, resetting: []unix.Errno{unix.ENETDOWN, unix.ENXIO}},
		{name: "idpf", rxRing: 512, txRing: 512, maxMTU: 9000, chains: true, shortest: 17, completions: deferred, flag: clearWhilePolling,
			noCarrier: unix.ENETDOWN, resetting: []unix.Errno{unix.EBUSY, unix.ENXIO}},
		{name: "idpf with a long ring", rxRing: 512, txRing: 2080, maxMTU: 1500, shortest: 17, completions: deferred, flag: clearWhilePolling,
			noCarrier: unix.ENETDOWN, resetting: []unix.Errno{unix.EBUSY, unix.ENXIO}},
		{name: "gve", rxRing: 1024, txRing: 512, maxMTU: 2026, rxCap: 2048, resetting: downOrInvalid},
		{name: "virtio_net", rxRing: 256, txRing: 256, maxMTU: 3814, txApart: true, resetting: downOrInvalid},
		{name: "ena, bnxt, bonding and hv_netvsc", copies: true, txRing: 512, maxMTU: 9000, chains: true,
			noCarrier: unix.ENETDOWN, resetting: []unix.Errno{unix.ENETDOWN, unix.EAGAIN, unix.ENOMEM}},
	}
)

// driver plays a personality on a model's rings. It works only in step, and only
// if a system call or an interrupt has scheduled it.
type driver struct {
	*model
	personality
	t *testing.T

	carrier   bool
	reset     unix.Errno // the answer while it is resetting
	hung      bool       // the device finishes nothing
	scheduled bool
	polled    bool // it has had its last look at the TX ring, and not yet set the flag

	inFlight []unix.XDPDesc // in the device's TX ring
	finished int            // how many of those it has sent
	posted   []uint64       // in the device's RX ring
}

// newDriver uses the smallest layout that Open would settle for.
func newDriver(t *testing.T, p personality, c Config) *driver {
	t.Helper()
	c.DeviceRing, c.DeviceTxRing = p.rxRing, p.txRing
	l, err := newLayout(c, !p.copies)
	must(t, err)
	choices := l.choices(c)
	d := &driver{model: modelOf(choices[len(choices)-1]), personality: p, t: t, carrier: true}
	d.mode.BusyPoll = c.BusyPoll
	d.napiID = func(int) int { return 1 }
	d.syscall = d.call
	d.tx.flags.Store(unix.XDP_RING_NEED_WAKEUP)
	d.refill()
	return d
}

// call is __xsk_sendmsg and __xsk_recvmsg.
func (d *driver) call(trap uintptr, _ int) unix.Errno {
	asked := d.fill.needsWakeup()
	if trap == unix.SYS_SENDTO {
		asked = d.tx.needsWakeup()
	}
	if d.mode.BusyPoll && !d.copies {
		if d.refill(); !d.txApart {
			d.pollTx()
		}
		asked = asked && d.preferBusyPoll() == 0
	}
	switch {
	case !asked:
	case d.reset != 0:
		return d.reset
	case !d.carrier && d.noCarrier != 0:
		return d.noCarrier
	case trap == unix.SYS_RECVFROM:
		d.refill()
	case d.copies:
		d.take()
	default:
		d.scheduled = true
	}
	return 0
}

// step lets the device send, and the driver poll if it has been scheduled.
func (d *driver) step() {
	if d.polled {
		d.polled = false
		d.tx.flags.Store(unix.XDP_RING_NEED_WAKEUP)
	}
	for ; d.finished < len(d.inFlight) && !d.hung; d.finished++ {
		desc := d.inFlight[d.finished]
		d.partial = append(d.partial, d.umem[desc.Addr:][:desc.Len]...)
		if desc.Options&unix.XDP_PKT_CONTD == 0 {
			if len(d.partial) >= d.shortest {
				d.sent = append(d.sent, d.partial)
			}
			d.partial = nil
		}
		d.scheduled = d.scheduled || d.completions == onInterrupt
	}
	if d.scheduled && d.reset == 0 {
		d.scheduled = false
		d.pollTx()
	}
}

func (d *driver) pollTx() {
	if d.reset != 0 {
		return
	}
	if d.completions != deferred || d.txRing-len(d.inFlight) < d.txRing/4 {
		d.complete()
	}
	if !d.copies {
		d.take()
	}
	switch {
	case d.flag == clearWhilePolling:
		d.polled = true
		d.tx.flags.Store(0)
	case d.flag == clearWhileSending && len(d.inFlight) > 0:
		d.tx.flags.Store(0)
	default:
		d.tx.flags.Store(unix.XDP_RING_NEED_WAKEUP)
	}
}

// take moves whole packets to the device's ring.
func (d *driver) take() {
	for end := d.taken; d.carrier && end != d.tx.ours.Load() && len(d.inFlight)+int(end-d.taken) < d.txRing-1; {
		end++
		for d.tx.at(end-1).Options&unix.XDP_PKT_CONTD == 0 && d.taken != end {
			d.inFlight = append(d.inFlight, *d.tx.at(d.taken))
			d.taken++
		}
	}
	d.tx.theirs.Store(d.taken)
}

func (d *driver) complete() {
	for _, desc := range d.inFlight[:d.finished] {
		if d.completion.theirs.Load()-d.completion.ours.Load() == uint32(len(d.completion.entries)) {
			d.t.Fatal("the completion ring is full")
		}
		*d.completion.at(d.completion.theirs.Load()) = desc.Addr
		d.completion.theirs.Add(1)
	}
	d.inFlight, d.finished = d.inFlight[d.finished:], 0
}

// refill fills the device's RX ring, and asks to be woken if it can't.
func (d *driver) refill() {
	d.post(d.rxRing)
	if d.fill.flags.Store(0); len(d.posted) < d.rxRing {
		d.fill.flags.Store(unix.XDP_RING_NEED_WAKEUP)
	}
}

func (d *driver) post(n int) {
	for len(d.posted) < n && d.fill.theirs.Load() != d.fill.ours.Load() {
		d.posted = append(d.posted, *d.fill.at(d.fill.theirs.Add(1) - 1))
	}
}

// arrive is a packet from the wire. It reports whether the RX ring got it.
func (d *driver) arrive(p []byte) bool {
	room := d.chunkSize() - unix.XDP_PACKET_HEADROOM
	if d.mode.MultiBuffer && !d.copies {
		room -= 384 // for skb_shared_info
	}
	if d.rxStep != 0 {
		room -= room % d.rxStep
	}
	if d.rxCap != 0 {
		room = min(room, d.rxCap)
	}
	pieces := slices.Collect(slices.Chunk(p, room))
	if d.copies {
		d.post(len(pieces))
	}
	if len(pieces) > 1 && !d.chains || len(pieces) > len(d.posted) ||
		int(d.rx.theirs.Load()-d.rx.ours.Load())+len(pieces) > d.ringSize {
		return false
	}
	for i, piece := range pieces {
		desc := unix.XDPDesc{Addr: d.posted[i] + unix.XDP_PACKET_HEADROOM, Len: uint32(len(piece))}
		if i < len(pieces)-1 {
			desc.Options = unix.XDP_PKT_CONTD
		}
		copy(d.umem[desc.Addr:], piece)
		*d.rx.at(d.rx.theirs.Load()) = desc
		d.rx.theirs.Add(1)
	}
	d.posted = d.posted[len(pieces):]
	d.refill()
	return true
}

// asksForChecksum reads a descriptor's metadata as a device would.
func (m *model) asksForChecksum(index uint32) bool {
	return binary.NativeEndian.Uint64(m.umem[m.tx.at(index).Addr-metadataLen:])&unix.XDP_TXMD_FLAGS_CHECKSUM != 0
}
