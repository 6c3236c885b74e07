package tcb

import (
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"
	"unsafe"

	"github.com/xdptcp/xdptcp/seg"
)

// derived names the fields that are not saved, by where their values come from. A name
// stands for all the fields within it. Any other field must survive Save and Restore.
var derived = map[string]string{
	"the new stack's own settings": `Stack.cfg.Limits Stack.cfg.MSL Stack.cfg.QuietTime Stack.cfg.SourceRoutes
		Stack.cfg.Track Stack.cfg.Backlogged Stack.cfg.Starved Stack.app Stack.net Stack.now Stack.listeners Stack.rcvShift
		Stack.initialBuffer Stack.pool.limit Stack.table.key`,
	"the caller, again":  `Stack.heldLinks Stack.pool.reserved`,
	"the secret":         `Stack.prf`,
	"the network, again": `Stack.routeEpoch Stack.unrouted conn.routeEpoch stub.routeEpoch stub.linkMTU`,
	"where the records are put": `Stack.table.depth Stack.table.buckets Stack.conns Stack.stubs Stack.senders
		Stack.reassemblies Stack.routes Stack.models Stack.spans Stack.stamps Stack.replies Stack.holder
		Stack.pool.blocks Stack.pool.loans Stack.pool.roomy conn.ref conn.generation conn.sender conn.reassembly conn.route
		stub.route sender.scoreboard.model reassembly.owner reassembly.prev reassembly.next`,
	"the text": `conn.sndQueue conn.rcvQueue conn.unsent stub.text sent.text held.data held.Block.End held.cost reassembly.cost`,
	"the lists of spans": `sender.scoreboard.bySeq sender.scoreboard.inFlight sender.scoreboard.lost sender.scoreboard.spans
		sender.scoreboard.topSacked sender.scoreboard.hint sender.scoreboard.sackedBytes sender.scoreboard.lostBytes
		reassembly.bySeq reassembly.byTime reassembly.hint reassembly.spans sent.links held.links sent.Block.Start`,
	"counting": `Stack.halfOpen Stack.orphans Stack.unread Stack.outOfOrder Stack.heldSpans Stack.stats.states
		Stack.stats.Used Stack.stats.Limits Stack.pool.used Stack.pool.borrowed Stack.pool.chunked`,
	"what a connection waits for": `Stack.wheel Stack.ready Stack.pending Stack.starved conn.queued conn.timer conn.armedAt stub.timer`,
	"the path and the peer's MSS": `conn.mss`,
	"nowhere, as they are hints or scratch": `Stack.burst Stack.out Stack.train Stack.run Stack.inRun Stack.ahead
		Stack.lent Stack.offered Stack.noShortcuts Stack.shortcuts Stack.pool.skips Stack._`,
	"nowhere, as they have no meaning there": `sent.fin sent.data sent.cost held.sentAt held.text held.ordinal held.fate
		held.resent held.untimed reply.ECN reply.Unfinished reply.SrcMAC reply.ICMP reply.Payload`,
}

var derivedNames = strings.Fields(strings.Join(slices.Collect(maps.Values(derived)), " "))

// field is a number, flag or address in a stack.
type field struct {
	owner string // which record of its kind it is in
	name  string
	reflect.Value
}

// savedFields returns all of a stack that is not declared derived, and notes the
// declarations that it meets.
func savedFields(s *Stack, met map[string]bool) (all []field) {
	var walk func(owner, name string, v reflect.Value)
	walk = func(owner, name string, v reflect.Value) {
		switch {
		case slices.Contains(derivedNames, name):
			if met != nil {
				met[name] = true
			}
		case v.Kind() == reflect.Struct:
			for i := range v.NumField() {
				walk(owner, name+"."+v.Type().Field(i).Name, v.Field(i))
			}
		case v.Kind() == reflect.Array && v.Type().Elem().Kind() != reflect.Uint8:
			for i := range v.Len() {
				walk(owner, fmt.Sprintf("%s[%d]", name, i), v.Index(i))
			}
		default:
			all = append(all, field{owner, name, reflect.NewAt(v.Type(), unsafe.Pointer(v.UnsafeAddr())).Elem()})
		}
	}
	eachRecord(s, func(owner, kind string, record any) { walk(owner, kind, reflect.ValueOf(record).Elem()) })
	return all
}

func eachRecord(s *Stack, visit func(owner, kind string, record any)) {
	visit("stack", "Stack", s)
	for i := range s.replies.len() {
		visit(fmt.Sprint("reply", i), "reply", s.replies.slot(s.replies.head+uint32(i)))
	}
	for r, n := stubRef(1), 0; r <= s.stubs.top; r++ {
		if st := s.stubs.at(r); st.timer != 0 {
			visit(fmt.Sprint("stub", n), "stub", st)
			n++
		}
	}
	for h, n := s.Next(0), 0; h != 0; h, n = s.Next(h), n+1 {
		c, owner := s.lookup(h), fmt.Sprint("conn", n)
		if visit(owner, "conn", c); c.route != 0 {
			visit(owner, "route", s.routes.at(c.route))
		}
		spans := func(first spanRef, kind string, stamped bool) {
			for r, i := first, 0; r != 0; r, i = s.spans.next(r, bySeq), i+1 {
				if visit(fmt.Sprint(owner, "/", i), kind, s.spans.at(r)); stamped {
					visit(fmt.Sprint(owner, "/", i), "stamp", s.stamps.at(r))
				}
			}
		}
		if c.sender != 0 {
			x := s.senders.at(c.sender)
			if visit(owner, "sender", x); x.model != 0 {
				visit(owner, "bbr", s.models.at(x.model))
			}
			spans(x.bySeq.first, "sent", x.model != 0)
		}
		if c.reassembly != 0 {
			visit(owner, "reassembly", s.reassemblies.at(c.reassembly))
			spans(s.reassemblies.at(c.reassembly).bySeq.first, "held", false)
		}
	}
}

// change alters a field by the given amount, and reports whether it knew how.
func (f field) change(by uint64) bool {
	switch v := f.Value; {
	case v.Kind() == reflect.Array:
		return field{Value: v.Index(v.Len() - 1)}.change(by)
	case v.Kind() == reflect.Bool:
		v.SetBool(!v.Bool())
	case v.CanUint():
		v.SetUint(v.Uint() + by)
	case v.CanInt():
		v.SetInt(v.Int() + int64(by))
	case v.CanFloat():
		v.SetFloat(v.Float()/2 + float64(int64(by))/4)
	default:
		return false
	}
	return true
}

// twin returns the field of another stack that corresponds to f of s.
func (f field) twin(s, other *Stack) any {
	kind, _, _ := strings.Cut(f.name, ".")
	start := func(of *Stack) (at unsafe.Pointer) {
		eachRecord(of, func(o, k string, record any) {
			if o == f.owner && k == kind {
				at = reflect.ValueOf(record).UnsafePointer()
			}
		})
		return at
	}
	there := start(other)
	if there == nil {
		return nil
	}
	return reflect.NewAt(f.Type(), unsafe.Add(there, f.UnsafeAddr()-uintptr(start(s)))).Elem().Interface()
}

// TestEveryFieldIsSavedOrDerived changes each field in turn. Where Restore accepts
// the result, the change must have come through.
func TestEveryFieldIsSavedOrDerived(t *testing.T) {
	t.Parallel()
	survivors, met := map[string]map[any]bool{}, map[string]bool{}
	try := func(p *puppet, f field) {
		next, err := p.restored(p.cfg, Move{}, p.save())
		kind, _, _ := strings.Cut(f.name, ".")
		switch {
		case err != nil:
		case f.twin(p.Stack, next) == f.Interface():
			survivors[f.name][f.Interface()] = true
		case kind != "stub" && kind != "reply" && kind != "route" && kind != "Stack": // these have fields that are not always in use
			t.Errorf("%s of %s was %v, and came back as %v", f.name, f.owner, f.Interface(), f.twin(p.Stack, next))
		}
	}
	for i, p := range statesWithEveryField(t) {
		for _, f := range savedFields(p.Stack, met) {
			if survivors[f.name] == nil {
				survivors[f.name] = map[any]bool{}
			}
			// The first state is an idle connection, whose record leaves most out.
			for _, by := range []uint64{0, 1, 1<<64 - 1, 1000} {
				if len(survivors[f.name]) > 1 && (i > 0 || !strings.HasPrefix(f.name, "conn.") || by == 1000 && f.Kind() != reflect.Uint16) {
					break
				}
				was := reflect.New(f.Type()).Elem()
				if was.Set(f.Value); by == 0 && f.Comparable() || f.change(by) {
					try(p, f)
				}
				f.Set(was)
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(survivors)) {
		if len(survivors[name]) < 2 {
			t.Errorf("%s does not survive: save it (see format.go), or declare it derived", name)
		}
	}
	for _, name := range derivedNames {
		if !met[name] {
			t.Errorf("%s is declared derived, and does not exist", name)
		}
	}
}

func statesWithEveryField(t *testing.T) (all []*puppet) {
	open := func(steps string, algorithm Congestion) *puppet {
		r := &fuzzRun{puppet: newPuppet(t, Limits{})}
		r.cfg.SourceRoutes = true
		if r.open(steps[:2], false); r.tcb() != nil {
			r.must(r.SetOptions(r.handle, Options{Congestion: algorithm}))
		}
		r.open(steps[2:], false)
		all = append(all, r.puppet)
		return r.puppet
	}
	open("Lsa", CUBIC)
	open("Lsaf", CUBIC)
	open("Ls", CUBIC)
	open("LsaCaf", CUBIC)
	open("ObWaW", Reno)
	open("ObWaWhd", CUBIC)

	p := open("Lsa", CUBIC)
	p.tell(p.data(0, 10)) // its ACK is delayed
	p = open("Lsa", CUBIC)
	p.must(p.Abort(p.handle))

	p = open("ObWaWhd", BBR)
	p.cookiesUntil = p.now.Add(cookiePeriod)
	p.storeRoute(&p.tcb().route, seg.SourceRoute{Len: 9})
	*p.replies.push() = seg.Segment{Flow: p.flow, NumSACK: 4, Route: seg.SourceRoute{Len: 9}}
	*p.replies.push() = seg.Segment{Flow: p.flow}
	return all
}

// TestSavedNumbersKeepTheirMeaning holds the constants whose values are in the format.
func TestSavedNumbersKeepTheirMeaning(t *testing.T) {
	wantCounting(t, 0, Closed, Listen, SynSent, SynReceived, Established, FinWait1, FinWait2, CloseWait, Closing, LastAck, TimeWait)
	wantCounting(t, 0, EventEstablished, EventSoftError, EventUrgent, EventPeerClosed, EventWritable, EventTimer, EventClosed,
		EventFailed, EventDelivered, eventReadable)
	wantCounting(t, 1, ErrNoConnection, ErrExists, ErrClosing, ErrResources, ErrRemoteUnspecified, ErrInvalidAddress,
		ErrInvalidOption, ErrQuietTime, ErrReset, ErrRefused, ErrTimeout, ErrAborted, ErrEvicted, ErrRetransmitting,
		ErrNetUnreachable, ErrHostUnreachable, ErrProtocol)
	wantCounting(t, 0, CUBIC, Reno, BBR)
	wantCounting(t, 0, inFlight, lost, sacked)
	wantCounting(t, 0, open, reducing, fastRecovery, timedOut)
	wantCounting(t, 0, bbrStartup, bbrDrain, bbrProbeRTT, bbrDown, bbrCruise, bbrRefill, bbrUp)
	wantCounting(t, 0, causeFast, causeTimeout, causeTailProbe, causeHandshake, causePathMTU, causeWindowProbe)
	wantCounting(t, 0, dropNoConnection, dropConnectionLimit, dropNotAdmitted, dropAddress, dropSourceRoute, dropQuietTime,
		dropSequence, dropDuplicate, dropPAWS, dropReset, dropSyn, dropNoACK, dropACK, dropAfterFIN, dropWindowClosed,
		dropMemory, dropReassembly, dropICMP)
	wantBits(t, scaleOK, sackOK, timestampsOK, ecnOK, ackNow, ackPending, synOwed, probeOwed, keepAliveOwed, urgentOwed,
		eceOwed, cwrOwed, synWasSent, finQueued, finSent, finReceived, probeOut, sendUrgent, recvUrgent, interactive,
		reordering, synWasLost, hopFromPeer, withdrew, routeFromApp, synHurried, narrowStart, keptUp, shortOut, paused,
		wantsToWrite, orphan)
	wantBits(t, keepsUnread, awaitsDelivery, abandoned, resetOwed, surplus, toldPeerClosed, sendFailed)
	wantBits(t, seg.OptMSS, seg.OptWindowScale, seg.OptSACKPermitted, seg.OptTimestamps)
	wantEqual(t, "the units of time", [...]int64{int64(roundTrip(1).duration()), int64(Time(1 << 20).moment()), coarseShift}, [...]int64{128, 1 << 13, 28})
}

func wantCounting[T ~uint8](t *testing.T, first T, values ...T) {
	t.Helper()
	for i, v := range values {
		wantEqual(t, fmt.Sprintf("%T number %d", v, i), v, first+T(i))
	}
}

func wantBits[T ~uint8 | ~uint32](t *testing.T, values ...T) {
	t.Helper()
	for i, v := range values {
		wantEqual(t, fmt.Sprintf("%T number %d", v, i), v, 1<<i)
	}
}
