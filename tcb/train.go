package tcb

import "github.com/xdptcp/xdptcp/seg"

// leastInTrain is the default MSS. A shorter segment is seldom followed by more.
const leastInTrain = 536

// train is a run as it arrives: segments of one connection, each of which starts
// where the last ended. Only the first is looked up, and all share one ACK.
type train struct {
	conn Handle
	next seg.Seq
}

func (t *train) note(c *conn, in *seg.Segment) {
	if len(in.Payload) >= leastInTrain {
		t.conn, t.next = c.handle(), in.Seq.Add(uint32(len(in.Payload)))
	}
}

// inTrain returns the train's connection if the flow is its own.
func (s *Stack) inTrain(f *seg.Flow) owner {
	if c := s.lookup(s.train.conn); c != nil && sameFlow(&c.flow, f) && !c.state.ended() && !s.noShortcuts {
		return owner(c.ref)
	}
	return 0
}
