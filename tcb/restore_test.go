package tcb

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

func piecesOf(s *Stack) (pieces [][]byte) {
	_ = s.Save(nil, func(piece []byte, _ int) error { // it has no error of its own
		pieces = append(pieces, slices.Clone(piece))
		return nil
	})
	return pieces
}

func (p *puppet) save() [][]byte { return piecesOf(p.Stack) }

// restored returns a new stack with the puppet's listeners and the given pieces.
func (p *puppet) restored(cfg Config, m Move, pieces [][]byte) (*Stack, error) {
	cfg.Secret = [16]byte{2}
	s := New(p.now, p, p, cfg)
	for _, list := range p.listeners {
		for _, l := range list {
			p.must(s.Listen(l.Passive))
		}
	}
	for _, piece := range pieces {
		if err := s.Restore(p.now, piece, m); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// moveTo has the puppet go on with a restored stack.
func (p *puppet) moveTo(cfg Config, pieces [][]byte) error {
	handle, expected := Handle(0), map[Handle]seg.Seq{}
	s, err := p.restored(cfg, Move{Moved: func(old, now Handle, tag Tag) (Tag, error) {
		if seq, ok := p.expected[old]; ok {
			expected[now] = seq
		}
		if old == p.handle {
			handle = now
		}
		return tag, nil
	}}, pieces)
	if err == nil {
		p.Stack, p.handle, p.expected = s, handle, expected
		p.must(p.CheckInvariants())
	}
	return err
}

func reseal(piece []byte) []byte {
	if len(piece) >= pieceHeader {
		binary.LittleEndian.PutUint32(piece[crcAt:], checksum(piece))
	}
	return piece
}

// newMixedCrowd has flows in every state, with every part that a record can have.
func newMixedCrowd(tb testing.TB) *puppet {
	r := &fuzzRun{puppet: newPuppet(tb, Limits{})}
	r.cfg.SourceRoutes = true
	r.must(r.Listen(Passive{Local: netip.AddrPortFrom(netip.Addr{}, 80), Tag: 7}))
	v4 := r.flow
	v6 := seg.Flow{Src: seg.AddrFrom(netip.MustParseAddr("2001:db8::2")), Dst: seg.AddrFrom(netip.MustParseAddr("2001:db8::1")), DstPort: 80}
	n := 0
	open := func(steps string) {
		n++
		r.flow, r.handle = [...]seg.Flow{v4, v6}[n%2], 0
		r.flow.SrcPort = uint16(1000 + n)
		r.open(steps, n%3 == 0)
	}
	for _, steps := range []string{"O", "s", "Os", "sa", "saC", "saCa", "saf", "saCf", "safC", "saCaf"} {
		open(steps)
	}
	for algorithm := range Congestion(len(algorithms)) {
		open("Ob")
		r.must(r.SetOptions(r.handle, Options{Congestion: algorithm, Nagle: true, DSCP: 10, KeepAlive: KeepAlive{Enable: true}}))
		r.write(6000)
		r.open("a", false)
		_, _ = r.SendStatic(r.handle, slices.Clone(r.nextText(9000)))
		r.pass(time.Millisecond)
		r.open("hd", false)
		r.tell(r.data(900, 50))
	}
	open("sa") // urgent in both directions, paused, with a source route and a lowered MTU
	r.must(r.Pause(r.handle))
	in := r.data(0, 700)
	in.Flags, in.Urgent, in.Route = seg.ACK|seg.URG, 600, seg.SourceRoute{Len: 2, Hops: [9][4]byte{{198, 18, 0, 9}, {198, 18, 0, 8}}}
	r.tell(in)
	_, _ = r.SendUrgent(r.handle, r.nextText(3000))
	r.turn()
	r.tell(r.tooBig(1000))
	r.must(r.SetTimer(r.handle, r.now.Add(time.Second)))

	open("sa") // failed with data unread
	r.must(r.Pause(r.handle))
	r.tell(r.data(0, 300))
	r.tell(r.segment(seg.RST))

	r.window = 0
	open("sa") // waiting for a window
	r.write(2000)
	r.window = math.MaxUint16

	for range 2 { // orphans
		open("sa")
		r.write(500)
		r.must(r.Release(r.handle))
	}
	open("saCaf")
	open("saCaf") // reopened, with text on the SYN and the SYN-ACK still to be sent
	in = r.segment(seg.SYN)
	in.Seq += 1000
	in.Payload = r.text(in.Seq+1, 100)
	r.arrive(in)
	r.must(r.CheckInvariants())
	return r.puppet
}

// conclude has every flow end in order, and returns the octets that each side was given.
func (p *puppet) conclude() (in, out uint64) {
	before := p.Stats()
	var flows []seg.Flow
	p.Survey(0, math.MaxInt, func(st Status) {
		if st.State != Listen && st.State != TimeWait {
			flows = append(flows, seg.Flow{
				Src: seg.AddrFrom(st.Remote.Addr()), SrcPort: st.Remote.Port(), Dst: seg.AddrFrom(st.Local.Addr()), DstPort: st.Local.Port(),
			})
		}
	})
	for h := p.Next(0); h != 0; h = p.Next(h) {
		_ = p.Receive(h) // an orphan refuses
	}
	r := fuzzRun{puppet: p}
	p.turn()
	for _, p.flow = range flows {
		if p.stateOf(&p.flow) == SynSent {
			p.tell(p.segment(seg.SYN | seg.ACK))
		}
		r.open("a", false)
		o := p.find(&p.flow)
		if o == 0 || o.isStub() {
			continue // that ACK was the last
		}
		c := p.conns.at(o.conn())
		if p.handle = c.handle(); c.reassembly != 0 {
			p.tell(p.data(0, 500))
			p.tell(p.data(0, 300))
		}
		_ = p.Close(p.handle) // it may have been closed
		for p.turn(); p.tcb() != nil && !c.allDelivered(); {
			r.open("a", false)
		}
		if p.tcb() != nil {
			r.open("f", false)
		}
	}
	after := p.Stats()
	if after.Used.Connections+after.Used.HalfOpen != 0 || after.ResetsSent != before.ResetsSent ||
		after.TimedOut+after.Undelivered+after.UnreadDropped+after.RetransmitTimeouts != 0 {
		p.tb.Errorf("not all ended in order: %+v", after)
	}
	p.finish(p.Abort)
	return after.BytesIn - before.BytesIn, after.BytesOut - before.BytesOut
}

// describe has a line for each record, with its saved fields that are not zero.
func describe(s *Stack) (lines []string) {
	last := ""
	for _, f := range savedFields(s, nil) {
		if f.owner != last {
			lines, last = append(lines, f.owner), f.owner
		}
		if !f.IsZero() {
			value := fmt.Sprintf("%d", f.Interface())
			if f.Kind() == reflect.Array {
				value = fmt.Sprintf("%x", f.Bytes())
			} else if f.Kind() == reflect.Bool || f.CanFloat() {
				value = fmt.Sprint(f.Value)
			}
			lines[len(lines)-1] += " " + f.name + "=" + value
		}
	}
	return lines
}

// TestVersion1IsStillRead restores what the first release with Save wrote. Running
// processes write just that, so testdata/state-v1.* must never be made anew: if this fails,
// mend the reader. Only the name of a field may change in state-v1.txt, with the field's.
func TestVersion1IsStillRead(t *testing.T) {
	p := newPuppet(t, Limits{})
	saved, err := os.ReadFile("testdata/state-v1.bin") // each piece after its length
	p.must(err)
	want, err := os.ReadFile("testdata/state-v1.txt")
	p.must(err)
	var pieces [][]byte
	for k := (codec{buf: saved}); len(k.buf) > 0; {
		pieces = append(pieces, k.text())
	}
	p.must(p.Listen(Passive{Local: netip.AddrPortFrom(netip.Addr{}, 80)}))
	p.Advance(Time(binary.LittleEndian.Uint64(pieces[0][timeAt:])).Add(100 * time.Millisecond))
	p.must(p.moveTo(Config{SourceRoutes: true}, pieces))

	got := describe(p.Stack)
	for i, line := range strings.Split(strings.TrimSpace(string(want)), "\n") {
		for _, word := range strings.Fields(line) {
			if i >= len(got) || !slices.Contains(strings.Fields(got[i]), word) {
				t.Errorf("line %d: %s was not restored", i+1, word)
			}
		}
	}
	in, out := p.conclude()
	wantEqual(t, "octets received, sent and delivered", [...]int{int(in), int(out), p.delivered}, [...]int{2950, 2000, 3950})
}

func TestSaveChangesNothing(t *testing.T) {
	p := newMixedCrowd(t)
	all, before := describe(p.Stack), fmt.Sprintf("%v", p.Stack)
	full := errors.New("no room")
	for fails := range len(p.save()) {
		calls := 0
		err := p.Save(nil, func([]byte, int) error {
			if calls++; calls > fails {
				return full
			}
			return nil
		})
		if !errors.Is(err, full) || calls != fails+1 {
			t.Errorf("Save returned %v after %d calls, of which number %d failed", err, calls, fails+1)
		}
	}
	if fmt.Sprintf("%v", p.Stack) != before || !slices.Equal(describe(p.Stack), all) {
		t.Error("the stack has changed")
	}
	p.conclude()
}

func TestStacksSplitAndMerge(t *testing.T) {
	p := newMixedCrowd(t)
	want, tracked := p.Stats(), map[seg.Flow]bool{}
	var pieces [][]byte
	for half := range uint16(2) {
		s, err := p.restored(p.cfg, Move{
			Take: func(_ Handle, f *seg.Flow) bool { return f == nil && half == 0 || f != nil && f.SrcPort%2 == half },
			Link: func(old seg.Link) seg.Link { return old + 3 },
			Moved: func(old, _ Handle, tag Tag) (Tag, error) {
				wantEqual(t, "the old tag", tag, p.lookup(old).tag)
				return Tag(p.lookup(old).flow.SrcPort), nil
			},
		}, p.save())
		p.must(err)
		p.must(s.CheckInvariants())
		if n := s.conns.used(); n == 0 || n == want.Used.Connections {
			t.Fatalf("one half has %d connections", n)
		}
		pieces = append(pieces, piecesOf(s)...)
	}
	cfg := p.cfg
	cfg.Track = func(f *seg.Flow, held bool) { tracked[*f] = held }
	p.must(p.moveTo(cfg, pieces))
	got := p.Stats()
	got.Used.Memory = want.Used.Memory // loans have become copies
	wantEqual(t, "the counters", got, want)
	wantEqual(t, "tracked flows", len(tracked), p.conns.used()-1+p.stubs.used()) // one has failed
	for _, f := range savedFields(p.Stack, nil) {
		if strings.HasSuffix(strings.ToLower(f.name), ".link") {
			wantEqual(t, f.name, f.Uint(), 3)
		}
	}
	for h := p.Next(0); h != 0; h = p.Next(h) {
		wantEqual(t, "the new tag", p.lookup(h).tag, Tag(p.lookup(h).flow.SrcPort))
	}
	p.must(p.Restore(p.now, pieces[0], Move{}))
	wantEqual(t, "counters that came twice", p.Stats().Accepted, 2*want.Accepted)
	p.conclude()
}

func TestRestoreNamesTheLimit(t *testing.T) {
	p := newMixedCrowd(t)
	p.flow.SrcPort = 2000
	p.arrive(p.segment(seg.SYN))
	for name, l := range map[string]Limits{
		"Connections": {Connections: 5}, "HalfOpen": {HalfOpen: 1}, "TimeWait": {TimeWait: 1}, "Orphans": {Orphans: 1},
		"Memory": {Memory: 1}, "ReceiveBuffer": {ReceiveBuffer: 32 << 10},
	} {
		_, err := p.restored(Config{Limits: l, SourceRoutes: true}, Move{}, p.save())
		wantRefusal(t, err, "Limits."+name+",")
		wantEqual(t, "it wraps ErrResources", errors.Is(err, ErrResources), true)
	}
	used := p.Stats().Used
	used.Memory = 0
	_, err := p.restored(Config{Limits: used, SourceRoutes: true}, Move{}, p.save())
	p.must(err)

	p.tell(p.segment(seg.ACK))
	p.tell(p.data(100, 9000))
	_, err = p.restored(Config{Limits: Limits{OutOfOrder: 4000}, SourceRoutes: true}, Move{}, p.save())
	wantRefusal(t, err, "Limits.OutOfOrder,")
}

func wantRefusal(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("Restore returned %v, want an error with %q", err, text)
	}
}

func TestRestoreSaysWhatIsWrong(t *testing.T) {
	p := newMixedCrowd(t)
	piece := p.save()[1]
	with := func(at int, b byte) []byte {
		changed := slices.Clone(piece)
		changed[at] = b
		return changed
	}
	for text, pieces := range map[string][][]byte{
		"not saved TCP state": {piece[:pieceHeader-1]},
		"has version 2":       {with(len(formatMagic), 2)},
		"checksum":            {with(len(piece)/2, ^piece[len(piece)/2])},
		"later time":          {reseal(with(timeAt+7, 1))},
		"cut short":           {reseal(slices.Clone(piece[:len(piece)-1]))},
		"a kind of record (100) that only a later release": {reseal(with(pieceHeader, 100))},
		"there twice": {piece, piece},
	} {
		_, err := p.restored(p.cfg, Move{}, pieces)
		wantRefusal(t, err, text)
	}
	_, err := p.restored(Config{}, Move{}, p.save())
	wantRefusal(t, err, "Config.SourceRoutes")
	_, err = p.restored(p.cfg, Move{Moved: func(_, _ Handle, _ Tag) (Tag, error) { return 0, errors.New("no such tag") }}, p.save())
	wantRefusal(t, err, "no such tag")

	optional := reseal(append(slices.Clone(piece), byte(firstOptionalRecord), 2, 0, 0, 0, 'h', 'i'))
	_, err = p.restored(p.cfg, Move{}, [][]byte{optional})
	p.must(err)
}

// The peer was told the old scale, in a connection, a handshake and a cookie.
func TestWindowScaleOutlastsAChangeOfLimit(t *testing.T) {
	for _, buffer := range []int{64 << 10, 512 << 20} {
		p := newPuppet(t, Limits{HalfOpen: 1})
		p.listen()
		p.accept()
		established, shift := p.flow, p.rcvShift
		p.flow.SrcPort++
		halfOpen := p.flow
		p.tell(p.segment(seg.SYN))
		p.flow.SrcPort++
		p.tell(p.segment(seg.SYN))
		iss, offset := p.initialNumbers(&p.flow)

		p.must(p.moveTo(Config{Limits: Limits{ReceiveBuffer: buffer}}, p.save()))
		if gotISS, gotOffset := p.initialNumbers(&p.flow); gotISS != iss || gotOffset != offset {
			t.Error("the initial numbers have changed")
		}
		for _, p.flow = range []seg.Flow{p.flow, halfOpen, established} {
			p.tell(p.data(0, 100))
			p.pass(50 * time.Millisecond)
			if window := int(p.last.Window) << shift; p.last.DstPort != p.flow.SrcPort || window < 60<<10 || window > 66<<10 {
				t.Errorf("with a limit of %d, port %d is offered %d octets", buffer, p.last.DstPort, window)
			}
		}
		wantEqual(t, "cookies accepted", p.Stats().CookiesAccepted, 1)
		p.flow.SrcPort = 2000
		p.tell(p.segment(seg.SYN))
		if p.last.WindowScale == shift {
			t.Errorf("with a limit of %d, a new connection has the old scale", buffer)
		}
	}
}

func TestHandshakeWithoutItsListenerIsReset(t *testing.T) {
	p := newPuppet(t, Limits{})
	p.listen()
	p.tell(p.segment(seg.SYN))
	p.must(p.Unlisten(localOf(&p.flow)))
	p.must(p.moveTo(p.cfg, p.save()))
	p.tell(p.segment(seg.ACK))
	wantEqual(t, "the answer", p.last.Flags, seg.RST)
	p.must(p.CheckEmpty())
}

func TestStaticTextIsRestoredAsACopy(t *testing.T) {
	p := newPuppet(t, Limits{})
	p.listen()
	p.accept()
	text := slices.Clone(p.nextText(30000))
	_, _ = p.SendStatic(p.handle, text)
	wantEqual(t, "borrowed octets", p.pool.borrowed, len(text))
	p.must(p.moveTo(p.cfg, p.save()))
	clear(text)
	_, out := p.conclude()
	wantEqual(t, "octets sent", out, 30000)
}

func TestPreparedStackAllocatesOnlyForEachPiece(t *testing.T) {
	w := newMemoryWorker(t, 5000)
	pieces := piecesOf(w.s)
	stacks := []*Stack{New(w.now, w, w, Config{}), New(w.now, w, w, Config{})}
	for _, s := range stacks {
		s.Prepare(w.s.Stats().Used)
	}
	allocations := testing.AllocsPerRun(1, func() {
		w.s, stacks = stacks[0], stacks[1:]
		for _, piece := range pieces {
			if err := w.s.Restore(w.now, piece, Move{}); err != nil {
				t.Fatal(err)
			}
		}
	})
	if int(allocations) > len(pieces)+10 {
		t.Errorf("%d pieces took %v allocations", len(pieces), allocations)
	}
	if again := piecesOf(w.s); !slices.EqualFunc(again, pieces, bytes.Equal) {
		t.Error("the restored stack saves something else")
	}
	w.serve(len(w.clients))
}

// BenchmarkMove is the time to save and to restore an idle connection, a piece at a time
// into a prepared stack. Moving the pieces between processes is not included.
func BenchmarkMove(b *testing.B) {
	for _, connections := range []int{200_000, 1_000_000} {
		b.Run(fmt.Sprint(connections), func(b *testing.B) {
			w := newMemoryWorker(b, connections)
			for h := w.s.Next(0); h != 0; h = w.s.Next(h) {
				_ = w.s.SetTimer(h, Time(time.Minute)+Time(h.Index())*1000) // as a proxy has
			}
			var all, restoring time.Duration
			octets := 0
			for b.Loop() {
				next := New(w.now, w, w, w.s.cfg)
				next.Prepare(w.s.Stats().Used)
				began := time.Now()
				if err := w.s.Save(nil, func(piece []byte, _ int) error {
					from := time.Now()
					err := next.Restore(w.now, piece, Move{})
					restoring, octets = restoring+time.Since(from), octets+len(piece)
					return err
				}); err != nil {
					b.Fatal(err)
				}
				all += time.Since(began)
			}
			n := float64(b.N * connections)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(all-restoring)/n, "ns/save")
			b.ReportMetric(float64(restoring)/n, "ns/restore")
			b.ReportMetric(float64(octets)/n, "octets/conn")
		})
	}
}
