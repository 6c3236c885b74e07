package memory

import (
	"math/rand/v2"

	"github.com/xdptcp/xdptcp/engine/internal/link"
	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

// Frames go by their IP addresses, so all hosts can have one MAC.
var everyMAC = seg.MAC{2, 0, 0, 0, 0, 1}

// port implements [link.Port].
type port struct {
	layer    *Layer
	queue    queue
	random   *rand.Rand
	counters link.Counters

	// Frames for one queue, which are passed to it together.
	to     *queue
	frames [][]byte
	buffer [batch][maxFrame]byte
}

const batch = 64

func (p *port) Refresh() []link.Input { return []link.Input{{Queue: &p.queue, FD: -1}} }
func (*port) FollowRoutes() bool      { return false }
func (*port) Backlog() bool           { return false }

func (*port) Suspect(seg.Addr)                            {}
func (*port) SuspectFlow(seg.Flow, seg.Link)              {}
func (p *port) RouteFlow(f seg.Flow, _ seg.Link) tcb.Path { return p.Route(f.Src) }

// Route reaches every address of a family that the host has, its own included.
func (p *port) Route(dst seg.Addr) tcb.Path {
	for _, own := range p.layer.addrs {
		if own.Is4() == dst.Is4() {
			return tcb.Path{MAC: everyMAC, Source: own, MTU: mtu}
		}
	}
	return tcb.Path{Reach: tcb.NoRoute}
}

func (p *port) Depart(f seg.Flow) (seg.Addr, seg.Link, error) {
	switch path := p.Route(f.Src); {
	case path.Reach == tcb.NoRoute:
		return f.Dst, 0, link.ErrNoRoute
	case f.Dst == seg.Addr{}:
		return path.Source, 0, nil
	case !p.layer.has(f.Dst):
		return f.Dst, 0, link.ErrForeignAddr
	}
	return f.Dst, 0, nil
}

func (p *port) Transmit(stack *tcb.Stack, tap link.Tap) (sent int) {
	network := p.layer.network
	for ; sent < link.TxBatch; sent++ {
		out := stack.Output(p.buffer[len(p.frames)][:])
		if out == nil {
			break
		}
		if to := network.queueFor(&out.Flow); to != p.to {
			p.flush()
			p.to = to
		}
		out.SrcMAC = everyMAC
		frame := p.buffer[len(p.frames)][:]
		frame = frame[:seg.Build(frame, out)]
		if tap != nil {
			tap(frame, out)
		}
		p.counters.TxPackets++
		p.counters.TxBytes += uint64(len(frame))
		if loss := network.conditions.Loss; loss > 0 && p.random.Float64() < loss {
			continue
		}
		if p.frames = append(p.frames, frame); len(p.frames) == batch {
			p.flush()
		}
	}
	p.flush()
	return sent
}

func (p *port) flush() {
	if p.to == nil {
		p.counters.TxDevice += uint64(len(p.frames))
	} else if len(p.frames) > 0 {
		p.to.put(p.frames)
	}
	p.frames = p.frames[:0]
}

func (p *port) Counters() []link.Counters {
	c, q := p.counters, &p.queue
	c.RxPackets, c.RxBytes, c.RxRingFull = q.packets, q.bytes, q.dropped.Load()
	return []link.Counters{c}
}
