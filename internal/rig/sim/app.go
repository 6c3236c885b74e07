package sim

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

// period is prime, so no slip by a segment, chunk or window size goes unseen.
const period = 1048573

// pattern is two periods of noise, from which every stream is cut.
var pattern = sync.OnceValue(func() []byte {
	noise := make([]byte, period)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise) // documented never to fail
	return append(noise, noise...)
})

var eventNames = [...]string{"established", "soft error", "urgent", "peer closed", "writable", "timer", "closed", "failed", "delivered"}

// end is the application at one end of a connection.
type end struct {
	App
	w      *world
	host   *host
	peer   *end
	conn   int
	handle tcb.Handle
	actAt  tcb.Time

	sent, received, stallAt int
	messageEnd              int
	messageAt               tcb.Time
	blocked                 bool // waits for EventWritable
	established             bool
	refused                 bool // its stack sent a reset before the connection had ended
	closing, peerClosed     bool
	closedAt                tcb.Time // zero until EventClosed
	err                     error

	fate

	// The last numbers that it put on the wire.
	onWire bool
	seq    seg.Seq
	tsVal  seg.Timestamp
}

func (e *end) String() string { return fmt.Sprintf("%v %d", e.host.side, e.conn) }

// stream returns n octets of what e sends, at most a period.
func (e *end) stream(offset, n int) []byte {
	return pattern()[(offset+(2*e.conn+int(e.host.side))*7919)%period:][:n]
}

func (e *end) act() {
	e.w.activity++
	if e.actAt = tcb.Never; e.handle == 0 {
		e.connect()
	}
	if e.Message > 0 && e.peer.received == e.messageEnd {
		e.messageEnd, e.messageAt = min(e.messageEnd+e.Message, e.Bytes), e.w.now
	}
	e.write()
}

func (e *end) connect() {
	w, side := e.w, e.host.side
	options := e.host.Options
	if w.Conns[e.conn].Rival {
		options.Congestion = tcb.CUBIC
	}
	var err error
	e.handle, err = e.host.stack.Connect(tcb.Active{
		Local: w.socket(side, e.conn), Remote: w.socket(side.other(), e.conn), Options: options,
	})
	if errors.Is(err, tcb.ErrResources) && e.host.Limits != (tcb.Limits{}) {
		e.actAt = w.now.Add(100 * time.Millisecond)
		return
	}
	w.must(err)
	e.host.byHandle[e.handle] = e
}

// usable reports whether calls on the connection must still succeed.
func (e *end) usable(err error) bool {
	if err != nil && e.err == nil {
		e.err = err // judged at EventClosed
	}
	return e.err == nil && e.handle != 0 && e.closedAt == 0
}

func (e *end) write() {
	w, stack := e.w, e.host.stack
	for e.usable(nil) && !e.closing && !e.blocked && e.actAt == tcb.Never && e.writable() > 0 {
		n := min(e.writable(), period)
		if e.WriteSize > 0 {
			n = min(n, 1+w.rand.IntN(e.WriteSize))
		}
		send := stack.Send
		if e.sent%3 != 1 { // the stream never changes
			send = stack.SendStatic
		}
		if e.Urgent && w.rand.IntN(8) == 0 {
			send = stack.SendUrgent
		}
		done, err := send(e.handle, e.stream(e.sent, n))
		e.sent += done
		if e.blocked = done < n; e.usable(err) && !e.blocked && e.WritePause > 0 {
			e.actAt = w.now.Add(w.upTo(e.WritePause))
		}
	}
	due := e.Close == HalfClose && e.established || e.peerClosed ||
		e.Close == WhenDone && e.established && e.received == e.peer.Bytes
	if e.usable(nil) && due && e.sent == e.Bytes && !e.closing {
		w.logf("%v closes", e)
		e.closing = true
		e.usable(stack.Close(e.handle))
		e.usable(stack.AwaitDelivery(e.handle))
	}
}

func (e *end) writable() int {
	if e.Message > 0 {
		return e.messageEnd - e.sent
	}
	if e.Lead > 0 && e.received < e.peer.Bytes && !e.peerClosed {
		return min(e.Bytes, e.received+e.Lead) - e.sent
	}
	return e.Bytes - e.sent
}

func (e *end) read(data []byte) int {
	w, n := e.w, len(data)
	switch {
	case !e.established || e.peerClosed || e.released || e.aborted || e.closedAt != 0:
		w.fail("%v: data outside the stream's life", e)
	case e.paused:
		w.fail("%v: data during a pause", e)
	case e.received+n > e.peer.sent || !bytes.Equal(data, e.peer.stream(e.received, n)):
		w.fail("%v: the %d octets at offset %d are not what was sent", e, n, e.received)
	}
	if e.StallEvery > 0 && e.received+n > e.stallAt {
		n = e.stallAt - e.received
		e.stallAt += 1 + w.rand.IntN(e.StallEvery)
		e.paused = true
		w.must(e.host.stack.SetTimer(e.handle, w.now.Add(w.upTo(e.Stall))))
		w.logf("%v stalls at %d", e, e.received+n)
	}
	if e.received += n; n > 0 {
		e.readAt = w.now
	}
	if p := e.peer; n > 0 && e.received == p.messageEnd {
		w.result.Messages, p.actAt = append(w.result.Messages, w.now.Sub(p.messageAt)), w.now.Add(p.Rest)
	}
	if e.failedAt != 0 {
		w.result.Seen.ReadsAfterFailure++
	}
	w.progressed()
	if e.AbortAt > 0 && e.received >= e.AbortAt {
		e.abort()
	} else {
		e.write()
	}
	return n
}

func (e *end) notified(event tcb.Event, err error) {
	w := e.w
	if w.Trace != nil {
		w.logf("%v: %s %v", e, eventNames[event], cmp.Or(err, errors.New("")))
	}
	if e.closedAt != 0 {
		w.fail("%v: an event after the last", e)
	}
	switch event {
	case tcb.EventEstablished:
		if e.established = true; e.peer.err != nil {
			e.watchPeer()
		}
		e.planFate()
		w.progressed()
	case tcb.EventWritable:
		e.blocked = false
	case tcb.EventTimer:
		e.resume()
	case tcb.EventFailed:
		e.failed(err)
	case tcb.EventDelivered:
		e.checkDelivered()
	case tcb.EventPeerClosed:
		if e.peerClosed || !e.peer.closing || e.received != e.peer.sent {
			w.fail("%v: told of a close after %d of %d octets", e, e.received, e.peer.sent)
		}
		e.peerClosed = true
		w.progressed()
	case tcb.EventClosed:
		e.closed(err)
	}
	e.write()
}

func (e *end) closed(err error) {
	w := e.w
	e.checkNothingLost(err)
	switch {
	case e.err != nil && !errors.Is(err, e.err):
		w.fail("%v: a call returned %q, but the connection ended with %v", e, e.err, err)
	case err == nil && (!e.closing || !e.peerClosed && !e.released):
		w.fail("%v: an orderly end before both sides had closed", e)
	case err != nil && !e.excuses(err):
		w.fail("%v: %v", e, err)
	case err != nil:
		w.result.Excused++
		e.peer.watchPeer() // the reset may be lost
	}
	e.closedAt, e.err, e.actAt, e.due = w.now+1, err, tcb.Never, nil
	w.result.Elapsed = w.elapsed()
	w.progressed()
}

// excuses reports whether a correct TCP may end with err in this scenario.
func (e *end) excuses(err error) bool {
	theirs := e.peer.host.stack.Stats()
	switch {
	case errors.Is(err, tcb.ErrAborted):
		return e.aborted || e.released && e.received < e.peer.sent
	case errors.Is(err, tcb.ErrTimeout):
		return e.released && e.delivered // the wait for the peer's FIN is limited
	case errors.Is(err, tcb.ErrEvicted):
		return e.host.Limits.Memory != 0
	case !errors.Is(err, tcb.ErrReset) && !errors.Is(err, tcb.ErrRefused):
		return false
	case e.peer.err != nil || e.peer.aborted || theirs.Evicted > 0:
		return true
	case e.peer.refused && theirs.CookiesSent+theirs.OpensRefused > 0:
		// A cookie is only good in the segment that follows the SYN, and a
		// simultaneous open needs room at both ends.
		return true
	}
	// The ACK of our FIN was lost, and the peer has no TIME-WAIT to repeat it.
	return e.peer.closing && e.closing && (theirs.TimeWaitSkipped > 0 || e.w.elapsed() > time.Minute)
}

// watchPeer turns on keep-alives, which find a peer that has no state.
func (e *end) watchPeer() {
	if e.usable(nil) {
		o := e.host.Options
		o.KeepAlive = Watchful
		e.w.must(e.host.stack.SetOptions(e.handle, o))
		e.host.wakeAt = min(e.host.wakeAt, e.w.now)
	}
}

// Watchful is a keep-alive setting that outlasts the [FaultPeriod].
var Watchful = tcb.KeepAlive{Enable: true, Idle: 5 * time.Second, Interval: 5 * time.Second, Count: 100}

// observe notes the rare things that a segment of e shows.
func (e *end) observe(out *seg.Segment) {
	seen := &e.w.result.Seen
	if out.Flags&seg.RST != 0 {
		e.refused = e.refused || e.closedAt == 0
		return
	}
	if e.onWire && out.Seq.After(e.seq) && uint32(out.Seq) < uint32(e.seq) {
		seen.SequenceWraps++
	}
	if e.onWire && out.Options&seg.OptTimestamps != 0 && e.tsVal.Before(out.TSVal) && out.TSVal < e.tsVal {
		seen.TimestampWraps++
	}
	e.noteAcknowledged(out)
	e.onWire, e.seq, e.tsVal = true, out.Seq, out.TSVal
	if out.Window == 0 {
		seen.ZeroWindows++
	}
	if out.Flags&seg.SYN != 0 && out.Flags&seg.ACK != 0 && e.host.side == Client {
		seen.SimultaneousOpens++
	}
	if e.closing && e.peer.closing {
		if st, _ := e.host.stack.Status(e.handle); st.State == tcb.Closing {
			seen.SimultaneousCloses++
		}
	}
}
