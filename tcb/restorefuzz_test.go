package tcb

import (
	"errors"
	"flag"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
)

var restoreSeeds = flag.Uint64("restore.seeds", 200, "how many random runs to save, and to save with damage")

func eachRestoreSeed(t *testing.T, test func(*testing.T, *fuzzRun, *rand.Rand)) {
	n := *restoreSeeds
	if testing.Short() {
		n /= 10
	}
	for seed := range n {
		t.Run("", func(t *testing.T) { test(t, startFuzzRun(t, randomSteps(seed), false), rand.New(rand.NewPCG(seed, 1))) })
	}
}

func (r *fuzzRun) checkedSteps(n int) {
	for ; n > 0 && len(r.input) > 0; n-- {
		r.step()
		r.must(r.CheckInvariants())
	}
}

// TestWhateverPeersDoCanBeRestored has the segment fuzzer make the states.
func TestWhateverPeersDoCanBeRestored(t *testing.T) {
	t.Parallel()
	eachRestoreSeed(t, func(_ *testing.T, r *fuzzRun, random *rand.Rand) {
		for gap := 1; len(r.input) > 0; gap++ {
			err := r.moveTo(r.cfg, r.save())
			if !errors.Is(err, ErrResources) || !r.pool.reached(waitingCeiling) { // copies can take a little more
				r.must(err)
			}
			r.checkedSteps(1 + random.IntN(2*gap))
		}
		r.end()
	})
}

// runIfAccepted restores what may be anything, and plays steps on it if Restore accepts it.
func runIfAccepted(from *puppet, pieces [][]byte, steps []byte) bool {
	r := &fuzzRun{puppet: newPuppet(from.tb, Limits{}), input: steps, releases: len(steps)%2 == 0}
	r.flow, r.handle, r.garbled = from.flow, from.handle, true
	r.Advance(from.now)
	if r.listen(); r.moveTo(from.cfg, pieces) != nil {
		return false
	}
	r.checkedSteps(40)
	for h := r.Next(0); h != 0; h = r.Next(h) {
		_ = r.SetTimer(h, Never) // it may be years away
	}
	r.end()
	return true
}

// damage gives a field a value that is likely to be at the edge of what is checked.
func (f field) damage(random *rand.Rand) {
	bit := uint64(1) << random.IntN(8*int(min(f.Type().Size(), 8)))
	switch choice := random.IntN(6); {
	case choice == 0:
		f.SetZero()
	case f.CanFloat():
		f.SetFloat([...]float64{math.NaN(), math.Inf(1), -float64(bit), float64(bit), 1 / float64(bit)}[choice-1])
	case choice < 4 && f.CanUint():
		f.SetUint(f.Uint() ^ bit)
	default:
		f.change([...]uint64{bit, -bit, 1<<64 - 1, 1, -bit}[choice-1])
	}
}

func TestDamagedStatesAreRefusedOrHarmless(t *testing.T) {
	t.Parallel()
	accepted, refused := 0, 0
	eachRestoreSeed(t, func(_ *testing.T, r *fuzzRun, random *rand.Rand) {
		r.checkedSteps(random.IntN(12))
		fields := slices.DeleteFunc(savedFields(r.Stack, nil), func(f field) bool { return strings.HasPrefix(f.name, "Stack.stats") })
		for _, f := range fields {
			if f.name == "conn.flags" { // it stands for many
				fields = append(fields, slices.Repeat([]field{f}, 16)...)
			}
		}
		for range 6 {
			var undo []func()
			for range 1 + random.IntN(4) {
				f := fields[random.IntN(len(fields))]
				was := reflect.ValueOf(f.Interface())
				undo = append(undo, func() { f.Set(was) })
				f.damage(random)
			}
			pieces := r.save()
			for _, step := range slices.Backward(undo) {
				step()
			}
			if last := pieces[len(pieces)-1]; random.IntN(3) == 0 { // the lists of spans end a record
				last[len(last)-1-random.IntN(min(len(last), 150))] ^= 1 << random.IntN(8)
				reseal(last)
			}
			if runIfAccepted(r.puppet, pieces, randomSteps(random.Uint64())[random.IntN(2):]) {
				accepted++
			} else {
				refused++
			}
		}
	})
	if t.Logf("%d were accepted and %d refused", accepted, refused); min(accepted, refused) < (accepted+refused)/10 {
		t.Error("too few of one kind")
	}
}

// FuzzRestore mends the checksum, or it would get no further than that.
func FuzzRestore(f *testing.F) {
	crowd := newMixedCrowd(f)
	for i, piece := range crowd.save() {
		header := piece[:pieceHeader:pieceHeader]
		for k := (codec{buf: piece[pieceHeader:]}); len(k.buf) > 0; {
			record := k.buf
			k.take(1)
			record = record[:recordHeader+len(k.text())]
			f.Add(append(header, record...), randomSteps(uint64(i + len(record)))[:60])
		}
	}
	f.Fuzz(func(t *testing.T, piece, steps []byte) {
		from := *crowd
		from.tb = t
		if len(piece) > pieceHeader+recordHeader { // play on the first record's flow
			k, has := codec{buf: piece[pieceHeader+recordHeader:]}, parts(0)
			k.flow(&from.flow)
			if k.handle(&from.handle, &has); from.flow.DstPort == 0 || from.flow.Src.Is4() != from.flow.Dst.Is4() || !from.flow.Dst.IsUnicast() {
				from.flow = crowd.flow
			}
		}
		runIfAccepted(&from, [][]byte{reseal(slices.Clone(piece))}, steps)
	})
}
