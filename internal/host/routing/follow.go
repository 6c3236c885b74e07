package routing

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// settle lets a burst of changes end before the tables are read.
	settle = 2 * time.Millisecond
	// restFactor keeps reading the tables to a fifth of a core, however
	// large they are and however often they change.
	restFactor = 4
	retryDelay = 250 * time.Millisecond
	// requestBatch is how many requests are served between publications.
	requestBatch = 64
)

// publisher is the goroutine that owns all mutable state and publishes Tables.
type publisher struct {
	*Follower
	changed    func()
	base       *Table // everything but the neighbours
	published  *Table // the base of the latest Table
	resolver   *resolver
	routes     job
	neighbours job
}

// job is a reading of a whole table, put off so that one serves many changes.
type job struct {
	read      func() error
	due       time.Time // zero if not wanted
	restUntil time.Time
}

func (j *job) want(now time.Time) {
	if j.due.IsZero() {
		j.due = now.Add(max(settle, j.restUntil.Sub(now)))
	}
}

func (j *job) runIfDue() error {
	if j.due.IsZero() || time.Now().Before(j.due) {
		return nil
	}
	cost, err := cpuTime(j.read)
	j.due, j.restUntil = time.Time{}, time.Now().Add(restFactor*cost)
	if err != nil {
		j.due = j.restUntil.Add(retryDelay)
	}
	return err
}

// cpuTime leaves out the time that f waits, as for the kernel's lock, which a
// driver holds for seconds in a reset.
func cpuTime(f func() error) (time.Duration, error) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var start, end unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &start) // every kernel has this clock
	err := f()
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &end)
	return time.Duration(end.Nano() - start.Nano()), err
}

// newPublisher reads the tables and publishes the first Table.
func newPublisher(f *Follower, cfg Config, tuning tuning) (*publisher, error) {
	p := &publisher{Follower: f, base: &Table{}, resolver: newResolver(f, tuning)}
	for _, index := range cfg.Interfaces {
		p.base.Interfaces = append(p.base.Interfaces, Interface{Index: index})
	}
	p.routes.read, p.neighbours.read = p.readRoutes, p.resolver.readAll
	if err := p.routes.read(); err != nil {
		return nil, err
	}
	for _, i := range p.base.Interfaces {
		if i.Gone {
			return nil, fmt.Errorf("interface %d: %w", i.Index, unix.ENODEV)
		}
	}
	if err := p.neighbours.read(); err != nil {
		return nil, err
	}
	p.publish()
	p.changed = cfg.Changed
	return p, nil
}

func (p *publisher) run() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-p.stop:
			return
		case <-p.watcher.wake:
			p.absorb(p.watcher.take())
		case r := <-p.requests:
			p.serve(r)
		case <-timer.C:
			if err := errors.Join(p.routes.runIfDue(), p.neighbours.runIfDue()); err != nil {
				p.log.Warn("cannot read the kernel's tables; will retry", "error", err)
			}
			p.resolver.sweep(time.Now())
		}
		p.publish()
		if next := earliest(p.routes.due, p.neighbours.due, p.resolver.sweepDue); !next.IsZero() {
			timer.Reset(time.Until(next))
		}
	}
}

// earliest returns the first of the times that are set.
func earliest(times ...time.Time) (first time.Time) {
	for _, t := range times {
		if !t.IsZero() && (first.IsZero() || t.Before(first)) {
			first = t
		}
	}
	return first
}

func (p *publisher) absorb(s staleness) {
	now := time.Now()
	if len(s.links) > 0 {
		// The loss of an uplink cannot wait for a large table to be read. If
		// this fails, that reading makes up for it.
		if interfaces, err := p.readInterfaces(s.links); err == nil {
			p.setBase(interfaces, p.base.routes)
		}
	}
	if s.routes {
		p.routes.want(now)
	}
	for hop, failed := range s.neighbours {
		if p.resolver.reread(hop, failed, now) != nil {
			s.allNeighbours = true
		}
	}
	if s.allNeighbours {
		p.neighbours.want(now)
	}
}

func (p *publisher) serve(first request) {
	now := time.Now()
	p.resolver.serve(first, now)
	for range min(len(p.requests), requestBatch) {
		p.resolver.serve(<-p.requests, now)
	}
}

// readInterfaces returns the present state of the engine's interfaces, with the
// addresses that they had.
func (p *publisher) readInterfaces(deleted map[int32]bool) ([]Interface, error) {
	interfaces := slices.Clone(p.base.Interfaces)
	var failure error
	for n := range interfaces {
		i := &interfaces[n]
		if i.Gone {
			continue
		}
		switch l, err := p.kernel.link(i.Index); {
		case deleted[int32(i.Index)] || errors.Is(err, unix.ENODEV):
			i.Up, i.Gone, i.Addrs = false, true, nil
		case err != nil:
			failure = err
		default:
			i.MAC, i.MTU, i.Up = l.mac, l.mtu, l.up
		}
	}
	return interfaces, failure
}

func (p *publisher) readRoutes() (err error) {
	s := &snapshot{links: map[int]link{}}
	// The interfaces come first. Asking for one takes the RTNL lock, and so
	// waits for the end of a change whose notification was sent halfway through.
	if s.interfaces, err = p.readInterfaces(nil); err != nil {
		return err
	}
	links, err := p.kernel.links()
	if err != nil {
		return err
	}
	for _, l := range links {
		s.links[l.index] = l
	}
	if s.rules, err = p.kernel.rules(); err != nil {
		return err
	}
	in := interest{devices: map[int32]bool{}, tables: s.reachedTables()}
	for index := range s.links {
		if s.isOurs(index) {
			in.devices[int32(index)] = true
		}
	}
	p.watcher.watch(in)
	if s.addrs, err = p.kernel.addresses(); err != nil {
		return err
	}
	if s.objects, err = p.kernel.nexthopObjects(); err != nil {
		return err
	}
	if s.routes, err = p.kernel.routes(in.tables); err != nil {
		return err
	}
	s.listAddresses()
	routes, old := compile(s), p.base.routes
	switch {
	case old == nil:
	case routes.equal(old):
		routes = old
	case !maps.EqualFunc(routes.ours, old.ours, func(_, _ *device) bool { return true }):
		p.neighbours.want(time.Now()) // a VLAN has come or gone
	}
	p.setBase(s.interfaces, routes)
	return nil
}

func (p *publisher) setBase(interfaces []Interface, routes *routes) {
	if routes != p.base.routes || !reflect.DeepEqual(interfaces, p.base.Interfaces) {
		p.base = newTable(interfaces, routes)
		p.resolver.table = p.base
	}
}

func (p *publisher) publish() {
	old, t := p.table.Load(), *p.base
	switch touched := p.resolver.takeTouched(); {
	case old == nil || touched && !maps.Equal(old.neighbours, p.resolver.known):
		t.neighbours = maps.Clone(p.resolver.known)
	case p.published != p.base:
		t.neighbours = old.neighbours
	default:
		return
	}
	published := t
	p.table.Store(&published)
	p.published = p.base
	if p.changed != nil {
		p.changed()
	}
}
