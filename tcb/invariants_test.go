package tcb

import (
	"fmt"

	"github.com/xdptcp/xdptcp/seg"
)

// audit walks all that a stack holds and counts it, to compare with what the
// stack believes. Every walk is bounded by what the slabs have given out.
type audit struct {
	*Stack
	chunked, borrowed, loans, unread, spans, heldSpans, senders, reassemblies, routes int
	models, timers, flows, orphans, outOfOrder                                        int
	states                                                                            [numStates]int
	taken                                                                             []uint32 // for each block, the places that have an owner
}

type violation string

func (a *audit) require(holds bool, what string) {
	if !holds {
		panic(violation(what))
	}
}

// CheckInvariants returns the first structural fault that it finds.
func (s *Stack) CheckInvariants() (err error) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case violation:
			err = fmt.Errorf("it does not hold that %s", cause)
		default:
			panic(cause)
		}
	}()
	a := audit{Stack: s}
	for h := s.Next(0); h != 0; h = s.Next(h) {
		a.conn(s.lookup(h))
	}
	a.allStubs()
	a.totals()
	return nil
}

// CheckEmpty returns an error unless everything has been given back.
func (s *Stack) CheckEmpty() error {
	if err := s.CheckInvariants(); err != nil {
		return err
	}
	// The audit has shown that all else belongs to a TCB or stub.
	queued := s.replies.len() + s.ready.len() + s.pending.len() + s.starved.len()
	if s.conns.used() != 0 || s.stubs.used() != 0 || queued != 0 || s.Deadline() != Never {
		return fmt.Errorf("%d TCBs, %d stubs and %d queue entries are left, and the deadline is %d",
			s.conns.used(), s.stubs.used(), queued, s.Deadline())
	}
	return nil
}

func (a *audit) totals() {
	s := a.Stack
	a.blocks()
	a.holders()
	a.require(a.unread == s.unread, "unread data is counted")
	a.require(a.spans == s.spans.used(), "every span has one owner")
	a.require(a.senders == s.senders.used(), "every sender has one owner")
	a.require(a.models == s.models.used(), "every model has one owner")
	a.require(a.reassemblies == s.reassemblies.used(), "every reassembly has one owner")
	a.require(a.routes == s.routes.used(), "every route has one owner")
	a.require(a.timers == s.wheel.len(), "every timer has one owner")
	a.require(a.orphans == s.orphans && a.orphans <= s.cfg.Limits.Orphans, "the orphans are counted, within the limit")
	a.require(a.outOfOrder == s.outOfOrder, "out-of-order memory is counted")
	a.states[Listen] = s.stats.states[Listen]
	a.require(a.states == s.stats.states, "the states are counted")
	for i := 0; i < len(s.table.buckets); i += 1 << (s.table.depth - s.table.buckets[i].depth) {
		a.flows -= int(s.table.buckets[i].count)
	}
	a.require(a.flows == 0, "the table holds only live flows")
}

func (a *audit) allStubs() {
	live, halfOpen := 0, 0
	for r := stubRef(1); r <= a.stubs.top; r++ {
		st := a.stubs.at(r)
		if st.timer == 0 {
			continue
		}
		live++
		a.entry(&st.flow, r.owner(), st.state)
		a.timer(st.timer, r.owner())
		if st.text != 0 {
			a.chunk(st.text)
		}
		a.routes += int(min(st.route, 1))
		if st.state == SynReceived {
			halfOpen++
		}
	}
	a.require(live == a.stubs.used(), "every stub has a timer")
	a.require(halfOpen == a.halfOpen, "half-open connections are counted")
}

func (a *audit) entry(f *seg.Flow, o owner, state State) {
	a.require(a.find(f) == o, "a flow leads to its owner")
	a.flows++
	a.states[state]++
}

func (a *audit) timer(r timerRef, o owner) {
	a.require(a.wheel.timers.at(r).owner == o, "a timer names its owner")
	a.timers++
}

func (a *audit) conn(c *conn) {
	a.queue(&c.sndQueue)
	a.queue(&c.rcvQueue)
	a.unread += int(c.rcvQueue.len)
	a.routes += int(min(c.route, 1))
	if c.has(orphan) && !c.is(surplus) {
		a.orphans++
	}
	a.wakeUps(c)
	if c.state.ended() {
		a.require(c.sender == 0 && c.reassembly == 0 && c.sndQueue.len == 0, "an ended TCB holds only received data")
		return
	}
	a.entry(&c.flow, owner(c.ref), c.state)
	if c.state.opening() {
		a.require(c.flight() == 1 && c.sender == 0 && c.reassembly == 0, "only the SYN is in flight while opening")
		return
	}
	a.sequenceSpace(c)
	if c.sender != 0 {
		a.scoreboard(c, a.Stack.senders.at(c.sender))
	}
	if c.reassembly != 0 {
		a.reassembly(c, a.Stack.reassemblies.at(c.reassembly))
	}
}

// wakeUps checks that whatever c waits for will be looked at.
func (a *audit) wakeUps(c *conn) {
	a.require((c.timer != 0) == (c.armedAt != Never), "a TCB knows whether it is armed")
	if c.timer != 0 {
		a.timer(c.timer, owner(c.ref))
	}
	if c.queued&inReady == 0 {
		_, at := a.nextTimeout(c)
		a.require(c.armedAt <= min(at, c.ackAt, c.appAt), "the timer is set in time")
		a.require(c.state.ended() || !c.has(ackPending) || c.ackAt != Never, "a delayed ACK has a deadline")
	}
	a.require(c.events == 0 || c.queued&inPending != 0, "events are queued for delivery")
	a.member(c, &a.ready, inReady)
	a.member(c, &a.pending, inPending)
	a.member(c, &a.starved, inStarved)
}

func (a *audit) member(c *conn, q *fifo[Handle], set queueSet) {
	n := 0
	for i := q.head; i != q.tail; i++ {
		if *q.slot(i) == c.handle() {
			n++
		}
	}
	a.require(n == int(min(c.queued&set, 1)), "a TCB is once in each queue that it is marked for")
}

func (a *audit) sequenceSpace(c *conn) {
	sent := c.flight()
	if c.has(finSent) && sent > 0 {
		sent--
		a.require(sent == c.sndQueue.len, "the FIN follows all data")
	}
	a.require(sent <= c.sndQueue.len, "all in flight is queued")
	a.require(int(c.sndQueue.len) <= a.cfg.Limits.SendBuffer, "the send buffer keeps its limit")
	a.require(c.rcvWnd() <= maxWindow, "RCV.NXT is inside the window")
	a.require(int(c.rcvBuf) <= a.cfg.Limits.ReceiveBuffer && int(c.rcvQueue.len) <= a.cfg.Limits.ReceiveBuffer*5/4+chunkData, "the receive buffer keeps its limit")
	a.require(c.cwnd > 0 && c.cwnd <= maxWindow && c.mss > 0, "the congestion window is in range")
	if sent > 0 {
		a.require(c.unsent == a.pool.skip(a.pool.start(&c.sndQueue), sent), "the cursor is at SND.NXT")
	}
}

func (a *audit) chunk(r chunkRef) {
	if a.taken == nil {
		a.taken = make([]uint32, a.pool.blocks.top+1)
	}
	a.require(r.size() > 0 && a.taken[r.block()]>>r.place()&1 == 0, "no chunk has two owners")
	a.taken[r.block()] |= 1 << r.place()
	a.chunked += r.size()
}

func (a *audit) blocks() {
	p := &a.pool
	blocks, roomy := 0, 0
	for r, taken := range a.taken {
		if blocks += int(min(taken, 1)); taken > 1<<wholePlace {
			vacant := p.blocks.at(blockRef(r)).vacant
			all := taken ^ vacant
			a.require(all == placesOf[intoSmall] || all == placesOf[intoMedium], "a carved block knows its vacant places")
			roomy += int(min(vacant, 1))
		}
	}
	a.require(a.borrowed == p.borrowed && a.loans == len(p.loans.all)-len(p.loans.free), "every loan is in a queue")
	a.require(a.chunked == p.chunked && blocks == p.blocks.used(), "every chunk and block has an owner")
	a.require(p.used == blocks*blockBytes+p.reserved+p.borrowed && p.used <= p.limit, "memory is counted, within the limit")
	for how, r := range p.roomy {
		for prev := blockRef(0); r != 0; prev, r = r, p.blocks.at(r).next {
			b := p.blocks.at(r)
			a.require(b.prev == prev && b.vacant&placesOf[how] != 0 && roomy > 0, "only blocks with room are listed")
			roomy--
		}
	}
	a.require(roomy == 0, "every block with room is listed")
}

func (a *audit) holders() {
	a.require(a.heldSpans == a.Stack.heldSpans && a.holder == 0 == (a.reassemblies == 0), "what is held is counted")
	r := a.holder
	for i := range a.reassemblies {
		q := a.Stack.reassemblies.at(r)
		a.require(a.conns.at(q.owner).reassembly == r && a.Stack.reassemblies.at(q.next).prev == r, "the ring's links agree")
		r = q.next
		a.require(r == a.holder == (i == a.reassemblies-1), "the ring has every reassembly once")
	}
}

// queue also checks that fragments do not pin a chunk each. It returns the size
// of the chunks.
func (a *audit) queue(q *queue) int {
	var octets uint32
	var last chunkRef
	before := a.chunked
	for r := q.head; r != 0; r = a.pool.at(r).next() {
		c := a.pool.at(r)
		all := a.pool.octets(r, c)
		a.require((r.isLoan() || chunkHeader <= c.start()) && c.start() < c.end() && c.end() <= len(all) && octets < q.len, "a queue's chunks hold its data")
		if octets, last = octets+uint32(c.end()-c.start()), r; r.isLoan() {
			a.borrowed, a.loans = a.borrowed+len(all), a.loans+1
			a.chunk(r - loanPlaces)
		} else {
			a.chunk(r)
		}
	}
	a.require(octets == q.len && last == q.tail, "a queue knows its length and tail")
	a.require(a.chunked-before <= 3*wholeChunk+3*int(octets), "chunks are well filled")
	return a.chunked - before
}

// walk visits a list's spans and returns how many there are.
func (a *audit) walk(l *spanList, by ordering, visit func(spanRef, *span)) (n uint32) {
	var prev spanRef
	for r := l.first; r != 0; prev, r = r, a.Stack.spans.next(r, by) {
		sp := a.Stack.spans.at(r)
		a.require(sp.links[by].prev == prev && int(n) < a.Stack.spans.used(), "a list's links agree")
		a.require(sp.Len() > 0 && sp.Len() <= maxWindow, "no span is empty")
		visit(r, sp)
		n++
	}
	a.require(l.last == prev, "a list knows its end")
	return n
}

func (a *audit) scoreboard(c *conn, x *sender) {
	var count, octets [sacked + 1]uint32
	next, prev, hinted, topped := c.sndUna, inFlight, x.hint == 0, x.topSacked == 0
	var text cursor
	if c.sndQueue.len > 0 {
		text = a.pool.start(&c.sndQueue)
	}
	n := a.walk(&x.bySeq, bySeq, func(r spanRef, sp *span) {
		a.require(r == x.bySeq.first || sp.text == text, "a span knows where its text is")
		a.require(sp.fate == sacked || sp.Len() <= longestSpan, "only SACKed spans are long")
		text = a.pool.skip(text, min(sp.Len(), c.sndQueue.len-sp.Start.Sub(c.sndUna)))
		a.require(sp.Start == next, "the scoreboard has no gaps")
		a.require(sp.fate != sacked || prev != sacked, "SACKed neighbours are merged")
		hinted, topped = hinted || r == x.hint, topped || r == x.topSacked
		next, prev = sp.End, sp.fate
		count[sp.fate]++
		octets[sp.fate] += sp.Len()
	})
	a.require(next == c.sndNxt && n == x.spans, "the scoreboard covers all in flight")
	a.require(hinted && topped, "the scoreboard's hints are in it")
	a.require(octets[lost] == x.lostBytes && octets[sacked] == x.sackedBytes, "lost and SACKed octets are counted")
	for _, f := range [...]fate{inFlight, lost} {
		listed := a.walk(x.listOf(f), byTime, func(_ spanRef, sp *span) {
			a.require(sp.fate == f, "a span is in the list of its fate")
		})
		a.require(listed == count[f], "every span is in the list of its fate")
	}
	a.spans += int(n)
	a.senders++
	if a.require(x.model != 0 == (c.congestion == BBR), "only BBR has a model"); x.model != 0 {
		a.models++
	}
	r := c.algorithm().pacingRate(a.Stack, c, x)
	a.require(r > 0 && r < unboundedRate, "the pacing rate is in range")
}

func (a *audit) reassembly(c *conn, q *reassembly) {
	end, hinted, cost := c.rcvNxt, q.hint == 0, 0
	n := a.walk(&q.bySeq, bySeq, func(r spanRef, sp *span) {
		a.require(sp.Start.After(end), "a hole precedes each held span")
		text := sp.Len()
		if sp.fin {
			text--
			a.require(r == q.bySeq.last, "nothing is held beyond a FIN")
		}
		a.require(text == sp.data.len && !sp.Start.Add(text).After(c.rcvEdge), "a span holds its data, inside the window")
		a.require(int(sp.cost) == spanCost+a.queue(&sp.data), "a span is charged for its chunks")
		cost += int(sp.cost)
		end, hinted = sp.End, hinted || r == q.hint
	})
	a.require(n > 0 && n == q.spans && hinted, "a reassembly knows its spans")
	a.require(n == a.walk(&q.byTime, byTime, func(spanRef, *span) {}), "every held span can be reported")
	a.require(int(n) <= 16+a.cfg.Limits.ReceiveBuffer/1024 && cost == q.cost, "the held spans keep their limit, and are charged")
	a.outOfOrder += cost
	a.heldSpans += int(n)
	a.spans += int(n)
	a.reassemblies++
}

// stateOf returns the state that a segment of an incoming flow would meet.
func (s *Stack) stateOf(f *seg.Flow) State {
	switch o := s.find(f); {
	case o.isStub():
		return s.stubs.at(o.stub()).state
	case o != 0:
		return s.conns.at(o.conn()).state
	case s.listenerFor(f) != nil:
		return Listen
	}
	return Closed
}
