// Package xdp is the link layer on AF_XDP: it attaches the steering program,
// binds a socket to every queue, and follows the kernel's routes and devices.
package xdp

import (
	"cmp"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/xdptcp/xdptcp/bpf"
	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/internal/host/namespace"
	"github.com/xdptcp/xdptcp/internal/host/nic"
	"github.com/xdptcp/xdptcp/internal/host/ports"
	"github.com/xdptcp/xdptcp/internal/host/routing"
	"github.com/xdptcp/xdptcp/seg"
)

// maxInterfaces is how many values a seg.Link has.
const maxInterfaces = 64

// Config is the part of the engine's configuration that concerns the layer.
type Config struct {
	Interfaces  []string
	ListenOnAll bool
	CPUs        []int
	Mode        bpf.Mode

	Copy, ZeroCopy            bool // insisted on
	BusyPoll, StrictChecksums bool
}

// Layer implements [link.Layer].
type Layer struct {
	cfg       Config
	owner     link.Owner
	log       *slog.Logger
	namespace *namespace.Handle
	inventory *nic.Inventory
	routes    *routing.Follower
	supply    *ports.Supply
	localOnly ports.LocalFilter
	cpus      []int
	ports     []*port
	maxLocked int // for each socket, and half as much on a queue that cannot send

	// Once started, only the supervisor's goroutine for devices changes these. It
	// publishes what others need in plan and facts.
	devices []*device // by seg.Link
	noPorts error
	plan    atomic.Pointer[plan]
	facts   atomic.Pointer[facts]

	bystanders map[int]*bpf.Program // by device; see stopMerging

	mu       sync.Mutex
	steering steering

	remotes    remotes
	supervisor supervisor
	started    bool

	heir    *inheritance // nil unless it was opened from an offer
	waiting bool         // the queues are still the predecessor's
	offers  atomic.Int32 // that successors may still take up
}

// Open attaches to the interfaces, in the network namespace of the calling thread.
// It returns once those that had a carrier have it again.
func Open(cfg Config, owner link.Owner) (*Layer, error) {
	ns, err := namespace.Current()
	if err != nil {
		return nil, err
	}
	l := &Layer{cfg: cfg, owner: owner, log: owner.Log, namespace: ns, supervisor: newSupervisor(), steering: newSteering()}
	l.remotes.steered, l.bystanders = map[link.Remote]*remote{}, map[int]*bpf.Program{}
	if err := l.open(); err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}

func (l *Layer) open() (err error) {
	if l.inventory, err = nic.Open(l.namespace); err != nil {
		return err
	}
	before, err := l.findDevices()
	if err != nil {
		return err
	}
	if l.cpus = l.cfg.CPUs; len(l.cpus) == 0 {
		near := l.inventory.Driver(&before.Lowest(&l.devices[0].Device)[0])
		if l.cpus, err = near.DefaultCPUs(); err != nil {
			return err
		}
	}
	offer, err := l.findOffer()
	if err != nil {
		return err
	}
	if offer != nil {
		err = l.inherit(offer, before)
	} else {
		err = l.attachAndBind(before)
	}
	if err != nil {
		return err
	}
	if l.localOnly, err = ports.LoadLocalFilter(); err != nil {
		return err
	}
	l.supply, err = ports.NewSupply(ports.SupplyConfig{Namespace: l.namespace, Log: l.log, Steer: l.steerDialPorts})
	if err != nil {
		return err
	}
	l.awaitCarriers(before)
	for worker := range l.cpus {
		l.ports = append(l.ports, newPort(l, worker))
	}
	if err := l.follow(); err != nil || offer == nil {
		return err
	}
	return l.heir.steerAll(offer)
}

func (l *Layer) findDevices() (nic.List, error) {
	list, err := l.inventory.List()
	if err != nil {
		return nil, err
	}
	for _, name := range l.cfg.Interfaces {
		found, err := list.Find(name)
		if err != nil {
			return nil, err
		}
		if slices.ContainsFunc(l.devices, func(d *device) bool { return d.Index == found.Index }) {
			continue
		}
		if len(l.devices) == maxInterfaces {
			return nil, fmt.Errorf("more than %d interfaces: name the device that VLANs share in their place", maxInterfaces)
		}
		d := &device{layer: l, link: seg.Link(len(l.devices)), Device: found, driver: l.inventory.Driver(&found)}
		if d.bypass.review = l.supervisor.bypasses; d.mayBypass() {
			d.bypass.peer = l.inventory.PeerMAC(&found)
		}
		if master, ok := list.At(d.Master); ok && master.Kind != "vrf" {
			d.above = master.Name
			l.log.Warn("the interface is a member of another, which has the addresses and routes: serve that one instead",
				"interface", d.Name, "master", d.above)
		} else if i := slices.IndexFunc(list, func(upper nic.Device) bool { return upper.Parent == d.Index }); i >= 0 {
			d.above = list[i].Name
		}
		l.devices = append(l.devices, d)
	}
	return list, nil
}

func (l *Layer) attachAndBind(before nic.List) error {
	for _, d := range l.devices {
		if err := d.attach(before); err != nil {
			return err
		}
	}
	list, err := l.inventory.List()
	if err != nil {
		return err
	}
	l.settleWorkers(list)
	for _, d := range l.devices {
		d.follow(list)
		for _, m := range d.members {
			if err := cmp.Or(m.failure, d.checkMember(m)); err != nil {
				return err
			}
		}
	}
	return nil
}

// settleWorkers limits their number, since each must have a queue to send on in
// every device, and divides the memory that may be locked.
func (l *Layer) settleWorkers(list nic.List) {
	shares := 0
	for _, d := range l.devices {
		carriers, largest := d.carriers(list), 0
		for _, c := range carriers {
			queues := l.inventory.Queues(&c).RX
			need := queues + min(d.ownQueues[c.Index], queues)
			shares, largest = shares+need, max(largest, need)
		}
		if d.delegates() && len(carriers) < 2 { // leave room for those that will join
			shares += (2 - len(carriers)) * cmp.Or(largest, 2*len(l.cpus))
		}
		if d.workers < len(l.cpus) && len(l.cfg.CPUs) > 0 {
			l.log.Warn("more CPUs than receive queues: add queues with ethtool -L to use them all",
				"interface", d.Name, "queues", d.workers, "unused_cpus", l.cpus[d.workers:])
		}
		l.cpus = l.cpus[:min(len(l.cpus), d.workers)]
	}
	l.maxLocked = 2 * lockedShare(shares)
}

// follow starts watching the kernel. The supervisor hears of changes once it runs.
func (l *Layer) follow() (err error) {
	cfg := routing.Config{Log: l.log, Changed: l.supervisor.routesChanged}
	for _, d := range l.devices {
		cfg.Interfaces = append(cfg.Interfaces, d.Index)
	}
	if l.routes, err = routing.Follow(l.namespace, cfg); err != nil {
		return err
	}
	// A bond's members change, and a veth's offloads do when its peer bypasses XDP.
	if slices.ContainsFunc(l.devices, func(d *device) bool { return d.delegates() || d.Kind == "veth" }) {
		if l.supervisor.unwatch, err = l.inventory.Watch(l.supervisor.devicesChanged); err != nil {
			return err
		}
	}
	l.followDevices()
	l.publishPlan() // also if that could not list them
	l.publishFacts()
	return nil
}

// Start implements [link.Layer].
func (l *Layer) Start() {
	l.logModes()
	l.started = true
	if l.heir != nil {
		l.heir.settle()
	}
	l.supervisor.routesChanged() // they may have, since the ports were made
	l.supervisor.start(l)
}

// CPUs implements [link.Layer].
func (l *Layer) CPUs() []int { return l.cpus }

// Port implements [link.Layer].
func (l *Layer) Port(worker int) link.Port { return l.ports[worker] }

// Do implements [link.Layer].
func (l *Layer) Do(f func() error) error { return l.namespace.Do(f) }

// DialPorts implements [link.Layer].
func (l *Layer) DialPorts() link.DialPorts { return l.supply }

// Close implements [link.Layer].
func (l *Layer) Close() {
	l.supervisor.stop()
	if l.routes != nil {
		l.routes.Close()
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, d := range l.devices {
		d.close()
	}
	for _, program := range l.bystanders {
		program.Close()
	}
	for _, p := range l.ports {
		p.closeRetired()
	}
	// Only now that nothing is steered may the kernel have the ports back.
	l.steering.close()
	l.localOnly.Close()
	if l.supply != nil {
		l.supply.Close()
	}
	if l.inventory != nil {
		l.inventory.Close()
	}
	l.namespace.Close()
}

// eachProgram calls f for every interface's program.
func (l *Layer) eachProgram(f func(*bpf.Program) error) (err error) {
	for _, d := range l.devices {
		err = cmp.Or(err, f(d.program))
	}
	return err
}
