package xdp

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/xdptcp/xdptcp/bpf"
	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/engine/internal/takeover"
	"github.com/xdptcp/xdptcp/internal/host/nic"
	"github.com/xdptcp/xdptcp/internal/host/ports"
	"github.com/xdptcp/xdptcp/ring"
	"github.com/xdptcp/xdptcp/seg"
)

// inheritance implements [link.Inheritance]. It reads what a bequest writes.
type inheritance struct {
	layer     *Layer
	listeners []link.InheritedListener
	remotes   []link.Remote // steered until the workers have said which they need
	offered   int           // sockets
	rebinding bool          // they cannot move
	loans     int
}

// Inheritance implements [link.Movable].
func (l *Layer) Inheritance() link.Inheritance {
	if l.heir == nil {
		return nil
	}
	return l.heir
}

// findOffer returns nil if there is no engine to take over from.
func (l *Layer) findOffer() (*takeover.Reader, error) {
	if l.owner.Inherit == nil {
		return nil, nil
	}
	for _, door := range l.Doors() {
		if offer, err := l.owner.Inherit(door); offer != nil || err != nil {
			return offer, err
		}
	}
	return nil, nil
}

// inherit takes the place of attaching and binding.
func (l *Layer) inherit(r *takeover.Reader, list nic.List) error {
	l.heir, l.waiting = &inheritance{layer: l, rebinding: takeover.BindAnew.Load()}, true
	if err := l.checkOffer(r); err != nil {
		return err
	}
	for _, d := range l.devices {
		r.Fail(d.inherit(r, list))
	}
	for range r.Count() {
		r.Fail(l.adoptBystander(r))
	}
	l.heir.readListeners(r)
	if r.Err() != nil {
		return r.Err()
	}
	l.settleWorkers(list)
	for _, d := range l.devices {
		for _, m := range d.members {
			if err := l.Do(func() error { return d.takeUp(m) }); err != nil {
				return err
			}
		}
	}
	return nil
}

func (l *Layer) adoptBystander(r *takeover.Reader) error {
	index := r.UpTo(math.MaxInt32)
	if !r.Check(l.bystanders[index] == nil, "a device comes twice") {
		return nil
	}
	program, err := bpf.Load(bpf.Config{})
	if err != nil {
		return err
	}
	l.bystanders[index] = program
	return program.Adopt(r.File(), index)
}

func (l *Layer) checkOffer(r *takeover.Reader) error {
	var old Config
	r.Flags(append(old.modes(), &old.ListenOnAll)...)
	var indexes []int
	for range r.Count() {
		indexes, old.Interfaces = append(indexes, r.UpTo(math.MaxInt32)), append(old.Interfaces, r.Text())
	}
	switch {
	case r.Err() != nil:
		return r.Err()
	case !slices.EqualFunc(l.devices, indexes, func(d *device, index int) bool { return d.Index == index }):
		return fmt.Errorf("the interfaces cannot change in a takeover: give %q, or restart", strings.Join(old.Interfaces, ","))
	case !slices.EqualFunc(l.cfg.modes(), old.modes(), func(a, b *bool) bool { return *a == *b }):
		return errors.New("the settings for zero-copy, busy polling and strict checksums cannot change in a takeover: give the running engine's, or restart")
	case old.ListenOnAll && !l.cfg.ListenOnAll && len(l.devices) > 1:
		return errors.New("listening on all interfaces cannot end in a takeover, as connections to their addresses would too: keep it, or restart")
	}
	return nil
}

func (d *device) inherit(r *takeover.Reader, list nic.List) (err error) {
	l := d.layer
	d.mode = bpf.Mode(r.UpTo(int(bpf.Generic)))
	r.Flags(&d.stacked, &d.inPieces, &d.unmerged)
	d.MTU, d.workers, d.ownQueues = r.UpTo(mergedFrame), r.UpTo(math.MaxUint16), map[int]int{}
	for range r.Count() {
		index := r.UpTo(math.MaxInt32)
		d.ownQueues[index] = r.UpTo(math.MaxUint16)
	}
	if !r.Check(d.mode != bpf.Auto && d.workers > 0, "an interface has no mode or no queue") {
		return nil
	}
	if l.cfg.Mode != bpf.Auto && l.cfg.Mode != d.mode {
		return fmt.Errorf("the XDP mode cannot change in a takeover: give %v, or restart", d.mode)
	}
	if err := d.load(); err != nil {
		return err
	}
	if err := d.program.Adopt(r.File(), d.Index); err != nil {
		return err
	}
	carriers := d.carriers(list)
	for range r.Count() {
		c, exists := carriers.At(r.UpTo(math.MaxInt32))
		if !exists {
			return fmt.Errorf("the members of %s are changing: try again", d.Name)
		}
		m := &member{Device: c, driver: l.inventory.Driver(&c), senders: r.UpTo(math.MaxUint16)}
		d.members = append(d.members, m)
		for range r.UpTo(maxQueues) {
			r.Fail(l.heir.adoptSocket(r, m))
		}
	}
	return nil
}

func (h *inheritance) adoptSocket(r *takeover.Reader, m *member) error {
	const mostFiles = 3
	text, fds := r.Bytes(), make([]int, r.UpTo(mostFiles))
	for i := range fds {
		fds[i] = r.File()
	}
	h.offered++
	switch s, err := ring.Adopt(text, fds); {
	case err == nil:
		m.sockets = append(m.sockets, &socket{Socket: s})
	case errors.Is(err, ring.ErrImmovable):
		h.rebinding = true
	default:
		return err
	}
	return nil
}

// takeUp shares m's adopted sockets among the workers. If any socket of the layer
// cannot move, none does.
func (d *device) takeUp(m *member) error {
	for queue, s := range m.sockets {
		if d.layer.heir.rebinding {
			s.Close()
			continue
		}
		if d.equip(s, m, queue); d.steerTo(s, m, queue) != nil {
			return fmt.Errorf("%w: queue %d of %s has no AF_XDP socket", takeover.ErrDamaged, queue, m.Name)
		}
	}
	if d.layer.heir.rebinding {
		m.sockets = nil
	}
	if m.Standby {
		return nil
	}
	return d.checkMember(m)
}

func (h *inheritance) readListeners(r *takeover.Reader) {
	s := &h.layer.steering
	for range r.Count() {
		n := &listener{layer: h.layer, local: r.AddrPort(), addr: r.AddrPort(), shared: true, unclaimed: true}
		var reserved bool
		if r.Flags(&n.steered, &n.retired, &reserved); reserved {
			family, socket := ports.Family(r.UpTo(int(ports.IPv6))), r.File()
			n.socket = r.File()
			n.reservation = ports.AdoptReservation(n.addr, family, socket, n.socket)
		}
		s.add(n)
		h.listeners = append(h.listeners, link.InheritedListener{Listener: n, Local: n.local})
	}
	until := func() time.Time { return time.Now().Add(min(time.Duration(r.Int()), formerAddrLife)) }
	for range r.Count() {
		addr := r.Addr()
		s.addrs[addr] = until()
	}
	for range r.Count() {
		prefix := netip.PrefixFrom(r.Addr(), r.UpTo(128))
		s.services[prefix] = until()
	}
}

// steerAll reads the rest of the offer, once the layer knows the routes.
func (h *inheritance) steerAll(r *takeover.Reader) error {
	h.steerRemotes(r)
	h.loans = r.UpTo(math.MaxUint16)
	return cmp.Or(r.Err(), h.steerListeners())
}

func (h *inheritance) steerListeners() error {
	h.layer.mu.Lock()
	defer h.layer.mu.Unlock()
	return h.layer.steerListeners()
}

func (h *inheritance) steerRemotes(r *takeover.Reader) {
	for range r.Count() {
		remote, expected := link.ReadRemote(r), seg.Link(r.UpTo(len(h.layer.devices)-1))
		if r.Err() != nil {
			return
		}
		if _, err := h.layer.SteerRemote(remote, expected); err != nil {
			r.Fail(err)
			return
		}
		h.remotes = append(h.remotes, remote)
	}
}

func (h *inheritance) Listeners() []link.InheritedListener { return h.listeners }

func (h *inheritance) Files() int { return h.loans }

func (h *inheritance) Restore(r *takeover.Reader) {
	l := h.layer
	sockets := l.plan.Load().sockets
	for i := range h.offered {
		if position := r.Bytes(); !h.rebinding && r.Err() == nil {
			r.Fail(sockets[i].Resume(position))
		}
	}
	h.steerRemotes(r)
	var seen ports.Set
	var loans []ports.Loan
	for range r.Count() {
		loan := ports.Loan{Packed: r.Bool(), Ports: readPorts(r, &seen)}
		if r.Check(len(loan.Ports) == 1 || loan.Packed && len(loan.Ports) > 0, "a loan has no port") {
			loan.FD = r.File()
			loans = append(loans, loan)
		}
	}
	r.Fail(l.supply.Inherit(loans, readPorts(r, nil)))
	r.Fail(h.steerListeners()) // for addresses that have come since
}

func readPorts(r *takeover.Reader, seen *ports.Set) []uint16 {
	list := make([]uint16, r.Count())
	for i := range list {
		if list[i] = r.Port(); seen != nil {
			r.Check(!seen.Has(list[i]), "a port comes twice")
			seen.Add(list[i])
		}
	}
	return list
}

func (h *inheritance) Request(w *takeover.Writer) (rebinding bool) {
	w.Bool(h.rebinding)
	for _, d := range h.layer.devices {
		program, _ := d.program.FDs()
		w.File(program)
	}
	return h.rebinding
}

func (h *inheritance) Switched(r *takeover.Reader) {
	l := h.layer
	for _, d := range l.devices {
		verdicts := map[string]uint64{}
		earlier := &link.Interface{Verdicts: verdicts}
		r.AddTo(&earlier.NotReceived, &earlier.TxStalls, &earlier.HopsRefused)
		for range r.Count() {
			verdict := r.Text()
			verdicts[verdict] = r.Uint()
		}
		d.earlier.Store(earlier)
	}
	if l.waiting = false; h.rebinding && r.Err() == nil {
		l.followDevices()
		for _, d := range l.devices {
			for _, m := range d.members {
				if !m.Standby {
					r.Fail(m.failure)
				}
			}
		}
	}
}

func (h *inheritance) Commit() {
	l := h.layer
	l.mu.Lock()
	defer l.mu.Unlock()
	l.displace()
	for _, n := range l.steering.listeners {
		n.shared, n.unclaimed = false, false
	}
}

// settle does what need not lengthen the pause.
func (h *inheritance) settle() {
	l := h.layer
	for _, remote := range h.remotes {
		l.UnsteerRemote(remote)
	}
	h.remotes = nil
	for _, d := range l.devices {
		d.startCounting()
	}
	l.supervisor.devicesChanged()
}

// startCounting makes the sockets' counts, which are older than the program, agree with its.
func (d *device) startCounting() {
	arrived := d.arrived() // first, so that no frame in between seems lost
	if verdicts, err := d.program.Counters(); err == nil {
		d.health.arrivedBefore += steeredOf(verdicts) - arrived
		d.health.noSocket = verdicts["dropped_no_socket"]
	}
}

// addEarlier adds what earlier processes have counted.
func (d *device) addEarlier(i *link.Interface) {
	earlier := d.earlier.Load()
	if earlier == nil {
		return
	}
	i.NotReceived, i.TxStalls, i.HopsRefused = i.NotReceived+earlier.NotReceived, i.TxStalls+earlier.TxStalls, i.HopsRefused+earlier.HopsRefused
	for verdict := range i.Verdicts {
		i.Verdicts[verdict] += earlier.Verdicts[verdict]
	}
}
