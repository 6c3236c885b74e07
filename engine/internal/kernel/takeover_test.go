package kernel

import (
	"flag"
	"math/rand/v2"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/engine/internal/takeover"
	"github.com/xdptcp/xdptcp/tcb"
)

var pin = flag.Bool("pin-takeover", false, "record the state's present format in testdata, if it is a new one")

const pinned = "testdata/takeover-v1"

// everyField has nothing at its zero value.
func everyField() *conn {
	return &conn{
		handle: 1<<32 | handleBit, inUse: true, posted: true, tag: 3, socket: 1,
		local: netip.MustParseAddrPort("[2001:db8::1]:80"), remote: netip.MustParseAddrPort("[2001:db8::1]:4000"),
		options: tcb.Options{
			Nagle: true, UserTimeout: -1, KeepAlive: tcb.KeepAlive{Enable: true, Idle: time.Hour, Interval: time.Second, Count: 4},
			TTL: 5, DSCP: 6, Congestion: tcb.BBR, RequestECN: true, NoSoftErrors: true,
		},
		state: tcb.CloseWait, events: 1 << tcb.EventWritable, early: []byte("early"),
		readable: true, hungUp: true, hasUrgent: true, paused: true, wantsToWrite: true, finQueued: true, finSent: true, finReceived: true,
		toldPeerClosed: true, orphan: true, resetOwed: true, keepsUnread: true, awaitsDelivery: true, abandoned: true, sendFailed: true,
		err: tcb.ErrReset, unread: 7, undelivered: 8, urgent: 9, appAt: 10, checkAt: 11, progressAt: 12, place: -1,
	}
}

type deaf struct{}

func (deaf) Deliver(_ tcb.Handle, _ tcb.Tag, data []byte) int { return len(data) }
func (deaf) Notify(tcb.Handle, tcb.Tag, tcb.Event, error)     {}

func restored(t *testing.T, text []byte) (*Stack, error) {
	s := New(deaf{}, Config{Now: new(tcb.Time)})
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK, 0)
	if err != nil || s.Open(Host{}) != nil {
		t.Fatal("no descriptors:", err)
	}
	r := takeover.NewReader(text, ends[:]...)
	t.Cleanup(func() { s.Disown(); s.Stop(); r.Close() })
	s.Restore(r, Move{
		Moved:    func(_, _ tcb.Handle, tag tcb.Tag) (tcb.Tag, error) { return tag, nil },
		Listener: func(tcb.Tag) (tcb.Tag, bool) { return 0, false },
	})
	return s, r.Err()
}

func wantNoZero(t *testing.T, v reflect.Value) {
	for field, value := range v.Fields() {
		if value.IsZero() {
			t.Errorf("%s is new: save it, and give it a value in everyField", field.Name)
		} else if value.Kind() == reflect.Struct && field.Type != reflect.TypeFor[netip.AddrPort]() {
			wantNoZero(t, value)
		}
	}
}

func TestEveryFieldOfAConnectionMoves(t *testing.T) {
	want := everyField()
	wantNoZero(t, reflect.ValueOf(*want))
	var w takeover.Writer
	_ = (&Stack{conns: []*conn{want}}).Save(&w, func() error { return nil })
	first, err := os.ReadFile(pinned)
	if err != nil && *pin {
		first, err = w.Text(), os.WriteFile(pinned, w.Text(), 0o644)
	}
	if err != nil {
		t.Fatal(err)
	}
	for _, text := range [][]byte{w.Text(), first} {
		s, err := restored(t, text)
		if err != nil {
			t.Fatal(err)
		}
		got := *s.conns[0]
		if got.socket, got.place = want.socket, want.place; !reflect.DeepEqual(&got, want) {
			t.Errorf("restored %+v\nwant %+v", got, *want)
		}
	}
}

func FuzzRestore(f *testing.F) {
	text, err := os.ReadFile(pinned)
	if err != nil {
		f.Fatal(err)
	}
	random := rand.New(rand.NewPCG(1, 2))
	for range 50 {
		spoilt := slices.Clone(text)
		spoilt[random.IntN(len(spoilt))] ^= 1 << random.IntN(8)
		f.Add(spoilt)
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		if s, err := restored(t, text); err == nil {
			*s.Now = tcb.Time(time.Second)
			s.Poll()
			s.Advance()
		}
	})
}
