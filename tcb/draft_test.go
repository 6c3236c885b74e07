package tcb

import (
	"bytes"
	"flag"
	"hash/maphash"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

var pinDraft = flag.Bool("pin-draft", false, "write testdata/draft-v1, if it is missing")

// draftAmidChanges drafts a crowd, of which some then speak, end, or end and come again
// at another place. It returns the pieces, of which the first drafts are the draft's.
func draftAmidChanges(t *testing.T, conns int, random *rand.Rand) (w *memoryWorker, pieces [][]byte, drafts int) {
	w = newMemoryWorker(t, conns)
	now := Time(time.Second)
	w.s.Advance(now)
	change := func() {
		c := &w.clients[random.IntN(conns)]
		flow := c.flow()
		switch o := w.s.find(&flow); {
		case o == 0:
			w.s.Input(now, w.compose(c, seg.SYN, nil))
			c.ack = w.s.Output(w.out).Seq + 1
			w.s.Input(now, w.compose(c, seg.ACK, nil))
		case random.IntN(3) == 0:
			_ = w.s.SetTimer(w.s.conns.at(o.conn()).handle(), now.Add(time.Minute+time.Duration(random.IntN(1e9))))
		default:
			_ = w.s.Abort(w.s.conns.at(o.conn()).handle())
		}
		for w.s.Advance(now); w.s.Output(w.out) != nil; {
		}
	}
	var d Draft
	for more := true; more; change() {
		var piece []byte
		if piece, more = w.s.SaveAhead(&d); piece != nil {
			pieces = append(pieces, slices.Clone(piece))
		}
	}
	drafts = len(pieces)
	for range conns {
		change()
	}
	_ = w.s.Save(&d, func(piece []byte, _ int) error { pieces = append(pieces, slices.Clone(piece)); return nil })
	return w, pieces, drafts
}

func TestAnyChangeToATCBChangesItsSum(t *testing.T) {
	w := newMemoryWorker(t, 1)
	d, c, random := Draft{seed: maphash.MakeSeed()}, w.s.lookup(w.s.Next(0)), rand.New(rand.NewPCG(1, 0))
	for _, f := range savedFields(w.s, nil) {
		before := *c
		if f.owner != "conn0" {
			continue
		}
		if f.damage(random); (*c == before) != (d.sum(c) == d.sum(&before)) {
			t.Errorf("the sum and == disagree about a change to %s", f.name)
		}
	}
}

// recordsByFlow leaves out the handles, which differ from stack to stack.
func recordsByFlow(s *Stack) map[seg.Flow]string {
	records, w := map[seg.Flow]string{}, s.newSaver(roomForPiece(), nil)
	for h := s.Next(0); h != 0; h = s.Next(h) {
		c := *s.lookup(h)
		c.ref, c.generation, w.buf = 0, 0, w.buf[:0]
		w.writeConn(connRecord, &c)
		records[c.flow] = string(w.buf)
	}
	return records
}

func restoreDrafted(w *memoryWorker, pieces [][]byte) (s *Stack, d *Draft, moved map[Handle]Handle, err error) {
	s, d, moved = New(0, w, w, w.s.cfg), new(Draft), map[Handle]Handle{}
	m := Move{Draft: d, Moved: func(old, now Handle, tag Tag) (Tag, error) { moved[old] = now; return tag, nil }}
	for i := 0; i < len(pieces) && err == nil; i++ {
		err = s.Restore(Time(time.Second), pieces[i], m)
	}
	return s, d, moved, err
}

func TestADraftEndsAsTheStackIsWhenSaved(t *testing.T) {
	for seed := range uint64(20) {
		w, pieces, drafts := draftAmidChanges(t, 700, rand.New(rand.NewPCG(seed, 0)))
		if _, d, moved, err := restoreDrafted(w, pieces[:drafts]); err != nil || d.Settled() || len(moved) > 0 {
			t.Fatalf("seed %d: the draft alone is settled: %v, announces %d connections and gives %v", seed, d.Settled(), len(moved), err)
		}
		s, d, moved, err := restoreDrafted(w, pieces)
		if err == nil {
			err = s.CheckInvariants()
		}
		if err != nil || !d.Settled() {
			t.Fatalf("seed %d: settled: %v, error: %v", seed, d.Settled(), err)
		}
		got, want := recordsByFlow(s), recordsByFlow(w.s)
		wantEqual(t, "connections", len(got), len(want))
		wantEqual(t, "announced", len(moved), len(want))
		for old, now := range moved {
			if flow := w.s.lookup(old).flow; s.lookup(now).flow != flow || got[flow] != want[flow] {
				t.Fatalf("seed %d: %v differs", seed, flow)
			}
		}
		if last, whole := len(slices.Concat(pieces[drafts:]...)), len(slices.Concat(piecesOf(w.s)...)); last > whole*2/3 {
			t.Errorf("seed %d: %d of %d octets are left for the pause", seed, last, whole)
		}
	}
}

func TestDamagedDraftsAreRefusedOrHarmless(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	w, whole, _ := draftAmidChanges(t, 8, random)
	for range 2000 {
		pieces, i := slices.Clone(whole), random.IntN(len(whole))
		pieces[i] = slices.Clone(pieces[i])
		pieces[i][pieceHeader+random.IntN(len(pieces[i])-pieceHeader)] ^= 1 << random.IntN(8)
		if reseal(pieces[i]); random.IntN(4) == 0 {
			pieces = append(pieces, whole[random.IntN(len(whole))])
		}
		if s, d, _, err := restoreDrafted(w, pieces); err == nil && d.Settled() {
			if err := s.CheckInvariants(); err != nil {
				t.Fatal(err)
			}
		}
	}
}

// The file is pinned: never write it again.
func TestDraftsOfVersion1AreRead(t *testing.T) {
	const name = "testdata/draft-v1"
	w, pieces, _ := draftAmidChanges(t, 12, rand.New(rand.NewPCG(1, 0)))
	if _, err := os.Stat(name); err != nil && *pinDraft {
		_ = os.WriteFile(name, slices.Concat(pieces...), 0o644) // or reading it fails
	}
	file, err := os.ReadFile(name)
	pieces = nil
	for _, rest := range bytes.Split(file, []byte(formatMagic))[1:] {
		pieces = append(pieces, append([]byte(formatMagic), rest...))
	}
	_, d, moved, failure := restoreDrafted(w, pieces)
	if err != nil || failure != nil || !d.Settled() || len(moved) != len(recordsByFlow(w.s)) {
		t.Errorf("%d connections, settled: %v, errors: %v, %v", len(moved), d.Settled(), err, failure)
	}
}
