package tcb

import (
	"encoding/binary"

	"github.com/xdptcp/xdptcp/seg"
)

// pieceSize is where a piece ends, so that it is still in the cache when it is passed on.
const (
	pieceSize  = 64 << 10
	pieceConns = 512
)

// Save passes the stack's state to write in pieces for [Stack.Restore], and changes
// nothing. It stops at write's first error and returns it. A piece is valid only during
// the call, and has about 64 KiB unless one connection holds more. The first has only the
// counters and what SYN cookies and initial sequence numbers need, which includes the secret.
// With each comes the number of connections in it, which are in the order of [Stack.Next].
// The draft is that of [Stack.SaveAhead], or nil.
//
// Listeners, the grants of [Stack.Reserve] and the links of [Stack.HoldLinks] are not
// saved. Save must not be called from a method of the [Application].
func (s *Stack) Save(d *Draft, write func(piece []byte, conns int) error) error {
	w := s.newSaver(roomForPiece(), write)
	w.begin(stackRecord)
	w.stack(&shared{s.cfg.Secret, s.quietUntil, s.cookiesUntil, s.cookieShift})
	w.end()
	w.begin(countersRecord)
	w.counters(&s.stats)
	w.end()
	w.flush()

	for i := s.replies.head; i != s.replies.tail && w.err == nil; i++ {
		w.saveReply(s.replies.slot(i))
	}
	for r := connRef(1); r <= s.conns.top && w.err == nil; r++ {
		if r%savedAtOnce == 0 {
			s.prefetchFrom(r)
		}
		if c, sent := s.conns.at(r), d.sent(r); sent != 0 {
			w.saveDrafted(c, d.sum(c) == sent)
		} else if c.generation&1 == 1 {
			w.endRun()
			w.saveConn(c)
		}
	}
	w.endRun()
	// Those that reopened a connection come last, since Limits.HalfOpen does not hold them back.
	if w.saveStubs(false) {
		w.saveStubs(true)
	}
	w.flush()
	return w.err
}

type saver struct {
	codec
	s         *Stack
	write     func([]byte, int) error
	conns     int // in the present piece
	err       error
	confirmed uint32 // drafts that have yet to be written
	record    int    // where the body of the present one starts
}

func roomForPiece() []byte { return make([]byte, pieceHeader, pieceSize+4*groupRoom) }

func (s *Stack) newSaver(room []byte, write func([]byte, int) error) *saver {
	return &saver{s: s, write: write, codec: codec{saving: true, buf: room}}
}

func (w *saver) begin(kind recordKind) {
	w.buf = append(w.buf, byte(kind), 0, 0, 0, 0)
	w.record = len(w.buf)
}

func (w *saver) finish() {
	binary.LittleEndian.PutUint32(w.buf[w.record-4:], uint32(len(w.buf)-w.record))
}

// end is finish, and passes a full piece on.
func (w *saver) end() {
	if w.finish(); len(w.buf) >= pieceSize || w.conns >= pieceConns {
		w.flush()
	}
}

func (w *saver) flush() {
	piece := w.buf
	if w.buf = piece[:pieceHeader]; len(piece) == pieceHeader || w.err != nil {
		return
	}
	binary.LittleEndian.PutUint16(piece[copy(piece, formatMagic):], formatVersion)
	binary.LittleEndian.PutUint64(piece[timeAt:], uint64(w.s.now))
	binary.LittleEndian.PutUint32(piece[crcAt:], checksum(piece))
	w.err, w.conns = w.write(piece, w.conns), 0
}

func (w *saver) saveReply(out *seg.Segment) {
	w.begin(replyRecord)
	w.flow(&out.Flow)
	w.reply(out)
	w.route(&out.Route)
	w.end()
}

// saveStubs saves either the handshakes that came out of TIME-WAIT or the other stubs,
// and reports whether it left any out.
func (w *saver) saveStubs(reopened bool) (others bool) {
	for r := stubRef(1); r <= w.s.stubs.top && w.err == nil; r++ {
		switch st := w.s.stubs.at(r); {
		case st.timer == 0: // it is free
		case reopened == (st.state == SynReceived && st.reopened):
			w.saveStub(st)
		default:
			others = true
		}
	}
	return others
}

func (w *saver) saveStub(st *stub) {
	due := Time(min(w.s.wheel.timers.at(st.timer).at<<tickShift, tick(Never)))
	w.begin(stubRecord)
	w.flow(&st.flow)
	w.stub(st, &due)
	w.route(w.s.sourceRoute(st.route))
	if st.state == SynReceived {
		w.handshake(st)
		w.saveText(st.text)
	}
	w.end()
}

func partIf(p parts, present bool) parts {
	if present {
		return p
	}
	return 0
}

func (c *conn) parts() parts {
	return partIf(busyPart, c.isBusy()) | partIf(routePart, c.route != 0) |
		partIf(sendPart, c.sndQueue.len > 0) | partIf(receivePart, c.rcvQueue.len > 0) |
		partIf(senderPart, c.sender != 0) | partIf(reassemblyPart, c.reassembly != 0) |
		partIf(outputPart, c.queued&(inReady|inUnrouted) != 0)
}

func (w *saver) saveConn(c *conn) {
	w.conns++
	w.writeConn(connRecord, c)
	w.end()
}

// writeConn leaves its record unfinished.
func (w *saver) writeConn(kind recordKind, c *conn) {
	h, has := c.handle(), c.parts()
	w.begin(kind)
	w.flow(&c.flow)
	w.handle(&h, &has)
	if connGroup[writing](&w.codec, c); has != 0 {
		w.saveParts(c, has)
	}
}

func (w *saver) saveParts(c *conn, has parts) {
	if has&busyPart != 0 {
		w.busy(c)
	}
	if has&routePart != 0 {
		w.route(w.s.routes.at(c.route))
	}
	if has&sendPart != 0 {
		w.saveText(c.sndQueue.head)
	}
	if has&receivePart != 0 {
		w.saveText(c.rcvQueue.head)
	}
	if has&senderPart != 0 {
		w.saveSender(w.s.senders.at(c.sender))
	}
	if has&reassemblyPart != 0 {
		w.saveReassembly(w.s.reassemblies.at(c.reassembly))
	}
}

// saveText writes the octets of the chunks from r on, loans among them.
func (w *saver) saveText(r chunkRef) {
	w.number(0)
	from, p := len(w.buf), &w.s.pool
	for r != 0 {
		c := p.at(r)
		w.buf, r = append(w.buf, p.octets(r, c)[c.start():c.end()]...), c.next()
	}
	binary.LittleEndian.PutUint32(w.buf[from-4:], uint32(len(w.buf)-from))
}

// span does not count the visit, which would be a change.
func (w *saver) span(r spanRef) *span { return w.s.spans.slab.at(r) }

func (w *saver) saveSender(x *sender) {
	if w.sender(x); x.model != 0 {
		w.model(w.s.models.at(x.model))
	}
	w.number(x.spans)
	for r := x.bySeq.first; r != 0; r = w.span(r).links[bySeq].next {
		if w.sentSpan(w.span(r)); x.model != 0 {
			w.stamp(w.s.stamps.at(r))
		}
	}
	w.saveOrder(&x.inFlight)
	w.saveOrder(&x.lost)
	w.saveHint(x.topSacked)
	w.saveHint(x.hint)
}

func (w *saver) saveReassembly(q *reassembly) {
	w.reassembly(q)
	w.number(q.spans)
	for r := q.bySeq.first; r != 0; r = w.span(r).links[bySeq].next {
		w.heldSpan(w.span(r))
		w.saveText(w.span(r).data.head)
	}
	w.saveOrder(&q.byTime)
	w.saveHint(q.hint)
}

func (w *saver) saveOrder(l *spanList) {
	w.number(0)
	from := len(w.buf)
	for r := l.first; r != 0; r = w.span(r).links[byTime].next {
		w.number(uint32(w.span(r).Start))
	}
	binary.LittleEndian.PutUint32(w.buf[from-4:], uint32(len(w.buf)-from)/4)
}

func (w *saver) saveHint(r spanRef) {
	if w.number(uint32(min(r, 1))) == 1 {
		w.number(uint32(w.span(r).Start))
	}
}
