package xdp

import (
	"errors"

	"golang.org/x/sys/unix"
)

// largestPacket is what the length field of IP allows, with the link's header to spare.
const largestPacket = 1<<16 - 1

var (
	errZeroCopy = errors.New("zero-copy mode cuts runs straight into the device's frames")
	errStrict   = errors.New("a virtual link would leave their checksums unfinished, and strict checksums are on")
)

// addLarge gives a socket that sends its packet socket, or returns why not.
func (d *device) addLarge(m *member, s *socket) (err error) {
	switch {
	case s.mode.ZeroCopy:
		return errZeroCopy
	case m.driver.Virtual && d.layer.cfg.StrictChecksums:
		return errStrict
	}
	s.large, err = openLarge(m.Index)
	// A stacked device passes frames on, and the one below picks a queue anew.
	if err == nil && (d.layer.inventory.Queues(&m.Device).TX > 1 || d.stacked && !d.delegates()) {
		s.order = new(order)
	}
	return err
}

// Close releases the socket with its packet socket.
func (s *socket) Close() {
	closed := make(chan struct{})
	go func() { // each waits for the kernel's readers, which can be one wait
		defer close(closed)
		if s.large != nil {
			unix.Close(s.large.fd)
			s.large.fd = -1
		}
	}()
	s.Socket.Close()
	<-closed
}

// followOffloads tells the workers what each member takes now. It changes with
// ethtool -K, and on a veth when the peer attaches or detaches a native program.
func (d *device) followOffloads() {
	for _, m := range d.members {
		if m.noLarge != nil {
			continue
		}
		var bytes, segments int
		if m.offloaded = d.layer.inventory.CutsTCP(&m.Device); m.offloaded {
			if now, err := d.layer.inventory.Device(m.Index); err == nil {
				bytes, segments = min(now.MaxLargeBytes-1, largestPacket), now.MaxLargeSegments
			}
		}
		for _, s := range m.sockets {
			if s.large != nil {
				s.large.maxBytes.Store(int32(bytes))
				s.large.maxSegments.Store(int32(segments))
			}
		}
	}
}

func (d *device) whyNoLargeSends() string {
	for _, m := range d.members {
		switch {
		case m.noLarge != nil:
			return m.noLarge.Error()
		case !m.offloaded && m.Kind == "veth":
			return m.Name + " has no TCP segmentation offload: it is turned off, or the peer has a native XDP program"
		case !m.offloaded:
			return m.Name + " has no TCP segmentation offload: try ethtool -K " + m.Name + " tso on"
		}
	}
	return ""
}
