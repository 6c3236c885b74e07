package tcb

import (
	"encoding/binary"
	"flag"
	"reflect"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/seg"
)

var idleConnections = flag.Int("scale.connections", 1e6, "how many idle connections to hold")

func holdsPointers(t reflect.Type) bool {
	switch t.Kind() {
	case reflect.Array:
		return holdsPointers(t.Elem())
	case reflect.Struct:
		for i := range t.NumField() {
			if holdsPointers(t.Field(i).Type) {
				return true
			}
		}
		return false
	}
	return t.Kind() > reflect.Complex128
}

// slabTypes finds the element type of every slab inside t.
func slabTypes(t reflect.Type) (found []reflect.Type) {
	if t.Kind() != reflect.Struct {
		return nil
	}
	if pages, ok := t.FieldByName("pages"); ok {
		return []reflect.Type{pages.Type.Elem().Elem()}
	}
	for i := range t.NumField() {
		found = append(found, slabTypes(t.Field(i).Type)...)
	}
	return found
}

func TestSlabsHoldNoPointers(t *testing.T) {
	types := slabTypes(reflect.TypeFor[Stack]())
	if len(types) < 8 || !holdsPointers(reflect.TypeFor[seg.Segment]()) {
		t.Fatalf("the search is blind: it found only %v", types)
	}
	for _, typ := range append(types, reflect.TypeFor[entry]()) {
		if holdsPointers(typ) {
			t.Errorf("the garbage collector has to scan %v", typ)
		}
	}
}

func heapAfterCollection() (inUse uint64, took time.Duration) {
	runtime.GC()
	start := time.Now()
	runtime.GC()
	took = time.Since(start)
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return m.HeapInuse, took
}

// timerCounter is an application that only counts its timers.
type timerCounter struct{ fired int }

func (*timerCounter) Deliver(Handle, Tag, []byte) int { return 0 }

func (c *timerCounter) Notify(_ Handle, _ Tag, event Event, _ error) {
	if event == EventTimer {
		c.fired++
	}
}

func TestIdleConnectionsAreSmall(t *testing.T) {
	n := *idleConnections
	if testing.Short() {
		n = 100000
	}
	before, emptyCollection := heapAfterCollection()
	p := newPuppet(t, Limits{Connections: n})
	// Keep-alives make each connection hold a timer as well.
	p.must(p.Listen(Passive{Local: localOf(&p.flow), Options: Options{KeepAlive: KeepAlive{Enable: true}}}))
	for i := range n {
		binary.BigEndian.PutUint16(p.flow.Src[14:], uint16(i))
		p.flow.SrcPort = uint16(1000 + i>>16)
		p.tell(p.segment(seg.SYN))
		p.tell(p.segment(seg.ACK))
	}
	after, collection := heapAfterCollection()
	each := float64(after-before) / float64(n)
	t.Logf("%d connections take %.1f octets each; a full collection takes %v, and %v without them",
		n, each, collection, emptyCollection)
	if got := p.stats.states[Established]; got != n || p.wheel.len() != n || each > 400 {
		t.Errorf("%d connections with %d timers take %.1f octets each", got, p.wheel.len(), each)
	}
	fireAtOnce(t, p, min(n, 1e6))
}

// fireAtOnce has n timers fall due together and checks that each Advance takes
// only a portion.
func fireAtOnce(t *testing.T, p *puppet, n int) {
	app, due := &timerCounter{}, p.now.Add(time.Minute)
	p.app = app
	for i, h := 0, p.Next(0); i < n; i, h = i+1, p.Next(h) {
		p.must(p.SetTimer(h, due))
	}
	took := make([]time.Duration, 0, n/64)
	for app.fired < n {
		if len(took) == cap(took) || p.Deadline() > due+1<<tickShift {
			t.Fatalf("%d of %d timers fired in %d turns", app.fired, n, len(took))
		}
		fired, start := app.fired, time.Now()
		p.Advance(p.Deadline())
		took = append(took, time.Since(start))
		if app.fired-fired > timersPerTurn || app.fired > 0 && p.now < due {
			t.Fatalf("%d timers fired in one turn, %v after they were due", app.fired-fired, p.now.Sub(due))
		}
	}
	slices.Sort(took)
	t.Logf("%d timers took %d calls of Advance: the median %v, the longest %v", n, len(took), took[len(took)/2], took[len(took)-1])
}
