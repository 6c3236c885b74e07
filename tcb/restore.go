package tcb

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/xdptcp/xdptcp/seg"
)

// Move adapts saved state to the stack that takes it. Each function may be nil, and none
// may call the stack.
type Move struct {
	// Take says what this stack is to have, where several share the pieces of one. The
	// handle is zero for a handshake or TIME-WAIT entry. The flow is the incoming one, valid
	// during the call, and is nil for the counters and the replies that wait to be sent.
	Take func(old Handle, flow *seg.Flow) bool

	// Moved learns a connection's new handle and returns its new tag. An error ends Restore.
	Moved func(old, now Handle, tag Tag) (Tag, error)

	// Link returns the new number of a link.
	Link func(old seg.Link) seg.Link

	// Draft is needed if the saved stack had one, and is the same for all of that stack's
	// pieces. Take is not asked about its connections, and Moved only once they are confirmed.
	Draft *Draft
}

// Restore adds a piece from [Stack.Save] to the stack. The clock must be the one that the
// saved stack had, and have gone on. Any number of stacks can be restored into one: their
// counters are added, and the last secret replaces Config.Secret.
//
// Events and output that were waiting come with the next turn, and each connection asks the
// [Network] for its route before it next sends. A handshake is completed by the listener
// that this stack has for it, and is reset if there is none.
//
// A piece is checked before it is trusted. If it does not fit the stack's Limits, the error
// names the limit and wraps [ErrResources]. After any error the stack must not be used.
func (s *Stack) Restore(now Time, piece []byte, m Move) error {
	s.now = max(s.now, now)
	s.wheel.advance(s.now)
	if err := s.checkPiece(piece); err != nil {
		return err
	}
	r := &restorer{s: s, Move: m}
	for rest := piece[pieceHeader:len(piece):len(piece)]; len(rest) > 0 && r.err == nil; {
		// As in Prefetch, the table's slots are loaded together so that the misses overlap.
		n := 0
		for ; n < len(r.batch) && len(rest) > 0 && r.err == nil; n++ {
			rest = r.readHead(rest, &r.batch[n], &r.hashes[n])
		}
		s.touchSlots(r.hashes[:n])
		for i := 0; i < n && r.err == nil; i++ {
			r.restoreRecord(&r.batch[i], r.hashes[i])
		}
	}
	return r.err
}

func (s *Stack) checkPiece(piece []byte) error {
	if len(piece) < pieceHeader || string(piece[:len(formatMagic)]) != formatMagic {
		return errors.New("this is not saved TCP state")
	}
	if v := binary.LittleEndian.Uint16(piece[len(formatMagic):]); v != formatVersion {
		return fmt.Errorf("the saved TCP state has version %d, and this release reads version %d", v, formatVersion)
	}
	if binary.LittleEndian.Uint32(piece[crcAt:]) != checksum(piece) {
		return errors.New("the saved TCP state is damaged: its checksum is wrong")
	}
	if !s.isPast(Time(binary.LittleEndian.Uint64(piece[timeAt:]))) {
		return errors.New("the saved TCP state is from a later time than the clock shows")
	}
	return nil
}

// Prepare makes room for what other stacks use, as their [Stats] give it. That takes
// allocation and page faults out of the time that [Stack.Restore] needs.
func (s *Stack) Prepare(used Limits) {
	l := &s.cfg.Limits
	within := func(n, limit int) int { return min(max(n, 0), limit) }
	conns := within(used.Connections, l.Connections)
	stubs := within(used.HalfOpen, l.HalfOpen) + within(used.TimeWait, l.TimeWait)
	s.conns.reserve(conns)
	s.stubs.reserve(stubs)
	s.wheel.timers.reserve(int(dueList) + conns + stubs)
	s.pool.blocks.reserve(within(used.Memory, s.pool.limit) / blockBytes)
	s.table.reserve(conns + stubs)
}

// head is a record that has been read up to the end of its flow.
type head struct {
	kind recordKind
	flow seg.Flow
	body []byte
}

type restorer struct {
	codec
	Move
	s   *Stack
	err error

	batch  [prefetchAtOnce]head
	hashes [prefetchAtOnce]flowHash

	spans  []spanRef // of the present scoreboard or reassembly, by sequence
	listed []bool    // which of them have their place in a list by time
}

// require keeps the first fault. It reports whether all is well so far.
func (r *restorer) require(holds bool, fault string) bool {
	if !holds || r.short {
		r.refuse(fault)
	}
	return r.err == nil
}

func (r *restorer) refuse(fault string) {
	if r.short {
		fault = "a record is cut short"
	}
	if r.err == nil {
		r.err = errors.New("the saved TCP state is inconsistent: " + fault)
	}
}

func (r *restorer) unknown(what string, number uint8) {
	r.err = fmt.Errorf("the saved TCP state has %s (%d) that only a later release reads", what, number)
}

// limitError names the field of Limits that is too small.
type limitError struct {
	name  string
	value int
}

func (e limitError) Error() string {
	return fmt.Sprintf("the saved TCP state does not fit Limits.%s, which is %d: raise it", e.name, e.value)
}

func (limitError) Unwrap() error { return ErrResources }

// fits is require for a limit.
func (r *restorer) fits(holds bool, name string, value int) bool {
	if !holds && r.err == nil {
		r.err = limitError{name, value}
	}
	return r.err == nil
}

func (r *restorer) readHead(rest []byte, h *head, hash *flowHash) []byte {
	r.buf = rest
	start := r.take(recordHeader)
	if r.short {
		r.refuse("")
		return nil
	}
	h.kind = recordKind(start[0])
	body := r.take(int(binary.LittleEndian.Uint32(start[1:])))
	if rest, r.buf = r.buf, body; h.kind == connRecord || h.kind == draftRecord || h.kind == stubRecord || h.kind == replyRecord {
		r.flow(&h.flow)
		*hash = r.s.table.hash(&h.flow)
	}
	h.body = r.buf
	r.require(h.flow.Src.Is4() == h.flow.Dst.Is4(), "a flow mixes IPv4 and IPv6")
	return rest
}

func (r *restorer) takes(old Handle, flow *seg.Flow) bool {
	if r.Take == nil || r.Take(old, flow) {
		return true
	}
	r.buf = nil
	return false
}

func (r *restorer) relink(l *seg.Link) {
	if r.Link != nil {
		*l = r.Link(*l)
	}
}

func (r *restorer) restoreRecord(h *head, hash flowHash) {
	switch r.buf = h.body; h.kind {
	case stackRecord:
		r.restoreShared()
	case countersRecord:
		if r.takes(0, nil) {
			r.counters(&r.s.stats)
		}
	case replyRecord:
		if r.takes(0, nil) {
			r.restoreReply(&h.flow)
		}
	case stubRecord:
		if r.takes(0, &h.flow) {
			r.restoreStub(&h.flow, hash)
		}
	case connRecord:
		if old, c, _ := r.readConn(&h.flow, hash, true); c != nil {
			r.announce(old, c)
		}
	case draftRecord:
		r.restoreDraft(&h.flow, hash)
	case confirmedRecord:
		r.restoreVerdicts(r.number(0), true)
	case withdrawnRecord:
		r.restoreVerdicts(1, false)
	default:
		if r.buf = nil; h.kind < firstOptionalRecord {
			r.unknown("a kind of record", uint8(h.kind))
		}
	}
	r.require(len(r.buf) == 0, "a record is too long")
}

func (r *restorer) restoreShared() {
	var sh shared
	s := r.s
	if r.stack(&sh); !r.require(sh.cookieShift <= maxShift, "a window scale is out of range") {
		return
	}
	s.cfg.Secret = sh.secret
	s.prf.init(&sh.secret)
	s.quietUntil = min(sh.quietUntil, s.now.Add(s.cfg.MSL))
	if sh.cookiesUntil > s.now && r.fitsScale(sh.cookieShift) {
		s.cookieShift = sh.cookieShift
		s.ShareCookies(min(sh.cookiesUntil, s.now.Add(2*cookiePeriod)))
	}
}

func (r *restorer) restoreReply(flow *seg.Flow) {
	out := seg.Segment{Flow: *flow}
	r.reply(&out)
	if r.route(&out.Route); !r.checkRoute(flow, &out.Route) || !r.checkReply(&out) {
		return
	}
	if r.relink(&out.Link); r.s.hasRoomForReset() {
		*r.s.replies.push() = out
	}
}

func (r *restorer) restoreRoute(flow *seg.Flow, ref *routeRef) {
	var route seg.SourceRoute
	if r.route(&route); route.Len > 0 && r.checkRoute(flow, &route) {
		r.s.storeRoute(ref, route)
	}
}

func (r *restorer) restoreText(q *queue) {
	text := r.text()
	if r.require(len(text) <= 2*maxWindow, "a queue is too long") {
		r.fits(r.s.pool.append(q, text) == len(text), "Memory", r.s.cfg.Limits.Memory)
	}
}

// enter is rekey for a flow whose hash is known.
func (r *restorer) enter(flow *seg.Flow, hash flowHash, o owner, state State) {
	s := r.s
	if other := s.findHashed(hash, flow); !r.require(other == 0 || s.displace(other), "a flow is there twice") {
		return
	}
	s.table.insert(hash, o)
	if s.stats.states[state]++; s.cfg.Track != nil {
		s.cfg.Track(flow, true)
	}
}

func (r *restorer) restoreStub(flow *seg.Flow, hash flowHash) {
	var (
		due  Time
		text queue
	)
	s := r.s
	ref, st := s.stubs.alloc()
	*st = stub{flow: *flow}
	r.stub(st, &due)
	if r.restoreRoute(flow, &st.route); st.state == SynReceived {
		r.handshake(st)
		r.restoreText(&text)
		st.text = text.head
		s.halfOpen++
	}
	if !r.checkStub(st, due, text.len) {
		return
	}
	r.relink(&st.hop.link)
	latest := s.now.Add(max(2*s.cfg.MSL, maxRTO)).Add(1 << tickShift)
	st.timer = s.wheel.set(0, ref.owner(), min(due, latest))
	r.enter(&st.flow, hash, ref.owner(), st.state)
}

// readConn returns no TCB after a fault, or if it is shared out to another stack.
func (r *restorer) readConn(flow *seg.Flow, hash flowHash, shared bool) (old Handle, _ *conn, has parts) {
	s := r.s
	r.handle(&old, &has)
	if !r.require(old>>32&1 == 1 && connRef(old)-1 < mostConnections, "a handle is out of range") || shared && !r.takes(old, flow) ||
		!r.fits(s.conns.used() < s.cfg.Limits.Connections, "Connections", s.cfg.Limits.Connections) {
		return 0, nil, 0
	}
	ref, c := s.conns.alloc()
	generation := c.generation + 1
	*c = conn{}
	c.flow, c.ref, c.generation = *flow, ref, generation
	connGroup[reading](&r.codec, c)
	if c.setAtRest(); has != 0 {
		r.restoreParts(c, has)
	}
	if !r.checkConn(c, has) {
		return 0, nil, 0
	}
	if sent := min(c.flight(), c.sndQueue.len); sent > 0 && !c.state.opening() {
		c.unsent = s.pool.skip(s.pool.start(&c.sndQueue), sent)
	}
	if s.updateMSS(c); has&senderPart != 0 {
		r.restoreSender(c)
	}
	if has&reassemblyPart != 0 {
		r.restoreReassembly(c)
	}
	if !c.state.ended() {
		r.enter(&c.flow, hash, owner(ref), c.state)
	}
	if r.err != nil {
		return 0, nil, 0
	}
	r.relink(&c.hop.link)
	s.resume(c, has&outputPart != 0)
	return old, c, has
}

func (r *restorer) announce(old Handle, c *conn) {
	if r.Moved != nil {
		c.tag, r.err = r.Moved(old, c.handle(), c.tag)
	}
}

// restoreParts reads those that the checks of a TCB need.
func (r *restorer) restoreParts(c *conn, has parts) {
	if has&^knownParts != 0 {
		r.unknown("a part of a connection", uint8(has&^knownParts))
	}
	if has&busyPart != 0 {
		r.busy(c)
	}
	if has&routePart != 0 {
		r.restoreRoute(&c.flow, &c.route)
	}
	if has&sendPart != 0 {
		r.restoreText(&c.sndQueue)
	}
	if has&receivePart != 0 {
		r.restoreText(&c.rcvQueue)
		r.s.unread += int(c.rcvQueue.len)
	}
}

// resume derives what c waits for from its state, so that no record can leave it stranded.
func (s *Stack) resume(c *conn, hadOutput bool) {
	c.routeEpoch, c.armedAt = s.routeEpoch-1, Never
	if c.has(orphan) && !c.is(surplus) {
		s.orphans++
	}
	if c.events != 0 {
		s.enqueue(&s.pending, inPending, c)
	}
	if c.has(wantsToWrite) && c.sndQueue.len == 0 {
		s.enqueue(&s.starved, inStarved, c)
	}
	if hadOutput || c.has(ackNow|synOwed) || c.has(ackPending) && c.ackAt == Never || c.sndQueue.len == 0 && c.owesFIN() {
		s.schedule(c)
	}
	s.arm(c)
}

// addSpan appends an empty span to a list by sequence.
func (r *restorer) addSpan(l *spanList) (spanRef, *span) {
	ref, sp := r.s.spans.alloc()
	*sp = span{}
	r.s.spans.insert(l, bySeq, l.last, ref)
	r.spans, r.listed = append(r.spans, ref), append(r.listed, false)
	return ref, sp
}

func (r *restorer) restoreSender(c *conn) {
	var x *sender
	s := r.s
	c.sender, x = s.senders.alloc()
	*x = sender{}
	if r.sender(x); c.congestion == BBR {
		var b *bbr
		x.model, b = s.models.alloc()
		*b = bbr{}
		r.model(b)
		r.checkModel(b)
	}
	var octets, count [sacked + 1]uint32
	r.spans, r.listed, x.spans = r.spans[:0], r.listed[:0], r.number(0)
	next, last, text := c.sndUna, inFlight, cursor{}
	if c.sndQueue.len > 0 {
		text = s.pool.start(&c.sndQueue)
	}
	for range x.spans {
		ref, sp := r.addSpan(&x.bySeq)
		if r.sentSpan(sp); x.model != 0 {
			r.stamp(s.stamps.place(ref))
		}
		if sp.Start, sp.text = next, text; !r.checkSentSpan(c, sp, last) {
			return
		}
		text = s.pool.skip(text, min(sp.Len(), c.sndQueue.len-next.Sub(c.sndUna)))
		next, last = sp.End, sp.fate
		octets[sp.fate] += sp.Len()
		count[sp.fate]++
	}
	x.lostBytes, x.sackedBytes = octets[lost], octets[sacked]
	r.require(next == c.sndNxt, "a scoreboard does not cover what is in flight")
	r.restoreOrder(&x.inFlight, inFlight, count[inFlight])
	r.restoreOrder(&x.lost, lost, count[lost])
	x.topSacked, x.hint = r.readHint(), r.readHint()
	r.checkSender(c, x)
}

func (r *restorer) restoreReassembly(c *conn) {
	var q *reassembly
	s := r.s
	c.reassembly, q = s.reassemblies.alloc()
	*q = reassembly{owner: c.ref}
	s.joinHolders(c.reassembly, q)
	r.reassembly(q)
	r.spans, r.listed, q.spans = r.spans[:0], r.listed[:0], r.number(0)
	if !r.checkReassembly(q) {
		return
	}
	after := c.rcvNxt
	for i := range q.spans {
		_, sp := r.addSpan(&q.bySeq)
		before := s.pool.chunked
		r.heldSpan(sp)
		r.restoreText(&sp.data)
		if sp.End = sp.Start.Add(sp.data.len); sp.fin {
			sp.End++
		}
		s.heldSpans++
		if s.charge(q, sp, spanCost+s.pool.chunked-before); !r.checkHeldSpan(c, sp, after, i == q.spans-1) {
			return
		}
		after = sp.End
	}
	r.restoreOrder(&q.byTime, inFlight, q.spans) // held spans have the zero fate
	q.hint = r.readHint()
}

// restoreOrder reads a list by time, which must have each of the n spans of a fate once.
func (r *restorer) restoreOrder(l *spanList, f fate, n uint32) {
	const fault = "a list of spans has the wrong members"
	for r.require(r.number(0) == n, fault); n > 0; n-- {
		i, ok := r.readSpan()
		if !ok || !r.require(!r.listed[i] && r.s.spans.at(r.spans[i]).fate == f, fault) {
			return
		}
		r.listed[i] = true
		r.s.spans.insert(l, byTime, l.last, r.spans[i])
	}
}

func (r *restorer) readHint() spanRef {
	if n := r.number(0); n > 0 && r.require(n == 1, "a hint names several spans") {
		if i, ok := r.readSpan(); ok {
			return r.spans[i]
		}
	}
	return 0
}

// readSpan returns the index of the span that starts at the next number.
func (r *restorer) readSpan() (int, bool) {
	i, found := slices.BinarySearchFunc(r.spans, seg.Seq(r.number(0)), func(ref spanRef, start seg.Seq) int {
		return int(int32(r.s.spans.at(ref).Start - start))
	})
	return i, r.require(found, "a list names a span that is not there")
}
