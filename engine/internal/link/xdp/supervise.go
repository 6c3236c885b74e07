package xdp

import (
	"slices"
	"sync"
	"time"

	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/internal/host/ports"
	"github.com/xdptcp/xdptcp/internal/host/routing"
	"github.com/xdptcp/xdptcp/seg"
)

const (
	// checkEvery is how often the supervisor looks at what no event announces.
	checkEvery = time.Second

	// lossSettles is ample for the routes of a removed interface to be seen to go.
	lossSettles = 10 * time.Second

	// restFactor keeps listing devices to a fifth of a core, however often they change.
	restFactor = 4

	// longestRest bounds the delay of a failover. A listing can also be slow because
	// it waits for the kernel's lock, which a driver holds for seconds in a reset.
	longestRest = 250 * time.Millisecond
)

// supervisor is the goroutines that follow the host, so that workers need not.
// Routes have their own, since binding a queue can take seconds.
type supervisor struct {
	routes, devices chan struct{}
	bypasses        chan struct{}
	stopping        chan struct{}
	turn            chan struct{} // full while somebody works on the devices
	retired         bool          // the devices are a successor's; guarded by turn
	unwatch         func()
	running         *sync.WaitGroup
}

func newSupervisor() supervisor {
	return supervisor{
		routes: make(chan struct{}, 1), devices: make(chan struct{}, 1), bypasses: make(chan struct{}, 1),
		stopping: make(chan struct{}), turn: make(chan struct{}, 1), running: new(sync.WaitGroup),
	}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (s *supervisor) routesChanged()  { signal(s.routes) }
func (s *supervisor) devicesChanged() { signal(s.devices) }

func (s *supervisor) start(l *Layer) {
	s.running.Go(func() { s.repeat(time.Minute, s.routes, l.followRoutes, l.followRoutes) })
	s.running.Go(func() { s.repeat(checkEvery, s.devices, l.followDevicesAndRest, func() { s.inTurn(l.check) }) })
	if l.mayBypass() {
		s.running.Go(func() {
			s.repeat(checkEvery, s.bypasses, func() { s.inTurn(l.reviewBypasses) }, func() { s.inTurn(l.ageBypasses) })
		})
	}
}

// hold keeps others from the devices until release, unless the layer is closing.
func (s *supervisor) hold() bool {
	select {
	case s.turn <- struct{}{}:
		return true
	case <-s.stopping:
		return false
	}
}

func (s *supervisor) release() { <-s.turn }

func (s *supervisor) inTurn(f func()) {
	if s.hold() {
		defer s.release()
		if !s.retired {
			f()
		}
	}
}

func (s *supervisor) repeat(every time.Duration, events <-chan struct{}, onEvent, onTick func()) {
	tick := time.NewTicker(every)
	defer tick.Stop()
	for {
		select {
		case <-s.stopping:
			return
		case <-events:
			onEvent()
		case <-tick.C:
			onTick()
		}
	}
}

// pause sleeps, unless the layer is closing.
func (s *supervisor) pause(d time.Duration) {
	select {
	case <-s.stopping:
	case <-time.After(d):
	}
}

func (s *supervisor) stop() {
	close(s.stopping)
	if s.unwatch != nil {
		s.unwatch()
	}
	s.running.Wait()
}

// followRoutes passes on a change of the kernel's addresses, routes or neighbours.
func (l *Layer) followRoutes() {
	l.owner.Changed()
	signal(l.supervisor.bypasses) // a link may have gone down
	l.mu.Lock()
	err, lost := l.steerListeners(), l.noteLosses(l.routes.Table())
	l.mu.Unlock()
	if lost != nil {
		l.owner.Fail(lost)
	} else if err != nil {
		l.log.Error("a new address is not being served", "error", err)
	}
}

// noteLosses returns an error if an interface has been removed that the engine
// cannot do without: the last one, or the last for its listeners or its dials.
func (l *Layer) noteLosses(table *routing.Table) error {
	for _, d := range l.devices {
		if !table.Interfaces[d.link].Gone {
			continue
		}
		// The first table that says so may still have its addresses and routes.
		first := d.goneAt.IsZero()
		if first {
			d.goneAt = time.Now()
			l.supervisor.devicesChanged()
		} else if time.Since(d.goneAt) > lossSettles {
			continue
		}
		exists := func(i routing.Interface) bool { return !i.Gone }
		if !l.worksWith(table, exists, len(table.Service) > 0) {
			return d.errGone()
		}
		if first {
			l.log.Warn("an interface was removed: going on while the others can take its place; restart to use it again", "interface", d.Name)
		}
	}
	return nil
}

// worksWith reports whether the interfaces that pass the test are enough for the
// engine's work: they can serve a listener and reach a remote, if it has any.
func (l *Layer) worksWith(table *routing.Table, passes func(routing.Interface) bool, anyWildcard bool) bool {
	dials, routed := l.remotes.any(func(r *link.Remote) bool {
		route, outcome := table.Route(&seg.Flow{Src: r.Addr, SrcPort: r.Port}, 0)
		return outcome == routing.Routed && passes(table.Interfaces[route.Link])
	})
	return slices.ContainsFunc(table.Interfaces, passes) && (routed || !dials) && l.listensOn(table, passes, anyWildcard)
}

// listensOn reports whether some listener, if there is any, has an address that
// the interfaces which pass the test can serve.
func (l *Layer) listensOn(table *routing.Table, passes func(routing.Interface) bool, anyWildcard bool) bool {
	return len(l.steering.listeners) == 0 || slices.ContainsFunc(l.steering.listeners, func(n *listener) bool {
		if n.isWildcard() {
			return anyWildcard || slices.ContainsFunc(table.Interfaces[:l.wildcardLinks()], passes)
		}
		ip := seg.AddrFrom(n.local.Addr())
		for on, i := range table.Interfaces {
			if table.HasAddr(seg.Link(on), &ip) {
				return passes(i)
			}
		}
		return table.IsLocal(&ip) || table.IsService(&ip)
	})
}

func (l *Layer) followDevicesAndRest() {
	var took time.Duration
	l.supervisor.inTurn(func() { took = l.followDevices() })
	l.supervisor.pause(min(restFactor*took, longestRest))
}

// followDevices binds new members and queues, drops those that have left, and
// has the workers send through the members that are active. It returns how long
// listing the devices took.
func (l *Layer) followDevices() time.Duration {
	began := time.Now()
	list, err := l.inventory.List()
	took := time.Since(began)
	if err != nil {
		l.log.Warn("cannot follow the interfaces; will retry", "error", err)
		return took
	}
	var retired []*socket
	for _, d := range l.devices {
		before := d.census()
		gone := d.follow(list)
		d.warnOfStandbys()
		d.health.forget(gone)
		d.noteChanges(before)
		retired = append(retired, gone...)
	}
	changed := l.publishPlan()
	if changed {
		for _, d := range l.devices {
			d.readRSS()
		}
	}
	l.publishFacts()
	for _, s := range retired {
		l.ports[s.worker].retire(s)
	}
	if changed && l.started {
		l.owner.Changed()
	}
	return took
}

// census is what the log says of a device's members.
type census struct {
	members, active []string
	queues          int
}

func (d *device) census() (c census) {
	for _, m := range d.members {
		c.members, c.queues = append(c.members, m.Name), c.queues+len(m.sockets)
		if !m.Standby {
			c.active = append(c.active, m.Name)
		}
	}
	return c
}

func (d *device) noteChanges(before census) {
	now := d.census()
	if now.queues > before.queues {
		d.health.hearing()
	}
	switch {
	case !d.layer.started || d.isGone():
	case d.delegates() && (!slices.Equal(now.members, before.members) || !slices.Equal(now.active, before.active)):
		d.layer.log.Info("members have changed", "interface", d.Name, "members", now.members, "active", now.active)
	case now.queues > before.queues:
		d.layer.log.Info("queues were added", "interface", d.Name, "queues", now.queues)
	}
}

func (d *device) isGone() bool { return d.layer.routes.Table().Interfaces[d.link].Gone }

// check runs every second.
func (l *Layer) check() {
	if slices.ContainsFunc(l.devices, (*device).mayHaveChanged) {
		l.followDevices()
	}
	l.supply.Review(func() *ports.Set {
		inUse := new(ports.Set)
		l.owner.EachLocalPort(inUse.Add)
		return inUse
	})
	var noPorts error
	if dials, _ := l.remotes.any(func(*link.Remote) bool { return true }); dials {
		noPorts = l.supply.Problem()
	}
	for _, d := range l.devices {
		d.checkHealth()
	}
	if noPorts != nil && l.noPorts == nil {
		l.log.Error("dials fail", "error", noPorts)
	}
	l.noPorts = noPorts
	l.publishFacts()
}

// mayHaveChanged spares a plain device the listing of all others.
func (d *device) mayHaveChanged() bool {
	return d.delegates() || d.unmerged || slices.ContainsFunc(d.members, func(m *member) bool {
		return m.failure != nil || d.layer.inventory.Queues(&m.Device).RX > len(m.sockets)
	})
}
