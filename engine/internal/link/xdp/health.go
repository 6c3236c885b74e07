package xdp

import (
	"cmp"
	"fmt"
	"math/bits"
	"time"
)

const (
	// A device is deaf once frames have gone missing in deafAfter of the last
	// deafWindow checks, as one client's SYNs would. It stays so until none has for
	// deafFor checks, since a node that is not ready gets little traffic to judge by.
	deafAfter, deafWindow, deafFor = 3, 10, 30

	// stalledAfter checks in a row without progress are more than a driver's reset takes.
	stalledAfter = 3

	// napiBudget is how many frames a driver handles before it publishes them.
	napiBudget = 64

	// settleFor is ample for a frame to get from the program into a ring.
	settleFor = 20 * time.Millisecond
)

// health is what the supervisor has seen of a device's frames. The worst faults
// of drivers are silent: every call succeeds, and nothing moves.
type health struct {
	arrivedBefore uint64 // at sockets that are gone
	lastGap       uint64
	notReceived   uint64
	noSocket      uint64
	misses        uint32 // a bit for each recent check
	deaf          error

	stalls  uint64
	stalled error

	reported string
}

// forget keeps the count of sockets that are about to be closed.
func (h *health) forget(sockets []*socket) {
	for _, s := range sockets {
		h.arrivedBefore += s.Progress().Arrived
	}
}

// hearing gives a device that has got new sockets a fresh start.
func (h *health) hearing() { h.misses, h.deaf = 0, nil }

// noteFrames takes one check's readings: the frames steered that no socket has
// counted, and those dropped for want of a socket. It reports whether the device is deaf.
func (h *health) noteFrames(gap, noSocket uint64) bool {
	// Only a gap that two checks agree on is not of frames on their way.
	lost := max(min(gap, h.lastGap), h.notReceived)
	if h.misses <<= 1; lost > h.notReceived || noSocket > h.noSocket {
		h.misses |= 1
	}
	h.lastGap, h.notReceived, h.noSocket = gap, lost, noSocket
	if h.deaf != nil {
		return h.misses&(1<<deafFor-1) != 0
	}
	return bits.OnesCount32(h.misses&(1<<deafWindow-1)) >= deafAfter
}

// checkHealth runs on the goroutine that changes the members.
func (d *device) checkHealth() {
	verdicts, err := d.program.Counters()
	if err != nil {
		return
	}
	steered := steeredOf(verdicts)
	gap := steered - min(steered, d.arrived())
	if gap > d.health.notReceived {
		// Some may be on their way. Waiting rules that out, but lets later frames make
		// up for lost ones, so on a busy device the bound on their number tells more.
		certain := gap - min(gap, uint64(d.census().queues)*napiBudget)
		d.layer.supervisor.pause(settleFor)
		gap = max(certain, steered-min(steered, d.arrived()))
	}
	stalled := d.findStall()

	h := &d.health
	noSocket := verdicts["dropped_no_socket"]
	unbound := noSocket > h.noSocket
	switch {
	case !h.noteFrames(gap, noSocket):
		h.deaf = nil
	case h.deaf == nil:
		h.deaf = d.explainDeafness(unbound)
	}
	if stalled != nil && h.stalled == nil {
		h.stalls++
	}
	h.stalled = stalled
}

func steeredOf(verdicts map[string]uint64) uint64 {
	return verdicts["steered_tcp"] + verdicts["steered_icmp"]
}

func (d *device) arrived() uint64 {
	sum := d.health.arrivedBefore
	for _, m := range d.members {
		for _, s := range m.sockets {
			sum += s.Progress().Arrived
		}
	}
	return sum + d.bypass.arrived()
}

func (d *device) explainDeafness(unbound bool) error {
	cause := "the driver gives them the number of another queue or device: try generic XDP mode"
	if unbound {
		cause = "they arrive on a queue that the driver does not list: check ethtool -l and any flow steering, or try generic XDP mode"
	} else if d.zeroCopy() {
		cause = "the driver's zero-copy path is the likely cause: turn zero-copy off"
	}
	return fmt.Errorf("frames steered on %s reach no socket: %s", d.Name, cause)
}

func (d *device) findStall() (stall error) {
	for _, m := range d.members {
		for queue, s := range m.sockets {
			now := s.Progress()
			stuck := now.TxStuck(s.progress) && !m.Standby
			if s.progress = now; !stuck || !d.hasCarrier(m) {
				s.stuckFor = 0
			} else if s.stuckFor++; s.stuckFor >= stalledAfter {
				cause := "the device takes no frames: look for pause frames, and for a hung queue in dmesg"
				if s.mode.ZeroCopy {
					cause = "the driver's zero-copy path is the likely cause: turn zero-copy off, and look for a hung queue in dmesg"
				}
				stall = cmp.Or(stall, fmt.Errorf("queue %d of %s sends nothing: %s", queue, m.Name, cause))
			}
		}
	}
	return stall
}

func (d *device) hasCarrier(m *member) bool {
	now, err := d.layer.inventory.Device(m.Index)
	return err == nil && now.Up()
}

// problem returns the first fault that keeps peers from being served.
func (d *device) problem() error {
	for _, m := range d.members {
		if err := cmp.Or(m.failure, d.checkMember(m)); err != nil && !m.Standby {
			return err
		}
	}
	return cmp.Or(d.health.deaf, d.health.stalled)
}

// warnOfStandbys logs, once, a member that could not be served if it became active.
func (d *device) warnOfStandbys() {
	for _, m := range d.members {
		err := cmp.Or(m.failure, d.checkMember(m))
		if err != nil && m.Standby && !m.warned {
			d.layer.log.Warn("a member cannot take over", "interface", d.Name, "cause", err)
		}
		m.warned = err != nil
	}
}

// logProblem logs a fault once, and its end.
func (d *device) logProblem(problem string) {
	switch problem {
	case d.health.reported:
	case "":
		d.layer.log.Info("serving again", "interface", d.Name)
	default:
		d.layer.log.Error("not ready", "interface", d.Name, "cause", problem)
	}
	d.health.reported = problem
}
