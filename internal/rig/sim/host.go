package sim

import (
	"cmp"
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/xdptcp/xdptcp/seg"
	"github.com/xdptcp/xdptcp/tcb"
)

const (
	listenPort = 80
	firstPort  = 10000 // plus the connection's index

	// leastTurn is how long a turn takes that was cut short by Host.Output.
	leastTurn = 5 * time.Microsecond

	// A stack may ask for turns in which nothing happens, to sort its timers,
	// but not for this many in a row.
	spinLimit = 200

	longestRun = 512 // segments
)

// host drives a stack as an engine would, and is its Network and Application.
type host struct {
	Host
	w     *world
	side  Side
	mac   seg.MAC
	stack *tcb.Stack
	ends  []*end // by connection
	inbox inbox
	link  link
	frame []byte
	in    seg.Segment

	merger

	byHandle map[tcb.Handle]*end

	freeAt, wakeAt tcb.Time
	emptyTurns     int

	moveDice  *rand.Rand
	successor *successor
	moves     int
}

func (sc *Scenario) addr(side Side) netip.Addr {
	if sc.IPv6 {
		return netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 15: 1 + byte(side)})
	}
	return netip.AddrFrom4([4]byte{198, 18, 0, 1 + byte(side)})
}

// socket returns one end of the connection with the given index.
func (sc *Scenario) socket(side Side, conn int) netip.AddrPort {
	if side == Server && !sc.Conns[conn].Simultaneous {
		return netip.AddrPortFrom(sc.addr(side), listenPort)
	}
	return netip.AddrPortFrom(sc.addr(side), uint16(firstPort+conn))
}

func (sc *Scenario) config(side Side) tcb.Config {
	cfg := tcb.Config{Limits: sc.Hosts[side].Limits}
	binary.BigEndian.PutUint64(cfg.Secret[:], sc.Seed)
	cfg.Secret[15] = 1 + byte(side)
	return cfg
}

func macOf(side Side) seg.MAC { return seg.MAC{2, 5: 1 + byte(side)} }

func (h *Host) mtu() int { return cmp.Or(h.MTU, 1500) }

func (h *host) Route(seg.Addr) tcb.Path { return tcb.Path{MAC: macOf(h.side.other()), MTU: h.mtu()} }

func (h *host) Suspect(seg.Addr) {}

// nextTurn returns when h next has something to do.
func (h *host) nextTurn() tcb.Time {
	at := min(h.wakeAt, h.inbox.next())
	for _, e := range h.ends {
		at = min(at, e.actAt, e.nextTwist())
	}
	return max(at, h.freeAt)
}

func (h *host) turn() {
	w := h.w
	before := w.activity
	for _, e := range h.ends {
		// Open before reading, or a simultaneous open's SYN would be refused.
		if e.handle == 0 && e.actAt <= w.now {
			h.stack.Advance(w.now)
			e.act()
		}
	}
	for h.inbox.next() <= w.now {
		h.receive(h.inbox.take())
	}
	h.flush()
	h.mayMove()
	h.stack.Advance(w.now)
	for _, e := range h.ends {
		if e.meetFate(); e.actAt <= w.now {
			e.act()
		}
	}
	for _, e := range h.ends {
		e.noticeFailure()
	}
	h.freeAt, h.wakeAt = w.now.Add(h.Batch), w.now.Add(leastTurn)
	h.mayMove()
	drained := h.transmit()
	if h.mayMove(); drained {
		h.wakeAt = h.stack.Deadline()
	}
	h.reclaim()
	if h.emptyTurns++; w.activity != before {
		h.emptyTurns = 0
	} else if h.emptyTurns > spinLimit {
		w.fail("%v: Deadline has asked for %d turns in which nothing happened", h.side, spinLimit)
	}
	w.inspect(h, w.Check)
}

func (h *host) receive(f *frame) {
	w := h.w
	w.activity++
	switch drop := seg.Parse(f.data, &h.in, seg.Strict); {
	case (drop != seg.OK) != f.damaged:
		w.fail("%v: a frame with damaged=%v parsed as %v", h.side, f.damaged, drop)
	case drop == seg.OK:
		if w.Trace != nil {
			w.logf("%v %d <- %v", h.side, h.connOf(&h.in.Flow), &h.in)
		}
		if h.Merges {
			h.merge(&h.in)
		} else {
			h.stack.Input(w.now, &h.in)
		}
	}
	w.spare = append(w.spare, f)
}

// transmit reports whether the stack has nothing more to send.
func (h *host) transmit() bool {
	for n := 0; h.w.err == nil && (h.Output == 0 || n < h.Output); {
		out, run := h.stack.OutputRun(h.frame, cmp.Or(h.Output, n+longestRun)-n)
		switch {
		case out == nil:
			return true
		case run == nil:
			h.send(out)
			n++
		default:
			n += h.sendRun(*out, run)
		}
	}
	return false
}

// sendRun cuts a run as a device would, and returns the number of segments.
func (h *host) sendRun(out seg.Segment, run *tcb.Run) (n int) {
	h.w.result.Seen.LongestRun = max(h.w.result.Seen.LongestRun, run.Len())
	flags, text := out.Flags, h.frame[out.HeaderLen():]
	for ; run.Len() > 0; n++ {
		out.Payload, out.Flags = text[:run.Copy(text[:run.MSS()])], flags
		if run.Len() > 0 {
			out.Flags &^= seg.PSH | seg.FIN
		}
		h.send(&out)
		out.Seq = out.Seq.Add(uint32(len(out.Payload)))
	}
	return n
}

func (h *host) send(out *seg.Segment) {
	w := h.w
	out.SrcMAC = h.mac
	if size := out.HeaderLen() + len(out.Payload) - ethernetHeader; size > h.mtu() {
		w.fail("%v sent a packet of %d octets with an MTU of %d", h.side, size, h.mtu())
		return
	}
	w.observe(out)
	conn := h.connOf(&out.Flow)
	h.ends[conn].observe(out)
	if fate := h.link.carry(out); w.Trace != nil {
		w.logf("%v %d -> %v %s", h.side, conn, out, fate)
	}
}

func (h *host) connOf(f *seg.Flow) int { return int(max(f.SrcPort, f.DstPort)) - firstPort }

// endOf returns nil for a connection that an old duplicate has brought back to
// life, as a replayed SYN cookie can.
func (h *host) endOf(handle tcb.Handle, event tcb.Event) *end {
	if e := h.byHandle[handle]; e != nil {
		return e
	}
	if event != tcb.EventEstablished {
		return nil
	}
	_, remote := h.stack.Addrs(handle)
	if e := h.ends[remote.Port()-firstPort]; e.handle == 0 {
		e.handle, h.byHandle[handle] = handle, e
		return e
	}
	if h.stack.Stats().CookiesAccepted == 0 {
		h.w.fail("%v accepted the connection from %v twice", h.side, remote)
	}
	h.w.must(h.stack.Abort(handle))
	return nil
}

func (h *host) Deliver(handle tcb.Handle, _ tcb.Tag, data []byte) int {
	h.w.activity++
	if e := h.endOf(handle, tcb.EventClosed); e != nil {
		return e.read(data)
	}
	h.w.fail("%v: data for a connection that was aborted or never announced", h.side)
	return 0
}

func (h *host) Notify(handle tcb.Handle, _ tcb.Tag, event tcb.Event, err error) {
	h.w.activity++
	if e := h.endOf(handle, event); e != nil {
		e.notified(event, err)
	}
}
