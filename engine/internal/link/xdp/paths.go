package xdp

import (
	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/internal/host/routing"
	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

// paths answers a stack's questions from a snapshot of the kernel's tables. It
// remembers recent answers, which also spares the kernel being told of a next
// hop once for every connection.
type paths struct {
	layer  *Layer
	table  *routing.Table
	recent [64]answer
	kept   [64]routing.Hop // next hops that the kernel has been asked to keep fresh
}

type answer struct {
	flow seg.Flow
	last seg.Link
	path tcb.Path
}

func slotOf(a *seg.Addr) uint8 { return (a[15] ^ a[14]*7) % 64 }

// Route implements [tcb.Network].
func (p *paths) Route(dst seg.Addr) tcb.Path { return p.RouteFlow(seg.Flow{Src: dst}, 0) }

// Suspect implements [tcb.Network].
func (p *paths) Suspect(dst seg.Addr) { p.SuspectFlow(seg.Flow{Src: dst}, 0) }

// RouteFlow implements [tcb.FlowNetwork].
func (p *paths) RouteFlow(flow seg.Flow, last seg.Link) tcb.Path {
	if !p.table.ByPort {
		flow.SrcPort, flow.DstPort = 0, 0
	}
	slot := &p.recent[(slotOf(&flow.Src)+flow.Dst[15]*11+uint8(last)*29)%64]
	if slot.flow == flow && slot.last == last && slot.path.MTU != 0 {
		return slot.path
	}
	path := p.lookUp(&flow, last)
	if path.Reach == tcb.Reachable {
		*slot = answer{flow, last, path}
	}
	return path
}

// mtuOf never exceeds what the sockets were made for.
func (p *paths) mtuOf(l seg.Link) int { return min(p.table.Interfaces[l].MTU, p.layer.devices[l].MTU) }

func (p *paths) lookUp(flow *seg.Flow, last seg.Link) tcb.Path {
	route, outcome := p.table.Route(flow, last)
	switch outcome {
	case routing.Routed:
	case routing.Local, routing.Invalid:
		return tcb.Path{Reach: tcb.Forbidden, MTU: p.mtuOf(last)}
	default:
		return tcb.Path{Reach: tcb.NoRoute, MTU: p.leastMTU()}
	}
	mac, state := p.table.Neighbour(&route.Hop)
	path := tcb.Path{MAC: mac, Source: route.Source, MTU: min(route.MTU, p.mtuOf(route.Link)), Link: route.Link, Tags: route.Tags}
	switch state {
	case routing.Resolved:
		path.Reach = tcb.Reachable
	case routing.Failed:
		path.Reach = tcb.Unresolved
	default:
		path.Reach = tcb.Resolving
	}
	if state != routing.Resolved && route.Link != last {
		path.MTU = min(path.MTU, p.mtuOf(last)) // which the flow goes on using meanwhile
	}
	if kept := &p.kept[slotOf(&route.Hop.Addr)]; state != routing.Resolved || *kept != route.Hop {
		*kept = route.Hop
		p.layer.routes.Use(route.Hop)
	}
	return path
}

// leastMTU is for a flow that will follow its peer's frames to any link.
func (p *paths) leastMTU() int {
	least := p.mtuOf(0)
	for l := range p.table.Interfaces {
		least = min(least, p.mtuOf(seg.Link(l)))
	}
	return least
}

// SuspectFlow implements [tcb.FlowNetwork].
func (p *paths) SuspectFlow(flow seg.Flow, last seg.Link) {
	if !p.table.ByPort {
		flow.SrcPort, flow.DstPort = 0, 0
	}
	if route, outcome := p.table.Route(&flow, last); outcome == routing.Routed {
		p.layer.routes.Suspect(route.Hop)
	}
}

// Depart implements [link.Port].
func (p *paths) Depart(flow seg.Flow) (seg.Addr, seg.Link, error) {
	path, chosen := p.RouteFlow(flow, 0), flow.Dst != seg.Addr{}
	switch {
	case chosen && !p.table.IsLocal(&flow.Dst) && !p.table.IsService(&flow.Dst):
		return flow.Dst, 0, link.ErrForeignAddr
	case (path.Reach == tcb.Forbidden || path.Reach == tcb.NoRoute) && p.table.IsLocal(&flow.Src):
		return flow.Dst, 0, link.ErrOwnAddr
	case path.Reach == tcb.Forbidden:
		return flow.Dst, 0, tcb.ErrInvalidAddress
	case path.Reach == tcb.NoRoute:
		return flow.Dst, 0, link.ErrNoRoute
	case chosen:
		return flow.Dst, path.Link, nil
	}
	return path.Source, path.Link, nil
}
