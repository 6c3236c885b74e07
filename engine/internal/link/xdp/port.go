package xdp

import (
	"slices"
	"sync"

	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/seg"
)

// port implements [link.Port].
type port struct {
	layer  *Layer
	worker int
	paths

	plan    *plan
	inputs  []link.Input
	sockets []*socket
	outlets []outlet // by seg.Link
	senders []*socket

	packetQueues []*packetQueue
	gauges       []*link.Gauge // by seg.Link; nil where nothing can be bypassed

	sole    *socket // the only sender, if there is just one link
	guess   *socket // the sender of the last frame
	scratch []byte  // a frame for any link
	full    uint64  // the links for which the stack may have output that found no frame

	past []link.Counters // of sockets that are gone, and the port's own

	retiredMu sync.Mutex
	retired   []*socket // left out of the plan, for the worker to close

	_ [4096]byte // keeps another worker's out of this page, in which the CPU prefetches
}

func newPort(l *Layer, worker int) *port {
	p := &port{layer: l, worker: worker, outlets: make([]outlet, len(l.devices)), past: make([]link.Counters, len(l.devices))}
	longest := slices.MaxFunc(l.devices, func(a, b *device) int { return a.maxFrame() - b.maxFrame() })
	p.scratch, p.gauges = make([]byte, longest.maxFrame()), make([]*link.Gauge, len(l.devices))
	for _, d := range l.devices {
		if d.mayBypass() {
			p.gauges[d.link] = &link.Gauge{Peer: d.bypass.peer, Bulk: d.bypass.noteBulk}
		}
	}
	return p
}

// Refresh implements [link.Port].
func (p *port) Refresh() []link.Input {
	// Sockets are retired after the plan without them is out, so that none is
	// closed while the plan in hand has it.
	p.closeRetired()
	if latest := p.layer.plan.Load(); latest != p.plan {
		p.adopt(latest)
	}
	p.table = nil
	p.FollowRoutes()
	return p.inputs
}

// FollowRoutes implements [link.Port].
func (p *port) FollowRoutes() bool {
	latest := p.layer.routes.Table()
	if latest == p.table {
		return false
	}
	p.paths = paths{layer: p.layer, table: latest}
	for i := range p.outlets {
		p.outlets[i].mac = latest.Interfaces[i].MAC
	}
	return true
}

func (p *port) adopt(latest *plan) {
	for _, s := range p.sockets {
		if !slices.Contains(latest.senders, s) {
			p.past[s.link].TxDevice += uint64(s.run.abandon())
		}
		if past := &p.past[s.link]; !slices.Contains(latest.sockets, s) {
			s.count(past)
			past.FramesInUse, past.Frames = 0, 0
		}
	}
	others := func(s *socket) bool { return s.worker != p.worker }
	p.plan, p.inputs, p.sole, p.guess = latest, nil, nil, nil
	p.sockets, p.senders = slices.DeleteFunc(slices.Clone(latest.sockets), others), slices.DeleteFunc(slices.Clone(latest.senders), others)
	for _, s := range p.sockets {
		p.inputs = append(p.inputs, link.Input{Queue: s.Socket, Link: s.link, Checksums: s.checksums, FD: s.FD(), Gauge: p.gauges[s.link]})
	}
	p.packetQueues = slices.DeleteFunc(slices.Clone(latest.packetQueues), func(q *packetQueue) bool { return q.worker != p.worker })
	for _, q := range p.packetQueues {
		q.rings = p.sockets
		p.inputs = append(p.inputs, link.Input{Queue: q, Link: q.link, Checksums: seg.AllowUnfinished, FD: q.fd, Gauge: p.gauges[q.link], Lent: q.lent[:]})
	}
	clear(p.outlets)
	for _, s := range p.senders {
		if s.run.store == nil {
			s.run.store = make([]byte, headerRoom+longestText)
		}
		p.outlets[s.link].senders = append(p.outlets[s.link].senders, s)
	}
	if len(p.outlets) == 1 && len(p.senders) == 1 {
		p.sole = p.senders[0]
	}
}

func (p *port) retire(s *socket) {
	p.retiredMu.Lock()
	defer p.retiredMu.Unlock()
	p.retired = append(p.retired, s)
}

func (p *port) closeRetired() {
	p.retiredMu.Lock()
	defer p.retiredMu.Unlock()
	for _, s := range p.retired {
		s.Close()
	}
	p.retired = nil
}

// Counters implements [link.Port].
func (p *port) Counters() []link.Counters {
	counters := slices.Clone(p.past)
	for _, s := range p.sockets {
		s.count(&counters[s.link])
	}
	for _, q := range p.packetQueues {
		q.count(&counters[q.link])
	}
	return counters
}

func (s *socket) count(c *link.Counters) {
	r := s.Stats()
	inUse, frames := s.Frames()
	c.FramesInUse, c.Frames = c.FramesInUse+inUse, c.Frames+frames
	c.RxPackets, c.RxBytes = c.RxPackets+r.RxPackets, c.RxBytes+r.RxBytes
	c.TxPackets, c.TxBytes = c.TxPackets+r.TxPackets, c.TxBytes+r.TxBytes
	if l := s.large; l != nil {
		c.TxPackets, c.TxBytes = c.TxPackets+l.frames, c.TxBytes+l.bytes
		c.LargeSends, c.LargeRefused = c.LargeSends+l.large, c.LargeRefused+l.refused
	}
	c.RxNoFrame += r.RxDropped
	c.RxRingFull += r.RxRingFull
	c.RxTooLong += r.RxTooLong
	c.TxDevice += r.TxDropped
	c.Invalid += r.TxInvalid + r.RxBadDescriptors + r.TxBadDescriptors
	c.TxFull += r.TxFull
	c.Kicks += r.Kicks
	c.KicksDeferred += r.KicksAgain + r.KicksNoMemory + r.KicksLinkDown
	c.FillEmpty += r.FillEmpty
	c.Wakeups += r.Wakeups
}
