package xdp

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/bpf"
	"github.com/xdptcp/xdptcp/internal/host/nic"
	"github.com/xdptcp/xdptcp/ring"
)

const (
	// The socket map must exist before attaching tells how many queues there are.
	maxQueues  = 1024
	maxMembers = 16

	// singleBufferMTU is the most that Intel's drivers, which take the least, receive in one buffer.
	singleBufferMTU = 3046

	// carrierWait covers autonegotiation on copper and LACP after it.
	carrierWait = 15 * time.Second

	pollEvery = 10 * time.Millisecond
)

// attach loads and attaches the program, and learns how many workers the device can have.
func (d *device) attach(list nic.List) error {
	d.stacked, d.ownQueues = list.Stacked(&d.Device), map[int]int{}
	lowest := list.Lowest(&d.Device)
	for _, c := range append(list.Members(&d.Device), append(lowest, d.Device)...) {
		d.ownQueues[c.Index] = d.layer.inventory.SendingQueues(&c)
	}
	if err := d.layer.Do(func() error { return d.attachInBestMode(list) }); err != nil {
		return err
	}
	d.workers = d.ownQueues[d.Index]
	if d.mode == bpf.Generic { // frames keep the number of the queue that they arrived on
		most := slices.MaxFunc(lowest, func(a, b nic.Device) int { return d.ownQueues[a.Index] - d.ownQueues[b.Index] })
		d.workers = min(d.workers, d.ownQueues[most.Index])
	}
	for _, c := range d.carriers(list) {
		d.workers = min(d.workers, d.ownQueues[c.Index])
	}
	return nil
}

func (d *device) attachInBestMode(list nic.List) error {
	cfg := &d.layer.cfg
	if cfg.Mode != bpf.Auto && cfg.Mode != bpf.Native {
		return d.attachIn(cfg.Mode, list)
	}
	err := d.attachIn(bpf.Native, list)
	// Many drivers split frames that would still fit a socket's buffer.
	if err != nil && !errors.Is(err, unix.EBUSY) && d.MTU > singleBufferMTU && !ring.NeedsMultiBuffer(d.maxFrame()) && hasMultiBuffer() {
		d.inPieces = true
		err = d.attachIn(bpf.Native, list)
		d.inPieces = err == nil
	}
	switch {
	case err == nil, d.program == nil, errors.Is(err, unix.EBUSY):
		return err
	case d.Kind == "vlan" && (cfg.Mode == bpf.Native || cfg.ZeroCopy):
		return fmt.Errorf("%s is a VLAN, which has only generic XDP: serve the device below it, and listen on the VLAN's addresses by name: %w",
			d.Name, unix.EOPNOTSUPP)
	case cfg.Mode == bpf.Native:
		return err
	case cfg.ZeroCopy:
		return fmt.Errorf("zero-copy needs native XDP: %w", err)
	}
	if err := d.attachIn(bpf.Generic, list); err != nil {
		return err
	}
	d.layer.log.Warn("native XDP is not available: using generic mode, which is slower", "interface", d.Name, "reason", err)
	return nil
}

func (d *device) attachIn(mode bpf.Mode, list nic.List) (err error) {
	d.mode = mode
	if err := d.load(); err != nil {
		return err
	}
	// The kernel attaches nothing below a device that has a program, so this is first.
	if d.unmerged = mode == bpf.Generic && d.stacked && (d.layer.cfg.StrictChecksums || !hasMultiBuffer()); d.unmerged {
		if err := d.stopMerging(list); err != nil {
			return err
		}
	}
	_, err = d.program.Attach(d.Index, mode)
	return err
}

// load gives the device a program for its mode and frames.
func (d *device) load() (err error) {
	cfg := bpf.Config{Queues: maxQueues, MultiBuffer: ring.NeedsMultiBuffer(d.maxFrame())}
	if d.delegates() {
		cfg.Members = maxMembers
	}
	if cfg == d.loadedAs { // the one that another mode refused will do
		return nil
	}
	if d.program != nil {
		d.program.Close()
	}
	d.loadedAs = bpf.Config{}
	if d.program, err = bpf.Load(cfg); err == nil {
		d.loadedAs = cfg
	}
	return err
}

// hasMultiBuffer asks whether sockets can take a packet in pieces. The flags of a
// bind are checked before its interface.
func hasMultiBuffer() bool {
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return true // opening the real sockets will explain
	}
	defer unix.Close(fd)
	return !errors.Is(unix.Bind(fd, &unix.SockaddrXDP{Flags: unix.XDP_USE_SG}), unix.EINVAL)
}

// stopMerging is for a stacked device whose sockets cannot take merged packets.
// GRO runs on the devices below, and passes over any that has a generic program
// (netif_elide_gro). One that steers nothing will do, and leaves nothing behind.
func (d *device) stopMerging(list nic.List) error {
	for _, lower := range d.merging(list) {
		if lower.Program != 0 {
			break // and it is not ours to rely on
		}
		program, err := bpf.Load(bpf.Config{})
		if err != nil {
			return err
		}
		if _, err := program.Attach(lower.Index, bpf.Generic); err != nil {
			program.Close()
			break
		}
		d.layer.bystanders[lower.Index] = program
	}
	return d.checkMerging(list)
}

// merging returns the devices below d that run GRO.
func (d *device) merging(list nic.List) nic.List {
	l := d.layer
	return slices.DeleteFunc(list.Lowest(&d.Device), func(lower nic.Device) bool {
		isGeneric := func(own *device) bool { return own.Index == lower.Index && own.mode == bpf.Generic }
		return slices.ContainsFunc(l.devices, isGeneric) || l.bystanders[lower.Index] != nil || !l.inventory.Abilities(&lower).Offloads["rx-gro"]
	})
}

func (d *device) checkMerging(list nic.List) error {
	if merging := d.merging(list); len(merging) > 0 {
		return fmt.Errorf("%s would drop the packets that GRO merges on %s: run ethtool -K %[2]s gro off, "+
			"or use Linux 6.6 or later without strict checksums: %[3]w", d.Name, merging[0].Name, unix.EOPNOTSUPP)
	}
	return nil
}

// awaitCarriers waits for the links that attaching or binding has bounced, so
// that the first SYN is not lost and the first measurement is not of the bounce.
func (l *Layer) awaitCarriers(before nic.List) {
	end := time.Now().Add(carrierWait)
	for _, d := range l.devices {
		for began := time.Now(); d.Up(); time.Sleep(pollEvery) {
			now, err := l.inventory.List()
			if err != nil || d.isBack(before, now) {
				l.log.Debug("the link is up", "interface", d.Name, "waited", time.Since(began))
				break
			}
			if time.Now().After(end) {
				l.log.Warn("the carrier has not returned since attaching: check the cable and the switch", "interface", d.Name)
				break
			}
		}
	}
}

// isBack reports whether d and all below it that were up are so again, or gone.
func (d *device) isBack(before, now nic.List) bool {
	sentBefore, sends := false, false
	for _, was := range append(before.Lowest(&d.Device), d.Device) {
		is, exists := now.At(was.Index)
		if exists && was.Up() && !is.Up() {
			return false
		}
		if was.Master != 0 {
			sentBefore, sends = sentBefore || !was.Standby, sends || !is.Standby
		}
	}
	return sends || !sentBefore
}

// lockedShare divides the memory that may be locked into so many shares, and
// returns their size, or zero if there is no limit.
func lockedShare(shares int) int {
	var sets [2]unix.CapUserData
	var limit unix.Rlimit
	err := errors.Join(unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]), unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit))
	if err != nil || sets[0].Effective&(1<<unix.CAP_IPC_LOCK) != 0 || limit.Cur == unix.RLIM_INFINITY {
		return 0
	}
	return max(int(limit.Cur)/max(shares, 1), 1)
}
