package xdp

import (
	"errors"
	"fmt"
	"slices"

	"github.com/xdptcp/xdptcp/bpf"
	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/internal/host/routing"
	"github.com/xdptcp/xdptcp/seg"
)

// facts is what the supervisor has found out, for any goroutine to read.
type facts struct {
	interfaces []link.Interface
	strict     []bool
	noPorts    error
}

func (l *Layer) publishFacts() {
	f := &facts{noPorts: l.noPorts}
	for _, d := range l.devices {
		d.followOffloads()
		i := d.describe()
		d.logProblem(i.Problem)
		f.interfaces = append(f.interfaces, i)
		f.strict = append(f.strict, !slices.ContainsFunc(d.senders(), func(s *socket) bool { return s.checksums != seg.Strict }))
	}
	l.facts.Store(f)
}

// senders returns the sockets by which the mode is judged. Those of queues that
// attaching has added always copy.
func (d *device) senders() (sockets []*socket) {
	for _, m := range d.members {
		sockets = append(sockets, m.sockets[:min(len(m.sockets), m.senders)]...)
	}
	return sockets
}

func (d *device) zeroCopy() bool { return d.whyCopy() == "" }

func (d *device) whyCopy() string {
	senders := d.senders()
	switch i := slices.IndexFunc(senders, func(s *socket) bool { return !s.mode.ZeroCopy }); {
	case d.layer.cfg.Copy:
		return "zero-copy is turned off"
	case d.mode == bpf.Generic:
		return "generic XDP always copies"
	case len(senders) == 0:
		return "no member has a socket"
	case i >= 0 && errors.Is(senders[i].whyCopy, errors.ErrUnsupported) && !senders[i].mode.MultiBuffer:
		return "the driver has no zero-copy" // which calls for no cure
	case i >= 0:
		return fmt.Sprint(senders[i].whyCopy)
	}
	return ""
}

func (d *device) describe() link.Interface {
	c, h := d.census(), &d.health
	i := link.Interface{
		Name: d.Name, Index: d.Index, Driver: d.driver.Name, XDPMode: d.mode.String(), Queues: c.queues, MTU: d.MTU,
		ZeroCopy: d.zeroCopy(), WhyCopy: d.whyCopy(), WhyNoLargeSends: d.whyNoLargeSends(), BusyPoll: d.layer.cfg.BusyPoll,
		TxChecksum: slices.ContainsFunc(d.senders(), func(s *socket) bool { return s.mode.TxChecksum }),
		Up:         len(c.active) > 0, Bypassed: d.bypass.active,
		Deaf: h.deaf != nil, Stalled: h.stalled != nil, NotReceived: h.notReceived, TxStalls: h.stalls,
	}
	if d.delegates() {
		i.Members = c.members
	}
	if problem := d.problem(); problem != nil {
		i.Problem = problem.Error()
	}
	return i
}

// Interfaces implements [link.Layer].
func (l *Layer) Interfaces() []link.Interface {
	interfaces, table := slices.Clone(l.facts.Load().interfaces), l.routes.Table()
	for n := range interfaces {
		i := &interfaces[n]
		i.Up = i.Up && table.Interfaces[n].Up
		i.Verdicts, _ = l.devices[n].program.Counters() // none once the layer has closed
		l.devices[n].addEarlier(i)
	}
	interfaces[0].HopsRefused += l.routes.Refused()
	return interfaces
}

func (l *Layer) logModes() {
	f := l.facts.Load()
	for n, i := range f.interfaces {
		attrs := []any{
			"interface", i.Name, "driver", i.Driver, "xdp_mode", i.XDPMode, "zero_copy", i.ZeroCopy, "tx_checksum", i.TxChecksum,
			"busy_poll", i.BusyPoll, "strict_checksums", f.strict[n], "mtu", i.MTU, "queues", i.Queues, "cpus", l.cpus,
		}
		if i.Members != nil {
			attrs = append(attrs, "members", i.Members)
		}
		if i.WhyCopy != "" {
			attrs = append(attrs, "copy_reason", i.WhyCopy)
		}
		if attrs = append(attrs, "large_sends", i.WhyNoLargeSends == ""); i.WhyNoLargeSends != "" && !i.ZeroCopy {
			attrs = append(attrs, "large_sends_reason", i.WhyNoLargeSends)
		}
		l.log.Info("attached", attrs...)
	}
}

// Ready implements [link.Layer]. The loss of one interface is no fault while
// another can take its place.
func (l *Layer) Ready() error {
	f, table := l.facts.Load(), l.routes.Table()
	up := map[int]bool{}
	var down string
	for n, i := range f.interfaces {
		if i.Problem != "" {
			return errors.New(i.Problem)
		}
		if up[i.Index] = i.Up && table.Interfaces[n].Up; !up[i.Index] && down == "" {
			down = i.Name
		}
	}
	if down != "" {
		isUp := func(i routing.Interface) bool { return up[i.Index] }
		l.mu.Lock()
		defer l.mu.Unlock()
		if !l.worksWith(table, isUp, false) {
			return fmt.Errorf("%s is down or has no carrier", down)
		}
	}
	return f.noPorts
}
