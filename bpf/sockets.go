//go:build linux

package bpf

import (
	"fmt"
	"slices"
)

// SetSocket makes the AF_XDP socket fd, which must be bound to the given RX
// queue, receive what is steered there. Closing the socket undoes this.
func (p *Program) SetSocket(queue, fd int) error {
	return p.whileOpen(func() error {
		if len(p.members) > 0 {
			return fmt.Errorf("steer queue %d: the program has members: use SetMemberSocket", queue)
		}
		return p.setSocket(0, queue, fd)
	})
}

// SetMemberSocket is SetSocket for a queue of one of [Config.Members].
func (p *Program) SetMemberSocket(ifindex, queue, fd int) error {
	return p.whileOpen(func() error {
		row := slices.Index(p.members, ifindex)
		if row < 0 {
			row = slices.Index(p.members, 0)
		}
		if row < 0 || ifindex <= 0 {
			return fmt.Errorf("steer interface %d: the program has room for %d members, counted from 1; raise Config.Members", ifindex, len(p.members))
		}
		if err := p.setSocket(row, queue, fd); err != nil {
			return err
		}
		if err := p.maps.Members.Put(uint64(ifindex), uint32(row*p.queues)); err != nil {
			return fmt.Errorf("steer interface %d: %w", ifindex, err)
		}
		p.members[row] = ifindex
		return nil
	})
}

// RemoveMember makes room for another member. An unknown one is not an error.
func (p *Program) RemoveMember(ifindex int) error {
	return p.whileOpen(func() error {
		row := slices.Index(p.members, ifindex)
		if row < 0 || ifindex <= 0 {
			return nil
		}
		p.members[row] = 0
		for queue := range p.queues {
			_ = p.maps.Sockets.Delete(uint32(row*p.queues + queue)) // fails only beyond the map's end
		}
		return p.maps.Members.Delete(uint64(ifindex))
	})
}

func (p *Program) setSocket(row, queue, fd int) error {
	if queue < 0 || queue >= p.queues {
		return fmt.Errorf("steer queue %d: the program has %d queues; raise Config.Queues", queue, p.queues)
	}
	if err := p.maps.Sockets.Put(uint32(row*p.queues+queue), uint32(fd)); err != nil {
		return fmt.Errorf("steer queue %d to descriptor %d: %w: give an open AF_XDP socket", queue, fd, errnoOf(err))
	}
	return nil
}
