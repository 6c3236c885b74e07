package xdp

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/bpf"
	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/internal/host/nic"
	"github.com/xdptcp/xdptcp/ring"
	"github.com/xdptcp/xdptcp/seg"
)

const (
	// linkOverhead is an Ethernet header with two VLAN tags.
	linkOverhead = 14 + 2*4

	// twoBuffers is a length for which sockets take frames in pieces.
	twoBuffers = 4096

	// mergedFrame is the longest that TSO and GRO make.
	mergedFrame = 1<<16 + linkOverhead
)

// device is one of the engine's interfaces.
type device struct {
	layer      *Layer
	link       seg.Link
	nic.Device // as it was at the start: a later rise of the MTU is not used
	driver     nic.Driver
	above      string // its master, or else a device that is stacked on it

	// Set by attach.
	program   *bpf.Program
	loadedAs  bpf.Config
	mode      bpf.Mode
	stacked   bool
	inPieces  bool // the driver splits frames of this MTU
	unmerged  bool // packets that a lower device has merged cannot be taken
	workers   int
	ownQueues map[int]int // of each device at or below this one, those that can send

	// The supervisor's.
	members []*member
	health  health
	bypass  bypass

	earlier atomic.Pointer[link.Interface] // the counts of predecessors

	goneAt time.Time // guarded by Layer.mu
}

// member is a device that has the sockets of an interface: the interface itself,
// or one of those to which it hands its program.
type member struct {
	nic.Device
	driver  nic.Driver
	sockets []*socket // by queue
	senders int       // how many of them can send
	failure error     // why a queue has none
	warned  bool

	noLarge   error // why its sockets have no packet socket
	offloaded bool  // it cuts large packets
}

// socket is one queue of one member. Apart from the supervisor's reading of its
// progress, it belongs to one worker.
type socket struct {
	*ring.Socket
	link      seg.Link
	worker    int
	maxFrame  int
	checksums seg.Checksums
	mode      ring.Mode
	whyCopy   error

	run   run
	large *largeSocket // nil if it has none
	order *order

	progress ring.Progress // the supervisor's
	stuckFor int           // checks in a row
}

func (d *device) maxFrame() int {
	if d.inPieces {
		return twoBuffers
	}
	return d.MTU + linkOverhead
}

func (d *device) errGone() error {
	return fmt.Errorf("interface %s was removed: start again once it is back: %w", d.Name, unix.ENODEV)
}

func (d *device) delegates() bool {
	return d.mode == bpf.Native && nic.Delegates(&d.Device, d.driver.Name)
}

// carriers returns the devices that must have sockets.
func (d *device) carriers(list nic.List) nic.List {
	now, exists := list.At(d.Index)
	switch now.Standby = false; {
	case !exists:
		return nil
	case d.delegates():
		return list.Carriers(&now, d.driver.Name)
	}
	return nic.List{now}
}

// follow brings the members and their sockets up to date. It returns the sockets
// that are no longer wanted.
func (d *device) follow(list nic.List) (retired []*socket) {
	if d.layer.waiting {
		return nil
	}
	carriers := d.carriers(list)
	d.members = slices.DeleteFunc(d.members, func(m *member) bool {
		_, stays := carriers.At(m.Index)
		if !stays {
			_ = d.program.RemoveMember(m.Index) // only frames of another program come from there now
			retired = append(retired, m.sockets...)
			delete(d.ownQueues, m.Index)
		}
		return !stays
	})
	for _, c := range carriers {
		i := slices.IndexFunc(d.members, func(m *member) bool { return m.Index == c.Index })
		if i < 0 {
			i, d.members = len(d.members), append(d.members, &member{driver: d.layer.inventory.Driver(&c)})
		}
		m := d.members[i]
		m.Device, m.failure = c, nil
		if queues := d.layer.inventory.Queues(&c); queues.RX > len(m.sockets) || d.unmerged {
			m.failure = d.layer.Do(func() error { return d.bindQueues(m, queues, list) })
		}
	}
	return retired
}

// bindQueues opens the sockets that m lacks.
func (d *device) bindQueues(m *member, queues nic.Queues, list nic.List) error {
	if len(m.sockets) == 0 {
		if m.senders = d.ownQueues[m.Index]; m.senders == 0 { // it has joined since
			m.senders = d.layer.inventory.SendingQueues(&m.Device)
		}
	}
	for queue := len(m.sockets); queue < queues.RX; queue++ {
		s, err := d.openSocket(m, queue)
		if err != nil {
			return fmt.Errorf("%s: %w", m.Name, err)
		}
		if err := d.steerTo(s, m, queue); err != nil {
			s.Close()
			return fmt.Errorf("%s: %w", m.Name, err)
		}
		m.sockets = append(m.sockets, s)
	}
	if d.unmerged {
		return d.checkMerging(list)
	}
	return nil
}

func (d *device) steerTo(s *socket, m *member, queue int) error {
	if d.delegates() {
		return d.program.SetMemberSocket(m.Index, queue, s.FD())
	}
	return d.program.SetSocket(queue, s.FD())
}

func (d *device) openSocket(m *member, queue int) (*socket, error) {
	l := d.layer
	cfg := ring.Config{
		Ifindex: m.Index, Queue: queue, MaxFrame: d.maxFrame(), MaxLocked: l.maxLocked, Movable: l.owner.Movable,
		Copy: l.cfg.Copy || d.mode == bpf.Generic, ZeroCopy: l.cfg.ZeroCopy, BusyPoll: l.cfg.BusyPoll, TxChecksum: m.driver.TxChecksum,
	}
	cfg.DeviceRing, cfg.DeviceTxRing = l.inventory.Rings(&m.Device)
	// Drivers have zero-copy only on queues that can send. virtio-net accepts it on
	// those that attaching has added, and then removes them before their pools.
	if queue >= m.senders && (m.driver.Name == "virtio_net" || queue >= d.layer.inventory.SendingQueues(&m.Device)) {
		cfg.Copy, cfg.ZeroCopy, cfg.MaxLocked = true, false, cfg.MaxLocked/2
	}
	s := new(socket)
	var err error
	if d.mode == bpf.Generic && (m.driver.Virtual || d.stacked) {
		s.Socket, err = d.openForMerged(m, cfg)
	} else {
		s.Socket, err = ring.Open(cfg)
	}
	if err != nil {
		return nil, err
	}
	d.equip(s, m, queue)
	return s, nil
}

// equip gives a bound socket its worker and all else that it needs.
func (d *device) equip(s *socket, m *member, queue int) {
	l := d.layer
	s.link, s.worker, s.maxFrame, s.checksums = d.link, queue%len(l.cpus), d.maxFrame(), seg.Strict
	if (m.driver.Virtual || d.mode == bpf.Generic && d.stacked) && !l.cfg.StrictChecksums {
		s.checksums = seg.AllowUnfinished // a packet that GRO has verified and merged looks the same
	}
	s.mode, s.whyCopy = s.Mode(), s.WhyCopy()
	if queue < min(m.senders, len(l.cpus)) {
		m.noLarge = d.addLarge(m, s)
	}
}

// openForMerged makes room, where the kernel can, for the packets that a peer has
// not segmented or a lower device has merged.
func (d *device) openForMerged(m *member, cfg ring.Config) (*ring.Socket, error) {
	merged := cfg
	merged.MaxFrame = mergedFrame
	s, err := ring.Open(merged)
	if err == nil || errors.Is(err, unix.EBUSY) || d.stacked && !d.unmerged {
		return s, err
	}
	if s, err = ring.Open(cfg); err == nil && cfg.Queue == 0 && m.driver.Virtual {
		d.layer.log.Warn("before Linux 6.6, generic mode drops packets that the peer has not segmented: run ethtool -K PEER tso off",
			"interface", d.Name)
	}
	return s, err
}

// checkMember returns why some worker cannot send through m, or nil.
func (d *device) checkMember(m *member) error {
	if workers := len(d.layer.cpus); m.senders < workers {
		return fmt.Errorf("%s has %d queues for %d workers: add queues with ethtool -L before it joins %s, or restart", m.Name, m.senders, workers, d.Name)
	}
	return nil
}

func (d *device) close() {
	if d.program != nil {
		d.program.Close()
	}
	for _, m := range d.members {
		for _, s := range m.sockets {
			s.Close()
		}
	}
	closeAll(d.bypass.queues)
}
