package tcb

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

func TestWheelAgainstModel(t *testing.T) {
	type pending struct {
		ref timerRef
		at  Time
	}
	for seed := range uint64(30) {
		random := rand.New(rand.NewPCG(seed, 0))
		delay := func() Time { return Time(random.Int64N(1 << (10 + random.IntN(int(seed)+12)))) }
		var w wheel
		var model [64]pending
		now, fired := Time(random.Int64N(1<<(33+seed))), 0
		w.init()
		w.advance(now)
		for range 5000 {
			o := owner(1 + random.IntN(len(model)-1))
			switch m := &model[o]; random.IntN(8) {
			case 0:
				w.stop(m.ref)
				*m = pending{}
			case 1:
				now += delay()
			case 2, 3, 4:
				if w.next() != Never {
					now = max(now, w.next())
				}
			default:
				m.at = now + delay()
				m.ref = w.set(m.ref, o, m.at)
			}
			for w.advance(now); w.hasDue(); {
				if o := w.step(); o != 0 {
					if m := model[o]; m.ref == 0 || m.at > now {
						t.Fatalf("seed %d: %+v fired at %d", seed, m, now)
					}
					model[o], fired = pending{}, fired+1
				}
			}
			set := 0
			for _, m := range model {
				if m.ref == 0 {
					continue
				}
				if set++; w.next() <= now || w.next() >= m.at+1<<tickShift {
					t.Fatalf("seed %d: at %d the wheel waits until %d for %+v", seed, now, w.next(), m)
				}
			}
			if set != w.len() || set == 0 && w.next() != Never {
				t.Fatalf("seed %d: the wheel holds %d timers, want %d", seed, w.len(), set)
			}
		}
		if fired < 100 {
			t.Errorf("seed %d: only %d timers fired", seed, fired)
		}
	}
}

func TestWheelReachesTheEndOfTime(t *testing.T) {
	var w wheel
	w.init()
	w.set(0, 1, Time(0).Add(200*365*24*time.Hour))
	w.set(0, 2, Never)
	var fired []owner
	for w.next() != Never {
		if w.advance(w.next()); w.hasDue() {
			fired = append(fired, w.step())
		}
	}
	if fired = slices.DeleteFunc(fired, func(o owner) bool { return o == 0 }); !slices.Equal(fired, []owner{1}) {
		t.Errorf("timers %v fired", fired)
	}
}

func TestTableAgainstModel(t *testing.T) {
	const population = 40000
	s, random := New(0, nil, nil, Config{}), rand.New(rand.NewPCG(1, 0))
	model := map[seg.Flow]stubRef{}
	hold := func(f seg.Flow) stubRef {
		r, st := s.stubs.alloc()
		st.flow, model[f] = f, r
		return r
	}
	for step := range 20 * population {
		var f seg.Flow
		binary.BigEndian.PutUint32(f.Src[12:], random.Uint32N(population))
		r, held := model[f]
		if got := s.find(&f); got.stub() != r {
			t.Fatalf("step %d: found %d, want %d", step, got.stub(), r)
		}
		// The table fills and drains in turn.
		switch filling := step/(4*population)%2 == 0; {
		case !held && (filling || random.IntN(8) == 0):
			s.rekey(&f, 0, hold(f).owner())
		case held && (!filling || random.IntN(8) == 0):
			s.rekey(&f, r.owner(), 0)
			s.stubs.release(r)
			delete(model, f)
		case held:
			s.rekey(&f, r.owner(), hold(f).owner())
			s.stubs.release(r)
		}
	}
	if n := len(s.table.buckets); n < population/bucketSlots || n > 8*population/bucketSlots {
		t.Errorf("%d buckets for at most %d flows", n, population)
	}
}

func TestTableWithCollidingHashes(t *testing.T) {
	s, random := New(0, nil, nil, Config{}), rand.New(rand.NewPCG(1, 0))
	hash := func(r stubRef) flowHash { return bucketSlots - 3 + flowHash(r%6) } // runs wrap around
	var held [200]bool
	for range len(held) - 1 {
		r, st := s.stubs.alloc()
		st.flow.SrcPort = uint16(r)
	}
	for range 20000 {
		r := stubRef(1 + random.IntN(len(held)-1))
		if got := s.findHashed(hash(r), &s.stubs.at(r).flow); got != 0 != held[r] || got != 0 && got != r.owner() {
			t.Fatalf("found %d for flow %d, which is held: %v", got.stub(), r, held[r])
		}
		if held[r] = !held[r]; held[r] {
			s.table.insert(hash(r), r.owner())
		} else {
			s.table.remove(hash(r), r.owner())
		}
	}
}

func TestQueuesAgainstModel(t *testing.T) {
	noise := make([]byte, 1<<16)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 0))
		s := New(0, nil, nil, Config{Limits: Limits{Memory: int(8+seed*4) * blockBytes}})
		p := &s.pool
		var queues [4]queue
		var model [4][]byte
		for range 500 {
			i, j := random.IntN(4), random.IntN(4)
			q, size := &queues[i], random.IntN(1<<random.IntN(15))
			part := min(size, len(model[i]))
			switch random.IntN(8) {
			case 0, 1:
				p.discard(q, uint32(part))
				model[i] = model[i][part:]
			case 2:
				p.truncate(q, q.len-uint32(part))
				model[i] = model[i][:len(model[i])-part]
			case 3:
				if i != j {
					p.join(q, &queues[j])
					model[i], model[j] = append(model[i], model[j]...), nil
				}
			default:
				data := noise[random.IntN(1<<15):][:size]
				n := p.append(q, data)
				if model[i] = append(model[i], data[:n]...); n < size && !p.exhausted() {
					t.Fatalf("seed %d: %d of %d octets were taken although there was room", seed, n, size)
				}
			}
			compareQueues(t, s, queues[:], model[:], size)
		}
	}
}

func compareQueues(t *testing.T, s *Stack, queues []queue, model [][]byte, skip int) {
	t.Helper()
	a := audit{Stack: s}
	for i, want := range model {
		q := &queues[i]
		if a.queue(q); int(q.len) != len(want) {
			t.Fatalf("a queue holds %d octets, want %d", q.len, len(want))
		}
		if len(want) > 0 {
			from := skip % len(want)
			got := make([]byte, len(want)-from)
			s.pool.read(s.pool.skip(s.pool.start(q), uint32(from)), got)
			if !bytes.Equal(got, want[from:]) || !bytes.HasPrefix(want, s.pool.front(q)) {
				t.Fatal("a queue's contents differ")
			}
		}
	}
	a.blocks()
}

func TestFifoAgainstModel(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	f := fifo[int]{head: 1<<32 - 100, tail: 1<<32 - 100}
	f.ring = make([]int, 256) // growing would reset the counters before they wrap
	var model []int
	for i := range 200000 {
		if pushes := 45 + 10*(1-i/20000%2); len(model) == 0 || random.IntN(100) < pushes {
			*f.push(), model = i, append(model, i)
		} else if *f.front() != model[0] || *f.pop() != model[0] {
			t.Fatalf("step %d: the front is not %d", i, model[0])
		} else {
			model = model[1:]
		}
		if f.len() != len(model) {
			t.Fatalf("step %d: the length is %d, want %d", i, f.len(), len(model))
		}
	}
	if len(f.ring) < 1024 || len(f.ring) > 4096 {
		t.Errorf("the ring has %d slots for about 2,000 values", len(f.ring))
	}
}
