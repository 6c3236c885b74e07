package xdp

import "slices"

// plan tells the workers which sockets there are and which of them send. It is
// never changed, but replaced.
type plan struct {
	sockets      []*socket
	senders      []*socket
	packetQueues []*packetQueue // none is ever taken away
}

// publishPlan reports whether anything has changed.
func (l *Layer) publishPlan() bool {
	var p plan
	for _, d := range l.devices {
		p.packetQueues = append(p.packetQueues, d.bypass.queues...)
		for _, m := range d.members {
			p.sockets = append(p.sockets, m.sockets...)
			if !m.Standby {
				p.senders = append(p.senders, m.sockets[:min(len(m.sockets), m.senders, len(l.cpus))]...)
			}
		}
	}
	if old := l.plan.Load(); old != nil && slices.Equal(old.sockets, p.sockets) && slices.Equal(old.senders, p.senders) &&
		slices.Equal(old.packetQueues, p.packetQueues) {
		return false
	}
	l.plan.Store(&p)
	return true
}
