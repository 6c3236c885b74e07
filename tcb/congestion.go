package tcb

import "time"

// algorithm is the seam of congestion control. Loss detection says what has
// happened, and the algorithm sets cwnd, ssthresh and the pacing rate. Its state is
// in the sender; what is to outlast a pause goes in cwnd and ssthresh.
type algorithm interface {
	// start and stop follow the sender's arrival and precede its release.
	start(s *Stack, c *conn, x *sender)
	stop(s *Stack, c *conn, x *sender)

	// acknowledged comes last for each ACK.
	acknowledged(s *Stack, c *conn, x *sender, a progress)

	// lost, congested, recovered and undone come before the change of fate or phase.
	lost(s *Stack, c *conn, x *sender, r spanRef)
	congested(s *Stack, c *conn, x *sender, why signal)
	recovered(s *Stack, c *conn, x *sender)
	undone(s *Stack, c *conn, x *sender)

	// For these two, x is nil if c has no sender.
	pacingRate(s *Stack, c *conn, x *sender) rate
	bandwidth(s *Stack, c *conn, x *sender) rate
}

var algorithms = [...]algorithm{CUBIC: cubicAlgorithm{}, Reno: renoAlgorithm{}, BBR: bbrAlgorithm{}}

func (c *conn) algorithm() algorithm { return algorithms[c.congestion] }

// ackClocked reports whether the window, and not the rate, is the algorithm's control.
func (c *conn) ackClocked() bool { return c.congestion != BBR }

// progress is what one ACK tells an algorithm.
type progress struct {
	shortest  time.Duration // the round trip of the newest span that was sent only once
	acked     uint32        // newly acknowledged cumulatively
	delivered uint32        // DeliveredData of RFC 6937

	timed       bool // there is such a span
	limited     bool // cwnd has been full in the last round trip
	wasReducing bool
	foundLoss   bool
}

// signal is a sign of congestion.
type signal uint8

const (
	signalMark     signal = iota // ECE
	signalRepaired               // a loss that a tail probe has repaired
	signalLoss
	signalTimeout
)

const initialOctets = 14600

// initialWindow is RFC 6928 §2.
func initialWindow(mss uint16) uint32 {
	return min(10*uint32(mss), max(2*uint32(mss), initialOctets))
}

// windowDecays reports whether a pause would shrink cwnd. BBR's stays, since it
// restarts at the rate that it has measured.
func (c *conn) windowDecays() bool { return c.cwnd > initialWindow(c.mss) && c.ackClocked() }

// fallIdle gives up the sender and lowers cwnd to the given size or the initial
// one. ssthresh keeps some memory of the window (RFC 2861 §3).
func (s *Stack) fallIdle(c *conn, cwnd uint32) {
	if c.sender != 0 {
		if x := s.senders.at(c.sender); x.phase != open {
			s.endPhase(c, x)
		}
		s.releaseSender(c)
	}
	if c.ackClocked() {
		c.ssthresh = max(c.ssthresh, c.cwnd-c.cwnd/4)
		c.cwnd = min(c.cwnd, max(cwnd, initialWindow(c.mss)))
	}
}

// changeAlgorithm hands over cwnd and ssthresh, as a pause does.
func (s *Stack) changeAlgorithm(c *conn, to Congestion) {
	if c.sender == 0 || to == c.congestion {
		return
	}
	x := s.senders.at(c.sender)
	c.algorithm().stop(s, c, x)
	c.congestion, x.cubic, x.undo.possible = to, cubic{}, false
	if c.algorithm().start(s, c, x); x.reducingWindow() {
		c.ssthresh = min(c.ssthresh, max(c.cwnd, x.recoverFS))
	}
}
