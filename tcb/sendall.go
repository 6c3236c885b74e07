package tcb

// SendAll is Send that queues all of data, even beyond Limits.SendBuffer. It reports
// whether that overfilled the queue, in which case [EventWritable] follows. If the
// data exceeds the connection's share of Limits.Memory, the connection is aborted
// with [ErrResources], since its stream would otherwise have a gap.
func (s *Stack) SendAll(h Handle, data []byte) (overfull bool, err error) {
	n, err := s.Send(h, data)
	if err != nil || n == len(data) {
		return false, err
	}
	c, rest := s.lookup(h), data[n:]
	// A long backlog only waits, and must leave room for the usual replies.
	backlog, ceiling := int(c.backlog())+len(rest), criticalFrom
	if backlog > longBacklog {
		ceiling = waitingCeiling
	}
	if backlog > int(s.pool.share(ceiling)) || s.pool.append(&c.sndQueue, rest) < len(rest) {
		c.ending |= abandoned
		s.abort(c, ErrResources)
		return false, ErrResources
	}
	return true, nil
}
