package proxy

import (
	"cmp"
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/xdptcp/xdptcp/engine"
	inmemory "github.com/xdptcp/xdptcp/engine/enginetest"
	"github.com/xdptcp/xdptcp/internal/rig/enginetest"
	"github.com/xdptcp/xdptcp/proxy/internal/config"
	"github.com/xdptcp/xdptcp/proxy/internal/header"
)

// derived are the fields that a successor does not need to be told.
var derived = strings.Fields(`
	Proxy.engine Proxy.opts Proxy.log Proxy.relays Proxy.probers Proxy.collector Proxy.ctx Proxy.cancel Proxy.changed Proxy.keeping
	Proxy.draining Proxy.standstills Proxy.reloadMu Proxy.listeners Proxy.unsurveyed Proxy.mu Proxy.config Proxy.trusts Proxy.started Proxy.nextFirstProbe
	connectionLog.log connectionLog.rings connectionLog.enabled connectionLog.next connectionLog.stop connectionLog.once connectionLog.stopped
	answer.asked answer.failing

	session.conns setup.need setup.halfway round.sawAwaited waiter.previous waiter.next waiter.line waiter.conn waiter.client waiter.grant

	pool.settings pool.stale queue.length queue.mu queue.common queue.own queue.splitFor queue.rejoining queue.front queue.back
	view.cycle view.lookup
	backend.label backend.offered backend.awaited backend.suspect backend.sweeps backend.fault backend.checker backendShard.open
	frontend.proxies frontend.processLimit frontend.relays frontendState.settings frontendShard.open

	Pool.Name Pool.Backends Pool.BackupsOnlyWhenDown Pool.AllBackups Pool.SlowStart Pool.ResolveInterval
	Endpoint.IP Endpoint.Port Endpoint.Offset Backend.Twin Backend.MaxAddresses Backend.Prefer Backend.Shared
	Frontend.Name Frontend.Listen Frontend.Pool Frontend.Access Frontend.Routes Frontend.MaxConnections Frontend.WaitWhenFull
	Frontend.Allow Frontend.Deny Frontend.AcceptProxyFrom Frontend.ProxyHeaderTimeout Frontend.Congestion Frontend.KeepAlive
	Condition.Client Condition.Peer Condition.Destination Condition.PoolUp Condition.Names Condition.Unless`)

// samples are the values of the types that cannot be filled field by field.
func samples() map[reflect.Type]any {
	ip, parser, all := netip.MustParseAddr("2001:db8::1"), new(header.Parser), map[reflect.Type]any{}
	parser.Feed([]byte("PROXY T"))
	for _, v := range []any{
		ip, netip.AddrPortFrom(ip, 1), netip.PrefixFrom(ip, 128), time.Unix(1e9, 1), regexp.MustCompile("x"), parser,
		readingHeader, draining, config.Maglev, config.ProxyV2,
	} {
		all[reflect.TypeOf(v)] = v
	}
	return all
}

// walker comes to every field that can be reached and is not derived.
type walker struct {
	fill    bool
	samples map[reflect.Type]any
	shared  map[reflect.Type]reflect.Value // there is one of each kind
	values  map[string]string
	met     map[string]bool
}

func walkFields(fill bool, roots ...any) *walker {
	w := &walker{fill, samples(), map[reflect.Type]reflect.Value{}, map[string]string{}, map[string]bool{}}
	for _, root := range roots {
		w.walk(reflect.ValueOf(root).Elem(), "")
	}
	return w
}

func (w *walker) walk(v reflect.Value, name string) {
	switch p := v.Addr().Interface().(type) {
	case *atomic.Bool:
		p.Store(*walkInner(w, p.Load(), name))
		return
	case *atomic.Uint64:
		p.Store(*walkInner(w, p.Load(), name))
		return
	case *atomic.Pointer[view]:
		p.Store(*walkInner(w, p.Load(), name))
		return
	}
	switch sample := w.samples[v.Type()]; {
	case sample != nil:
		if w.fill {
			v.Set(reflect.ValueOf(sample))
		}
		if w.values[name] = fmt.Sprint(v.Interface()); v.Type() == reflect.TypeFor[time.Time]() {
			w.values[name] = fmt.Sprint(v.Interface().(time.Time).UnixNano())
		}
	case v.Kind() == reflect.Struct:
		for i := range v.NumField() {
			f := v.Field(i)
			name := v.Type().Name() + "." + v.Type().Field(i).Name
			if w.met[name] = true; !slices.Contains(derived, name) && !strings.HasSuffix(name, "._") {
				w.walk(reflect.NewAt(f.Type(), f.Addr().UnsafePointer()).Elem(), name)
			}
		}
	case v.Kind() == reflect.Pointer:
		w.walkPointer(v, name)
	case v.Kind() == reflect.Slice, v.Kind() == reflect.Array, v.Kind() == reflect.Map:
		w.walkElements(v, name)
	default:
		if one := map[reflect.Kind]any{reflect.Bool: true, reflect.String: "x"}[v.Kind()]; w.fill {
			v.Set(reflect.ValueOf(cmp.Or[any](one, 1)).Convert(v.Type()))
		}
		w.values[name] = fmt.Sprint(v.Interface())
	}
}

func walkInner[T any](w *walker, v T, name string) *T {
	w.walk(reflect.ValueOf(&v).Elem(), name)
	return &v
}

func (w *walker) walkPointer(v reflect.Value, name string) {
	one, seen := w.shared[v.Type()]
	if w.fill {
		if !seen {
			one = reflect.New(v.Type().Elem())
		}
		v.Set(one)
	}
	if w.values[name] = fmt.Sprint("set: ", !v.IsNil()); !seen && !v.IsNil() {
		w.shared[v.Type()] = v.Elem().Addr()
		w.walk(v.Elem(), name+"*")
	}
}

func (w *walker) walkElements(v reflect.Value, name string) {
	if _, within := w.values[name]; within {
		return
	}
	w.values[name] = "a list"
	switch t := v.Type(); {
	case t.Kind() == reflect.Map:
		key, value := reflect.New(t.Key()).Elem(), reflect.New(t.Elem()).Elem()
		for k, e := range v.Seq2() {
			key.Set(k)
			value.Set(e)
		}
		w.walk(key, name+" key")
		if w.walk(value, name+" value"); w.fill {
			v.Set(reflect.MakeMap(t))
			v.SetMapIndex(key, value)
		}
		return
	case t.Kind() == reflect.Slice && w.fill:
		v.Set(reflect.MakeSlice(t, 1, 1))
	}
	for i := range v.Len() {
		w.walk(v.Index(i), fmt.Sprint(name, " ", i))
	}
}

func bareProxy() *Proxy {
	return &Proxy{
		relays: []*relay{{}}, connLog: new(connectionLog), frontends: map[string]*frontendState{}, pools: map[string]*pool{},
		answers: map[string]answer{"x": {}}, looping: map[hop]bool{},
	}
}

// Every field gets a value other than zero, which must come back.
func TestEveryFieldIsSavedOrDerived(t *testing.T) {
	old, next := bareProxy(), bareProxy()
	from, to := old.relays[0], next.relays[0]
	s, restored := from.freeSessions.get(), new(session)
	want := walkFields(true, old, s)
	s.backend.sweeps.Store(1)

	out := codec{catalogue: old.gather()}
	out.proxy(old)
	from.codec.catalogue = out.catalogue
	to.codec = codec{catalogue: newCatalogue(), reading: true, text: out.text}
	to.codec.proxy(next)
	if to.decode(restored, from.encode(s)); to.codec.finish() != nil {
		t.Fatal(to.codec.err)
	}
	got := walkFields(false, next, restored)
	for _, name := range slices.Sorted(maps.Keys(want.values)) {
		if got.values[name] != want.values[name] {
			t.Errorf("%s was %s and came back as %q: save it (see stateVersion), or declare it derived", name, want.values[name], got.values[name])
		}
	}
	for _, name := range derived {
		if !want.met[name] {
			t.Errorf("%s is declared derived, and does not exist", name)
		}
	}

	s.phase, s.setup = relaying, nil
	if n := testing.AllocsPerRun(10, func() { to.decode(restored, from.encode(s)) }); n > 0 {
		t.Errorf("a session takes %v allocations", n)
	}
}

// pinnedState is the proxy's part of a takeover.
type pinnedState struct {
	Proxy    []byte
	Sessions []pinnedSession
}

type pinnedSession struct {
	Record []byte
	Open   [2]bool // by side
}

// The file must never be written again.
func readPinnedState(t testing.TB) (state pinnedState) {
	text, err := os.ReadFile("testdata/state-v1.json")
	if err == nil {
		err = json.Unmarshal(text, &state)
	}
	if err != nil {
		t.Fatal(err)
	}
	return state
}

// heir restores states by itself, with connections that lead nowhere.
type heir struct {
	engine *engine.Engine
	config *Config
}

var farAway = netip.MustParseAddr("198.18.0.2")

func newHeir(t testing.TB) heir {
	link := new(inmemory.Network)
	link.Open(t, engine.Config{}, farAway.String())
	cfg, err := Parse("test.toml", []byte("version = 1\n[frontend.plain]\nlisten = ':80'\npool = 'a'\n[pool.a]\nbackends = '198.18.0.2:1'\ncheck = false"))
	if err != nil {
		t.Fatal(err)
	}
	return heir{link.Open(t, engine.Config{}, "198.18.0.1"), cfg}
}

// restore calls use on the worker, and then ends the sessions.
func (h heir) restore(t testing.TB, state pinnedState, use func(*Proxy, []*session)) (err error) {
	p, err := Start(h.engine, h.config, Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer p.Close()
	p.reloadMu.Lock() // as in Start, nothing is forgotten before the sessions have come
	defer p.reloadMu.Unlock()
	r := p.relays[0]
	p.onWorker(r.worker, enginetest.Patience, func() {
		defer func() {
			if v := recover(); v != nil { // which the worker would only log
				t.Errorf("panic: %v", v)
			}
		}()
		var sessions []*session
		if err = p.restore(state.Proxy); err != nil {
			return
		}
		for _, b := range r.codec.backends.all {
			if b.addr.Addr() != farAway { // a retry would dial it
				return
			}
		}
		for _, saved := range state.Sessions {
			var conns [2]engine.Conn
			for at, open := range saved.Open {
				if open {
					conns[at], _ = r.worker.Dial(netip.AddrPortFrom(farAway, 9), nil, engine.DialOptions{})
					defer func() { _ = conns[at].Abort() }()
				}
			}
			at := map[bool]side{true: client, false: server}[saved.Open[client]]
			if err = r.restoreSession(conns[at], at, saved.Record, conns[at.other()]); err != nil {
				return
			}
			sessions = append(sessions, r.sessionOf(conns[at]))
		}
		use(p, sessions)
	})
	_, _ = p.Status()
	return err
}

func TestVersion1IsRead(t *testing.T) {
	var got strings.Builder
	err := newHeir(t).restore(t, readPinnedState(t), func(p *Proxy, sessions []*session) {
		for _, s := range sessions {
			e := (&record{s.frontend.frontendState, s.backend, s.ends, s.bytes, s.lastActive - s.began, s.connectTime, s.retries, s.outcome}).entry(time.Time{})
			line, _ := json.Marshal(e)
			fmt.Fprintf(&got, "phase %d, FINs %v, idle for up to %v: %s\n", s.phase, s.sentFIN, s.frontend.IdleTimeout, line)
			if u := s.setup; u != nil {
				fmt.Fprintf(&got, "  holds %d, ticket %d, round %d, attempt %d, %d routes\n", len(u.held), u.waiter.ticket, u.rounds, u.attempt, len(s.frontend.routes))
			}
		}
		s, frontends, backends := p.describe()
		for _, f := range frontends {
			fmt.Fprintln(&got, f.name, f.open(), f.shards[0].connections, f.shards[0].bytes, occurred(outcomeNames[:], f.shards[0].outcomes[:]))
		}
		for _, pl := range s.Pools {
			for _, b := range pl.Backends {
				n := &backends[0].shards[0]
				fmt.Fprintln(&got, pl.Name, pl.Queued, b.Address, b.Removed, b.Mode, b.Weight, b.Open, b.ChecksPassed, b.ChecksFailed, b.LastCheck != nil,
					b.Changed.IsZero(), n.connections, n.retries, n.bytes, occurred(failureNames[:], n.failures[:]), n.connectTime.sum)
				backends = backends[1:]
			}
		}
	})
	if want, _ := os.ReadFile("testdata/state-v1.txt"); err != nil || got.String() != string(want) {
		t.Errorf("got %v and\n%s", err, &got)
	}
}

func TestUnknownAndShortStatesAreRefused(t *testing.T) {
	h, whole := newHeir(t), readPinnedState(t)
	use := func(*Proxy, []*session) { t.Error("it was accepted") }
	if err := h.restore(t, pinnedState{Proxy: append([]byte{stateVersion + 1}, whole.Proxy[1:]...)}, use); !strings.Contains(fmt.Sprint(err), "has format") {
		t.Errorf("with a later version: %v", err)
	}
	for n := 0; n < len(whole.Proxy); n += 37 {
		_ = h.restore(t, pinnedState{Proxy: whole.Proxy[:n]}, use)
	}
	for _, s := range whole.Sessions {
		_ = h.restore(t, pinnedState{whole.Proxy, []pinnedSession{{s.Record[:len(s.Record)-1], s.Open}}}, use)
	}
}

// Whatever is accepted must survive any event, and be saved again.
func FuzzRestore(f *testing.F) {
	pinned, h := readPinnedState(f), newHeir(f)
	for _, s := range pinned.Sessions {
		f.Add(pinned.Proxy, s.Record, s.Open[client], s.Open[server], []byte{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11})
	}
	f.Fuzz(func(t *testing.T, state, record []byte, hasClient, hasServer bool, events []byte) {
		_ = h.try(t, state, pinnedSession{record, [2]bool{hasClient || !hasServer, hasServer}}, events)
	})
}

var damagedStates = flag.Int("damaged.states", 200, "how many damaged states to try")

func TestDamagedStatesAreRefusedOrHarmless(t *testing.T) {
	t.Parallel()
	pinned, h, dice, refused := readPinnedState(t), newHeir(t), rand.New(rand.NewPCG(1, 1)), 0
	for range *damagedStates {
		state, s, events := slices.Clone(pinned.Proxy), pinned.Sessions[dice.IntN(len(pinned.Sessions))], make([]byte, 10)
		s.Record = slices.Clone(s.Record)
		for range 1 + dice.IntN(2) {
			part := [][]byte{state, s.Record}[dice.IntN(2)]
			part[dice.IntN(len(part))] = byte(dice.IntN(1 << (1 + dice.IntN(8))))
		}
		for i := range events {
			events[i] = byte(dice.IntN(14))
		}
		if h.try(t, state, s, events) != nil {
			refused++
		}
	}
	if refused == 0 || refused == *damagedStates {
		t.Errorf("%d of %d were refused", refused, *damagedStates)
	}
}

func (h heir) try(t *testing.T, state []byte, saved pinnedSession, events []byte) error {
	return h.restore(t, pinnedState{state, []pinnedSession{saved}}, func(p *Proxy, sessions []*session) {
		r, s := p.relays[0], sessions[0]
		if s == nil {
			return
		}
		p.save()
		r.encode(s)
		for _, event := range events[:min(len(events), 20)] {
			if at := side(event % 2); s.conns[at] != (engine.Conn{}) {
				r.befall(s, at, event/2)
			}
		}
		for at := range s.conns {
			if c := s.conns[at]; c != (engine.Conn{}) {
				r.closed(s, c, side(at), net.ErrClosed)
				_ = c.Abort()
			}
		}
	})
}

func (r *relay) befall(s *session, at side, event byte) {
	switch c := s.conns[at]; event % 7 {
	case 0:
		r.forward(s, at, []byte("x"))
	case 1:
		r.timeOut(s)
	case 2:
		r.dequeue(s)
	case 3:
		if at == server {
			r.connected(c)
		}
		r.writable(s, at)
	case 4:
		r.passFIN(s, at)
	case 5:
		r.failed(s, c, at, syscall.ECONNRESET)
	default:
		r.closed(s, c, at, syscall.ECONNRESET)
		_ = c.Abort()
	}
}
