package tcb

// renoAlgorithm is RFC 5681.
type renoAlgorithm struct{ lossBased }

func (renoAlgorithm) acknowledged(_ *Stack, c *conn, x *sender, a progress) {
	if !x.mayGrow(c, &a) {
		return
	}
	if x.counted += x.slowStart(c, &a, 1); x.counted >= c.cwnd {
		x.counted -= c.cwnd
		c.cwnd = min(c.cwnd+uint32(c.mss), maxWindow)
	}
}

func (renoAlgorithm) congested(_ *Stack, c *conn, x *sender, why signal) {
	if x.owesReduction(c, why) {
		x.lowerThreshold(c, c.cwnd/2)
	}
	x.closeWindow(c, why)
}
