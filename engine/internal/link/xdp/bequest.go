package xdp

import (
	"cmp"
	"errors"
	"maps"
	"net"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/engine/internal/takeover"
)

// bequest implements [link.Bequest]. No map of the program passes, only what the maps
// stand for, so a successor's may be laid out in any way. It is always this process
// that changes the attachments, so a successor that was given up cannot.
type bequest struct {
	layer    *Layer
	sockets  []*socket // as offered
	switched []*device // they run the successor's program
}

// Doors implements [link.Movable]. Each interface has one, so that a successor with
// another list still finds the engine, and learns which to give.
func (l *Layer) Doors() (doors []takeover.Door) {
	for _, d := range l.devices {
		doors = append(doors, takeover.Door{Name: strconv.Itoa(d.Index), Interface: d.Name, Index: d.Index})
	}
	return doors
}

// modes are the settings that the sockets were made for.
func (c *Config) modes() []*bool {
	return []*bool{&c.Copy, &c.ZeroCopy, &c.BusyPoll, &c.StrictChecksums}
}

// Offer implements [link.Movable].
func (l *Layer) Offer(w *takeover.Writer, listeners []link.Listener) link.Bequest {
	if !l.supervisor.hold() {
		w.Fail(net.ErrClosed)
		return nil
	}
	defer l.supervisor.release()
	l.offers.Add(1)
	for _, d := range l.devices {
		if err := d.endBypass(); err != nil && !d.isGone() { // only an XDP attachment can pass
			w.Fail(err)
		}
	}
	w.Flags(append(l.cfg.modes(), &l.cfg.ListenOnAll)...)
	w.Size(len(l.devices))
	for _, d := range l.devices {
		w.Size(d.Index)
		w.String(d.Name)
	}
	for _, d := range l.devices {
		d.offer(w)
	}
	w.Size(len(l.bystanders))
	for index, program := range l.bystanders {
		_, attachment := program.FDs()
		w.Size(index)
		w.CopyOf(attachment)
	}
	l.offerListeners(w, listeners)
	l.remotes.save(w)
	loans, _ := l.supply.Loans()
	w.Size(len(loans))
	return &bequest{layer: l, sockets: l.plan.Load().sockets}
}

func (d *device) offer(w *takeover.Writer) {
	if d.isGone() {
		w.Fail(d.errGone())
	}
	_, attachment := d.program.FDs()
	w.CopyOf(attachment)
	w.Uint(uint64(d.mode))
	w.Flags(&d.stacked, &d.inPieces, &d.unmerged)
	w.Size(d.MTU)
	w.Size(d.workers)
	w.Size(len(d.ownQueues))
	for index, queues := range d.ownQueues {
		w.Size(index)
		w.Size(queues)
	}
	w.Size(len(d.members))
	for _, m := range d.members {
		w.Size(m.Index)
		w.Size(m.senders)
		w.Size(len(m.sockets))
		for _, s := range m.sockets {
			text, fds := s.Describe()
			w.Bytes(text)
			w.Size(len(fds))
			for _, fd := range fds {
				w.CopyOf(fd)
			}
		}
	}
}

func (l *Layer) offerListeners(w *takeover.Writer, listeners []link.Listener) {
	l.mu.Lock()
	defer l.mu.Unlock()
	w.Size(len(listeners))
	for _, n := range listeners {
		n := n.(*listener)
		reserved := n.reservation != nil
		w.AddrPort(n.local)
		w.AddrPort(n.addr)
		if w.Flags(&n.steered, &n.retired, &reserved); reserved {
			socket, listening := n.reservation.FDs()
			w.Uint(uint64(n.reservation.Family()))
			w.CopyOf(socket)
			w.CopyOf(listening)
		}
	}
	s := &l.steering
	w.Size(len(s.addrs))
	for addr, until := range s.addrs {
		w.Addr(addr)
		w.Int(int64(lifeLeft(until)))
	}
	w.Size(len(s.services))
	for prefix, until := range s.services {
		w.Addr(prefix.Addr())
		w.Size(prefix.Bits())
		w.Int(int64(lifeLeft(until)))
	}
}

func lifeLeft(until time.Time) time.Duration {
	if until.IsZero() {
		return formerAddrLife
	}
	return time.Until(until)
}

func (rs *remotes) save(w *takeover.Writer) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	w.Size(len(rs.steered))
	for key, r := range rs.steered {
		key.Save(w)
		w.Uint(uint64(r.expected))
	}
}

func (b *bequest) Hold() error {
	l := b.layer
	if !l.supervisor.hold() {
		return net.ErrClosed
	}
	if !slices.Equal(b.sockets, l.plan.Load().sockets) {
		l.supervisor.release()
		return errors.New("the interfaces' queues have changed since the new process started: try again")
	}
	return nil
}

func (b *bequest) Save(w *takeover.Writer) {
	l := b.layer
	for _, s := range b.sockets {
		w.Bytes(s.Position())
	}
	l.remotes.save(w)
	loans, doubtful := l.supply.Loans()
	w.Size(len(loans))
	for _, loan := range loans {
		w.Bool(loan.Packed)
		savePorts(w, loan.Ports)
		w.File(loan.FD)
	}
	savePorts(w, doubtful)
}

func savePorts(w *takeover.Writer, ports []uint16) {
	w.Size(len(ports))
	for _, port := range ports {
		w.Uint(uint64(port))
	}
}

func (b *bequest) Switch(request *takeover.Reader, answer *takeover.Writer) (rebinding bool) {
	l := b.layer
	rebinding = request.Bool()
	for _, d := range l.devices {
		if program := request.File(); program >= 0 {
			b.switched = append(b.switched, d)
			request.Fail(d.program.Replace(program))
			_ = unix.Close(program)
		}
	}
	if request.Err() != nil {
		return false
	}
	for _, i := range l.Interfaces() {
		answer.Counters(&i.NotReceived, &i.TxStalls, &i.HopsRefused)
		answer.Size(len(i.Verdicts))
		for _, verdict := range slices.Sorted(maps.Keys(i.Verdicts)) {
			answer.String(verdict)
			answer.Uint(i.Verdicts[verdict])
		}
	}
	return rebinding
}

// Unbind leaves the program to drop what it steers.
func (b *bequest) Unbind() {
	l := b.layer
	sockets := l.plan.Load().sockets
	for _, d := range l.devices {
		for _, m := range d.members {
			d.health.forget(m.sockets)
			m.sockets = nil
		}
	}
	l.publishPlan()
	for _, p := range l.ports {
		p.Refresh()
	}
	closeAll(sockets)
}

func (b *bequest) Resume() {
	l := b.layer
	defer l.supervisor.release()
	var err error
	for _, d := range b.switched {
		own, _ := d.program.FDs()
		err = cmp.Or(err, d.program.Replace(own))
	}
	if err != nil && !errors.Is(err, unix.ENOLINK) { // the supervisor deals with a device that has gone
		l.owner.Fail(err)
	}
	if len(l.plan.Load().sockets) < len(b.sockets) {
		l.followDevices() // and again every second, should a queue still be taken
	}
}

func (b *bequest) Commit() {
	l := b.layer
	l.supervisor.retired = true
	l.supervisor.release()
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, n := range l.steering.listeners {
		n.shared = true
	}
}

func (b *bequest) End() { b.layer.offers.Add(-1) }
