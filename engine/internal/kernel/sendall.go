package kernel

import (
	"math"

	"github.com/xdptcp/xdptcp/tcb"
)

// Overfill queues all of what Send has just refused, and [tcb.EventWritable] follows.
// What the socket has no room for waits in a buffer. If that has to grow to a size
// which grant refuses, the connection is aborted with [tcb.ErrResources].
func (s *Stack) Overfill(h tcb.Handle, data []byte, grant func(size int) bool) error {
	c, err := s.live(h)
	if err != nil {
		return err
	}
	c.wantsToWrite = true
	if c.state != tcb.SynSent && len(c.early) == 0 {
		c.socket.limitUnsent(math.MaxInt32)
		data = data[s.write(c, data, false):]
		c.socket.limitUnsent(min(maxUnsent, s.SendBuffer))
		if c.err != nil || len(data) == 0 {
			return c.err
		}
	}
	if len(c.early)+len(data) > cap(c.early) {
		size := len(c.early) + max(len(data), len(c.early)/2)
		if !grant(size) {
			s.abort(c, tcb.ErrResources)
			return c.err
		}
		c.early = append(make([]byte, 0, size), c.early...)
	}
	c.early = append(c.early, data...)
	c.raise(tcb.EventWritable) // which waits for the buffer to empty
	return nil
}

// Trim lets go of the buffer of Overfill, once [tcb.EventWritable] has followed.
func (s *Stack) Trim(h tcb.Handle) {
	if c := s.lookup(h); c != nil && len(c.early) == 0 {
		c.early = nil
	}
}
